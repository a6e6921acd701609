"""Slopes, errors and step counts on mocks of 60 bins, pooled over seeds.

python tests/studies/calibration.py [CASE ...] [--seeds 3] [--pixels 256]
"""

import numpy as np
from common import MASK, new_mock, parser_for, scratch_config

import kszhpc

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
    "gas": (
        ["simulate.electron_correlation=0.7", "simulate.feedback_mpc=0.3"],
        BOTH | {"correlated": ["model.posterior=correlated"]},
    ),
    "photo-z": (
        ["survey.sigma_z=0.03"],
        BOTH | {"unmodelled": ["model.posterior=velocity", "survey.sigma_z=0"]},
    ),
}


def run_case(case, seeds, pixels, only, path):
    mock, analyses = CASES[case]
    analyses = {name: keys for name, keys in analyses.items() if not only or name in only}
    figures = {name: [] for name in analyses}
    for seed in range(seeds):
        keys = [*mock, f"simulate.seed={seed}", f"simulate.pixels={pixels}"]
        new_mock(path, keys)
        inside = None  # every analysis is scored on the first one's footprint
        for name, more in analyses.items():
            result = kszhpc.reconstruct(kszhpc.load_config(path, keys + more))
            inside = result["footprint"] > 0 if inside is None else inside
            figures[name].append(measure(result, inside))
    for name, runs in figures.items():
        steps, slopes, errors, qe = (np.array(column) for column in zip(*runs, strict=True))
        spread = slopes.std(0, ddof=1) / seeds**0.5
        print(
            f"| {case} | {name} | {steps.max()} |",
            ", ".join(f"{m:.2f} ± {s:.2f}" for m, s in zip(slopes.mean(0), spread, strict=True)),
            "|",
            ", ".join(f"{e:.0f}" for e in errors.mean(0)),
            f"| {qe.mean():.2f} |",
            flush=True,
        )


def measure(result, inside):
    truth, estimate, qe = (
        result[n][:, inside] for n in ("truth/velocity", "velocity", "velocity_qe")
    )
    thirds = list(zip(np.array_split(truth, 3), np.array_split(estimate, 3), strict=True))
    return (
        result.record("summary")["steps"],
        [np.sum(t * v) / np.sum(v**2) for t, v in thirds],
        [np.mean((t - v) ** 2) for t, v in thirds],
        np.sum((qe * truth)[: 2 * len(qe) // 3]) / np.sum(truth[: 2 * len(qe) // 3] ** 2),
    )


if __name__ == "__main__":
    parser = parser_for(__doc__, CASES, seeds=3)
    parser.add_argument("--pixels", type=int, default=256)
    parser.add_argument("--only", nargs="*", help="run only these analyses")
    arguments = parser.parse_args()
    print("| mock | analysis | most steps | slope by third | squared error | QE's response |")
    with scratch_config() as path:
        for case in arguments.cases:
            run_case(case, arguments.seeds, arguments.pixels, arguments.only, path)
