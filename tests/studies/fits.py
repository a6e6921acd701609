"""Pulls of fitted parameters over many small mocks, beside the forecast.

python tests/studies/fits.py [CASE ...] [--seeds 40]
"""

import sys

import numpy as np
from common import parser_for, scratch_config

import kszhpc
from kszhpc.cluster.world import World
from kszhpc.run.fit.forecast import forecast

TRUTH = {"velocity_bias": 0.6, "galaxy_bias": 1.2, "f_nl": 50.0, "feedback_scale": 0.8}
CONFIG = """
[survey]
bins = 8
z_min = 1.0
density_factor = 10
[model]
gas_fraction = 3
[simulate]
pixels = 256
matter = "gaussian"
velocity_bias = 0.6
"""
KSZ_ONLY = "fit.large_scale_galaxies=false"
MASK = ["simulate.holes=15", "simulate.edge=0.2", "simulate.noise_variation=3"]
ALL = [
    "simulate.galaxy_bias=1.2",
    "simulate.f_nl=50",
    "simulate.feedback_mpc=0.8",
    f"fit.parameters={list(TRUTH)}",
]
CASES = {
    "all": ALL,
    "ksz": [KSZ_ONLY],
    "ksz-lognormal": [KSZ_ONLY, "simulate.matter=lognormal"],
    "ksz-masked": [KSZ_ONLY, *MASK],
    "masked": [*MASK, "simulate.galaxy_bias=1.2", 'fit.parameters=["velocity_bias","galaxy_bias"]'],
    "cut": ["simulate.periodic=false", "simulate.pixels=128"],
}


def run_case(case, seeds, path):
    fits = []
    for seed in range(seeds):
        config = kszhpc.load_config(path, [*CASES[case], f"simulate.seed={seed}"])
        path.with_name("mock.h5").unlink(missing_ok=True)
        fits.append(kszhpc.fit(config))
        print(case, seed, *(fits[-1][name] for name in config.fit.parameters), file=sys.stderr)
    names = fits[0]["parameters"]
    expected = forecast(
        World(),
        kszhpc.load_config(path, [*CASES[case], *(f"fit.start.{n}={TRUTH[n]}" for n in names)]),
    )
    for name in names:
        mean, sigma, sampling = np.array(
            [[f[name][part] for part in ("mean", "sigma", "monte_carlo_sigma")] for f in fits]
        ).T
        pulls = (mean - TRUTH[name]) / sigma
        print(
            f"| {case} | {name} | {pulls.mean():.2f} ± {pulls.std(ddof=1) / seeds**0.5:.2f} |",
            f"{pulls.std(ddof=1):.2f} |",
            f"{mean.std(ddof=1):.3g} | {expected[name]['sigma']:.3g} | {np.mean(sampling / sigma):.2f} |",
            f"{max(f['solves'] for f in fits)} | {sum(f['converged'] for f in fits)} |",
            flush=True,
        )


if __name__ == "__main__":
    arguments = parser_for(__doc__, CASES, seeds=40).parse_args()
    print(
        "| case | parameter | mean pull | width | scatter | forecast | MC / σ | solves | settled |"
    )
    with scratch_config(CONFIG) as path:
        for case in arguments.cases:
            run_case(case, arguments.seeds, path)
