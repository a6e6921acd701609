"""A real Slurm, started here on loopback."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, TIMEOUT, environment, require, run_map, sets, started, wait_for

import kszhpc
from kszhpc.cluster.world import installed_library

pytestmark = [pytest.mark.xdist_group("slurm"), pytest.mark.slow]

CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
MpiDefault={plugin}
MailProg=/bin/true
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 State=UNKNOWN
PartitionName=test Nodes=ALL Default=YES State=UP
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def slurm():
    """A function that runs a Slurm command against a one-node cluster."""
    path = f"{os.environ['PATH']}:/usr/sbin"
    daemons = {name: shutil.which(name, path=path) for name in ("munged", "slurmctld", "slurmd")}
    require(all(daemons.values()), "Slurm and munge")
    host = socket.gethostname().split(".")[0]
    if os.geteuid() or not socket.gethostbyname(host).startswith("127."):
        pytest.skip("slurmd needs root, and a host name that resolves to loopback")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        plugin = "pmix" if "Open MPI" in str(installed_library()) else "pmi2"
        ports = (free_port(), free_port())
        conf = folder / "slurm.conf"
        conf.write_text(
            CONF.format(
                host=host, user=getpass.getuser(), folder=folder, plugin=plugin, ports=ports
            )
        )

        def command(*words, cwd=None):
            settings = {"env": environment(SLURM_CONF=str(conf)), "timeout": TIMEOUT, "cwd": cwd}
            return subprocess.run(
                words, stdin=subprocess.DEVNULL, capture_output=True, text=True, **settings
            )

        files = [
            f"--{name}={folder}/munge.{name.split('-')[0]}"
            for name in ("socket", "key-file", "pid-file", "seed-file")
        ]
        stack.enter_context(
            started([daemons["munged"], "--foreground", "--force", *files], folder / "munged.log")
        )
        wait_for((folder / "munge.socket").exists, "munged")
        for name in ("slurmctld", "slurmd"):
            stack.enter_context(
                started([daemons[name], "-D"], folder / f"{name}.log", SLURM_CONF=str(conf))
            )
        wait_for(lambda: "idle" in command("sinfo", "-h", "-o%T").stdout, "an idle node", 60)
        yield command
        command("scancel", "--partition=test")
        wait_for(lambda: not command("squeue", "-h").stdout, "the jobs to end", 60)


def test_srun_runs_the_job(slurm, tiny):
    done = slurm("srun", "-n", "2", "env", "XLA_FLAGS=", "kszhpc-map", tiny, cwd=tiny.parent)
    assert done.returncode == 0, done.stderr
    summary = json.loads((tiny.parent / "run/summary.json").read_text())
    assert summary["ranks"] == 2 and summary["converged"]


def test_one_task_of_an_array_is_requeued_alone(slurm, tmp_path):
    """The last task to start has the array's own job ID."""
    stand_in = tmp_path / "kszhpc-map"
    stand_in.write_text(
        "#!/bin/sh\necho $SLURM_ARRAY_TASK_ID $SLURM_JOB_ID >>starts\n"
        '[ $SLURM_ARRAY_TASK_ID = 1 ] && [ -z "$SLURM_RESTART_COUNT" ] && exit 75\n'
        "until [ -e done ]; do sleep 0.1; done\n"
    )
    stand_in.chmod(0o755)
    options = ["--array=0-1", "--ntasks=1", f"--export=ALL,PATH={tmp_path}:{os.environ['PATH']}"]
    job = slurm(
        "sbatch", "--parsable", *options, ROOT / "slurm/cpu.sbatch", cwd=tmp_path
    ).stdout.strip()

    def restarts(task):
        shown = slurm("scontrol", "show", "job", f"{job}_{task}").stdout
        return int(shown.split("Restarts=")[1].split()[0])

    wait_for(lambda: restarts(1), "the requeue", 30)
    assert f"1 {job}" in (tmp_path / "starts").read_text().splitlines()
    assert restarts(0) == 0 and "RUNNING" in slurm("squeue", "-h", "-j", f"{job}_0", "-o%T").stdout
    (tmp_path / "done").touch()
    slurm("scancel", job)


def test_the_cpu_script_is_signalled_requeues_and_finishes(slurm, tiny):
    keys = (
        "model.posterior=velocity",
        "solver.tolerance=0",
        "solver.max_steps=600",
        "output.figure=false",
    )
    submitted = slurm(
        "sbatch", "--parsable", ROOT / "slurm/cpu.sbatch", tiny, *sets(*keys), cwd=tiny.parent
    )
    job = submitted.stdout.strip()
    log = tiny.parent / f"slurm-{job}.out"
    wait_for(lambda: log.exists() and "step 2/" in log.read_text(), "the second step")
    slurm("scancel", "--signal=USR1", job)
    wait_for(lambda: "PENDING" in slurm("squeue", "-h", "-j", job, "-o%T").stdout, "the requeue")
    assert "stopped by SIGUSR1" in log.read_text() and list(
        tiny.parent.glob("run/checkpoints/*.h5")
    )

    wait_for(
        lambda: "JobState=COMPLETED" in slurm("scontrol", "show", "job", job).stdout,
        "the second run",
    )
    assert "resuming" in log.read_text()
    run_map(tiny, *keys, "output.directory=unbroken", ranks=2)
    resumed, unbroken = (kszhpc.open_result(tiny.parent / name) for name in ("run", "unbroken"))
    np.testing.assert_array_equal(resumed["history"], unbroken["history"])
    np.testing.assert_array_equal(resumed["velocity"], unbroken["velocity"])
