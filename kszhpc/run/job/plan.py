"""What a job will be, found before any map is read, and opening its dataset once that is sound."""

import logging
from typing import NamedTuple

from kszhpc.config.combinations import Traits, conflicts
from kszhpc.config.idle_keys import MAKING, idle_keys
from kszhpc.config.schema import Config
from kszhpc.data.dataset import SPECTRA, Dataset
from kszhpc.errors import InputError
from kszhpc.run.assembly import inputs
from kszhpc.run.assembly.datasets import check_current, missing_dataset
from kszhpc.run.assembly.problem import is_masked
from kszhpc.run.assembly.spectra import photo_z_for
from kszhpc.sky.flat import Sky
from kszhpc.sky.patch import Patch

log = logging.getLogger(__name__)


class Plan(NamedTuple):
    config: Config
    sky: Sky
    bins: int
    traits: Traits

    def warn_of_idle_keys(self, config: Config) -> None:
        """`config` is the user's own. The command that makes the dataset sees to its sections."""
        sections = set(Config.model_fields) - set(() if self.traits.foreign else MAKING)
        for warning in idle_keys(config, self.traits, sections):
            log.warning("%s", warning)


def sky_for(config: Config, patch: Patch, periodic: bool) -> Sky:
    return Sky.around(patch, inputs.band_for(config, patch), periodic, config.model.padding_deg)


def _checked(config: Config, patch: Patch, bins: int, traits: Traits) -> Plan:
    traits = traits._replace(photo_z=traits.photo_z and config.model.electrons != "known")
    if problems := "\n  ".join(conflicts(config, traits)):
        raise InputError(problems)
    return Plan(config, sky_for(config, patch, not traits.padded), bins, traits)


def plan_of(config: Config, dataset: Dataset, fitting: bool = False) -> Plan:
    header = dataset.header
    if config.model.galaxy_prior and dataset.lacks_large_scales:
        raise dataset.error(
            "this mock was made without large-scale galaxies that trace its velocity. Make it again "
            "with simulate.large_scale_galaxies = true, or do not use them."
        )
    traits = Traits(
        masked=is_masked(config, dataset),
        padded=not header.periodic,
        photo_z=photo_z_for(config, header) is not None,
        has_spectra=SPECTRA["gg"] in dataset,
        foreign=not (header.made_from or header.recipe),
        fitting=fitting,
    )
    return _checked(config, header.patch, header.bins, traits)


def plan_ahead(config: Config, fitting: bool = False) -> Plan:
    """From the section that would make the dataset."""
    mock, survey, prepare = config.simulate, config.survey, config.prepare
    if not (section := mock or prepare):
        raise missing_dataset(config)
    padded = not (mock and mock.periodic)
    traits = Traits(
        masked=padded or bool(mock and mock.is_uneven),
        padded=padded,
        photo_z=bool(survey.sigma_z or survey.nz_table),
        has_spectra=bool(mock.stores_spectra if mock else prepare and prepare.gg_table),
        fitting=fitting,
    )
    agora = prepare and prepare.agora
    bins = (agora.last_shell - agora.first_shell + 1) // agora.merge if agora else survey.bin_count
    return _checked(config, inputs.patch_of(section), bins, traits)


def plan_either_way(config: Config) -> Plan:
    if not config.data.path.exists():
        return plan_ahead(config)
    with Dataset(config.data.path) as dataset:
        check_current(config, dataset)
        return plan_of(config, dataset)
