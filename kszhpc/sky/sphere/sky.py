"""The curved sky."""

from dataclasses import dataclass, field
from functools import cached_property

import jax
import numpy as np

from kszhpc.cluster.world import World
from kszhpc.sky.cells import Cells
from kszhpc.sky.harmonics import BandCoordinates
from kszhpc.sky.interface import MAP_PADDING_ARCMIN, Sky
from kszhpc.sky.patch import Array, Band
from kszhpc.sky.scales import Scales
from kszhpc.sky.sphere import legendre, strips, windows
from kszhpc.sky.sphere.coarse import HealpixCut, SphereCoarseSpectra
from kszhpc.sky.sphere.exact import ALONE, HarmonicCoordinates, Harmonics
from kszhpc.sky.sphere.modes import Multipoles
from kszhpc.sky.sphere.power import ModeWeights, SphereBandPowers
from kszhpc.sky.sphere.rings import Rings
from kszhpc.sky.sphere.synthesis import RingSynthesis

# Strips blur the band's edge at l_max. With fewer rings, most of the signal would be at that edge.
MOST_DISTORTION, LEAST_RINGS = 0.06, 5000


@dataclass(frozen=True)
class Sphere(Sky):
    """The small scales are transformed exactly. The velocity lives on the whole sphere."""

    patch: Rings
    grid: Rings
    band: Band
    periodic: bool
    world: World = field(default=ALONE, compare=False)

    @staticmethod
    def around(patch: Rings, band: Band, transforms: str = "auto", padded: bool = True) -> "Sphere":
        grid = patch.padded(MAP_PADDING_ARCMIN) if padded else patch
        suited = strips.distortion(grid) <= MOST_DISTORTION and grid.count >= LEAST_RINGS
        kind = (
            StripSphere if transforms == "strips" or (transforms == "auto" and suited) else Sphere
        )
        return kind(patch, grid, band, grid == patch)

    def __str__(self) -> str:
        return f"{self.patch.ny} × {self.patch.nx} on the sphere ({self._method})"

    _method = "exact transforms"

    @property
    def _margins(self) -> list[tuple[int, int]]:
        return self.grid.margins(self.patch)

    def weighted(self, field: Array, power: float = 1.0) -> Array:
        return np.asarray(field * self.grid.areas ** (power / 2))

    def taper(self, observed: Array, width_pixels: float) -> Array:
        return windows.taper(self.patch, observed, width_pixels)

    def widened(self, chosen: Array, arcmin: float) -> Array:
        return windows.widened(self.patch, chosen, arcmin)

    def shifted(self, field: Array, fractions: Array) -> Array:
        """It is turned about the poles, which alone keeps the pixels' shape."""
        return np.roll(field, round(fractions[1] * self.patch.nx), 1)

    def nudged(self, field: Array, steps: tuple[int, int]) -> Array:
        """Likewise, by another angle for each direction."""
        return np.roll(
            field.reshape(self.shape), (3 * steps[0] + 5 * steps[1]) * self.cells.side, 1
        )

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.grid, self.band.l_split)

    # The small scales

    @cached_property
    def transform(self) -> Harmonics | strips.Strips:
        return Harmonics(self.grid, self.world)

    def shared(self, world: World) -> Sky:
        if world.size == 1:
            return self
        return Sphere(self.patch, self.grid, self.band, self.periodic, world)

    @cached_property
    def _index(self) -> Array:
        return self.transform.ell()

    def band_coordinates(self) -> BandCoordinates:
        harmonics = Harmonics(self.grid)
        return HarmonicCoordinates(jax.device_put(harmonics.triangle.ell()), harmonics)

    @property
    def band_unknowns(self) -> int:
        return 2 * Harmonics(self.grid).triangle.size

    @cached_property
    def scales(self) -> Scales:
        sides = [] if self.grid.closed else [np.s_[:, 0], np.s_[:, -1]]
        return Scales(self.grid, [np.s_[0, :], np.s_[-1, :], *sides])

    def pixel_variance(self, cl: Array) -> Array:
        return np.asarray(cl[..., :-1] @ (2 * np.arange(self.length - 1) + 1) / (4 * np.pi))

    @property
    def white_variance(self) -> tuple[float, float]:
        """Band-limited, and as counts."""
        return self.patch.count**2 / (4 * np.pi), 1 / float(
            np.mean(self.patch.areas) * self.pixel_sr
        )

    def white_level(self, field: Array, seen: Array | None) -> float:
        seen = np.ones(field.shape, bool) if seen is None else seen
        ell, top = np.arange(self.length), self.band.l_max
        window = np.sin(np.pi * np.clip(3 * ell / top - 2, 0, 1)) ** 2
        centred = (field - np.float32(field.mean(where=seen))) * seen
        rough = np.abs(self.extract(self.filtered(self.embed(centred), window))[seen][::7])
        return float((np.median(rough) / 0.6745) ** 2 / self.pixel_variance(window**2))

    @cached_property
    def _mode_weights(self) -> ModeWeights:
        return ModeWeights(self.transform, self._index)

    def band_powers(self, edges: Array, padded: bool = False) -> SphereBandPowers:
        if padded:
            return SphereBandPowers(self._mode_weights, edges, None, 1.0)
        share = self.patch.area_sr / self.grid.area_sr
        return SphereBandPowers(self._mode_weights, edges, self.pad, share)

    # The large scales

    @cached_property
    def modes(self) -> Multipoles:
        return Multipoles(self.grid, self.band.l_split)

    @cached_property
    def synthesis(self) -> RingSynthesis:
        return RingSynthesis.build(self.modes)

    def convolve(self, spectra: Array, other: Array) -> Array:
        """The sum over Wigner's 3j symbols is a product of correlation functions."""
        count = self.grid.count + self.band.l_split // 2 + 1
        kernel, length = legendre.correlation(other[:-1], count), self.band.l_split + 1
        rows = [
            legendre.spectrum(legendre.correlation(cl[:-1], count) * kernel, length)
            for cl in spectra
        ]
        return np.asarray(np.array(rows)[..., None] * self.modes.used)

    @cached_property
    def healpix(self) -> HealpixCut:
        return HealpixCut.coarse(self.patch, self.band.l_split)

    def coarse_maps(self, coefficients: Array | jax.Array) -> Array:
        return np.array(
            [self.healpix.synthesis(self.modes.to_alm(c)) for c in np.asarray(coefficients)]
        )

    def to_coarse(self, field: Array) -> Array | None:
        if field.shape == self.patch.shape:
            from scipy.ndimage import map_coordinates

            points = self.patch.coordinates(*self.healpix.angles())
            return np.asarray(map_coordinates(field, points, mode="nearest"))
        return field if field.shape == self.healpix.pixels.shape else None

    def coarse_spectra(self, footprint: Array) -> SphereCoarseSpectra:
        return SphereCoarseSpectra(self.healpix, self.patch, self.band.l_split, footprint)

    def harmonic_arrays(self, fields: dict[str, Array]) -> dict[str, Array]:
        return {f"alm/{name}": np.complex64(self.modes.to_alm(c)) for name, c in fields.items()}  # type: ignore[misc]


class StripSphere(Sphere):
    """The small scales are transformed by FFTs on strips, which no rank needs help with."""

    _method = "FFTs on strips"

    @property
    def concern(self) -> str | None:
        if (change := strips.distortion(self.grid)) > 3 * MOST_DISTORTION:
            return (
                f"so far from the equator, cos δ changes by {min(change, 9.99):.0%} across a strip"
            )
        return None

    @cached_property
    def transform(self) -> strips.Strips:
        return strips.Strips(self.grid)

    def shared(self, world: World) -> Sky:
        return self

    @cached_property
    def scales(self) -> Scales:
        return Scales(self.grid, [np.s_[0, :], np.s_[-1, :]], self.transform.leak())

    @cached_property
    def _index(self) -> Array:
        return self.band.index(self.transform.ell())

    def band_coordinates(self) -> BandCoordinates:
        return strips.PixelCoordinates(jax.device_put(self._index), self.transform)

    @property
    def band_unknowns(self) -> int:
        return self.grid.ny * self.grid.nx
