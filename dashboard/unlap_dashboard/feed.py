"""One thread reads the bus and the history for all viewers, who pull its snapshots."""

import logging
import threading
import time
from dataclasses import dataclass, field, replace

from unlap.bus.client import Bus
from unlap.bus.frames import FrameError, ResultFrame, decode_result
from unlap.history.reader import HistoryReader
from unlap.history.rows import Point
from unlap.model.errors import UnlapError

REQUIRED = ("decoder", "assigner", "validator", "recorder")
MAX_TRENDS, TREND_POINTS = 12, 600

_POLL_S = 0.2

log = logging.getLogger("unlap")


@dataclass(frozen=True, slots=True, eq=False)
class Live:
    """An instrument's latest result. `interval_s` is the time between its last two, if there were two."""

    entry: bytes
    frame: ResultFrame
    interval_s: float | None
    trends: dict[str, tuple[str, list[Point]]] = field(default_factory=dict)
    recorded: int = 0


@dataclass(frozen=True, slots=True, eq=False)
class Snapshot:
    instruments: dict[str, Live] = field(default_factory=dict)
    trouble: str | None = None


def missing_services(bus: Bus) -> list[str]:
    alive = {service.partition(":")[0] for service in bus.services()}
    return [role for role in REQUIRED if role not in alive]


class Feed:
    """`snapshot` is replaced whole and never changed, so that reading it needs no lock."""

    def __init__(self, bus: Bus, history: HistoryReader) -> None:
        self.snapshot = Snapshot()
        self._bus, self._history = bus, history

    def follow(self, stop: threading.Event) -> None:
        while not stop.is_set():
            started = time.monotonic()
            try:
                self.refresh()
            except UnlapError as error:
                self.snapshot = replace(self.snapshot, trouble=f"No new data: {error}")
            except Exception:  # the page must not go on showing old data as if all were well
                log.exception("the dashboard cannot read the latest result")
                self.snapshot = replace(self.snapshot, trouble="No new data: see the dashboard's log")
                stop.wait(10)
            stop.wait(max(_POLL_S, time.monotonic() - started))

    def refresh(self) -> None:
        instruments = dict(self.snapshot.instruments)
        for name in self._bus.instruments():
            if (live := self._latest(name, instruments.get(name))) is not None:
                instruments[name] = live
        for name, cycles, _ in self._history.instruments():
            if name in instruments and instruments[name].recorded != cycles:
                instruments[name] = replace(
                    instruments[name], trends=self._trends(instruments[name]), recorded=cycles
                )
        missing = missing_services(self._bus)
        self.snapshot = Snapshot(instruments, f"Not running: {', '.join(missing)}" if missing else None)

    def _latest(self, name: str, last: Live | None) -> Live | None:
        if (found := self._bus.latest_result(name, last.entry if last else None)) is None:
            return last
        try:
            frame = decode_result(found[1])
        except FrameError:  # the recorder reports it
            return last
        if last is None:
            return Live(found[0], frame, None)
        before = last.frame.header
        if frame.header.run != before.run:
            return replace(last, entry=found[0], frame=frame, interval_s=None)
        if frame.header.cycle <= before.cycle:  # overtaken on its way
            return replace(last, entry=found[0])
        return replace(last, entry=found[0], frame=frame, interval_s=frame.header.time - before.time)

    def _trends(self, live: Live) -> dict[str, tuple[str, list[Point]]]:
        formulae = [ion["formula"] for ion in live.frame.assignment["ions"] if ion["formula"]][:MAX_TRENDS]
        header = live.frame.header
        found = (self._history.find_series(header.instrument, one, "signal") for one in formulae)
        window = (header.time - TREND_POINTS, header.time + 1, TREND_POINTS)
        return {one.name: (one.unit, self._history.thinned(one, *window)) for one in found if one}
