"""A whole mock, made bin by bin on every rank and written as it is made."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from kszhpc.cluster.hdf5 import Contents, write_shared
from kszhpc.cluster.world import World
from kszhpc.config.schema import Simulate
from kszhpc.data.dataset import OVERDENSITY, SPECTRA, Header
from kszhpc.simulate.footprint import Footprint
from kszhpc.simulate.large_scales import draw_galaxies, draw_velocities
from kszhpc.simulate.matter import Shell, ShellMaker
from kszhpc.simulate.observe import ExactSum, observe_cmb, stream
from kszhpc.sky.convolution import smear
from kszhpc.sky.modes import Modes, coarse_points, coarse_shape
from kszhpc.sky.patch import Array, Patch
from kszhpc.sky.power import convolve
from kszhpc.theory.galaxies import TracerSpectra, gas_profile
from kszhpc.theory.instrument import Instrument
from kszhpc.theory.photoz import Mixing
from kszhpc.theory.shells import Shells
from kszhpc.theory.velocity import VelocityCovariance

SHELL_CACHE_BYTES = 4e9


@dataclass(frozen=True)
class Mock:
    """Everything that decides a mock."""

    settings: Simulate
    header: Header
    instrument: Instrument
    shells: Shells
    cmb_cl: Array
    l_split: int
    gas_fraction: float
    large_scales: VelocityCovariance | None = None  # of theory.large_scale, to draw δg with v

    def boxes(self) -> tuple[Patch, Patch]:
        """The periodic boxes of the maps and of the velocity, from which the patch is cut."""
        patch = self.header.patch
        if self.header.periodic:
            return patch, patch

        def grown(margin_deg: float, most: int) -> Patch:
            margin = math.ceil(60 * margin_deg / patch.pixel_arcmin)
            ny, nx = (next_fast_len(n + min(margin, most * n), True) for n in patch.shape)
            return Patch(ny, nx, patch.pixel_arcmin)

        return grown(3, 1), grown(45, 7)


def write_mock(world: World, path: Path, mock: Mock, advance: Callable[[], None]) -> None:
    """`advance` is called after each of this rank's bins."""
    writer = _Writer(world, mock)

    def produce(index: int) -> dict[str, Array]:
        arrays = writer.bin(index)
        advance()
        return arrays

    write_shared(world, path, mock.header.bins, writer.layout(), produce, writer.finish)


class _Writer:
    def __init__(self, world: World, mock: Mock) -> None:
        self.world, self.mock = world, mock
        settings, header, shells = mock.settings, mock.header, mock.shells
        self.box, velocity_box = mock.boxes()
        self.cut = np.s_[: header.patch.ny, : header.patch.nx]
        self.bins = world.slab(header.bins)
        self.modes = Modes(velocity_box, mock.l_split, with_mean=not header.periodic)
        self.velocities = draw_velocities(self.modes, shells.velocity, settings.seed, self.bins)
        self.linear = None
        if mock.large_scales:
            bias = header.bias * settings.galaxy_bias
            self.linear = draw_galaxies(
                self.modes, mock.large_scales, bias, settings.f_nl, settings.seed, self.bins
            )
        y, x = (np.arange(n) * self.box.pixel_rad for n in self.box.shape)
        self.fine = self.modes.waves(y, x)
        self.coarse = self.modes.waves(*coarse_points(header.patch, mock.l_split))
        self.footprint = Footprint.draw(header.patch, settings, stream(settings.seed, "footprint"))
        self.amplitude = shells.ksz_amplitude(mock.gas_fraction * settings.velocity_bias)
        self.profile = gas_profile(len(mock.cmb_cl), shells.chi_mpc, settings.feedback_mpc)
        self.spectra = TracerSpectra.biased(
            shells.matter_cl, header.bias, self.profile, settings.electron_correlation
        )
        self.mixing = Mixing(np.eye(header.bins), 0)
        if header.photo_z:
            self.mixing = header.photo_z.mixing(header.z_edges)
        self.maker = ShellMaker(self.box, settings)
        needed = np.count_nonzero(self.mixing.weights, axis=1).max()
        affordable = max(1, int(SHELL_CACHE_BYTES / 8 / self.box.ny / self.box.nx))
        self.shell = lru_cache(int(min(2 * needed - 1, affordable)))(self._shell)
        self.ksz = ExactSum(self.box.shape)
        self.shot = ExactSum(header.patch.shape) if settings.noise_correlation else None

    def layout(self) -> dict[str, tuple[tuple[int, ...], Any]]:
        settings, patch = self.mock.settings, self.mock.header.patch
        shapes: dict[str, tuple[int, ...]] = {
            OVERDENSITY: patch.shape,
            "truth/velocity": coarse_shape(patch, self.mock.l_split),
        }
        if settings.store_electrons:
            shapes["truth/electrons"] = patch.shape
        plain = settings.galaxies == "gaussian" and settings.electron_correlation == 1
        if settings.feedback_mpc or not plain:
            shapes |= dict.fromkeys(SPECTRA.values(), self.mock.cmb_cl.shape)
        return {name: (shape, np.float32) for name, shape in shapes.items()}

    def _shell(self, number: int) -> Shell:
        like = self.mixing.nearest_bin[number - self.mixing.first]
        return self.maker.draw(
            self.mock.shells.matter_cl[like],
            float(self.mock.header.bias[like]),
            self.profile[like],
            stream(self.mock.settings.seed, "matter", number),
        )

    def bin(self, index: int) -> dict[str, Array]:
        shell, coefficients = self.shell(index), self.velocities[index - self.bins.start]
        velocity = self.modes.evaluate(coefficients, self.fine).astype(np.float32)
        self.ksz.add(np.float32(self.amplitude[index]) * (1 + shell.electrons) * velocity)
        gg, ge, ee = (cl[index] for cl in (self.spectra.gg, self.spectra.ge, self.spectra.ee))
        if shell.galaxy_spectra:
            gg, with_matter = shell.galaxy_spectra
            ge = with_matter * self.profile[index] * self.mock.settings.electron_correlation
            ge = np.minimum(ge, np.sqrt(gg * ee))
        arrays = {
            OVERDENSITY: self._observe_galaxies(index),
            "truth/velocity": self.modes.evaluate(coefficients, self.coarse),
            "truth/electrons": shell.electrons[self.cut],
            **dict(zip(SPECTRA.values(), (gg, ge, ee), strict=True)),
        }
        return {name: np.ascontiguousarray(arrays[name], np.float32) for name in self.layout()}

    def _observe_galaxies(self, index: int) -> Array:
        header, weights = self.mock.header, self.mixing.weights[index]
        density = np.zeros(header.patch.shape, np.float32)
        for column in np.flatnonzero(weights):
            shell = self.shell(int(column) + self.mixing.first)
            galaxies = shell.galaxies
            if self.linear is not None:
                galaxies = convolve(galaxies, self.box.ell() > self.mock.l_split)
                galaxies += self.modes.evaluate(self.linear[index - self.bins.start], self.fine)
            density += np.float32(weights[column]) * galaxies[self.cut]
        expected: Any = np.float32(header.number_density[index] * header.patch.pixel_sr)
        if self.footprint.completeness is not None:
            expected = expected * self.footprint.completeness
        random = stream(self.mock.settings.seed, "shot", index)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.mock.settings.galaxies == "poisson":
                seen = random.poisson(np.maximum(expected * (1 + density), 0)) / expected - 1
            else:
                seen = density + random.standard_normal(density.shape, np.float32) / np.sqrt(
                    expected
                )
            if self.shot:
                self.shot.add(np.nan_to_num((seen - density) * np.sqrt(expected / header.bins)))
        return self._hide(seen)

    def _hide(self, field: Array) -> Array:
        seen = self.footprint.observed
        return field if seen is None else np.where(seen, field, np.nan)

    def _instrument(self) -> Instrument:
        """With the uncorrelated kSZ among the sky's extra power."""
        power = self.mock.shells.velocity.diagonal(self.modes.ring_ell)
        weights = self.amplitude**2 * self.modes.pixel_variance(power)
        ksz_cl = smear(weights @ self.spectra.ee, self.modes, power @ self.amplitude**2)
        extra = self.mock.instrument.extra_cl + self.mock.settings.uncorrelated_ksz * ksz_cl
        return replace(self.mock.instrument, extra_cl=extra)

    def finish(self) -> Contents:
        ksz = self.world.sum(self.ksz.counts) * ExactSum.UNIT
        shot = self.world.sum(self.shot.counts) * ExactSum.UNIT if self.shot else None
        if not self.world.is_root:
            return {}, {}
        instrument, footprint = self._instrument(), self.footprint
        header, correlation = self.mock.header, self.mock.settings.noise_correlation
        margins = [(0, n - m) for n, m in zip(self.box.shape, header.patch.shape, strict=True)]
        shared = None if shot is None else (correlation, np.pad(shot, margins))
        variance = footprint.noise_variance
        if variance is not None:
            variance = np.pad(variance, margins, mode="edge")
        observed, primary, ivar = observe_cmb(
            self.box, ksz, self.mock.cmb_cl, instrument, self.mock.settings.seed, variance, shared
        )
        maps = {
            "cmb/temperature": self._hide(observed[self.cut]),
            "cmb/mask": footprint.observed,
            "cmb/ivar": None if ivar is None else ivar[self.cut],
            "galaxies/mask": footprint.completeness,
            "truth/cmb": primary[self.cut],
            "truth/ksz": ksz[self.cut],
        }
        arrays, attributes = header.contents(instrument)
        attributes["large_scale_galaxies"] = self.linear is not None
        if correlation:
            product = instrument.noise_cl / header.number_density[:, None] / header.bins
            arrays["cmb/galaxy_noise_cl"] = correlation * np.sqrt(product)
        arrays |= {name: m.astype(np.float32) for name, m in maps.items() if m is not None}
        return arrays, attributes
