"""SIGKILL a job at random moments, half of them during a write, and check that nothing is lost.

python tests/studies/kills.py [--kills 50]
"""

import argparse
import random
import re
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from support import TIMEOUT, kill_tree, sets, started, tiny_config, wait_for

import kszhpc

KEYS = (
    "simulate.pixels=384",
    "solver.tolerance=0",
    "checkpoint.every_steps=1",
    "output.figure=false",
)
ENDLESS = 10**6


def newest(folder):
    return max((int(path.stem[5:]) for path in folder.glob("step-*.h5")), default=0)


def kill_once(config, chance, during_write):
    """Returns whether a half-written file was left behind."""
    log, folder = config.parent / "job.log", config.parent / "run/checkpoints"
    before, stale = newest(folder), set(folder.glob(".*.partial"))
    with started(
        ["kszhpc-map", config, *sets(*KEYS, f"solver.max_steps={ENDLESS}")], log, ranks=2
    ) as job:
        if during_write:
            wait_for(lambda: "step " in log.read_text().replace("from step", ""), "a step")
            time.sleep(chance.uniform(0, 0.3))
            deadline = time.monotonic() + TIMEOUT
            while not set(folder.glob(".*.partial")) - stale:
                assert time.monotonic() < deadline, "no write began"
            time.sleep(chance.uniform(0, 0.01))
        else:
            time.sleep(chance.uniform(0.3, 7))
        assert job.poll() is None, log.read_text()
        ranks = [
            child
            for child in job.children(recursive=True)
            if "kszhpc-map" in " ".join(child.cmdline())
        ]
        if ranks and chance.random() < 0.5:  # one rank alone: the launcher must end the other
            chance.choice(ranks).kill()
            job.wait(30)
        kill_tree(job)
    text = log.read_text()
    resumed = re.search(r"resuming from step (\d+)", text)
    assert "damaged" not in text and newest(folder) >= before, text
    assert int(resumed[1]) == before if resumed else not (before and "-2lnP" in text), text
    return bool(set(folder.glob(".*.partial")) - stale)


def finish(config, steps, *keys):
    command = ["kszhpc-map", config, *sets(*KEYS, f"solver.max_steps={steps}", *keys)]
    with started(command, config.parent / "job.log", ranks=2) as job:
        assert job.wait(10 * TIMEOUT) == 0, (config.parent / "job.log").read_text()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    chance = random.Random(arguments.seed)
    with tempfile.TemporaryDirectory() as scratch:
        config = tiny_config(scratch)
        torn = sum(kill_once(config, chance, n % 2 == 1) for n in range(arguments.kills))
        steps = newest(config.parent / "run/checkpoints") + 2
        finish(config, steps)
        finish(config, steps, "output.directory=unbroken", "checkpoint.every_steps=0")
        survivor, unbroken = (
            kszhpc.open_result(config.parent / name) for name in ("run", "unbroken")
        )
        for name in ("velocity", "history", "ksz"):
            np.testing.assert_array_equal(survivor[name], unbroken[name])
    print(f"{arguments.kills} kills, {torn} during a write; the same bits after {steps} steps")


if __name__ == "__main__":
    main()
