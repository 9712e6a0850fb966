"""A server and services as separate processes, for tests and benchmarks to start, kill and look into."""

import itertools
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

import unlap
from unlap.live.bus.client import Bus, BusError
from unlap.live.bus.server import prepare_server
from unlap.live.history.blocks import read_stored
from unlap.live.history.losses import read_losses
from unlap.simulate.spectra import counting_spectrum

UNLAP = [sys.executable, "-m", "unlap_services"]
SERVERS = ("valkey", "redis")
WORKERS = ("decoder", "assigner", "validator", "recorder")
_PORTS = range(12_000, 32_000)  # below those that the system gives to outgoing connections
_port_turns = itertools.count(os.getpid() * 499)  # so processes that start together begin far apart


def wait_for(condition, what, timeout_s=90):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.05)
    return result


def free_port():
    """Return a port that this process has not had before. The system may offer the same one twice."""
    for _ in _PORTS:
        port = _PORTS[next(_port_turns) % len(_PORTS)]
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise AssertionError("no port is free")


class Server:
    """The embedded Valkey or the system's redis-server, with the embedded one's settings and then these."""

    def __init__(self, kind, folder, settings="", *, persist=True, prefix=()):
        folder.mkdir(exist_ok=True)
        embedded = prepare_server(folder, persist=persist)
        self.command = [*prefix, *(embedded.command if kind == "valkey" else ("redis-server", "-"))]
        self.settings, self.url, self._store = (
            f"{embedded.settings}{settings}\n",
            embedded.url,
            folder / "bus",
        )
        self.bus, self._reachable = Bus.connect(self.url), not prefix

    def __enter__(self):
        self.process = subprocess.Popen(self.command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
        with self.process.stdin as stdin:
            stdin.write(self.settings.encode())
        if self._reachable:
            wait_for(self._answers, "the server")
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        self.__enter__()

    def kill(self, *, wipe=False):
        self.process.kill()
        self.process.wait()
        self.bus.close()
        if wipe:
            shutil.rmtree(self._store / "appendonlydir", ignore_errors=True)

    def _answers(self):
        assert self.process.poll() is None, (self._store / "valkey.log").read_text()
        with suppress(BusError):
            self.bus.ping()
            return True
        return False


class Services:
    """Each is `unlap run ROLE`, under a name: the role's, with any digits after it."""

    def __init__(self, folder, url):
        self.data, self.log, self.url = folder / "data", folder / "log", url
        self.processes, self._commands = {}, {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for name in list(self.processes):
            self.kill(name)

    def start(self, name, *arguments, prefix=(), url=None):
        """With no arguments, as the last time."""
        command = [*prefix, *UNLAP, "run", name.rstrip("0123456789"), "--data", self.data, *arguments]
        if arguments or name not in self._commands:
            self._commands[name] = list(map(str, command)), url or self.url
        command, url = self._commands[name]
        environment = os.environ | {"UNLAP_REDIS": url, "OPENBLAS_NUM_THREADS": "1"}
        with self.log.open("a") as log:
            self.processes[name] = subprocess.Popen(command, stderr=log, env=environment)

    def start_all(self, *names, **options):
        for name in names:
            self.start(name, **options)

    def kill(self, name):
        (process := self.processes.pop(name)).kill()
        process.wait()

    def stop(self, name):
        (process := self.processes.pop(name)).terminate()
        return process.wait(30)

    def is_alive(self, name, bus):
        return any(f"-{self.processes[name].pid}-" in service for service in bus.services())

    def count(self):
        return sum(
            cycles for (cycles,) in self._read(lambda db: db.execute("SELECT cycles FROM runs").fetchall())
        )

    def cycles(self):
        """Each recorded cycle's run, number, completeness and result."""
        listed = (
            "SELECT run, number, complete, instrument, cycles.id, time FROM cycles "
            "JOIN runs ON runs.id = run ORDER BY 1, 2"
        )
        return self._read(
            lambda db: [(*row[:3], read_stored(db, *row[3:]).kept().document) for row in db.execute(listed)]
        )

    def losses(self, instrument):
        return self._read(lambda db: read_losses(db, instrument))

    def _read(self, question):
        with (
            suppress(sqlite3.OperationalError),  # not made yet
            closing(sqlite3.connect(f"{(self.data / 'history.sqlite').as_uri()}?mode=ro", uri=True)) as db,
        ):
            return question(db)
        return []


class Lab:
    """An instrument whose software writes spectra into a folder. They repeat every PERIOD cycles."""

    PERIOD, IONS = 5, ("N2+", "O2+", "Ar+", "CO2+")

    def __init__(self, folder):
        self.file, self.cycles, self._folder = folder / "lab.toml", 0, folder / "spectra"
        self._folder.mkdir()
        conditions = {"a": 123.11, "b": 153.03}
        text = (Path(unlap.__file__).parent / "config/presets/infitof.toml").read_text()
        text += "".join(
            f'[[condition]]\nname = "{name}"\neject_us = {at}\n' for name, at in conditions.items()
        )
        text += "".join(f'[[target]]\nformula = "{ion}"\n' for ion in self.IONS)
        source = 'kind = "folder"\npath = "spectra"\npatterns = ["*a.csv", "*b.csv"]\nsettle_s = 0.05'
        self.file.write_text(f"{text}[source]\n{source}\n")
        analyzer, rng = unlap.load_instrument(self.file).analyzer, np.random.default_rng(1)
        mz, self._texts = np.array([unlap.ion_mz(ion) for ion in self.IONS]), {}
        for number in range(self.PERIOD):
            for name, eject_us in conditions.items():
                spectrum = counting_spectrum(rng, analyzer, eject_us, mz, rng.uniform(500, 5000, 4), 0.0)
                rows = zip(spectrum.tof_us, spectrum.values, strict=True)
                self._texts[number, name] = "tof_us,counts\n" + "".join(f"{t:.5f},{n:.0f}\n" for t, n in rows)

    def acquire(self, count):
        for number in range(self.cycles, self.cycles + count):
            for name in "ab":
                (draft := self._folder / "next.tmp").write_text(self._texts[number % self.PERIOD, name])
                os.utime(draft, (self.time_of(number),) * 2)
                draft.rename(self._folder / f"{number:06d}{name}.csv")
        self.cycles += count

    @staticmethod
    def time_of(number):
        return 1.7e9 + number

    def faults(self, cycles):
        """What is wrong with these recorded cycles, if the first PERIOD were undisturbed."""
        problems = (
            [] if [one[:2] for one in cycles] == [(1, n) for n in range(self.cycles)] else ["the numbers"]
        )
        return problems + [
            f"cycle {number}"
            for _, number, complete, result in cycles
            if not complete or not _same_ions(result["ions"], cycles[number % self.PERIOD][3]["ions"])
        ]


def _same_ions(ions, others):
    """Compare to the digits that a packed result keeps."""
    words, mz, areas = zip(
        *(
            (
                [(ion["formula"], ion["status"], [peak["lap"] for peak in ion["peaks"]]) for ion in one],
                [ion["mz"] for ion in one],
                [ion["intensity"] or 0 for ion in one],
            )
            for one in (ions, others)
        ),
        strict=True,
    )
    return words[0] == words[1] and np.allclose(*mz, 1e-8, 0) and np.allclose(*areas, 1e-4, 0)
