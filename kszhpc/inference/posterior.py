"""The `velocity`, `joint` and `correlated` posteriors, in whitened coordinates.

    -2 ln P = χ²(Σ_a τ_a v_a) + vᵀ C_v⁻¹ v + |e|² + Σ_a Σ_L R_a[U] |v_a|²

`velocity` has no e and no last term. Gradients are written by hand, one bin at a time, since
reverse mode would store a full-size map for every bin; the tests check them against it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from kszhpc.cluster.world import World
from kszhpc.inference.cg import ConjugateGradients
from kszhpc.inference.density import Unknowns
from kszhpc.inference.likelihood import Likelihood, Observation
from kszhpc.inference.solver import Sweep, Tree, Visit, dot
from kszhpc.inference.whitening import Whitening
from kszhpc.sky.synthesis import Synthesis

# Only the rim of a mask ties t to the velocity, so its residual counts for less.
GAP_WEIGHT = 2e-3


Electrons = Callable[[jax.Array], jax.Array]  # a bin's number in the slab -> its τ


def _superpose(synthesis: Synthesis, electrons: Electrons, velocity: jax.Array) -> jax.Array:
    def add(a: jax.Array, total: jax.Array) -> jax.Array:
        return total + electrons(a) * synthesis.to_map(velocity[a])

    return jnp.asarray(jax.lax.fori_loop(0, len(velocity), add, jnp.zeros(synthesis.rows)))


def _correlate(
    synthesis: Synthesis, electrons: Electrons, count: int, pull: jax.Array
) -> jax.Array:
    rows = pull.reshape(synthesis.rows)
    return jnp.asarray(
        jax.lax.map(lambda a: synthesis.from_map(electrons(a) * rows), jnp.arange(count))
    )


@jax.jit
def superpose(synthesis: Synthesis, templates: jax.Array, velocity: jax.Array) -> jax.Array:
    """Σ_a τ_a v_a over the slab."""
    return _superpose(synthesis, lambda a: templates[a], velocity)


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
    whitening: Whitening
    templates: jax.Array  # τ_a in µK per km/s: (slab, *synthesis.rows)
    likelihood: Likelihood
    data: Observation
    density: Unknowns | None
    determinant: jax.Array | None  # R[U]: (slab, rings, width)
    measured: bool = field(metadata={"static": True})
    warm_up: int = field(metadata={"static": True})
    world: World = field(metadata={"static": True})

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
        return _superpose(
            self.synthesis, partial(self.electrons, position), self.velocity(position)
        )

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
            "velocity": self.world.device_sum(self.whitening.gradient(direction["velocity"], force))
        }
        return product if misfit.gap_gradient is None else product | {"gaps": misfit.gap_gradient}

    @staticmethod
    def inner(first: Tree, second: Tree) -> jax.Array:
        gaps = dot(first.get("gaps"), second.get("gaps"))
        return dot(first["velocity"], second["velocity"]) + GAP_WEIGHT * gaps

    def start(self) -> tuple[Tree, jax.Array]:
        """From the filtered quadratic estimate, and the Wiener estimate of the density.

        Where the survey ends, v has long shallow valleys that Adam is slow to cross, so
        `warm_up` steps of conjugate gradients come first.
        """
        solver = ConjugateGradients()
        state = solver.start(self)
        for _ in range(self.warm_up):
            state = solver.step(self, state)
        slab = {} if self.density is None else {"density": self.density.zeros()}
        return {**state["position" if self.warm_up else "residual"], "slab": slab}, state["scale"]

    def sweep(self, position: Tree, carried: Tree, visit: Visit) -> Sweep:
        u, slab, velocity = position["velocity"], position["slab"], self.velocity(position)
        ksz = self.world.device_sum(self.slab_ksz(position))
        misfit = self.likelihood.misfit(self.data, ksz, position.get("gaps"))
        if self.density is None or self.measured:
            force = correlate(self.synthesis, self.templates, misfit.pull)
        else:
            force = _correlate(
                self.synthesis, partial(self.electrons, position), len(velocity), misfit.pull
            )
        value, size = self.whitening.prior(u)[0], jnp.float32(0)
        if self.determinant is not None:
            value += jnp.sum(self.determinant * velocity**2)
            if not self.measured:
                force -= self.determinant * velocity
        if self.density is not None:
            slab, carried, cost, size = self._visit_bins(
                self.density, velocity, misfit.pull, slab, carried, visit
            )
            value += cost
        local = self.whitening.gradient(u, force)
        total = self.world.device_sum(jnp.concatenate([local.ravel(), jnp.stack([value, size])]))
        gradient = {"velocity": total[:-2].reshape(u.shape)}
        if misfit.gap_gradient is not None:
            gradient["gaps"] = misfit.gap_gradient
        size = self.inner(gradient, gradient) + total[-1]
        return Sweep(misfit.chi2 + total[-2], gradient, size, slab, carried)

    def _visit_bins(
        self,
        density: Unknowns,
        velocity: jax.Array,
        pull: jax.Array,
        slab: Tree,
        carried: Tree,
        visit: Visit,
    ) -> tuple[Any, ...]:
        """The visited arrays, |e|² and |∂/∂e|²."""
        rows = pull.reshape(self.synthesis.rows)

        def take(arrays: Tree, a: jax.Array | int) -> Tree:
            return jax.tree.map(lambda x: x[a], arrays)

        # Each turn fetches the next bin after storing its own. If it read the slabs that it
        # writes, XLA would copy them whole for every bin.
        def one(a: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            slab, carried, cost, size, (fields, own) = carry
            e = fields["density"]
            source = (self.synthesis.to_map(velocity[a]) * rows).reshape(pull.shape)
            gradient = e - density.pull_back(a, e, source)
            cost, size = cost + jnp.sum(e**2), size + jnp.sum(gradient**2)
            visited = visit(fields, {"density": gradient}, own)
            slab, carried = jax.tree.map(lambda x, new: x.at[a].set(new), (slab, carried), visited)
            return slab, carried, cost, size, take((slab, carried), a + 1)

        zero = jnp.float32(0)
        start = (slab, carried, zero, zero, take((slab, carried), 0))
        end: tuple[Any, ...] = jax.lax.fori_loop(0, len(velocity), one, start)
        return end[:-1]
