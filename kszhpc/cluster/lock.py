"""One job at a time in an output directory."""

import errno
import fcntl
import logging
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

from kszhpc.errors import InputError

log = logging.getLogger(__name__)

PATIENCE_SECONDS = 2.0  # for a killed job to finish dying
BEAT_SECONDS = 5.0
STALE_SECONDS = 30.0


class DirectoryLock:
    """Held by the first rank, through the kernel's lock, which ends with its process.

    Some cluster file systems lock within a node only, or not at all. So the holder also names
    itself in the file and touches it regularly, and a name that the kernel cannot vouch for is
    watched until it either beats or goes stale. Only a change of the file's time counts, never
    its value, since the nodes' clocks may differ.
    """

    def __init__(self, directory: Path) -> None:
        self._directory, self._done = directory, threading.Event()
        try:
            directory.mkdir(parents=True, exist_ok=True)
            self._file = os.open(directory / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(
                f"output.directory: cannot write in {directory}: {error.strerror}. "
                "Choose another directory, or mend its permissions."
            ) from None
        try:
            self._acquire()
        except InputError:
            os.close(self._file)
            raise
        self._beating = threading.Thread(target=self._beat, daemon=True)
        self._beating.start()

    def _holder(self) -> str:
        return os.pread(self._file, 200, 0).decode(errors="replace")

    def _busy(self) -> InputError:
        return InputError(
            f"output.directory: {self._directory} is in use by another job ({self._holder()}). "
            "Wait for it, or choose another directory."
        )

    def _kernel_lock(self) -> bool:
        """Whether the file system has locks."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    return False
                if time.monotonic() > deadline:
                    raise self._busy() from None
                time.sleep(0.1)
            else:
                return True

    def _acquire(self) -> None:
        host = socket.gethostname()
        vouched = self._kernel_lock() and self._holder().startswith(f"{host},")
        if self._holder() and not vouched:
            log.info("waiting %.0f s to see if %s is still running", STALE_SECONDS, self._holder())
            last, deadline = self._last_beat(), time.monotonic() + STALE_SECONDS
            while time.monotonic() < deadline and self._holder():
                time.sleep(0.2)
                if self._last_beat() != last and self._holder():
                    raise self._busy()
        with suppress(OSError):  # a full disk is reported by the first real write
            os.ftruncate(self._file, 0)
            os.pwrite(self._file, f"{host}, process {os.getpid()}".encode(), 0)
            os.fsync(self._file)

    def _last_beat(self) -> int | None:
        """The file is opened anew, because only then does NFS ask its server."""
        with suppress(OSError), open(self._directory / ".lock", "rb") as stream:
            return os.fstat(stream.fileno()).st_mtime_ns
        return None

    def _beat(self) -> None:
        while not self._done.wait(BEAT_SECONDS):
            with suppress(OSError):
                os.utime(self._file)

    def release(self) -> None:
        self._done.set()
        self._beating.join()  # or a last beat could touch whichever file takes this descriptor
        with suppress(OSError):
            os.ftruncate(self._file, 0)
        os.close(self._file)
