"""`kszhpc-spectra` against NaMaster on the exported QE, over the mocks of spectra.py.

python tests/studies/namaster.py [--seeds 6]

It needs `pip install pymaster`.
"""

import healpy as hp
import numpy as np
import pymaster
from common import new_mock, parser_for, scratch_config
from spectra import CONFIG, ONE_MAP

import kszhpc
from kszhpc.data.dataset import Dataset
from kszhpc.data.result import read_spectra
from kszhpc.report.curved_export import write_healpix

NSIDE, VELOCITY_BIAS = 32, 0.4


def galaxy_maps(path):
    """Averaged in HEALPix pixels, as an analyst would have them."""
    with Dataset(path) as dataset:
        grid, weights = dataset.header.patch, dataset.completeness(0) * dataset.header.patch.areas
        pixels = hp.ang2pix(NSIDE, *np.meshgrid(grid.lon_deg, grid.lat_deg), lonlat=True).ravel()
        sums = [
            np.bincount(pixels, (weights * field).ravel(), 12 * NSIDE**2)
            for field in (1, *map(dataset.galaxies, range(dataset.header.bins)))
        ]
    return np.array(sums[1:]) / np.maximum(sums[0], 1e-9), sums[0] > 0


def by_namaster(config, edges):
    """C^vg in those bands: (bins, bins, bands)."""
    folder, (galaxies, seen) = config.output.directory, galaxy_maps(config.data.path)
    write_healpix(kszhpc.reconstruct(config), folder, NSIDE)
    velocity, coverage = (
        hp.read_map(folder / f"{name}_healpix.fits", field=range(len(galaxies)))
        for name in ("qe", "coverage")
    )
    weight = coverage.clip(0).mean(0) * seen
    fields = [
        [
            pymaster.NmtField(weight, [(m - np.average(m, weights=weight)) * (weight > 0)])
            for m in maps
        ]
        for maps in (velocity, galaxies)
    ]
    cuts = np.unique([*np.floor(edges).astype(int) + 1, 30, 41, 60, 3 * NSIDE])
    bands = pymaster.NmtBin.from_edges(cuts[:-1], cuts[1:])
    workspace = pymaster.NmtWorkspace.from_fields(fields[0][0], fields[1][0], bands)
    coupled = [[pymaster.compute_coupled_cell(v, g) for g in fields[1]] for v in fields[0]]
    return np.array(
        [[workspace.decouple_cell(cl)[0, : len(edges) - 1] for cl in row] for row in coupled]
    )


if __name__ == "__main__":
    pulls = []
    with scratch_config(CONFIG) as path:
        for seed in range(parser_for(__doc__, {}, seeds=6).parse_args().seeds):
            keys = [f"simulate.seed={seed}", f"simulate.velocity_bias={VELOCITY_BIAS}"]
            keys += [
                "model.posterior=velocity",
                "errors.null_tests=0",
                "spectra.band_edges=[4.5,8.5,12.5,16.5]",
            ]
            kszhpc.measure_spectra(config := new_mock(path, [*ONE_MAP, *keys]))
            ours = read_spectra(config.output.directory)[0]
            both = np.array([ours["vg"], by_namaster(config, ours["band_edges"])])
            pulls.append((both - VELOCITY_BIAS * ours["vg_theory"]) / ours["vg_sigma"])
            first, second = np.moveaxis(pulls, 1, 0)
            print(f"{seed + 1} mocks, rms in units of our σ, at l = {ours['ell'].round(1)}")
            for name, values in (
                ("ours", first),
                ("NaMaster", second),
                ("their difference", first - second),
            ):
                print(
                    f"  {name}: {np.sqrt(np.mean(values**2, axis=(0, 1, 2))).round(2)}", flush=True
                )
