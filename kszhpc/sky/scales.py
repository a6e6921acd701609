"""Smooth bumps of doubling width: cubic B-splines, each on a grid half as fine as the last."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.sky.grid import Grid
from kszhpc.sky.patch import Array

LEAST_SIDE = 4
SPLINE = np.array([1, 4, 6, 4, 1]) / 16
SQUARED = np.array([0.0005, 0.029, 0.239, 0.463, 0.239, 0.029, 0.0005])  # its shape, squared
ROUND_ENOUGH = 0.7  # a pixel's width over its height


def _halved(field: jax.Array, taps: Array) -> jax.Array:
    """Smoothed, at every other row and column. Both axes wrap."""
    for axis in (-2, -1):
        count = field.shape[axis]
        places = np.arange(0, count, 2) - len(taps) // 2
        terms = [
            np.float32(tap) * jnp.take(field, (places + j) % count, axis, mode="clip")
            for j, tap in enumerate(taps)
        ]
        field = sum(terms[1:], terms[0])
    return field


def _doubled(field: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """The transpose of `_halved` by the spline."""
    for axis in (-1, -2):
        count = shape[axis]
        # Each fine point is read by at most four coarse ones.
        coarse = (np.arange(count) // 2 + np.arange(-1, 2 + count % 2)[:, None]) % field.shape[axis]
        offset = (np.arange(count) - 2 * coarse + 2) % count
        weights = np.where(offset < 5, SPLINE[offset.clip(0, 4)], 0).astype(np.float32)
        terms = [
            jnp.take(field, places, axis, mode="clip") * (w if axis == -1 else w[:, None])
            for places, w in zip(coarse, weights, strict=True)
        ]
        field = sum(terms[1:], terms[0])
    return field


def _along_rows(field: jax.Array, transfer: jax.Array | None) -> jax.Array:
    if transfer is None:
        return field
    return jnp.fft.irfft(jnp.fft.rfft(field) * transfer, field.shape[-1])


class Pyramid(NamedTuple):
    """Level j has a bump at every 2^(j + 1)-th pixel."""

    root_areas: jax.Array
    areas: tuple[jax.Array, ...]  # of each level's rows
    # Where pixels are narrow, a filter along the rows makes the bumps round again.
    rounding: tuple[jax.Array | None, ...]

    def apply(self, field: jax.Array, weigh: Callable[[int, jax.Array], jax.Array]) -> jax.Array:
        """Σ over bumps of bump × `weigh`(level, its overlap with a weighted map)."""
        levels = [field * self.root_areas]
        for _ in self.areas:
            levels.append(jax.lax.optimization_barrier(2 * _halved(levels[-1], SPLINE)))
        total: jax.Array | float = 0.0
        for j in reversed(range(len(self.areas))):
            own = weigh(j, _along_rows(levels[j + 1], self.rounding[j])) / self.areas[j]
            own = jax.lax.optimization_barrier(total + _along_rows(own, self.rounding[j]))
            total = 2 * _doubled(own, levels[j].shape)
        return total * self.root_areas

    @jax.jit
    def local_means(self, field: jax.Array) -> list[jax.Array]:
        """Of a padded map, under the square of each bump."""
        means = []
        for rounding in self.rounding:
            root = None if rounding is None else jnp.sqrt(rounding)
            means.append(jnp.maximum(_along_rows(_halved(field, SQUARED), root), 0))
            field = jax.lax.optimization_barrier(_halved(field, np.array([0.25, 0.5, 0.25])))
        return means


class Scales:
    def __init__(self, grid: Grid, walls: Sequence[tuple[slice | int, ...]] = ()) -> None:
        """`walls` are the rows and columns beyond which the transform takes a map to be 0."""
        self._grid, self.walls = grid, walls
        count = max(1, int(np.log2(min(grid.shape) / LEAST_SIDE)))
        self._variances = (4.0 ** np.arange(1, count + 1) - 1) / 3  # in pixels²

    def power_weights(self) -> Array:
        """The share of each level's squared norm at each l."""
        ell = np.arange(self._grid.l_corner + 1)
        weights = ell * np.exp(-np.outer(self._variances, (ell * self._grid.pixel_rad) ** 2))
        return np.asarray(weights / weights.sum(1, keepdims=True))

    def pyramid(self) -> Pyramid:
        grid, areas, rounding = self._grid, [], []
        rows, columns = np.broadcast_to(grid.areas, (grid.ny, 1)), grid.nx
        for j, variance in enumerate(self._variances):
            rows, columns = (
                (np.roll(rows, 1) + 2 * rows + np.roll(rows, -1))[::2] / 4,
                -(-columns // 2),
            )
            turns = 2 * np.pi * np.fft.rfftfreq(columns) / 2 ** (j + 1)
            transfer = np.exp(-(turns**2) * variance * np.maximum(rows**-2.0 - 1, 0) / 2)
            areas.append(np.float32(rows))
            rounding.append(np.float32(transfer) if rows.min() < ROUND_ENOUGH else None)
        return Pyramid(*jax.device_put((np.sqrt(grid.areas), tuple(areas), tuple(rounding))))
