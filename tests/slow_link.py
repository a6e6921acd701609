"""`python slow_link.py SPACE SPACE DEVICE SECONDS BYTES_PER_SECOND` carries packets between the TUN
devices of two network namespaces, with that delay and rate. Not every kernel has netem.
"""

import ctypes
import fcntl
import os
import select
import struct
import sys
import time
from collections import deque
from contextlib import suppress

TUNSETIFF, TUN_WITHOUT_HEADER, NETWORK = 0x400454CA, 0x1001, 0x40000000


def attach(space, device):
    with open(f"/run/netns/{space}") as handle:
        assert ctypes.CDLL(None).setns(handle.fileno(), NETWORK) == 0
    end = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(end, TUNSETIFF, struct.pack("16sH22x", device.encode(), TUN_WITHOUT_HEADER))
    return end


def carry(ends, delay, rate):
    queues, free = {end: deque() for end in ends}, dict.fromkeys(ends, 0.0)
    while True:
        due = min((queue[0][0] for queue in queues.values() if queue), default=None)
        for end in select.select(ends, [], [], due and max(due - time.monotonic(), 0))[0]:
            packet = os.read(end, 2**16)
            free[end] = max(free[end], time.monotonic()) + len(packet) / rate
            queues[end].append((free[end] + delay, packet))
        for queue, other in zip(queues.values(), ends[::-1], strict=True):
            while queue and queue[0][0] <= time.monotonic():
                with suppress(OSError):  # the device is down
                    os.write(other, queue.popleft()[1])


if __name__ == "__main__":
    *spaces, device, delay, rate = sys.argv[1:]
    carry([attach(space, device) for space in spaces], float(delay), float(rate))
