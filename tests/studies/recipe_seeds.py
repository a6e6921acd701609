"""The b_v that configs/act-desi.toml finds on several skies of stand-ins.

python tests/studies/recipe_seeds.py [--seeds 8]
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import parser_for

import kszhpc

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from stand_ins import OVERRIDES, VELOCITY_BIAS, StandIns
from support import ROOT

if __name__ == "__main__":
    values = []
    for seed in range(parser_for(__doc__, {}, seeds=8).parse_args().seeds):
        with tempfile.TemporaryDirectory() as folder:
            sky = StandIns(seed)
            sky.write_act(Path(folder))
            sky.write_legacy(Path(folder))
            path = shutil.copy(ROOT / "configs/act-desi.toml", folder)
            found = kszhpc.fit(kszhpc.load_config(path, OVERRIDES))["velocity_bias"]
        values.append(found["mean"])
        print(
            f"seed {seed}: {found['mean']:.3f} ± {found['sigma']:.3f}; so far {np.mean(values):.3f}",
            f"± {np.std(values) / max(seed, 1) ** 0.5:.3f}, for {VELOCITY_BIAS}",
            flush=True,
        )
