"""The linear electron template: the Wiener estimate of δe from the galaxies."""

from collections.abc import Iterable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.inference import cg
from kszhpc.inference.geometry import Geometry
from kszhpc.inference.maps import Maps
from kszhpc.inference.spectra import Spectra
from kszhpc.sky.patch import Array, multiplicity
from kszhpc.sky.primitives import take, with_entry

MAX_FILL_STEPS = 300


@partial(jax.jit, donate_argnums=0)
def set_bin(stack: jax.Array, index: int, values: jax.Array) -> jax.Array:
    return with_entry(stack, index, values.reshape(stack.shape[1:]))


def stack_bins(maps: Iterable[jax.Array | Array], shape: tuple[int, ...]) -> jax.Array:
    """Fill one device array in place, so that no second copy of a slab ever exists."""
    stack = jax.lax.broadcast(np.float32(0), shape)  # `jnp.zeros` compiles two programs
    for index, values in enumerate(maps):
        stack = set_bin(stack, index, values).block_until_ready()
    return stack


@jax.jit
def filtered(field: jax.Array, transfer: jax.Array, index: jax.Array) -> jax.Array:
    """A map filtered by a function of l."""
    return jnp.fft.irfft2(jnp.fft.rfft2(field) * take(transfer, index), field.shape)


@jax.jit
def _fill(
    galaxies: jax.Array, weights: jax.Array, wiener: jax.Array, index: jax.Array, tolerance: float
) -> jax.Array:
    """w g + (1 - w) δ̂, where δ̂ = (S⁻¹ + w/N)⁻¹ w g / N is the exact masked Wiener estimate.

    The plain Wiener filter W = S / (S + N) of this map is δ̂ again. With δ̂ = √W z, the
    equation is (1 - √W (1 - w) √W) z = √W w g.
    """
    shape, root = galaxies.shape, jnp.sqrt(wiener)[index]
    count = multiplicity(shape[1]).astype(np.float32)

    def inner(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.sum((a.real * b.real + a.imag * b.imag) * count)

    def missing(z: jax.Array) -> jax.Array:
        return (1 - weights) * jnp.fft.irfft2(root * z, shape)

    rhs = root * jnp.fft.rfft2(weights * galaxies)
    z, _ = cg.solve(
        lambda z: z - root * jnp.fft.rfft2(missing(z)),
        rhs,
        floor=tolerance**2 * inner(rhs, rhs),
        max_steps=MAX_FILL_STEPS,
        inner=inner,
    )
    return weights * galaxies + missing(z)


def grid_completeness(maps: Maps, geometry: Geometry, index: int) -> Array | None:
    """A bin's completeness on the grid, where the margin around a patch is unobserved too."""
    weights = maps.completeness(index)
    if weights is None and geometry.periodic:
        return None
    return geometry.pad(np.ones(geometry.patch.shape, np.float32) if weights is None else weights)


def filled_galaxies(
    maps: Maps, geometry: Geometry, spectra: Spectra, bins: range, tolerance: float
) -> Iterator[jax.Array | Array]:
    """Each bin's galaxies on the grid, with what the mask hides replaced by its estimate."""
    index, clustering = jax.device_put(geometry.ell_index), spectra.observed_gg
    for a in bins:
        galaxies, weights = geometry.pad(maps.galaxies(a)), grid_completeness(maps, geometry, a)
        if weights is None or spectra.shot_noise[a] == 0:
            yield galaxies
        else:
            wiener = clustering[a] / (clustering[a] + spectra.shot_noise[a])
            yield _fill(galaxies, weights, wiener.astype(np.float32), index, tolerance)


def linear_templates(
    galaxies: Iterable[jax.Array | Array], geometry: Geometry, spectra: Spectra, bins: range
) -> Iterator[jax.Array]:
    """τ_a = f_a P_ge / (P_gg + 1/n) g_a on the band."""
    index, tracers = jax.device_put(geometry.ell_index), spectra.tracers
    for a, field in zip(bins, galaxies, strict=True):
        transfer = (
            spectra.ksz_amplitude[a] * tracers.ge[a] / (tracers.gg[a] + spectra.shot_noise[a])
        )
        yield filtered(field, geometry.band.restrict(transfer).astype(np.float32), index)


def saturation(spectra: Spectra, resolved: Array, mode_weights: Array) -> Array:
    """s_a such that a completeness w leaves w (1 + s) / (1 + w s) of a bin's response.

    That is exact for one l, with s the signal-to-noise; here s is matched at w = ½.
    """
    signal, shot = spectra.observed_gg, spectra.shot_noise[:, None]
    half = ((resolved * (signal + shot) / (signal + 2 * shot)) @ mode_weights) / (
        resolved @ mode_weights
    )
    return np.asarray((2 * half - 1) / np.maximum(1 - half, 1e-6))
