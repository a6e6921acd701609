"""Features together, over many mocks: slopes, stated errors and the pulls of fits.

python tests/studies/combinations.py [CASE ...] [--seeds 12]
"""

import logging

import numpy as np
from common import MASK, new_mock, parser_for, scratch_config

import kszhpc
from kszhpc.cli import train
from kszhpc.report.overview import scores_of

CONFIG = """
[survey]
bins = 8
z_min = 1.0
z_max = 1.5
[model]
posterior = "velocity"
gas_fraction = 2
[simulate]
pixels = 256
"""
TRUTH = {"velocity_bias": 0.6, "galaxy_bias": 1.2}
FIT = [*(f"simulate.{n}={value}" for n, value in TRUTH.items()), f"fit.parameters={list(TRUTH)}"]
GALAXIES, GAUSSIAN = "model.galaxy_prior=true", "simulate.matter=gaussian"
PHOTO_Z, POISSON = "survey.sigma_z=0.03", "simulate.galaxies=poisson"
SAMPLES = [GALAXIES, GAUSSIAN, "errors.samples=8", "survey.z_max=1.2", "experiment.preset=so"]
NETWORK = ["model.network=net.h5", "survey.sigma_z=0.02", "train.steps=500", "train.channels=4"]
CASES = {
    "photo-z-map": [PHOTO_Z, GALAXIES],
    "photo-z-joint": [PHOTO_Z, GALAXIES, "model.posterior=joint"],
    "photo-z-fit": [PHOTO_Z, GAUSSIAN, *FIT],
    "photo-z-network": NETWORK,
    "samples": SAMPLES,
    "samples-masked": [*SAMPLES, *MASK],
    "poisson-map": [POISSON, GALAXIES],
    "poisson-fit": [POISSON, *FIT],
}


def figures(config):
    if "fit" in config.model_fields_set:
        found = kszhpc.fit(config)
        return {
            f"pull of {n}": (found[n]["mean"] - v) / found[n]["sigma"] for n, v in TRUTH.items()
        }
    result = kszhpc.reconstruct(config)
    found = {"slope": result.record("summary")["scores"]["slope"]}
    if config.errors.samples:
        ratio = (scores_of(result).error_cl("map") / result["errors/band_cl"]).mean(0)
        found["error power over the stated"] = np.average(ratio, weights=result["bands/modes"])
    return found


if __name__ == "__main__":
    arguments = parser_for(__doc__, CASES, seeds=12).parse_args()
    print("| case | figure | mean | scatter |")
    for case in arguments.cases:
        with scratch_config(CONFIG) as path:
            if CASES[case] is NETWORK:
                assert train.main([str(path), *(f"--set={key}" for key in NETWORK)]) == 0
                logging.disable(logging.INFO)  # the command has turned the log on
            seeds = range(arguments.seeds)
            rows = [figures(new_mock(path, [*CASES[case], f"simulate.seed={s}"])) for s in seeds]
        for name in rows[0]:
            values = np.array([row[name] for row in rows])
            mean, scatter = values.mean(), values.std(ddof=1)
            error = scatter / len(rows) ** 0.5
            print(f"| {case} | {name} | {mean:.3f} ± {error:.3f} | {scatter:.3f} |", flush=True)
