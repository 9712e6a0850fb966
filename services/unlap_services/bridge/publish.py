"""Puts one run's cycles on the bus, in order, and waits when the bus is away or the workers are behind."""

import itertools
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from unlap.bus.client import Bus, BusError
from unlap.bus.frames import AcquisitionFrame, Header, encode
from unlap.bus.keys import Stream
from unlap.model.instrument import Instrument
from unlap.model.spectrum import Acquisition, Spectrum
from unlap_services.worker import RETRY_S, Outage

MAX_BACKLOG_BYTES = 256 * 2**20
"""For each instrument, reckoned as the frames on its streams times the size of the ones being sent."""


@dataclass(frozen=True, slots=True)
class Cycle:
    """`time` is now unless given. `members` counts any missing acquisitions too.

    `mark` is what a source needs, as JSON, to go on after this cycle when it is started again.
    """

    acquisitions: Sequence[Acquisition]
    time: float | None = None
    members: int | None = None
    simulated: bool = False
    mark: Any = None


class Publisher:
    """`before` is told each cycle's frames, and `after` the cycle once they are on the bus."""

    def __init__(self, bus: Bus, instrument: Instrument, stop: threading.Event) -> None:
        self.run = f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{secrets.token_hex(3)}"
        self.published = 0
        self.before: Callable[[list[bytes]], None] = lambda frames: None
        self.after: Callable[[Cycle], None] = lambda cycle: None
        self._bus, self._stop = bus, stop
        # The source may name folders and addresses that no worker needs to know.
        self._instrument = instrument.model_copy(update={"source": None})
        self._digest = self._instrument.digest()
        self._outage = Outage()

    def publish_all(self, cycles: Iterable[Cycle], rate_hz: float | None) -> None:
        """At that many cycles a second, or with None as fast as they come. Lost time is not made up."""
        due = time.monotonic()
        for cycle in itertools.takewhile(lambda _: not self._stop.is_set(), cycles):
            if rate_hz is not None:
                self._stop.wait(max(due - time.monotonic(), 0))
                due = max(due + 1 / rate_hz, time.monotonic())
            self.publish(cycle)

    def publish(self, cycle: Cycle) -> None:
        header = Header(
            instrument=self._instrument.name,
            run=self.run,
            cycle=self.published,
            time=time.time() if cycle.time is None else cycle.time,
            description=self._digest,
            simulated=cycle.simulated,
        )
        members = cycle.members or len(cycle.acquisitions)
        frames = [encode(_frame(header, one, members)) for one in cycle.acquisitions]
        self.before(frames)
        while not self._stop.is_set():
            try:
                self._check_room(frames)
                self._bus.publish(self._instrument, self._digest, frames)
            except BusError as error:  # it may have arrived all the same, but a repeat is harmless
                self._outage.begin(error)
                self._stop.wait(RETRY_S)
            else:
                self._outage.end()
                self.published += 1
                self.after(cycle)
                return

    def _check_room(self, frames: list[bytes]) -> None:
        backlog = self._bus.backlog(self._instrument.name)
        waiting = sum(backlog[stream] for stream in (Stream.RAW, Stream.SPECTRA, Stream.CANDIDATES))
        cycles = waiting / len(frames) + max(backlog[Stream.RESULTS] - 1, 0)
        if cycles * sum(map(len, frames)) > MAX_BACKLOG_BYTES:
            raise BusError(f"the services are {cycles:.0f} cycles behind")


def _frame(header: Header, acquisition: Acquisition, members: int) -> AcquisitionFrame:
    if isinstance(acquisition.data, Spectrum):
        return AcquisitionFrame(
            header, acquisition.condition, members, acquisition.data, deflected=acquisition.deflected
        )
    return AcquisitionFrame(header, acquisition.condition, members, peaks=acquisition.data)
