"""Do the maps have the power that the model says they have?"""

import logging

import numpy as np

from kszhpc.errors import InputError
from kszhpc.inference.maps import typical_variance
from kszhpc.inference.problem import Problem
from kszhpc.sky.patch import Array
from kszhpc.sky.power import Bands, convolve, harmonics

log = logging.getLogger(__name__)

TOLERATED = 1.35  # a ratio of powers beyond this is reported
ABSURD = 300.0  # and beyond this, refused
OVERRIDE = "Set data.check_power = false to go on regardless."


def cmb_power(problem: Problem, resolved_ksz: Array | None = None) -> dict[str, Array]:
    """Band powers of the CMB map, and what the model expects of them.

    `resolved_ksz`, on the grid and after the beam, is first taken out of both.
    Under a mask the map is first filled and whitened, or the bright large scales would leak
    into the faint small ones.
    """
    geometry, noise = problem.geometry, problem.noise
    grid, band = geometry.grid, geometry.band
    budget, temperature, window = problem.budget, problem.filled_temperature(), None
    expected = 1 / problem.inverse(
        budget.total() if resolved_ksz is None else budget.given_templates()
    )
    if resolved_ksz is not None:
        temperature = temperature - resolved_ksz
    floor = np.maximum.accumulate(expected[: band.l_max + 1][::-1])[::-1]
    expected[: band.l_split] = floor[: band.l_split]
    expected[band.l_max :] = np.maximum.accumulate(expected[band.l_max :])
    whitening = expected.astype(np.float32)[geometry.ell_index] ** -0.5
    if noise.taper is not None:
        temperature = temperature * noise.taper / np.sqrt(np.mean(noise.taper**2))
    elif noise.excess is not None:
        # Weighting by 1 / variance makes the mean power 1 / ⟨1 / C⟩, as expected above.
        window = (1 + noise.excess * grid.pixel_sr / floor[-1]) ** -0.5
    if window is None:
        modes = harmonics(temperature, grid.area_sr) * whitening
    else:
        modes = harmonics(convolve(temperature, whitening), grid.area_sr, window)
    bands = Bands(geometry.ell, grid.nx, np.geomspace(band.l_split, band.l_max, 13))
    model = bands.mean(expected[geometry.ell_index])
    return {
        "ell": bands.ell,
        "modes": bands.count,
        "measured_cl": bands.cross(modes, modes) * model,
        "model_cl": model,
        "scatter": np.hypot(
            np.sqrt(2 / bands.count), bands.mean(_ksz_scatter(problem)[geometry.ell_index]) / model
        ),
        "noise_cl": bands.mean(noise.even_cl[geometry.ell_index]),
    }


def _ksz_scatter(problem: Problem) -> Array:
    """A small patch holds few velocity modes, so its kSZ power strays from the mean."""
    budget, geometry = problem.budget, problem.geometry
    power, counts = budget.ring_power * budget.spectra.ksz_amplitude**2, geometry.modes.used.sum(1)
    modes = (counts @ power.sum(1)) ** 2 / (counts @ np.sum(power**2, axis=1))
    modes = max(1.0, modes * geometry.patch.area_sr / geometry.box.area_sr)
    return np.asarray(
        budget.spectra.beam**2 * budget.ksz_cl(budget.spectra.tracers.ee) * np.sqrt(2 / modes)
    )


def check_units(problem: Problem, source: str) -> None:
    """What can be told from the pixels alone, before anything is filtered."""
    maps, pixel_sr = problem.maps, problem.geometry.patch.pixel_sr
    if maps.ivar is not None:
        stated = problem.stated_noise_cl[problem.geometry.band.l_max]
        ratio = typical_variance(maps.ivar) * pixel_sr / stated
        if not 1 / ABSURD**1.5 < ratio < ABSURD / 10:
            raise InputError(
                f"{source}: cmb/ivar implies {ratio:.2g} times the noise power of cmb/noise_cl. It "
                f"must be in 1/µK² for each pixel, not 1/K² or a relative weight. {OVERRIDE}"
            )


def refuse_absurd_cmb(power: dict[str, Array], source: str) -> None:
    ratio = power["measured_cl"] / power["model_cl"]
    absurd = (ratio < 1 / ABSURD) | (ratio > ABSURD)
    if absurd.mean() > 0.25:
        typical = float(np.median(ratio[absurd]))
        if typical > 1:
            cause = "Is the map scaled to µK twice, or deconvolved while the noise is not?"
        elif ratio[0] > 30 * ratio[-1]:
            cause = "Is the noise D_l = l(l+1) C_l / 2π where C_l is needed, or in µK-arcmin?"
        else:
            cause = "Is the map in K or mK (or ΔT/T) where µK is needed?"
        raise InputError(
            f"{source}: cmb/temperature has {typical:.2g} times the power that the CMB, beam and "
            f"noise predict. {cause} {OVERRIDE}"
        )


def check_cmb(power: dict[str, Array], source: str, apodised: bool = False) -> None:
    refuse_absurd_cmb(power, source)
    ratio, ell, scatter = power["measured_cl"] / power["model_cl"], power["ell"], power["scatter"]
    off = np.abs(np.log(np.maximum(ratio, 1e-30))) > np.log(TOLERATED) + 2 * scatter
    if not off.any():
        return
    worst = int(np.argmax(np.abs(np.log(np.maximum(ratio, 1e-30))) * off))
    sky = power["noise_cl"] < 0.2 * power["model_cl"]
    if off[0] and off.sum() > 0.7 * len(off):
        cause = "the map's calibration or units"
    elif (off & sky).any():
        sign = "wider" if ratio[off & sky][0] < 1 else "narrower"
        cause = f"the beam (the map's looks {sign} than stated) or a pixel window, or foregrounds"
    else:
        cause = "the noise level, the beam (is the noise curve deconvolved?), or foregrounds"
    if apodised and ratio[worst] > 1:
        cause = f"model.apodisation_arcmin (a narrow taper leaks the CMB), or else {cause}"
    log.warning(
        "%s: the CMB map has %.2g times the expected power at l = %.0f. Check %s; the velocities "
        "and their errors are biased until the two agree",
        *(source, ratio[worst], ell[worst], cause),
    )


def check_galaxies(problem: Problem, moments: Array, source: str) -> None:
    """`moments` holds each bin's mean, least value and variance."""
    mean, least, variance = moments.T
    spectra, patch = problem.spectra, problem.geometry.patch
    if (counts := np.flatnonzero((least >= 0) & (mean > 0))).size:
        raise InputError(
            f"{source}: galaxies/overdensity is never negative in bin {counts[0]} (mean "
            f"{mean[counts[0]]:.3g}), so it looks like counts or 1 + δ. Store n / n̄ - 1. {OVERRIDE}"
        )
    weights = np.bincount(problem.geometry.ell_index.ravel(), minlength=problem.geometry.length)
    shot = spectra.shot_noise
    expected = (spectra.observed_gg @ weights / weights.sum() + shot) / patch.pixel_sr
    ratio = np.nan_to_num(variance / expected, nan=1.0)
    worst = int(np.argmax(np.abs(np.log(np.maximum(ratio, 1e-30)))))
    found = (
        f"bin {worst} has {ratio[worst]:.2g} times the variance of its clustering and shot noise"
    )
    if np.median(ratio) < 1 / ABSURD:
        raise InputError(
            f"{source}: galaxies/overdensity: {found}. Is galaxies/number_density per square "
            f"degree or arcminute where per steradian is needed? {OVERRIDE}"
        )
    if not 1 / 2.5 < ratio[worst] < 2.5:
        log.warning(
            "%s: %s. Check galaxies/number_density (per steradian, in the bin) and galaxies/bias, "
            'or set model.spectra = "measured"',
            *(source, found),
        )


def check_all(
    problem: Problem, moments: Array, source: str, wanted: bool, fitting: bool = False
) -> dict[str, Array]:
    """On every rank. Returns the CMB map's band powers, which are measured even if not `wanted`.

    When `fitting`, the kSZ's power is not known yet, so only an absurd power counts.
    """
    if wanted:
        check_units(problem, source)
        check_galaxies(problem, moments, source)
    problem.filled_temperature()  # on every rank, since later filtering starts from it
    power = problem.world.once(lambda: cmb_power(problem))
    if wanted and fitting:
        refuse_absurd_cmb(power, source)
    elif wanted:
        check_cmb(power, source, apodised=problem.noise.taper is not None)
    return power
