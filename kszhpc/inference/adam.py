"""optax's Adam, applied to each bin as soon as its gradient exists."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax

from kszhpc.inference.solver import Differentiable, State, Tree, ratio

PATIENCE = 6


@dataclass(frozen=True)
class Adam:
    """Steps of rate × decay^(step / decay_steps) × m / (√ν + epsilon).

    The schedule never depends on the number of steps allowed, so a longer run repeats a shorter
    one. `convergence` is the gradient's norm before the step, relative to the posterior's scale.
    With `back_off`, the rates are halved whenever that norm doubles from its best, or stays
    above it for PATIENCE steps.
    """

    rates: tuple[tuple[str, float], ...]  # by field name
    b1: float
    b2: float
    epsilon: float
    decay: float = 1.0
    decay_steps: int = 1
    back_off: bool = False

    @property
    def _moments(self) -> optax.GradientTransformation:
        return optax.scale_by_adam(self.b1, self.b2, self.epsilon)

    def start(self, posterior: Differentiable) -> State:
        state: State = self._begin(*posterior.start())
        return state

    @partial(jax.jit, static_argnums=0, donate_argnums=1)
    def _begin(self, position: Tree, scale: jax.Array) -> State:
        shared, slab = _split(position)
        return {
            "position": position,
            "moments": {
                "shared": self._moments.init(shared),
                "slab": jax.vmap(self._moments.init)(slab) if slab else {},
            },
            "scale": scale,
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
        rates = dict(self.rates)

        def move(fields: Tree, gradient: Tree, moments: Any) -> tuple[Tree, Any]:
            change, moments = self._moments.update(gradient, moments)
            steps = {name: -pace * rates[name] * change[name] for name in fields}
            return optax.apply_updates(fields, steps), moments

        sweep = posterior.sweep(state["position"], state["moments"]["slab"], move)
        shared, moments = move(
            _split(state["position"])[0], sweep.gradient, state["moments"]["shared"]
        )
        convergence = jnp.sqrt(ratio(sweep.size, state["scale"]))
        # Round-off makes a converged gradient jitter, which is no reason to slow down.
        waited = jnp.where(convergence < state["best"] + 1e-5, 0, state["waited"] + 1)
        growing = self.back_off & ((waited >= PATIENCE) | (convergence > 2 * state["best"] + 1e-5))
        return {
            "position": {**shared, "slab": sweep.slab},
            "moments": {"shared": moments, "slab": sweep.carried},
            "scale": state["scale"],
            "throttle": jnp.where(growing, state["throttle"] / 2, state["throttle"]),
            "best": jnp.where(growing, convergence, jnp.minimum(state["best"], convergence)),
            "waited": jnp.where(growing, 0, waited),
            "step": state["step"] + 1,
            "value": sweep.value,
            "convergence": convergence,
        }


def _split(position: Tree) -> tuple[Tree, Tree]:
    return {name: x for name, x in position.items() if name != "slab"}, position["slab"]
