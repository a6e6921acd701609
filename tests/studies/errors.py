"""Stated against actual errors, the corrected spectrum and null tests, over many mocks.

python tests/studies/errors.py [CASE ...] [--seeds 20] [--samples 8]
"""

import numpy as np
from common import MASK, new_mock, parser_for, scratch_config

import kszhpc
from kszhpc.report.overview import scores_of

GAUSSIAN, VELOCITY = "simulate.matter=gaussian", "model.posterior=velocity"
CASES = {
    "gaussian": [GAUSSIAN, VELOCITY],
    "masked": [GAUSSIAN, VELOCITY, *MASK],
    "joint": [GAUSSIAN],
    "lognormal": [VELOCITY],
}


def measure(result):
    """For each bin and band, in units of the prior's power."""
    scores = scores_of(result)
    excess = result["power/velocity_cl"] - scores.arrays["truth/cl"]
    columns = (scores.error_cl("map"), result["errors/band_cl"], excess, result["power/sigma"])
    return np.array(columns) / result["power/theory_cl"]


def run_case(case, arguments, path):
    sums, nulls = [], []
    for seed in range(arguments.seeds):
        keys = [*CASES[case], f"simulate.seed={seed}", f"simulate.pixels={arguments.pixels}"]
        keys += [
            f"errors.samples={arguments.samples}",
            f"errors.seed={seed}",
            "errors.null_tests=2",
        ]
        result = kszhpc.reconstruct(new_mock(path, keys))
        sums.append(measure(result))
        nulls += result.record("summary")["excess_power_sigma"]["shifted"]
    actual, stated, excess, sigma = np.swapaxes(sums, 0, 1)
    actual, stated = (
        np.stack([t.sum(1) for t in np.array_split(x, 3, axis=1)], 1) for x in (actual, stated)
    )
    ratio = actual.sum(0) / stated.sum(0)
    spread = ((actual - ratio * stated) / stated.mean(0)).std(0) / len(sums) ** 0.5
    weight = 1 / np.mean(sigma**2, axis=0)
    bias = (excess * weight).sum((1, 2)) / weight.sum()
    print(f"{case}: l =", np.rint(result["bands/ell"]))
    print("actual / stated, by third", ratio.round(2), "±", spread.mean(0).round(2), sep="\n")
    print(
        f"corrected spectrum / truth: {1 + bias.mean():.3f} ± {bias.std(ddof=1) / len(bias) ** 0.5:.3f}"
    )
    print(
        f"null tests: {np.mean(nulls):.2f} σ on average, with a scatter of {np.std(nulls):.2f}",
        flush=True,
    )


if __name__ == "__main__":
    parser = parser_for(__doc__, CASES, seeds=20)
    parser.add_argument("--samples", type=int, default=8)
    parser.add_argument("--pixels", type=int, default=256)
    arguments = parser.parse_args()
    with scratch_config() as path:
        for case in arguments.cases:
            run_case(case, arguments, path)
