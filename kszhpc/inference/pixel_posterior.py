"""The `joint` posterior as the paper runs it: every field in pixels, differentiated by JAX."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.cluster.world import World
from kszhpc.inference.likelihood import squared_norm, to_modes, to_pixels
from kszhpc.inference.problem import Problem
from kszhpc.inference.quadratic import quadratic_estimate
from kszhpc.inference.solver import Stack, Start, Sweep, Tree, Visit, dot, keep_gradient
from kszhpc.inference.templates import stack_bins
from kszhpc.sky.patch import Array
from kszhpc.sky.synthesis import Synthesis


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PixelPosterior:
    """-2 ln P = |T - B (T_cmb + Σ τ(δg) v)|²/N + |g - δg|² n + the three Gaussian priors.

    Arrays named `*_root` are inverse square roots of variances, on the modes of `rfft2`. They
    are zero outside each field's range of l.
    """

    temperature: jax.Array
    galaxies: jax.Array  # as modes
    first_velocity: jax.Array
    noise_root: jax.Array
    cmb_root: jax.Array
    beam: jax.Array
    taper: jax.Array
    band: jax.Array
    shot_root: jax.Array  # (slab, 1, 1)
    density_root: jax.Array
    template: jax.Array  # f_a P_ge / P_gg
    velocity_root: jax.Array
    synthesis: Synthesis
    pixel_sr: float = field(metadata={"static": True})
    world: World = field(metadata={"static": True})

    @classmethod
    def build(cls, problem: Problem, first_velocity: Array | None = None) -> "PixelPosterior":
        """It starts from those coefficients, or else from the filtered QE.

        The raw QE is so far off at a dense cluster that Adam's second moments never recover.
        """
        if first_velocity is None:
            first_velocity = quadratic_estimate(problem).filtered_coefficients
        geometry, spectra, bins = problem.geometry, problem.spectra, problem.bins
        grid, index, band = geometry.grid, geometry.ell_index, geometry.band
        tracers, synthesis = spectra.tracers, geometry.synthesis

        def root(cl: Array) -> Array:
            return band.restrict(np.sqrt(grid.pixel_sr / np.maximum(cl, 1e-60)))

        def on_grid(cl: Array) -> jax.Array:
            device: jax.Array = jax.device_put(cl.astype(np.float32)[..., index])
            return device

        noise_cl = problem.budget.given_fields(1, np.zeros(len(tracers.gg)))
        noise_cl = noise_cl - spectra.beam**2 * spectra.sky_cl
        large = (geometry.ell <= band.l_split) & ((geometry.ell > 0) | (not geometry.periodic))
        power = spectra.velocity.diagonal(np.arange(geometry.length, dtype=float)).T[bins]
        taper = np.ones(grid.shape) if problem.noise.taper is None else problem.noise.taper
        shape = (len(bins), *grid.shape)
        template = spectra.ksz_amplitude[:, None] * tracers.ge / np.maximum(tracers.gg, 1e-60)
        return cls(
            temperature=jnp.asarray(geometry.pad(problem.maps.temperature) * taper, jnp.float32),
            galaxies=to_modes(stack_bins(problem.galaxies(), shape)),
            first_velocity=stack_bins(
                map(synthesis.to_map, first_velocity.astype(np.float32)), shape
            ),
            noise_root=on_grid(root(noise_cl)),
            cmb_root=on_grid(root(spectra.sky_cl)),
            beam=on_grid(spectra.beam),
            taper=jnp.asarray(taper, jnp.float32),
            band=jnp.asarray(band.contains(index)),
            shot_root=jnp.asarray(np.sqrt(grid.pixel_sr / spectra.shot_noise[bins, None, None])),
            density_root=on_grid(root(tracers.gg[bins])),
            template=on_grid(band.restrict(template[bins])),
            velocity_root=on_grid(np.sqrt(grid.pixel_sr / power)) * large,
            synthesis=synthesis,
            pixel_sr=grid.pixel_sr,
            world=problem.world,
        )

    def _slab_terms(self, slab: Tree) -> tuple[jax.Array, jax.Array]:
        """This rank's kSZ map and its terms of -2 ln P."""
        shape = self.temperature.shape
        density, velocity = to_modes(slab["density"]), to_modes(slab["velocity"])
        ksz = to_pixels(self.template * density, shape) * to_pixels(
            (self.velocity_root > 0) * velocity, shape
        )
        shot = self.shot_root * self.band * (self.galaxies - density)
        terms = (shot, self.density_root * density, self.velocity_root * velocity)
        return ksz.sum(0), sum((squared_norm(term, shape[1]) for term in terms), jnp.float32(0))

    def _cmb_terms(self, ksz: jax.Array, cmb: jax.Array) -> jax.Array:
        nx, primary = cmb.shape[1], to_modes(cmb)
        residual = to_modes(self.temperature) - self.beam * (primary + to_modes(ksz * self.taper))
        return squared_norm(self.noise_root * residual, nx) + squared_norm(
            self.cmb_root * primary, nx
        )

    def slab_ksz(self, position: Tree) -> jax.Array:
        return self._slab_terms(position["slab"])[0]

    def velocity(self, position: Tree) -> jax.Array:
        """This rank's bins of v, as coefficients."""
        maps = position["slab"]["velocity"].reshape(-1, *self.synthesis.rows)
        return jax.lax.map(self.synthesis.from_map, maps) * self.pixel_sr

    def electrons(self, position: Tree, a: jax.Array) -> jax.Array:
        density = to_modes(position["slab"]["density"][a])
        return to_pixels(self.template[a] * density, self.temperature.shape)

    @jax.jit
    def start(self) -> Start:
        density = to_pixels(self.galaxies, self.temperature.shape)
        slab = {"density": density, "velocity": self.first_velocity}
        position = {"cmb": self.temperature, "slab": slab}
        return Start(position, self.sweep(position, {}, keep_gradient).size, jnp.float32(0))

    def sweep(self, position: Tree, carried: Tree, visit: Visit) -> Sweep:
        (ksz, own), pull_back = jax.vjp(self._slab_terms, position["slab"])
        shared, (by_ksz, by_cmb) = jax.value_and_grad(self._cmb_terms, (0, 1))(
            self.world.device_sum(ksz), position["cmb"]
        )
        (gradient,) = pull_back((by_ksz / 2, jnp.float32(0.5)))
        slab, carried = visit(Stack(position["slab"]), gradient, Stack(carried))
        value, size = self.world.device_sum(jnp.stack([own, dot(gradient, gradient)]))
        return Sweep(
            shared + value, {"cmb": by_cmb / 2}, size + dot(by_cmb, by_cmb) / 4, slab, carried
        )
