"""The exact likelihood of a map with masks, edges or uneven noise.

On top of an even noise, each pixel has a variance n(x), which is infinite under a mask. That noise
is held by unknowns t, called "gaps" in a position, as `rms` × (t - `rms` × C⁻¹ model). Here
keep = 1 / (1 + n F) and rms² = n × keep, where F is the largest inverse variance of any mode. In
these variables no curvature is above 1, and the second term is most of how t would have to follow
the model.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp

from kszhpc.inference.likelihood.interface import Misfit, Observation
from kszhpc.inference.solvers import cg
from kszhpc.inference.solvers.interface import Solution, Tree
from kszhpc.sky.harmonics import Transform

# C itself over-corrects at a mask's rim and 1 leaves the large scales slow; between them,
# this power of C takes the fewest steps.
PRECONDITIONER_POWER = 0.4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MaskedLikelihood:
    transform: Transform
    root: jax.Array  # C^(-1/2) of each mode, for the even noise
    beam: jax.Array
    keep: jax.Array
    rms: jax.Array
    largest: jax.Array  # F

    @jax.jit
    def misfit(self, data: Observation | None, ksz: jax.Array | None, position: Tree) -> Misfit:
        sky, root, rms = self.transform, self.root, self.rms
        residual, cost = data or (0.0, 0.0)
        if ksz is not None:
            model = self.beam * sky.to_modes(ksz.reshape(sky.shape))
            t = position.get("gaps", 0.0) - rms * sky.to_pixels(root**2 * model)
            residual -= root * (model + sky.to_modes(rms * t))
            cost += jnp.sqrt(self.keep) * t
        modes = jnp.asarray(residual)
        gradient = jnp.sqrt(self.keep) * cost - rms * sky.to_pixels(root * modes)
        pull = sky.to_pixels(self.beam * (root * (modes + root * sky.to_modes(rms * gradient))))
        return Misfit(sky.inner(modes, modes) + jnp.sum(cost**2), pull, {"gaps": gradient})

    @jax.jit
    def observe(self, temperature: jax.Array, tolerance: float) -> Solution:
        """The observation has the best t for a model of zero taken out, and its cost √keep × t.

        The primary CMB is far brighter than anything the velocity can change, so filling the gaps
        in it is done once, here, on one map. The main solve then has only small changes to make.
        """
        sky, root, rms, hidden = self.transform, self.root, self.rms, self.keep == 0
        boost = (self.largest / root**2) ** PRECONDITIONER_POWER

        def force(pixels: jax.Array) -> jax.Array:
            return rms * sky.to_pixels(root**2 * sky.to_modes(pixels))

        def precondition(left: jax.Array) -> jax.Array:
            return jnp.where(hidden, sky.to_pixels(boost * sky.to_modes(left * hidden)), left)

        found = cg.solve_alone(
            lambda t: force(rms * t) + self.keep * t,
            force(temperature),
            floor=tolerance**2 * temperature.size,
            precondition=precondition,
        )
        cleaned = temperature - rms * found.value
        data = Observation(root * sky.to_modes(cleaned), jnp.sqrt(self.keep) * found.value)
        return found._replace(value=(data, jnp.where(hidden, cleaned, temperature)))

    @jax.jit
    def noise(self, white: jax.Array) -> Observation:
        return Observation(self.transform.to_modes(white[0]), white[1])

    def noisier(self, factor: float) -> "MaskedLikelihood":
        root, rms = self.root / factor**0.5, self.rms * factor**0.5
        return replace(self, root=root, rms=rms, largest=self.largest / factor)
