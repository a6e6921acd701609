"""kszhpc-report"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from kszhpc.cli.common import Parser, execute, log
from kszhpc.cluster.world import World


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(
        "kszhpc-report",
        "Write report.html for a finished run, and its figures as PNG and PDF in figures/.",
        config=False,
    )
    parser.add_argument("run", type=Path, metavar="RUN", help="the run's output directory")

    def command(world: World, arguments: argparse.Namespace) -> None:
        from kszhpc.report.page import write_report

        log.info("wrote %s", world.once(lambda: write_report(arguments.run)))

    return execute(parser, command, argv)
