"""The marginal likelihood of an evenly observed, average sky, which is a matrix for each ring.

Compressed to the quadratic estimates, the data have the covariance Σ = C(θ) + R⁻¹. This model
gives forecasts, and for the real likelihood it gives the preconditioner, the steps of the search and
a control variate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kszhpc.inference.galaxy_prior import JointRings, joint_response
from kszhpc.inference.parameters import PARAMETERS, Physics
from kszhpc.inference.spectra import Budget
from kszhpc.sky.patch import Array
from kszhpc.theory.galaxies import TracerSpectra

NOISE = "noise_level"  # ln of a factor on the CMB map's covariance
LEAST_AMPLITUDE = 1e-3


@dataclass(frozen=True)
class Setting:
    """What stays fixed while the parameters move."""

    names: list[str]  # NOISE, if it is there, comes last
    base: Physics
    budget: Budget
    inverse_cl: Array  # of the CMB map, at a noise level of 0
    joint: JointRings | None
    density: Array  # of the galaxies, as they weigh on the large scales
    reference_bias: Array
    sky_fraction: float  # of the velocity's box

    def physics(self, theta: Array) -> Physics:
        physics = self.base
        for name, value in zip(self.names, theta, strict=True):
            physics = physics if name == NOISE else PARAMETERS[name].change(physics, float(value))
        return physics

    def noise(self, theta: Array) -> float:
        return float(np.exp(theta[-1])) if self.names[-1] == NOISE else 1.0

    @cached_property
    def velocity_rings(self) -> Array:
        return np.array(list(self.budget.spectra.velocity.rings(self.budget.geometry.modes)))

    @property
    def rows(self) -> slice:
        """Those of v."""
        return np.s_[1::2] if self.joint else np.s_[:]


def noise_budget(budget: Budget, physics: Physics) -> Budget:
    """With the kSZ that the physics predicts, for the part of it that counts as noise."""
    tracers, template, square = budget.spectra.tracers, budget.template, physics.profile**2
    spectra = replace(
        budget.spectra,
        ksz_amplitude=budget.spectra.ksz_amplitude
        * np.maximum(np.abs(physics.amplitude), LEAST_AMPLITUDE),
        tracers=TracerSpectra(tracers.gg, tracers.ge * physics.profile, tracers.ee * square),
    )
    if overlap := template.overlap:
        profile = physics.profile[:, overlap[1][1:]].T
        overlap = (overlap[0] * profile[:, :, None] * profile[:, None], overlap[1])
    return Budget(
        budget.geometry,
        spectra,
        replace(template, resolved=template.resolved * square, overlap=overlap),
    )


class Average:
    """That model at one θ. The unknown "v" is the velocity times the optical depth's amplitude."""

    def __init__(self, setting: Setting, theta: Array) -> None:
        self.setting, self.theta, self.physics = setting, theta, setting.physics(theta)
        self.noise = setting.noise(theta)
        self.covariance = self._covariance(self.physics)
        self._ksz = self._response(self.physics.profile**2)
        self.response = (
            self._ksz if setting.joint is None else joint_response(self._ksz, setting.density)
        )
        self.total = self.covariance + np.linalg.inv(self.response)
        self.weight = np.linalg.inv(self.total)

    def _covariance(self, physics: Physics) -> Array:
        setting = self.setting
        matrices = setting.velocity_rings
        if setting.joint:
            matrices = setting.joint.covariance(physics.bias, physics.f_nl, setting.reference_bias)
        scale = np.ones(matrices.shape[1])
        scale[setting.rows] = np.where(np.abs(physics.amplitude) < 1e-6, 1e-6, physics.amplitude)
        return np.asarray(matrices * np.outer(scale, scale))

    def _squeezed(self, factor: Array) -> Array:
        """R[P_t × factor] at L = 0 for each bin, up to f²."""
        budget = self.setting.budget
        return np.asarray(
            (budget.template.resolved * factor) @ budget.mode_weights(self.setting.inverse_cl)
        )

    def _response(self, factor: Array) -> Array:
        setting, budget = self.setting, self.setting.budget
        bins = range(len(factor))
        response = budget.response(
            budget.template.resolved * factor, setting.inverse_cl / self.noise, bins
        )
        root = np.sqrt(budget.geometry.modes.ring_mean(response).T)
        correlation = budget.response_correlation(setting.inverse_cl)
        return np.asarray(
            root[:, :, None]
            * root[:, None]
            * (np.eye(len(bins)) if correlation is None else correlation)
        )

    @cached_property
    def derivatives(self) -> list[tuple[Array, Array | None]]:
        """For each parameter, ∂Σ, and the part of ∂ ln τ(l) that is no mere change of amplitude."""
        return [self._derivative(index, name) for index, name in enumerate(self.setting.names)]

    def _derivative(self, index: int, name: str) -> tuple[Array, Array | None]:
        rows = self.setting.rows
        if name == NOISE:
            change = np.zeros_like(self.covariance)
            change[:, rows, rows] = np.linalg.inv(self._ksz)
            return change, None
        step = 1e-3 * PARAMETERS[name].scale
        ahead, behind = (
            self.setting.physics(self.theta + s * step * np.eye(len(self.theta))[index])
            for s in (1, -1)
        )
        change = (self._covariance(ahead) - self._covariance(behind)) / (2 * step)
        shape = np.log(ahead.profile / behind.profile) / (2 * step)
        if not shape.any():
            return change, None
        square = self.physics.profile**2
        mean = np.zeros(change.shape[1])
        mean[rows] = self._squeezed(square * shape) / self._squeezed(square)
        return change + self.covariance * (mean + mean[:, None]), shape - mean[rows, None]

    @property
    def _modes(self) -> Array:
        return np.asarray(
            self.setting.budget.geometry.modes.used.sum(1) * self.setting.sky_fraction
        )

    @cached_property
    def _shape_fisher(self) -> Array:
        """What the templates' shape in l tells, given the velocity that is recovered."""
        square, shapes = self.physics.profile**2, [shape for _, shape in self.derivatives]
        recovered = np.einsum("rab,rab->ra", self.covariance @ self.weight, self.covariance)
        gathered = self._modes @ (recovered[:, self.setting.rows] * np.einsum("raa->ra", self._ksz))
        gathered /= self._squeezed(square)
        return np.array(
            [
                [
                    0.0 if a is None or b is None else gathered @ self._squeezed(square * a * b)
                    for a in shapes
                ]
                for b in shapes
            ]
        )

    def fisher(self) -> Array:
        """½ tr(Σ⁻¹ ∂Σ Σ⁻¹ ∂Σ), and the shape's part."""
        products = [self.weight @ change for change, _ in self.derivatives]
        traces = [[self._modes @ np.einsum("rab,rba->r", a, b) for a in products] for b in products]
        return np.asarray(np.array(traces) / 2 + self._shape_fisher)

    def stand_in(self, force: Array) -> Callable[[Array], float]:
        """ln L near this θ, for the compressed data whose Σ⁻¹ d is `force`. It takes no solve."""
        setting, data, profile = self.setting, self.total @ force, self.physics.profile
        noise, rows = np.linalg.inv(self.response), setting.rows

        def log_likelihood(theta: Array) -> float:
            physics, step = setting.physics(theta), theta - self.theta
            seen = self._squeezed(profile * physics.profile) / self._squeezed(profile**2)
            total = self._covariance(replace(physics, amplitude=physics.amplitude * seen)) + noise
            total[:, rows, rows] += noise[:, rows, rows] * (setting.noise(theta) / self.noise - 1)
            misfit = np.sum(data * np.linalg.solve(total, data)) + step @ self._shape_fisher @ step
            return -float(misfit + self._modes @ np.linalg.slogdet(total)[1]) / 2

        return log_likelihood
