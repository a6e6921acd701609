"""Two test hosts on this machine: network namespaces joined by one link, and to nothing else."""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest
from support import launcher, require, wait_for

from kszhpc.cluster.world import installed_library

NAMES = ("alpha", "beta")
ADDRESSES = ("10.213.0.1", "10.213.0.2")
LINK = "link0"
# So that TCP keeps a slow link full, as a cluster's network does.
WIDE_WINDOWS = (
    "cd /proc/sys/net/ipv4; echo 0 > tcp_slow_start_after_idle; "
    "echo 4096 8000000 32000000 | tee tcp_rmem > tcp_wmem"
)
# It stands in for ssh: options, a host, and a command for the shell there.
REMOTE_SHELL = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
host=$1; shift
exec {ip} netns exec {prefix}$host unshare --uts --ipc sh -c \\
    "mount --bind {folder}/hosts /etc/hosts && hostname $host && $*"
"""


@dataclass
class Hosts:
    ip: str
    prefix: str
    shell: Path

    def _ip(self, *words):
        return subprocess.run([self.ip, *words], check=True, capture_output=True, text=True).stdout

    def on(self, host):
        """Put before a command to run it on one host."""
        return [self.shell, host, "exec"]

    def launch(self, **ranks):
        """Put before a command to run it on so many ranks of each host."""
        listed = ",".join(f"{host}:{count}" for host, count in ranks.items())
        mpiexec, count = launcher(2)[0], str(sum(ranks.values()))
        if "Open MPI" in str(installed_library()):
            settings = {"plm_rsh_agent": self.shell, "btl": "self,tcp", "plm_rsh_no_tree_spawn": 1}
            settings |= {"oob_tcp_if_include": LINK, "btl_tcp_if_include": LINK}
            options = [word for pair in settings.items() for word in ("--mca", *pair)]
            options += ["--host", listed]
        else:
            options = ["-launcher", "ssh", "-launcher-exec", self.shell, "-hosts", listed]
            options += ["-genv", "UCX_TLS", "tcp,self"]
        return [*self.on(NAMES[0]), mpiexec, *options, "-n", count]

    def set_link(self, state):
        self._ip("-n", self.prefix + NAMES[1], "link", "set", LINK, state)
        if state == "up":
            shown = ("-n", self.prefix + NAMES[0], "link", "show", LINK)
            wait_for(lambda: "LOWER_UP" in self._ip(*shown), "the link", 20)

    def processes(self, host):
        """All were started by the tests, since they made the namespace."""
        return [int(pid) for pid in self._ip("netns", "pids", self.prefix + host).split()]

    def end_processes(self, host):
        for pid in self.processes(host):
            with suppress(psutil.NoSuchProcess):
                psutil.Process(pid).kill()


@contextmanager
def two_hosts(folder, delay_seconds=None, bytes_per_second=1e9):
    ip = shutil.which("ip", path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    if os.geteuid():
        pytest.skip("network namespaces need root")
    require(ip, "iproute2")
    hosts = Hosts(ip, f"kszhpc-{os.getpid()}-", folder / "remote-shell")
    hosts.shell.write_text(REMOTE_SHELL.format(ip=ip, prefix=hosts.prefix, folder=folder))
    hosts.shell.chmod(0o755)
    lines = ["127.0.0.1 localhost", *map(" ".join, zip(ADDRESSES, NAMES, strict=True))]
    (folder / "hosts").write_text("\n".join(lines) + "\n")
    first, second = (hosts.prefix + name for name in NAMES)
    with ExitStack() as stack:
        for name in NAMES:
            made = subprocess.run([ip, "netns", "add", hosts.prefix + name], capture_output=True)
            require(made.returncode == 0, "leave to make network namespaces")
            stack.callback(hosts._ip, "netns", "delete", hosts.prefix + name)
            stack.callback(hosts.end_processes, name)
        if delay_seconds is None:
            hosts._ip(
                "-n", first, "link", "add", LINK, "type", "veth", "peer", LINK, "netns", second
            )
        else:
            for space in (first, second):
                hosts._ip("-n", space, "tuntap", "add", LINK, "mode", "tun")
                hosts._ip("-n", space, "link", "set", LINK, "mtu", "60000")
                hosts._ip("netns", "exec", space, "sh", "-c", WIDE_WINDOWS)
            words = (
                Path(__file__).with_name("slow_link.py"),
                first,
                second,
                LINK,
                delay_seconds,
                bytes_per_second,
            )
            carrier = stack.enter_context(subprocess.Popen([sys.executable, *map(str, words)]))
            stack.callback(carrier.kill)
        for space, address in zip((first, second), ADDRESSES, strict=True):
            hosts._ip("-n", space, "address", "add", f"{address}/24", "dev", LINK)
            for device in ("lo", LINK):
                hosts._ip("-n", space, "link", "set", device, "up")
        hosts.set_link("up")
        yield hosts
