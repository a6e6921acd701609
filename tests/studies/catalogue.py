"""Time and memory of binning large catalogues into 60 bins of 512² pixels.

python tests/studies/catalogue.py
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.table import Table

BIN = """
import sys, numpy as np
from kszhpc.cluster.memory import peak_gb
from kszhpc.config.survey_files import Catalogue, Prepare
from kszhpc.prepare.binning import Binner
from kszhpc.prepare.masks import GalaxyMasks
from kszhpc.prepare.target import Target, projection_for
from kszhpc.sky.patch import Band
prepare = Prepare(centre_deg=[0, 0], pixels=512)
target = Target(projection_for(prepare), Band(700, 6000))
source, edges = Catalogue(paths=[sys.argv[1]]), np.linspace(0.5, 3, 61)
binner = Binner(source, GalaxyMasks(prepare, target, 60), target, edges, range(60))
binner.run(lambda: None)
[binner.cut(a) and None for a in range(60)]
print(f"{peak_gb():.2f}")
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        ra, dec, z = (
            np.random.default_rng(0).uniform([-7.5, -7.5, 0.5], [7.5, 7.5, 3], (10**6, 3)).T
        )
        table = Table({"RA": ra % 360, "DEC": dec, "Z": z})
        lines = "".join(f"{a:.6f},{d:.6f},{r:.5f}\n" for a, d, r in table.as_array().tolist())
        for millions in (1, 10):
            many = Table(np.tile(table.as_array(), millions))
            many.write(Path(scratch, "a.fits"), overwrite=True)
            np.savez(Path(scratch, "a.npz"), **many)
            Path(scratch, "a.csv").write_text("RA,DEC,Z\n" + lines * millions)
            for path in sorted(Path(scratch).iterdir()):
                started = time.perf_counter()
                memory = subprocess.check_output(
                    [sys.executable, "-c", BIN, path], text=True
                ).strip()
                print(
                    f"{millions} million, {path.suffix}: {time.perf_counter() - started:.1f} s, {memory} GB"
                )
