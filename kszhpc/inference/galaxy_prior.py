"""The large-scale galaxies as a prior on the velocity.

Each bin then has two unknown fields on l ≤ l_split, δg and v, with their joint linear covariance.
The observed galaxies measure δg, with the weight w(x) n in each pixel.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.cluster.world import World
from kszhpc.inference.geometry import Geometry
from kszhpc.inference.maps import Maps
from kszhpc.inference.spectra import LinearGalaxies, Spectra
from kszhpc.inference.templates import filtered, grid_completeness, stack_bins
from kszhpc.inference.whitening import Whitening
from kszhpc.sky.patch import Array
from kszhpc.sky.synthesis import Synthesis
from kszhpc.theory.large_scale import observables

FREE_MEAN = 1e3  # a survey's mean density comes from the survey, so the mean of δg says nothing


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GalaxyTerm:
    """n ∫ w (g - δg)² for this rank's bins, less its constant."""

    synthesis: Synthesis
    density: jax.Array  # n: (slab, 1, 1)
    weights: jax.Array | None  # w × pixel area: one map for all bins, or one for each
    observed: jax.Array  # n ∫ w g φ

    @jax.jit
    def response(self, coefficients: jax.Array) -> jax.Array:
        """n ∫ w δg φ."""
        if (weights := self.weights) is None:
            return self.density * coefficients

        def one(a: jax.Array) -> jax.Array:
            return self.synthesis.from_map(
                weights[a % len(weights)] * self.synthesis.to_map(coefficients[a])
            )

        return self.density * jnp.asarray(jax.lax.map(one, jnp.arange(len(coefficients))))


def interleave(galaxies: Any, velocity: Any) -> jax.Array:
    return jnp.stack([galaxies, velocity], axis=1).reshape(-1, *velocity.shape[1:])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GalaxyWhitening:
    """As `Whitening`, for u of shape (bins, 2, rings, width), with the galaxies in its prior."""

    both: Whitening
    term: GalaxyTerm

    def _flat(self, u: jax.Array) -> jax.Array:
        return u.reshape(-1, *u.shape[2:])

    def _paired(self, flat: jax.Array) -> jax.Array:
        return flat.reshape(-1, 2, *flat.shape[1:])

    @jax.jit
    def velocity(self, u: jax.Array) -> jax.Array:
        return jnp.asarray(self.both.velocity(self._flat(u))[1::2])

    @jax.jit
    def pull_back(self, force: jax.Array, on_galaxies: jax.Array | None = None) -> jax.Array:
        """Of the force on v, and of the observed galaxies unless another force on δg is given."""
        on_galaxies = self.term.observed if on_galaxies is None else on_galaxies
        return self._paired(self.both.pull_back(interleave(on_galaxies, force)))

    def prior(self, u: jax.Array) -> jax.Array:
        galaxies = self.both.velocity(self._flat(u))[::2]
        misfit = jnp.sum(galaxies * (self.term.response(galaxies) - 2 * self.term.observed))
        return self.both.prior(self._flat(u)) + misfit

    @partial(jax.jit, static_argnums=3)
    def gradient(self, u: jax.Array, force: jax.Array, with_data: bool) -> jax.Array:
        on_galaxies = with_data * self.term.observed - self.term.response(
            self.both.velocity(self._flat(u))[::2]
        )
        return self._paired(
            self.both.gradient(self._flat(u), interleave(on_galaxies, force), with_data)
        )

    def error_power(self) -> Array:
        return self.both.error_power()[1::2]


class JointRings:
    """The covariance of (δg, v) in each ring, for any bias and f_NL."""

    def __init__(self, geometry: Geometry, linear: LinearGalaxies) -> None:
        modes = geometry.modes
        self._basis = np.array(list(linear.basis.rings(modes)))
        self._mean = modes.ring_ell == 0
        self._unused = self._mean | (modes.ring_ell > linear.l_max)

    def covariance(self, bias: Array, f_nl: float, reference_bias: Array) -> Array:
        """Rings past galaxy_l_max say nothing about v or the parameters. They keep the power of
        `reference_bias`, so that a mask does not leak them into the others.
        """
        used, other = observables(bias, f_nl), observables(reference_bias, 0.0)
        matrices = used @ self._basis @ used.T
        matrices[self._unused] = other @ self._basis[self._unused] @ other.T
        matrices[self._unused, ::2, 1::2] = matrices[self._unused, 1::2, ::2] = 0
        matrices[self._mean, ::2, ::2] *= FREE_MEAN * np.eye(len(bias))
        return np.asarray(matrices)


def joint_response(velocity: Array, density: Array) -> Array:
    """The data's expected curvature in each ring, from the kSZ's and the galaxies' density."""
    rings, bins = velocity.shape[:2]
    response = np.zeros((rings, 2 * bins, 2 * bins))
    response[:, ::2, ::2] = np.diag(density)
    response[:, 1::2, 1::2] = velocity if velocity.ndim == 3 else velocity[:, None] * np.eye(bins)
    return response


def galaxy_term(
    world: World,
    maps: Maps,
    filled: Iterable[jax.Array | Array],
    geometry: Geometry,
    spectra: Spectra,
) -> tuple[GalaxyTerm, Array]:
    """Also returns each bin's n × its typical completeness.

    Under a mask the small scales would leak into the large, so their estimate is taken out first.
    """
    bins, synthesis, area = (
        world.slab(len(spectra.shot_noise)),
        geometry.synthesis,
        geometry.grid.pixel_sr,
    )
    analyse, observed, typical = jax.jit(Synthesis.from_map), [], []
    for a, field in zip(bins, filled, strict=True):
        galaxies, weights = geometry.pad(maps.galaxies(a)), grid_completeness(maps, geometry, a)
        if weights is not None:
            wiener = spectra.tracers.gg[a] / (spectra.tracers.gg[a] + spectra.shot_noise[a])
            wiener[: geometry.band.l_split + 1] = 0
            galaxies = weights * (
                galaxies
                - np.asarray(filtered(field, wiener.astype(np.float32), geometry.ell_index))
            )
        observed.append(
            np.asarray(analyse(synthesis, galaxies.reshape(synthesis.rows)))
            * area
            / spectra.shot_noise[a]
        )
        typical.append(1.0 if weights is None else float(weights[weights > 0].mean()))
    stacked = None
    if grid_completeness(maps, geometry, bins[0]) is not None:
        own = bins if maps.mask_per_bin else bins[:1]
        each = (np.float32(area) * grid_completeness(maps, geometry, a) for a in own)  # type: ignore[operator]
        stacked = stack_bins(each, (len(own), *synthesis.rows))
    density = 1 / spectra.shot_noise[bins]
    term = GalaxyTerm(
        synthesis, jnp.float32(density[:, None, None]), stacked, jnp.float32(np.array(observed))
    )
    return term, world.all_bins(density * typical)
