"""Small-scale spectra measured from the maps and smoothed."""

from collections.abc import Callable

import numpy as np

from kszhpc.cluster.world import World
from kszhpc.inference.geometry import Geometry
from kszhpc.inference.maps import Maps
from kszhpc.sky.patch import Array
from kszhpc.sky.power import Bands, harmonics
from kszhpc.sky.windows import taper
from kszhpc.theory.galaxies import TracerSpectra
from kszhpc.theory.photoz import Mixing

DEGREE = 3
LEAST_RATIO = 0.05
EDGE_TAPER_PIXELS = 4.0


def measure_tracers(
    world: World,
    maps: Maps,
    electrons: Callable[[int], Array] | None,
    geometry: Geometry,
    expected: TracerSpectra,
    shot_noise: Array,
    mixing: Mixing | None,
) -> TracerSpectra:
    """The expected spectra times a cubic in ln l, fitted to each bin's band powers.

    Galaxies alone give P_gg. The electrons then keep their expected power and their expected
    correlation with the galaxies, unless the true `electrons` are there to be measured too.
    """
    patch, band = geometry.patch, geometry.band
    bands = Bands.on(patch, np.geomspace(band.l_split, band.l_max, 25))
    index = patch.ell_index()
    clustering = expected.gg if mixing is None else mixing.auto_power(expected.gg)
    every = np.log(np.clip(np.arange(geometry.length), band.l_split, band.l_max))
    edge = taper(np.ones(patch.shape, bool), EDGE_TAPER_PIXELS, geometry.periodic)

    def smooth_ratio(power: Array, model_cl: Array, scatter: Array) -> Array:
        model = bands.mean(model_cl[index])
        weights = np.abs(model) * np.sqrt(bands.count) / scatter
        degree = min(DEGREE, len(model) - 1)
        fit = np.polynomial.Polynomial.fit(np.log(bands.ell), power / model, degree, w=weights)
        return np.maximum(fit(every), LEAST_RATIO)

    rows = []
    for a in world.slab(len(shot_noise)):
        weights = maps.completeness(a)
        window = edge if weights is None else edge * weights
        shot = shot_noise[a] * np.mean(edge * window) / np.mean(window**2)
        g = harmonics(maps.galaxies(a), patch.area_sr, window)
        total = bands.cross(g, g)
        ratio = smooth_ratio(total - shot, clustering[a], total)
        gg, ge, ee = expected.gg[a] * ratio, expected.ge[a] * np.sqrt(ratio), expected.ee[a]
        if electrons is not None:
            e = harmonics(electrons(a), patch.area_sr, window)
            own = bands.cross(e, e)
            ee = ee * smooth_ratio(own, ee, own)
            ge = ge * smooth_ratio(bands.cross(g, e), ge, np.sqrt(total * own))
            gg = np.maximum(gg, ge**2 / ee)
        rows.append([gg, ge, ee])
    return TracerSpectra(*world.all_bins(np.array(rows)).swapaxes(0, 1))
