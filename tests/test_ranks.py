"""Real ranks under mpiexec."""

import sys
import time

import h5py
import numpy as np
import pytest
from support import relative, run, run_map, solve

import kszhpc

# Each rank reports its own exit status, which mpiexec would hide.
EACH_STATUS = ["sh", "-c", '"$@"; echo "status $?"', "sh"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "ranks"),
    [
        (
            (
                "model.posterior=velocity",
                "simulate.edge=0.2",
                "survey.sigma_z=0.01",
                "solver.tolerance=1e-4",
                "solver.filter_tolerance=1e-4",  # which is all the accuracy that the QE has
                "solver.max_steps=999",
            ),
            3,
        ),
        (("model.determinant=theory", "solver.max_steps=8", "output.densities=true"), 3),
        (
            (
                "solver.coordinates=pixel",
                "model.prior=diagonal",
                "model.marginal_correction=false",
                "solver.max_steps=8",
            ),
            2,
        ),
    ],
    ids=["velocity", "joint", "recipe"],
)
def test_uneven_slabs_give_the_answer_of_one_rank(tiny, keys, ranks):
    alone = solve(tiny, *keys, "output.directory=alone")
    run_map(tiny, *keys, ranks=ranks)
    spread = kszhpc.open_result(tiny.parent / "run")
    assert spread.record("summary")["ranks"] == ranks and spread.names == alone.names
    for name in alone.names - {"history"}:
        assert relative(spread[name].astype(float), alone[name].astype(float)) < 1e-3, name


@pytest.mark.slow
def test_bad_input_on_one_rank_exits_2_on_all_with_one_message(tiny):
    with h5py.File(kszhpc.make_dataset(kszhpc.load_config(tiny)), "r+") as file:
        file["galaxies/overdensity"][4, 0, 0] = np.inf
    _, output = run([*EACH_STATUS, "kszhpc-map", tiny], tiny.parent, ranks=3)
    assert (
        output.count("status 2") == 3 and output.count("bin 4") == 1 and "Traceback" not in output
    )


@pytest.mark.parametrize(
    ("key", "message"), [("survey.bins=2", "3 ranks for 2"), ("model.lmax=1", "Did you mean")]
)
def test_a_bad_config_exits_2_on_all_with_one_message(tiny, key, message):
    _, output = run([*EACH_STATUS, "kszhpc-map", tiny, "--set", key], tiny.parent, ranks=3)
    assert output.count("status 2") == 3 and output.count(message) == 1


@pytest.mark.slow
def test_an_exception_on_one_rank_ends_all_with_its_message(tiny):
    script = tiny.parent / "failing.py"
    script.write_text(
        "import sys, time\n"
        "from kszhpc.cli.map import main\n"
        "from kszhpc.run.map.solving import Solve\n"
        "record = Solve._record\n"
        "def failing(self, *arguments):\n"
        "    record(self, *arguments)\n"
        "    if self.world.rank == 1:\n"
        "        open('failed-at', 'w').write(str(time.time()))\n"
        "        raise ValueError('cosmic ray')\n"
        "Solve._record = failing\n"
        "sys.exit(main())\n"
    )
    status, output = run(
        [sys.executable, script, tiny, "--set=model.posterior=velocity"], tiny.parent, ranks=2
    )
    assert status == 1 and "[rank 1]" in output and "cosmic ray" in output
    assert time.time() - float((tiny.parent / "failed-at").read_text()) < 30


def test_tasks_that_mpi_does_not_join_are_refused(tiny):
    slurm = {"SLURM_JOB_ID": "7", "SLURM_STEP_ID": "0", "SLURM_NTASKS": "2", "SLURM_PROCID": "0"}
    assert "srun --mpi=" in run_map(tiny, status=2, **slurm)
    assert not (tiny.parent / "run").exists()


@pytest.mark.slow
def test_doctor_passes_under_the_launcher(tmp_path):
    status, output = run(["kszhpc-doctor"], tmp_path, ranks=2)
    assert status == 0 and "correct inside jit on 2" in output and "FAILED" not in output
    status, output = run(["kszhpc-doctor", "--device=gpu", "--directory=nowhere"], tmp_path)
    assert status == 1 and "--gpus-per-task" in output and "shared file system" in output
