"""Conjugate gradients on a quadratic posterior that is already whitened."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from kszhpc.inference.solver import Quadratic, State, Tree, axpy, dot, ratio


@dataclass(frozen=True)
class ConjugateGradients:
    """Minimises x·Hx - 2 b·x from x = 0. `convergence` is the residual relative to b."""

    def start(self, posterior: Quadratic) -> State:
        value, pull = posterior.at_zero()
        return {
            "position": jax.tree.map(jnp.zeros_like, pull),
            "residual": pull,
            "direction": pull,
            "scale": posterior.size(pull),
            "step": jnp.int32(0),
            "value": value,
            "convergence": jnp.float32(1),
        }

    def step(self, posterior: Quadratic, state: State) -> State:
        residual, direction = state["residual"], state["direction"]
        curved = posterior.hessian_product(direction)
        before = dot(residual, residual)
        length = ratio(before, dot(direction, curved))
        residual = axpy(-length, curved, residual)
        return {
            "position": axpy(length, direction, state["position"]),
            "residual": residual,
            "direction": axpy(ratio(dot(residual, residual), before), direction, residual),
            "scale": state["scale"],
            "step": state["step"] + 1,
            "value": state["value"] - length * before,
            "convergence": jnp.sqrt(ratio(posterior.size(residual), state["scale"])),
        }


def solve(
    product: Callable[[Tree], Tree],
    rhs: Tree,
    floor: Any,
    max_steps: Any,
    inner: Callable[[Tree, Tree], jax.Array] = dot,
    precondition: Callable[[Tree], Tree] = lambda residual: residual,
) -> tuple[Tree, jax.Array]:
    """A whole solve inside a jitted function, for problems that stay on one rank.

    It ends when the preconditioned r·r is at most `floor`, and also returns its step count.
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
    end = jax.lax.while_loop(lambda c: (c[3] > floor) & (c[4] < max_steps), advance, start)
    return end[0], end[4]
