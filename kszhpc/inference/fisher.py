"""The marginal likelihood of an evenly observed, average sky, which is a matrix for each ring.

Compressed to the quadratic estimates, the data have the covariance Σ = C(θ) + R⁻¹. This model
gives forecasts, and for the real likelihood it gives the preconditioner, the Newton steps and
a control variate.
"""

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
        self.noise = float(np.exp(theta[-1])) if setting.names[-1] == NOISE else 1.0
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

    def fisher(self) -> Array:
        """½ tr(Σ⁻¹ ∂Σ Σ⁻¹ ∂Σ), and what the templates' shape adds given the recovered velocity."""
        setting, square = self.setting, self.physics.profile**2
        modes = setting.budget.geometry.modes.used.sum(1) * setting.sky_fraction
        products = [self.weight @ change for change, _ in self.derivatives]
        recovered = np.einsum("rab,rab->ra", self.covariance @ self.weight, self.covariance)[
            :, setting.rows
        ]
        gathered = modes @ (recovered * np.einsum("raa->ra", self._ksz)) / self._squeezed(square)
        fisher = np.zeros((len(products), len(products)))
        for i, j in np.ndindex(fisher.shape):
            fisher[i, j] = modes @ np.einsum("rab,rba->r", products[i], products[j]) / 2
            first, second = self.derivatives[i][1], self.derivatives[j][1]
            if first is not None and second is not None:
                fisher[i, j] += gathered @ self._squeezed(square * first * second)
        return fisher
