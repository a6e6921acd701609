"""The likelihood of a map whose noise is the same everywhere, or is taken to be under a taper."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.inference.likelihood.interface import Misfit, Observation
from kszhpc.inference.solvers.interface import Solution, Tree
from kszhpc.sky.harmonics import Transform


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EvenLikelihood:
    transform: Transform
    root: jax.Array  # C^(-1/2) of each mode, and 0 outside the band
    beam: jax.Array
    taper: jax.Array  # multiplies the kSZ map, as it does T; a plain 1 unless apodising

    @jax.jit
    def misfit(self, data: Observation | None, ksz: jax.Array | None, position: Tree) -> Misfit:
        sky, weight = self.transform, self.root * self.beam
        residual = 0.0 if data is None else data.whitened
        if ksz is not None:
            residual -= weight * sky.to_modes(ksz.reshape(sky.shape) * self.taper)
        modes = jnp.asarray(residual)
        chi2 = jnp.float32(0) if data is None else sky.inner(modes, modes)
        return Misfit(chi2, sky.to_pixels(weight * modes) * self.taper, {})

    @jax.jit
    def _observation(self, temperature: jax.Array) -> Observation:
        return Observation(self.root * self.transform.to_modes(temperature * self.taper))

    def refitted(self, data: Observation, ksz: jax.Array) -> Tree:
        return {}

    def gaps(self, temperature: jax.Array, tolerance: float) -> Solution:
        return Solution(None)

    def observe(self, temperature: jax.Array, gaps: Tree) -> tuple[Observation, jax.Array]:
        temperature = temperature.reshape(self.transform.shape)
        return self._observation(temperature), temperature

    def noise(self, random: np.random.Generator) -> Observation:
        white = jnp.asarray(self.transform.split.white(random, self.transform.shape))
        coloured = jnp.where(self.root > 0, self.transform.to_modes(white) / self.root, 0)
        observation: Observation = self._observation(self.transform.to_pixels(coloured))
        return observation

    def noisier(self, factor: float) -> "EvenLikelihood":
        return replace(self, root=self.root / factor**0.5)
