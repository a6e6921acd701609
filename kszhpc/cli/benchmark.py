"""kszhpc-benchmark"""

import argparse
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from kszhpc.cli.common import LAUNCHER, Parser, execute
from kszhpc.cluster.world import World
from kszhpc.config.load import load_config
from kszhpc.errors import InputError

POSTERIORS = ["velocity", "joint", "correlated"]


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(
        "kszhpc-benchmark",
        "Time a step and a whole job of each posterior on a config's mock, in units of one FFT, "
        "and `velocity` against the paper's recipe. "
        "A curved mock is timed against the plain quadratic estimator. "
        "Run it without a launcher, on an idle machine.",
    )
    parser.add_argument("--baseline", type=Path, help="configs/paper-recipe.toml, to time it too")
    parser.add_argument(
        "--posteriors",
        choices=POSTERIORS,
        nargs="*",
        help="which to time: all, or a curved config's own",
    )
    parser.option("--ranks", 2, "of each job")
    parser.option("--repeats", 3, "jobs behind a median")
    parser.add_argument("--launcher", help=LAUNCHER)
    parser.option("--scratch", Path(), "where the mock is kept meanwhile")

    def command(world: World, arguments: argparse.Namespace) -> None:
        config = load_config(arguments.config, arguments.set)
        if world.size > 1:
            raise InputError("kszhpc-benchmark starts the ranks itself: run it without a launcher.")
        if not config.simulate or len(set(config.simulate.pixels)) > 1 or config.survey.z_edges:
            raise InputError(
                f"{arguments.config} must describe a square mock with equal bins, as configs/paper.toml does."
            )
        if arguments.baseline and config.makes_curved:
            raise InputError("--baseline is the paper's recipe, which is flat. Drop it.")
        if arguments.baseline:
            load_config(arguments.baseline, arguments.set)
        from kszhpc.cluster.hdf5 import writing
        from kszhpc.run.studies.benchmark import Bench, describe
        from kszhpc.run.studies.curved_benchmark import against_quadratic_estimator

        with writing(arguments.scratch):
            scratch = tempfile.TemporaryDirectory(prefix="benchmark-", dir=arguments.scratch)
        with scratch as folder:
            work, recipe = Path(folder).absolute(), arguments.baseline
            bench = Bench(work, arguments.ranks, arguments.repeats, arguments.launcher)
            if config.makes_curved:  # its mock takes long, and so is kept at data.path
                bench, names = (
                    replace(bench, dataset=config.data.path),
                    arguments.posteriors or [config.model.posterior],
                )
                print(
                    against_quadratic_estimator(
                        bench, arguments.config, config, arguments.set, names
                    )
                )
                return
            sizes = config.simulate.pixels[0], config.survey.bins
            names = POSTERIORS if arguments.posteriors is None else arguments.posteriors
            rows = bench.posteriors(arguments.config, arguments.set, *sizes, names) if names else {}
            versus = bench.against_baseline(recipe, arguments.set) if recipe else {}
        print(describe(rows, versus))

    return execute(parser, command, argv)
