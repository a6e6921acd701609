"""The templates' products with the velocity, a few rows at a time.

Bin by bin, a CPU spends most of a step moving whole maps to and from memory. A tile of the kSZ map
stays in its cache while every bin visits it, so that only the templates have to be fetched.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from kszhpc.sky.synthesis import ByBins

if TYPE_CHECKING:
    from kszhpc.sky.flat.synthesis import WaveSynthesis

TILE_BYTES = 2**19  # for each thread: under half of a core's own cache
LEAST_TILES = 8  # a smaller map fits the shared cache whole
LEAST_ROWS = 8  # coarse rows; those at a tile's edge are interpolated twice
LEAST_SAVING = 8  # pixels for each coarse sample, since all bins' samples are held at once

_part = partial(lax.dynamic_slice, allow_negative_indices=False)
_with_part = partial(lax.dynamic_update_slice, allow_negative_indices=False)


@dataclass(frozen=True)
class ByTiles:
    """The last tile overlaps the one before it, if `height` does not divide the map."""

    height: int  # in coarse rows

    def _tile(self, synthesis: "WaveSynthesis") -> "WaveSynthesis":
        return replace(synthesis, along_y=replace(synthesis.along_y, count=self.height))

    def superpose(
        self, synthesis: "WaveSynthesis", templates: jax.Array, velocity: jax.Array
    ) -> jax.Array:
        tile, rows = self._tile(synthesis), synthesis.rows[0]
        samples = lax.map(synthesis.samples, velocity)

        def fill(number: jax.Array, whole: jax.Array) -> jax.Array:
            first = lax.min(number * self.height, rows - self.height)

            def add(a: jax.Array, total: jax.Array) -> jax.Array:
                near = _part(samples, (a, first, 0), (1, *tile.samples_shape))[0]
                tau = _part(templates, (a, first, 0, 0), (1, *tile.rows))[0]
                return total + tau * tile.interpolate(near)

            total = lax.fori_loop(0, len(velocity), add, jnp.zeros(tile.rows))
            return _with_part(whole, total, (first, 0, 0))

        tiles = -(-rows // self.height)
        return jnp.asarray(lax.fori_loop(0, tiles, fill, jnp.zeros(synthesis.rows)))

    def correlate(
        self, synthesis: "WaveSynthesis", templates: jax.Array, pull: jax.Array
    ) -> jax.Array:
        tile, rows = self._tile(synthesis), synthesis.rows[0]

        def collect(number: jax.Array, samples: jax.Array) -> jax.Array:
            first = lax.min(number * self.height, rows - self.height)
            new = first + lax.broadcasted_iota(jnp.int32, tile.rows, 0) >= number * self.height
            own = jnp.where(new, _part(pull, (first, 0, 0), tile.rows), 0)

            def add(a: jax.Array, samples: jax.Array) -> jax.Array:
                tau = _part(templates, (a, first, 0, 0), (1, *tile.rows))[0]
                near = _part(samples, (a, first, 0), (1, *tile.samples_shape))
                return _with_part(samples, near + tile.spread(tau * own), (a, first, 0))

            return jnp.asarray(lax.fori_loop(0, len(templates), add, samples))

        empty = jnp.zeros((len(templates), *synthesis.samples_shape))
        samples = lax.fori_loop(0, -(-rows // self.height), collect, empty)
        return jnp.asarray(lax.map(synthesis.from_samples, samples))


def order_for(rows: tuple[int, int, int], coarse_nx: int, threads: int | None) -> ByBins | ByTiles:
    """For maps of that shape, on that many threads of a CPU. A GPU has None, and takes whole maps."""
    count, stride, nx = rows
    height = max(LEAST_ROWS, TILE_BYTES * (threads or count) // (4 * stride * nx))
    pays = threads and count >= LEAST_TILES * height and stride * nx >= LEAST_SAVING * coarse_nx
    return ByTiles(height) if pays else ByBins()
