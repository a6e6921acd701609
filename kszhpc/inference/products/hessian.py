"""The paper's error bars: the inverse Hessian of `velocity`, one band of l at a time."""

import numpy as np

from kszhpc.inference.posteriors.velocity import VelocityPosterior
from kszhpc.sky.modes import Modes
from kszhpc.sky.patch import Array


def hessian_bands(modes: Modes, rows: int, l_max: int, most_unknowns: int) -> list[range]:
    """Runs of rings. Couplings between two runs are neglected, so each is as long as allowed."""
    bands, first, size = [], 0, 0
    last = max(1, int(np.count_nonzero(modes.ring_ell <= l_max)))
    for ring, unknowns in enumerate(rows * modes.used[:last].sum(1)):
        if size and size + unknowns > most_unknowns:
            bands.append(range(first, ring))
            first, size = ring, 0
        size += unknowns
    return [*bands, range(first, last)]


def band_errors(posterior: VelocityPosterior, modes: Modes, rings: range) -> dict[str, Array]:
    """The error `power` in each of the rings, for all bins: (bins, rings)."""
    whitening = posterior.whitening
    chosen = np.zeros((whitening.size, *modes.shape), bool)
    chosen[:, rings] = modes.used[rings]
    places, columns = np.flatnonzero(chosen), []
    for place in places:
        unit = np.zeros(chosen.shape, np.float32)
        unit.flat[place] = 1
        product = posterior.hessian_product({"velocity": whitening.shaped(unit)})
        columns.append(np.asarray(product["velocity"]).ravel()[places])
    hessian, ring_of = np.array(columns, float), np.nonzero(chosen[0])[0]
    inverse = np.linalg.inv((hessian + hessian.T) / 2).reshape(2 * (len(chosen), len(ring_of)))
    factor = whitening.velocity_factor[ring_of]
    variance = np.einsum("mab,bmcm,mac->am", factor, inverse, factor, optimize=True)
    power = np.array([variance[:, ring_of == ring].mean(1) for ring in rings]).T
    return {"power": posterior.world.all_bins(power)}
