"""The spectra that define the model, and how the kSZ power is shared out among its parts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kszhpc.inference.geometry import Geometry
from kszhpc.sky.convolution import smear
from kszhpc.sky.patch import Array, Band
from kszhpc.theory.galaxies import TracerSpectra
from kszhpc.theory.photoz import Mixing
from kszhpc.theory.velocity import VelocityCovariance


@dataclass(frozen=True)
class LinearGalaxies:
    """The galaxies on large scales, where they trace the same modes as the velocity."""

    basis: VelocityCovariance  # see theory.large_scale
    bias: Array
    l_max: int


@dataclass(frozen=True)
class Spectra:
    """Everything second-order about the sky, for all bins. The last axis is l."""

    sky_cl: Array  # lensed CMB and whatever else the galaxies do not trace, before the beam
    noise_cl: Array
    beam: Array
    tracers: TracerSpectra
    shot_noise: Array  # (bins,)
    ksz_amplitude: Array  # (bins,), f_a / c in µK per km/s
    velocity: VelocityCovariance
    mixing: Mixing | None = None  # of true shells into observed bins, by photo-z errors
    noise_cross: Array | None = None  # between the CMB map's noise and each bin's shot noise
    linear: LinearGalaxies | None = None

    @property
    def observed_gg(self) -> Array:
        """The clustering power of each observed bin."""
        return self.tracers.gg if self.mixing is None else self.mixing.auto_power(self.tracers.gg)


@dataclass(frozen=True)
class TemplatePower:
    """What the galaxies say about the electrons."""

    resolved: Array  # P_t, the power of the template: (bins, l)
    free: Array  # the electron power that each unknown field carries: (fields, bins, l)
    # Where templates overlap: P_t between bins for edges[i] < l ≤ edges[i + 1], and the edges
    overlap: tuple[Array, Array] | None = None

    @classmethod
    def linear(cls, spectra: Spectra, band: Band) -> "TemplatePower":
        """For the Wiener estimate. The fields are δg, and the part of δe that δg leaves open."""
        tracers, shot = spectra.tracers, spectra.shot_noise[:, None]
        resolved = tracers.ge**2 / (tracers.gg + shot)
        traced = tracers.ge**2 / np.maximum(tracers.gg, np.finfo(float).tiny)
        free = np.maximum([traced - resolved, tracers.ee - traced], 0)
        return cls(band.restrict(resolved), band.restrict(free))


class Budget:
    """The power of the CMB map, counting chosen parts of the kSZ as noise."""

    def __init__(self, geometry: Geometry, spectra: Spectra, template: TemplatePower) -> None:
        self.geometry, self.spectra, self.template = geometry, spectra, template

    @cached_property
    def ring_power(self) -> Array:
        """C_l^aa of the velocity: (rings, bins)."""
        modes, velocity = self.geometry.modes, self.spectra.velocity
        power = velocity.diagonal(modes.ring_ell)
        power[0] = np.diag(velocity.of_ring(modes, 0))
        return power

    @cached_property
    def velocity_variance(self) -> Array:
        return self.geometry.modes.pixel_variance(self.ring_power)

    def ksz_cl(self, electron_cl: Array, variance: Array | None = None) -> Array:
        """Σ_a f_a² ⟨v_a²⟩ X_a(l), smeared by the velocity's own multipoles."""
        variance = self.velocity_variance if variance is None else variance
        weights = self.spectra.ksz_amplitude**2
        shape = self.ring_power @ weights
        return smear((weights * variance) @ electron_cl, self.geometry.modes, shape)

    def _map_cl(self, ksz_cl: Array) -> Array:
        spectra = self.spectra
        return np.asarray(spectra.beam**2 * (spectra.sky_cl + ksz_cl) + spectra.noise_cl)

    def total(self) -> Array:
        """With all of the kSZ: the quadratic estimator's C."""
        return self._map_cl(self.ksz_cl(self.spectra.tracers.ee))

    def given_templates(self) -> Array:
        """With the kSZ of the electrons that the templates miss: the C of `velocity`."""
        return self._map_cl(self._missed_ksz_cl)

    @cached_property
    def _missed_ksz_cl(self) -> Array:
        missed = self.ksz_cl(self.spectra.tracers.ee - self.template.resolved)
        return np.asarray(missed - self._overlap_ksz_cl())

    def _overlap_ksz_cl(self) -> Array:
        """Σ_(a≠b) f_a f_b ⟨v_a v_b⟩ P_t^ab: what overlapping templates resolve besides."""
        cl = np.zeros(self.geometry.length)
        if self.template.overlap is None:
            return cl
        matrices, edges = self.template.overlap
        modes, f = self.geometry.modes, self.spectra.ksz_amplitude
        counts = modes.used.sum(-1) / modes.box.area_sr
        weights = sum(
            n * c for n, c in zip(counts, self.spectra.velocity.rings(modes), strict=True)
        )
        weights = weights * np.outer(f, f) * (1 - np.eye(len(f)))
        cl[edges[0] + 1 : edges[-1] + 1] = np.repeat(
            (matrices * weights).sum((1, 2)), np.diff(edges)
        )
        return smear(cl, modes, self.ring_power @ f**2)

    def given_fields(self, fields: int, error_variance: Array) -> Array:
        """With only what the first `fields` unknown fields cannot hold.

        That is the kSZ of electrons with no unknown of their own, and the kSZ that the unknown
        electrons make with the part of the velocity, of variance σ_a², that is not recovered.
        """
        free = self.template.free[:fields].sum(0)
        absorbed = self.ksz_cl(free) - self.ksz_cl(free, error_variance)
        return np.asarray(self.given_templates() - self.spectra.beam**2 * absorbed)

    def response(self, electron_cl: Array, inverse_cl: Array, bins: range) -> Array:
        """R_a[X](L) = f_a² ∫ d²l/(2π)² X_a(l) B²/C(|L - l|) at each coefficient."""
        kernel = self.geometry.band.restrict(self.spectra.beam**2 * inverse_cl)
        scaled = self.spectra.ksz_amplitude[bins, None] ** 2 * electron_cl[bins]
        return self.geometry.convolve(scaled, kernel)

    def mode_weights(self, inverse_cl: Array) -> Array:
        """How much each l adds to the response at L = 0, for each unit of electron power."""
        ell = np.arange(len(inverse_cl))
        return self.geometry.band.restrict(ell * self.spectra.beam**2 * inverse_cl / (2 * np.pi))

    def response_correlation(self, inverse_cl: Array) -> Array | None:
        """R_ab / √(R_aa R_bb) at L = 0, or None where the templates do not overlap."""
        if self.template.overlap is None:
            return None
        matrices, edges = self.template.overlap
        weights = np.diff(np.cumsum(self.mode_weights(inverse_cl))[edges])
        response = np.tensordot(weights, matrices, 1)
        return np.asarray(response / np.sqrt(np.outer(np.diag(response), np.diag(response))))
