"""Timing a curved job against the plain quadratic estimator's spherical harmonic transforms."""

import logging
import math
import statistics
import time
from pathlib import Path

import ducc0
import numpy as np

from kszhpc.config.schema import Config
from kszhpc.run.studies.benchmark import Bench, Row

log = logging.getLogger(__name__)

PAIRS = 2  # that are timed before the jobs, and again after them


def transform_pair_seconds(config: Config) -> list[float]:
    """Single-thread float32 transforms both ways, on the footprint's share of the fewest rings."""
    assert config.simulate
    l_max, (south, north) = config.model.l_max, config.simulate.dec_deg
    count = l_max + math.ceil(config.model.l_split / 2) + 1
    theta, width = (np.arange(count) + 0.5) * np.pi / count, ducc0.fft.good_size(2 * count, True)
    theta = theta[(theta >= np.radians(90 - north)) & (theta <= np.radians(90 - south))]
    rings = {
        "theta": theta,
        "phi0": np.zeros(len(theta)),
        "nphi": np.full(len(theta), width, np.uint64),
        "ringstart": np.arange(len(theta), dtype=np.uint64) * np.uint64(width),
    }
    field, seconds = (
        np.random.default_rng(0).standard_normal((1, len(theta) * width), np.float32),
        [],
    )
    for _ in range(PAIRS):
        started = time.perf_counter()
        alm = ducc0.sht.adjoint_synthesis(map=field, lmax=l_max, spin=0, nthreads=1, **rings)
        ducc0.sht.synthesis(alm=alm, lmax=l_max, spin=0, nthreads=1, **rings)
        seconds.append(time.perf_counter() - started)
    return seconds


def against_quadratic_estimator(
    bench: Bench, path: Path, config: Config, keys: list[str], names: list[str]
) -> str:
    """The QE filters the CMB map and each bin's galaxies, which is a pair of transforms for each."""
    bench.simulate(path, keys)
    pairs, rows = transform_pair_seconds(config), dict[str, Row]()
    for name in names:
        log.info("timing `%s`", name)
        rows[name] = bench.medians(path, [*keys, f"model.posterior={name}"])
    pair, bins = statistics.median(pairs + transform_pair_seconds(config)), config.survey.bin_count
    lines = [
        f"the plain QE: {2 * bins + 2} transforms of {pair / 2:.3g} s = {(bins + 1) * pair:.3g} core-seconds"
    ]
    for name, row in rows.items():
        cost = row["wall"] * bench.ranks
        lines.append(
            f"{name}: {row['wall']:.0f} s on {bench.ranks} ranks = {cost:.0f} core-seconds, "
            f"{cost / (bins + 1) / pair:.2f} times the QE\n  {row['steps']:.0f} steps of "
            f"{row['step']:.2f} s, compiling {row['compiling']:.1f} s; {row['memory_gb']:.2f} GB on a rank"
        )
    return "\n".join(lines)
