"""From a config and a dataset to the problem that they pose."""

from dataclasses import dataclass, replace

import numpy as np

from kszhpc.cluster.world import World
from kszhpc.config.schema import Config
from kszhpc.data.dataset import Dataset, Header
from kszhpc.errors import InputError
from kszhpc.inference.geometry import Geometry
from kszhpc.inference.maps import Maps
from kszhpc.inference.measure import measure_tracers
from kszhpc.inference.problem import Problem
from kszhpc.inference.spectra import LinearGalaxies, Spectra
from kszhpc.run import inputs
from kszhpc.sky.patch import Array
from kszhpc.theory.galaxies import TracerSpectra, gas_profile
from kszhpc.theory.large_scale import basis_covariance
from kszhpc.theory.photoz import Mixing, RedshiftDistributions
from kszhpc.theory.shells import Shells

# `correlated` without spectra in the dataset: δe is the matter, and correlates with δg by this
DEFAULT_CORRELATION = 0.95
NOISE_CROSS = "cmb/galaxy_noise_cl"


@dataclass(frozen=True)
class KnownElectrons:
    """A dataset whose true electrons stand in for its galaxies."""

    dataset: Dataset
    mask_per_bin = False

    @property
    def temperature(self) -> Array:
        return self.dataset.temperature

    @property
    def observed(self) -> Array | None:
        return self.dataset.observed

    @property
    def ivar(self) -> Array | None:
        return self.dataset.ivar

    def galaxies(self, index: int) -> Array:
        return self.dataset.electrons(index)

    def completeness(self, index: int) -> Array | None:
        return None


def maps_for(config: Config, dataset: Dataset) -> Maps:
    return KnownElectrons(dataset) if config.model.electrons == "known" else dataset


def geometry_for(config: Config, dataset: Dataset) -> Geometry:
    header = dataset.header
    band = inputs.band_for(config, header.patch)
    return Geometry.around(header.patch, band, header.periodic, config.model.padding_deg)


def photo_z_for(config: Config, dataset: Dataset) -> RedshiftDistributions | None:
    """The config's redshift errors if it names any, else the dataset's."""
    if config.survey.sigma_z is None and config.survey.nz_table is None:
        stored = dataset.header.photo_z
        return stored and stored.within(dataset.header.z_edges, f"{dataset.path}: galaxies/nz")
    return inputs.photo_z(config, dataset.header.z_edges, dataset.header.number_density)


def theory_tracers(config: Config, header: Header, shells: Shells) -> TracerSpectra:
    model = config.model
    profile = gas_profile(shells.matter_cl.shape[1], shells.chi_mpc, model.feedback_mpc)
    default = DEFAULT_CORRELATION if model.posterior == "correlated" else 1.0
    return TracerSpectra.biased(
        shells.matter_cl, header.bias, profile, model.electron_correlation or default
    )


def linear_galaxies(
    world: World, config: Config, header: Header, mixing: Mixing | None
) -> LinearGalaxies | None:
    model = config.model
    if not model.galaxy_prior:
        return None
    if mixing or model.prior == "diagonal" or model.electrons == "known":
        raise InputError(
            "the large-scale galaxies need exact redshifts, the coupled prior and a template. Set "
            "model.galaxy_prior and fit.large_scale_galaxies to false."
        )
    basis = world.once(lambda: basis_covariance(config.cosmology, header.z_edges, model.l_split))
    return LinearGalaxies(basis, header.bias, model.galaxy_l_max or model.l_split)


def build_spectra(
    world: World, config: Config, dataset: Dataset, geometry: Geometry
) -> tuple[Spectra, Shells]:
    header, model, band = dataset.header, config.model, geometry.band
    instrument = dataset.instrument(band)
    photo_z = photo_z_for(config, dataset)
    mixing = photo_z.mixing(header.z_edges) if photo_z else None
    cmb_cl, shells = inputs.theory(world, config, header.z_edges, geometry.length)
    shot_noise = 1 / header.number_density

    tracers = dataset.tracer_spectra(band) if model.spectra != "theory" else None
    tracers = tracers or theory_tracers(config, header, shells)
    window = dataset.optional_spectrum("galaxies/window", band, 1.0)
    aliased = np.zeros(1)
    if "galaxies/alias_cl" in dataset:
        aliased = dataset.spectrum("galaxies/alias_cl", band, rows=(header.bins,))
    tracers = TracerSpectra(tracers.gg * window**2 + aliased, tracers.ge * window, tracers.ee)
    if model.spectra == "measured":
        electrons = dataset.electrons if "truth/electrons" in dataset and not mixing else None
        tracers = measure_tracers(world, dataset, electrons, geometry, tracers, shot_noise, mixing)

    if model.electrons == "known":
        tracers = TracerSpectra(tracers.ee, tracers.ee, tracers.ee)
        shot_noise, mixing = np.zeros(header.bins), None
    if model.posterior == "correlated":
        _require_invertible(tracers, geometry)
    spectra = Spectra(
        sky_cl=cmb_cl + instrument.extra_cl,
        noise_cl=instrument.noise_cl,
        beam=instrument.beam,
        tracers=tracers,
        shot_noise=shot_noise,
        ksz_amplitude=shells.ksz_amplitude(model.gas_fraction),
        velocity=shells.velocity,
        mixing=mixing,
        linear=linear_galaxies(world, config, header, mixing),
    )
    if spectra.linear and dataset.lacks_large_scales:
        raise dataset.error(
            "this mock was made without large-scale galaxies that trace its velocity. Make it again "
            "with simulate.large_scale_galaxies = true, or do not use them."
        )
    if model.correlated_noise and model.electrons != "known":
        cross = dataset.spectrum(NOISE_CROSS, band, -np.inf, (header.bins,))
        if mixing or band.restrict((1 / shot_noise) @ cross**2 - instrument.noise_cl).max() > 0:
            raise dataset.error(
                f"{NOISE_CROSS} needs exact redshifts, and can explain at most all of "
                "cmb/noise_cl. Check its units, or set model.correlated_noise = false."
            )
        spectra = replace(spectra, noise_cross=band.restrict(cross))
    return spectra, shells


def _require_invertible(tracers: TracerSpectra, geometry: Geometry) -> None:
    spread = geometry.band.restrict(tracers.gg * tracers.ee * (1 - 1e-5) - tracers.ge**2)
    if (singular := np.flatnonzero((spread <= 0).all(axis=1))).size:
        raise InputError(
            f"`correlated` needs an invertible 2×2 prior, but it is singular in bin {singular[0]}: "
            'P_ge² = P_gg P_ee, so the galaxies fix the electrons. Use model.posterior = "joint", '
            "which is that limit, or give spectra with a correlation below 1."
        )


def build_problem(
    world: World, config: Config, dataset: Dataset, geometry: Geometry, spectra: Spectra
) -> Problem:
    maps = maps_for(config, dataset)
    plain = geometry.periodic and maps.observed is None and maps.ivar is None
    plain = plain and not maps.mask_per_bin and maps.completeness(0) is None
    model, solver = config.model, config.solver
    corrected = model.posterior != "velocity" and model.marginal_correction
    if corrected and model.determinant == "theory" and not plain:
        raise InputError(
            'model.determinant = "theory" holds only for a periodic, evenly observed patch. '
            'Use "measured".'
        )
    if solver.coordinates == "pixel" and (
        spectra.mixing or (not plain and model.masking == "exact")
    ):
        raise InputError(
            'solver.coordinates = "pixel" is the paper\'s recipe, which knows no photo-z errors '
            'and needs model.masking = "apodise" for masks and edges.'
        )
    if config.errors.hessian_l_max and not plain:
        raise InputError(
            "errors.hessian_l_max treats bands of l as independent, which masks and edges spoil. "
            "Use errors.samples."
        )
    if model.network:
        from kszhpc.run.network import network_problem

        return network_problem(world, config, dataset, geometry, spectra)
    return Problem(world, model, geometry, spectra, maps, solver.filter_tolerance)
