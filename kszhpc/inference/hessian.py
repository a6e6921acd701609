"""The paper's error bars: the inverse Hessian of `velocity`, one band of l at a time."""

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.inference.posterior import Posterior
from kszhpc.inference.problem import Problem
from kszhpc.inference.solver import keep_gradient
from kszhpc.sky.patch import Array


def hessian_bands(problem: Problem, l_max: int, most_unknowns: int) -> list[range]:
    """Runs of rings. Couplings between two runs are neglected, so each is as long as allowed."""
    modes, bins = problem.geometry.modes, len(problem.spectra.shot_noise)
    bands, first, size = [], 0, 0
    last = max(1, int(np.count_nonzero(modes.ring_ell <= l_max)))
    for ring, unknowns in enumerate(bins * modes.used[:last].sum(1)):
        if size and size + unknowns > most_unknowns:
            bands.append(range(first, ring))
            first, size = ring, 0
        size += unknowns
    return [*bands, range(first, last)]


@jax.jit
def _column(posterior: Posterior, u: jax.Array, places: jax.Array, index: int) -> jax.Array:
    """By forward-mode differentiation of the gradient, which is right through an allreduce."""

    def gradient(u: jax.Array) -> jax.Array:
        sweep = posterior.sweep({"velocity": u, "slab": {}}, {}, keep_gradient)
        return jnp.asarray(sweep.gradient["velocity"])

    tangent = jnp.zeros(u.size).at[places[index]].set(1).reshape(u.shape)
    return jnp.asarray(jax.jvp(gradient, (u,), (tangent,))[1].ravel()[places])


def band_errors(problem: Problem, rings: range) -> Array:
    """The error power in each of the rings, for all bins: (bins, rings)."""
    used, bins = problem.geometry.modes.used, len(problem.spectra.shot_noise)
    chosen = np.zeros((bins, *used.shape), bool)
    chosen[:, rings] = used[rings]
    places, u = np.flatnonzero(chosen).astype(np.int32), jnp.zeros(chosen.shape)
    hessian = np.array(
        [np.asarray(_column(problem.linear, u, places, i)) for i in range(len(places))], float
    )
    count = len(places) // bins
    inverse = np.linalg.inv((hessian + hessian.T) / 2).reshape(bins, count, bins, count)
    ring_of = np.nonzero(chosen[0])[0]
    factor = np.asarray(problem.ksz_whitening.factor, float)[ring_of]
    variance = np.einsum("mab,bmcm,mac->am", factor, inverse, factor, optimize=True)
    return problem.world.all_bins(np.array([variance[:, ring_of == r].mean(1) for r in rings]).T)
