"""Numbers one run's cycles, and hands them to the spool that a sender empties onto the bus."""

import json
import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal, Self

from unlap.config.instrument import Instrument
from unlap.live.bus.client import Bus, BusError
from unlap.live.bus.frames import AcquisitionFrame, FrameError, Header, encode
from unlap.model.origin import Origin
from unlap.model.spectrum import Acquisition, Spectrum
from unlap_services.bridge.sender import MAX_BACKLOG_BYTES, Sender
from unlap_services.bridge.spool import Spool
from unlap_services.bridge.spool_files import Contents
from unlap_services.heartbeat import Outage, heartbeat_figures

Kind = Literal["live", "patient", "replay"]
"""A live source cannot wait, a patient one waits for room in the spool, and a replay waits for the bus."""

_SHUTDOWN_S = 2.0  # for the sender to finish at a stop
_REPLICAS_S = 0.1  # between looks at the replicas
_CLOCK_STEP_S = 1.0  # a smaller step back is not logged

log = logging.getLogger("unlap")


@dataclass(frozen=True, slots=True)
class SourceCycle:
    """A cycle as a source yields it. `time` is now unless given, and `members` counts missing ones too.

    `mark` is what a source needs, as JSON, to go on after this cycle when it is started again.
    `injected` is the time of a new injection into the chromatograph.
    A source that can yield a cycle twice gives its `origin`, so that the history takes it once.
    """

    acquisitions: Sequence[Acquisition]
    time: float | None = None
    members: int | None = None
    simulated: bool = False
    mark: Any = None
    injected: float | None = None
    origin: Origin | None = None


class Publisher:
    """Sends while it is entered.

    `before` is called with each cycle's frames, and `after` once it is spooled.
    """

    def __init__(
        self, bus: Bus, instrument: Instrument, stop: threading.Event, kind: Kind, spool: Spool | None = None
    ) -> None:
        self.run = f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{secrets.token_hex(3)}"
        self.taken = 0
        self.before: Callable[[list[bytes]], None] = lambda frames: None
        self.after: Callable[[SourceCycle], None] = lambda cycle: None
        self.spool = Spool(2 * MAX_BACKLOG_BYTES) if spool is None else spool
        self._bus, self._stop, self._kind, self._name = bus, stop, kind, instrument.name
        self.describe(instrument)
        self._sender = Sender(bus, instrument.name, self.spool)
        self._thread, self._done = threading.Thread(target=self._send, daemon=True), threading.Event()
        self._failure: BaseException | None = None
        self._last_time = 0.0
        self._injected: float | None = None  # every cycle repeats it, since any one may be lost

    def __enter__(self) -> Self:
        heartbeat_figures.more = lambda: {"instrument": self._name} | self.spool.figures()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        """What the recorder does not have by now stays in the spool's folder for the next start."""
        with self.spool.changed:
            self._done.set()
            self.spool.changed.notify_all()
        self._thread.join(_SHUTDOWN_S)
        if self._failure is not None:
            raise self._failure

    def describe(self, instrument: Instrument) -> None:
        """Have the cycles from now on judged under these settings."""
        described = instrument.described()
        self._digest, self._description = described.digest(), json.dumps(described.document())

    def publish_all(self, cycles: Iterable[SourceCycle], rate_hz: float | None) -> None:
        """Publish so many cycles a second, or with None as fast as they come. Lost time is not made up."""
        due = time.monotonic()
        for cycle in cycles:
            if rate_hz is not None:
                self._stop.wait(max(due - time.monotonic(), 0))
                due = max(due + 1 / rate_hz, time.monotonic())
            if self._kind == "live" or not self._stop.is_set():  # a live cycle cannot be had again
                self.publish(cycle)
            if self._stop.is_set():
                break

    def publish(self, cycle: SourceCycle) -> None:
        self._injected = self._injected if cycle.injected is None else cycle.injected
        header = Header(
            instrument=self._name,
            run=self.run,
            cycle=self.taken,
            time=self._now() if cycle.time is None else cycle.time,
            description=self._digest,
            simulated=cycle.simulated,
            replayed=self._kind == "replay",
            injected=self._injected,
            origin=cycle.origin,
        )
        members = cycle.members or len(cycle.acquisitions)
        try:
            frames = [encode(_frame(header, acquisition, members)) for acquisition in cycle.acquisitions]
        except FrameError as error:
            if self._kind == "replay":
                raise
            log.error("cycle %d is lost: %s", self.taken, error)
            self.spool.lose(self.run, self.taken, "a frame was above the limit of size")
        else:
            data = Contents(self._digest, self._description, frames).packed()
            if self._kind == "patient" and not self._wait_until(lambda: self.spool.has_room(len(data))):
                return
            self.before(frames)
            self.spool.add(self.run, self.taken, data)
            if self._kind == "replay" and not self._wait_until(lambda: not len(self.spool)):
                return
        self.taken += 1
        self.after(cycle)

    def await_replicas(self) -> None:
        """Wait until a failover can lose no cycle: each is recorded, or the bus's replicas have it.

        This is for a spool in memory, whose copies end with the process.
        """
        waiting = Outage("waiting, since a failover now would lose them")
        while not self._stop.is_set() and (len(self.spool) or self.spool.sent(1)):
            with suppress(BusError):
                if self._sender.is_replicated():
                    break
            waiting.begin("the bus or a replica of it does not have all cycles yet")
            self._stop.wait(_REPLICAS_S)
        waiting.end()

    def _now(self) -> float:
        if (now := time.time()) < self._last_time - _CLOCK_STEP_S:
            log.warning(
                "the clock has stepped back by %.0f s; cycles keep their order by number",
                self._last_time - now,
            )
        self._last_time = now
        return now

    def _wait_until(self, condition: Callable[[], bool]) -> bool:
        """Wait for a condition on the spool. Return False if the service is stopped first."""
        with self.spool.changed:
            while not self.spool.changed.wait_for(condition, 0.1):
                if self._stop.is_set():
                    return False
        return True

    def _send(self) -> None:
        try:
            self._sender.keep_sending(self._done)
            with suppress(BusError):
                self._sender.send_some()
        except BaseException as error:  # as a wrong password
            self._failure = error
            self._stop.set()


def _frame(header: Header, acquisition: Acquisition, members: int) -> AcquisitionFrame:
    if isinstance(acquisition.data, Spectrum):
        return AcquisitionFrame(
            header, acquisition.condition, members, acquisition.data, deflected=acquisition.deflected
        )
    return AcquisitionFrame(header, acquisition.condition, members, peaks=acquisition.data)
