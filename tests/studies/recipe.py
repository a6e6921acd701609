"""The squared error of the paper's recipe in each third of the bins, against its steps.

mpiexec -n 2 python tests/studies/recipe.py [section.key=value ...]
"""

import sys
import tempfile
from pathlib import Path

import kszhpc
from kszhpc.cluster import devices, memory
from kszhpc.cluster.world import World

RECIPE = Path(__file__).resolve().parents[2] / "configs/paper-recipe.toml"


def trace(world, config):
    devices.place(world, config.cluster)  # before NumPy and JAX choose their threads
    import numpy as np

    from kszhpc.inference.pixel_posterior import PixelPosterior
    from kszhpc.run import datasets, model
    from kszhpc.run.solving import solver_for

    dataset = datasets.open_dataset(world, config)
    geometry = model.geometry_for(config, dataset)
    spectra, _ = model.build_spectra(world, config, dataset, geometry)
    problem = model.build_problem(world, config, dataset, geometry, spectra)
    posterior = PixelPosterior.build(problem)
    solver, truth = solver_for(config, masked=False), dataset.read("truth/velocity")
    state = solver.start(posterior)
    for step in range(1, config.solver.max_steps + 1):
        state = solver.step(posterior, state)
        if step % 25 == 0:
            found = geometry.coarse_maps(np.asarray(posterior.velocity(state["position"])))
            errors = np.mean((world.all_bins(found) - truth) ** 2, axis=(1, 2))
            if world.is_root:
                print(step, *(f"{e.mean():.0f}" for e in np.array_split(errors, 3)), flush=True)


if __name__ == "__main__":
    memory.keep_freed()
    world = World.join()
    with tempfile.TemporaryDirectory() as scratch:
        path = f"data.path={world.broadcast(scratch)}/mock.h5"
        trace(world, kszhpc.load_config(RECIPE, [path, *sys.argv[1:]]))
