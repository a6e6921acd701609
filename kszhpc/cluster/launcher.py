"""What the launcher's environment says about this process, before MPI starts."""

from collections.abc import Mapping
from dataclasses import dataclass

Environment = Mapping[str, str]

_FIRST_RESERVED_STEP = 0xFFFFFFF0  # Slurm numbers its batch and interactive shells from here


@dataclass(frozen=True)
class Launch:
    name: str
    tasks: int | None  # None where the launcher does not say
    rank: int
    local_rank: int | None  # among the tasks of this node


def _number(environment: Environment, *names: str) -> int | None:
    for name in names:
        if environment.get(name, "").isdigit():
            return int(environment[name])
    return None


def detect(environment: Environment) -> Launch | None:
    """The launcher that started this process, or None if it was started by hand.

    mpiexec's variables come first, since inside a Slurm job it inherits Slurm's.
    """
    if tasks := _number(environment, "OMPI_COMM_WORLD_SIZE"):
        rank = _number(environment, "OMPI_COMM_WORLD_RANK") or 0
        return Launch("mpiexec", tasks, rank, _number(environment, "OMPI_COMM_WORLD_LOCAL_RANK"))
    local = _number(
        environment, "MPI_LOCALRANKID", "MV2_COMM_WORLD_LOCAL_RANK", "PALS_LOCAL_RANKID"
    )
    step = _number(environment, "SLURM_STEP_ID", "SLURM_STEPID")
    task = _number(environment, "SLURM_PROCID") or 0
    in_step = step < _FIRST_RESERVED_STEP if step is not None else "SLURM_JOB_ID" not in environment
    tasks = _number(environment, "SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")
    if local is None and tasks and (in_step or task > 0):
        return Launch("srun", tasks, task, _number(environment, "SLURM_LOCALID"))
    any_rank = _number(environment, "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
    if any_rank is not None:
        if local is None:  # srun sets Cray's variable too, so it tells no launcher apart
            local = _number(environment, "PMI_LOCAL_RANK", "FLUX_TASK_LOCAL_ID")
        return Launch("mpiexec", _number(environment, "PMI_SIZE"), any_rank, local)
    return None


def mismatch_advice(launch: Launch, size: int, library: str) -> str:
    """The message for tasks that MPI did not join into one communicator."""
    plugin = "pmix" if "Open MPI" in library else "pmi2"
    return (
        f"{launch.name} started {launch.tasks} tasks, but MPI ({library}) joined {size}, so each "
        f"would run a copy of the job. Under Slurm use `srun --mpi={plugin}` (`srun --mpi=list` "
        "shows the choices); otherwise use the mpiexec of the library that mpi4py loads."
    )
