"""Stopping, damage and resuming."""

import errno
import json
import os
import re
import shutil
import signal
import subprocess
import time

import h5py
import numpy as np
import pytest
from support import (
    TIMEOUT,
    call,
    environment,
    kill_tree,
    relative,
    require,
    run_map,
    sets,
    solve,
    started,
    wait_for,
)

import kszhpc
from kszhpc.cli.map import main
from kszhpc.cluster import hdf5, lock
from kszhpc.data import checkpoint
from kszhpc.run.map.solving import Solve

STEPS = ("solver.tolerance=0", "checkpoint.every_steps=2", "model.gas_fraction=3")
ENDLESS = sets(
    "model.posterior=velocity",
    "solver.tolerance=0",
    "solver.max_steps=1000000",
    "checkpoint.every_steps=0",
)
LINEAR = (*STEPS, "model.posterior=velocity", "output.figure=false")


def velocity(folder):
    return kszhpc.open_result(folder)["velocity"]


def checkpoints(config):
    return sorted((config.parent / "run/checkpoints").glob("*.h5"))


def stored_arrays(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        return {name: file[name][()] for name in names if isinstance(file[name], h5py.Dataset)}


@pytest.mark.slow
@pytest.mark.parametrize(("posterior", "first"), [("velocity", "mpio"), ("joint", "serial")])
def test_a_resumed_run_equals_an_unbroken_one(tiny, posterior, first):
    """One HDF5 driver starts the run and the other continues it, where h5py has both."""
    drivers = [first, *{"mpio", "serial"} - {first}] if h5py.get_config().mpi else ["serial"] * 2
    keys = (*STEPS, f"model.posterior={posterior}")
    one, other = ({"KSZHPC_SERIAL_HDF5": str(int(name == "serial"))} for name in drivers)
    output = run_map(tiny, *keys, "solver.max_steps=6", ranks=2, **one)
    assert ("(mpio)" if drivers[0] == "mpio" else "take turns") in output
    run = tiny.parent / "run"
    unbroken, state = velocity(run), stored_arrays(checkpoints(tiny)[-1])
    assert [path.name for path in checkpoints(tiny)] == ["step-000004.h5", "step-000006.h5"]

    # As if it had been killed after step 4.
    (run / "result.h5").unlink()
    checkpoints(tiny)[-1].unlink()
    shutil.copytree(run, tiny.parent / "moved")
    output = run_map(tiny, *keys, "solver.max_steps=6", ranks=2, **other)
    assert "resuming from step 4" in output
    assert ("(mpio)" if drivers[1] == "mpio" else "take turns") in output
    np.testing.assert_array_equal(velocity(run), unbroken)
    np.testing.assert_equal(stored_arrays(checkpoints(tiny)[-1]), state)

    moved = (*keys, "output.directory=moved")
    assert "resuming from step 4" in run_map(tiny, *moved, "solver.max_steps=5", ranks=3, **other)
    result = kszhpc.reconstruct(kszhpc.load_config(tiny, [*moved, "solver.max_steps=6"]))
    assert result.record("summary")["resumed_from_step"] == 5
    assert relative(result["velocity"], unbroken) < 1e-5
    require(h5py.get_config().mpi, "h5py built with MPI, to test both drivers")


def test_raising_max_steps_continues_a_masked_run_bit_for_bit(tiny, capsys):
    keys = (*STEPS, "simulate.edge=0.2", "output.figure=false")
    expected = solve(tiny, *keys, "solver.max_steps=7", "output.directory=whole")["velocity"]
    assert "not converged" in call(
        main, capsys, tiny, *sets(*keys, "solver.max_steps=3", "solver.tolerance=1e-9")
    )
    assert json.loads((tiny.parent / "run/summary.json").read_text())["converged"] is False
    assert "resuming from step 3" in call(main, capsys, tiny, *sets(*keys, "solver.max_steps=7"))
    np.testing.assert_array_equal(velocity(tiny.parent / "run"), expected)
    assert (tiny.parent / "run/result-step-3.h5").exists()


@pytest.fixture
def stopped(tiny):
    """Checkpoints at steps 2 and 4, and the answer at step 6."""
    expected = solve(tiny, *LINEAR, "solver.max_steps=6")["velocity"]
    solve(tiny, *LINEAR, "solver.max_steps=4").path.unlink()
    return expected


@pytest.mark.parametrize("damage", ["truncated", "flipped", "empty"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(tiny, stopped, capsys, damage):
    newest = checkpoints(tiny)[-1]
    content = bytearray(newest.read_bytes())
    with h5py.File(newest) as file:
        content[file["state/direction/velocity"].id.get_offset() + 5] ^= 4
    newest.write_bytes({"truncated": content[:-100], "flipped": content, "empty": b""}[damage])
    output = call(main, capsys, tiny, *sets(*LINEAR, "solver.max_steps=6"))
    assert "warning" in output and "damaged" in output and "resuming from step 2" in output
    np.testing.assert_array_equal(velocity(tiny.parent / "run"), stopped)


@pytest.mark.slow
def test_no_flipped_byte_changes_a_checkpoint_unnoticed(tiny, stopped):
    import jax
    from support import build

    from kszhpc.cluster.world import World
    from kszhpc.inference.solvers.cg import ConjugateGradients

    parts = build(tiny, *LINEAR)
    like = jax.eval_shape(ConjugateGradients().start, parts.posterior)
    path = checkpoints(tiny)[-1]
    original, noticed = path.read_bytes(), 0
    expected = jax.device_get(
        (vars(checkpoint.read_record(path)), checkpoint.load(World(), path, parts.shares, like))
    )
    for place in np.random.default_rng(0).integers(len(original), size=200):
        path.write_bytes(original[:place] + bytes([original[place] ^ 0xFF]) + original[place + 1 :])
        try:
            found = (
                vars(checkpoint.read_record(path)),
                checkpoint.load(World(), path, parts.shares, like),
            )
        except checkpoint.DamagedCheckpoint:
            noticed += 1
        else:
            np.testing.assert_equal(jax.device_get(found), expected)
    assert noticed > 100


def test_a_checkpoint_of_other_data_or_another_model_is_refused(tiny, stopped, capsys):
    assert "cosmology.H0" in call(main, capsys, tiny, *sets(*LINEAR, "cosmology.H0=70"), status=2)
    with h5py.File(tiny.parent / "dataset.h5", "r+") as file:
        file["galaxies/overdensity"][2, 3, 4] += 0.01
    assert "galaxies/overdensity differs" in call(main, capsys, tiny, *sets(*LINEAR), status=2)
    assert len(checkpoints(tiny)) == 2


@pytest.mark.slow
def test_a_full_disk_loses_nothing(tiny, stopped, capsys, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    arguments = (tiny, *sets(*LINEAR, "solver.max_steps=6"))
    with monkeypatch.context() as patch:
        patch.setattr(hdf5, "_write_bin", full)
        assert "No space left" in call(main, capsys, *arguments, status=1)
    assert len(list((tiny.parent / "run/checkpoints").iterdir())) == 2
    limited = subprocess.run(
        ["sh", "-c", 'ulimit -f 8; exec "$@"', "sh", "kszhpc-map", *arguments],
        env=environment(),
        capture_output=True,
        text=True,
        timeout=TIMEOUT,
    )
    assert (
        limited.returncode == 1
        and "cannot write" in limited.stderr
        and "Traceback" not in limited.stderr
    )
    assert "resuming from step 4" in call(main, capsys, *arguments)
    np.testing.assert_array_equal(velocity(tiny.parent / "run"), stopped)


def test_an_unwritable_directory_is_refused_at_once(tiny, capsys):
    assert "cannot write in" in call(
        main, capsys, tiny, "--set=output.directory=config.toml/run", status=2
    )
    assert not (tiny.parent / "dataset.h5").exists()


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_a_signal_to_one_rank_stops_all_at_one_step(tiny, number):
    log, own = tiny.parent / "job.log", tiny.parent / "run/logs/rank-1.log"
    with started(["kszhpc-map", tiny, *ENDLESS, "--set=cluster.rank_logs=true"], log, 2) as job:
        wait_for(lambda: "step 3/" in log.read_text(), "the third step")
        pid = int(re.search(r"process (\d+)", own.read_text())[1])
        (rank,) = (child for child in job.children(recursive=True) if child.pid == pid)
        rank.send_signal(signal.SIGUSR2)
        wait_for(lambda: "most recent call first" in own.read_text(), "a stack dump")
        rank.send_signal(number)
        assert job.wait(TIMEOUT) == 75
    (path,) = checkpoints(tiny)
    step = len(checkpoint.read_record(path).history)
    assert f"stopped by {number.name} on rank 1 at step {step}," in log.read_text()
    assert not (tiny.parent / "run/result.h5").exists()


def test_a_wall_time_limit_stops_the_run_in_time(tiny, capsys, monkeypatch):
    assert "wall-time" in call(
        main, capsys, tiny, *ENDLESS, "--set=checkpoint.wall_minutes=0.01", status=75
    )
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 1))
    output = call(main, capsys, tiny, *ENDLESS, status=75)
    assert "resuming" in output and "wall-time" in output


def test_an_overwriting_run_resumes_too_and_loses_nothing_meanwhile(tiny, capsys):
    before = solve(tiny, "model.posterior=velocity", "model.l_max=5000").path.read_bytes()
    arguments = (tiny, *ENDLESS, "--overwrite", "--set=checkpoint.wall_minutes=0.001")
    call(main, capsys, *arguments, status=75)
    assert "resuming" in call(main, capsys, *arguments, status=75)
    assert (tiny.parent / "run/result-replaced.h5").read_bytes() == before


@pytest.mark.slow
def test_two_jobs_cannot_share_a_directory_and_a_killed_one_frees_it(tiny, capsys):
    log = tiny.parent / "job.log"
    with started(
        ["kszhpc-map", tiny, *ENDLESS, "--set=checkpoint.every_minutes=0.002"], log
    ) as job:
        wait_for(lambda: checkpoints(tiny), "a timed checkpoint")
        assert "in use by another job" in call(main, capsys, tiny, *ENDLESS, status=2)
        kill_tree(job)
    assert "resuming" in call(main, capsys, tiny, *ENDLESS, "--set=solver.max_steps=1")


def test_a_lock_works_where_the_file_system_has_none(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "no locks")

    monkeypatch.setattr(lock.fcntl, "flock", unsupported)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    holder = lock.DirectoryLock(tmp_path)
    with pytest.raises(kszhpc.InputError, match="in use"):
        lock.DirectoryLock(tmp_path)
    holder.release()
    monkeypatch.setattr(lock, "STALE_SECONDS", 0.5)
    (tmp_path / ".lock").write_text("another-node, process 1")
    lock.DirectoryLock(tmp_path).release()


@pytest.mark.parametrize(
    ("last_save", "unsaved", "due"),
    [([], 59, False), ([], 61, True), ([1.0], 61, True), ([4.0], 110, False), ([4.0], 130, True)],
)
def test_default_saves_are_spaced_by_their_cost(tiny, last_save, unsaved, due):
    config, history = kszhpc.load_config(tiny), [[1.0, 1.0]] * 20
    running = Solve(None, config, None, {}, False, history, checkpoint_seconds=last_save)
    assert running._due(unsaved) == due
