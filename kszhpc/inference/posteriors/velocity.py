"""The `velocity` posterior, which is linear, in whitened coordinates u.

    -2 ln P = χ²(Σ_a τ_a v_a) + vᵀ C_v⁻¹ v + any further terms

Gradients are written by hand, one bin at a time, since reverse mode would store a full-size map
for every bin; the tests check them against it.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from kszhpc.cluster.world import World
from kszhpc.inference.foregrounds.templates import Nuisance
from kszhpc.inference.likelihood.interface import Likelihood, Misfit, Observation
from kszhpc.inference.posteriors.prior import Term
from kszhpc.inference.posteriors.whitening import Fields, Whitening
from kszhpc.inference.solvers.cg import ConjugateGradients, largest_curvature
from kszhpc.inference.solvers.interface import (
    Preconditioner,
    Start,
    Sweep,
    Tree,
    Visit,
    weighted_dot,
)
from kszhpc.sky.synthesis import Synthesis, correlate, superpose


@jax.jit
def emitted(
    synthesis: Synthesis,
    templates: jax.Array,
    nuisance: Nuisance,
    velocity: jax.Array,
    position: Tree,
) -> jax.Array:
    """Σ_a τ_a v_a over the slab, with its foregrounds."""
    velocity, more = nuisance.emission(position, velocity)
    ksz = jnp.asarray(superpose(synthesis, templates, velocity))
    return ksz if more is None else ksz + more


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
    nuisance: Nuisance
    weights: dict[str, jax.Array]
    largest_scale: jax.Array
    world: World = field(metadata={"static": True})
    preconditioner: Preconditioner | None = None
    warm_up: int = field(default=0, metadata={"static": True})

    def velocity(self, position: Tree) -> jax.Array:
        """This rank's bins of v, as coefficients."""
        return self.fields(position)["velocity"]

    def fields(self, position: Tree) -> Fields:
        fields: Fields = self.whitening.fields(position["velocity"])
        return fields

    def electrons(self, position: Tree, a: jax.Array) -> jax.Array:
        """τ_a = f_a δe_a for the slab's bin `a`."""
        return self.templates[a]

    def ksz(self, position: Tree, of_templates: jax.Array) -> jax.Array:
        """Σ_a τ_a v_a over all bins, given that sum for the templates."""
        return of_templates

    def model(self, velocity: jax.Array, position: Tree) -> jax.Array:
        """Σ_a τ_a v_a over all bins, and the position's foregrounds."""
        return self.world.device_sum(
            emitted(self.synthesis, self.templates, self.nuisance, velocity, position)
        )

    def _others(self, position: Tree, misfit: Misfit, force: jax.Array) -> Tree:
        """The gradient by the shared unknowns besides u."""
        local = self.nuisance.gradient(position, misfit.pull, force)
        return misfit.gradient | jax.tree.map(self.world.device_sum, local)

    def misfit(self, data: Observation | None, velocity: jax.Array, position: Tree) -> Misfit:
        return self.likelihood.misfit(data, self.model(velocity, position), position)

    def force(self, misfit: Misfit) -> jax.Array:
        """Of the CMB map on this rank's bins of v."""
        return jnp.asarray(correlate(self.synthesis, self.templates, misfit.pull))

    @property
    def observed(self) -> Fields:
        """The forces of the terms' data."""
        return {term.field: term.observed for term in self.terms}

    def pull(self, misfit: Misfit, forces: Fields) -> Tree:
        """Minus the gradient at zero, for data with that misfit and those further forces."""
        force = self.force(misfit)
        local = self.whitening.pull_back(forces | {"velocity": force})
        own = {name: -gradient for name, gradient in self._others({}, misfit, force).items()}
        return {"velocity": self.world.device_sum(local)} | own

    def at_zero(self) -> tuple[jax.Array, Tree]:
        misfit = self.likelihood.misfit(self.data, None, {})
        return misfit.chi2, self.pull(misfit, self.observed)

    def hessian_product(self, direction: Tree) -> Tree:
        misfit = self.misfit(None, self.velocity(direction), direction)
        forces = {"velocity": self.force(misfit)}
        local = _gradient(self.whitening, self.terms, direction["velocity"], forces)
        others = self._others(direction, misfit, forces["velocity"])
        return {"velocity": self.world.device_sum(local)} | others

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
        return self.complete(own, position, misfit, self.force(misfit))

    def complete(self, own: Sweep, position: Tree, misfit: Misfit, force: jax.Array) -> Sweep:
        """A whole sweep, from this rank's share of it that concerns the slab, and the force on v."""
        u = position["velocity"]
        value, fields = own.value + self.whitening.prior(u), self.whitening.fields(u)
        for term in self.terms:
            x = fields[term.field]
            value += jnp.sum(x * (term.response(x) - 2 * term.observed))
        local = _gradient(self.whitening, self.terms, u, self.observed | {"velocity": force})
        total = self.world.device_sum(jnp.append(local, jnp.stack([value, own.size])))
        gradient = {"velocity": total[:-2].reshape(u.shape)}
        gradient |= self._others(position, misfit, self.force(misfit))
        size = weighted_dot(self.weights, gradient, gradient) + total[-1]
        return own._replace(value=misfit.chi2 + total[-2], gradient=gradient, size=size)
