"""Many instruments through the real services, and the recorder alone, beside release 0.1.0.

The arguments may name some of the parts `recorder`, `40` and `200`, and `alone` leaves the release out.
Both get the same spectra: the `soil` scene as that release simulated it, on an ideal analyzer.
The bridges are threads of this process, with their spools in memory, and always of this checkout.
"""

import itertools
import json
import sqlite3
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from pathlib import Path

import msgpack
import numpy as np
import psutil

import baseline_release
import unlap
from measure import report, seconds
from rig import WORKERS, Server, Services, free_port, wait_for
from unlap.live.bus.client import Bus
from unlap.live.bus.frames import unpack
from unlap.live.bus.keys import FIELD, Stream, entry_order, key
from unlap.live.bus.scripts import add
from unlap.live.bus.status import read_status
from unlap_services.bridge.publish import Publisher, SourceCycle
from unlap_services.heartbeat import repeating

RUN_S, WARM_UP_S, PATIENCE_S = 20, 5, 600
RECORDED_INSTRUMENTS, RECORDED_CYCLES = 10, 280  # each has enough for two blocks
_SIMULATE = """
import json, numpy, unlap
from unlap.simulate.scenes import scene_file, simulate_cycle
soil, rng = unlap.load_instrument(scene_file("soil")), numpy.random.default_rng(1)
cycles = [[one.data for one in simulate_cycle("soil", soil, number, rng)] for number in range(20)]
rows = [[(one.start_us, one.bin_ns, one.values.tolist()) for one in cycle] for cycle in cycles]
print(json.dumps([str(scene_file("soil")), rows]))
"""


@cache
def soil() -> tuple[unlap.Instrument, list[SourceCycle]]:
    file, cycles = json.loads(baseline_release.run("-c", _SIMULATE))
    instrument = unlap.load_instrument(file)
    spectra = ([unlap.Spectrum(*row) for row in cycle] for cycle in cycles)
    return instrument, [
        SourceCycle(list(map(unlap.Acquisition, instrument.conditions, own))) for own in spectra
    ]


class System(ExitStack):
    """A bus, and services of this checkout or of the release."""

    def __init__(self, is_release: bool) -> None:
        super().__init__()
        folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.server = self.enter_context(Server("valkey", folder))
        self.services, self.bus = self.enter_context(Services(folder, self.server.url)), self.server.bus
        self.label, self.stop = baseline_release.COMMIT if is_release else "now", threading.Event()
        self._prefix = (
            ("env", f"PYTHONPATH={baseline_release.environment()['PYTHONPATH']}") if is_release else ()
        )

    def start(self, *names: str, arguments: tuple[object, ...] = ()) -> None:
        for name in names:
            self.services.start(name, *arguments, prefix=self._prefix)
        wait_for(
            lambda: all(self.services.is_alive(name, self.bus) for name in names), "the services", PATIENCE_S
        )

    def publisher(self, name: str) -> Publisher:
        bus = self.enter_context(closing(Bus.connect(self.server.url)))
        instrument = soil()[0].model_copy(update={"name": name})
        return self.enter_context(Publisher(bus, instrument, self.stop, "live"))

    def usage(self) -> dict[str, float]:
        """Return each process's processor seconds so far."""
        processes = {"bus": self.server.process, "bridges": psutil.Process()} | self.services.processes
        return {name: sum(psutil.Process(one.pid).cpu_times()[:2]) for name, one in processes.items()}

    @contextmanager
    def sending(self, count: int, period_s: float) -> Iterator[dict[str, Publisher]]:
        """Have so many instruments send, spread evenly over the period, each with a bridge's heartbeat."""
        publishers = {(name := f"site-{at}"): self.publisher(name) for at in range(count)}

        def beat() -> None:
            for name, one in publishers.items():
                self.bus.beat(f"bridge:{name}", {"instrument": name} | one.spool.figures())

        def send() -> None:
            began, cycles = time.monotonic(), itertools.cycle(soil()[1])
            for turn in itertools.count():
                cycle = next(cycles)
                for at, one in enumerate(publishers.values()):
                    if self.stop.wait(began + (turn + at / count) * period_s - time.monotonic()):
                        return
                    one.publish(cycle)

        with repeating(beat, 1.0):
            publishers["site-0"].publish(soil()[1][0])
            wait_for(self.services.count, "the kernels to load", PATIENCE_S)
            (thread := threading.Thread(target=send)).start()
            try:
                yield publishers
            finally:
                self.stop.set()
                thread.join()


def latencies_ms(server: Server, names: list[str], run_s: float) -> np.ndarray:
    """From the time that the bridge gave a cycle to its result's entry on the bus."""
    after, found = {key(name, Stream.RESULTS).encode(): b"0" for name in names}, []
    began = time.time()
    while time.time() < began + run_s:
        for stream, entries in server.bus.client.xread(after, block=200):
            for entry, fields in entries:
                after[stream] = entry
                if (entered_ms := entry_order(entry)[0]) >= 1e3 * began:
                    found.append(entered_ms - 1e3 * unpack(fields[FIELD], "result")["time"])
    return np.array(found)


def describe(latencies: np.ndarray) -> str:
    return f"median {np.median(latencies):.0f} ms, 95% {np.percentile(latencies, 95):.0f} ms"


def fleet(count: int, period_s: float, is_release: bool, port: int | None = None) -> None:
    """Run the instruments with a decoder for each core, and with a `port` also the dashboard."""
    with System(is_release) as system:
        system.start("decoder2", *WORKERS, "alerter")
        if port:
            system.start("dashboard", arguments=("--port", port))
        with system.sending(count, period_s) as publishers:
            time.sleep(max(WARM_UP_S, period_s))
            before, counted, began = system.usage(), system.services.count(), time.monotonic()
            found = latencies_ms(system.server, list(publishers)[::10], RUN_S)
            done, taken_s = system.services.count() - counted, time.monotonic() - began
            cost = {name: 1e3 * (now - before[name]) / done for name, now in system.usage().items()}
            behind = sum(one.taken for one in publishers.values()) - system.services.count()
            figures = f"{done / taken_s:.1f} cycles/s, {behind} under way at the end, {describe(found)}"
            case = f"{system.label}: {count} instruments, a cycle every {period_s:g} s"
            report(case, figures, "no backlog", None if is_release else behind <= count / period_s)
            parts = ", ".join(f"{name} {ms:.1f}" for name, ms in cost.items())
            report("  processor time for each cycle", f"{sum(cost.values()):.1f} ms: {parts}")
            if port:
                watch(system, port)
        newest = system.bus.latest_result("site-0")
        ions = unpack(newest[1], "result")["assignment"]["ions"] if newest else []
        targets = [ion["status"] == "validated" for ion in ions if ion["formula"]]
        report("  targets validated in the last cycle", f"{sum(targets)} of {len(targets)}")


def watch(system: System, port: int) -> None:
    """Time what an operator asks for while the instruments run."""
    report("  the status", f"{1e3 * seconds(lambda: read_status(system.bus), 0):.0f} ms")
    for path in ("metrics", "api/instruments", "api/alerts", "fleet"):
        url = f"http://127.0.0.1:{port}/{path}"
        report(f"  /{path}", f"{1e3 * seconds(lambda url=url: urllib.request.urlopen(url).read(), 0):.0f} ms")
    processes = system.services.processes | {"bus": system.server.process}
    sizes = (
        f"{name} {psutil.Process(one.pid).memory_info().rss / 1e6:.0f}" for name, one in processes.items()
    )
    report("  memory in MB", ", ".join(sizes))


def recorder(is_release: bool) -> None:
    """Time the recorder on a backlog of real results, whose times are a second apart for each instrument."""
    with System(is_release) as system:
        bus, services, publisher = system.bus, system.services, system.publisher("site")
        system.start(*WORKERS[:-1])
        for cycle in soil()[1]:
            publisher.publish(cycle)
        wait_for(lambda: bus.backlog("site")[Stream.RESULTS] == len(soil()[1]), "the results", PATIENCE_S)
        results = [
            msgpack.unpackb(fields[FIELD]) for _, fields in bus.client.xrange(key("site", Stream.RESULTS))
        ]
        for name in WORKERS[:-1]:
            services.kill(name)
        system.start("recorder")
        wait_for(lambda: services.count() == len(results), "the first cycles", PATIENCE_S)
        names, start = [f"site-{at}" for at in range(RECORDED_INSTRUMENTS)], time.time() - RECORDED_CYCLES
        for name in names:
            bus.client.hset(
                key(name, "descriptions"), mapping=bus.client.hgetall(key("site", "descriptions"))
            )
            for number, result in zip(range(RECORDED_CYCLES), itertools.cycle(results)):
                frame = result | {"instrument": name, "cycle": number, "time": start + number}
                bus.write(name, add(Stream.RESULTS, msgpack.packb(frame)))
        total, used_s = len(names) * RECORDED_CYCLES, system.usage()["recorder"]
        bus.client.sadd("unlap:instruments", *names)
        first = wait_for(lambda: services.count() - len(results), "the recorder to begin")
        began = time.monotonic()
        wait_for(lambda: services.count() == total + len(results), "all cycles", PATIENCE_S)
        rate, taking_s = (total - first) / (time.monotonic() - began), system.usage()["recorder"] - used_s
        figures = f"{rate:.0f} cycles/s, {1e3 * taking_s / total:.2f} ms of processor time each"
        report(
            f"{system.label}: the recorder takes in {total} cycles",
            figures,
            "400",
            None if is_release else rate >= 400,
        )
        if is_release:  # which packs nothing
            return
        with closing(sqlite3.connect(services.data / "history.sqlite")) as history:
            blocks = "SELECT count(*) FROM blocks"
            wait_for(
                lambda: history.execute(blocks).fetchone()[0] >= 2 * len(names), "the packing", PATIENCE_S
            )
        busy_s = system.usage()["recorder"] - used_s
        figures = f"{1e3 * busy_s / total:.2f} ms each, or {total / busy_s:.0f} cycles/s on its core"
        report("  with all later revising and packing", figures)


if __name__ == "__main__":
    asked = [word for word in sys.argv[1:] if word != "alone"] or ["recorder", "40", "200"]
    for is_release in (False,) if "alone" in sys.argv else (False, True):
        if "recorder" in asked:
            recorder(is_release)
        if "40" in asked:
            fleet(40, 1, is_release)
    if "200" in asked:
        fleet(200, 10, False, free_port())
