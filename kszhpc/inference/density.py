"""The unknown small-scale fields of `joint` and `correlated`, in whitened coordinates."""

from dataclasses import dataclass, field
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.inference.geometry import Geometry
from kszhpc.sky.patch import Array, multiplicity


class Unknowns(Protocol):
    """How a bin's unknowns e change its τ from the template."""

    def zeros(self) -> jax.Array: ...

    def perturbation(self, a: jax.Array, e: jax.Array) -> jax.Array: ...

    def pull_back(self, a: jax.Array, e: jax.Array, pixels: jax.Array) -> jax.Array: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Density:
    """δe = (Wiener estimate) + Σ_i √U_i e_i.

    The galaxies' likelihood and the small-scale prior together are then |e|² plus a constant.
    A bin's e has shape (fields, 2, ny, columns): the real and imaginary parts of the columns
    of `rfft2` that reach l_max. Modes outside the band get no gradient and stay zero.
    """

    amplitude: jax.Array  # f_a √(U_i / pixel area): (slab, fields, l)
    index: jax.Array  # l of each mode
    shape: tuple[int, int] = field(metadata={"static": True})

    @classmethod
    def build(cls, geometry: Geometry, free_cl: Array, ksz_amplitude: Array) -> "Density":
        """`free_cl` is U: (fields, slab, l)."""
        amplitude = np.sqrt(free_cl.swapaxes(0, 1) / geometry.grid.pixel_sr)
        amplitude *= ksz_amplitude[:, None, None]
        return cls(
            amplitude=jax.device_put(amplitude.astype(np.float32)),
            index=jax.device_put(geometry.ell_index[:, : band_columns(geometry)].copy()),
            shape=geometry.grid.shape,
        )

    def zeros(self) -> jax.Array:
        return jnp.zeros((*self.amplitude.shape[:2], 2, *self.index.shape))

    def _weights(self, a: jax.Array, power: float) -> jax.Array:
        """Each field's filter, with the factors that make the transform orthonormal."""
        ny, nx = self.shape
        columns = (ny * nx / multiplicity(nx)[: self.index.shape[1]]) ** power
        filters = [row.at[self.index].get(mode="promise_in_bounds") for row in self.amplitude[a]]
        return jnp.stack(filters)[:, None] * columns.astype(np.float32)

    def perturbation(self, a: jax.Array, e: jax.Array) -> jax.Array:
        """f_a (δe - its Wiener estimate) in pixels, for the slab's bin `a`."""
        terms = list(self._weights(a, 0.5) * e)
        real, imaginary = sum(terms[1:], terms[0])
        return jnp.fft.irfft2(jax.lax.complex(real, imaginary), self.shape)

    def pull_back(self, a: jax.Array, e: jax.Array, pixels: jax.Array) -> jax.Array:
        """The transpose of the derivative of `perturbation` at `e`."""
        modes = jnp.fft.rfft2(pixels)[:, : self.index.shape[1]]
        return self._weights(a, -0.5) * jnp.where(
            np.arange(2)[:, None, None] == 0, modes.real, modes.imag
        )


def band_columns(geometry: Geometry) -> int:
    grid = geometry.grid
    return min(int(geometry.band.l_max / grid.l_step[1]), grid.nx // 2) + 1
