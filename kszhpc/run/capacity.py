"""How much memory and disk a job needs, from its shapes alone."""

import math
from dataclasses import dataclass
from functools import cached_property

from kszhpc.cluster import devices, gpus, memory
from kszhpc.cluster.world import World, slab
from kszhpc.config.schema import Config
from kszhpc.data.dataset import Dataset
from kszhpc.errors import InputError
from kszhpc.inference.density import band_columns
from kszhpc.inference.geometry import Geometry
from kszhpc.inference.problem import UNKNOWN_FIELDS
from kszhpc.run import inputs, model
from kszhpc.run.datasets import check_current
from kszhpc.sky.patch import Patch

# Measured on the CPU, as the resident size that the arrays below do not explain.
BASE_BYTES = {"cg": 0.38e9, "adam": 0.46e9}
WORKING_MAPS = 20
MASKED_WORKING_MAPS = 20
PIXEL_RECIPE_MAPS = 26
CUDA_HOST_BYTES = 1.5e9  # an allowance for JAX with CUDA's libraries


@dataclass(frozen=True)
class Capacity:
    config: Config
    geometry: Geometry
    bins: int
    masked: bool
    photo_z: bool

    @property
    def _map_bytes(self) -> int:
        return 4 * self.geometry.grid.ny * self.geometry.grid.nx

    @cached_property
    def _velocity_bytes(self) -> int:
        return 4 * self.geometry.modes.used.size

    @property
    def _state_bytes_per_bin(self) -> float:
        """The solver keeps three copies of each field."""
        if self.config.solver.coordinates == "pixel":
            return 6 * self._map_bytes
        fields = UNKNOWN_FIELDS[self.config.model.posterior]
        return 3 * fields * 8 * self.geometry.grid.ny * band_columns(self.geometry)

    def checkpoint_gb(self) -> float:
        pixel = self.config.solver.coordinates == "pixel"
        whole = 3 * self._map_bytes * (self.masked or pixel)
        per_bin = self._state_bytes_per_bin + (0 if pixel else 3 * self._velocity_bytes)
        return (self.bins * per_bin + whole) / 1e9

    def memory_gb(self, ranks: int) -> float:
        """The peak of the rank with the most bins."""
        return self._holding_gb(math.ceil(self.bins / ranks))

    def _holding_gb(self, held: int) -> float:
        per_bin = self._map_bytes + self._state_bytes_per_bin
        if self.config.solver.coordinates == "pixel":
            per_bin = PIXEL_RECIPE_MAPS * self._map_bytes
        elif self._state_bytes_per_bin:  # and the coarse samples of v
            per_bin += self._map_bytes * (0.07 + bool(self.config.model.network))
        elif self.photo_z:
            per_bin = max(per_bin, 1.8 * self._map_bytes)
        working = (WORKING_MAPS + MASKED_WORKING_MAPS * self.masked) * self._map_bytes
        rings = len(self.geometry.modes.used)
        large_scales = (
            self._velocity_bytes * (8 * self.bins + 12 * held) + 16 * rings * held * self.bins
        )
        return (BASE_BYTES[self.config.method] + held * per_bin + working + large_scales) / 1e9

    def host_gb(self, ranks: int) -> float:
        """What a rank that computes on a GPU needs of its node. It is not measured on one."""
        working = (WORKING_MAPS + MASKED_WORKING_MAPS * self.masked) * self._map_bytes
        mixed = math.ceil(self.bins / ranks) * self._map_bytes * self.photo_z
        return (CUDA_HOST_BYTES + working + mixed) / 1e9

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
        patch, grid = self.geometry.patch, self.geometry.grid
        padded = "" if grid == patch else f", padded to {grid.ny} × {grid.nx}"
        lines = [
            f"{self.config.model.posterior}: {self.bins} bins of {patch.ny} × {patch.nx}{padded}",
            f"ranks: {ranks}",
        ]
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


def is_masked(dataset: Dataset) -> bool:
    named = any(name in dataset for name in ("cmb/mask", "cmb/ivar", "galaxies/mask"))
    return named or not dataset.header.periodic


def capacity_for(config: Config, dataset: Dataset) -> Capacity:
    photo_z = model.photo_z_for(config, dataset) is not None
    geometry = model.geometry_for(config, dataset)
    return Capacity(config, geometry, dataset.header.bins, is_masked(dataset), photo_z)


def planned_capacity(config: Config) -> Capacity:
    """From the dataset's header if it exists, else from the section that would make it."""
    if config.data.path.exists():
        with Dataset(config.data.path) as dataset:
            check_current(config, dataset)
            return capacity_for(config, dataset)
    mock, survey, recipe = config.simulate, config.survey, config.simulate or config.prepare
    if recipe is None:
        raise InputError(f"data.path: {config.data.path} does not exist. Mend the path.")
    patch = Patch(recipe.pixels[0], recipe.pixels[1], recipe.pixel_arcmin)
    periodic = bool(mock and mock.periodic)
    uneven = mock and (mock.holes or mock.edge or mock.noise_variation > 1 or mock.completeness < 1)
    bins = len(survey.z_edges) - 1 if survey.z_edges else survey.bins
    if config.prepare and (agora := config.prepare.agora):
        bins = (agora.last_shell - agora.first_shell + 1) // agora.merge
    band = inputs.band_for(config, patch)
    geometry = Geometry.around(patch, band, periodic, config.model.padding_deg)
    photo_z = bool(survey.sigma_z or survey.nz_table)
    return Capacity(config, geometry, bins, bool(uneven) or not periodic, photo_z)


def dry_run(config: Config, ranks: int) -> str:
    capacity = planned_capacity(config)
    if not 1 <= ranks <= capacity.bins:
        raise InputError(
            f"{ranks} ranks for {capacity.bins} redshift bins: use 1 to {capacity.bins}."
        )
    return capacity.describe(ranks)
