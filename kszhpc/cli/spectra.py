"""kszhpc-spectra"""

import argparse
import logging
from collections.abc import Sequence

from kszhpc.cli.common import Parser, begin_resumable, configure, execute
from kszhpc.cluster.world import World

log = logging.getLogger(__name__)


def main(argv: Sequence[str] | None = None) -> int:
    new_job = begin_resumable()
    parser = Parser(
        "kszhpc-spectra",
        "Measure the spectra of the velocity and the galaxies between all bins, alone or under a "
        "launcher, and write spectra.h5. The same command resumes.",
    )
    parser.flag("--overwrite", "accepted as by the other commands; spectra.h5 is always replaced")

    def command(world: World, arguments: argparse.Namespace) -> None:
        config, placement = configure(world, arguments)
        from kszhpc.data.result import SPECTRA_FILE
        from kszhpc.run.spectra.measuring import measure_spectra

        found = measure_spectra(new_job(world, config, placement))
        log.info(
            "the kSZ is detected at %.1f σ, with %.3f ± %.3f times the model's amplitude\n"
            "the even part has a probability of %.2g\nresults are in %s",
            *(found["detection_sigma"], found["amplitude"], found["amplitude_sigma"]),
            *(found["even_part"]["probability"], config.output.directory / SPECTRA_FILE),
        )

    return execute(parser, command, argv)
