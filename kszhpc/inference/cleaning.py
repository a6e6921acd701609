"""The paper's de-kSZing test, against a mock's primary CMB and kSZ."""

import numpy as np

from kszhpc.inference.geometry import Geometry
from kszhpc.sky.patch import Array
from kszhpc.sky.power import Bands, harmonics
from kszhpc.sky.windows import taper

TAPER_PIXELS, REACH = 6.0, 2


def _sharpened(field: Array) -> Array:
    """The Laplacian, twice. It flattens the CMB's steep spectrum, and reaches only two pixels."""
    for _ in range(REACH):
        field = sum(np.roll(field, s, axis) for s in (1, -1) for axis in (0, 1)) - 4 * field
    return field


def cleaning_test(
    geometry: Geometry, observed: Array | None, maps: dict[str, Array]
) -> dict[str, Array]:
    """Correlations with the truth, and spectra, of the maps `cmb`, `observed`, `cleaned`,
    `true_ksz` and `ksz`.
    """
    patch, band = geometry.patch, geometry.band
    bands = Bands.on(patch, np.linspace(band.l_split, band.l_max, 21))
    if observed is None and geometry.periodic:
        modes = {name: harmonics(field, patch.area_sr) for name, field in maps.items()}
    else:
        seen = np.ones(patch.shape, bool) if observed is None else observed
        inner = taper(seen, REACH + 1.0, geometry.periodic) == 1
        window = taper(inner, TAPER_PIXELS, geometry.periodic)
        impulse = np.zeros(patch.shape)
        impulse[0, 0] = 1
        transfer = np.maximum(np.fft.rfft2(_sharpened(impulse)).real, 1e-12)
        modes = {
            n: harmonics(_sharpened(f), patch.area_sr, window) / transfer for n, f in maps.items()
        }
    arrays = {f"{name}_cl": bands.cross(values, values) for name, values in modes.items()}
    for name, truth in (("observed", "cmb"), ("cleaned", "cmb"), ("ksz", "true_ksz")):
        auto = np.maximum(arrays[f"{name}_cl"] * arrays[f"{truth}_cl"], 1e-300)
        arrays[f"{name}_r"] = bands.cross(modes[name], modes[truth]) / np.sqrt(auto)
    return arrays | {"ell": bands.ell}
