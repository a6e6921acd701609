"""Foregrounds, channels, errors, null tests and steps on patches that are not periodic.

python tests/studies/real_maps.py [PART ...] [--seeds 4] [--first 0]

The parts whose names start with `cone` need the shared samples beside the project.
"""

import sys
from pathlib import Path

import numpy as np
from common import new_mock, parser_for, scratch_config

import kszhpc
from kszhpc.report.overview import scores_of

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from cone import write_cone
from support import relative, slope

SHARED = Path(__file__).resolve().parents[3] / "shared"
CONFIG = '[model]\nposterior = "velocity"\n'
MOCK = ["simulate.pixels=256", "simulate.periodic=false", "survey.bins=8", "survey.z_max=0.75"]
NOISE = ["experiment.noise_uk_arcmin=2", "experiment.beam_arcmin=1.4"]
TRACED, GAUSSIAN = "simulate.foregrounds=traced", "model.foregrounds=gaussian"
THREE = ((90, 2.0, 2.0), (150, 2.0, 1.4), (220, 5.0, 1.0))
ACT_DESI = [
    *("simulate.periodic=false", "simulate.edge=0.2", "simulate.noise_variation=2", TRACED),
    *("experiment.noise_uk_arcmin=12", "experiment.beam_arcmin=1.4", "survey.bins=8"),
    *("survey.z_max=0.75", "survey.per_arcmin2=0.03", "survey.bias=2.0"),
]


def channels(listed):
    tables = (f"{{frequency_ghz={f},noise_uk_arcmin={n},beam_arcmin={b}}}" for f, n, b in listed)
    return f"simulate.channels=[{','.join(tables)}]"


def figures(result):
    """Slope and error are without each bin's mean, which marginalising gives up."""
    maps = [result[name][:, result["footprint"] > 0] for name in ("truth/velocity", "velocity")]
    truth, found = (m - m.mean(1, keepdims=True) for m in maps)
    row = {"slope": slope(truth, found), "error": np.std(found - truth), "mean": maps[1].mean()}
    if "errors/band_cl" in result:
        ell, modes = result["bands/ell"], result["bands/modes"]
        actual, stated = scores_of(result).error_cl("map").sum(0), result["errors/band_cl"].sum(0)
        for name, part in (("l < 60", ell < 60), ("above", ell >= 60)):
            row[f"actual / stated, {name}"] = (
                modes[part] @ actual[part] / (modes[part] @ stated[part])
            )
    return row


def show(label, rows):
    for name in rows[0]:
        values = np.array([row[name] for row in rows], float)
        scatter = values.std(ddof=1) if len(rows) > 1 else np.nan
        label += f" | {name} {values.mean():.3g} ± {scatter / len(rows) ** 0.5:.2g}"
    print(label, flush=True)


def seeded(seed):
    return f"simulate.seed={seed}", f"errors.seed={seed}"


def on_mocks(path, seeds, label, *keys):
    configs = (new_mock(path, [*MOCK, *keys, *seeded(seed)]) for seed in seeds)
    show(label, [figures(kszhpc.reconstruct(config)) for config in configs])


def on_cone(path, seeds, label, *keys, **sky):
    rows = []
    for seed in seeds:
        write_cone(SHARED, path.with_name("mock.h5"), seed, **sky)
        rows.append(figures(kszhpc.reconstruct(kszhpc.load_config(path, [*keys, seeded(seed)[1]]))))
    show(label, rows)


def foregrounds(path, seeds):
    sparse = ("survey.density_factor=0.02", "simulate.pixels=768")
    for name, keys in (("dense", NOISE), ("sparse", (*NOISE, *sparse))):
        on_mocks(path, seeds, f"{name}, traced", *keys, TRACED)
        on_mocks(path, seeds, f"{name}, Gaussian", *keys, "simulate.foregrounds=gaussian", GAUSSIAN)
    on_mocks(path, seeds, "clean", *NOISE)
    on_mocks(path, seeds, "clean, marginalised", *NOISE, "model.foregrounds=marginalise")


def cone_foregrounds(path, seeds):
    for sample in ("lsst", "lrg"):
        sky = {"sample": sample, "channels": THREE[1:2]}
        on_cone(path, seeds, f"{sample}, traced", foregrounds="traced", **sky)
        on_cone(path, seeds, f"{sample}, Gaussian", GAUSSIAN, foregrounds="gaussian", **sky)


def frequencies(path, seeds):
    for listed in (THREE, THREE[:1], THREE[1:2]):
        on_mocks(path, seeds, f"{[c[0] for c in listed]} GHz", TRACED, channels(listed))


def cone_frequencies(path, seeds):
    on_cone(path, seeds, "three channels", foregrounds="traced", channels=THREE)


def errors(path, seeds):
    for used in ("true", "false"):
        keys = ("simulate.sub_shells=4", "errors.samples=4", f"model.unresolved_velocity={used}")
        on_mocks(path, seeds, f"sub-shells, modelled: {used}", *keys)


def cone_errors(path, seeds):
    for sample in ("lsst", "lsst_rsd"):
        on_cone(path, seeds, sample, "errors.samples=4", sample=sample)


def pulls(path, seeds):
    keys = [*MOCK, *NOISE, TRACED, "simulate.pixels=160", "survey.bins=6", "survey.z_min=1"]
    keys += [
        "survey.z_max=1.4",
        "model.gas_fraction=3",
        "simulate.velocity_bias=0.6",
        "fit.probes=6",
    ]
    values = []
    for seed in seeds:
        found = kszhpc.fit(new_mock(path, [*keys, f"simulate.seed={seed}"]))["velocity_bias"]
        values.append((found["mean"] - 0.6) / found["sigma"])
        print(
            f"seed {seed}: {found['mean']:.3f} ± {found['sigma']:.3f}, pull {values[-1]:.2f}",
            flush=True,
        )
    print(f"mean pull {np.mean(values):.2f}, width {np.std(values, ddof=1):.2f}")


def nulls(path, seeds):
    from scipy.stats import kstest

    rows = []
    for seed in seeds:
        keys = [*MOCK, TRACED, channels(THREE[:2]), f"simulate.seed={seed}", "solver.max_steps=1"]
        config = new_mock(path, [*keys, "solver.tolerance=0", "model.unresolved_velocity=false"])
        rows.append(kszhpc.reconstruct(config).record("summary")["null_tests"])
    for name in rows[0]:
        found = [row[name]["probability"] for row in rows]
        print(
            f"{name} | mean {np.mean(found):.2f} | least {min(found):.3f} |",
            f"KS {kstest(found, 'uniform').pvalue:.2f}",
        )


def steps(path, seeds, pixels=512):
    keys = [*ACT_DESI, f"simulate.pixels={pixels}", f"simulate.holes={pixels**2 // 5000}"]
    new_mock(path, keys := [*keys, f"simulate.seed={seeds[0]}"])
    tight = ["solver.tolerance=0", "solver.max_steps=50", "solver.filter_tolerance=1e-3"]
    converged = kszhpc.reconstruct(kszhpc.load_config(path, keys + tight))["velocity"]
    for name in ("velocity", "joint"):
        result = kszhpc.reconstruct(kszhpc.load_config(path, [*keys, f"model.posterior={name}"]))
        summary, off = result.record("summary"), relative(result["velocity"], converged)
        seconds = summary["seconds"]
        print(
            f"{name}: {summary['steps']} steps of {seconds['step']:.2f} s,",
            f"{seconds['solve']:.0f} s in all, {off:.2%} off",
            flush=True,
        )


PARTS = {
    part.__name__: part
    for part in (
        foregrounds,
        cone_foregrounds,
        frequencies,
        cone_frequencies,
        errors,
        cone_errors,
        pulls,
        nulls,
        steps,
    )
} | {"steps_2048": lambda path, seeds: steps(path, seeds, 2048)}

if __name__ == "__main__":
    parser = parser_for(__doc__, PARTS, seeds=4)
    parser.add_argument("--first", type=int, default=0, help="seed")
    arguments = parser.parse_args()
    for part in arguments.cases:
        with scratch_config(CONFIG) as path:
            PARTS[part](path, range(arguments.first, arguments.first + arguments.seeds))
