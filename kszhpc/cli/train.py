"""kszhpc-train"""

import argparse
from collections.abc import Sequence

from kszhpc.cli.common import Parser, begin_resumable, configure, execute, log
from kszhpc.cluster.world import World


def main(argv: Sequence[str] | None = None) -> int:
    new_job = begin_resumable()
    parser = Parser(
        "kszhpc-train",
        "Train the network template and write it to model.network. The same command resumes.",
    )
    parser.flag("--overwrite", "start again, replacing the file")

    def command(world: World, arguments: argparse.Namespace) -> None:
        config, placement = configure(world, arguments)
        from kszhpc.run.training import train, unexplained

        stored = train(new_job(world, config, placement), arguments.overwrite)
        left = unexplained(stored.validation)
        log.info(
            "1 - r² on the validation set at high l: %.3f linear, %.3f network\nweights are in %s",
            *(left["linear"], left["network"], config.model.network),
        )

    return execute(parser, command, argv)
