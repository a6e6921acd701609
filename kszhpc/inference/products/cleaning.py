"""The paper's de-kSZing test, against a mock's primary CMB and kSZ."""

import numpy as np

from kszhpc.sky.interface import Sky
from kszhpc.sky.patch import Array
from kszhpc.sky.power import STENCIL_PIXELS

TAPER_PIXELS = 6.0


def cleaning_test(sky: Sky, observed: Array | None, maps: dict[str, Array]) -> dict[str, Array]:
    """Correlations with the truth, and spectra, of the maps `cmb`, `observed`, `cleaned`,
    `true_ksz` and `ksz`.
    """
    bands = sky.band_powers(np.linspace(sky.band.l_split, sky.band.l_max, 21))
    if observed is None and sky.periodic:
        modes = {name: bands.modes(field) for name, field in maps.items()}
    else:
        seen = np.ones(maps["cmb"].shape, bool) if observed is None else observed
        window = sky.taper(sky.taper(seen, STENCIL_PIXELS + 1.0) == 1, TAPER_PIXELS)
        modes = {name: bands.steep_modes(field, window) for name, field in maps.items()}
    arrays = {f"{name}_cl": bands.cross(values, values) for name, values in modes.items()}
    for name, truth in (("observed", "cmb"), ("cleaned", "cmb"), ("ksz", "true_ksz")):
        auto = np.maximum(arrays[f"{name}_cl"] * arrays[f"{truth}_cl"], 1e-300)
        arrays[f"{name}_r"] = bands.cross(modes[name], modes[truth]) / np.sqrt(auto)
    return arrays | {"ell": bands.ell}
