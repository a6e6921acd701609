"""Maps and spectra, assembled into a posterior."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import numpy as np

from kszhpc.cluster.world import World
from kszhpc.config.schema import Model
from kszhpc.inference.correlated_noise import explained_noise, predicted_noise
from kszhpc.inference.density import Density, Unknowns
from kszhpc.inference.footprint import FootprintSolver
from kszhpc.inference.galaxy_prior import (
    GalaxyTerm,
    GalaxyWhitening,
    JointRings,
    galaxy_term,
    joint_response,
)
from kszhpc.inference.gaps import observe
from kszhpc.inference.geometry import Geometry
from kszhpc.inference.likelihood import Likelihood, Observation
from kszhpc.inference.maps import Maps, Noise
from kszhpc.inference.mixed_templates import MixedFilter
from kszhpc.inference.posterior import Posterior
from kszhpc.inference.spectra import Budget, Spectra, TemplatePower
from kszhpc.inference.templates import (
    filled_galaxies,
    grid_completeness,
    linear_templates,
    saturation,
    stack_bins,
)
from kszhpc.inference.whitening import Whitening
from kszhpc.sky.patch import Array

WARM_UP_STEPS = (8, 20)  # on an evenly observed patch, and on any other
UNKNOWN_FIELDS = {"velocity": 0, "joint": 1, "correlated": 2}


@dataclass(frozen=True)
class Response:
    """R[P_t] for some power of the CMB map."""

    diagonal: Array  # this rank's bins, at each coefficient
    correlation: Array | None  # between all bins, where templates overlap
    rings: Array  # all bins, averaged over each ring: its diagonal, or the matrix


class Problem:
    """One rank's share of a reconstruction. Every rank must use it in the same order."""

    def __init__(
        self,
        world: World,
        model: Model,
        geometry: Geometry,
        spectra: Spectra,
        maps: Maps,
        filter_tolerance: float,
    ) -> None:
        self.world, self.model, self.geometry, self.maps = world, model, geometry, maps
        self.filter_tolerance = filter_tolerance
        self.bins = world.slab(len(spectra.shot_noise))
        taper_arcmin = model.apodisation_arcmin if model.masking == "apodise" else None
        self.stated_noise_cl = spectra.noise_cl
        self.noise = Noise.of(
            maps, spectra.noise_cl - explained_noise(spectra), geometry, taper_arcmin
        )
        prior = spectra.velocity if model.prior == "coupled" else spectra.velocity.uncoupled()
        self.spectra = replace(spectra, noise_cl=self.noise.even_cl, velocity=prior)
        self._mixed = spectra.mixing and MixedFilter(spectra, spectra.mixing, geometry.band)
        self.budget = Budget(geometry, self.spectra, self._template_power())
        temperature, seen = maps.temperature, True if maps.observed is None else maps.observed
        if spectra.noise_cross is not None:
            predicted = predicted_noise(self.galaxies(), geometry, spectra, self.bins)
            temperature = temperature - geometry.crop(world.sum(predicted))
        mean = np.float32(np.mean(temperature, dtype=float, where=seen))
        self._temperature: jax.Array | Array = geometry.pad((temperature - mean) * seen)

    def _template_power(self) -> TemplatePower:
        if self._mixed:
            return self._mixed.power()
        return TemplatePower.linear(self.spectra, self.geometry.band)

    def galaxies(self) -> Iterator[jax.Array | Array]:
        return filled_galaxies(
            self.maps, self.geometry, self.spectra, self.bins, self.filter_tolerance
        )

    def _template_maps(self) -> Iterator[jax.Array | Array]:
        if self._mixed:
            galaxies = map(np.asarray, self.galaxies())
            return self._mixed.templates(self.world, galaxies, self.geometry, self.bins)
        return linear_templates(self.galaxies(), self.geometry, self.spectra, self.bins)

    @cached_property
    def templates(self) -> jax.Array:
        return stack_bins(self._template_maps(), (len(self.bins), *self.geometry.synthesis.rows))

    def inverse(self, map_cl: Array) -> Array:
        return self.noise.mean_inverse(map_cl, self.geometry.grid.pixel_sr)

    def response(self, map_cl: Array) -> Response:
        inverse = self.inverse(map_cl)
        diagonal = self.budget.response(self.budget.template.resolved, inverse, self.bins)
        rings = self.world.all_bins(self.geometry.modes.ring_mean(diagonal)).T
        correlation = self.budget.response_correlation(inverse)
        if correlation is not None:
            rings = np.sqrt(rings[:, :, None] * rings[:, None, :]) * correlation
        return Response(diagonal, correlation, rings)

    def whiten(self, rings: Array) -> Whitening:
        """With the kSZ alone."""
        covariance = partial(self.spectra.velocity.of_ring, self.geometry.modes)
        return Whitening.build(self.world, covariance, rings, self.bins)

    @cached_property
    def galaxy_term(self) -> tuple[GalaxyTerm, Array]:
        return galaxy_term(self.world, self.maps, self.geometry, self.spectra)

    def _coordinates(self, rings: Array) -> Whitening | GalaxyWhitening:
        if (linear := self.spectra.linear) is None:
            return self.whiten(rings)
        (term, density), rows = self.galaxy_term, range(2 * self.bins.start, 2 * self.bins.stop)
        covariance = JointRings(self.geometry, linear).covariance(linear.bias, 0.0, linear.bias)
        return GalaxyWhitening(
            Whitening.build(
                self.world, covariance.__getitem__, joint_response(rings, density), rows
            ),
            term,
        )

    @cached_property
    def linear_response(self) -> Response:
        return self.response(self.budget.given_templates())

    @cached_property
    def whitening(self) -> Whitening | GalaxyWhitening:
        """By the expected curvature of `velocity`, which also approximates the errors."""
        return self._coordinates(self.linear_response.rings)

    def template_share(self, mode_weights: Array) -> Iterator[Array | None]:
        """For each bin, the part of its template's power that incompleteness leaves."""
        levels = saturation(self.spectra, self.budget.template.resolved, mode_weights)
        for a in self.bins:
            w, s = grid_completeness(self.maps, self.geometry, a), np.float32(levels[a])
            yield None if w is None else w * (1 + s) / (1 + w * s)

    @cached_property
    def excess(self) -> Array | None:
        """The uneven noise, with the kSZ of missing galaxies added to it as white noise."""
        incomplete = self.maps.mask_per_bin or self.maps.completeness(0) is not None
        if not incomplete or self.noise.taper is not None:
            return self.noise.excess
        budget, spectra = self.budget, self.spectra
        weights = budget.mode_weights(self.inverse(budget.given_templates()))
        scale = spectra.ksz_amplitude**2 * budget.velocity_variance
        ksz = scale[:, None] * budget.template.resolved
        signal = weights * ksz.sum(0)
        levels = (ksz * spectra.beam**2) @ signal / signal.sum() / self.geometry.grid.pixel_sr
        missing = np.zeros(self.geometry.grid.shape, np.float32)
        for level, share in zip(levels[self.bins], self.template_share(weights), strict=True):
            if share is not None:
                missing += np.float32(level) * np.maximum(1 - share, 0)
        missing = self.world.sum(missing)
        return missing if self.noise.excess is None else missing + self.noise.excess

    def likelihood(self, map_cl: Array, excess: Array | None) -> tuple[Likelihood, Observation]:
        likelihood = Likelihood.build(
            self.geometry, map_cl, self.spectra.beam, self.noise.taper, excess
        )
        # Masked pixels are free, so their last filling is merely a good start for the next.
        observed = observe(likelihood, self._temperature, self.filter_tolerance)
        data, self._temperature = observed if excess is None else self.world.from_first(observed)
        return likelihood, data

    @cached_property
    def total_likelihood(self) -> tuple[Likelihood, Observation]:
        """With all of the kSZ as noise."""
        return self.likelihood(self.budget.total(), self.noise.excess)

    def filled_temperature(self) -> Array:
        """The CMB map on the grid, continued smoothly under its mask."""
        if self.noise.excess is not None:
            _ = self.total_likelihood
        return np.asarray(self._temperature)

    @property
    def masked(self) -> bool:
        """Whether any part of the velocity's box is observed less well than another."""
        return self.noise.taper is not None or self.excess is not None

    @cached_property
    def _footprint_solver(self) -> FootprintSolver | None:
        if not self.masked or not isinstance(self.whitening, Whitening):
            return None
        seen = np.isfinite(self.excess) if self.excess is not None else np.square(self.noise.taper)  # type: ignore[arg-type]
        if not self.maps.mask_per_bin and (weights := self.maps.completeness(0)) is not None:
            seen = seen * self.geometry.pad(weights > 0)
        factor = self.world.all_bins(np.asarray(self.whitening.factor).swapaxes(0, 1)).swapaxes(
            0, 1
        )
        modes, l_split = self.geometry.modes, self.geometry.band.l_split
        return FootprintSolver.build(
            modes, l_split, factor, self.linear_response.rings, seen.astype(np.float32)
        )

    @cached_property
    def linear(self) -> Posterior:
        """The `velocity` posterior."""
        likelihood, data = self.likelihood(self.budget.given_templates(), self.excess)
        return Posterior(
            synthesis=self.geometry.synthesis,
            whitening=self.whitening,
            templates=self.templates,
            likelihood=likelihood,
            data=data,
            preconditioner=self._footprint_solver,
            warm_up=WARM_UP_STEPS[self.masked],
            world=self.world,
        )

    @property
    def ksz_whitening(self) -> Whitening:
        """For the error bars, which know no galaxy prior."""
        assert isinstance(self.whitening, Whitening)
        return self.whitening

    def posterior(self) -> Posterior:
        """The posterior that the model names."""
        fields, corrected = UNKNOWN_FIELDS[self.model.posterior], self.model.marginal_correction
        if not fields:
            return self.linear
        budget, modes = self.budget, self.geometry.modes
        free = budget.template.free[:fields]
        errors = self.world.all_bins(modes.pixel_variance(self.whitening.error_power().T))
        likelihood, data = self.likelihood(
            budget.given_fields(fields, errors * corrected), self.excess
        )
        determinant = budget.response(
            free.sum(0), self.inverse(budget.given_templates()), self.bins
        )
        measured = corrected and self.model.determinant == "measured"
        whitening = self.whitening
        if not measured:
            # Until e has followed it, v feels the curvature R[U] as well.
            rings, stiffer = (
                self.linear_response.rings,
                self.world.all_bins(modes.ring_mean(determinant)).T,
            )
            whitening = self._coordinates(
                rings
                + (stiffer if rings.ndim == 2 else stiffer[:, None] * np.eye(stiffer.shape[1]))
            )
        return Posterior(
            synthesis=self.geometry.synthesis,
            whitening=whitening,
            templates=self.templates,
            likelihood=likelihood,
            data=data,
            density=self._density(free[:, self.bins]),
            determinant=jax.device_put(determinant.astype(np.float32)) if corrected else None,
            measured=measured,
            preconditioner=self._footprint_solver if measured else None,
            warm_up=WARM_UP_STEPS[self.masked],
            world=self.world,
        )

    def _density(self, free_cl: Array) -> Unknowns:
        return Density.build(self.geometry, free_cl, self.spectra.ksz_amplitude[self.bins])
