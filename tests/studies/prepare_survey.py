"""The time and memory of `kszhpc-prepare` on files of a wide survey's size.

python tests/studies/prepare_survey.py FOLDER [--ranks 2]

It writes a 0.5′ CAR map with its ivar, a HEALPix mask with holes, and 5 million galaxies with 25
million randoms, over 5,500 deg²: 2 GB in all. Files that are there already are used again.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import healpy as hp
import numpy as np
import scipy.fft
from pixell import enmap

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from sphere_sky import scattered
from support import environment, launcher

from kszhpc.config.schema import Cosmology
from kszhpc.theory import boltzmann

LON, LAT, ARCMIN = (110, 243.7), (-10, 33), np.radians(1 / 60)
CONFIG = """
[data]
path = "dataset.h5"
[model]
l_split = 200
l_max = 8000
[experiment]
noise_uk_arcmin = 12
beam_arcmin = 1.4
[survey]
bins = 16
z_min = 0.4
z_max = 1.1
bias = 2.0
[prepare]
sky = "curved"
cmb = { path = "cmb.fits", unit = "uK" }
ivar = { path = "ivar.fits" }
cmb_mask = { path = "mask.fits" }
catalogue = { paths = "galaxies.fits", randoms = "randoms.fits" }
"""


def write(folder):
    """The CMB is drawn as if the map were flat, which costs `kszhpc-prepare` the same."""
    random, corners = np.random.default_rng(0), [[LAT[0] - 2, LON[1] + 2], [LAT[1] + 2, LON[0] - 2]]
    shape, wcs = enmap.geometry(np.radians(corners), res=0.5 * ARCMIN, proj="car")
    ny, nx = (scipy.fft.next_fast_len(n, True) for n in shape)
    ell = np.hypot(np.fft.fftfreq(ny).astype("f4")[:, None], np.fft.rfftfreq(nx).astype("f4"))
    every = np.arange(31000)
    cl = boltzmann.lensed_cmb(Cosmology(), len(every)) * hp.gauss_beam(1.4 * ARCMIN, every[-1]) ** 2
    root = np.float32(np.sqrt(cl + (12 * ARCMIN) ** 2) / (0.5 * ARCMIN))[(ell * 43200).astype("i4")]
    field = scipy.fft.irfft2(scipy.fft.rfft2(random.standard_normal((ny, nx), np.float32)) * root)
    enmap.write_map(str(folder / "cmb.fits"), enmap.enmap(field[: shape[0], : shape[1]], wcs))
    ivar = np.float32(enmap.pixsizemap(shape, wcs, broadcastable=True) / (12 * ARCMIN) ** 2)
    enmap.write_map(str(folder / "ivar.fits"), enmap.enmap(ivar * np.ones(shape, "f4"), wcs))
    mask, holes = np.ones(12 * 2048**2, np.uint8), scattered(2000, LON, LAT, random)
    for centre in hp.ang2vec(holes["RA"], holes["DEC"], lonlat=True):
        mask[hp.query_disc(2048, centre, 8 * ARCMIN)] = 0
    hp.write_map(folder / "mask.fits", mask, coord="C", overwrite=True)
    for name, count in (("galaxies", 5_000_000), ("randoms", 25_000_000)):
        scattered(count, LON, LAT, random).write(folder / f"{name}.fits", overwrite=True)
    (folder / "config.toml").write_text(CONFIG)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--ranks", type=int, default=2, help="0 only writes the files")
    arguments = parser.parse_args()
    if not (arguments.folder / "config.toml").exists():
        arguments.folder.mkdir(exist_ok=True)
        write(arguments.folder)
    if arguments.ranks:
        timed = ["/usr/bin/time", "-f", "a rank: %e s, %M kB", "kszhpc-prepare"]
        command = [
            *launcher(arguments.ranks),
            *timed,
            arguments.folder / "config.toml",
            "--overwrite",
        ]
        subprocess.run(command, env=environment(), check=True)
