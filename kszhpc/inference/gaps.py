"""Taking a CMB map into the likelihood, across its masks and uneven noise."""

import jax
import jax.numpy as jnp

from kszhpc.inference import cg
from kszhpc.inference.likelihood import Likelihood, Observation, to_modes, to_pixels

MAX_STEPS = 2000
# C itself over-corrects at a mask's rim and 1 leaves the large scales slow; between them,
# this power of C takes the fewest steps.
PRECONDITIONER_POWER = 0.4


@jax.jit
def observe(
    likelihood: Likelihood, temperature: jax.Array, tolerance: float
) -> tuple[Observation, jax.Array]:
    """The observation, and the map with its masked pixels filled in.

    The primary CMB is far brighter than anything the velocity can change, so filling the gaps
    in it is done once, here, on one map. The main solve then has only small changes to make.
    """
    root, shape = likelihood.root, likelihood.shape
    if likelihood.gaps is None:
        tapered = temperature if likelihood.taper is None else temperature * likelihood.taper
        return Observation(root * to_modes(tapered), None), temperature
    keep, reach, stiffness = likelihood.gaps
    hidden = keep == 0
    boost = (stiffness / root**2) ** PRECONDITIONER_POWER

    def force(pixels: jax.Array) -> jax.Array:
        return reach * to_pixels(root**2 * to_modes(pixels), shape)

    def precondition(residual: jax.Array) -> jax.Array:
        return jnp.where(hidden, to_pixels(boost * to_modes(residual * hidden), shape), residual)

    t, _ = cg.solve(
        lambda t: force(reach * t) + keep * t,
        force(temperature),
        floor=tolerance**2 * temperature.size,
        max_steps=MAX_STEPS,
        precondition=precondition,
    )
    cleaned = temperature - reach * t
    observation = Observation(root * to_modes(cleaned), jnp.sqrt(keep) * t)
    return observation, jnp.where(hidden, cleaned, temperature)
