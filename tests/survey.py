"""A small survey in ordinary files, for tests that then spoil one of them."""

import h5py
import numpy as np
from astropy.table import Table
from pixell import enmap

import kszhpc

ARCMIN = np.radians(1 / 60)
CONFIG = """
[data]
path = "d.h5"
[experiment]
noise_uk_arcmin = 10.0
beam_arcmin = 1.4
[survey]
z_edges = [0.5, 0.6, 0.7]
bias = 2.0
[model]
l_split = 300
l_max = 1500
[output]
figure = false
[prepare]
centre_deg = [30.0, 0.0]
pixels = 48
pixel_arcmin = 5.0
[prepare.cmb]
path = "cmb.fits"
unit = "uK"
"""
CATALOGUE = '[prepare.catalogue]\npaths = ["cat.fits"]\n'
SHAPE, WCS = enmap.geometry(np.radians([[-5, 35], [5, 25]]), res=4 * ARCMIN, proj="car")
DEC, RA = np.degrees(enmap.posmap(SHAPE, WCS))
FROM_CENTRE = np.hypot(RA - 30, DEC)


def cmb_map(seed=1):
    """With roughly the CMB's power."""
    ell = np.arange(6000.0)
    cl = 2 * np.pi * 3000 * np.exp(-((ell / 1100) ** 1.5)) / (ell**2 + 100**2) + (10 * ARCMIN) ** 2
    return enmap.rand_map(SHAPE, WCS, cl[None, None], seed=seed).astype("f4")


def points(count, seed=0):
    random = np.random.default_rng(seed)
    limits = {"RA": (27, 33), "DEC": (-3, 3), "Z": (0.5, 0.7)}
    return Table({name: random.uniform(*span, count) for name, span in limits.items()})


class Survey:
    def __init__(self, folder):
        self.folder, self.config = folder, folder / "c.toml"
        self.cmb, self.galaxies = cmb_map(), points(12000)
        self.write_map("cmb.fits", self.cmb)
        self.galaxies.write(folder / "cat.fits")
        self.config.write_text(CONFIG + CATALOGUE)

    def write_map(self, name, values, **cards):
        image = enmap.enmap(np.asarray(values, "f4"), WCS)
        enmap.write_map(str(self.folder / name), image, extra=cards)

    def use_galaxy_maps(self, values, kind, **cards):
        self.write_map("g.fits", values, **cards)
        density = "" if kind == "counts" else "\nper_arcmin2 = 0.05"
        self.config.write_text(
            CONFIG.replace("bias = 2.0", "bias = 2.0" + density)
            + f'[prepare.galaxies]\npaths = ["g.fits"]\nkind = "{kind}"\n'
        )

    def prepare(self, *keys):
        """The dataset's arrays."""
        path = kszhpc.make_dataset(kszhpc.load_config(self.config, keys), overwrite=True)
        with h5py.File(path) as file:
            return {f"{g}/{n}": file[g][n][()] for g in file for n in file[g]}
