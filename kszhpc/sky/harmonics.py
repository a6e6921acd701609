"""Maps to their small-scale modes and back."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from kszhpc.sky.patch import Array, multiplicity
from kszhpc.sky.primitives import take


@jax.tree_util.register_static
@dataclass(frozen=True)
class Transform:
    """An orthonormal one, on the device."""

    shape: tuple[int, int]

    def to_modes(self, pixels: jax.Array) -> jax.Array:
        return jnp.fft.rfft2(pixels, norm="ortho")

    def to_pixels(self, modes: jax.Array) -> jax.Array:
        return jnp.fft.irfft2(modes, self.shape, norm="ortho")

    def inner(self, first: jax.Array, second: jax.Array) -> jax.Array:
        """Σ_x of the product of two maps, from their modes."""
        products = jnp.sum(first.real * second.real + first.imag * second.imag, axis=-2)
        return jnp.sum(products * multiplicity(self.shape[1]).astype(np.float32))


class Filter(NamedTuple):
    ell: jax.Array  # l of each mode

    def on_modes(self, cl: jax.Array) -> jax.Array:
        return take(cl, self.ell)

    @jax.jit
    def apply(self, pixels: jax.Array, transfer: jax.Array) -> jax.Array:
        """A map filtered by a function of l."""
        return jnp.fft.irfft2(jnp.fft.rfft2(pixels) * self.on_modes(transfer), pixels.shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BandCoordinates:
    """Real, orthonormal coordinates for fields with l ≤ l_max.

    They have shape (fields, 2, ny, columns): the real and imaginary parts of the columns of
    `rfft2` that reach l_max. Checkpoints hold them.
    """

    index: jax.Array  # l of each mode
    grid: tuple[int, int] = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return (2, *self.index.shape)

    def _weights(self, transfers: jax.Array, power: float) -> jax.Array:
        ny, nx = self.grid
        columns = (ny * nx / multiplicity(nx)[: self.index.shape[1]]) ** power
        filters = [row.at[self.index].get(mode="promise_in_bounds") for row in transfers]
        return jnp.stack(filters)[:, None] * columns.astype(np.float32)

    def to_map(self, transfers: jax.Array, coordinates: jax.Array) -> jax.Array:
        """The sum of the fields, each filtered by its function of l."""
        terms = list(self._weights(transfers, 0.5) * coordinates)
        real, imaginary = sum(terms[1:], terms[0])
        return jnp.fft.irfft2(jax.lax.complex(real, imaginary), self.grid)

    def from_map(self, transfers: jax.Array, pixels: jax.Array) -> jax.Array:
        """Its transpose."""
        modes = jnp.fft.rfft2(pixels)[:, : self.index.shape[1]]
        parts = jnp.where(np.arange(2)[:, None, None] == 0, modes.real, modes.imag)
        return self._weights(transfers, -0.5) * parts


class SortedModes:
    """A map's modes in one row, on the host: edges[i] < l ≤ edges[i + 1] from cuts[i] on."""

    def __init__(self, index: Array, shape: tuple[int, int], edges: Array) -> None:
        ell, self._plane, self._shape = index.ravel(), index.shape, shape
        order = np.flatnonzero((ell > edges[0]) & (ell <= edges[-1]))
        self._order = order[np.argsort(ell[order], kind="stable")]
        self.cuts = np.searchsorted(ell[self._order], edges, "right")

    def of_map(self, pixels: Array) -> Array:
        return np.asarray(scipy.fft.rfft2(pixels).ravel()[self._order])

    def to_map(self, modes: Array) -> Array:
        plane = np.zeros(self._plane, np.complex64)
        plane.ravel()[self._order] = modes
        return np.asarray(scipy.fft.irfft2(plane, self._shape))
