"""A kSZ sky over the whole sphere, made with healpy alone, in the files that a survey would have.

Only its spectra come from the package. The gas is ten times too dense, so that a low l_max gives a
clear signal.
"""

import healpy as hp
import numpy as np
from astropy.table import Table
from curved_sky import draw
from pixell import curvedsky, enmap

from kszhpc.config.schema import Cosmology
from kszhpc.theory import boltzmann, shells

EDGES, BIAS, PER_ARCMIN2, GAS, NOISE = [0.1, 0.2, 0.3, 0.4, 0.5], 1.5, 1.0, 10.0, 5.0
ARCMIN = np.radians(1 / 60)
# Each tells from longitudes and latitudes in degrees whether they are observed.
FOOTPRINTS = {
    "band": lambda lon, lat: (np.abs((lon + 180) % 360 - 170) < 90) & (lat > -30) & (lat < 45),
    "two caps": lambda lon, lat: (
        np.abs(hp.dir2vec(lon, lat, lonlat=True).T @ [0.6, 0.0, 0.8]) > 0.6
    ),
    "polar cap": lambda lon, lat: lat < -25,
    "whole": lambda lon, lat: lat < 91,
}


class SphereSky:
    def __init__(self, l_max, l_split, nside, seed=0, edges=EDGES):
        self.l_max, self.l_split, self.nside, self.edges = l_max, l_split, nside, edges
        random, length = np.random.default_rng(seed), l_max + l_split + 1
        theory = shells.shells(Cosmology(), np.array(edges), l_split, length)
        ell = hp.Alm.getlm(l_split)[0]
        roots = np.linalg.cholesky([theory.velocity.at(at) for at in range(l_split + 1)])
        white = np.array([draw(np.ones(l_split + 1), random) for _ in theory.z])
        self.velocities = np.einsum("iab,bi->ai", roots[ell], white, order="C")
        ksz, self.galaxies = 0, []
        for a, depth in enumerate(theory.optical_depth):
            matter = draw(theory.matter_cl[a], random)
            shot = draw(np.full(length, ARCMIN**2 / PER_ARCMIN2), random)
            self.galaxies.append(BIAS * matter + shot)
            momentum = (1 + hp.alm2map(matter, nside)) * hp.alm2map(self.velocities[a], nside)
            ksz = ksz - 2.7255e6 * GAS * depth / 299792.458 * momentum
        rest = draw(boltzmann.lensed_cmb(Cosmology(), length) + (NOISE * ARCMIN) ** 2, random)
        self.cmb = rest + hp.map2alm(ksz, length - 1, iter=1)

    def rotated(self, rotator):
        other = object.__new__(SphereSky)
        other.__dict__ = vars(self) | {"cmb": rotator.rotate_alm(self.cmb)}
        for name in ("velocities", "galaxies"):
            setattr(
                other, name, [rotator.rotate_alm(np.complex128(alm)) for alm in getattr(self, name)]
            )
        return other

    def write(self, folder, form="healpix"):
        """Returns a config for `kszhpc-prepare`, which `masked` adds a footprint to."""
        maps = {"cmb": self.cmb} | {f"g{a}": alm for a, alm in enumerate(self.galaxies)}
        for name, alm in maps.items():
            path = str(folder / f"{name}.fits")
            if form == "healpix":
                hp.write_map(
                    path, hp.alm2map(alm, self.nside), coord="C", dtype="f4", overwrite=True
                )
            else:
                geometry = enmap.fullsky_geometry(shape=(3 * self.nside, 6 * self.nside))
                enmap.write_map(
                    path, curvedsky.alm2map(np.complex64(alm), enmap.zeros(*geometry, "f4"))
                )
        (folder / "config.toml").write_text(
            f'[data]\npath = "dataset.h5"\n[output]\nfigure = false\noverwrite = true\n'
            f'[model]\nposterior = "velocity"\nl_max = {self.l_max}\nl_split = {self.l_split}\n'
            f"gas_fraction = {GAS}\n[experiment]\nnoise_uk_arcmin = {NOISE}\nbeam_arcmin = 0\n"
            f"[survey]\nz_edges = {self.edges}\nbias = {BIAS}\nper_arcmin2 = {PER_ARCMIN2}\n"
            '[prepare]\nsky = "curved"\n[prepare.cmb]\npath = "cmb.fits"\nunit = "uK"\n'
            f"[prepare.galaxies]\npaths = {[f'{name}.fits' for name in list(maps)[1:]]}\n"
            'kind = "overdensity"\npixel_window = false\n'
        )
        return folder / "config.toml"

    def truth(self, result):
        """On the result's pixels."""
        nside, pixels = int(result["healpix/nside"]), result["healpix/pixels"]
        return np.array([hp.alm2map(alm, nside)[pixels] for alm in self.velocities])


def masked(folder, observed, nside=128):
    """The keys that give both the CMB and the galaxies that footprint."""
    mask = observed(*hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True))
    hp.write_map(folder / "mask.fits", mask, coord="C", dtype="f4", overwrite=True)
    return [f"prepare.{name}_mask.path={folder}/mask.fits" for name in ("cmb", "galaxy")]


def scattered(count, lon, lat, random):
    """A catalogue that is uniform between those longitudes and latitudes."""
    sines = random.uniform(*np.sin(np.radians(lat)), count)
    columns = (
        random.uniform(*lon, count) % 360,
        np.degrees(np.arcsin(sines)),
        random.uniform(0.4, 1.1, count),
    )
    return Table([np.float64(column) for column in columns], names=("RA", "DEC", "Z"))
