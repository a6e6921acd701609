"""The job of `kszhpc-simulate`."""

import logging
from collections.abc import Callable

from kszhpc.cluster.world import World
from kszhpc.config.schema import Config, Simulate
from kszhpc.data.dataset import Header
from kszhpc.errors import InputError
from kszhpc.run import inputs, provenance
from kszhpc.run.progress import Progress
from kszhpc.simulate.mock import Mock, write_mock
from kszhpc.sky.patch import ARCMIN, Array, Patch, extend
from kszhpc.theory.galaxies import lsst_bias, lsst_density
from kszhpc.theory.instrument import Instrument
from kszhpc.theory.large_scale import basis_covariance

log = logging.getLogger(__name__)


def mock_galaxies(config: Config, z_edges: Array, z: Array) -> tuple[Array, Array]:
    """Density per steradian and bias of each bin: LSST's, unless the config gives others."""
    survey, bins = config.survey, len(z)
    density, bias = lsst_density(z_edges), lsst_bias(z)
    if survey.per_arcmin2:
        density = inputs.per_bin(survey.per_arcmin2, bins, "survey.per_arcmin2") / ARCMIN**2
    if survey.bias:
        bias = inputs.per_bin(survey.bias, bins, "survey.bias")
    return density * survey.density_factor, bias


def mock_instrument(config: Config, length: int) -> Instrument:
    given = inputs.instrument(config, length, default_preset="1,1")
    return Instrument(extend(given.noise_cl, length), given.beam, extend(given.extra_cl, length))


def mock_patch(settings: Simulate) -> Patch:
    return Patch(settings.pixels[0], settings.pixels[1], settings.pixel_arcmin)


def plan_mock(world: World, config: Config, with_galaxies: bool = True) -> Mock:
    settings = config.simulate or Simulate()
    patch, survey = mock_patch(settings), config.survey
    inputs.band_for(config, patch)
    world.slab(len(survey.z_edges) - 1 if survey.z_edges else survey.bins)
    length = patch.l_corner + 1
    instrument = world.once(lambda: mock_instrument(config, length))
    z_edges = world.once(lambda: inputs.redshift_edges(config))
    cmb_cl, shells = inputs.theory(world, config, z_edges, length)
    density, bias = mock_galaxies(config, z_edges, shells.z)
    photo_z = inputs.photo_z(config, z_edges, density)
    made_from = world.once(lambda: provenance.record(config))
    header = Header(patch, settings.periodic, z_edges, density, bias, photo_z, made_from=made_from)
    model = config.model
    basis = None
    if with_galaxies and config.wants_large_scales:
        if photo_z or settings.galaxies == "poisson":
            raise InputError(
                "a mock with large-scale galaxies cannot have photo-z errors or Poisson counts. Drop "
                "those, or set simulate.large_scale_galaxies and fit.large_scale_galaxies to false."
            )
        basis = world.once(lambda: basis_covariance(config.cosmology, z_edges, model.l_split))
    return Mock(
        settings, header, instrument, shells, cmb_cl, model.l_split, model.gas_fraction, basis
    )


def simulate(world: World, config: Config, interrupt: Callable[[], None]) -> None:
    mock = plan_mock(world, config)
    header = mock.header
    log.info("simulating %d bins of %d × %d pixels", header.bins, *header.patch.shape)
    with Progress("bin", len(world.slab(header.bins))) as progress:

        def advance() -> None:
            progress.advance()
            interrupt()

        write_mock(world, config.data.path, mock, advance)
