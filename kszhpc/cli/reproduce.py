"""kszhpc-reproduce"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kszhpc.cli.common import Parser, begin_resumable, execute
from kszhpc.cluster import devices
from kszhpc.cluster.world import World
from kszhpc.config.schema import Cluster
from kszhpc.errors import InputError

PARTS = ["table", "halos", "corrections", "network", "hessian"]
SIZES = {
    "pixels": (1024, "side of the mocks of the table and the halos"),
    "small_pixels": (256, "side of the other mocks"),
    "bins": (60, "redshift bins"),
    "train_steps": (1500, "of the network"),
}


def main(argv: Sequence[str] | None = None) -> int:
    new_job = begin_resumable()
    parser = Parser(
        "kszhpc-reproduce",
        "Run the paper's tests on mocks, alone or under a launcher, and set the figures beside "
        "the paper's. The same command resumes.",
        config=False,
    )
    parser.add_argument("directory", type=Path, help="for the runs, reproduction.md and figures")
    parser.add_argument("--s4-table", type=Path, help="l and CMB-S4's ILC noise C_l, for `halos`")
    parser.option("--parts", PARTS, "which to run", choices=PARTS)
    parser.option("--posterior", "joint", "of the table and halos", choices=["joint", "velocity"])
    parser.option("--seeds", 3, "mocks of each case")
    for name, (default, meaning) in SIZES.items():
        parser.option(f"--{name.replace('_', '-')}", default, meaning)

    def command(world: World, arguments: argparse.Namespace) -> None:
        placement = devices.place(world, Cluster())
        from kszhpc.report.reproduction import summarise
        from kszhpc.run.studies.reproduction import Plan, run_cases

        given: dict[str, Any] = vars(arguments)
        given |= {name: path.absolute() for name, path in given.items() if isinstance(path, Path)}
        plan = Plan(**given)
        for case in plan.cases():
            plan.config(case)
        sizes = {name: getattr(plan, name) for name in (*SIZES, "posterior")}
        world.once(lambda: _same_sizes(plan.directory, sizes))
        run_cases(world, plan, lambda config: new_job(world, config, placement))
        world.once(lambda: print(summarise(plan), flush=True))

    return execute(parser, command, argv)


def _same_sizes(directory: Path, sizes: dict[str, object]) -> None:
    from kszhpc.run.job.directory import write_json

    path = directory / "sizes.json"
    if path.exists() and (before := json.loads(path.read_text())) != sizes:
        raise InputError(
            f"{directory} holds runs made with {before}. Repeat those, or choose another directory."
        )
    write_json(path, sizes)
