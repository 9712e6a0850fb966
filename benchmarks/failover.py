"""Real services on a cluster, on Sentinels and behind one address, while slots move and primaries fail.

Name servers or trials to run only those, as in `failover.py valkey cluster`.
"""

import itertools
import json
import sqlite3
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

import unlap
from failovers import Cluster, OneAddress, Sentinels, fail_over
from helpers import EXAMPLE, run_unlap
from measure import report
from rig import SERVERS, WORKERS, Lab, Services, free_port, wait_for
from unlap.live.bus.client import Bus
from unlap.live.bus.keys import Stream
from unlap_services.bridge.publish import Publisher, SourceCycle

OTHERS = [f"station-{n}" for n in range(1, 6)]  # with the lab's, they lie on all three primaries
NAMES = ["infitof", *OTHERS]
RATE_HZ, MISSED_S, RESUME_S, PATIENCE_S = 0.5, 4.0, 30, 180
TIMEOUT_S = 5  # after which the servers take a primary for dead
MOVES, KEYS_AT_ONCE, PAUSE_S = 18, 5, 0.1


class Site:
    """A bridge on a folder, five more instruments that send peaks, and every service."""

    def __init__(self, folder: Path, url: str, stack: ExitStack) -> None:
        self.lab, self.url, self.port = Lab(folder), url, free_port()
        self.services = stack.enter_context(Services(folder, url))
        self.services.start("bridge", "--instrument", self.lab.file)
        self.services.start("dashboard", "--port", self.port)
        self.services.start_all(*WORKERS, "decoder2", "validator2", "alerter")
        self.bus, self.publishers = stack.enter_context(closing(Bus.connect(url))), {}
        for name in OTHERS:
            instrument = unlap.load_instrument("infitof").model_copy(update={"name": name})
            bus = stack.enter_context(closing(Bus.connect(url)))
            self.publishers[name] = stack.enter_context(Publisher(bus, instrument, threading.Event(), "live"))
        self.lab.acquire(self.lab.PERIOD)
        self.await_all()
        wait_for(lambda: len(self.bus.services()) == len(self.services.processes), "all services")

    def taken(self) -> dict[str, int]:
        return {"infitof": self.lab.cycles} | {name: each.taken for name, each in self.publishers.items()}

    def recorded(self) -> dict[str, int]:
        if not self.services.count():
            return {}
        with closing(sqlite3.connect(self.services.data / "history.sqlite")) as db:
            return dict(db.execute("SELECT instrument, sum(cycles) FROM runs GROUP BY instrument"))

    def await_all(self, more: int = 0) -> None:
        wanted, deadline = self.taken(), time.monotonic() + PATIENCE_S
        while True:
            counts = self.recorded()
            if all(counts.get(name, 0) >= wanted[name] + more for name in NAMES):
                return
            assert time.monotonic() < deadline, f"only {counts} of {wanted} were recorded"
            time.sleep(0.25)

    @contextmanager
    def load(self) -> Iterator[None]:
        done, cycle = threading.Event(), SourceCycle(unlap.read(EXAMPLE))

        def acquire() -> None:
            while not done.wait(1 / RATE_HZ):
                self.lab.acquire(1)
                for publisher in self.publishers.values():
                    publisher.publish(cycle)

        (thread := threading.Thread(target=acquire)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def problems(self) -> list[str]:
        self.await_all()
        wait_for(lambda: not any(each.spool.sent(1) for each in self.publishers.values()), "the receipts")
        self.bus.client.look()  # this idle connection may not have heard of the failover yet
        cycles = self.services.cycles()
        runs = [list(run) for _, run in itertools.groupby(cycles, lambda cycle: cycle[0])]
        found = self.lab.faults([(1, *cycle[1:]) for cycle in runs[0]])
        found += ["the counts"] * (self.recorded() != self.taken())
        found += [
            "the numbers" for run in runs if [c[1:3] for c in run] != [(n, True) for n in range(len(run))]
        ]
        found += [f"{name} lost some" for name in NAMES if self.services.losses(name)]
        found += [f"{name} has dead letters" for name in NAMES if self.bus.backlog(name)[Stream.DEAD]]
        found += [f"{name} ended" for name, one in self.services.processes.items() if one.poll() is not None]
        found += ["a traceback"] * ("Traceback" in self.services.log.read_text())
        status = run_unlap("status", "--json", "--redis", self.url)
        found += ["the status"] * (len(json.loads(status.stdout)["services"]) != len(self.services.processes))
        with urllib.request.urlopen(f"http://127.0.0.1:{self.port}/api/instruments") as page:
            shown = {each["name"]: each["cycles"] for each in json.load(page)}
        return found + ["the dashboard"] * (shown != self.taken())


def trial(site: Site, case: str, disturb: Callable[[], float]) -> None:
    """`disturb` returns the time of its fault. Work has resumed once each instrument has a later cycle."""
    with site.load():
        site.await_all(1)
        failed = disturb()
        site.await_all(1)
        resumed_s = time.monotonic() - failed
    problems = site.problems()
    result = f"{', '.join(problems) or 'none lost or doubled'}; caught up after {resumed_s:.1f} s"
    report(case, result, f"none, {RESUME_S} s", not problems and resumed_s <= RESUME_S)


def reshard(cluster: Cluster) -> float:
    """Move the instruments' slots round all primaries, among them one that had no slot and no script."""
    primaries = [*cluster.replicas, cluster.spare]
    for name in itertools.islice(itertools.cycle(NAMES), MOVES):
        for _ in cluster.move(name, primaries[primaries.index(cluster.primary(name)) - 1], KEYS_AT_ONCE):
            time.sleep(PAUSE_S)
    return time.monotonic()


def fail(bus: Cluster | Sentinels | OneAddress, how: str, instrument: str = "infitof") -> float:
    """The replica misses the last seconds of writes, and then takes over."""
    primary = bus.primary(instrument)
    bus.replica(instrument).fall_behind(primary)
    time.sleep(MISSED_S)
    failed = time.monotonic()
    fail_over(bus, primary, how)
    return failed


TRIALS = [
    ("cluster", partial(Cluster, timeout_s=TIMEOUT_S), ["resharded", "killed", "hangs"]),
    ("sentinel", partial(Sentinels, timeout_s=TIMEOUT_S), ["killed", "hangs"]),
    ("address", OneAddress, ["killed", "hangs", "demoted", "forgotten"]),
]


def main(chosen: set[str]) -> None:
    def wanted(names: tuple[str, ...] | list[str]) -> list[str]:
        return [name for name in names if name in chosen] or list(names)

    for kind, (name, start, faults) in itertools.product(wanted(SERVERS), TRIALS):
        for how in wanted(faults) if name in wanted([each[0] for each in TRIALS]) else ():
            with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
                bus = stack.enter_context(start(kind, Path(folder)))
                site = Site(Path(folder), bus.url, stack)
                disturb = partial(reshard, bus) if how == "resharded" else partial(fail, bus, how)
                try:
                    trial(site, f"{kind}, {name}, {how}", disturb)
                finally:
                    if "log" in chosen:
                        print(site.services.log.read_text())


if __name__ == "__main__":
    main(set(sys.argv[1:]))
