"""The error of the paper's recipe against its steps, to find where it is best.

python tests/studies/recipe.py [section.key=value ...]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import kszhpc
from kszhpc.cluster.world import World
from kszhpc.inference.pixel_posterior import PixelPosterior
from kszhpc.inference.quadratic import quadratic_estimate
from kszhpc.run import datasets, model
from kszhpc.run.solving import solver_for

RECIPE = Path(__file__).resolve().parents[2] / "configs/paper-recipe.toml"

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        config, world = (
            kszhpc.load_config(RECIPE, [f"data.path={scratch}/mock.h5", *sys.argv[1:]]),
            World(),
        )
        dataset = datasets.open_dataset(world, config)
        geometry = model.geometry_for(config, dataset)
        spectra, _ = model.build_spectra(world, config, dataset, geometry)
        problem = model.build_problem(world, config, dataset, geometry, spectra)
        posterior = PixelPosterior.build(problem, quadratic_estimate(problem).coefficients)
        solver = solver_for(config, masked=False)
        state = solver.start(posterior)
        for step in range(1, config.solver.max_steps + 1):
            state = solver.step(posterior, state)
            if step % 25 == 0:
                found = geometry.coarse_maps(np.asarray(posterior.velocity(state["position"])))
                errors = np.mean((found - dataset.read("truth/velocity")) ** 2, axis=(1, 2))
                print(
                    step, *(f"{part.mean():.0f}" for part in np.array_split(errors, 3)), flush=True
                )
