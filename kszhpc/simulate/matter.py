"""The small-scale fields of one shell: matter, gas and galaxies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from kszhpc.config.schema import Simulate
from kszhpc.sky.patch import Array, Patch
from kszhpc.sky.power import Bands, convolve, gaussian_field, log_interpolate


@dataclass(frozen=True)
class Shell:
    galaxies: Array  # δg, before shot noise
    electrons: Array
    # C_l of δg and of δg × matter, where they are not b² and b times the matter's
    galaxy_spectra: tuple[Array, Array] | None


@dataclass(frozen=True)
class ShellMaker:
    """Every field is a function of one Gaussian map G.

    Lognormal matter is exp(G - σ²/2) - 1 with ξ_G = ln(1 + ξ) (Coles & Jones 1991). Galaxies
    that are to be counted need a positive density, so they take exp(b G - b² σ²/2) - 1.
    """

    box: Patch
    settings: Simulate

    @cached_property
    def _index(self) -> Array:
        return self.box.ell_index()

    def _correlation(self, power: Array) -> Array:
        return np.asarray(scipy.fft.irfft2(power / self.box.pixel_sr, self.box.shape))

    def _power(self, correlation: Array) -> Array:
        return np.asarray(scipy.fft.rfft2(correlation).real * self.box.pixel_sr)

    def draw(
        self, matter_cl: Array, bias: float, gas_profile: Array, random: np.random.Generator
    ) -> Shell:
        lognormal = self.settings.matter == "lognormal"
        power = matter_cl.astype(np.float32)[self._index]
        if lognormal:
            power = np.maximum(self._power(np.log1p(self._correlation(power))), 0)
        power[0, 0] = 0

        def overdensity(gaussian: Array) -> Array:
            density = np.exp(gaussian)
            return np.asarray(density / density.mean() - 1)

        gaussian = gaussian_field(self.box, power, random)
        electrons = matter = overdensity(gaussian) if lognormal else gaussian
        if (shared := self.settings.electron_correlation) < 1:
            other = gaussian_field(self.box, power, random)
            other = overdensity(other) if lognormal else other
            electrons = shared * matter + (1 - shared**2) ** 0.5 * other
        if self.settings.feedback_mpc:
            electrons = convolve(electrons, gas_profile.astype(np.float32)[self._index])
        if self.settings.galaxies == "gaussian":
            return Shell(bias * matter, electrons, None)

        xi = self._correlation(power)
        cross = np.expm1(bias * xi) if lognormal else bias * xi
        spectra = (self._radial(c, len(matter_cl)) for c in (np.expm1(bias**2 * xi), cross))
        return Shell(overdensity(bias * gaussian), electrons, (next(spectra), next(spectra)))

    @cached_property
    def _bands(self) -> Bands:
        return Bands.on(self.box, np.geomspace(1, self.box.l_corner, 200))

    def _radial(self, correlation: Array, length: int) -> Array:
        return log_interpolate(self._bands.ell, self._bands.mean(self._power(correlation)), length)
