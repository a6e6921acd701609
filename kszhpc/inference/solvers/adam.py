"""optax's Adam, applied to each bin as soon as its gradient exists."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax

from kszhpc.inference.solvers.interface import Differentiable, Stack, Start, State, Tree, ratio

PATIENCE = 6
SAFETY = 0.6  # of the rate at which the stiffest mode would turn unstable


@dataclass(frozen=True)
class Adam:
    """Steps of rate × decay^(step / decay_steps) × m / (√ν + epsilon).

    The schedule never depends on the number of steps allowed, so a longer run repeats a shorter
    one. `convergence` is the gradient's norm before the step, relative to the posterior's scale.
    With `back_off`, the rates are kept stable for the posterior's largest curvature. They are
    halved whenever that norm doubles from its best, or stays above it for PATIENCE steps.
    """

    rates: tuple[tuple[str, float], ...]  # by field name
    b1: float
    b2: float
    epsilon: float
    decay: float = 1.0
    decay_steps: int = 1
    back_off: bool = False
    slab_b1: float | None = None  # the densities' momentum, if it is not the others'

    def start(self, posterior: Differentiable) -> State:
        return self.start_at(posterior.start())

    def start_at(self, start: Start) -> State:
        state: State = self._begin(*start)
        return state

    @partial(jax.jit, static_argnums=0, donate_argnums=1)
    def _begin(self, position: Tree, scale: jax.Array, curvature: jax.Array) -> State:
        stable = 2 * (1 + self.b1) / (1 - self.b1) * self.epsilon / jnp.maximum(curvature, 1e-6)
        first: Any = [optax.scale_by_adam().init(fields) for fields in _split(position)]
        return {
            "position": position,
            "moments": {
                name: {"mu": m.mu, "nu": m.nu}
                for name, m in zip(("shared", "slab"), first, strict=True)
            },
            "scale": scale,
            "ceiling": SAFETY * stable if self.back_off else jnp.float32(jnp.inf),
            "throttle": jnp.float32(1),
            "best": jnp.float32(jnp.inf),
            "waited": jnp.int32(0),
            "step": jnp.int32(0),
            "value": jnp.float32(0),
            "convergence": jnp.float32(1),
        }

    @partial(jax.jit, static_argnums=0, donate_argnums=2)
    def step(self, posterior: Differentiable, state: State) -> State:
        pace = state["throttle"] * self.decay ** (state["step"] // self.decay_steps)
        rates = {
            name: rate if name in state["position"]["slab"] else jnp.minimum(rate, state["ceiling"])
            for name, rate in self.rates
        }

        count = state["step"] + 1

        def move(b1: float, fields: Stack, gradient: Tree, moments: Stack) -> tuple[Tree, Tree]:
            before = optax.ScaleByAdamState(state["step"], **moments.read())
            after: Any = optax.scale_by_adam(b1, self.b2).update(gradient, before)[1]
            moments = moments.write({"mu": after.mu, "nu": after.nu})
            # The step comes from the moments as stored. optax's own comes from the old ones,
            # which would then have to outlive the store, in a copy.
            stored = moments.read()
            mu, nu = (
                optax.tree.bias_correction(stored[n], b, count)
                for n, b in (("mu", b1), ("nu", self.b2))
            )
            steps = {
                name: -pace * rates[name] * mu[name] / (jnp.sqrt(nu[name]) + self.epsilon)
                for name in mu
            }
            return fields.write(optax.apply_updates(fields.read(), steps)).arrays, moments.arrays

        move_bin = partial(move, self.b1 if self.slab_b1 is None else self.slab_b1)
        sweep = posterior.sweep(state["position"], state["moments"]["slab"], move_bin)
        whole = Stack(_split(state["position"])[0]), Stack(state["moments"]["shared"])
        shared, moments = move(self.b1, whole[0], sweep.gradient, whole[1])
        convergence = jnp.sqrt(ratio(sweep.size, state["scale"]))
        # Round-off makes a converged gradient jitter, which is no reason to slow down.
        waited = jnp.where(convergence < state["best"] + 1e-5, 0, state["waited"] + 1)
        growing = self.back_off & ((waited >= PATIENCE) | (convergence > 2 * state["best"] + 1e-5))
        throttle = jnp.where(growing, state["throttle"] / 2, state["throttle"])
        return {
            "position": {**shared, "slab": sweep.slab},
            "moments": {"shared": moments, "slab": sweep.carried},
            "scale": state["scale"],
            "ceiling": state["ceiling"],
            "throttle": throttle,
            "best": jnp.where(growing, convergence, jnp.minimum(state["best"], convergence)),
            "waited": jnp.where(growing, 0, waited),
            "step": count,
            "value": sweep.value,
            "convergence": convergence,
        }


def _split(position: Tree) -> tuple[Tree, Tree]:
    return {name: x for name, x in position.items() if name != "slab"}, position["slab"]
