"""Puts one run's cycles on the bus, in order, and waits when the bus is away or the workers are behind."""

import itertools
import secrets
import threading
import time
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from unlap.bus.client import Bus, BusError
from unlap.bus.frames import AcquisitionFrame, Header, encode
from unlap.bus.keys import Stream
from unlap.model.instrument import Instrument
from unlap.model.spectrum import Acquisition, Spectrum
from unlap_services.worker import RETRY_S, Outage

MAX_BACKLOG_BYTES = 256 * 2**20
"""For each instrument, reckoned as the frames on its streams times the size of the ones being sent."""


class Publisher:
    def __init__(
        self, bus: Bus, instrument: Instrument, stop: threading.Event, *, simulated: bool = False
    ) -> None:
        self.run = f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{secrets.token_hex(3)}"
        self.published = 0
        self._bus, self._stop, self._simulated = bus, stop, simulated
        # The source may name folders and addresses that no worker needs to know.
        self._instrument = instrument.model_copy(update={"source": None})
        self._digest = self._instrument.digest()
        self._outage = Outage()

    def publish_all(self, cycles: Iterable[Sequence[Acquisition]], rate_hz: float | None) -> None:
        """At that many cycles a second, or with None as fast as they come. Lost time is not made up."""
        due = time.monotonic()
        for cycle in itertools.takewhile(lambda _: not self._stop.is_set(), cycles):
            if rate_hz is not None:
                self._stop.wait(max(due - time.monotonic(), 0))
                due = max(due + 1 / rate_hz, time.monotonic())
            self.publish(cycle)

    def publish(self, cycle: Sequence[Acquisition]) -> None:
        header = Header(
            instrument=self._instrument.name,
            run=self.run,
            cycle=self.published,
            time=time.time(),
            description=self._digest,
            simulated=self._simulated,
        )
        frames = [encode(_frame(header, one, len(cycle))) for one in cycle]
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
