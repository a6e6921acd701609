"""Spectra and compressed fits over curved mocks with a mask, photo-z errors and foregrounds.

python tests/studies/spectra.py [CASE ...] [--seeds 40] [KEY=VALUE ...]
"""

import h5py
import numpy as np
from common import new_mock, parser_for, scratch_config

import kszhpc
from kszhpc.data.result import read_spectra

TRUTH = {"velocity_bias": 0.4, "galaxy_bias": 1.0, "f_nl": 100.0}
CONFIG = f"""
[model]
l_max = 780
l_split = 40
gas_fraction = 10
[survey]
z_edges = [0.1, 0.18, 0.26, 0.34, 0.42, 0.5]
sigma_z = 0.02
bias = 2.0
per_arcmin2 = 0.05
[simulate]
sky = "curved"
ra_deg = [280, 80]
dec_deg = [-30, 50]
holes = 30
hole_arcmin = 60
noise_variation = 2
foregrounds = "traced"
tsz_uk2 = 100
cib_uk2 = 250
[fit]
parameters = {list(TRUTH)}
samples = 600
"""
ONE_MAP = ["experiment.noise_uk_arcmin=60", "experiment.beam_arcmin=5"]
CHANNELS = (
    "simulate.channels=[{frequency_ghz=90,noise_uk_arcmin=80,beam_arcmin=7},"
    "{frequency_ghz=150,noise_uk_arcmin=80,beam_arcmin=5}]"
)
CASES = {
    "signal": (TRUTH, ONE_MAP),
    "channels": (TRUTH, [CHANNELS, "survey.magnification_slope=1.0", "fit.l_min=4"]),
    "no_ksz": (TRUTH | {"velocity_bias": 0.0}, ONE_MAP),
}


def chi2(folder, expected):
    """Of all of C^vg, over its degrees of freedom."""
    with h5py.File(folder / "spectra.h5") as file:
        left, covariance = (file["vg"][()] - expected).ravel(), file["covariance/vg"][()]
    sigma = np.sqrt(np.diag(covariance := covariance.reshape(len(left), -1)))
    return (
        (left / sigma)
        @ np.linalg.solve(covariance / np.outer(sigma, sigma), left / sigma)
        / len(left)
    )


def study(path, seeds, truth, keys):
    rows = []
    for seed in seeds:
        given = [*keys, f"simulate.seed={seed}", *(f"simulate.{n}={v}" for n, v in truth.items())]
        summary = kszhpc.measure_spectra(config := new_mock(path, given))
        fit, arrays = kszhpc.fit(config), read_spectra(config.output.directory)[0]
        row = {f"pull of {n}": (fit[n]["mean"] - v) / fit[n]["sigma"] for n, v in truth.items()}
        row |= {f"σ of {n}": fit[n]["sigma"] for n in truth}
        row |= {
            "detection": summary["detection_sigma"],
            "even part's probability": summary["even_part"]["probability"],
        }
        row["χ² of vg"] = chi2(
            config.output.directory, truth["velocity_bias"] * arrays["vg_theory"]
        )
        pulls = (arrays["vv"] - truth["velocity_bias"] ** 2 * arrays["vv_theory"]) / arrays[
            "vv_sigma"
        ]
        row |= {
            "mean pull² of vv": np.mean(pulls**2),
            "mean pull of its autos": np.trace(pulls).mean() / len(pulls),
        }
        rows.append(row)
        if len(rows) % 5 == 0 or seed == seeds[-1]:
            figures = (
                f"{n} {np.mean(v := [r[n] for r in rows]):.3g} (width {np.std(v, ddof=1):.2g})"
                for n in row
            )
            print(f"{len(rows)} mocks:", " | ".join(figures), flush=True)


if __name__ == "__main__":
    arguments = parser_for(__doc__, CASES, seeds=40).parse_args()
    more = [case for case in arguments.cases if "=" in case]
    for case in (case for case in arguments.cases if case not in more):
        with scratch_config(CONFIG) as path:
            study(path, range(arguments.seeds), CASES[case][0], CASES[case][1] + more)
