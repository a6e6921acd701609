"""The exact transform of the small scales: spherical harmonics, on the host.

The pixels hold more than l < count. A filter takes all the rest at its value for l = count, so it is

    F x = F_∞ x + Y (F_l - F_∞) Yᵀ x.

The modes are therefore three runs in one row: a = Yᵀ x, which a filter multiplies by F_l; and
b = Yᵀ x and x itself, which it multiplies by F_∞. They stand for the map x + Y (a - b).
"""

from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from kszhpc.cluster.world import World, slab
from kszhpc.sky.patch import Array
from kszhpc.sky.primitives import take
from kszhpc.sky.sphere.callback import on_host
from kszhpc.sky.sphere.legendre import Triangle, threads
from kszhpc.sky.sphere.rings import Rings

ALONE = World()
ROWS_AT_ONCE = 256


@jax.tree_util.register_static
@dataclass(frozen=True)
class Harmonics:
    """The ranks of `world` each have some of the orders m and some of the rows of x."""

    grid: Rings
    world: World = ALONE

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.shape

    @cached_property
    def _m_max(self) -> int:
        """Higher orders vanish on the box's rings."""
        top = self.grid.count - 1
        return min(top, int(top * np.sin(self.grid.theta).max() + max(100, top / 100)))

    @cached_property
    def triangle(self) -> Triangle:
        orders = np.arange(self.world.rank, self._m_max + 1, self.world.size)
        return Triangle(self.grid.count - 1, orders)

    @property
    def _own_rows(self) -> slice:
        rows = slab(self.grid.ny, self.world.size, self.world.rank)
        return slice(rows.start, rows.stop)

    @property
    def size(self) -> int:
        rows = self._own_rows
        return 2 * self.triangle.size + (rows.stop - rows.start) * self.grid.nx // 2

    def ell(self) -> Array:
        index = np.full(self.size, self.grid.count, np.int32)
        index[: self.triangle.size] = self.triangle.ell()
        return index

    def _blocks(self) -> list[slice]:
        return [slice(j, j + ROWS_AT_ONCE) for j in range(0, self.grid.ny, ROWS_AT_ONCE)]

    @property
    def _roots(self) -> Array:
        return np.sqrt(self.grid.areas * np.float32(self.grid.pixel_sr))

    def analysis(self, pixels: Array) -> Array:
        """Yᵀ x, with longitudes counted from the box's first column."""
        orders, roots = self.triangle.orders, self._roots
        rings = np.empty((self.grid.ny, len(orders)), np.complex64)
        for rows in self._blocks():
            waves = scipy.fft.rfft(pixels[rows], 2 * self.grid.count, workers=threads())
            rings[rows] = (
                waves[:, self.world.rank : self._m_max + 1 : self.world.size] * roots[rows]
            )
        return self.triangle.from_rings(rings, self.grid.theta)

    def synthesis(self, alm: Array) -> Array:
        rings, roots = self.triangle.to_rings(alm, self.grid.theta), self._roots
        pixels = np.empty(self.shape, np.float32)
        for rows in self._blocks():
            waves = np.zeros((len(roots[rows]), self.grid.count + 1), np.complex64)
            waves[:, self.world.rank : self._m_max + 1 : self.world.size] = (
                rings[rows] * roots[rows]
            )
            whole = scipy.fft.irfft(waves, norm="forward", workers=threads())
            pixels[rows] = whole[:, : self.grid.nx]
        return pixels

    def host_modes(self, pixels: Array) -> Array:
        pixels = np.ascontiguousarray(pixels, np.float32)
        alm = self.analysis(pixels)
        return np.concatenate([alm, alm, pixels[self._own_rows].ravel().view(np.complex64)])

    def host_pixels(self, modes: Array) -> Array:
        """This rank's share."""
        first, second, rest = np.split(
            np.asarray(modes, np.complex64), [n := self.triangle.size, 2 * n]
        )
        pixels = self.synthesis(first - second)
        pixels[self._own_rows] += rest.view(np.float32).reshape(-1, self.grid.nx)
        return pixels

    @jax.jit
    def to_modes(self, pixels: jax.Array) -> jax.Array:
        return on_host(self.host_modes, pixels, 2, (self.size,), np.complex64)

    @jax.jit
    def to_pixels(self, modes: jax.Array) -> jax.Array:
        return self.world.device_sum(on_host(self.host_pixels, modes, 1, self.shape, np.float32))

    def filtered(self, pixels: jax.Array, factors: jax.Array) -> jax.Array:
        return self.to_pixels(self.to_modes(pixels) * factors)

    def inner(self, first: jax.Array, second: jax.Array) -> jax.Array:
        products, size = first.real * second.real + first.imag * second.imag, self.triangle.size
        harmonics = products[..., :size] - products[..., size : 2 * size]
        total = 2 * jnp.sum(harmonics) - jnp.sum(harmonics[..., : self.triangle.real])
        return self.world.device_sum(total + jnp.sum(products[..., 2 * size :]))

    def agreed(self, number: jax.Array) -> jax.Array:
        return self.world.from_first(number)

    def multiplicity(self, places: Array) -> Array:
        return np.where(places < self.triangle.real, 1.0, 2.0)

    def shares(self) -> Array | float:
        """The mean square of each mode of l < count, for a white map of unit variance."""
        return self.grid.area_sr / (4 * np.pi)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HarmonicCoordinates:
    """The real and imaginary parts of a_lm: (fields, 2, modes)."""

    index: jax.Array  # l of each
    harmonics: Harmonics = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return (2, *self.index.shape)

    def _weights(self, transfers: jax.Array, power: float) -> jax.Array:
        paired = jnp.arange(len(self.index)) >= self.harmonics.triangle.real
        filters = jnp.stack([take(row, self.index) for row in transfers])
        return (filters * jnp.where(paired, 2.0**power, 1.0))[:, None]

    def to_map(self, transfers: jax.Array, coordinates: jax.Array) -> jax.Array:
        real, imaginary = jnp.sum(self._weights(transfers, -0.5) * coordinates, axis=0)
        alm, harmonics = jax.lax.complex(real, imaginary), self.harmonics
        return on_host(harmonics.synthesis, alm, 1, harmonics.shape, np.float32)

    def from_map(self, transfers: jax.Array, pixels: jax.Array) -> jax.Array:
        alm = on_host(self.harmonics.analysis, pixels, 2, self.index.shape, np.complex64)
        return self._weights(transfers, 0.5) * jnp.stack([alm.real, alm.imag])
