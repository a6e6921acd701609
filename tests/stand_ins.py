"""Files with the names, headers and columns of ACT DR6, Planck's mask and DESI's LRGs, but small.

One sky is behind them all. It is drawn here with healpy, pixell and FFTs; only its spectra come from
the package. Its electrons have the halo model's cross power with galaxies of the density that is
found, times `GAS` and `VELOCITY_BIAS`.
"""

import healpy as hp
import numpy as np
from astropy.table import Table
from curved_sky import draw
from pixell import curvedsky, enmap
from scipy import fft

from kszhpc.config.schema import Cosmology
from kszhpc.theory import boltzmann, halos, shells
from kszhpc.theory.large_scale import LargeScales
from kszhpc.theory.photoz import Mixing

ARCMIN, PIXEL = np.radians(1 / 60), np.radians(3 / 60)
L_MAX, L_SPLIT, BIAS, GAS, VELOCITY_BIAS, PER_ARCMIN2 = 2800, 100, 2.1, 10, 0.4, 0.03
EDGES = np.linspace(0.3, 1.1, 9)  # of the true shells; the first and last are outside the bins
CHANNELS = {90: (2.1, 14, -1.6, 0.4), 150: (1.4, 14, -1.0, 1.0)}  # beam, noise, tSZ and CIB
SHAPE, WCS = enmap.geometry(np.radians([[-15, 24], [15, -24]]), res=PIXEL, proj="car")
ELL = np.rint(np.hypot(fft.fftfreq(SHAPE[0])[:, None], fft.rfftfreq(SHAPE[1])) * 2 * np.pi / PIXEL)
ELL = ELL.astype(int)
LENGTH = ELL.max() + 1
WINDOW = np.sinc(fft.fftfreq(SHAPE[0]))[:, None] * np.sinc(fft.rfftfreq(SHAPE[1]))
AREAS = np.asarray(enmap.pixsizemap(SHAPE, WCS))
OVERRIDES = [
    *(f"model.l_max={L_MAX}", f"model.l_split={L_SPLIT}", f"model.gas_fraction={GAS}"),
    *("survey.bins=6", f"survey.z_edges={EDGES[1:-1].round(3).tolist()}"),
    "model.transforms=strips",  # as at the real size
    "solver.tolerance=0.02",
    "survey.magnification_slope=0.4",  # at which lensing has no effect
]


def filtered(field, factor):
    return fft.irfft2(fft.rfft2(field) * factor, SHAPE)


def gaussian(cl, random):
    return filtered(random.standard_normal(SHAPE), np.sqrt(cl[ELL]) / PIXEL)


def clumps(cl, random):
    """A positive density with roughly that power above L_SPLIT, and the power that it does have."""
    small = np.arange(LENGTH) > L_SPLIT
    field = gaussian(cl * small, random)
    density = np.exp(field * np.sqrt(np.log1p(field.var()) / field.var()))
    density /= filtered(density, ~small[ELL]).clip(0.2 * density.mean())
    bands = (ELL // 50).ravel()
    power = np.abs(fft.rfft2(density - 1).ravel()) ** 2 * PIXEL**2 / density.size
    return density, (np.bincount(bands, power) / np.bincount(bands))[ELL // 50]


def large_scales(random):
    """Each shell's δg and velocity."""
    theory = LargeScales.of(Cosmology(), EDGES, L_SPLIT, Mixing.exact(len(EDGES) - 1))
    rows = theory.observables(np.full(len(EDGES) - 1, BIAS), 0)
    covariances = [rows @ theory.basis.at(ell) @ rows.T for ell in range(L_SPLIT + 1)]
    values, vectors = np.linalg.eigh(covariances)
    roots = (vectors * values.clip(0)[:, None] ** 0.5)[hp.Alm.getlm(L_SPLIT)[0]]
    white = np.array([draw(np.ones(L_SPLIT + 1), random) for _ in rows])
    alms = np.einsum("iab,bi->ai", roots, white, order="C")
    maps = np.array([curvedsky.alm2map(alm, enmap.zeros(SHAPE, WCS)) for alm in alms])
    return maps[::2], maps[1::2]


def scatter(expected, random):
    """RA and Dec of points with that mean number in each pixel."""
    places = np.repeat(np.arange(expected.size), random.poisson(expected).ravel())
    places = np.unravel_index(random.permutation(places), SHAPE)
    dec, ra = np.degrees(
        enmap.pix2sky(SHAPE, WCS, places + random.uniform(-0.5, 0.5, np.shape(places)))
    )
    return ra % 360, dec


def imaging(ra, dec, prefix):
    """The columns that are cut on: a dusty corner, a shallow stripe, and holes around stars."""
    east = (ra + 180) % 360 - 180
    exposures = np.int16(np.where((np.abs(east + 10) < 1) & (dec < -5), 1, 3))
    return Table(
        {"RA": ra, "DEC": dec, "EBV": np.float32(0.3 * np.exp(-np.hypot(east - 24, dec - 15) / 10))}
        | {f"{prefix}NOBS_{band}": exposures for band in "GRZ"}
        | {"MASKBITS": 0 * exposures, "PHOTSYS": np.full(len(ra), b"S")}
        | {"lrg_mask": np.uint8(np.hypot(ra % 6 - 3, dec % 6 - 3) < 0.5)}
    )


def depth(dec):
    """The share of galaxies that is found, which the catalogues' weights undo."""
    return 0.9 + 0.1 * np.sin(dec / 3)


class StandIns:
    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        theory = shells.shells(Cosmology(), EDGES, L_SPLIT, LENGTH)
        per_sr = np.full(len(theory.z), PER_ARCMIN2 / ARCMIN**2)
        spectra = halos.halo_spectra(Cosmology(), EDGES, per_sr * depth(0), LENGTH)
        self.ksz, self.tsz, self.cib = np.zeros((3, *SHAPE))
        rows = []
        for a, (overdensity, velocity) in enumerate(zip(*large_scales(random), strict=True)):
            density, power = clumps(spectra.gg[a], random)
            # Galaxies are spread evenly within these pixels, which smooths them by WINDOW.
            electrons = filtered(density - 1, (ELL > L_SPLIT) * spectra.ge[a][ELL] / power / WINDOW)
            depth_uk = -2.7255e6 * GAS * VELOCITY_BIAS * theory.optical_depth[a] / 299792.458
            self.ksz += depth_uk * (1 + electrons) * velocity
            density = density * np.maximum(1 + overdensity, 0)
            self.tsz += 0.15 * filtered(density, 1 / (1 + (ELL / 3000) ** 2))
            self.cib += 0.5 * density**0.7
            ra, dec = scatter(density * per_sr[a] * AREAS, random)
            found = random.uniform(size=len(ra)) < depth(dec)
            rows.append(np.array([ra, dec, random.uniform(*EDGES[a : a + 2], len(ra))])[:, found])
        self.galaxies = random.permutation(np.hstack(rows), axis=1)

    def randoms(self):
        return scatter(0.12 / ARCMIN**2 * AREAS, self.random)

    def write_act(self, folder):
        ell, (dec, ra) = np.arange(20000), np.degrees(enmap.posmap(SHAPE, WCS))
        cl = boltzmann.lensed_cmb(Cosmology(), LENGTH)
        sky = gaussian(cl, self.random) + self.ksz
        for ghz, (fwhm, noise, tsz, cib) in CHANNELS.items():
            beam = hp.gauss_beam(fwhm * ARCMIN, ell[-1])
            name = f"coadd_pa5_f{ghz:03d}_night_beam_tform_jitter_cmb.txt"
            np.savetxt(folder / name, np.transpose([ell, 2e-7 * beam, 1e-10 * beam, 0 * beam]))
            level = noise * (1 + 0.3 * np.sin(ra / 8)) * np.where(dec < -13.5, 8, 1)
            ivar = AREAS / (level * ARCMIN) ** 2
            maps = self.random.standard_normal((3, *SHAPE)) / np.sqrt(ivar)
            maps[0] += filtered(sky + tsz * self.tsz + cib * self.cib, beam[ELL] * WINDOW)
            maps[0] += gaussian((noise * ARCMIN) ** 2 * (1000 / (ell + 100)) ** 3, self.random)
            for kind, values in (("map_srcfree", maps), ("ivar", ivar)):
                path = folder / f"act-planck_dr6.02_coadd_AA_daynight_f{ghz:03d}_{kind}.fits"
                enmap.write_map(str(path), enmap.enmap(np.float32(values), WCS))
        latitude = np.abs(hp.pix2ang(128, np.arange(12 * 128**2), nest=True, lonlat=True)[1])
        hp.write_map(
            folder / "HFI_Mask_GalPlane-apo0_2048_R2.00.fits",
            [latitude > 55, latitude > 45],
            column_names=["GAL020", "GAL070"],
            extra_header=[("COORDSYS", "GALACTIC")],
            nest=True,
            dtype=np.uint8,
        )

    def write_legacy(self, folder):
        ra, dec, z = self.galaxies
        sigma = self.random.uniform(0.012, 0.035, len(z)) * 1.7
        table = imaging(ra, dec, "PIXEL_")
        table["Z_PHOT_MEDIAN"] = np.float32(z + sigma * self.random.standard_normal(len(z)))
        table["pz_bin"] = np.int16(np.digitize(table["Z_PHOT_MEDIAN"], [0.4, 0.54, 0.713, 0.86]))
        table.write(folder / "dr9_lrg_pzbins.fits")
        sigma[::5000] = -99
        errors = {"Z_PHOT_MEAN": table["Z_PHOT_MEDIAN"], "Z_PHOT_STD": np.float32(sigma)}
        Table(errors).write(folder / "dr9_lrg_pz.fits")
        Table({"weight": 1 / depth(dec)}).write(folder / "dr9_lrg_pzbins-weights.fits")
        for index in range(4):
            table = imaging(*self.randoms(), "")
            table[["lrg_mask"]].write(folder / f"randoms-1-{index}-lrgmask_v1.1.fits.gz")
            del table["lrg_mask"]
            table.write(folder / f"randoms-1-{index}.fits")

    def write_dr1(self, folder):
        """The two caps are the two ends of the patch."""

        def write(name, ra, dec, z, weight):
            table = Table(
                {"RA": ra, "DEC": dec, "Z": z, "WEIGHT": weight, "WEIGHT_FKP": 1 / (1 + z)}
            )
            for cap, rows in (("NGC", (ra > 2) & (ra < 180)), ("SGC", (ra > 180) & (ra < 358))):
                table[rows].write(folder / name.format(cap))

        write("LRG_{}_clustering.dat.fits", *self.galaxies, 1 / depth(self.galaxies[1]))
        for index in range(4):
            ra, dec = self.randoms()
            z = self.random.choice(self.galaxies[2], len(ra))
            write(f"LRG_{{}}_{index}_clustering.ran.fits", ra, dec, z, np.ones(len(ra)))
