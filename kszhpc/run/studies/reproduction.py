"""The paper's results on mocks: which runs they take, and running them so that they can resume."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from kszhpc.cluster.world import World
from kszhpc.config.load import parse_config
from kszhpc.config.schema import Config
from kszhpc.data.network import read_network
from kszhpc.data.result import SUMMARY
from kszhpc.errors import InputError
from kszhpc.run.job.process import Job
from kszhpc.run.map.reconstruction import reconstruct
from kszhpc.run.training import SEED_OFFSETS, train

log = logging.getLogger(__name__)

Keys = dict[str, Any]

TABLE = {
    f"{noise}, {density}{', ukSZ' * extra}": (preset, factor, extra)
    for noise, preset, density, factor in (
        ("1,1", "1,1", "LSST", 1),
        ("1,1", "1,1", "10×LSST", 10),
        ("HD", "hd", "10×LSST", 10),
    )
    for extra in (0, 1)
}
HALOS = {"survey.density_factor": 0.1, "simulate.galaxies": "poisson"}
CORRECTIONS: dict[str, Keys] = {
    "both terms (default)": {},
    "both terms, determinant from theory": {"model.determinant": "theory"},
    "none, at 60 steps": {"model.marginal_correction": False},
}
HESSIAN_GAS = (3, 10)


@dataclass(frozen=True)
class Case:
    part: str
    label: str
    seed: int
    keys: Keys

    @property
    def folder(self) -> str:
        name = "".join(c if c.isalnum() and c.isascii() else "-" for c in self.label.lower())
        return f"{self.part}/{'-'.join(filter(None, name.split('-')))}-seed{self.seed}"


@dataclass(frozen=True)
class Plan:
    directory: Path
    parts: list[str]
    pixels: int
    small_pixels: int  # for the slower parts
    bins: int
    seeds: int
    posterior: str
    train_steps: int
    s4_table: Path | None

    def _variants(self) -> Iterator[tuple[str, str, Keys]]:
        keys: Keys
        large = {"simulate.pixels": self.pixels, "model.posterior": self.posterior}
        small = {"simulate.pixels": self.small_pixels}
        for label, (preset, factor, extra) in TABLE.items():
            keys = {
                "experiment.preset": preset,
                "survey.density_factor": factor,
                "simulate.uncorrelated_ksz": extra,
            }
            yield "table", label, large | keys
        yield "halos", "1,1", large | HALOS
        s4 = large | HALOS | {"experiment.noise_table": self.s4_table}
        yield "halos", "CMB-S4", s4
        gaussian = {"simulate.matter": "gaussian", "simulate.galaxies": "gaussian"}
        yield "halos", "CMB-S4, Gaussian fields", s4 | gaussian
        for label, keys in CORRECTIONS.items():
            yield "corrections", label, small | keys
        for matter in ("lognormal", "gaussian"):
            keys = small | {
                "experiment.preset": "so",
                "model.posterior": "velocity",
                "simulate.matter": matter,
            }
            steps = self.train_steps if matter == "lognormal" else max(1, self.train_steps // 4)
            network = {
                "model.network": self.directory / f"network/{matter}.h5",
                "train.steps": steps,
            }
            yield "network", f"{matter}, linear", keys
            yield "network", f"{matter}, network", keys | network
        for gas in HESSIAN_GAS:
            one_bin = {
                "survey.bins": 1,
                "survey.z_min": 1.0,
                "survey.z_max": 1.03,
                "simulate.matter": "gaussian",
            }
            known = {
                "simulate.store_electrons": True,
                "model.electrons": "known",
                "model.posterior": "velocity",
            }
            yield (
                "hessian",
                f"gas {gas}",
                small | one_bin | known | {"model.gas_fraction": gas, "errors.hessian_l_max": 700},
            )

    def cases(self) -> list[Case]:
        if "halos" in self.parts and not (self.s4_table and self.s4_table.is_file()):
            raise InputError(
                "the halo case needs --s4-table: a file of l and CMB-S4's beam-deconvolved ILC noise "
                "C_l in µK². Give it, or leave `halos` out of --parts."
            )
        variants = [variant for variant in self._variants() if variant[0] in self.parts]
        return [
            Case(part, label, seed, keys)
            for part, label, keys in variants
            for seed in range(self.seeds)
        ]

    def config(self, case: Case, seed: int | None = None) -> Config:
        keys = {
            "data.path": "mock.h5",
            "output.directory": ".",
            "output.figure": False,
            "survey.bins": self.bins,
        }
        tree: dict[str, Keys] = {}
        for name, value in (
            keys | {"simulate.seed": case.seed if seed is None else seed} | case.keys
        ).items():
            section, key = name.split(".")
            tree.setdefault(section, {})[key] = value
        return parse_config(tree, self.directory / case.folder / "config")


def run_cases(world: World, plan: Plan, job_for: Callable[[Config], Job]) -> None:
    """Finished runs are skipped, and a mock is deleted once it is used."""
    cases = plan.cases()
    for number, case in enumerate(cases, 1):
        config = plan.config(case)
        if world.once((config.output.directory / SUMMARY).exists):
            continue
        log.info(
            "run %d of %d: %s, %s, seed %d", number, len(cases), case.part, case.label, case.seed
        )
        if (network := config.model.network) and not world.once(partial(_trained, network)):
            train(job_for(plan.config(case, seed=0)))
        mocks = [
            config.data.path,
            *(network.with_suffix(f".{role}.h5") for role in SEED_OFFSETS if network),
        ]
        reconstruct(job_for(config))
        if world.is_root:
            for path in mocks:
                path.unlink(missing_ok=True)


def _trained(path: Path) -> bool:
    return path.exists() and bool(read_network(path, finished=False).validation)
