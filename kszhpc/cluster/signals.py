"""Signals that ask a job to stop or to show where it is."""

import faulthandler
import signal
import sys
from types import FrameType
from typing import TextIO

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
DUMP_SIGNAL = signal.SIGUSR2


class StopRequest:
    """Remembers a stop signal, so that the job can act on it between two steps."""

    def __init__(self) -> None:
        self.reason: str | None = None

    def listen(self) -> "StopRequest":
        for number in STOP_SIGNALS:
            signal.signal(number, self._note)
        return self

    def _note(self, number: int, _: FrameType | None) -> None:
        self.reason = signal.Signals(number).name
        if number == signal.SIGINT:  # a second Ctrl-C does not wait
            signal.signal(number, signal.SIG_DFL)


def dump_stacks_on_signal(stream: TextIO = sys.stderr) -> None:
    """This works even while a rank is stuck inside MPI or XLA."""
    faulthandler.register(DUMP_SIGNAL, stream, all_threads=True)
