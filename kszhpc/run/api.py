"""The jobs as Python functions. Under a launcher, every rank must call them."""

import time
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kszhpc.cluster import devices
from kszhpc.cluster.signals import StopRequest
from kszhpc.cluster.world import World
from kszhpc.config.schema import Config
from kszhpc.errors import InputError
from kszhpc.run.job.process import Job

if TYPE_CHECKING:
    from kszhpc.data.result import Result

_world = cache(World.join)


def make_dataset(config: Config, overwrite: bool = False) -> Path:
    """Write data.path as the config's [simulate] or [prepare] section says."""
    if not (config.simulate or config.prepare):
        raise InputError("the config has neither a [simulate] nor a [prepare] section. Add one.")
    devices.place(_world(), config.cluster)
    from kszhpc.run.assembly import datasets

    datasets.make_dataset(_world(), config, overwrite)
    return config.data.path


def _job(config: Config) -> Job:
    return Job(
        _world(), config, devices.place(_world(), config.cluster), StopRequest(), time.monotonic()
    )


def fit(config: Config) -> dict[str, Any]:
    """Run or resume the job of `kszhpc-fit`, and return the contents of fit.json."""
    job = _job(config)
    from kszhpc.run.fit import fitting

    return fitting.fit(job)


def measure_spectra(config: Config) -> dict[str, Any]:
    """Run or resume the job of `kszhpc-spectra`, and return the summary in spectra.h5."""
    job = _job(config)
    from kszhpc.run.spectra import measuring

    return measuring.measure_spectra(job)


def reconstruct(config: Config) -> "Result":
    """Run or resume the job of `kszhpc-map`, without its figure and signal handlers."""
    job = _job(config)
    from kszhpc.data.result import open_result
    from kszhpc.run.map import reconstruction

    reconstruction.reconstruct(job)
    return open_result(config.output.directory)
