"""The likelihood of the CMB map given a kSZ map, with the primary CMB integrated out."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.inference.geometry import Geometry
from kszhpc.sky.patch import Array, multiplicity


def to_modes(pixels: jax.Array) -> jax.Array:
    return jnp.fft.rfft2(pixels, norm="ortho")


def to_pixels(modes: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return jnp.fft.irfft2(modes, shape, norm="ortho")


def squared_norm(modes: jax.Array, nx: int) -> jax.Array:
    """Σ_x map², from the half plane of `to_modes`."""
    weight = multiplicity(nx)[: modes.shape[-1]].astype(np.float32)
    return jnp.sum(jnp.sum(modes.real**2 + modes.imag**2, axis=-2) * weight)


class Gaps(NamedTuple):
    """Noise of variance n(x) on top of the even noise, infinite under a mask, as unknowns t.

    That noise is `reach` × (t - `reach` × C⁻¹ model), with keep = 1 / (1 + n F), reach² = n × keep
    and F = `stiffness` the largest inverse variance of any mode. In these variables no
    curvature is above 1, and the second term is most of how t would have to follow the model.
    """

    keep: jax.Array
    reach: jax.Array
    stiffness: jax.Array


class Observation(NamedTuple):
    """A CMB map as the likelihood takes it, with the best t for a model of zero taken out."""

    whitened: jax.Array  # C^(-1/2) (T - reach × t₀), as modes
    gap_cost: jax.Array | None  # √keep × t₀


class Misfit(NamedTuple):
    chi2: jax.Array
    pull: jax.Array  # -½ ∂χ²/∂(kSZ map): the filtered residual B C⁻¹ (T - B k)
    gap_gradient: jax.Array | None  # ½ ∂χ²/∂t


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood:
    """χ² = (T - B k)ᵀ C⁻¹ (T - B k), where B includes the cut to the band."""

    root: jax.Array  # C^(-1/2) of each mode
    beam: jax.Array
    taper: jax.Array | None  # multiplies k, as it does T, when apodising
    gaps: Gaps | None
    shape: tuple[int, int] = field(metadata={"static": True})

    @classmethod
    def build(
        cls,
        geometry: Geometry,
        map_cl: Array,
        beam: Array,
        taper: Array | None,
        excess: Array | None,
    ) -> "Likelihood":
        """`excess` is n(x) in µK² on the grid, where the noise is uneven or masked."""
        band, ell = geometry.band, np.arange(len(map_cl))
        root = np.zeros(len(map_cl))
        if excess is None:
            used = band.contains(ell)
        else:
            # A mask mixes the modes, so those outside the band need a finite variance too.
            used = np.ones(len(ell), bool)
            above = np.maximum.accumulate(map_cl[band.l_max :])
            below = np.maximum.accumulate(map_cl[band.l_split + 1 :: -1])[::-1]
            map_cl = np.concatenate([below[:-1], map_cl[band.l_split + 1 : band.l_max], above])
        root[used] = np.sqrt(geometry.grid.pixel_sr / map_cl[used])
        gaps = None
        if excess is not None:
            stiffness = np.float32(root.max() ** 2)
            keep = (1 / (1 + excess * stiffness)).astype(np.float32)
            gaps = jax.device_put(Gaps(keep, np.sqrt((1 - keep) / stiffness), stiffness))  # type: ignore[arg-type]
        return cls(
            root=jax.device_put(root.astype(np.float32)[geometry.ell_index]),
            beam=jax.device_put(band.restrict(beam).astype(np.float32)[geometry.ell_index]),
            taper=None if taper is None else jax.device_put(taper.astype(np.float32)),
            gaps=gaps,
            shape=geometry.grid.shape,
        )

    @jax.jit
    def misfit(
        self, data: Observation | None, ksz: jax.Array | None, t: jax.Array | None
    ) -> Misfit:
        """χ² and its gradients. None stands for zero: without data they are Hessian products."""
        residual = jnp.zeros(self.root.shape, jnp.complex64) if data is None else data.whitened
        model = None
        if ksz is not None:
            ksz = ksz.reshape(self.shape)
            model = self.beam * to_modes(ksz if self.taper is None else ksz * self.taper)
        if self.gaps is None:
            if model is not None:
                residual -= self.root * model
            pull = to_pixels(self.beam * self.root * residual, self.shape)
            chi2 = squared_norm(residual, self.shape[1])
            return Misfit(chi2, pull if self.taper is None else pull * self.taper, None)

        keep, reach, _ = self.gaps
        cost = jnp.zeros(self.shape) if data is None or data.gap_cost is None else data.gap_cost
        if model is not None and t is not None:
            t -= reach * to_pixels(self.root**2 * model, self.shape)
            residual -= self.root * (model + to_modes(reach * t))
            cost += jnp.sqrt(keep) * t
        gradient = jnp.sqrt(keep) * cost - reach * to_pixels(self.root * residual, self.shape)
        pull = self.root * (residual + self.root * to_modes(reach * gradient))
        return Misfit(
            chi2=squared_norm(residual, self.shape[1]) + jnp.sum(cost**2),
            pull=to_pixels(self.beam * pull, self.shape),
            gap_gradient=gradient,
        )
