"""CMB noise that correlates with the galaxies' shot noise, such as their own emission.

With X_a the cross power, conditioning on the galaxies takes Σ_a X_a g_a / (P_gg + 1/n) out of
the map, and Σ_a X_a² / (P_gg + 1/n) out of its noise.
"""

from collections.abc import Iterable

import jax
import numpy as np

from kszhpc.inference.geometry import Geometry
from kszhpc.inference.spectra import Spectra
from kszhpc.inference.templates import filtered
from kszhpc.sky.patch import Array


def _regression(spectra: Spectra) -> Array:
    assert spectra.noise_cross is not None
    return np.asarray(spectra.noise_cross / (spectra.tracers.gg + spectra.shot_noise[:, None]))


def explained_noise(spectra: Spectra) -> Array:
    if spectra.noise_cross is None:
        return np.zeros(1)
    return np.asarray(np.sum(_regression(spectra) * spectra.noise_cross, axis=0))


def predicted_noise(
    galaxies: Iterable[jax.Array | Array], geometry: Geometry, spectra: Spectra, bins: range
) -> Array:
    """This rank's bins' share, on the grid."""
    total = np.zeros(geometry.grid.shape, np.float32)
    for transfer, field in zip(
        _regression(spectra)[bins].astype(np.float32), galaxies, strict=True
    ):
        total += np.asarray(filtered(field, transfer, geometry.ell_index))
    return total
