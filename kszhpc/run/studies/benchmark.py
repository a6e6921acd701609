"""Timing whole jobs in units of one FFT, and against the paper's recipe."""

import json
import logging
import os
import shutil
import statistics
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ducc0
import numpy as np

from kszhpc.data.result import SUMMARY, open_result
from kszhpc.inference.products.accuracy import Accuracy
from kszhpc.run.studies import launching

log = logging.getLogger(__name__)

Row = dict[str, Any]

NO_CHECKPOINTS = ["checkpoint.every_steps=0", "checkpoint.every_minutes=0"]


def fft_seconds(pixels: int) -> float:
    """The unit: a single-thread float32 real 2-D FFT of one map by ducc0."""
    field, seconds = np.random.default_rng(0).standard_normal((pixels, pixels), np.float32), []
    for _ in range(21):
        started = time.perf_counter()
        ducc0.fft.r2c(field, nthreads=1)
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds)


@dataclass(frozen=True)
class Bench:
    """Every job is a fresh `kszhpc-map` process with one thread for each rank."""

    folder: Path
    ranks: int
    repeats: int
    launcher: str | None
    dataset: Path | None = None  # where a mock is kept from run to run, if anywhere

    def _command(self, name: str, config: Path, keys: list[str], **variables: str) -> float:
        paths = (
            f"data.path={self.dataset or self.folder / 'mock.h5'}",
            f"output.directory={self.folder}/run",
        )
        sets = [f"--set={key}" for key in (*keys, *paths, "cluster.threads=1")]
        command = [*launching.script_command(name), str(config), "--overwrite", *sets]
        started = time.perf_counter()
        launching.launch(self.launcher, self.ranks, command, True, **variables)
        return time.perf_counter() - started

    def simulate(self, config: Path, keys: list[str]) -> None:
        if not (self.dataset and self.dataset.exists()):
            self._command("kszhpc-simulate", config, keys)

    def _job(self, config: Path, keys: list[str], cold: bool = False) -> Row:
        shutil.rmtree(self.folder / "run", ignore_errors=True)
        os.sync()
        variables = {"JAX_ENABLE_COMPILATION_CACHE": "false"} if cold else {}
        wall = self._command("kszhpc-map", config, keys, **variables)
        result = open_result(self.folder / "run")
        summary = json.loads((self.folder / "run" / SUMMARY).read_text())
        scores = Accuracy(result.group("scores") | result.group("bands"))
        return {
            "wall": wall,
            **{name: summary["seconds"][name] for name in ("solve", "step", "compiling")},
            "steps": summary["steps"],
            "memory_gb": summary["peak_memory_gb"],
            "gain": scores.gain("qe", np.arange(summary["bins"])),
            "error": scores.squared_error("map", np.arange(summary["bins"])),
        }

    def medians(self, config: Path, keys: list[str]) -> Row:
        runs = [self._job(config, keys) for _ in range(self.repeats)]
        return {name: statistics.median(run[name] for run in runs) for name in runs[0]}

    def _jobs(self, config: Path, keys: list[str]) -> Row:
        """Medians with the compilation cache filled, and one run without it."""
        cold = self._job(config, keys, cold=True)
        self._job(config, [*keys, "solver.max_steps=1", *NO_CHECKPOINTS])
        return self.medians(config, keys) | {
            f"cold_{name}": cold[name] for name in ("wall", "solve", "compiling")
        }

    def posteriors(
        self, config: Path, keys: list[str], pixels: int, bins: int, names: list[str]
    ) -> dict[str, Row]:
        self.simulate(config, keys)
        rows = {}
        for name in names:
            log.info("timing `%s`", name)
            before = fft_seconds(pixels)
            row = self._jobs(config, [*keys, f"model.posterior={name}"])
            unit = (before + fft_seconds(pixels)) / 2
            for part in ("step", "wall", "cold_wall"):
                row[f"{part}_ffts"] = row[part] * self.ranks / bins / unit
            rows[name] = row | {"fft_seconds": unit}
        return rows

    def against_baseline(self, recipe: Path, keys: list[str]) -> dict[str, Row]:
        """`velocity` on the recipe's mock: converged, and stopped once it has no more noise."""
        self.simulate(recipe, keys)
        solver = ("solver.method=cg", "solver.coordinates=whitened", "solver.tolerance=1e-3")
        ours = [*keys, "model.posterior=velocity", "model.prior=coupled", *solver]
        log.info("timing the baseline")
        rows = {"baseline": self._job(recipe, [*keys, *NO_CHECKPOINTS])}
        rows["velocity"] = self._jobs(recipe, ours)
        for steps in range(1, int(rows["velocity"]["steps"])):
            stopped = [*ours, f"solver.max_steps={steps}", *NO_CHECKPOINTS]
            if _no_noisier(row := self._job(recipe, stopped), rows["baseline"]):
                repeated = self.medians(recipe, stopped) if self.repeats > 1 else row
                return rows | {"velocity, stopped early": repeated}
        return rows


def _no_noisier(ours: Row, theirs: Row) -> bool:
    return bool(ours["error"] <= theirs["error"] and ours["gain"] >= theirs["gain"])


def describe(posteriors: dict[str, Row], versus: dict[str, Row]) -> str:
    lines = [
        f"{name}: {row['steps']:.0f} steps of {row['step']:.3f} s = {row['step_ffts']:.2f} FFTs a bin "
        f"(one FFT: {1e3 * row['fft_seconds']:.3g} ms); {row['memory_gb']:.2f} GB\n"
        f"  whole process {row['wall']:.1f} s = {row['wall_ffts']:.0f} FFTs a bin, of which solving "
        f"{row['solve']:.1f} s and compiling {row['compiling']:.1f} s\n"
        f"  with no compilation cache {row['cold_wall']:.1f} s = {row['cold_wall_ffts']:.0f} FFTs, "
        f"compiling {row['cold_compiling']:.1f} s"
        for name, row in posteriors.items()
    ]
    for name, row in versus.items():
        lines.append(
            f"{name}: {row['solve']:.2f} s to solve in {row['steps']:.0f} steps; {row['memory_gb']:.2f} GB; "
            f"squared error {row['error']:.0f} (km/s)², gain over the QE {row['gain']:.2f}"
        )
        if row is not (theirs := versus["baseline"]):
            noise = "no more" if _no_noisier(row, theirs) else "MORE"
            lines.append(
                f"  {theirs['solve'] / row['solve']:.0f} times as fast as the baseline, at {noise} noise"
            )
        if "cold_solve" in row:
            lines[-1] += f" ({theirs['solve'] / row['cold_solve']:.0f} with no compilation cache)"
    return "\n".join(lines)
