"""What photo-z errors cost, and what the large-scale galaxies add to the map and to de-kSZing.

python tests/studies/extensions.py
"""

import numpy as np
from common import new_mock, scratch_config

import kszhpc
from kszhpc.report.overview import scores_of

CASES = {
    "exact redshifts": [],
    "photo-z": ["survey.sigma_z=0.03"],
    "galaxies unused": ["simulate.large_scale_galaxies=true"],
    "galaxy prior": ["simulate.large_scale_galaxies=true", "model.galaxy_prior=true"],
}

if __name__ == "__main__":
    with scratch_config("[simulate]\npixels = 512\n") as path:
        for name, keys in CASES.items():
            result = kszhpc.reconstruct(new_mock(path, ["model.posterior=velocity", *keys]))
            scores, test = scores_of(result), result.group("cleaning")
            bins, high = np.arange(len(result["z"])), test["ell"] > 3000
            correlation = scores.correlation("map", bins)
            print(
                f"{name}: r = {correlation[:3].round(2)} at l = {result['bands/ell'][:3].round()},",
                f"Σ r² over modes {len(bins) * result['bands/modes'] @ correlation**2:.0f},",
                f"rms error {scores.squared_error('map', bins) ** 0.5:.0f} km/s,",
                f"slope {scores.slope('map', bins):.2f},",
                f"kSZ power removed {np.mean(test['ksz_r'][high] ** 2):.2f}",
                flush=True,
            )
