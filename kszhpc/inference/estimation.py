"""Finding where a score vanishes, under priors, and the errors there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kszhpc.sky.patch import Array

SETTLED = 0.1  # a Newton step below this many σ ends the search
SINGULAR = 1e-9


@dataclass(frozen=True)
class Priors:
    """Gaussian terms, which are absent where `precision` is 0, and hard limits."""

    mean: Array
    precision: Array
    low: Array
    high: Array
    scale: Array  # the longest step

    def score(self, theta: Array) -> Array:
        return np.asarray((self.mean - theta) * self.precision)


def free_parameters(information: Array, priors: Priors) -> Array:
    """Those on which the data or a Gaussian prior say anything at all."""
    return np.flatnonzero((np.diag(information) + priors.precision) * priors.scale**2 > 1e-8)


def invert(information: Array) -> Array:
    """With a huge variance, rather than none, in a direction that is exactly degenerate."""
    sigma = np.sqrt(np.diag(information))
    values, vectors = np.linalg.eigh(information / np.outer(sigma, sigma))
    return np.asarray((vectors / np.maximum(values, SINGULAR)) @ vectors.T / np.outer(sigma, sigma))


def newton_step(
    theta: Array, score: Array, information: Array, priors: Priors
) -> tuple[Array, float]:
    """The next θ, and the length of the step in σ. A parameter that presses on a limit stays there."""
    score, total = score + priors.score(theta), information + np.diag(priors.precision)
    free = free_parameters(information, priors)
    while free.size:
        step = np.zeros(len(theta))
        step[free] = invert(total[np.ix_(free, free)]) @ score[free]
        pressing = ((theta <= priors.low) & (step < 0)) | ((theta >= priors.high) & (step > 0))
        if not pressing.any():
            step /= max(1.0, np.abs(step / priors.scale).max())
            room = np.where(step > 0, priors.high, priors.low) - theta
            step *= min(1.0, *(room[step != 0] / step[step != 0]), 1.0)
            return np.clip(theta + step * (1 + 1e-12), priors.low, priors.high), float(
                np.sqrt(step @ total @ step)
            )
        free = free[~pressing[free]]
    return theta, 0.0


def secant_update(information: Array, step: Array, change: Array) -> Array:
    """BFGS, damped so that it stays positive (Powell 1978). `change` is the fall in the score."""
    pushed = information @ step
    expected, found = float(step @ pushed), float(step @ change)
    if expected <= 0:
        return information
    share = 1.0 if found >= 0.3 * expected else 0.7 * expected / (expected - found)
    change = share * change + (1 - share) * pushed
    return np.asarray(
        information
        - np.outer(pushed, pushed) / expected
        + np.outer(change, change) / (step @ change)
    )


def observed_information(
    score_at: Callable[[Array], Array], theta: Array, expected: Array, priors: Priors
) -> Array | None:
    """Minus the score's derivative, by central differences along the expected principal axes.

    None if the likelihood is too flat or too far from Gaussian for that to be positive.
    """
    free = free_parameters(expected, priors)
    block = np.ix_(free, free)
    axes = np.linalg.cholesky(invert((expected + np.diag(priors.precision))[block]))
    slopes = []
    for axis in axes.T:
        line = np.zeros(len(theta))
        line[free] = axis
        length = min(0.5, 0.25 / np.abs(line / priors.scale).max())
        slopes.append(
            (score_at(theta - length * line) - score_at(theta + length * line))[free] / (2 * length)
        )
    whitened = axes.T @ np.transpose(slopes)
    whitened = (whitened + whitened.T) / 2
    if np.linalg.eigvalsh(whitened + axes.T @ np.diag(priors.precision[free]) @ axes)[0] < 0.05:
        return None
    information, back = np.zeros_like(expected), np.linalg.inv(axes)
    information[block] = back.T @ whitened @ back
    return information
