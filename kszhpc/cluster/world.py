"""The ranks of a job. On one rank every exchange is a no-op and MPI is never loaded."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

from kszhpc.cluster import gpus, launcher
from kszhpc.cluster.watchdog import Watchdog
from kszhpc.errors import InputError, KszError

# NumPy and JAX are imported late: their thread counts are chosen after MPI has started.
if TYPE_CHECKING:
    import jax

    from kszhpc.sky.patch import Array

T = TypeVar("T")

MPI_ADVICE = (
    "Install the MPI packages with `pip install '.[mpi]'` in the checkout, or run bin/setup."
)


def slab(bins: int, size: int, rank: int) -> range:
    """The contiguous bins of a rank. The first ranks take one more when they do not divide."""
    each, spare = divmod(bins, size)
    first = rank * each + min(rank, spare)
    return range(first, first + each + (rank < spare))


class World:
    """A communicator with the few exchanges that the package needs."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = comm.Get_rank() if comm else 0
        self.size: int = comm.Get_size() if comm else 1
        self._device_comm = comm.Clone() if comm else None  # mpi4py never uses it
        self._failure_comm = comm.Clone() if comm else None
        self.watchdog = Watchdog()

    @classmethod
    def join(cls) -> World:
        """Join the ranks that the launcher started, and check that MPI sees them all."""
        launch = launcher.detect(os.environ)
        if launch is None or launch.tasks == 1:
            return cls()
        if launch.local_rank is not None:
            gpus.hide_others(launch.local_rank)
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"{launch.name} started several tasks, but MPI cannot be loaded "
                f"({str(error).splitlines()[0]}), so each would run a copy of the job. "
                f"{MPI_ADVICE} Under Slurm, launch with `srun --mpi=pmix` or `srun --mpi=pmi2`."
            ) from None
        size = MPI.COMM_WORLD.Get_size()
        if launch.tasks not in (None, size):
            raise InputError(launcher.mismatch_advice(launch, size, str(installed_library())))
        return cls(MPI.COMM_WORLD if size > 1 else None)

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def slab(self, bins: int) -> range:
        if self.size > bins:
            raise InputError(
                f"{self.size} ranks for {bins} redshift bins: a rank needs a bin of its own. "
                f"Use {bins} ranks or fewer."
            )
        return slab(bins, self.size, self.rank)

    def _call(self, name: str, *arguments: Any) -> Any:
        """One of the communicator's collectives."""
        with self.watchdog.waiting():
            return getattr(self.comm, name)(*arguments)

    def barrier(self) -> None:
        if self.comm:
            self._call("Barrier")

    def broadcast(self, value: T, root: int = 0) -> T:
        return self._call("bcast", value, root) if self.comm else value

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return self._call("allgather", value) if self.comm else [value]

    def exchange(self, values: list[T]) -> list[T]:
        """Send one value to each rank, and return what each has sent here."""
        return self._call("alltoall", values) if self.comm else values

    def all_bins(self, local: Array) -> Array:
        """The ranks' slabs joined along the first axis. Not for full-size maps."""
        import numpy as np

        return np.concatenate(self.gather(np.asarray(local)))

    def sum(self, local: Array) -> Array:
        if not self.comm:
            return local
        total = local.copy()
        self._call("Allreduce", local, total)
        return total

    def device_sum(self, local: jax.Array) -> jax.Array:
        """The sum over ranks on the devices, inside a jitted function or not.

        Its transpose is the identity, which is right only while every rank holds the same
        cotangent. Differentiate through it only into terms that all ranks compute alike.
        """
        return self._allreduce(local) if self.comm else local

    @cached_property
    def _allreduce(self) -> Callable[[jax.Array], jax.Array]:
        """Outside `jit`, mpi4jax would compile its allreduce again at every call."""
        import jax
        from mpi4py import MPI

        return jax.jit(partial(load_mpi4jax().allreduce, op=MPI.SUM, comm=self._device_comm))

    def from_first(self, arrays: T) -> T:
        """The first rank's pytree of device arrays, inside a jitted function or not.

        Ranks that compute "the same" array need not round alike: GPUs are tuned anew in each
        process. Whatever a solve builds on from step to step is therefore taken from one rank.
        """
        return self._device_broadcast(arrays) if self.comm else arrays

    @cached_property
    def _device_broadcast(self) -> Callable[[Any], Any]:
        import jax

        one = partial(load_mpi4jax().bcast, root=0, comm=self._device_comm)
        return jax.jit(partial(jax.tree.map, one))

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block with no exchange in it; if it fails on any rank, fail on all."""
        failure: KszError | None = None
        try:
            yield
        except KszError as error:
            failure = error
        for found in self.gather(failure):
            if found is not None:
                raise found

    def once(self, compute: Callable[[], T]) -> T:
        """Compute on the first rank alone, and give every rank the value or the failure."""
        value: Any = None
        with self.together():
            if self.is_root:
                value = compute()
        shared: T = self.broadcast(value)
        return shared

    def all_failed(self, patience_seconds: float) -> bool:
        """Whether every other rank also comes here soon, rather than waiting for this one."""
        if not self.comm:
            return True
        request = self._failure_comm.Ibarrier()  # type: ignore[union-attr]
        deadline = time.monotonic() + patience_seconds
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.005)
        return True

    def abort(self, status: int) -> None:
        """End every rank now."""
        if self.comm:
            self.comm.Abort(status)


def installed_library() -> str | None:
    """The MPI library that mpi4py loads, if there is one."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    name, numbers = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, numbers))}"


def load_mpi4jax() -> Any:
    os.environ.setdefault("MPI4JAX_NO_WARN_JAX_VERSION", "1")
    try:
        import mpi4jax
    except Exception as error:  # a JAX that is too new fails here in many ways
        raise InputError(
            f"mpi4jax cannot be imported ({error}). {MPI_ADVICE} After an upgrade of JAX or MPI, "
            "rebuild it: `pip install --force-reinstall --no-deps --no-cache-dir mpi4jax`."
        ) from None
    return mpi4jax
