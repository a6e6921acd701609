"""How a step of `velocity` and a rank's memory grow with the size, on two ranks.

python tests/studies/sizes.py [PIXELSxBINS ...]

The patch is always the paper's, and l_max grows with the pixels. The largest needs 20 GB of memory.
"""

import argparse
import json
import math

from common import scratch_config

from kszhpc.run.studies import launching

SIZES = ["1024x24", "1024x240", "2048x20", "4096x20", "8192x20"]


def measure(pixels, bins):
    sections = (
        f"[simulate]\npixels = {pixels}\npixel_arcmin = {1.72 * 2048 / pixels}\nmatter = 'gaussian'\n"
        f"[survey]\nbins = {bins}\n[model]\nposterior = 'velocity'\nl_max = {6000 * pixels // 2048}\n"
        "[solver]\nmax_steps = 4\ntolerance = 0\n[checkpoint]\nevery_steps = 0\nevery_minutes = 0\n"
    )
    with scratch_config(sections) as path:
        for name in ("kszhpc-simulate", "kszhpc-map"):
            launching.launch(None, 2, [*launching.script_command(name), str(path)], quiet=True)
        summary = json.loads((path.parent / "run/summary.json").read_text())
    step, memory, values = summary["seconds"]["step"], summary["peak_memory_gb"], bins * pixels**2
    print(
        f"| {pixels}² × {bins} | {step:.2f} s | {1e9 * step / values / math.log2(pixels**2):.3f} |",
        f"{memory:.2f} GB | {1e9 * memory / values:.1f} |",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=SIZES)
    print("| size | a step | ns / (bins N log₂ N) | memory | bytes / (bins N) |")
    for size in parser.parse_args().sizes:
        measure(*map(int, size.split("x")))
