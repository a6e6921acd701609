"""kszhpc-benchmark"""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path

from kszhpc.cli.common import Parser, execute, positive
from kszhpc.cluster.world import World
from kszhpc.config.load import load_config
from kszhpc.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(
        "kszhpc-benchmark",
        "Time a step and a whole job of each posterior on a config's mock, in units of one FFT, "
        "and `velocity` against the paper's recipe. Run it without a launcher, on an idle machine.",
    )
    parser.add_argument(
        "--baseline", type=Path, metavar="CONFIG", help="configs/paper-recipe.toml, to time it too"
    )
    parser.add_argument(
        "--posteriors",
        nargs="*",
        choices=["velocity", "joint", "correlated"],
        default=["velocity", "joint", "correlated"],
        help="default: all",
    )
    parser.add_argument("--ranks", type=positive(int), default=2, help="default 2")
    parser.add_argument(
        "--repeats", type=positive(int), default=3, help="jobs behind a median; default 3"
    )
    parser.add_argument("--launcher", help='such as "mpiexec -n {ranks}"; default: srun in a job')
    parser.add_argument(
        "--scratch",
        type=Path,
        default=Path(),
        help="where the mock is kept meanwhile; default: here",
    )

    def command(world: World, arguments: argparse.Namespace) -> None:
        config = load_config(arguments.config, arguments.set)
        if world.size > 1:
            raise InputError("kszhpc-benchmark starts the ranks itself: run it without a launcher.")
        if not config.simulate or len(set(config.simulate.pixels)) > 1 or config.survey.z_edges:
            raise InputError(
                f"{arguments.config} must describe a square mock with equal bins, as configs/paper.toml does."
            )
        if arguments.baseline:
            load_config(arguments.baseline, arguments.set)
        from kszhpc.cluster.hdf5 import writing
        from kszhpc.run.studies.benchmark import Bench, describe

        with writing(arguments.scratch):
            scratch = tempfile.TemporaryDirectory(prefix="benchmark-", dir=arguments.scratch)
        with scratch as folder:
            bench = Bench(
                Path(folder).absolute(), arguments.ranks, arguments.repeats, arguments.launcher
            )
            sizes, names = (config.simulate.pixels[0], config.survey.bins), arguments.posteriors
            rows = bench.posteriors(arguments.config, arguments.set, *sizes, names) if names else {}
            versus = (
                bench.against_baseline(arguments.baseline, arguments.set)
                if arguments.baseline
                else {}
            )
        print(describe(rows, versus))

    return execute(parser, command, argv)
