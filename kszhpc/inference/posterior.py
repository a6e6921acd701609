"""The `velocity`, `joint` and `correlated` posteriors, in whitened coordinates.

    -2 ln P = χ²(Σ_a τ_a v_a) + vᵀ C_v⁻¹ v + |e|² + Σ_a Σ_L R_a[U] |v_a|²

`velocity` has no e and no last term. Gradients are written by hand, one bin at a time, since
reverse mode would store a full-size map for every bin; the tests check them against it.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp

from kszhpc.cluster.world import World
from kszhpc.inference.cg import ConjugateGradients
from kszhpc.inference.density import Unknowns
from kszhpc.inference.likelihood import Likelihood, Observation
from kszhpc.inference.solver import Sweep, Tree, Visit, dot, keep_gradient
from kszhpc.inference.whitening import Whitening
from kszhpc.sky.synthesis import Synthesis

# Only the rim of a mask ties t to the velocity, so its residual counts for less.
GAP_WEIGHT = 1e-2


@jax.jit
def correlate(synthesis: Synthesis, templates: jax.Array, pull: jax.Array) -> jax.Array:
    """τ_aᵀ × a map, as coefficients for each bin of the slab."""
    rows = pull.reshape(synthesis.rows)
    return jax.lax.map(lambda tau: synthesis.from_map(tau * rows), templates)


@jax.jit
def superpose(synthesis: Synthesis, templates: jax.Array, velocity: jax.Array) -> jax.Array:
    """Σ_a τ_a v_a over the slab: the transpose of `correlate`."""

    def add(a: jax.Array, total: jax.Array) -> jax.Array:
        return total + templates[a] * synthesis.to_map(velocity[a])

    return jnp.asarray(jax.lax.fori_loop(0, len(velocity), add, jnp.zeros(synthesis.rows)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Posterior:
    """A rank's part of a posterior. Pass it to jitted functions as an argument.

    The last term above is the first order of the determinant from integrating δ out. Its
    gradient R[U] v is the expectation of the pull that e exerts on v. If `measured`, that pull
    itself stands in for its expectation and the two cancel; see docs/method.md.
    """

    synthesis: Synthesis
    whitening: Whitening
    templates: jax.Array  # τ_a in µK per km/s: (slab, *synthesis.rows)
    likelihood: Likelihood
    data: Observation
    density: Unknowns | None
    determinant: jax.Array | None  # R[U]: (slab, rings, width)
    measured: bool = field(metadata={"static": True})
    warm_up: int = field(metadata={"static": True})
    world: World = field(metadata={"static": True})

    def with_data(self, data: Observation) -> "Posterior":
        return replace(self, data=data)

    def velocity(self, position: Tree) -> jax.Array:
        """This rank's bins of v, as coefficients."""
        return self.whitening.velocity(position["velocity"])

    def ksz(self, position: Tree) -> jax.Array:
        """Σ_a τ_a v_a over all ranks, in µK before the beam."""
        velocity = self.velocity(position)

        def add(a: jax.Array, total: jax.Array) -> jax.Array:
            return total + self.electrons(position, a) * self.synthesis.to_map(velocity[a])

        local = jax.lax.fori_loop(0, len(velocity), add, jnp.zeros(self.synthesis.rows))
        return self.world.device_sum(local).reshape(self.likelihood.shape)

    def electrons(self, position: Tree, a: jax.Array) -> jax.Array:
        """τ_a = f_a δe_a for the slab's bin `a`."""
        if self.density is None:
            return self.templates[a]
        change = self.density.perturbation(a, position["slab"]["density"][a])
        return self.templates[a] + change.reshape(self.synthesis.rows)

    def at_zero(self) -> tuple[jax.Array, Tree]:
        misfit = self.likelihood.misfit(self.data, None, None)
        local = self.whitening.pull_back(correlate(self.synthesis, self.templates, misfit.pull))
        pull = {"velocity": self.world.device_sum(local)}
        if misfit.gap_gradient is not None:
            pull["gaps"] = -misfit.gap_gradient
        return misfit.chi2, pull

    def hessian_product(self, direction: Tree) -> Tree:
        """Exact for `velocity`, whose Hessian is constant."""
        return self._sweep({**direction, "slab": {}}, {}, keep_gradient, None).gradient

    def inner(self, first: Tree, second: Tree) -> jax.Array:
        gaps = dot(first.get("gaps"), second.get("gaps"))
        return dot(first["velocity"], second["velocity"]) + GAP_WEIGHT * gaps

    def start(self) -> tuple[Tree, jax.Array]:
        """From the filtered quadratic estimate, and the Wiener estimate of the density.

        Where the survey ends, v has long shallow valleys that Adam is slow to cross, so
        `warm_up` steps of conjugate gradients at fixed density come first.
        """
        fixed, solver = replace(self, density=None), ConjugateGradients()
        state = solver.start(fixed)
        first = state["residual"]
        if self.warm_up:
            state = jax.lax.fori_loop(0, self.warm_up, lambda _, s: solver.step(fixed, s), state)
            first = state["position"]
        slab = {} if self.density is None else {"density": self.density.zeros()}
        return {**first, "slab": slab}, state["scale"]

    def sweep(self, position: Tree, carried: Tree, visit: Visit) -> Sweep:
        return self._sweep(position, carried, visit, self.data)

    def _sweep(
        self, position: Tree, carried: Tree, visit: Visit, data: Observation | None
    ) -> Sweep:
        u, slab = position["velocity"], position["slab"]
        misfit = self.likelihood.misfit(data, self.ksz(position), position.get("gaps"))
        value, prior_gradient = self.whitening.prior(u)
        size = jnp.float32(0)
        if self.density is None:
            force = correlate(self.synthesis, self.templates, misfit.pull)
        else:
            velocity = self.whitening.velocity(u)
            force, slab, carried, cost, size = self._visit_bins(
                self.density, velocity, misfit.pull, slab, carried, visit
            )
            value += cost
            if self.determinant is not None:
                value += jnp.sum(self.determinant * velocity**2)
                if not self.measured:
                    force -= self.determinant * velocity
        local = prior_gradient - self.whitening.pull_back(force)
        total = self.world.device_sum(jnp.concatenate([local.ravel(), jnp.stack([value, size])]))
        gradient = {"velocity": total[:-2].reshape(u.shape)}
        if misfit.gap_gradient is not None:
            gradient["gaps"] = misfit.gap_gradient
        return Sweep(
            misfit.chi2 + total[-2],
            gradient,
            self.inner(gradient, gradient) + total[-1],
            slab,
            carried,
        )

    def _visit_bins(
        self,
        density: Unknowns,
        velocity: jax.Array,
        pull: jax.Array,
        slab: Tree,
        carried: Tree,
        visit: Visit,
    ) -> tuple[Any, ...]:
        """The force on each bin's v, the visited arrays, |e|² and |∂/∂e|²."""
        rows = pull.reshape(self.synthesis.rows)

        def take(arrays: Tree, a: jax.Array | int) -> Tree:
            return jax.tree.map(lambda x: x[a], arrays)

        # Each turn fetches the next bin after storing its own. If it read the slabs that it
        # writes, XLA would copy them whole for every bin.
        def one(a: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            force, slab, carried, cost, size, (fields, own) = carry
            e = fields["density"]
            tau = self.templates[a] if self.measured else self.electrons({"slab": slab}, a)
            force = force.at[a].set(self.synthesis.from_map(tau * rows))
            source = (self.synthesis.to_map(velocity[a]) * rows).reshape(pull.shape)
            gradient = e - density.pull_back(a, e, source)
            cost, size = cost + jnp.sum(e**2), size + jnp.sum(gradient**2)
            visited = visit(fields, {"density": gradient}, own)
            slab, carried = jax.tree.map(lambda x, new: x.at[a].set(new), (slab, carried), visited)
            return force, slab, carried, cost, size, take((slab, carried), a + 1)

        zero = jnp.float32(0)
        start = (jnp.zeros_like(velocity), slab, carried, zero, zero, take((slab, carried), 0))
        end: tuple[Any, ...] = jax.lax.fori_loop(0, len(velocity), one, start)
        return end[:-1]
