"""Jobs across two hosts, which share a file system."""

import json
import os
import time

import pytest
from hosts import two_hosts
from support import relative, run, sets, solve, started, wait_for

import kszhpc

pytestmark = pytest.mark.slow

MASKED = (
    "model.posterior=velocity",
    "simulate.holes=2",
    "simulate.hole_arcmin=3",
    "output.figure=false",
)
STALL_SECONDS = 6


@pytest.fixture
def hosts(tmp_path):
    with two_hosts(tmp_path) as made:
        yield made


def test_two_hosts_give_the_answer_of_one_rank(hosts, tiny):
    command = [*hosts.launch(alpha=1, beta=2), "kszhpc-map", tiny, *sets(*MASKED)]
    status, output = run(command, tiny.parent)
    assert status == 0 and "warning" not in output, output
    spread, alone = (
        kszhpc.open_result(tiny.parent / "run"),
        solve(tiny, *MASKED, "output.directory=one"),
    )
    assert (spread.record("summary")["nodes"], spread.record("summary")["ranks"]) == (2, 3)
    assert relative(spread["velocity"], alone["velocity"]) < 1e-3


def test_ranks_are_counted_within_each_host(hosts, tmp_path):
    status, output = run([*hosts.launch(alpha=1, beta=2), "kszhpc-doctor"], tmp_path)
    assert status == 0 and "on 2 node(s)" in output and "alpha:0, beta:0, beta:1" in output, output


def test_the_lock_is_seen_from_another_host(hosts, tiny):
    """Even where locks hold within a node only, and the holder's clock is an hour behind."""
    script = tiny.parent / "other_node.py"
    script.write_text(
        "import fcntl, os, sys, time\n"
        "from kszhpc.cli.map import main\n"
        "fcntl.flock, touch = lambda *_: None, os.utime\n"
        "os.utime = lambda file: touch(file, (time.time() - 3600,) * 2)\n"
        "sys.exit(main())\n"
    )
    endless = [tiny, *sets(*MASKED, "solver.tolerance=0", "solver.max_steps=1000000")]
    log = tiny.parent / "holder.log"
    with started([*hosts.on("alpha"), "python", script, *endless], log):
        wait_for(lambda: "step 2/" in log.read_text(), "the second step")
        wait_for(lambda: os.path.getmtime(tiny.parent / "run/.lock") < time.time() - 99, "a beat")
        status, output = run([*hosts.on("beta"), "kszhpc-map", *endless], tiny.parent)
    assert status == 2 and "in use by another job (alpha, process" in output, output


@pytest.mark.parametrize("every_steps", [1, 50], ids=["often saving", "mostly solving"])
def test_a_lost_host_ends_every_rank_and_the_other_resumes(hosts, tiny, every_steps):
    keys = (*MASKED, "solver.tolerance=0", "solver.max_steps=200")
    unbroken = solve(tiny, *keys, "output.directory=unbroken")["velocity"]
    keys += (f"checkpoint.every_steps={every_steps}", f"cluster.stall_minutes={STALL_SECONDS / 60}")
    folder, command = tiny.parent, ["kszhpc-map", tiny, *sets(*keys)]
    recorder = folder / "recorder"  # outlives mpiexec's signals, to note how and when a rank ended
    recorder.write_text(
        f'#!/bin/sh\ntrap : TERM CONT\n"$@"\nstatus=$?\necho $status >{folder}/ended-$(hostname)\n'
        "exit $status\n"
    )
    recorder.chmod(0o755)
    log, ends = folder / "job.log", [folder / f"ended-{host}" for host in ("alpha", "beta")]
    with started([*hosts.launch(alpha=1, beta=1), recorder, *command], log):
        wait_for(lambda: "step 52/" in log.read_text(), "some steps")
        hosts.set_link("down")
        cut = time.time()
        wait_for(lambda: all(end.exists() and end.read_text() for end in ends), "both ranks to end")
        assert [end.read_text().strip() for end in ends] == ["75", "75"], log.read_text()
        assert max(end.stat().st_mtime for end in ends) - cut < 2 * STALL_SECONDS  # if it is busy
        assert "rank 1 on beta has been silent" in log.read_text()
        assert "most recent call first" in log.read_text()
    status, output = run([*hosts.on("alpha"), *command], folder)
    assert status == 0 and "resuming from step" in output, output
    assert json.loads((folder / "run/summary.json").read_text())["resumed_from_step"] >= 50
    assert relative(kszhpc.open_result(folder / "run")["velocity"], unbroken) < 1e-4
