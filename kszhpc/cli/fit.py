"""kszhpc-fit"""

import argparse
from collections.abc import Sequence
from typing import Any

from kszhpc.cli.common import Parser, begin_resumable, configure, execute, log
from kszhpc.cluster.world import World


def main(argv: Sequence[str] | None = None) -> int:
    new_job = begin_resumable()
    parser = Parser(
        "kszhpc-fit",
        "Fit the parameters of [fit] with the fields integrated out, alone or under a launcher, "
        "and write fit.json. The same command resumes.",
    )
    parser.flag("--overwrite", "replace fit.json")
    parser.flag("--forecast", "write Fisher errors to forecast.json; needs no maps")

    def command(world: World, arguments: argparse.Namespace) -> None:
        config, placement = configure(world, arguments)
        if arguments.forecast:
            from kszhpc.run.fit.forecast import forecast
            from kszhpc.run.job.directory import write_json

            record, name = forecast(world, config), "forecast.json"
            world.once(lambda: write_json(config.output.directory / name, record))
        else:
            from kszhpc.run.fit.fitting import fit

            record, name = fit(new_job(world, config, placement)), "fit.json"
        log.info("%s\nresults are in %s", _closing(record), config.output.directory / name)

    return execute(parser, command, argv)


def _closing(record: dict[str, Any]) -> str:
    lines = []
    for name in record["parameters"]:
        found = record[name]
        value = "" if found["sigma"] is None else f"{found['mean']:.4g} ± {found['sigma']:.2g}"
        if found.get("monte_carlo_sigma") is not None:
            value += f" (Monte Carlo: {found['monte_carlo_sigma']:.1g})"
        status = found["status"].removeprefix("constrained")
        lines.append(f"{name:<16}{value}  {status}".rstrip())
    if detection := record.get("detection"):
        work = (
            f"{record['solves']} solves"
            if record["solves"]
            else f"{record['effective_samples']:.0f} effective samples"
        )
        lines.append(f"the kSZ-galaxy correlation is at {detection['sigma']:.1f} σ; {work}")
    return "\n".join(lines)
