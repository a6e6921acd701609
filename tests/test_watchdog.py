"""A job on two ranks of one host, of which one is slow, stuck or stopped."""

import sys

import pytest
from support import TIMEOUT, run, sets, started, wait_for

KEYS = ("model.posterior=velocity", "output.figure=false", "cluster.stall_minutes=0.03")
ENDLESS = ("solver.tolerance=0", "solver.max_steps=1000000")
# Each rank reports its own exit status, which mpiexec would hide.
EACH_STATUS = ["sh", "-c", '"$@"; echo "status $?"; sleep 1', "sh"]
DELAYING = """
import ctypes, os, sys
from kszhpc.cli.map import main
from kszhpc.cluster.launcher import detect

def delay(owner, name, rank, call=1, seconds=4):
    '''One call sleeps without letting go of the interpreter's lock, as C libraries may.'''
    original, calls = getattr(owner, name), []
    def slow(*arguments, **options):
        calls.append(1)
        if len(calls) == call and detect(os.environ).rank == rank:
            print("delaying", name, flush=True)
            while ctypes.PyDLL(None).sleep(seconds) and seconds > 99:
                pass
        return original(*arguments, **options)
    setattr(owner, name, slow)

{}
sys.exit(main())
"""


def delayed(tiny, lines, *keys):
    script = tiny.parent / "delayed.py"
    script.write_text(DELAYING.format(lines))
    command = [*EACH_STATUS, sys.executable, script, tiny, *sets(*KEYS, *keys)]
    return run(command, tiny.parent, ranks=2)[1]


@pytest.mark.slow
def test_slow_theory_compilation_and_disks_are_no_stall(tiny):
    output = delayed(
        tiny,
        "from jax._src import compiler\n"
        "from kszhpc.cluster import hdf5\n"
        "from kszhpc.inference.solvers import cg\n"
        "from kszhpc.theory import boltzmann\n"
        "delay(boltzmann, 'lensed_cmb', 0)\n"
        "delay(compiler, 'compile_or_get_cached', 1)\n"
        "delay(cg, '_advance', 1)\n"  # as its compilation, inside the first step
        "delay(hdf5, '_write_bin', 1, call=3)\n",
        "checkpoint.every_steps=4",
        "solver.tolerance=0",
        "solver.max_steps=8",
    )
    assert output.count("delaying") == 4 and output.count("status 0") == 2, output


@pytest.mark.slow
def test_a_rank_that_hangs_in_a_step_ends_the_job(tiny):
    lines = "from kszhpc.inference.solvers import cg\ndelay(cg, '_advance', 1, call=6, seconds=999)"
    output = delayed(tiny, lines, *ENDLESS)
    assert output.count("status 75") == 2 and "every rank has been waiting" in output, output
    assert "in slow" in output  # the stack of the rank that hangs


@pytest.mark.slow
def test_a_suspended_job_is_safe_and_a_stopped_rank_ends_it(tiny):
    log = tiny.parent / "job.log"
    with started([*EACH_STATUS, "kszhpc-map", tiny, *sets(*KEYS, *ENDLESS)], log, 2) as job:
        wait_for(lambda: "step 3/" in log.read_text(), "the third step")
        ranks = [p for p in job.children(recursive=True) if p.name() == "kszhpc-map"]
        for rank in ranks:
            rank.suspend()
        with pytest.raises(Exception, match="timeout"):
            job.wait(3)
        assert len(ranks) == 2 and "stalled" not in log.read_text()
        ranks[0].resume()
        job.wait(TIMEOUT)
    assert log.read_text().count("status 75") == 2 and "has been silent" in log.read_text()
