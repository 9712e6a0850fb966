"""The latency of one instrument and the gain from a second decoder, on each server."""

import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

import unlap
from fleet import describe, latencies_ms
from measure import report, seconds
from rig import SERVERS, WORKERS, Server, Services, wait_for
from unlap.live.bus.keys import Stream
from unlap.simulate.acquire import SimulatedAnalyzer
from unlap.simulate.roughness import Roughness
from unlap.simulate.scenes import scene_file, simulate_cycle
from unlap_services.bridge.publish import Publisher, SourceCycle

RUN_S, TRACES = 40, 8
SOIL = unlap.load_instrument(scene_file("direct"))


@contextmanager
def system(kind: str, *names: str) -> Iterator[tuple[Server, Services]]:
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(kind, Path(folder)) as server,
        Services(Path(folder), server.url) as services,
    ):
        start(server, services, *names)
        yield server, services


def start(server: Server, services: Services, *names: str) -> None:
    services.start_all(*names)
    wait_for(lambda: all(services.is_alive(name, server.bus) for name in names), "the services")


def latency(kind: str) -> None:
    with system(kind, *WORKERS, "alerter") as (server, services):
        services.start("bridge", "--instrument", scene_file("direct"))
        wait_for(lambda: services.count() >= 3, "the first cycles")
        found = latencies_ms(server, [SOIL.name], RUN_S)
    met = np.percentile(found, 95) < 100
    report(f"{kind}: direct, acquisition to result, {len(found)} cycles", describe(found), "100 ms", met)


def decoders(kind: str) -> None:
    instrument = unlap.load_instrument(scene_file("icd"))
    trace = [
        one for one in simulate_cycle("icd", instrument, 0, np.random.default_rng(1)) if one.condition.pickup
    ]
    with (
        system(kind) as (server, services),
        Publisher(server.bus, instrument, threading.Event(), "replay") as publisher,
    ):

        def rate_hz(count: int) -> float:
            began = time.monotonic()
            publisher.publish_all([SourceCycle(trace)] * count, None)
            wait_for(lambda: not server.bus.backlog(instrument.name)[Stream.RAW], "the traces", 600)
            return count / (time.monotonic() - began)

        rates = []
        for count in (1, 2):
            start(server, services, f"decoder{count}")
            rate_hz(2 * count)  # loads the kernels
            rates.append(rate_hz(TRACES * count))
    gain = rates[1] / rates[0]
    figures = f"{rates[0]:.2f} and {rates[1]:.2f} traces/s, {gain:.2f} times"
    report(f"{kind}: one and two decoders on pick-up traces", figures, "1.7", gain >= 1.7)


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    scenes = {
        analyzer: [
            SourceCycle(simulate_cycle("direct", SOIL, number, rng, real=real)) for number in range(20)
        ]
        for analyzer, real in (("ideal", SimulatedAnalyzer(Roughness())), ("rough", None))
    }
    for analyzer, cycles in scenes.items():
        taken_s = np.median([seconds(partial(unlap.assign, cycle.acquisitions, SOIL), 0) for cycle in cycles])
        report(
            f"a cycle of the {analyzer} direct scene in one process, with no bus", f"{1e3 * taken_s:.0f} ms"
        )
    for kind in sys.argv[1:] or SERVERS:
        latency(kind)
        decoders(kind)
