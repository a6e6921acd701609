"""kszhpc-doctor"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from kszhpc.cli.common import Parser, execute
from kszhpc.cluster import devices
from kszhpc.cluster.world import World
from kszhpc.config.schema import Cluster
from kszhpc.errors import KszError
from kszhpc.run.doctor import FAILED, Doctor


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(
        "kszhpc-doctor",
        "Check MPI, the launcher, devices, the allreduce and parallel HDF5. Start it the way you "
        "start jobs, for example `srun -n 2 kszhpc-doctor`.",
        config=False,
    )
    parser.option("--device", "auto", "as cluster.device", choices=["auto", "cpu", "gpu"])
    parser.flag("--cuda-aware-mpi", "as cluster.cuda_aware_mpi")
    parser.option("--directory", Path(), "where to try writing")

    def command(world: World, arguments: argparse.Namespace) -> None:
        settings = Cluster(device=arguments.device, cuda_aware_mpi=arguments.cuda_aware_mpi)
        placement = devices.place(world, settings)
        findings = Doctor(world, settings, placement, arguments.directory.absolute()).examine()
        for name, status, text in findings if world.is_root else ():
            print(f"{status:<7}{name}: {text}", flush=True)
        if failed := [name for name, status, _ in world.broadcast(findings) if status == FAILED]:
            raise KszError(f"failed: {', '.join(failed)}.")

    return execute(parser, command, argv)
