"""The process that watches one rank; see watchdog.py. It needs the standard library alone.

Each sentinel exchanges small UDP messages with the first rank's. The job is ended when
- a rank has been silent for the limit: its host is lost, or it is dead or stopped; or
- every rank has been waiting for the limit, and so none is doing what the others wait for.

Time counts only while the sentinel and its rank can run, so a suspended job is safe.
"""

import json
import math
import mmap
import os
import select
import signal
import socket
import sys
import time
from contextlib import suppress
from typing import Any, NamedTuple

# What the rank shares with its sentinel, as doubles: the limit in seconds, how often it has begun
# or ended a wait, how long it may stay as it is before that counts as waiting, and if it is done.
LIMIT, MARKS, EXCUSED, LEAVING = range(4)
STATUS_BYTES = 32

TICK_SECONDS, LONGEST_SILENCE_SECONDS, LEAST_LIMIT_SECONDS = 0.1, 5.0, 1.5
DUMP_SECONDS, KILL_SECONDS = 0.2, 5.0
ENDING_SECONDS = 0.5  # so that the ranks are gone by the limit


class Plan(NamedTuple):
    rank: int
    hosts: list[str]  # of the ranks that it talks to
    process: int
    dump_signal: int
    token: str  # marks this job's messages
    first_addresses: list[str]  # any of which may reach the first rank's sentinel
    first_port: int
    link: int  # descriptors: the socket, the shared status, and the pipe that makes the rank exit
    status: int
    trigger: int


class Peer:
    """Another rank, from when it is first heard of."""

    def __init__(self, address: tuple[str, int]) -> None:
        self.address, self.silent, self.waited = address, 0.0, 0.0


class Sentinel:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.link = plan, socket.socket(fileno=plan.link)
        self.link.setblocking(False)
        self.status = memoryview(mmap.mmap(plan.status, STATUS_BYTES)).cast("d")
        self.peers: dict[int, Peer] = {}
        self.expected = len(plan.hosts) - (plan.rank == 0)
        self.marks, self.unchanged, self.unsent, self.unanswered = -1.0, 0.0, math.inf, 0.0
        self.limit = 0.0

    def run(self) -> None:
        last = time.monotonic()
        while not select.select([sys.stdin], [], [], TICK_SECONDS)[0]:
            now = time.monotonic()
            elapsed, last = min(now - last, 5 * TICK_SECONDS), now
            reason = self._listen()
            if not reason and not self._rank_is_stopped():
                reason = self._tick(elapsed)
            if reason:
                self._end(reason)
                return
        if self.status[LEAVING]:
            self._send(left=True)

    def _rank_is_stopped(self) -> bool:
        with suppress(OSError), open(f"/proc/{self.plan.process}/stat") as stream:
            return stream.read().rpartition(")")[2].split()[0] in "Tt"
        return False

    def _send(self, **message: Any) -> None:
        addresses = [peer.address for peer in self.peers.values()]
        if self.plan.rank and not addresses:
            addresses = [(address, self.plan.first_port) for address in self.plan.first_addresses]
        packet = json.dumps([self.plan.token, self.plan.rank, message]).encode()
        for address in addresses:
            with suppress(OSError):
                self.link.sendto(packet, address)

    def _listen(self) -> str | None:
        """Take in the messages. Returns another sentinel's reason to end the job, if any."""
        while True:
            try:
                packet, address = self.link.recvfrom(4096)
                token, rank, message = json.loads(packet)
            except OSError:
                return None
            except (ValueError, TypeError):
                continue
            if token != self.plan.token:
                continue
            if "end" in message:
                return str(message["end"])
            peer = self.peers.setdefault(rank, Peer(address))
            peer.silent, peer.waited = 0.0, message.get("waited", 0.0)
            if message.get("left"):
                peer.silent = -math.inf

    def _tick(self, elapsed: float) -> str | None:
        """Let time pass. Returns the reason to end the job, if there is one now."""
        limit = self.status[LIMIT] and max(self.status[LIMIT], LEAST_LIMIT_SECONDS)
        if limit != self.limit:
            self.limit, self.unsent = limit, math.inf
            for peer in self.peers.values():
                peer.silent = min(peer.silent, 0.0)
        self.unchanged = self.unchanged + elapsed if self.status[MARKS] == self.marks else 0.0
        self.marks, waited = self.status[MARKS], max(0.0, self.unchanged - self.status[EXCUSED])
        self.unsent += elapsed
        if self.unsent >= min(limit / 20 or math.inf, LONGEST_SILENCE_SECONDS):
            self._send(waited=waited)
            self.unsent = 0.0
        if not limit:
            return None
        if self.plan.rank and not self.peers:
            self._note_no_answer(elapsed)
        for rank, peer in self.peers.items():
            peer.silent += elapsed
            if peer.silent > limit - ENDING_SECONDS:
                return f"rank {rank} on {self.plan.hosts[rank]} has been silent for {limit:.3g} s"
        everyone = [waited, *(peer.waited for peer in self.peers.values())]
        if self.plan.rank == 0 and len(self.peers) == self.expected and min(everyone) > limit:
            return f"every rank has been waiting for the others for {limit:.3g} s"
        return None

    def _note_no_answer(self, elapsed: float) -> None:
        patience = 4 * LONGEST_SILENCE_SECONDS
        if self.unanswered <= patience < self.unanswered + elapsed:
            self._say(
                f"warning: no UDP message comes back from {self.plan.hosts[0]}, so "
                "cluster.stall_minutes cannot protect this job. Allow UDP between the nodes"
            )
        self.unanswered += elapsed

    def _say(self, text: str) -> None:
        with suppress(OSError):
            os.write(2, f"[rank {self.plan.rank}] {text}\n".encode())

    def _end(self, reason: str) -> None:
        self._send(end=reason)
        self._say(
            f"stalled: {reason} (cluster.stall_minutes). Run the same command again to continue "
            "from the last checkpoint. This rank was at:"
        )
        with suppress(OSError):
            os.kill(self.plan.process, self.plan.dump_signal)
            os.kill(self.plan.process, signal.SIGCONT)
            time.sleep(DUMP_SECONDS)
            os.write(self.plan.trigger, b"x")
            if not select.select([sys.stdin], [], [], KILL_SECONDS)[0]:
                os.kill(self.plan.process, signal.SIGKILL)


if __name__ == "__main__":
    # Launchers send these to all of a job's processes, and they are meant for the rank.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)
    Sentinel(Plan(**json.loads(sys.stdin.readline()))).run()
