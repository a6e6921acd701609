"""A command's process, and the reasons for it to stop early."""

import math
import time
from dataclasses import dataclass

from kszhpc.cluster import devices, walltime
from kszhpc.cluster.signals import StopRequest
from kszhpc.cluster.world import World
from kszhpc.config.schema import Config
from kszhpc.errors import Stopped


@dataclass
class Watch:
    """The reasons to stop early. The first rank's clock decides for all."""

    world: World
    request: StopRequest
    deadline: float = math.inf  # on time.monotonic, with the margin taken off

    def reason(self, seconds_needed: float = 0.0) -> str | None:
        """The same answer on every rank: why to stop now, if there is a reason."""
        own = self.request.reason and f"{self.request.reason} on rank {self.world.rank}"
        if self.world.is_root and time.monotonic() + seconds_needed > self.deadline:
            own = own or "the wall-time limit"
        return next(filter(None, self.world.gather(own)), None)

    def interrupt(self) -> None:
        """For stages that have nothing to save. It fails on the signalled rank alone."""
        if reason := self.request.reason:
            raise Stopped(f"stopped by {reason}. Run the same command again to continue.")

    def check_signals(self) -> None:
        with self.world.together():
            self.interrupt()


@dataclass(frozen=True)
class Job:
    """A config, and the process that runs it."""

    world: World
    config: Config
    placement: devices.Placement
    request: StopRequest
    started: float  # on time.monotonic

    def watch(self) -> Watch:
        settings, deadline = self.config.checkpoint, math.inf
        if self.world.is_root:
            left = walltime.slurm_seconds_left()
            if left is not None:
                deadline = time.monotonic() + left
            if settings.wall_minutes:
                deadline = min(deadline, self.started + 60 * settings.wall_minutes)
            deadline -= min(settings.margin_seconds, 0.2 * (deadline - self.started))
        return Watch(self.world, self.request, deadline)
