"""kszhpc-train"""

import argparse
import time
from collections.abc import Sequence

from kszhpc.cli.common import Parser, configure, execute, log
from kszhpc.cluster.signals import StopRequest
from kszhpc.cluster.world import World
from kszhpc.run.job import Job


def main(argv: Sequence[str] | None = None) -> int:
    started, request = time.monotonic(), StopRequest().listen()
    parser = Parser(
        "kszhpc-train",
        "Train the network template and write it to model.network. The same command resumes.",
    )
    parser.add_argument("--overwrite", action="store_true", help="start again, replacing the file")

    def command(world: World, arguments: argparse.Namespace) -> None:
        config, placement = configure(world, arguments)
        from kszhpc.run.training import train, unexplained

        stored = train(Job(world, config, placement, request, started), arguments.overwrite)
        left = unexplained(stored.validation)
        log.info(
            "1 - r² on the validation set at high l: %.3f linear, %.3f network\nweights are in %s",
            *(left["linear"], left["network"], config.model.network),
        )

    return execute(parser, command, argv)
