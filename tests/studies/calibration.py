"""Slopes, errors and step counts on mocks of 60 bins, pooled over seeds.

python tests/studies/calibration.py [CASE ...] [--seeds 3] [--pixels 256]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import kszhpc
from kszhpc.inference.scores import Scores

MASK = ["simulate.holes=40", "simulate.edge=0.2", "simulate.noise_variation=3"]
BOTH = {"velocity": ["model.posterior=velocity"], "joint": []}
APODISED = {
    f"apodised {width}′": [
        *("model.posterior=velocity", "model.masking=apodise"),
        f"model.apodisation_arcmin={width}",
    ]
    for width in (10, 15, 35)
}
CASES = {
    "lsst": ([], BOTH),
    "sparse": (["survey.density_factor=0.1"], BOTH),
    "dense": (["survey.density_factor=10"], BOTH),
    "masked": (MASK, BOTH | APODISED),
    "cut": (["simulate.periodic=false"], BOTH | APODISED),
    "incomplete": (["simulate.completeness=0.3"], BOTH),
    "photo-z": (
        ["survey.sigma_z=0.03"],
        BOTH | {"unmodelled": ["model.posterior=velocity", "survey.sigma_z=0"]},
    ),
    "corrections": (
        [],
        BOTH
        | {"theory": ["model.determinant=theory"], "none": ["model.marginal_correction=false"]},
    ),
}


def run_case(case, seeds, pixels, only, folder):
    mock, analyses = CASES[case]
    analyses = {name: keys for name, keys in analyses.items() if not only or name in only}
    path = folder / "config.toml"
    path.write_text("[output]\noverwrite = true\n[data]\npath = 'mock.h5'\n")
    scores, steps = {name: [] for name in analyses}, {name: [] for name in analyses}
    for seed in range(seeds):
        keys = [*mock, f"simulate.seed={seed}", f"simulate.pixels={pixels}"]
        kszhpc.make_dataset(kszhpc.load_config(path, keys), overwrite=True)
        for name, more in analyses.items():
            result = kszhpc.reconstruct(kszhpc.load_config(path, keys + more))
            scores[name].append(Scores(result.group("scores")))
            steps[name].append(result.record("summary")["steps"])
    thirds = np.array_split(np.arange(len(result["z"])), 3)
    for name, runs in scores.items():
        slopes = np.array([[run.slope("map", third) for third in thirds] for run in runs])
        errors = np.mean([[run.squared_error("map", t) for t in thirds] for run in runs], axis=0)
        qe = np.mean([run.slope("qe_filtered", np.concatenate(thirds)) for run in runs])
        spread = slopes.std(0, ddof=1) / seeds**0.5
        print(
            f"| {case} | {name} | {max(steps[name])} |",
            ", ".join(f"{m:.2f} ± {s:.2f}" for m, s in zip(slopes.mean(0), spread, strict=True)),
            "|",
            ", ".join(f"{e:.0f}" for e in errors),
            f"| {qe:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--pixels", type=int, default=256)
    parser.add_argument("--only", nargs="*", help="run only these analyses")
    arguments = parser.parse_args()
    print("| mock | analysis | most steps | slope by third | squared error | filtered QE's slope |")
    with tempfile.TemporaryDirectory() as scratch:
        for case in arguments.cases:
            run_case(case, arguments.seeds, arguments.pixels, arguments.only, Path(scratch))
