"""Starting this package's commands on a chosen number of ranks."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from kszhpc.errors import InputError, KszError

# Open MPI refuses more ranks than cores unless told; such runs are labelled, not refused.
OVERSUBSCRIBE = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def _find(program: str) -> str | None:
    """Beside this interpreter first, so that a venv need not be active."""
    folders = [str(Path(sys.executable).parent), os.environ.get("PATH", "")]
    return shutil.which(program, path=os.pathsep.join(folders))


def script_command(name: str) -> list[str]:
    return [_find(name) or name]


def launch_prefix(template: str | None, ranks: int) -> list[str]:
    """`template` has {ranks} in it. The default is srun in a Slurm job, else mpiexec."""
    if template is None and "SLURM_JOB_ID" in os.environ:
        template = "srun --ntasks={ranks} --nodes=1-{ranks}"
    if template is None and ranks == 1:
        return []
    if template is not None and "{ranks}" not in template:
        raise InputError('--launcher needs {ranks} in it, as in "mpiexec -n {ranks}".')
    words = shlex.split((template or "mpiexec -n {ranks}").replace("{ranks}", str(ranks)))
    if not (program := _find(words[0])):
        raise InputError(f"{words[0]} is not on the PATH. Load your MPI, or pass --launcher.")
    return [program, *words[1:]]


def launch(
    template: str | None, ranks: int, command: Sequence[str], quiet: bool = False, **variables: str
) -> None:
    """If `quiet`, the command's messages show only when it fails."""
    words = [*launch_prefix(template, ranks), *command]
    done = subprocess.run(
        words,
        env=OVERSUBSCRIBE | dict(os.environ) | variables,
        stdin=subprocess.DEVNULL,
        stderr=subprocess.PIPE if quiet else None,
        text=True,
    )
    if done.returncode:
        sys.stderr.write(done.stderr or "")
        failure = InputError if done.returncode == InputError.exit_status else KszError
        raise failure(
            f"`{shlex.join(words)}` ended with status {done.returncode}; its message is above."
        )


def batch_script(path: Path, ranks: int, options: Sequence[str], command: Sequence[str]) -> str:
    """The job and its log are named after the script's `path`."""
    log = path.with_suffix(".log")
    header = [f"--job-name={path.stem}", f"--ntasks={ranks}", f'--output="{log}"', *options]
    directives = "".join(f"#SBATCH {option}\n" for option in header)
    return f"#!/bin/bash\n{directives}\nsrun {shlex.join(command)}\n"
