"""How much memory and disk a job needs, from its shapes alone."""

import math

from kszhpc.cluster import devices, gpus, memory
from kszhpc.cluster.world import World, slab
from kszhpc.config.schema import Config
from kszhpc.errors import InputError
from kszhpc.run.job.plan import Plan, plan_either_way

# Measured on the CPU, as the resident size that the arrays below do not explain.
BASE_BYTES = {"cg": 0.38e9, "adam": 0.46e9}
WORKING_MAPS = 20
MASKED_WORKING_MAPS = 20
CHANNEL_MAPS, FOREGROUND_MAPS = 24, 28  # the first is an estimate
PIXEL_RECIPE_MAPS = 26
CUDA_HOST_BYTES = 1.5e9  # an allowance for JAX with CUDA's libraries


class Capacity:
    """Sizes are in bytes, unless they are named in GB."""

    def __init__(self, plan: Plan) -> None:
        self.config, self.sky, self.bins, traits = plan
        model, one_map = self.config.model, 4 * math.prod(self.sky.shape)
        self._velocity = 4 * self.sky.modes.used.size
        self._working = (WORKING_MAPS + MASKED_WORKING_MAPS * traits.masked) * one_map
        channels = max(1, traits.channels)
        self._working += one_map * (
            CHANNEL_MAPS * (channels - 1) + channels**2 - 1 + FOREGROUND_MAPS * traits.searched
        )
        self._mixing = one_map * traits.photo_z  # on the host, for each bin
        # The solver keeps three copies of each field.
        unknowns = 3 * 4 * model.unknown_fields * self.sky.band_unknowns
        beside = one_map * (0.07 + bool(model.network)) if unknowns else 0.8 * self._mixing
        self._bin = one_map + unknowns + beside  # the 0.07 is for the coarse samples of v
        self._saved = (
            self.bins * (unknowns + 3 * self._velocity) + 5 * one_map * traits.masked * channels
        )
        if self.config.solver.coordinates == "pixel":
            self._bin, self._saved = PIXEL_RECIPE_MAPS * one_map, (6 * self.bins + 3) * one_map

    def checkpoint_gb(self) -> float:
        return self._saved / 1e9

    def memory_gb(self, ranks: int) -> float:
        """The peak of the rank with the most bins."""
        return self._holding_gb(math.ceil(self.bins / ranks))

    def _holding_gb(self, held: int) -> float:
        matrices = 16 * len(self.sky.modes.used) * held * self.bins
        large_scales = self._velocity * (8 * self.bins + 12 * held) + matrices
        maps = held * self._bin + self._working
        return (BASE_BYTES[self.config.method] + maps + large_scales) / 1e9

    def host_gb(self, ranks: int) -> float:
        """What a rank that computes on a GPU needs of its node. It is not measured on one."""
        return (CUDA_HOST_BYTES + self._working + math.ceil(self.bins / ranks) * self._mixing) / 1e9

    def fewest_ranks(self, usable_gb: float) -> int | None:
        return next((n for n in range(1, self.bins + 1) if self.memory_gb(n) <= usable_gb), None)

    def _advice(self, device_gb: float, share: float = 1.0) -> str:
        """For devices of which that `share` can be used."""
        fewest = self.fewest_ranks(device_gb * share)
        if fewest is None:
            least = self.memory_gb(self.bins)
            return f"no number of ranks fits {device_gb:.3g} GB each; one bin needs {least:.3g} GB"
        return f"fewest ranks that fit {device_gb:.3g} GB each: {fewest}"

    def require(self, world: World, placement: devices.Placement, on_gpu: bool) -> None:
        """Refuse a job that cannot fit."""
        with world.together():
            stated, on_host = self.config.cluster.memory_gb, memory.node_gb() / placement.local_size
            share = gpus.memory_share() if on_gpu and stated else 1.0
            device_gb = stated or (gpus.in_use().memory_gb if on_gpu else None) or on_host
            if (needed := self.memory_gb(world.size)) > device_gb * share:
                raise InputError(
                    f"a rank needs about {needed:.3g} GB of memory, but has {device_gb * share:.3g} "
                    f"GB ({self._advice(device_gb, share)}). Use more devices or nodes, a smaller "
                    'patch or model.posterior = "velocity"; or correct cluster.memory_gb.'
                )
            if on_gpu and (needed := self.host_gb(world.size)) > on_host:
                raise InputError(
                    f"beside its GPU a rank needs about {needed:.3g} GB of the node's memory, but "
                    f"has {on_host:.3g} GB. Ask Slurm for more, as with --mem-per-cpu."
                )

    def describe(self, ranks: int) -> str:
        posterior = self.config.model.posterior
        lines = [f"{posterior}: {self.bins} bins of {self.sky}", f"ranks: {ranks}"]
        for rank in range(ranks):
            own = slab(self.bins, ranks, rank)
            lines.append(
                f"  rank {rank}: bins {own[0]}-{own[-1]}, {self._holding_gb(len(own)):.2f} GB"
            )
        lines += [
            f"memory of the largest rank: {self.memory_gb(ranks):.2f} GB",
            f"checkpoint size: {self.checkpoint_gb():.3g} GB (two are kept)",
        ]
        device_gb, share = self.config.cluster.memory_gb, 1.0
        if self.config.cluster.device != "cpu":
            share = gpus.memory_share()
            lines.append(
                f"on GPUs: {share:.0%} of a device is usable, and a rank also needs "
                f"{self.host_gb(ranks):.1f} GB of its node's memory"
            )
        lines += [
            self._advice(size, share) for size in ([device_gb] if device_gb else (16, 40, 80))
        ]
        return "\n".join(lines)


def dry_run(config: Config, ranks: int) -> str:
    plan = plan_either_way(config)
    plan.warn_of_idle_keys(config)
    capacity = Capacity(plan)
    if not 1 <= ranks <= capacity.bins:
        raise InputError(
            f"{ranks} ranks for {capacity.bins} redshift bins: use 1 to {capacity.bins}."
        )
    unknown = config.prepare and config.makes_curved and not config.data.path.exists()
    note = "\nThis is for the whole sphere. Run kszhpc-prepare first to plan for the footprint."
    return capacity.describe(ranks) + note * bool(unknown)
