"""A step on two test hosts, against its projection from one rank's share, at several delays.

python tests/studies/link_delay.py [CASE ...]

It needs root, to make the hosts.
"""

import json
import sys
from pathlib import Path

from common import parser_for, scratch_config

from kszhpc.run.studies.cost_model import Interconnect

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from hosts import two_hosts
from support import run

DELAYS_MS, BANDWIDTH_GBS = (1, 8), 0.1
COMMON = '[cluster]\nthreads = 1\n{}\n[survey]\nbins = 16\nz_max = 1.0\n[model]\nposterior = "velocity"\n'
CASES = {
    "slabs": COMMON.format("") + "[simulate]\npixels = 768\nperiodic = false\nholes = 20\n",
    "strips": COMMON.format("strips = 2")
    + 'l_max = 2400\nl_split = 60\ntransforms = "strips"\n'
    + '[simulate]\nsky = "curved"\nra_deg = [0, 60]\ndec_deg = [-20, 20]\nholes = 20\n',
}


def timed(path, launcher, *more):
    folder = path.parent / "timing"
    command = [*launcher, "kszhpc-scaling", "point", path, "--output", folder, "--steps=9", *more]
    status, output = run(command, path.parent, OMPI_MCA_btl="self,tcp")
    assert status == 0, output
    (point,) = (folder / "points").glob("*.json")
    row = json.loads(point.read_text())
    point.unlink()
    return row


if __name__ == "__main__":
    for case in parser_for(__doc__, CASES, seeds=1).parse_args().cases:
        with scratch_config(CASES[case]) as path:
            share = timed(path, [], "--share-of=2")
            for delay in DELAYS_MS:
                with two_hosts(path.parent, delay / 1e3, BANDWIDTH_GBS * 1e9) as hosts:
                    real = timed(path, hosts.launch(alpha=1, beta=1))
                talking = Interconnect(BANDWIDTH_GBS, 1e3 * delay).step_seconds(share)
                predicted = share["compute_seconds"] + talking
                measured = real["compute_seconds"] + real["communication_seconds"]
                print(
                    f"{case}, {delay} ms: projected {predicted:.3f} s, of which {talking:.3f} to "
                    f"exchange; measured {measured:.3f} s ({predicted / measured - 1:+.0%})",
                    flush=True,
                )
