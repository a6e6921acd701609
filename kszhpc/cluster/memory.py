"""A rank's memory on its node: how much it has, how much it took, and how it is reused."""

import ctypes
import gc
import os
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # glibc's mallopt
LOOSE_BYTES = 3.5e8  # the libraries, and some slack


class _Usage(ctypes.Structure):
    _fields_ = (
        ("before", ctypes.c_size_t * 7),
        ("in_use", ctypes.c_size_t),
        ("after", ctypes.c_size_t * 2),
    )


def keep_freed() -> None:
    """Let glibc reuse map-sized blocks. Fresh pages for every transform cost a fifth of it.

    It works only if it comes before any thread starts, and so before MPI does.
    """
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, -1)  # never: a large map's step frees gigabytes at once
        mallopt(_M_ARENA_MAX, 1)


@contextmanager
def importing() -> Iterator[None]:
    """Modules are never garbage, but Python's search for it among JAX's takes half a second."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def release_freed() -> None:
    """Between the stages of a job, hand back the gaps that the last one left in the heap."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def release_if_loose() -> None:
    """The same within a stage, if the gaps have come to half of what is in use.

    Before version 2.38 glibc seldom reuses the gap that an aligned block leaves, and XLA's are.
    """
    with suppress(OSError, AttributeError, IndexError):
        usage = ctypes.CDLL(None).mallinfo2
        usage.restype = _Usage
        resident = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
        if resident > 1.5 * usage().in_use + LOOSE_BYTES:
            release_freed()


def peak_gb() -> float:
    """This process's largest resident size."""
    with suppress(OSError, IndexError):  # unlike getrusage, it forgets the parent's size at exec
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024e-9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def node_gb() -> float:
    """The node's memory, or less if Slurm or a control group sets a limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_group_limits()]
    with suppress(KeyError, ValueError):
        limits.append(_slurm_megabytes() * 2**20 or limits[0])
    return min(limits) / 1e9


def _slurm_megabytes() -> int:
    """By whichever of --mem, --mem-per-gpu and --mem-per-cpu the job gave."""
    if whole := os.environ.get("SLURM_MEM_PER_NODE"):
        return int(whole)
    unit = "GPU" if "SLURM_MEM_PER_GPU" in os.environ else "CPU"
    return int(os.environ[f"SLURM_MEM_PER_{unit}"]) * int(os.environ[f"SLURM_{unit}S_ON_NODE"])


def _group_limits() -> Iterator[int]:
    """A container's. Those further down may bind one task alone, and Slurm states its own."""
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            yield int((Path("/sys/fs/cgroup") / name).read_text())
