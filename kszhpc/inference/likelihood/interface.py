"""What posteriors ask of a likelihood."""

from typing import NamedTuple, Protocol

import jax

from kszhpc.inference.solvers.interface import Solution, Tree


class Observation(NamedTuple):
    """A CMB map as a likelihood takes it."""

    whitened: jax.Array  # C^(-1/2) T, as modes
    gap_cost: jax.Array | float = 0.0  # see masked.py


class Misfit(NamedTuple):
    chi2: jax.Array
    pull: jax.Array  # -½ ∂χ²/∂(kSZ map): the filtered residual B C⁻¹ (T - B k)
    gradient: Tree  # ½ ∂χ² by the likelihood's own unknowns, if it has any, by name


class Likelihood(Protocol):
    """χ² = (T - B k)ᵀ C⁻¹ (T - B k), where B includes the cut to the band."""

    def misfit(self, data: Observation | None, ksz: jax.Array | None, position: Tree) -> Misfit:
        """What is None or absent is zero, so without data this is a Hessian product."""

    def observe(self, temperature: jax.Array, tolerance: float) -> Solution:
        """Its value is the observation, and the map with any masked pixels filled in."""

    def noise(self, white: jax.Array) -> Observation:
        """The observation of a map that is noise alone, from two white maps."""

    def noisier(self, factor: float) -> "Likelihood":
        """With C multiplied by the factor."""
