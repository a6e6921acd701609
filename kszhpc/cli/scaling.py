"""kszhpc-scaling"""

import argparse
import shlex
from collections.abc import Sequence
from pathlib import Path

from kszhpc.cli.common import Parser, configure, execute, log, positive
from kszhpc.cluster.world import World
from kszhpc.config.load import load_config
from kszhpc.config.schema import Config, Simulate
from kszhpc.errors import InputError
from kszhpc.run.studies import launching, scaling

ACTIONS = {
    "run": "run a sweep here, point by point, and collect it",
    "sbatch": "write a batch script for each point of a sweep",
    "collect": "write scaling.csv and scaling.png from the finished points",
    "point": "time one point on the ranks of the launcher (the other actions call it)",
}


def _parser() -> Parser:
    parser = Parser(
        "kszhpc-scaling",
        "Strong and weak scaling of a config's posterior on mocks, with projections to more ranks.",
        config=False,
    )
    actions = parser.add_subparsers(dest="action", required=True, parser_class=Parser.subcommand)  # type: ignore[call-overload]
    sub = {
        name: actions.add_parser(name, help=text, description=text)
        for name, text in ACTIONS.items()
    }
    sub["collect"].add_argument("output", type=Path, help="the study's directory")
    for name in ("run", "sbatch", "point"):
        sub[name].add_config()
        sub[name].add_argument(
            "--output", type=Path, default=Path("scaling"), help="default: scaling"
        )
        sub[name].add_argument(
            "--steps", type=positive(int), default=5, help="steps to time; default 5"
        )
    for name in ("run", "sbatch"):
        add, counts = sub[name].add_argument, {"type": positive(int), "nargs": "+", "metavar": "N"}
        add(
            "--sweep",
            nargs="+",
            choices=["strong", "weak"],
            default=["strong"],
            help="default: strong",
        )
        add("--ranks", default=[1, 2], help="default: 1 2", **counts)
        add(
            "--bins",
            help="default: the config's; a weak sweep has these on its fewest ranks",
            **counts,
        )
        add("--pixels", help="sides of the map; default: the config's", **counts)
        add("--threads", type=positive(int), default=1, help="CPU threads of each rank; default 1")
    sub["run"].add_argument(
        "--launcher", help='such as "mpiexec -n {ranks}"; default: srun in a job'
    )
    sub["sbatch"].add_argument(
        "--option",
        action="append",
        default=[],
        help="an #SBATCH line, as in --option=--gpus-per-task=1",
    )
    for name in ("run", "collect"):
        add = sub[name].add_argument
        add(
            "--bandwidth-gbs",
            type=positive(float),
            default=12.5,
            help="to project with; default 12.5",
        )
        add("--latency-us", type=positive(float), default=2.0, help="to project with; default 2")
        add("--project-bins", type=positive(int), default=240, help="default 240")
        add("--project-pixels", type=positive(int), help="default: the largest that was run")
    return parser


def _commands(arguments: argparse.Namespace) -> dict[scaling.Point, list[str]]:
    config = _timeable(load_config(arguments.config, arguments.set))
    pixels = arguments.pixels or [(config.simulate or Simulate()).pixels[1]]
    commands = {}
    for point in scaling.sweep(
        arguments.sweep, arguments.ranks, arguments.bins or [config.survey.bins], pixels
    ):
        keys = [
            *arguments.set,
            *(f"survey.bins={point.bins}", f"simulate.pixels={point.pixels}"),
            f"cluster.threads={arguments.threads}",
        ]
        load_config(arguments.config, keys)
        commands[point] = [
            *launching.script_command("kszhpc-scaling"),
            *("point", str(arguments.config.absolute()), f"--output={arguments.output.absolute()}"),
            *(f"--steps={arguments.steps}", *(f"--set={key}" for key in keys)),
        ]
    return commands


def _timeable(config: Config) -> Config:
    if config.prepare or config.survey.z_edges or config.solver.coordinates == "pixel":
        raise InputError(
            "scaling studies run whitened solvers on mocks with equal bins: use a config without "
            '[prepare], survey.z_edges or solver.coordinates = "pixel", such as configs/paper.toml.'
        )
    return config.model_copy(update={"simulate": config.simulate or Simulate()})


def _write_scripts(arguments: argparse.Namespace) -> None:
    from kszhpc.cluster.hdf5 import writing

    folder = arguments.output.absolute()
    for point, command in _commands(arguments).items():
        path = folder / f"{point.name}.sbatch"
        options = [f"--cpus-per-task={arguments.threads}", "--time=30", *arguments.option]
        with writing(path):
            folder.mkdir(parents=True, exist_ok=True)
            path.write_text(
                launching.batch_script(
                    point.name, point.ranks, path.with_suffix(".log"), options, command
                )
            )
        print(f"sbatch {shlex.quote(str(path))}")
    log.info("submit those, then run `kszhpc-scaling collect %s`", arguments.output)


def _command(world: World, arguments: argparse.Namespace) -> None:
    if arguments.action == "point":
        config, placement = configure(world, arguments)
        scaling.measure(
            world, _timeable(config), placement, arguments.output.absolute(), arguments.steps
        )
        return
    if world.size > 1:
        raise InputError(
            f"`{arguments.action}` starts the ranks itself: run it without a launcher."
        )
    if arguments.action == "sbatch":
        _write_scripts(arguments)
        return
    if arguments.action == "run":
        for point, command in _commands(arguments).items():
            if (arguments.output / scaling.POINTS / f"{point.name}.json").exists():
                log.info("%s is done already", point.name)
                continue
            log.info("timing %d bins of %d² on %d rank(s)", point.bins, point.pixels, point.ranks)
            launching.launch(arguments.launcher, point.ranks, command)
    from kszhpc.report.scaling import collect
    from kszhpc.run.studies.cost_model import Interconnect

    network = Interconnect(arguments.bandwidth_gbs, arguments.latency_us)
    print(collect(arguments.output, network, arguments.project_bins, arguments.project_pixels))
    log.info("wrote scaling.csv and scaling.png in %s", arguments.output)


def main(argv: Sequence[str] | None = None) -> int:
    return execute(_parser(), _command, argv)
