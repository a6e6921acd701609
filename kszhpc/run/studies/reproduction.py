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

TABLE: dict[str, Keys] = {
    f"{noise.upper()}, {'10×' * (factor > 1)}LSST{', ukSZ' * extra}": {
        "experiment.preset": noise,
        "survey.density_factor": factor,
        "simulate.uncorrelated_ksz": extra,
    }
    for noise, factor in (("1,1", 1), ("1,1", 10), ("hd", 10))
    for extra in (0, 1)
}
HALOS = {"survey.density_factor": 0.1, "simulate.galaxies": "poisson"}
CORRECTIONS: dict[str, Keys] = {
    "both terms (default)": {},
    "both terms, determinant from theory": {"model.determinant": "theory"},
    "none, at 60 steps": {"model.marginal_correction": False},
}
HESSIAN_GAS = (3, 10)
ONE_KNOWN_BIN: Keys = {
    "survey.bins": 1,
    "survey.z_min": 1.0,
    "survey.z_max": 1.03,
    "simulate.matter": "gaussian",
    "simulate.store_electrons": True,
    "model.electrons": "known",
    "errors.hessian_l_max": 700,
}


@dataclass(frozen=True)
class Case:
    part: str
    label: str
    keys: Keys
    seed: int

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
        large = {"simulate.pixels": self.pixels, "model.posterior": self.posterior}
        small: Keys = {"simulate.pixels": self.small_pixels}
        for label, keys in TABLE.items():
            yield "table", label, large | keys
        yield "halos", "1,1", large | HALOS
        s4 = large | HALOS | {"experiment.noise_table": self.s4_table}
        yield "halos", "CMB-S4", s4
        gaussian = {"simulate.matter": "gaussian", "simulate.galaxies": "gaussian"}
        yield "halos", "CMB-S4, Gaussian fields", s4 | gaussian
        for label, keys in CORRECTIONS.items():
            yield "corrections", label, small | keys
        small |= {"model.posterior": "velocity"}
        for matter in ("lognormal", "gaussian"):
            keys = small | {"experiment.preset": "so", "simulate.matter": matter}
            steps = self.train_steps if matter == "lognormal" else max(1, self.train_steps // 4)
            path = self.directory / f"network/{matter}.h5"
            yield "network", f"{matter}, linear", keys
            yield (
                "network",
                f"{matter}, network",
                keys | {"model.network": path, "train.steps": steps},
            )
        for gas in HESSIAN_GAS:
            yield "hessian", f"gas {gas}", small | ONE_KNOWN_BIN | {"model.gas_fraction": gas}

    def cases(self) -> list[Case]:
        if "halos" in self.parts and not (self.s4_table and self.s4_table.is_file()):
            raise InputError(
                "the halo case needs --s4-table: a file of l and CMB-S4's beam-deconvolved ILC noise "
                "C_l in µK². Give it, or leave `halos` out of --parts."
            )
        wanted = [variant for variant in self._variants() if variant[0] in self.parts]
        return [Case(*variant, seed) for variant in wanted for seed in range(self.seeds)]

    def config(self, case: Case, seed: int | None = None) -> Config:
        tree: dict[str, Keys] = {
            "data": {"path": "mock.h5"},
            "output": {"directory": ".", "figure": False},
            "survey": {"bins": self.bins},
            "simulate": {"seed": case.seed if seed is None else seed},
        }
        for name, value in case.keys.items():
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
        log.info("run %d of %d: %s", number, len(cases), case.folder)
        if (network := config.model.network) and not world.once(partial(_trained, network)):
            train(job_for(plan.config(case, seed=0)))
        reconstruct(job_for(config))
        mocks = [network.with_suffix(f".{role}.h5") for role in SEED_OFFSETS if network]
        for path in (config.data.path, *mocks) if world.is_root else ():
            path.unlink(missing_ok=True)


def _trained(path: Path) -> bool:
    return path.exists() and bool(read_network(path, finished=False).validation)
