"""The linear covariance of galaxies and the radial velocity, over all bins."""

from dataclasses import dataclass

import numpy as np

from kszhpc.config.schema import Cosmology
from kszhpc.sky.patch import Array
from kszhpc.theory.boltzmann import Universe, cache_key
from kszhpc.theory.cache import cached
from kszhpc.theory.photoz import Mixing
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
    """C_l between four fields in each shell, one field after the other.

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
        density, distortion = k * growth * mean, -rate * np.diff(slope, axis=0) / width
        potential = k * np.sqrt(primordial / power) * mean
        flow = velocity_windows(universe, edges, k, value)
        windows = np.concatenate([density, distortion, potential, flow])
        matrices.append((windows * (2 / np.pi * power * (k[1] - k[0]))) @ windows.T)
    return {"ell": nodes, "cl": np.array(matrices)}


@dataclass(frozen=True)
class LargeScales:
    """The linear theory of the true shells that the observed bins draw on."""

    basis: VelocityCovariance
    weights: Array  # of each shell in each bin's galaxies: (bins, shells)
    nearest_bin: Array  # whose bias a shell has
    own_shell: Array  # of each bin

    @classmethod
    def of(
        cls, cosmology: Cosmology, z_edges: Array, l_split: int, mixing: Mixing
    ) -> "LargeScales":
        own = np.arange(len(mixing.weights)) - mixing.first
        edges = np.maximum(mixing.shell_edges(z_edges), 0)
        used = np.concatenate(
            [own, np.flatnonzero(mixing.weights.any(0) & (np.diff(edges) > 1e-3))]
        )
        kept = slice(used.min(), used.max() + 1)
        basis = basis_covariance(cosmology, edges[kept.start : kept.stop + 1], l_split)
        return cls(basis, mixing.weights[:, kept], mixing.nearest_bin[kept], own - kept.start)

    def observables(self, bias: Array, f_nl: float) -> Array:
        """The matrix from the basis to (δg, v) of the first bin, of the second, and so on.

        In a shell, δg = b δ + the redshift-space term + 2 δ_c (b - 1) f_NL Φ (Dalal et al. 2008).
        """
        (bins, shells), b = self.weights.shape, bias[self.nearest_bin]
        matrix = np.zeros((bins, 2, 4, shells))
        factors = np.array([b, np.ones(shells), 2 * COLLAPSE_THRESHOLD * (b - 1) * f_nl])
        matrix[:, 0, :3] = self.weights[:, None] * factors
        matrix[np.arange(bins), 1, 3, self.own_shell] = 1
        return matrix.reshape(2 * bins, -1)
