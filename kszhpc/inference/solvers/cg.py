"""Conjugate gradients on a quadratic posterior that is already whitened."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.cluster import memory
from kszhpc.cluster.world import World
from kszhpc.inference.solvers.interface import (
    LinearPosterior,
    Preconditioner,
    Quadratic,
    Solution,
    Start,
    State,
    Tree,
    axpy,
    dot,
    ratio,
    weighted_dot,
)

MAX_STEPS = 2000  # of any solve but the main one
# A warm-up's tolerance, and the steps that its curvature needs. Adam would take hundreds of steps
# over whatever it leaves in the valleys at a survey's edge.
WARM, LEAST_WARM_UP = 1e-4, 6
SLIVER = (
    "Is only a sliver of the patch observed? Use a smaller one, or a smaller model.padding_deg."
)

Inner = Callable[[Tree, Tree], jax.Array]


@dataclass(frozen=True)
class ConjugateGradients:
    """Minimises x·Hx - 2 b·x from x = 0. `convergence` is |Hx - b| / |b| at the position.

    The position is the running mean of the iterates that has the least residual (minimal
    residual smoothing; Zhou & Walker 1994). The iterates' own residual jumps about while the
    slow modes under a mask settle.
    """

    def start(self, posterior: LinearPosterior) -> State:
        value, pull = posterior.at_zero()
        return self.begin(posterior, pull, value, posterior.largest_scale)

    def begin(
        self, posterior: Quadratic, pull: Tree, value: Any = 0.0, most: Any = np.inf
    ) -> State:
        """For any right-hand side. `most` bounds the squared gradient that counts as 1."""
        parts = (posterior.weights, posterior.preconditioner, jnp.float32(value), pull)
        state: State = _begin(posterior.world, *parts, jnp.float32(most))
        return state

    def step(self, posterior: Quadratic, state: State) -> State:
        """Two compiled calls. The second is the same for all posteriors of one shape."""
        curved, helper = posterior.hessian_product(state["direction"]), posterior.preconditioner
        advanced: State = _advance(posterior.world, posterior.weights, helper, state, curved)
        return advanced


def _guess(helper: Preconditioner | None, residual: Tree) -> Tree:
    return residual if helper is None else helper.apply(residual)


def _totals(world: World, *shares: jax.Array) -> jax.Array:
    return world.device_sum(jnp.stack(shares))


@partial(jax.jit, static_argnums=0)
def _begin(
    world: World,
    weights: Tree,
    helper: Preconditioner | None,
    value: jax.Array,
    pull: Tree,
    most: jax.Array,
) -> State:
    zero, guess = jax.tree.map(jnp.zeros_like, pull), _guess(helper, pull)
    energy, size = _totals(world, dot(pull, guess), weighted_dot(weights, pull, pull))
    return {
        "position": zero,
        "remainder": pull,
        "iterate": zero,
        "residual": pull,
        "direction": guess,
        "energy": energy,
        "scale": jnp.minimum(size, most),
        "coefficients": jnp.zeros(2),
        "step": jnp.int32(0),
        "value": value,
        "convergence": jnp.float32(1),
    }


@partial(jax.jit, static_argnums=0, donate_argnums=3)
def _advance(
    world: World, weights: Tree, helper: Preconditioner | None, state: State, curved: Tree
) -> State:
    inner = partial(weighted_dot, weights)
    residual, direction = state["residual"], state["direction"]
    before = state["energy"]
    length = ratio(before, world.device_sum(dot(direction, curved)))
    iterate, residual = axpy(length, direction, state["iterate"]), axpy(-length, curved, residual)

    guess = _guess(helper, residual)
    position, remainder = state["position"], state["remainder"]
    change = axpy(-1.0, remainder, residual)
    shares = dot(residual, guess), inner(remainder, change), inner(change, change)
    energy, along, size = _totals(world, *shares)
    turn, share = ratio(energy, before), -ratio(along, size)
    remainder = axpy(share, change, remainder)
    return {
        "position": axpy(share, axpy(-1.0, position, iterate), position),
        "remainder": remainder,
        "iterate": iterate,
        "residual": residual,
        "direction": axpy(turn, direction, guess),
        "energy": energy,
        "scale": state["scale"],
        "coefficients": jnp.stack([length, turn]),
        "step": state["step"] + 1,
        "value": state["value"] - length * before,
        "convergence": jnp.sqrt(
            ratio(world.device_sum(inner(remainder, remainder)), state["scale"])
        ),
    }


@jax.jit
def first_scale(posterior: LinearPosterior) -> jax.Array:
    """The squared gradient that counts as 1. Compiling drops the rest of the state."""
    scale: jax.Array = ConjugateGradients().start(posterior)["scale"]
    return scale


@partial(jax.jit, static_argnums=1)
def warm_up(posterior: LinearPosterior, most_steps: int) -> Start:
    """A rough solve, for another solver to go on from."""
    solver = ConjugateGradients()

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state = solver.step(posterior, carry[0])
        rough = (state["convergence"] > WARM) | (state["step"] < LEAST_WARM_UP)
        going = posterior.world.from_first(jnp.int32(rough & (state["step"] < most_steps)))
        return state, carry[1].at[carry[0]["step"]].set(state["coefficients"]), going

    first = (solver.start(posterior), jnp.zeros((most_steps, 2)), jnp.int32(1))
    state, coefficients, _ = jax.lax.while_loop(lambda carry: carry[2] > 0, advance, first)
    return Start(state["position"] | {"slab": {}}, state["scale"], _largest_curvature(coefficients))


def _largest_curvature(coefficients: jax.Array) -> jax.Array:
    """H's largest eigenvalue, from the Lanczos matrix that the steps so far have built."""
    length, turn = coefficients.T
    inverse = ratio(jnp.float32(1), length)
    diagonal = inverse + jnp.pad((turn * inverse)[:-1], (1, 0))
    beside = jnp.diag((jnp.sqrt(turn) * inverse)[:-1], 1)
    return jnp.asarray(jnp.linalg.eigvalsh(jnp.diag(diagonal) + beside + beside.T)[-1])


def solve_alone(
    product: Callable[[Tree], Tree],
    rhs: Tree,
    floor: Any,
    inner: Inner = dot,
    precondition: Callable[[Tree], Tree] = lambda residual: residual,
    finish: Callable[[Tree, Tree], Tree] = lambda x, residual: x,
) -> Solution:
    """A whole solve inside a jitted function. On several ranks, `inner` sums over them.

    It ends when the preconditioned r·r is at most `floor`. `finish` makes the value that is returned.
    """

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, residual, direction, before, steps = carry
        curved = product(direction)
        length = ratio(before, inner(direction, curved))
        residual = axpy(-length, curved, residual)
        guess = precondition(residual)
        after = inner(residual, guess)
        turned = axpy(ratio(after, before), direction, guess)
        return axpy(length, direction, x), residual, turned, after, steps + 1

    first = precondition(rhs)
    start = (jax.tree.map(jnp.zeros_like, rhs), rhs, first, inner(rhs, first), jnp.int32(0))
    end = jax.lax.while_loop(lambda c: (c[3] > floor) & (c[4] < MAX_STEPS), advance, start)
    return Solution(finish(*end[:2]), end[4], end[3] <= floor, jnp.isfinite(end[3]))


@jax.jit
def _difference(first: Tree, second: Tree) -> Tree:
    return axpy(-1.0, second, first)


def solve_across(
    posterior: Quadratic,
    pull: Tree,
    tolerance: float = 0.0,
    start: Tree = None,
    residual: float = 0.0,
) -> Solution:
    """H⁻¹ `pull` on all ranks, for the many short solves that follow the main one.

    It ends at a relative `tolerance` or an absolute `residual`, whichever comes first.
    """
    world, steps, reached = posterior.world, 0, math.inf
    left = pull if start is None else _difference(pull, posterior.hessian_product(start))
    state = ConjugateGradients().begin(posterior, left)
    goal = world.broadcast(max(tolerance, residual / max(float(state["scale"]) ** 0.5, 1e-30)))
    watched = world.watchdog.steps()
    while reached > goal and steps < MAX_STEPS:
        memory.release_if_loose()
        with watched():
            state = jax.block_until_ready(ConjugateGradients().step(posterior, state))
            steps, reached = steps + 1, world.broadcast(float(state["convergence"]))
    change = state["position"]
    value = change if start is None else jax.tree.map(jnp.add, start, change)
    return Solution(value, steps, reached <= goal, math.isfinite(reached))
