"""The output directory: who may write it, and what an earlier run left there."""

import json
import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from kszhpc.cluster.hdf5 import PARTIAL, write_small, writing
from kszhpc.cluster.lock import DirectoryLock
from kszhpc.cluster.world import World
from kszhpc.config.schema import Config
from kszhpc.data import checkpoint
from kszhpc.data.result import RESULT, SUMMARY, open_result, read_fit
from kszhpc.errors import InputError, KszError
from kszhpc.run.job.identity import Identity, differences

log = logging.getLogger(__name__)

CHECKPOINTS, JOURNAL = "checkpoints", "journal"
REPLACED = "result-replaced.h5"  # until the new result is written
DERIVED = (
    "velocity.png",
    "velocity.fits",
    "report.html",
    "velocity_alm.fits",
    "qe_alm.fits",
    *(f"{name}_healpix.fits" for name in ("velocity", "qe", "error", "coverage")),
)
MEND = "Choose another output.directory, or pass --overwrite to start again."


@contextmanager
def claimed(world: World, directory: Path) -> Iterator[None]:
    """Lock the directory, and clear away what a killed job left half written."""
    lock = None
    with world.together():
        if world.is_root:
            lock = DirectoryLock(directory)
            for folder in ("", f"{CHECKPOINTS}/", f"*{JOURNAL}/"):
                for leftover in directory.glob(f"{folder}.*{PARTIAL}*"):
                    leftover.unlink(missing_ok=True)
    try:
        yield
    finally:
        if lock:
            lock.release()


def write_json(path: Path, record: dict[str, Any]) -> None:
    write_small(path, json.dumps(record, indent=2) + "\n")


def _discard_progress(directory: Path) -> None:
    for name in (CHECKPOINTS, JOURNAL):
        if (directory / name).exists():
            shutil.rmtree(directory / name)


def finished(config: Config, identity: Identity, max_steps: int) -> dict[str, Any] | None:
    """The summary of a result that already answers this config. For the first rank alone.

    Asking for more steps or a tighter tolerance than a result had is asking to go on from it.
    A result to overwrite is only set aside, so that the same command resumes if it is stopped.
    """
    directory = config.output.directory
    if not (directory / RESULT).exists():
        return None
    if config.output.overwrite:
        with writing(directory):
            _discard_progress(directory)
            (directory / SUMMARY).unlink(missing_ok=True)
            (directory / RESULT).replace(directory / REPLACED)
        return None
    try:
        result = open_result(directory / RESULT)
    except InputError as error:
        raise InputError(f"{error} {MEND}") from None
    if changed := "; ".join(differences(result.record("identity"), identity)):
        raise InputError(f"{result.path} is the result of another job: {changed}. {MEND}")
    summary = result.record("summary")
    unsettled = config.solver.tolerance == 0 or summary["convergence"] > config.solver.tolerance
    if unsettled and max_steps > summary["steps"]:
        return None
    before = result.record("config")
    now = config.model_dump(mode="json")
    for section, key in (*(("errors", name) for name in now["errors"]), ("output", "densities")):
        if now[section][key] and now[section][key] != before[section].get(key):
            raise InputError(f"{result.path} was made with another {section}.{key}. {MEND}")
    if not (directory / SUMMARY).exists():
        write_json(directory / SUMMARY, summary)
    return summary


def make_way(config: Config) -> None:
    """Just before a new result is written: keep one that was continued, and drop its figures."""
    directory = config.output.directory
    with writing(directory):
        if (directory / RESULT).exists():
            steps = open_result(directory).record("summary")["steps"]
            kept = directory / f"result-step-{steps}.h5"
            (directory / RESULT).replace(kept)
            log.info("the earlier result is kept as %s", kept)
        for name in (SUMMARY, *DERIVED):
            (directory / name).unlink(missing_ok=True)


def resumable(
    directory: Path, identity: Identity, overwrite: bool
) -> list[tuple[Path, checkpoint.Record]]:
    """This job's checkpoints, newest first. For the first rank alone."""
    usable = []
    for path in checkpoint.existing(directory / CHECKPOINTS):
        try:
            record = checkpoint.read_record(path)
        except checkpoint.DamagedCheckpoint as error:
            set_aside(path, error)
            continue
        if changed := "; ".join(differences(record.identity, identity)):
            if overwrite:
                with writing(directory):
                    _discard_progress(directory)
                return []
            raise InputError(f"{path} is a checkpoint of another job: {changed}. {MEND}")
        usable.append((path, record))
    return usable


def identities(config: Config, fitting: bool) -> list[Identity]:
    """Of whatever this job would go on from. For the first rank alone."""
    directory, found = config.output.directory, []
    has_result = (directory / RESULT).exists()
    with suppress(KszError):  # damage is reported when the file is used
        if fitting:
            fit = None if config.output.overwrite else read_fit(directory)
            return (
                [
                    {
                        k: v
                        for k, v in fit["identity"].items()
                        if not k.startswith(("fit.", "the gas"))
                    }
                ]
                if fit
                else []
            )
        if has_result:
            return [] if config.output.overwrite else [open_result(directory).record("identity")]
    for path in checkpoint.existing(directory / CHECKPOINTS):
        with suppress(KszError):
            found.append(checkpoint.read_record(path).identity)
    return found


def set_aside(path: Path, error: checkpoint.DamagedCheckpoint) -> None:
    log.warning("%s; falling back to the checkpoint before it, or to the start", error)
    with writing(path):
        path.replace(path.with_suffix(".damaged"))
