"""Making the dataset that a config describes, without replacing one unasked."""

import logging
from collections.abc import Callable

from kszhpc.cluster.hdf5 import writing
from kszhpc.cluster.world import World
from kszhpc.config.schema import Config
from kszhpc.data.dataset import Dataset
from kszhpc.errors import InputError
from kszhpc.run import inputs

log = logging.getLogger(__name__)

Interrupt = Callable[[], None]  # raises if this rank was asked to stop


def make_dataset(
    world: World, config: Config, overwrite: bool = False, interrupt: Interrupt = lambda: None
) -> None:
    """Prepare it if the config has [prepare], else simulate it."""
    path = config.data.path
    if not world.once(lambda: _must_make(config, overwrite)):
        log.info("%s is already made from this config", path)
        return
    if config.prepare:
        from kszhpc.run.preparation import prepare

        prepare(world, config, interrupt)
    else:
        from kszhpc.run.simulation import simulate

        simulate(world, config, interrupt)
    log.info("wrote %s", path)


def _must_make(config: Config, overwrite: bool) -> bool:
    path = config.data.path
    if path.exists() and not overwrite:
        with Dataset(path) as dataset:
            if dataset.header.recipe == inputs.recipe(config):
                return False
        raise InputError(
            f"data.path: {path} exists, and this config did not make it. Choose another path, or "
            "pass --overwrite."
        )
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    return True


def open_dataset(world: World, config: Config, interrupt: Interrupt = lambda: None) -> Dataset:
    """The config's dataset, made first if it is missing."""
    path, can_make = config.data.path, bool(config.simulate or config.prepare)
    if not world.once(path.exists):
        if not can_make:
            raise InputError(
                f"data.path: {path} does not exist. Mend the path (it is relative to the config "
                "file), or add a [simulate] or [prepare] section to make it."
            )
        make_dataset(world, config, interrupt=interrupt)
    with world.together():
        dataset = Dataset(path)
    if can_make and dataset.header.recipe not in (None, inputs.recipe(config)):
        log.warning(
            "%s was made with other settings than this config's, and is used as it is. To make "
            "it again, run kszhpc-%s with --overwrite",
            *(path, "prepare" if config.prepare else "simulate"),
        )
    return dataset
