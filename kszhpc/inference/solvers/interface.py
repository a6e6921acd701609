"""What solvers and posteriors ask of each other.

A position is a dict of fields, in which each number belongs to one rank, so ranks need not round
alike. Those under "slab" have this rank's bins along their first axis. A field that is too small to
share out is the first rank's, and is zero on the others. A solver's state is one pytree with at least
"position", "step", "value" (-2 ln P) and "convergence". Gradients are those of -ln P.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from kszhpc.cluster.world import World
from kszhpc.errors import KszError

Tree = Any
State = dict[str, Any]


class Solution(NamedTuple):
    """What a solve gives. Take its value through `require`."""

    value: Tree
    steps: Any = 0
    converged: Any = True
    finite: Any = True

    def require(self, what: str, mend: str) -> Tree:
        if not self.finite:
            raise KszError(f"{what} gave NaN or infinity, and no result is written. {mend}")
        if not self.converged:
            raise KszError(f"{what} has not converged in {int(self.steps)} steps. {mend}")
        return self.value


class Stack(NamedTuple):
    """Arrays, and the part of them in hand: one bin of a slab, or all if `row` is None."""

    arrays: Tree
    row: jax.Array | None = None

    def read(self) -> Tree:
        """A bin keeps its leading axis: XLA fuses a read into an update only without a reshape."""
        if (row := self.row) is None:
            return self.arrays
        take = partial(jax.lax.dynamic_index_in_dim, index=row, allow_negative_indices=False)
        return jax.tree.map(take, self.arrays)

    def write(self, values: Tree) -> "Stack":
        if (row := self.row) is None:
            return Stack(values)
        put = partial(
            jax.lax.dynamic_update_index_in_dim, index=row, axis=0, allow_negative_indices=False
        )
        return Stack(jax.tree.map(put, self.arrays, values), row)


# (the fields, their gradient for the bins in hand, the caller's arrays) -> both, updated
Visit = Callable[[Stack, Tree, Stack], tuple[Tree, Tree]]


class Start(NamedTuple):
    position: Tree
    scale: jax.Array  # the squared gradient norm that counts as 1
    curvature: jax.Array  # the largest, among the fields outside "slab"; 0 if it is not known


class Sweep(NamedTuple):
    value: jax.Array  # -2 ln P
    gradient: Tree  # of the fields outside "slab"
    size: jax.Array  # the squared norm of the whole gradient
    slab: Tree  # as `visit` left it
    carried: Tree


class Preconditioner(Protocol):
    def apply(self, residual: Tree) -> Tree:
        """Roughly H⁻¹ × the residual, beyond what the whitening does."""


class Quadratic(Protocol):
    @property
    def world(self) -> World: ...

    @property
    def preconditioner(self) -> Preconditioner | None: ...

    @property
    def weights(self) -> dict[str, Any]:
        """Of each field's gradient in the norm that decides convergence; 1 if it is not named."""

    def hessian_product(self, direction: Tree) -> Tree: ...


class LinearPosterior(Quadratic, Protocol):
    @property
    def largest_scale(self) -> Any:
        """The most that a squared gradient may be and count as 1."""

    def at_zero(self) -> tuple[jax.Array, Tree]:
        """-2 ln P and minus the gradient."""


class Differentiable(Protocol):
    @property
    def world(self) -> World: ...

    def start(self) -> Start: ...

    def sweep(self, position: Tree, carried: Tree, visit: Visit) -> Sweep:
        """Differentiate, handing each bin's gradient to `visit` so that none is stored."""


class Solver(Protocol):
    def start(self, posterior: Any) -> State: ...

    def step(self, posterior: Any, state: State) -> State:
        """It may reuse the memory of `state`."""


def keep_gradient(fields: Stack, gradient: Tree, carried: Stack) -> tuple[Tree, Tree]:
    """The `visit` that leaves the gradient in place of the fields."""
    return fields.write(gradient).arrays, carried.arrays


# Three of these are jitted so that a solver traces each of them once, however often it calls them.


@jax.jit
def dot(first: Tree, second: Tree) -> jax.Array:
    """This rank's share."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return sum((jnp.sum(a * b) for a, b in pairs), jnp.float32(0))


def weighted_dot(weights: dict[str, Any], first: Tree, second: Tree) -> jax.Array:
    return jnp.asarray(
        sum(weights.get(name, 1.0) * dot(first[name], second[name]) for name in first)
    )


@jax.jit
def axpy(scale: jax.Array | float, x: Tree, y: Tree) -> Tree:
    return jax.tree.map(lambda a, b: scale * a + b, x, y)


@jax.jit
def ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    """top / bottom, and 0 once a solve has converged so far that both underflow."""
    spent = jnp.abs(bottom) < 1e-30
    return jnp.where(spent, 0.0, top / jnp.where(spent, 1.0, bottom))
