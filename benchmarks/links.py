"""A bridge, the bus and two decoders in three network namespaces, on lines that are slow, lossy and cut.

It needs Linux and root, and takes a quarter of an hour. An argument scales all its times, such as 0.3.
The other services are beside the bus. The instrument writes a cycle of two spectra each second throughout.
"""

import os
import secrets
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np

from line import Line, Quality, ip
from measure import report
from rig import WORKERS, Lab, Server, Services, wait_for
from unlap.live.bus.client import Bus
from unlap.live.bus.keys import Stream, role_of

GOOD, MOBILE, SATELLITE = Quality(100, 0.002, 0), Quality(2, 0.15, 0.02), Quality(1, 0.6, 0.01)
STEADY_S, CUT_S, PATIENCE_S = 90, 180, 600
FAR = {"bridge": 1, "decoder": 2}  # the services at the far end of each line
_CAUGHT_UP = 10  # cycles under way


@contextmanager
def namespaces(*roles: str) -> Iterator[dict[str, str]]:
    with ExitStack() as stack:
        names = {role: f"unlap-{role}-{secrets.token_hex(3)}" for role in roles}
        for name in names.values():
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
            ip("-n", name, "link", "set", "lo", "up")
        yield names


class Trial:
    """Runs the instrument second by second, and watches the history and the heartbeats."""

    def __init__(self, lab: Lab, services: Services, bus: Bus, lines: dict[str, Line]) -> None:
        self.lab, self.services, self.bus, self.lines = lab, services, bus, lines
        self._due = time.monotonic()

    def tick(self) -> int:
        """Let a second pass, and return how many cycles are under way."""
        self.lab.acquire(1)
        self._due += 1
        time.sleep(max(self._due - time.monotonic(), 0))
        return self.lab.cycles - self.services.count()

    def steady(self, quality: Quality, seconds: int) -> None:
        for line in self.lines.values():
            line.quality = quality
        behind, missed = [], 0
        for _ in range(seconds):
            behind.append(self.tick())
            roles = [role_of(service) for service in self.bus.services()]
            missed += any(roles.count(role) < count for role, count in FAR.items())
        figures = f"median {np.median(behind):.0f}, most {max(behind)}, at the end {behind[-1]}"
        report(f"{quality}: cycles under way", f"{figures}; a service seemed dead in {missed} of {seconds} s")

    def cut(self, role: str, seconds: int) -> None:
        self.lines[role].is_cut = True
        for _ in range(seconds):
            self.tick()
        self.lines[role].is_cut = False
        before, began, resumed_s = self.services.count(), time.monotonic(), None
        while self.tick() > _CAUGHT_UP and time.monotonic() - began < PATIENCE_S:
            resumed_s = resumed_s or (time.monotonic() - began if self.services.count() > before else None)
        figures = f"cycles come again after {resumed_s or 0:.0f} s, and are up to date after"
        report(f"  the {role}'s line is cut for {seconds} s", f"{figures} {time.monotonic() - began:.0f} s")


def run(folder: Path, scale: float) -> None:
    lab, socket = Lab(folder), folder / "bus.socket"
    with ExitStack() as stack:
        names = stack.enter_context(namespaces("bus", *FAR))
        on = {role: ("ip", "netns", "exec", name) for role, name in names.items()}
        nets = {role: f"10.77.{at}" for at, role in enumerate(FAR, 1)}
        lines = {role: stack.enter_context(Line(names["bus"], names[role], nets[role], GOOD)) for role in FAR}
        server = stack.enter_context(
            Server("valkey", folder, f"bind 0.0.0.0\nunixsocket {socket}", prefix=on["bus"])
        )
        services = stack.enter_context(Services(folder, server.url))
        bus = stack.enter_context(closing(Bus.connect(f"unix://{server.url[8:].partition('@')[0]}@{socket}")))
        far = {
            role: {"prefix": on[role], "url": server.url.replace("127.0.0.1", f"{nets[role]}.1")}
            for role in FAR
        }
        services.start("bridge", "--instrument", lab.file, **far["bridge"])
        services.start_all("decoder1", "decoder2", **far["decoder"])
        services.start_all(*WORKERS[1:], "alerter", prefix=on["bus"])
        lab.acquire(lab.PERIOD)
        wait_for(lambda: services.count() == lab.cycles and len(bus.services()) == 7, "the start", PATIENCE_S)
        trial = Trial(lab, services, bus, lines)
        for quality in (SATELLITE, MOBILE):
            trial.steady(quality, round(STEADY_S * scale))
        for role in FAR:
            trial.cut(role, round(CUT_S * scale))
        wait_for(lambda: services.count() >= lab.cycles, "the last cycles", PATIENCE_S)
        faults, lost = lab.faults(services.cycles()), services.losses("infitof")
        dead, log = bus.backlog("infitof")[Stream.DEAD], services.log.read_text()
        figures = f"{len(faults)} wrong, doubled or missing, {len(lost)} lost, {dead} dead letters"
        report(f"{lab.cycles} cycles", figures, "none", not (faults or lost or dead or "Traceback" in log))
        print(log, file=sys.stderr)


if __name__ == "__main__":
    if not shutil.which("ip") or os.geteuid():
        print("skipped: network namespaces need Linux, iproute2 and root")
        sys.exit()
    with tempfile.TemporaryDirectory() as name:
        run(Path(name), float(sys.argv[1]) if sys.argv[1:] else 1.0)
