"""Run on two ranks by test_devices.py: lowers each solver's step for CUDA, without a GPU."""

import sys
from importlib import import_module
from unittest.mock import Mock

import jax
import mpi4jax
from support import parts_of

import kszhpc
from kszhpc.cluster.world import World

# Lowering only writes text, so it needs the bridge's name and not the compiled bridge.
if not mpi4jax.has_cuda_support():
    vars(import_module("mpi4jax._src.xla_bridge")).update(
        HAS_CUDA_EXT=True, mpi_xla_bridge_cuda=Mock()
    )
world = World.join()
for name in ("velocity", "joint"):
    config = kszhpc.load_config(sys.argv[1], [f"model.posterior={name}", "simulate.edge=0.2"])
    parts = parts_of(world, config)
    posterior, solver = parts.posterior, parts.solver
    traced = jax.jit(solver.step).trace(posterior, jax.eval_shape(solver.start, posterior))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    calls = [line for line in text.splitlines() if "custom_call" in line and "allreduce" in line]
    rows = "x".join(map(str, parts.problem.sky.synthesis.rows))
    if world.is_root:
        print(f"{name}: {len(calls)} allreduces, {sum(rows in call for call in calls)} of the map")
