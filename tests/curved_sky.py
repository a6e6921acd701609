"""A kSZ sky on the sphere, made with healpy and pixell alone.

Only its spectra come from the package. The gas is ten times too dense, so that two bins on a
small patch give a clear signal.
"""

import healpy as hp
import numpy as np
from pixell import curvedsky, enmap

from kszhpc.config.schema import Cosmology
from kszhpc.theory import boltzmann, shells

L_MAX, NSIDE = 4700, 2048
EDGES, BIAS, PER_ARCMIN2, GAS = [0.5, 0.6, 0.7], 1.5, 3.0, 10.0
CENTRE, HALF_SIZE = (1.0, -32.0), 5.5  # degrees; the map crosses RA = 0
CONFIG = f"""
[data]
path = "dataset.h5"
[model]
l_max = 4400
gas_fraction = {GAS}
prior = "diagonal"
[survey]
z_edges = {EDGES}
bias = {BIAS}
per_arcmin2 = {PER_ARCMIN2}
[output]
fits = true
healpix_nside = 256
figure = false
[prepare]
centre_deg = {list(CENTRE)}
pixels = [180, 220]
pixel_arcmin = 2.0
"""


def draw(cl, random):
    root = np.sqrt(cl / 2).astype(np.float32)
    scale = np.concatenate([root[m:] for m in range(len(cl))])
    real, imaginary = random.standard_normal((2, len(scale)), np.float32) * scale
    real[: len(cl)] *= 2**0.5  # m = 0 is real
    imaginary[: len(cl)] = 0
    return real + 1j * imaginary


def on_car(alm):
    wide = HALF_SIZE * 1.45
    box = np.radians(
        [[CENTRE[1] - HALF_SIZE, CENTRE[0] + wide], [CENTRE[1] + HALF_SIZE, CENTRE[0] - wide]]
    )
    geometry = enmap.geometry(box, res=np.radians(1.5 / 60), proj="car")
    return curvedsky.alm2map(alm, enmap.zeros(*geometry, np.float32))


def on_healpix(alm):
    """Only the rings near the patch are filled."""
    low, high = np.radians(90 - CENTRE[1] + np.array([-HALF_SIZE - 1, HALF_SIZE + 1]))
    return curvedsky.alm2map_healpix(
        alm, np.zeros(12 * NSIDE**2, np.float32), theta_min=low, theta_max=high
    )


def write_sky(folder, noise_cl, beam):
    """Writes cmb-*.fits and galaxies-*-N.fits. Returns each bin's velocity as alm."""
    random, length = np.random.default_rng(5), L_MAX + 1
    theory = shells.shells(Cosmology(), np.array(EDGES), 700, length)
    power = theory.velocity.diagonal(np.arange(701)).T
    velocities, matter = (
        [draw(cl, random) for cl in power],
        [draw(cl, random) for cl in theory.matter_cl],
    )
    shot = np.full(length, np.radians(1 / 60) ** 2 / PER_ARCMIN2)
    galaxies = [BIAS * alm + draw(shot, random) for alm in matter]
    rest = draw(boltzmann.lensed_cmb(Cosmology(), length) * beam**2 + noise_cl, random)
    for form, synthesise in (("car", on_car), ("healpix", on_healpix)):
        maps = {"cmb": synthesise(rest)}
        for a, depth in enumerate(theory.optical_depth):
            # ΔT = -T τ (1 + δ) v / c. The velocity is smooth, so the beam acts on δ alone.
            gas = 1 + synthesise(hp.almxfl(matter[a], beam).astype(np.complex64))
            maps["cmb"] -= (
                np.float32(2.7255e6 * GAS * depth / 299792.458) * gas * synthesise(velocities[a])
            )
            maps[f"galaxies{a}"] = synthesise(galaxies[a])
        for name, values in maps.items():
            path = str(folder / f"{name}-{form}.fits")
            if form == "car":
                enmap.write_map(path, values)
            else:
                hp.write_map(path, values, coord="C")
    return velocities


def sections(folder, form):
    return (
        f'[prepare.cmb]\npath = "{folder}/cmb-{form}.fits"\nunit = "uK"\n'
        f'[prepare.galaxies]\npaths = ["{folder}/galaxies0-{form}.fits", "{folder}/galaxies1-{form}.fits"]\n'
        'kind = "overdensity"\npixel_window = false\n'
    )
