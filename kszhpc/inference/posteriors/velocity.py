"""The `velocity` posterior, which is linear, in whitened coordinates u.

    -2 ln P = χ²(Σ_a τ_a v_a) + vᵀ C_v⁻¹ v + any further terms

Gradients are written by hand, one bin at a time, since reverse mode would store a full-size map
for every bin; the tests check them against it.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from kszhpc.cluster.world import World
from kszhpc.inference.likelihood.interface import Likelihood, Misfit, Observation
from kszhpc.inference.posteriors.prior import Term
from kszhpc.inference.posteriors.whitening import Fields, Whitening
from kszhpc.inference.solvers.cg import ConjugateGradients, largest_curvature
from kszhpc.inference.solvers.interface import Preconditioner, Start, Sweep, Tree, Visit, dot
from kszhpc.sky.primitives import entry
from kszhpc.sky.synthesis import Synthesis

# Only the rim of a mask ties its unknowns to the velocity, so their residual counts for less.
WEIGHTS = {"velocity": 1.0, "gaps": 2e-3}


@jax.jit
def superpose(synthesis: Synthesis, templates: jax.Array, velocity: jax.Array) -> jax.Array:
    """Σ_a τ_a v_a over the slab."""

    def add(a: jax.Array, total: jax.Array) -> jax.Array:
        return total + entry(templates, a) * synthesis.to_map(entry(velocity, a))

    return jnp.asarray(jax.lax.fori_loop(0, len(velocity), add, jnp.zeros(synthesis.rows)))


@jax.jit
def correlate(synthesis: Synthesis, templates: jax.Array, pull: jax.Array) -> jax.Array:
    """Its transpose: τ_aᵀ × a map, as coefficients for each bin of the slab."""
    rows = pull.reshape(synthesis.rows)
    return jnp.asarray(jax.lax.map(lambda tau: synthesis.from_map(tau * rows), templates))


@jax.jit
def _gradient(
    whitening: Whitening, terms: tuple[Term, ...], u: jax.Array, forces: Fields
) -> jax.Array:
    """This rank's share, given the forces that do not come from the terms' response."""
    for term in terms:
        pushed = term.response(whitening.fields(u)[term.field])
        forces = forces | {term.field: forces.get(term.field, 0.0) - pushed}
    return whitening.gradient(u, forces)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VelocityPosterior:
    """A rank's part of it. Pass it to jitted functions as an argument.

    The methods that conjugate gradients call are chains of small jitted functions, because JAX's
    cache cannot keep a program with an Open MPI handle in it, and compiling would take longer
    than solving.
    """

    synthesis: Synthesis
    whitening: Whitening
    templates: jax.Array  # τ_a in µK per km/s: (slab, *synthesis.rows)
    likelihood: Likelihood
    data: Observation
    terms: tuple[Term, ...]
    world: World = field(metadata={"static": True})
    preconditioner: Preconditioner | None = None
    warm_up: int = field(default=0, metadata={"static": True})

    def velocity(self, position: Tree) -> jax.Array:
        """This rank's bins of v, as coefficients."""
        velocity: jax.Array = self.whitening.fields(position["velocity"])["velocity"]
        return velocity

    def electrons(self, position: Tree, a: jax.Array) -> jax.Array:
        """τ_a = f_a δe_a for the slab's bin `a`."""
        return self.templates[a]

    def ksz(self, position: Tree, of_templates: jax.Array) -> jax.Array:
        """Σ_a τ_a v_a over all bins, given that sum for the templates."""
        return of_templates

    def misfit(self, data: Observation | None, velocity: jax.Array, position: Tree) -> Misfit:
        ksz = self.world.device_sum(superpose(self.synthesis, self.templates, velocity))
        return self.likelihood.misfit(data, ksz, position)

    def force(self, misfit: Misfit) -> jax.Array:
        """Of the CMB map on this rank's bins of v."""
        return jnp.asarray(correlate(self.synthesis, self.templates, misfit.pull))

    @property
    def observed(self) -> Fields:
        """The forces of the terms' data."""
        return {term.field: term.observed for term in self.terms}

    def pull(self, misfit: Misfit, forces: Fields) -> Tree:
        """Minus the gradient at zero, for data with that misfit and those further forces."""
        local = self.whitening.pull_back(forces | {"velocity": self.force(misfit)})
        own = {name: -gradient for name, gradient in misfit.gradient.items()}
        return {"velocity": self.world.device_sum(local)} | own

    def at_zero(self) -> tuple[jax.Array, Tree]:
        misfit = self.likelihood.misfit(self.data, None, {})
        return misfit.chi2, self.pull(misfit, self.observed)

    def hessian_product(self, direction: Tree) -> Tree:
        misfit = self.misfit(None, self.velocity(direction), direction)
        forces = {"velocity": self.force(misfit)}
        local = _gradient(self.whitening, self.terms, direction["velocity"], forces)
        return {"velocity": self.world.device_sum(local)} | misfit.gradient

    @staticmethod
    def inner(first: Tree, second: Tree) -> jax.Array:
        return jnp.asarray(sum(WEIGHTS[name] * dot(first[name], second[name]) for name in first))

    def start(self) -> Start:
        """`warm_up` steps of conjugate gradients.

        They cross the long shallow valleys where a survey ends, and they find the largest
        curvature, which a large map's densest clusters put far above the average of 1.
        """
        solver, coefficients = ConjugateGradients(), []
        state = solver.start(self)
        for _ in range(self.warm_up):
            state = solver.step(self, state)
            coefficients.append(jnp.copy(state["coefficients"]))
        position = state["position"] | {"slab": {}}
        return Start(position, state["scale"], largest_curvature(coefficients))

    def sweep(self, position: Tree, carried: Tree, visit: Visit) -> Sweep:
        misfit = self.misfit(self.data, self.velocity(position), position)
        own = Sweep(jnp.float32(0), {}, jnp.float32(0), {}, carried)
        return self.complete(own, position["velocity"], misfit, self.force(misfit))

    def complete(self, own: Sweep, u: jax.Array, misfit: Misfit, force: jax.Array) -> Sweep:
        """A whole sweep, from this rank's share of it that concerns the slab, and the force on v."""
        value, fields = own.value + self.whitening.prior(u), self.whitening.fields(u)
        for term in self.terms:
            x = fields[term.field]
            value += jnp.sum(x * (term.response(x) - 2 * term.observed))
        local = _gradient(self.whitening, self.terms, u, self.observed | {"velocity": force})
        total = self.world.device_sum(jnp.append(local, jnp.stack([value, own.size])))
        gradient = {"velocity": total[:-2].reshape(u.shape)} | misfit.gradient
        size = self.inner(gradient, gradient) + total[-1]
        return own._replace(value=misfit.chi2 + total[-2], gradient=gradient, size=size)
