"""Choosing the parts of a problem. Nothing in `inference` asks which kind of part it holds."""

from dataclasses import dataclass, replace

import numpy as np

from kszhpc.cluster.world import World
from kszhpc.config.schema import Config
from kszhpc.data.dataset import Dataset, Header
from kszhpc.inference.electrons.linear import Electrons, LinearElectrons
from kszhpc.inference.likelihood.noise import noise_of
from kszhpc.inference.model.cmb_power import CmbPower
from kszhpc.inference.model.problem import (
    Observed,
    Problem,
    filter_cmb,
    missing_ksz,
    predicted_noise,
)
from kszhpc.inference.model.spectra import Spectra
from kszhpc.inference.model.tracers import GalaxyMaps, Tracers, is_incomplete
from kszhpc.inference.model.wiener import MixedBins, SeparateBins
from kszhpc.inference.posteriors.large_scale_galaxies import GalaxyPrior, galaxy_term
from kszhpc.inference.posteriors.preconditioner import MaskPreconditioner
from kszhpc.inference.posteriors.prior import Term, VelocityPrior
from kszhpc.sky.flat import Sky
from kszhpc.sky.patch import Array
from kszhpc.sky.primitives import stack_bins
from kszhpc.theory.large_scale import LargeScales

NOISE_CROSS = "cmb/galaxy_noise_cl"


@dataclass(frozen=True)
class KnownElectrons:
    """A dataset's true electrons, standing in for its galaxies."""

    dataset: Dataset
    mask_per_bin = False

    def galaxies(self, index: int) -> Array:
        return self.dataset.electrons(index)

    def completeness(self, index: int) -> Array | None:
        return None


def galaxy_maps(config: Config, dataset: Dataset) -> GalaxyMaps:
    return KnownElectrons(dataset) if config.model.electrons == "known" else dataset


def is_masked(config: Config, dataset: Dataset) -> bool:
    """Whether any part of the sky is observed less well than another. It reads masks at most."""
    uneven = not dataset.header.periodic or "cmb/ivar" in dataset or dataset.observed is not None
    return uneven or is_incomplete(galaxy_maps(config, dataset))


def wiener_for(sky: Sky, spectra: Spectra) -> SeparateBins:
    return (SeparateBins if spectra.mixing.is_exact else MixedBins)(sky, spectra)


def tracers_for(
    world: World, config: Config, dataset: Dataset, sky: Sky, spectra: Spectra
) -> Tracers:
    maps, bins = galaxy_maps(config, dataset), world.slab(spectra.bins)
    return Tracers(
        sky, spectra, maps, wiener_for(sky, spectra), bins, config.solver.filter_tolerance
    )


def observe(world: World, config: Config, dataset: Dataset, sky: Sky, spectra: Spectra) -> Observed:
    model, tracers = config.model, tracers_for(world, config, dataset, sky, spectra)
    electrons: Electrons
    if model.network:
        from kszhpc.run.assembly.network import learnt_electrons

        electrons = learnt_electrons(world, model.network, dataset, tracers)
    else:
        electrons = LinearElectrons(tracers)
    temperature, seen, explained_cl = dataset.temperature, dataset.observed, np.zeros(1)
    if model.correlated_noise and model.electrons != "known":
        cross_cl = sky.band.restrict(
            dataset.spectrum(NOISE_CROSS, sky.band, -np.inf, (spectra.bins,))
        )
        if ((1 / spectra.shot_noise) @ cross_cl**2 > spectra.noise_cl).any():
            raise dataset.error(
                f"{NOISE_CROSS} can explain at most all of cmb/noise_cl. Check its units, or set "
                "model.correlated_noise = false."
            )
        predicted, explained_cl = predicted_noise(world, tracers, cross_cl)
        temperature = temperature - predicted
    taper = (
        model.apodisation_arcmin / sky.patch.pixel_arcmin if model.masking == "apodise" else None
    )
    noise = noise_of(sky, seen, dataset.ivar, spectra.noise_cl, explained_cl, taper)
    spectra = replace(spectra, noise_cl=noise.cl)
    power, where = CmbPower(sky, spectra, electrons.power), True if seen is None else seen
    centred = (temperature - np.float32(np.mean(temperature, dtype=float, where=where))) * where
    likelihood = noise.likelihood(power.total, spectra.beam)
    total = filter_cmb(world, likelihood, sky.pad(centred), tracers.tolerance)
    masked = is_masked(config, dataset)
    return Observed(
        sky, spectra, tracers.bins, masked, temperature, noise, tracers, electrons, power, total
    )


def prior_for(
    world: World,
    config: Config,
    header: Header,
    sky: Sky,
    spectra: Spectra,
    tracers: Tracers | None,
) -> VelocityPrior:
    """Without `tracers` it is a forecast's, for galaxies that are seen evenly."""
    model = config.model
    if not model.galaxy_prior:
        return VelocityPrior(sky.modes, spectra.velocity, header.bias)
    theory = world.once(
        lambda: LargeScales.of(config.cosmology, header.z_edges, model.l_split, spectra.mixing)
    )
    terms: tuple[Term, ...] = ()
    inverse_noise, l_max = header.number_density, model.galaxy_l_max or model.l_split
    if tracers:
        term, inverse_noise = galaxy_term(world, tracers)
        terms = (term,)
    return GalaxyPrior(sky.modes, theory, header.bias, l_max, inverse_noise, terms)


def build_problem(world: World, config: Config, dataset: Dataset, observed: Observed) -> Problem:
    sky, tracers, power, noise = observed.sky, observed.tracers, observed.power, observed.noise
    observed.total.checked()
    prior = prior_for(world, config, dataset.header, sky, observed.spectra, tracers)
    response = power.response(
        world, power.template.resolved, noise.mean_inverse(power.given_templates)
    )
    whitening, preconditioner = prior.whitening(world, response), None
    if is_incomplete(tracers.maps):
        noise = noise.plus(missing_ksz(world, observed))
    if observed.masked and not prior.terms:  # it knows of the velocity alone
        shared = None if tracers.maps.mask_per_bin else tracers.maps.completeness(0)
        seen = (noise.seen() * (True if shared is None else sky.pad(shared > 0))).astype(np.float32)
        factor = whitening.whole(world, whitening.factor)
        preconditioner = MaskPreconditioner.build(
            sky.modes, sky.band.l_split, factor, response, seen
        )
    shape = (len(observed.bins), *sky.synthesis.rows)
    return Problem(
        **vars(observed),
        templates=stack_bins(observed.electrons.templates(world), shape),
        residual_noise=noise,
        response=response,
        prior=prior,
        whitening=whitening,
        preconditioner=preconditioner,
    )
