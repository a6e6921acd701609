"""Choosing a rank's GPU, and finding out which one it really got."""

import ctypes
import glob
import os
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from kszhpc.cluster import launcher

# JAX's own limit is 75%. The rest is for CUDA's libraries and for MPI's buffers.
MEMORY_SHARE = 0.9
_SHARE_VARIABLES = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")


def installed() -> int:
    return len(glob.glob("/dev/nvidia[0-9]*"))


def choose(environment: launcher.Environment, local_rank: int, count: int) -> str | None:
    """The one entry of CUDA_VISIBLE_DEVICES for this rank, or None if it sees no GPU.

    `count` is how many the node has. The launcher's node-local rank is preferred to
    `local_rank`. A rank that was given a single GPU (`--gpus-per-task=1`) keeps it.
    """
    listed = environment.get("CUDA_VISIBLE_DEVICES")
    visible = [str(n) for n in range(count)] if listed is None else listed.split(",")
    visible = [name.strip() for name in visible if name.strip() not in ("", "-1", "NoDevFiles")]
    launch = launcher.detect(environment)
    if launch and launch.local_rank is not None:
        local_rank = launch.local_rank
    return visible[local_rank % len(visible)] if visible else None


def hide_others(local_rank: int) -> str | None:
    """Leave CUDA only this rank's GPU, and return it.

    CUDA reads the variable once, when it starts, and a GPU-aware MPI starts it in MPI_Init.
    """
    if (gpu := choose(os.environ, local_rank, installed())) is not None:
        os.environ["CUDA_VISIBLE_DEVICES"] = gpu
    return gpu


def memory_share() -> float:
    """The part of a GPU's memory that JAX may take."""
    for name in _SHARE_VARIABLES:
        with suppress(KeyError, ValueError):
            return float(os.environ[name])
    return MEMORY_SHARE


def allow_memory() -> None:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # ranks may share a GPU
    if not any(os.environ.get(name) for name in _SHARE_VARIABLES):  # JAX refuses to have both
        os.environ[_SHARE_VARIABLES[0]] = str(MEMORY_SHARE)


@dataclass(frozen=True)
class Gpu:
    """The device that JAX computes on."""

    kind: str
    address: str | None  # its UUID, which no renumbering by Slurm or CUDA changes
    visible: int  # how many devices JAX sees
    memory_gb: float | None  # what JAX may take


def in_use() -> Gpu:
    import jax

    devices = jax.local_devices()
    limit = (devices[0].memory_stats() or {}).get("bytes_limit")
    address = _uuid(devices[0].local_hardware_id or 0)
    return Gpu(devices[0].device_kind, address, len(devices), limit / 1e9 if limit else None)


def _uuid(ordinal: int) -> str | None:
    """From NVIDIA's driver. The second version of the call tells a card's MIG slices apart."""
    with suppress(OSError, AttributeError):
        driver = ctypes.CDLL("libcuda.so.1")
        device, uuid = ctypes.c_int(), ctypes.create_string_buffer(16)
        failed = driver.cuDeviceGet(ctypes.byref(device), ordinal)
        if not (failed or driver.cuDeviceGetUuid_v2(uuid, device)):
            return uuid.raw.hex()
    return None


def other_vendor() -> bool:
    """Whether the node has an AMD or Intel GPU for this job."""
    named = any(os.environ.get(name) for name in ("ROCR_VISIBLE_DEVICES", "ZE_AFFINITY_MASK"))
    return not installed() and (named or Path("/dev/kfd").exists())


def why_unused(chosen: str | None) -> str:
    """The likely cause, with its mend, of JAX running on the CPU. `chosen` is from `choose`."""
    if chosen is None and other_vendor():
        return "Its GPU is not NVIDIA's, and no other kind is supported."
    if chosen is None:
        return "Ask Slurm for GPUs (--gpus-per-task=1), and check CUDA_VISIBLE_DEVICES."
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return "JAX_PLATFORMS=cpu is set. Unset it."
    if not find_spec("jax_plugins"):
        return "Install JAX's CUDA plugin: `pip install '.[cuda13]'`, or '.[cuda12]'."
    return (
        "JAX's CUDA plugin did not start. CUDA 13 needs driver 580 or later, and leaves out the "
        "V100 and P100; for those use CUDA 12, as in docs/cluster.md."
    )


def why_no_bridge(mpi4jax_folder: Path) -> str:
    """mpi4jax says that it has no CUDA also when its bridge is built but cannot be loaded."""
    for library in mpi4jax_folder.rglob("mpi_xla_bridge_cuda*.so"):
        try:
            ctypes.CDLL(str(library))
        except OSError as error:
            return (
                f"mpi4jax's CUDA bridge is built, but cannot be loaded ({error}). Load the CUDA "
                "module that it was built with, or add that toolkit's lib64 to LD_LIBRARY_PATH."
            )
    return (
        "mpi4jax was built without CUDA. Rebuild it with CUDA_PATH set to the toolkit's root; "
        "see docs/cluster.md."
    )
