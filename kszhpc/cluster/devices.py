"""Giving each rank its GPU and its share of the cores. This runs before JAX or NumPy loads."""

import ctypes
import glob
import os
import resource
import socket
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from kszhpc.cluster import launcher
from kszhpc.cluster.world import World, load_mpi4jax
from kszhpc.config.schema import Cluster
from kszhpc.errors import InputError

THREAD_VARIABLES = ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # glibc's mallopt


@dataclass(frozen=True)
class Placement:
    """Where a rank runs."""

    host: str
    local_rank: int
    local_size: int
    threads: int
    oversubscribed: bool  # more ranks than cores


def own_cores() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def core_share(cores: frozenset[int], node: Iterable[frozenset[int]]) -> float:
    """This rank's cores, each divided among the ranks of the node that may run on it."""
    masks = list(node)
    return sum(1 / sum(core in mask for mask in masks) for core in cores)


def choose_gpu(environment: launcher.Environment, local_rank: int, installed: int) -> str | None:
    """The one entry of CUDA_VISIBLE_DEVICES for this rank, or None if it sees no GPU.

    The launcher's node-local rank is preferred to `local_rank`. A rank that was given a single
    GPU (`--gpus-per-task=1`) keeps it.
    """
    listed = environment.get("CUDA_VISIBLE_DEVICES")
    visible = [str(n) for n in range(installed)] if listed is None else listed.split(",")
    visible = [name.strip() for name in visible if name.strip() not in ("", "-1", "NoDevFiles")]
    launch = launcher.detect(environment)
    if launch and launch.local_rank is not None:
        local_rank = launch.local_rank
    return visible[local_rank % len(visible)] if visible else None


def installed_gpus() -> int:
    return len(glob.glob("/dev/nvidia[0-9]*"))


def place(world: World, settings: Cluster) -> Placement:
    """Set the environment that JAX, CAMB and BLAS read when they load."""
    host, cores = socket.gethostname(), own_cores()
    node = {r: mask for r, (name, mask) in enumerate(world.gather((host, cores))) if name == host}
    share = core_share(cores, node.values())
    allotted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    threads = max(1, int(min(share + 1e-6, int(allotted) if allotted.isdigit() else share + 1)))
    for name in THREAD_VARIABLES:
        if settings.threads or name not in os.environ:
            os.environ[name] = str(settings.threads or threads)
    local_rank = list(node).index(world.rank)

    gpu = None if settings.device == "cpu" else choose_gpu(os.environ, local_rank, installed_gpus())
    if gpu is None:
        os.environ["JAX_PLATFORMS"] = "cpu"
        os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "false")  # a rank has no idle core
    else:
        os.environ["CUDA_VISIBLE_DEVICES"] = gpu
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # ranks may share it
    if settings.cuda_aware_mpi:
        os.environ["MPI4JAX_USE_CUDA_MPI"] = "1"
    os.environ["JAX_ENABLE_X64"] = "0"
    return Placement(host, local_rank, len(node), settings.threads or threads, share < 0.999)


def keep_freed_memory() -> None:
    """Let glibc reuse map-sized blocks. Fresh pages for every transform cost a fifth of it.

    It works only if it comes before any thread starts, and so before MPI does.
    """
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, -1)  # never: a large map's step frees gigabytes at once
        mallopt(_M_ARENA_MAX, 1)


def release_freed_memory() -> None:
    """Between the stages of a job, hand back the gaps that the last one left in the heap."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def start_jax(world: World, settings: Cluster) -> str:
    """Start JAX on every rank, and name the kind of device that they all have."""
    with world.together():
        import jax

        from kszhpc.cluster.compilation import use_compilation_cache

        use_compilation_cache(prune=world.is_root)
        try:
            platform = jax.default_backend()
        except RuntimeError as error:
            raise InputError(f'JAX cannot start: {error} Try cluster.device = "cpu".') from None
        if settings.device == "gpu" and platform != "gpu":
            mend = "Ask Slurm for GPUs (--gpus-per-task=1), and check CUDA_VISIBLE_DEVICES."
            if not find_spec("jax_plugins"):
                mend = f"Install JAX's CUDA plugin with `pip install '.[cuda]'`. {mend}"
            raise InputError(
                f'cluster.device = "gpu", but rank {world.rank} on {socket.gethostname()} has '
                f"only a CPU. {mend}"
            )
        if world.size > 1 and not load_mpi4jax().has_cuda_support() and platform == "gpu":
            raise InputError(
                "mpi4jax was built without CUDA. Rebuild it with CUDA_PATH set to the toolkit's "
                "root; see docs/cluster.md."
            )
    if len(set(world.gather(platform))) > 1:
        raise InputError(
            "some ranks have a GPU and others do not. Give each rank one, or set "
            'cluster.device = "cpu".'
        )
    return platform


def peak_memory_gb() -> float:
    """This process's largest resident size."""
    with suppress(OSError, IndexError):  # unlike getrusage, it forgets the parent's size at exec
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024e-9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def host_memory_gb() -> float:
    """The node's memory, or less if Slurm or a control group sets a limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(KeyError, ValueError):
        per_node = os.environ.get("SLURM_MEM_PER_NODE") or (
            int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"])
        )
        limits.append(int(per_node) * 2**20 or limits[0])
    return min(limits) / 1e9


def gpu_memory_gb() -> float | None:
    """What JAX may take of this rank's GPU."""
    import jax

    limit = (jax.devices()[0].memory_stats() or {}).get("bytes_limit")
    return limit / 1e9 if limit else None
