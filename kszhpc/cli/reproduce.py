"""kszhpc-reproduce"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

from kszhpc.cli.common import Parser, begin_resumable, execute, positive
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
    parser.add_argument(
        "--s4-table", type=Path, help="l and CMB-S4's ILC noise C_l, for the halo case"
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="default: all")
    parser.add_argument(
        "--posterior", choices=["joint", "velocity"], default="joint", help="default: joint"
    )
    parser.add_argument(
        "--seeds", type=positive(int), default=3, help="mocks of each case; default 3"
    )
    for name, (default, meaning) in SIZES.items():
        parser.add_argument(
            f"--{name.replace('_', '-')}",
            type=positive(int),
            default=default,
            help=f"{meaning}; default {default}",
        )

    def command(world: World, arguments: argparse.Namespace) -> None:
        placement = devices.place(world, Cluster())
        from kszhpc.report.reproduction import summarise
        from kszhpc.run.studies.reproduction import Plan, run_cases

        table = arguments.s4_table and arguments.s4_table.absolute()
        plan = Plan(
            **vars(arguments) | {"directory": arguments.directory.absolute(), "s4_table": table}
        )
        for case in plan.cases():
            plan.config(case)
        world.once(
            lambda: _same_sizes(
                plan.directory, {name: getattr(plan, name) for name in (*SIZES, "posterior")}
            )
        )
        run_cases(world, plan, lambda config: new_job(world, config, placement))
        world.once(lambda: print(summarise(plan), flush=True))

    return execute(parser, command, argv)


def _same_sizes(directory: Path, sizes: dict[str, object]) -> None:
    from kszhpc.cluster.hdf5 import writing
    from kszhpc.run.job.directory import write_json

    path = directory / "sizes.json"
    if path.exists() and (before := json.loads(path.read_text())) != sizes:
        raise InputError(
            f"{directory} holds runs made with {before}. Repeat those, or choose another directory."
        )
    with writing(path):
        directory.mkdir(parents=True, exist_ok=True)
    write_json(path, sizes)
