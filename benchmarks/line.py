"""A bad line between two network namespaces, for kernels that have no netem.

Each end is a TUN device, and a thread carries every IP packet across. So TCP itself meets the delay, the
narrow bandwidth and the losses, and a cut is silent, as it is when a radio link fails.
"""

import fcntl
import os
import random
import secrets
import select
import struct
import subprocess
import threading
import time
from collections import deque
from contextlib import suppress
from typing import NamedTuple, Self

_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001  # from linux/if_tun.h
_QUEUE_S = 0.5  # a packet that would wait longer for the line is dropped, as by a router


class Quality(NamedTuple):
    """Each way has this bandwidth, half of the round trip, and this chance to lose a packet."""

    mbit_s: float
    round_trip_s: float
    loss: float

    def __str__(self) -> str:
        return f"{self.mbit_s:g} Mbit/s, {1e3 * self.round_trip_s:.0f} ms, {self.loss:.0%} lost"


def ip(*arguments: str) -> None:
    subprocess.run(["ip", *arguments], check=True)


class Line:
    """Joins two namespaces, as the addresses `net`.1 and `net`.2. It carries nothing while `is_cut`."""

    def __init__(self, near: str, far: str, net: str, quality: Quality) -> None:
        self.quality, self.is_cut = quality, False
        self._ends = [_device(name, f"{net}.{host}/24") for host, name in enumerate((near, far), 1)]
        self._done = threading.Event()
        self._threads = [threading.Thread(target=self._carry, args=self._ends[::way]) for way in (1, -1)]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        for thread in self._threads:
            thread.join()
        for end in self._ends:
            os.close(end)

    def _carry(self, source: int, target: int) -> None:
        flying, free_at, rng = deque[tuple[float, bytes]](), 0.0, random.Random(source)
        while not self._done.is_set():
            wait_s = max(flying[0][0] - time.monotonic(), 0) if flying else 0.2
            if select.select([source], [], [], wait_s)[0]:
                packet, now, quality = os.read(source, 2**16), time.monotonic(), self.quality
                if not self.is_cut and rng.random() >= quality.loss and free_at - now < _QUEUE_S:
                    free_at = max(free_at, now) + 8e-6 * len(packet) / quality.mbit_s
                    flying.append((free_at + quality.round_trip_s / 2, packet))
            while flying and flying[0][0] <= time.monotonic():
                with suppress(OSError):
                    os.write(target, flying.popleft()[1])


def _device(namespace: str, address: str) -> int:
    end, name = os.open("/dev/net/tun", os.O_RDWR), f"unlap{secrets.token_hex(4)}"
    fcntl.ioctl(end, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TUN_WITHOUT_HEADER))
    ip("link", "set", name, "netns", namespace)
    ip("-n", namespace, "address", "add", address, "dev", name)
    ip("-n", namespace, "link", "set", name, "up")
    return end
