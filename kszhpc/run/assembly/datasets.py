"""Making the dataset that a config describes, without replacing one unasked."""

import logging
from collections.abc import Callable

from kszhpc.cluster.hdf5 import writing
from kszhpc.cluster.world import World
from kszhpc.config.combinations import Traits
from kszhpc.config.idle_keys import MAKING, idle_keys
from kszhpc.config.schema import Config
from kszhpc.data.dataset import Dataset
from kszhpc.errors import InputError
from kszhpc.run.assembly import provenance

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
    for warning in idle_keys(config, Traits(), MAKING):
        log.warning("%s", warning)
    if config.prepare:
        from kszhpc.run.assembly.preparation import prepare

        prepare(world, config, interrupt)
    else:
        from kszhpc.run.assembly.simulation import simulate

        simulate(world, config, interrupt)
    log.info("wrote %s", path)


def _must_make(config: Config, overwrite: bool) -> bool:
    path = config.data.path
    if path.exists() and not overwrite:
        with Dataset(path) as dataset:
            found = provenance.differences(config, dataset.header)
        if found == []:
            return False
        raise InputError(
            f"data.path: {path} exists, and this config did not make it"
            f"{f': {_listed(found)}' if found else ''}. Choose another path, or pass --overwrite."
        )
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    return True


def missing_dataset(config: Config) -> InputError:
    return InputError(
        f"data.path: {config.data.path} does not exist. Mend the path (it is relative to the "
        "config file), or add a [simulate] or [prepare] section to make it."
    )


def open_dataset(world: World, config: Config, interrupt: Interrupt = lambda: None) -> Dataset:
    """The config's dataset, made first if it is missing."""
    path, can_make = config.data.path, bool(config.simulate or config.prepare)
    if not world.once(path.exists):
        if not can_make:
            raise missing_dataset(config)
        make_dataset(world, config, interrupt=interrupt)
    with world.together():
        dataset = Dataset(path)
    try:
        world.once(lambda: check_current(config, dataset))
    except InputError:
        dataset.close()
        raise
    return dataset


def _listed(found: list[provenance.Difference]) -> str:
    texts = [difference.text for difference in sorted(found, key=lambda d: not d.other_input)]
    return "; ".join(texts[:12]) + (f"; and {len(texts) - 12} more" if texts[12:] else "")


def check_current(config: Config, dataset: Dataset) -> None:
    """Refuse a dataset that holds other input than the config asks for."""
    can_make = config.simulate or config.prepare
    if not (found := provenance.differences(config, dataset.header) if can_make else None):
        return
    again = f"run kszhpc-{'prepare' if config.prepare else 'simulate'} with --overwrite"
    if any(difference.other_input for difference in found) and not config.data.allow_stale:
        raise InputError(
            f"{dataset.path} holds other input than this config asks for: {_listed(found)}. To "
            f"make it again, {again}; to use it as it is, set data.allow_stale = true."
        )
    log.warning(
        "%s is used as it is, though %s. To make it again, %s", dataset.path, _listed(found), again
    )
