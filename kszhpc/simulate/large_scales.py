"""The fields on l ≤ l_split, which correlate between bins."""

from collections.abc import Iterable

import numpy as np

from kszhpc.simulate.observe import stream
from kszhpc.sky.modes import Modes
from kszhpc.sky.patch import Array
from kszhpc.theory.large_scale import observables
from kszhpc.theory.velocity import VelocityCovariance, cholesky


def _draw(
    modes: Modes, covariances: Iterable[Array], white: list[np.random.Generator], rows: Array
) -> Array:
    noise = np.stack([random.standard_normal(modes.shape, np.float32) for random in white], axis=1)
    # All rows are mixed before the slab is cut, so that no rounding depends on the slab.
    rings = [
        (cholesky(covariance) @ ring)[rows]
        for covariance, ring in zip(covariances, noise, strict=True)
    ]
    return np.asarray(np.stack(rings, axis=1) * modes.used)


def draw_velocities(modes: Modes, covariance: VelocityCovariance, seed: int, bins: range) -> Array:
    """Coefficients of the velocity in `bins`."""
    white = [stream(seed, "velocity", a) for a in range(covariance.matrices.shape[1])]
    return _draw(modes, covariance.rings(modes), white, np.array(bins))


def draw_galaxies(
    modes: Modes, basis: VelocityCovariance, bias: Array, f_nl: float, seed: int, bins: range
) -> Array:
    """Coefficients of δg in `bins`, given the velocities of the same seed."""
    mix = observables(bias, f_nl)
    mix = np.vstack([mix[1::2], mix[::2]])  # v first, so that the same numbers make the same v
    white = [
        stream(seed, name, a) for name in ("velocity", "large scales") for a in range(len(bias))
    ]
    return _draw(
        modes,
        (mix @ ring @ mix.T for ring in basis.rings(modes)),
        white,
        len(bias) + np.array(bins),
    )
