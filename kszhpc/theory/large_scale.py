"""The linear covariance of galaxies and the radial velocity, over all bins."""

import numpy as np

from kszhpc.config.schema import Cosmology
from kszhpc.sky.patch import Array
from kszhpc.theory.boltzmann import Universe, cache_key
from kszhpc.theory.cache import cached
from kszhpc.theory.velocity import (
    VelocityCovariance,
    bessel,
    multipole_nodes,
    velocity_windows,
    wavenumbers,
)

COLLAPSE_THRESHOLD = 1.686
PIVOT_PER_MPC = 0.05


def basis_covariance(cosmology: Cosmology, z_edges: Array, l_split: int) -> VelocityCovariance:
    """C_l between four fields in each bin, one field after the other.

    They are the matter δ, the redshift-space term -∂v/∂χ / aH, the primordial potential Φ and v.
    """
    inputs = [cache_key(cosmology), np.round(z_edges, 9).tolist(), l_split]
    table = cached("large-scale", inputs, lambda: _tables(cosmology, z_edges, l_split))
    return VelocityCovariance(table["ell"], table["cl"])


def _tables(cosmology: Cosmology, z_edges: Array, l_split: int) -> dict[str, Array]:
    universe = Universe(cosmology, z_edges[-1])
    edges = universe.chi_mpc(z_edges)
    z, width = universe.redshift((edges[1:] + edges[:-1]) / 2), np.diff(edges)[:, None]
    growth = universe.growth(z)[:, None]
    rate = (universe.velocity_growth(z) * (1 + z) / universe.hubble(z))[:, None]  # f D
    nodes, matrices = multipole_nodes(l_split), []
    for ell in nodes.astype(int):
        k = wavenumbers(ell, edges)
        power = universe.linear_power(k)
        integral, value, slope = bessel(ell, np.outer(edges, k), (-1, 0, 1))
        mean = np.diff(integral, axis=0) / (k * width)  # of j_l over the bin
        primordial = (
            9 / 25 * 2 * np.pi**2 * cosmology.As * (k / PIVOT_PER_MPC) ** (cosmology.ns - 1) / k**3
        )
        windows = np.concatenate(
            [
                k * growth * mean,
                -rate * np.diff(slope, axis=0) / width,
                k * np.sqrt(primordial / power) * mean,
                velocity_windows(universe, edges, k, value),
            ]
        )
        matrices.append((windows * (2 / np.pi * power * (k[1] - k[0]))) @ windows.T)
    return {"ell": nodes, "cl": np.array(matrices)}


def observables(bias: Array, f_nl: float) -> Array:
    """The matrix from those fields to (δg, v) of the first bin, (δg, v) of the second, and so on.

    δg = b δ + the redshift-space term + 2 δ_c (b - 1) f_NL Φ (Dalal et al. 2008).
    """
    bins = np.arange(len(bias))
    matrix = np.zeros((len(bins), 2, 4, len(bins)))
    matrix[bins, 0, 0, bins] = bias
    matrix[bins, 0, 1, bins] = 1
    matrix[bins, 0, 2, bins] = 2 * COLLAPSE_THRESHOLD * (bias - 1) * f_nl
    matrix[bins, 1, 3, bins] = 1
    return matrix.reshape(2 * len(bins), -1)
