"""The large-scale galaxies as a prior on the velocity.

Each bin then has two unknown fields on l ≤ l_split, δg and v, with their joint linear covariance.
The observed galaxies measure δg wherever their completeness w is not zero.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.cluster.world import World
from kszhpc.data.dataset import checksum
from kszhpc.inference.geometry import Geometry
from kszhpc.inference.maps import Maps
from kszhpc.inference.spectra import LinearGalaxies, Spectra
from kszhpc.inference.templates import grid_completeness, stack_bins
from kszhpc.inference.whitening import Whitening
from kszhpc.sky.patch import Array
from kszhpc.sky.power import gaussian_field
from kszhpc.sky.synthesis import Synthesis
from kszhpc.theory.large_scale import observables

FREE_MEAN = 1e3  # a survey's mean density comes from the survey, so the mean of δg says nothing


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GalaxyTerm:
    """∫ (g - δg)² / (N / w + floor) for this rank's bins, less its constant."""

    synthesis: Synthesis
    shot_noise: jax.Array  # N, and the floor: (slab,)
    floor: jax.Array
    completeness: jax.Array | None  # w: one map for all bins, or one for each
    observed: jax.Array  # the weighted projection of g on the modes
    pixel_sr: float = field(metadata={"static": True})

    @jax.jit
    def project(self, a: jax.Array, pixels: jax.Array) -> jax.Array:
        """∫ map × φ / (N / w + floor) for the slab's bin `a`."""
        w = 1.0 if self.completeness is None else self.completeness[a % len(self.completeness)]
        weight = self.pixel_sr * w / (self.shot_noise[a] + w * self.floor[a])
        return self.synthesis.from_map(weight * pixels)

    @jax.jit
    def response(self, coefficients: jax.Array) -> jax.Array:
        """The same projection of δg, for all of the slab."""
        if self.completeness is None:
            return coefficients / self.shot_noise[:, None, None]
        bins = jnp.arange(len(coefficients))
        return jnp.asarray(
            jax.lax.map(lambda a: self.project(a, self.synthesis.to_map(coefficients[a])), bins)
        )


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
    world: World, maps: Maps, geometry: Geometry, spectra: Spectra
) -> tuple[GalaxyTerm, Array]:
    """Also returns each bin's typical weight.

    A mask leaks the clustering above l_split into the large scales. It is coloured noise, which
    would take a full-size solve in every bin at every step. So Gaussian noise is added that tops
    it up to a white floor. The model is then exact, at the price of some information.
    The map seeds that noise: one draw for all maps would shift a whole suite of mocks alike.
    """
    bins, rows, grid = world.slab(len(spectra.shot_noise)), geometry.synthesis.rows, geometry.grid
    shot, small = spectra.shot_noise[bins], spectra.tracers.gg[bins].copy()
    small[:, : geometry.band.l_split + 1] = 0
    floor, stacked, typical = np.zeros(len(bins)), None, np.ones(len(bins))
    if grid_completeness(maps, geometry, bins[0]) is not None:
        own = bins if maps.mask_per_bin else bins[:1]
        masks = (np.asarray(grid_completeness(maps, geometry, a)) for a in own)
        floor, stacked = small.max(1), stack_bins(masks, (len(own), *rows))
        typical *= np.array([np.mean(w, where=w > 0) for w in np.asarray(stacked)])
    term = GalaxyTerm(
        geometry.synthesis,
        jnp.float32(shot),
        jnp.float32(floor),
        stacked,
        jnp.zeros(0),
        grid.pixel_sr,
    )
    observed = []
    for row, a in enumerate(bins):
        galaxies = geometry.pad(maps.galaxies(a))
        if floor[row]:
            random = np.random.default_rng([checksum(galaxies), a])
            galaxies = galaxies + gaussian_field(
                grid, (floor[row] - small[row])[geometry.ell_index], random
            )
        observed.append(np.asarray(term.project(row, galaxies.reshape(rows))))
    return replace(term, observed=jnp.asarray(np.array(observed))), world.all_bins(
        1 / (shot / typical + floor)
    )
