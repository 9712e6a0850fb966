"""Keeps the spectra of the cycles around each alert and each change of status.

The last cycles wait in memory, since an alert is raised some cycles after its cause, and by another service.
"""

from collections import defaultdict, deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from unlap.config.alerts import Alerts
from unlap.config.instrument import Instrument
from unlap.live.alerts.record import Alert
from unlap.live.history.rows import StoredCycle
from unlap.live.history.store import HistoryWriter
from unlap.model.presentation import scale_of
from unlap.model.signals import Decoded

AROUND = 2  # cycles on each side of a change, and of those that led to an alert

_MAX_LEAD = 10  # of the bad cycles before an alert, however many `fire_after` asks for
_MAX_CYCLES, _MAX_BYTES = 200, 32e6  # that wait for one instrument, and for all
_LEAST_CYCLES = 6  # that wait for an instrument, however large they are
_MAX_MOMENTS = 1000  # alerts that wait for their cycles
# A status that flickers would keep every cycle. So a change that has come before within a day draws on an
# allowance, which holds so many, and gains one in so many seconds.
_REPEAT_S, _ALLOWANCE, _ALLOWANCE_EVERY_S = 86400.0, 30.0, 1200.0

_Statuses = dict[str, Hashable]


@dataclass(slots=True)
class _Waiting:
    """This is a recent cycle. `decoded` is dropped once it is stored."""

    cycle: tuple[str, int]
    time: float
    decoded: Sequence[Decoded]
    bytes: int


@dataclass(slots=True)
class _Watch:
    """This is what is known of one instrument. `owed` counts the coming cycles that are to be kept."""

    recent: deque[_Waiting] = field(default_factory=deque)
    statuses: _Statuses = field(default_factory=dict)
    moments: deque[float] = field(default_factory=lambda: deque(maxlen=_MAX_MOMENTS))
    changed_at: dict[Hashable, float] = field(default_factory=dict)
    allowance: float = _ALLOWANCE
    lead: int = Alerts().fire_after
    owed: int = 0
    bytes: int = 0  # of the spectra that wait


class SpectrumKeeper:
    """This is told of each recorded cycle and each alert, in whichever order they come."""

    def __init__(self, history: HistoryWriter) -> None:
        self._history, self._watches = history, defaultdict[str, _Watch](_Watch)

    def add_cycle(self, cycle: StoredCycle, instrument: Instrument, decoded: Sequence[Decoded]) -> None:
        watch = self._watches[cycle.instrument]
        if watch.recent:
            gained = max(cycle.time - watch.recent[-1].time, 0) / _ALLOWANCE_EVERY_S
            watch.allowance = min(watch.allowance + gained, _ALLOWANCE)
        size = sum(spectrum.values.nbytes for *_, spectrum in decoded if spectrum is not None)
        watch.recent.append(_Waiting((cycle.run, cycle.number), cycle.time, decoded, size))
        watch.bytes += size
        watch.lead = min((instrument.alerts or Alerts()).fire_after, _MAX_LEAD)
        last = len(watch.recent) - 1
        if watch.owed:
            watch.owed -= 1
            self._keep(cycle.instrument, last, 0, 0)
        if _is_worth_keeping(watch, _statuses(cycle, instrument), cycle.time):
            self._keep(cycle.instrument, last, AROUND, AROUND)
        self._keep_moments(cycle.instrument)
        while len(watch.recent) > _LEAST_CYCLES and (
            len(watch.recent) > _MAX_CYCLES or watch.bytes > _MAX_BYTES / len(self._watches)
        ):
            watch.bytes -= watch.recent.popleft().bytes

    def add_alerts(self, alerts: Sequence[Alert]) -> None:
        """Keep the cycles in which these began and ended, now or when they come."""
        for alert in alerts:
            if alert.instrument is not None:
                watch = self._watches[alert.instrument]
                watch.moments.extend(time for time in (alert.time, alert.resolved_time) if time is not None)
                self._keep_moments(alert.instrument)

    def _keep_moments(self, name: str) -> None:
        watch = self._watches[name]
        if not watch.recent:
            return
        for moment in [moment for moment in watch.moments if moment <= watch.recent[-1].time]:
            at = next(i for i, waiting in enumerate(watch.recent) if waiting.time >= moment)
            if at or watch.recent[0].time == moment:  # or else its cycles have left the memory
                self._keep(name, at, watch.lead - 1 + AROUND, AROUND)
            watch.moments.remove(moment)

    def _keep(self, name: str, at: int, before: int, after: int) -> None:
        watch = self._watches[name]
        watch.owed = max(watch.owed, at + after + 1 - len(watch.recent))
        for waiting in list(watch.recent)[max(at - before, 0) : at + after + 1]:
            if waiting.decoded:
                self._history.record_spectra(name, *waiting.cycle, waiting.decoded)
                watch.bytes -= waiting.bytes
                waiting.decoded, waiting.bytes = (), 0


def _statuses(cycle: StoredCycle, instrument: Instrument) -> _Statuses:
    """Return the status of the scale and of each target, but for those that come and go by eluting."""
    eluting = instrument.injection.windows if instrument.injection else ()
    targets = {ion.formula: ion.status for ion in cycle.result.ions if ion.formula}
    steady: _Statuses = {name: status for name, status in targets.items() if name not in eluting}
    return steady | {"": (scale_of(cycle.result).state, cycle.complete)}


def _is_worth_keeping(watch: _Watch, statuses: _Statuses, time: float) -> bool:
    """Take note of a cycle's statuses, and tell whether they hold a change that is new or allowed."""
    before, watch.statuses = watch.statuses, statuses
    changes = [(key, before[key], now) for key, now in statuses.items() if before.get(key, now) != now]
    is_new = any(abs(time - watch.changed_at.get(change, -_REPEAT_S)) >= _REPEAT_S for change in changes)
    if not is_new:
        if not changes or watch.allowance < 1:
            return False
        watch.allowance -= 1
    watch.changed_at |= dict.fromkeys(changes, time)
    return True
