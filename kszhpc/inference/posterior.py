"""The `velocity`, `joint` and `correlated` posteriors, in whitened coordinates.

    -2 ln P = χ²(Σ_a τ_a v_a) + vᵀ C_v⁻¹ v + |e|² + Σ_a Σ_L R_a[U] |v_a|²

`velocity` has no e and no last term. Gradients are written by hand, one bin at a time, since
reverse mode would store a full-size map for every bin; the tests check them against it.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from kszhpc.cluster.world import World
from kszhpc.inference.cg import ConjugateGradients, largest_curvature
from kszhpc.inference.density import Unknowns
from kszhpc.inference.footprint import FootprintSolver
from kszhpc.inference.galaxy_prior import GalaxyWhitening
from kszhpc.inference.likelihood import Likelihood, Observation
from kszhpc.inference.solver import Stack, Start, Sweep, Tree, Visit, dot
from kszhpc.inference.whitening import Whitening
from kszhpc.sky.primitives import entry
from kszhpc.sky.synthesis import Synthesis

# Only the rim of a mask ties t to the velocity, so its residual counts for less.
GAP_WEIGHT = 2e-3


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Posterior:
    """A rank's part of a posterior. Pass it to jitted functions as an argument.

    The last term above is the first order of the determinant from integrating δ out. Its
    gradient R[U] v is the expectation of the pull that e exerts on v. If `measured`, that pull
    itself stands in for its expectation and the two cancel; see docs/method.md.
    """

    synthesis: Synthesis
    whitening: Whitening | GalaxyWhitening
    templates: jax.Array  # τ_a in µK per km/s: (slab, *synthesis.rows)
    likelihood: Likelihood
    data: Observation
    world: World = field(metadata={"static": True})
    preconditioner: FootprintSolver | None = None
    density: Unknowns | None = None
    determinant: jax.Array | None = None  # R[U]: (slab, rings, width)
    measured: bool = field(default=False, metadata={"static": True})
    warm_up: int = field(default=0, metadata={"static": True})

    def velocity(self, position: Tree) -> jax.Array:
        """This rank's bins of v, as coefficients."""
        velocity: jax.Array = self.whitening.velocity(position["velocity"])
        return velocity

    def electrons(self, position: Tree, a: jax.Array) -> jax.Array:
        """τ_a = f_a δe_a for the slab's bin `a`."""
        if self.density is None:
            return self.templates[a]
        change = self.density.perturbation(a, position["slab"]["density"][a])
        return self.templates[a] + change.reshape(self.synthesis.rows)

    def slab_ksz(self, position: Tree) -> jax.Array:
        """Σ_a τ_a v_a over this rank's bins, in µK before the beam."""
        return self._forward(position)[0]

    def _forward(self, position: Tree) -> tuple[jax.Array, jax.Array]:
        """That map, and each bin's coarse samples of v, which the backward pass needs again."""
        velocity = self.velocity(position)

        def add(total: jax.Array, a: jax.Array) -> tuple[jax.Array, jax.Array]:
            samples = self.synthesis.samples(velocity[a])
            ksz = self.electrons(position, a) * self.synthesis.interpolate(samples)
            return total + ksz, samples

        return jax.lax.scan(add, jnp.zeros(self.synthesis.rows), jnp.arange(len(velocity)))

    # The next two hold the density at its template. They are chains of small jitted functions,
    # because JAX's cache cannot keep a program with an Open MPI handle in it, and for
    # conjugate gradients compiling would take longer than solving.

    def at_zero(self) -> tuple[jax.Array, Tree]:
        misfit = self.likelihood.misfit(self.data, None, None)
        force = correlate(self.synthesis, self.templates, misfit.pull)
        pull = {"velocity": self.world.device_sum(self.whitening.pull_back(force))}
        return misfit.chi2, pull if misfit.gap_gradient is None else pull | {
            "gaps": -misfit.gap_gradient
        }

    def hessian_product(self, direction: Tree) -> Tree:
        ksz = self.world.device_sum(
            superpose(self.synthesis, self.templates, self.velocity(direction))
        )
        misfit = self.likelihood.misfit(None, ksz, direction.get("gaps"))
        force = correlate(self.synthesis, self.templates, misfit.pull)
        product = {
            "velocity": self.world.device_sum(
                self.whitening.gradient(direction["velocity"], force, False)
            )
        }
        return product if misfit.gap_gradient is None else product | {"gaps": misfit.gap_gradient}

    @staticmethod
    def inner(first: Tree, second: Tree) -> jax.Array:
        gaps = dot(first.get("gaps"), second.get("gaps"))
        return dot(first["velocity"], second["velocity"]) + GAP_WEIGHT * gaps

    def start(self) -> Start:
        """`warm_up` steps of conjugate gradients, with the density at its Wiener estimate.

        They cross the long shallow valleys where a survey ends, and they find the largest
        curvature, which a large map's densest clusters put far above the average of 1.
        """
        solver, coefficients = ConjugateGradients(), []
        state = solver.start(self)
        for _ in range(self.warm_up):
            state = solver.step(self, state)
            coefficients.append(jnp.copy(state["coefficients"]))
        slab = {} if self.density is None else {"density": self.density.zeros()}
        return Start(
            {**state["position"], "slab": slab}, state["scale"], largest_curvature(coefficients)
        )

    def sweep(self, position: Tree, carried: Tree, visit: Visit) -> Sweep:
        u, slab, velocity = position["velocity"], position["slab"], self.velocity(position)
        ksz, samples = self._forward(position)
        misfit = self.likelihood.misfit(self.data, self.world.device_sum(ksz), position.get("gaps"))
        if self.density is None or self.measured:
            force = correlate(self.synthesis, self.templates, misfit.pull)
        else:
            rows = misfit.pull.reshape(self.synthesis.rows)
            force = jax.lax.map(
                lambda a: self.synthesis.from_map(self.electrons(position, a) * rows),
                jnp.arange(len(velocity)),
            )
        value, size = self.whitening.prior(u), jnp.float32(0)
        if self.determinant is not None:
            value += jnp.sum(self.determinant * velocity**2)
            if not self.measured:
                force -= self.determinant * velocity
        if self.density is not None:
            slab, carried, cost, size = self._visit_bins(
                self.density, samples, misfit.pull, slab, carried, visit
            )
            value += cost
        local = self.whitening.gradient(u, force, True)
        total = self.world.device_sum(jnp.concatenate([local.ravel(), jnp.stack([value, size])]))
        gradient = {"velocity": total[:-2].reshape(u.shape)}
        if misfit.gap_gradient is not None:
            gradient["gaps"] = misfit.gap_gradient
        size = self.inner(gradient, gradient) + total[-1]
        return Sweep(misfit.chi2 + total[-2], gradient, size, slab, carried)

    def _visit_bins(
        self,
        density: Unknowns,
        samples: jax.Array,
        pull: jax.Array,
        slab: Tree,
        carried: Tree,
        visit: Visit,
    ) -> tuple[Any, ...]:
        """The visited arrays, |e|² and |∂/∂e|²."""
        rows = pull.reshape(self.synthesis.rows)

        def one(a: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            slab, carried, size = carry
            e = slab["density"][a]
            source = (self.synthesis.interpolate(samples[a]) * rows).reshape(pull.shape)
            gradient = e - density.pull_back(a, e, source)
            size += jnp.sum(gradient**2)
            here = jnp.where(size < 0, 0, a)
            slab, carried = visit(
                Stack(slab, here), {"density": gradient[None]}, Stack(carried, here)
            )
            return slab, carried, size

        # XLA updates a slab in place only if every reader leads to the store by a chain of data,
        # and else copies it. So the loop starts from a zero that is made from |e|², and the bin's
        # number passes through the gradient's norm.
        cost = jnp.sum(slab["density"] ** 2)
        slab, carried, size = jax.lax.fori_loop(
            0, len(samples), one, (slab, carried, jnp.minimum(cost, 0))
        )
        return slab, carried, cost, size
