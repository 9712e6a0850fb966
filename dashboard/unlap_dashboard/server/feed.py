"""Reads the bus in one thread for all viewers, who pull its snapshots."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

from unlap.live.alerts.record import Alert, merge_alerts
from unlap.live.bus.alert_states import AlertStateStore
from unlap.live.bus.client import Bus, BusError
from unlap.live.bus.faults import faults_of
from unlap.live.bus.frames import decode_result
from unlap.live.bus.status import read_status
from unlap.live.history.reader import HistoryReader
from unlap.live.status import WARM_UP_S, Status
from unlap.model.errors import UnlapError
from unlap_dashboard.server.cycle_view_model import CycleViewModel, from_history
from unlap_dashboard.server.lap_map import LapMap
from unlap_dashboard.server.verdict import Level, verdict

_POLL_S, _STATUS_S = 0.1, 1.0  # how often the results and the status are read
_REST = 4  # with many instruments, each reading is followed by a pause of so many times its processor time
_RECENT_CYCLES, _RECENT_SAMPLES = 20, 4_000_000  # the most that is kept in memory for an instrument
_ALL_SAMPLES = 8_000_000  # and for all together, though each keeps its latest cycle
_MIN_STALE_S, _STALE_INTERVALS = 15, 3  # data is stale when it is older than both
_FIRST_CYCLE_S = 15  # that a bridge gets for its first cycle, once the other services run

log = logging.getLogger("unlap")


@dataclass(frozen=True, slots=True, eq=False)
class LiveCycles:
    """These are an instrument's last few cycles, oldest first. `interval_s` is the time between two."""

    recent: tuple[CycleViewModel, ...]
    interval_s: float | None
    lap_map: LapMap
    received: float
    verdict: tuple[Level, str]

    @property
    def latest(self) -> CycleViewModel:
        return self.recent[-1]

    def find(self, run: str, number: int) -> CycleViewModel | None:
        return next((c for c in self.recent if (c.header.run, c.header.cycle) == (run, number)), None)

    def age_s(self, now: float) -> float:
        """Return the age of the latest cycle. A bridge's clock that runs ahead does not lessen it."""
        return max(now - min(self.latest.header.time, self.received), 0)

    def is_stale(self, now: float) -> bool:
        return self.age_s(now) > max(_MIN_STALE_S, _STALE_INTERVALS * (self.interval_s or 0))


@dataclass(frozen=True, eq=False)
class Snapshot:
    """This is all that the dashboard knows of the bus at one moment.

    `names` includes instruments with no result yet. With `trouble`, the rest is what was last known.
    `started` is the dashboard's start. The system is `launching` while `unlap up` starts the rest.
    """

    names: tuple[str, ...] = ()
    instruments: dict[str, LiveCycles] = field(default_factory=dict)
    status: Status | None = None
    alerts: tuple[Alert, ...] = ()
    faults: dict[str, dict[str, bool]] = field(default_factory=dict)
    trouble: str | None = None
    started: float = 0.0
    launching: bool = False

    def firing(self, instrument: str | None = None) -> list[Alert]:
        """Return the open alerts of all instruments, or those of one and of the services."""
        return [
            alert
            for alert in self._open_alerts
            if instrument is None or alert.instrument in (instrument, None)
        ]

    @cached_property
    def _open_alerts(self) -> list[Alert]:
        return [alert for alert in self.alerts if alert.state == "firing"]


class Feed:
    """This follows the bus. Its `snapshot` is replaced whole and never changed, so readers need no lock."""

    def __init__(self, bus: Bus, history: HistoryReader, launched: bool = False) -> None:
        """`launched` says that the other services are being started along with this one."""
        self.snapshot = Snapshot()
        self._started: float | None = None
        self._launched_until = time.monotonic() + WARM_UP_S if launched else 0.0
        self._bus, self._history, self._states = bus, history, AlertStateStore(bus)
        self._entries: dict[str, bytes] = {}
        self._on_bus: list[str] = []
        self._skipped: set[str] = set()
        self._status_due = 0.0

    def refresh_status_soon(self) -> None:
        """Read the status at the next poll, so that the effect of an action shows at once."""
        self._status_due = 0.0

    def load_history(self) -> None:
        """Start from the last recorded cycles, which the bus may no longer hold."""
        for name, _, _ in self._history.instruments():
            with self._skipping(name):
                self._load_latest(name)

    def follow(self, stop: threading.Event) -> None:
        while not stop.is_set():
            started = time.thread_time()
            try:
                self.refresh()
            except UnlapError as error:
                self._fail(str(error))
                stop.wait(0.5)
            except Exception:  # the page must not go on showing old data as if all were well
                log.exception("the dashboard cannot read the bus")
                self._fail("the dashboard cannot read the bus; its log says why")
                stop.wait(10)
            stop.wait(max(_POLL_S, min(_REST * (time.thread_time() - started), _STATUS_S)))

    def refresh(self) -> None:
        if time.monotonic() >= self._status_due:
            self._status_due, started = time.monotonic() + _STATUS_S, time.thread_time()
            self._read_status()
            if self._status_due:  # or else an action has just asked for another reading
                self._status_due += _REST * (time.thread_time() - started)
        samples = min(_RECENT_SAMPLES, _ALL_SAMPLES // max(len(self._on_bus), 1))
        newer = self._bus.latest_results({name: self._entries.get(name) for name in self._on_bus})
        for name, (entry, data) in newer.items():
            self._entries[name] = entry
            with self._skipping(name):
                frame = decode_result(data)
                cycle = CycleViewModel(frame, self._bus.description(name, frame.header.description))
                self._put(
                    name, _with_cycle(self.snapshot.instruments.get(name), cycle, self._bus.now(), samples)
                )

    @contextmanager
    def _skipping(self, name: str) -> Iterator[None]:
        """Log and skip a cycle that cannot be shown, so that only its own instrument goes stale."""
        try:
            yield
        except BusError:
            raise
        except Exception as error:
            if name not in self._skipped:
                log.warning("a cycle of %r cannot be shown: %r", name, error)
            self._skipped.add(name)

    def _load_latest(self, name: str) -> None:
        if (cycle := self._history.latest(name)) is not None:
            before = self._history.cycle_near(name, cycle.time, side="before")
            interval_s = cycle.time - before.time if before and before.run == cycle.run else None
            live = _with_cycle(None, from_history(self._history, cycle), self._bus.now())
            self._put(name, replace(live, interval_s=interval_s))

    def _read_status(self) -> None:
        status, known = read_status(self._bus), self.snapshot.instruments
        self._on_bus = [instrument.name for instrument in status.instruments]
        simulated = [name for name, live in known.items() if live.latest.header.simulated]
        self._started = self._started or self._bus.now()
        if not status.missing:
            self._launched_until = min(self._launched_until, time.monotonic() + _FIRST_CYCLE_S)
        self.snapshot = Snapshot(
            tuple(sorted({*known, *self._on_bus} or status.settings_errors)),
            known,
            status,
            tuple(merge_alerts(*self._states.alerts([None, *self._on_bus]))),
            faults_of(self._bus, simulated),
            started=self._started,
            launching=time.monotonic() < self._launched_until,
        )

    def _put(self, name: str, live: LiveCycles) -> None:
        names, instruments = tuple(sorted({name, *self.snapshot.names})), self.snapshot.instruments
        self.snapshot = replace(self.snapshot, names=names, instruments=instruments | {name: live})

    def _fail(self, trouble: str) -> None:
        self.snapshot = replace(self.snapshot, trouble=trouble)
        self._entries, self._status_due = {}, 0.0  # a bus that starts afresh may number its entries anew


def _with_cycle(
    last: LiveCycles | None, cycle: CycleViewModel, now: float, most_samples: int = 0
) -> LiveCycles:
    analyzer, header = cycle.instrument.require_analyzer(), cycle.header
    if last is None or last.lap_map.analyzer != analyzer:
        return LiveCycles(
            (cycle,), None, LapMap(analyzer, header.time).adding(cycle.frame), now, verdict(cycle)
        )
    before = last.latest.header
    if header.run == before.run and header.cycle <= before.cycle:  # a repeat, or overtaken on its way
        better = header.cycle == before.cycle and last.latest.peaks_only
        return replace(_with_cycle(None, cycle, now), interval_s=last.interval_s) if better else last
    interval_s = (
        (header.time - before.time) / (header.cycle - before.cycle) if header.run == before.run else None
    )
    samples = sum(len(acq.spectrum) for acq in cycle.frame.acquisitions if acq.spectrum is not None)
    kept = min(_RECENT_CYCLES, most_samples // max(samples, 1)) or 1
    return LiveCycles(
        (*last.recent, cycle)[-kept:], interval_s, last.lap_map.adding(cycle.frame), now, verdict(cycle)
    )
