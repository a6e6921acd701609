"""Scaling studies: which points a sweep has, and timing one of them."""

import itertools
import math
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from kszhpc.cluster import devices, memory
from kszhpc.cluster.world import World
from kszhpc.config.schema import Config
from kszhpc.errors import InputError

POINTS = "points"


@dataclass(frozen=True)
class Point:
    ranks: int
    bins: int
    pixels: int

    @property
    def name(self) -> str:
        return f"r{self.ranks}-b{self.bins}-p{self.pixels}"


def sweep(
    kinds: Sequence[str], ranks: Sequence[int], bins: Sequence[int], pixels: Sequence[int]
) -> list[Point]:
    """A strong sweep keeps the problem. A weak one grows its bins with the ranks."""
    points = []
    for kind, side, count, size in itertools.product(kinds, pixels, bins, sorted(ranks)):
        if kind == "weak" and count % min(ranks):
            raise InputError(
                f"--bins {count} must be a multiple of the fewest ranks for a weak sweep."
            )
        point = Point(size, count if kind == "strong" else count // min(ranks) * size, side)
        if point.ranks > point.bins:
            raise InputError(
                f"--ranks {size} is more than --bins {count}: a rank needs a bin of its own."
            )
        points.append(point)
    return list(dict.fromkeys(points))


def _median_seconds(world: World, work: Callable[[], object], repeats: int) -> float:
    """Of the slowest rank, after one call to compile."""
    seconds = []
    for _ in range(repeats + 1):
        world.barrier()
        started = time.perf_counter()
        work()
        seconds.append(max(world.gather(time.perf_counter() - started)))
    return statistics.median(seconds[1:])


def measure(
    world: World, config: Config, placement: devices.Placement, folder: Path, steps: int
) -> None:
    """Simulate the config's mock, time its steps, their exchanges and a checkpoint, and record them."""
    import jax
    import jax.numpy as jnp

    from kszhpc.cluster.hdf5 import writing
    from kszhpc.data import checkpoint
    from kszhpc.run.assembly.datasets import open_dataset
    from kszhpc.run.assembly.posterior import assemble
    from kszhpc.run.job import directory
    from kszhpc.run.job.capacity import Capacity
    from kszhpc.run.job.opening import Opened
    from kszhpc.run.job.plan import plan_of
    from kszhpc.run.map.solving import DEFAULT_EVERY_STEPS

    platform, scratch = devices.start_jax(world, config.cluster), None
    with world.together(), writing(folder):
        if world.is_root:
            (folder / POINTS).mkdir(parents=True, exist_ok=True)
            scratch = tempfile.TemporaryDirectory(prefix="scratch-", dir=folder)
    work = Path(world.broadcast(scratch.name if scratch else ""))
    config = config.changed(data={"path": work / "mock.h5", "check_power": False})
    with open_dataset(world, config) as dataset:
        header, capacity = dataset.header, Capacity(plan := plan_of(config, dataset))
        capacity.require(world, placement, platform == "gpu")
        data = Opened.of(world, plan, dataset)
        posterior, solver, _ = assemble(world, config, data.problem(data.spectra()[0])[0])
    state = solver.start(posterior)

    def step() -> None:
        nonlocal state
        state = jax.block_until_ready(solver.step(posterior, state))

    step_seconds = _median_seconds(world, step, steps)
    peak_gb = max(world.gather(memory.peak_gb()))
    buffers = (jnp.zeros(plan.sky.shape), state["position"]["velocity"])
    shared = {name: field for name, field in state["position"].items() if name != "slab"}
    exchange = jax.jit(
        lambda sums, copies: ([*map(world.device_sum, sums)], world.from_first(copies))
    )
    talking = _median_seconds(
        world, lambda: jax.block_until_ready(exchange(buffers, shared)), 9
    ) * (world.size > 1)
    record = checkpoint.Record({}, [])
    saving = _median_seconds(
        world, lambda: checkpoint.save(world, work, header.bins, state, record), 1
    )

    point = Point(
        world.size,
        header.bins,
        round(math.sqrt(math.prod(header.patch.shape))) if header.curved else header.patch.nx,
    )
    placements = world.gather(placement)
    row: dict[str, Any] = asdict(point) | {
        "posterior": config.model.posterior,
        "device": platform,
        "threads": placement.threads,
        "nodes": len({p.host for p in placements}),
        "oversubscribed": any(p.oversubscribed for p in placements),
        "compute_seconds": max(step_seconds - talking, 0.0),
        "communication_seconds": talking,
        "io_seconds": saving / (config.checkpoint.every_steps or DEFAULT_EVERY_STEPS),
        "memory_gb": peak_gb,
        "map_bytes": buffers[0].nbytes,
        "velocity_bytes": buffers[1].nbytes,
        "gap_bytes": sum(field.nbytes for field in shared.values()) - buffers[1].nbytes,
        "checkpoint_gb": capacity.checkpoint_gb(),
    }
    world.once(lambda: directory.write_json(folder / POINTS / f"{point.name}.json", row))
    if scratch:
        scratch.cleanup()
