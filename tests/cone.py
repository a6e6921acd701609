"""Datasets from the N-body light cone of the shared samples, made with NumPy alone."""

import h5py
import numpy as np

SIDE, PIXEL = 256, np.radians(1.72 / 60)
ELL = np.arange(9001)
TSZ = {90: 1.67, 150: 1.0, 220: -0.04}
CIB = {90: 0.26, 150: 1.0, 220: 3.3}


def multipoles(side):
    return np.hypot(*np.meshgrid(*[2 * np.pi * np.fft.fftfreq(side, PIXEL)] * 2))


def spectrum(first, second=None):
    """A cubic in ln l through the band powers."""
    window = np.outer(
        *[
            np.sin(np.pi / 2 * np.minimum(np.arange(SIDE), np.arange(SIDE)[::-1]).clip(0, 6) / 6)
            ** 2
        ]
        * 2
    )
    a, b = (
        np.fft.fft2((m - m.mean()) * window, norm="ortho")
        for m in (first, first if second is None else second)
    )
    band = np.digitize(multipoles(SIDE), edges := np.geomspace(400, 8000, 16))
    power = (a * b.conj()).real * PIXEL**2 / np.mean(window**2)
    means, centres = (
        [power[band == i].mean() for i in range(1, 16)],
        (edges[1:] * edges[:-1]) ** 0.5,
    )
    fit = np.polynomial.Polynomial.fit(
        np.log(centres), np.log(np.maximum(means, 1e-30)), 3, w=centres**0.5
    )
    return np.exp(fit(np.log(ELL.clip(300, 8000))))


def filtered(field, transfer):
    return np.fft.ifft2(np.fft.fft2(field) * np.interp(multipoles(len(field)), ELL, transfer)).real


def gaussian(cl, random):
    return filtered(random.standard_normal((2 * SIDE, 2 * SIDE)), np.sqrt(cl) / PIXEL)


def write_cone(shared, path, seed, sample="lsst", foregrounds="none", channels=((150, 1.0, 1.0),)):
    """`channels` are frequency, noise in µK-arcmin and beam. The tSZ and the CIB have D_3000 = 4 and
    10 µK² at 150 GHz, of which 30% is from other redshifts.
    """
    cone, random = np.load(shared / "samples/nbody/cone.npz"), np.random.default_rng(seed)
    counts, tau = cone[sample].astype(float), cone["tau"].astype(float)
    density = counts.mean((1, 2)) / PIXEL**2
    galaxies, electrons = (m / m.mean((1, 2), keepdims=True) - 1 for m in (counts, tau))
    ee = np.array([spectrum(e) for e in electrons])
    ge = np.array([spectrum(g, e) for g, e in zip(galaxies, electrons, strict=True)])
    total = np.array([spectrum(g) for g in galaxies])
    gg = np.maximum(total - 1 / density[:, None], ge**2 / ee)

    def grown(field):
        return np.pad(field - field.mean(), (0, SIDE), "reflect")

    extra = 3 * spectrum(cone["ksz"])
    sky = gaussian(cone["ctt"] + extra, random) + grown(cone["ksz"])
    traced = [-cone["pressure"].astype(float), np.sum(np.maximum(1 + electrons, 0) ** 0.7, axis=0)]
    sizes = [level * 2 * np.pi / 3000**2 * (foregrounds != "none") for level in (4, 10)]
    traced = [
        field * np.sqrt(size / spectrum(field)[3000])
        for field, size in zip(traced, sizes, strict=True)
    ]
    others = [0.3 * spectrum(field) for field in traced]
    together = 0.7 * spectrum(traced[0] + traced[1])  # at 150 GHz, where they partly cancel
    emission, same = [gaussian(cl, random) for cl in others], gaussian(together, random)
    if foregrounds == "traced":
        emission = [
            rest + 0.7**0.5 * grown(field) for rest, field in zip(emission, traced, strict=True)
        ]
    else:
        assert foregrounds == "none" or [channel[0] for channel in channels] == [150]
        emission[0] += same
    extra = extra + together + sum(others)
    maps, noises, beams = [], [], []
    for frequency, noise, fwhm in channels:
        beams.append(np.exp(-((ELL * np.radians(fwhm / 60)) ** 2) / 16 / np.log(2)))
        noises.append(np.full(len(ELL), np.radians(noise / 60) ** 2))
        seen = filtered(
            sky + TSZ[frequency] * emission[0] + CIB[frequency] * emission[1], beams[-1]
        )
        maps.append((seen + gaussian(noises[-1], random))[:SIDE, :SIDE])
    entries = {"cmb/temperature": maps, "cmb/noise_cl": noises, "cmb/beam": beams}
    if len(channels) > 1:
        entries["cmb/frequency_ghz"] = [channel[0] for channel in channels]
    else:
        entries = {name: values[0] for name, values in entries.items()} | {"cmb/extra_cl": extra}
    large = (ELL <= 700).astype(float)
    velocity = [
        filtered(np.pad(v.astype(float), (0, SIDE), "reflect"), large)[:SIDE, :SIDE]
        for v in cone["velocity"]
    ]
    with h5py.File(path, "w") as file:
        file.attrs.update(format="kszhpc-dataset", version=2, pixel_arcmin=1.72, periodic=False)
        file.update(entries | {"truth/velocity": velocity, "galaxies/overdensity": galaxies})
        file.update({"galaxies/z_edges": cone["z_edges"], "galaxies/number_density": density})
        file.update({"spectra/P_gg": gg, "spectra/P_ge": ge, "spectra/P_ee": ee})
        file["galaxies/bias"] = np.mean(ge[:, 700:1500] / ee[:, 700:1500], axis=1)
