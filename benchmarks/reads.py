"""What a frame costs a worker to read and finish, among 1 and 200 instruments, and on a cluster."""

import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from failovers import Cluster
from measure import report
from rig import Server
from unlap.live.bus.client import Bus
from unlap.live.bus.consumer import Consumer
from unlap.live.bus.keys import Stream
from unlap.live.bus.scripts import add

FRAMES, IDLE_S = 400, 10
FRAME = add(Stream.RAW, bytes(1000))


def cpu_ms(work: Callable[[], None]) -> float:
    began = time.process_time()
    work()
    return 1e3 * (time.process_time() - began)


def run(case: str, bus: Bus, instruments: int) -> None:
    names = [f"station-{n}" for n in range(instruments)]
    for name in names:
        bus.announce(name)
    worker = Consumer(bus, Stream.RAW, "decoder:1")

    def take(count: int) -> None:
        while count:
            count -= sum(worker.finish([one], Stream.SPECTRA, one.data) for one in worker.poll())

    def idle(seconds: float) -> None:
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            worker.poll()

    idle(1)
    idle_ms, single_ms = cpu_ms(lambda: idle(IDLE_S)) / IDLE_S, 0.0
    for number in range(FRAMES):
        bus.write(names[number % instruments], FRAME)
        single_ms += cpu_ms(lambda: take(1)) / FRAMES
    bus.write(names[0], *[FRAME] * FRAMES)
    backlog_ms = cpu_ms(lambda: take(FRAMES)) / FRAMES
    report(case, f"idle {idle_ms:.1f} ms/s; one frame {single_ms:.2f} ms; in a backlog {backlog_ms:.2f} ms")


if __name__ == "__main__":
    for count in (1, 200):
        with tempfile.TemporaryDirectory() as folder, Server("valkey", Path(folder), persist=False) as server:
            run(f"one server, {count} instruments", server.bus, count)
    with (
        tempfile.TemporaryDirectory() as folder,
        Cluster("valkey", Path(folder), replicated=False) as cluster,
        closing(Bus.connect(cluster.url)) as bus,
    ):
        run("a cluster, 200 instruments", bus, 200)
