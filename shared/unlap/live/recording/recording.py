"""Records cycles, and keeps their concentrations, ratios and fluxes in step with the signals and marks.

Amounts are a function of the stored signals and marks alone. A cycle gets its amounts as it is recorded, from
the standards and blanks known by then. Whatever would change earlier amounts queues their span as unsettled,
in the same transaction, and `settle` works that off. So neither a restart nor the order of arrival changes
the outcome.
"""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from unlap.config.instrument import Instrument
from unlap.config.monitoring import History
from unlap.live.history.rows import SeriesPoint, StoredCycle
from unlap.live.history.store import HistoryWriter
from unlap.live.recording.checking import Checking
from unlap.live.recording.counting import Counting
from unlap.live.recording.cycle_points import cycle_points
from unlap.live.recording.injections import NO_CYCLE, Injections, Integrated
from unlap.live.recording.spans import SpanQuantifier
from unlap.model.checks import Check
from unlap.model.chromatograms import ElutedPeak
from unlap.model.marks import Exclusion, InjectionCommand, Mark, MarkCommand, gas_at
from unlap.model.readings import Readings
from unlap.model.signals import Decoded, Signals
from unlap.quantify.channels import channels, needed_targets
from unlap.quantify.injections.slices import traced_targets
from unlap.quantify.signals import measure

_POINT_BYTES = 60  # roughly what a point takes in the file, with its share of the summaries
_CHECKS_PER_CYCLE = 4  # the most stale checks that a new cycle waits for
_STRETCH_S = 900.0  # the longest span of cycles that are quantified together

NewCycle = tuple[StoredCycle, Instrument, Sequence[Decoded]]


class _Added(NamedTuple):
    """A new cycle's row, its points that need no standard, and the injections that it ends."""

    row: int
    points: list[SeriesPoint]
    injections: list[Integrated]


@dataclass(frozen=True, slots=True)
class Recorded:
    """What a cycle added: its gas, its own points, and the fluxes of a closure that it follows.

    Behind a chromatograph, the gas, the amounts and the `peaks` are those of an injection that it ends.
    `checks` are those of the last standard and the last blank before it.
    """

    gas: str
    points: list[SeriesPoint]
    peaks: tuple[ElutedPeak, ...] = ()
    checks: Sequence[Check] = ()
    sampled: float = 0.0  # when that gas was in the inlet


class Recording:
    """Writes cycles and marks to the history in a folder. Each public method is one transaction."""

    def __init__(self, folder: Path) -> None:
        self.history = HistoryWriter(folder)
        self._spans = SpanQuantifier(self.history)
        self._checking = Checking(self.history, self._spans.forget)
        self._counting = Counting(self.history.counts)
        self._injections = Injections(self.history)

    def close(self) -> None:
        self.history.close()

    def record(
        self, cycle: StoredCycle, instrument: Instrument, decoded: Sequence[Decoded]
    ) -> Recorded | None:
        """Store a cycle with its amounts. Return None for a repeat, even if it was deleted since."""
        return self.record_group([(cycle, instrument, decoded)])[0]

    def record_group(self, cycles: Sequence[NewCycle]) -> list[Recorded | None]:
        """Store several cycles as `record` does, with one sync to the disk. If one fails, none is stored."""
        with self.history.transaction():
            return [recorded for stretch in _stretches(cycles) for recorded in self._record_stretch(stretch)]

    def record_all(self, cycles: Iterable[NewCycle]) -> None:
        """Store many cycles, several times faster than one by one. Their amounts are left to `settle`."""
        times: dict[str, list[float]] = {}
        with self.history.transaction():
            for cycle, instrument, decoded in cycles:
                *_, injections = self._add(cycle, instrument, decoded) or (0, [], [])
                times.setdefault(cycle.instrument, []).extend([cycle.time, *(one.time for one in injections)])
            for name, added in times.items():
                self.history.unsettled.add_merged(name, min(added), max(added))

    def record_mark(self, instrument: str, id: str, command: MarkCommand, given: float) -> None:
        with self.history.transaction():
            self._marks_changed(instrument, self.history.marks.add(instrument, id, command, given))

    def record_injection(self, instrument: str, command: InjectionCommand, given: float) -> None:
        with self.history.transaction():
            for one in self._injections.add_mark(instrument, command.time, given, command.made):
                self._add_injection(instrument, one)
                self.history.unsettled.add(instrument, one.time, one.time + 1, 0)

    def record_readings(self, instrument: str, readings: Readings) -> None:
        with self.history.transaction():
            self._spans.closures.add_readings(instrument, readings)

    def record_exclusion(self, instrument: str, id: str, command: Exclusion, given: float) -> None:
        with self.history.transaction():
            self._spans.closures.add_exclusion(instrument, id, command, given)

    def inherit_marks(self, instrument: str, source: str) -> None:
        """Give an instrument what operators have said of `source`, whose archive it replays."""
        with self.history.transaction():
            self.history.marks.copy_remarks(source, instrument)
            for id, command, given in self.history.marks.commands(source):
                self._marks_changed(instrument, self.history.marks.add(instrument, id, command, given))

    def settle(self, now: float | None = None) -> bool:
        """Do one short step of checking, pruning, revising or summing. Return False if none is left."""
        now = time.time() if now is None else now
        with self.history.transaction():
            if self._checking.check_some(now) or self.history.prune_some():
                return True
            if span := self.history.unsettled.pop(now):
                self._spans.revise(*span, now)
                return True
            return (
                self.history.summarise_some() or self.history.packer.pack_some() or self._counting.sum_some()
            )

    def _record_stretch(self, stretch: list[NewCycle]) -> Iterator[Recorded | None]:
        """Store one instrument's cycles. Their amounts cost hardly more together than those of one alone."""
        (first, instrument, _), last = stretch[0], stretch[-1][0]
        name, added, lags_s = first.instrument, [self._add(*new) for new in stretch], instrument.lags_s()
        rows = {one.row for one in added if one}
        self._checking.check_some(last.time, name, _CHECKS_PER_CYCLE * len(rows))
        by_row = self._amounts(name, first.time, last.time, rows) if rows and not instrument.injection else {}
        for (cycle, *_), one in zip(stretch, added, strict=True):
            if one is None:
                yield None
                continue
            sampled, peaks = (
                self._injections.sampled_at(name, instrument, cycle.time),
                tuple[ElutedPeak, ...](),
            )
            amounts = by_row.get(one.row, [])
            amounts += [] if instrument.injection else self._fluxes(name, cycle.time, instrument)
            for injection in one.injections:
                at = injection.time
                found = self._amounts(name, at, at, {NO_CYCLE}).get(NO_CYCLE, [])
                found += self._fluxes(name, at, injection.instrument)
                if injection.is_news:
                    sampled, amounts, peaks = at, [*injection.points, *found], injection.eluted
            marks = self.history.marks.overlapping(name, sampled - max(lags_s.values()), sampled)
            checks = self._checking.latest(name, instrument, cycle.time)
            yield Recorded(gas_at(sampled, marks, lags_s), one.points + amounts, peaks, checks, sampled)

    def _add(self, cycle: StoredCycle, instrument: Instrument, decoded: Sequence[Decoded]) -> _Added | None:
        """Store a cycle with all that needs no standard."""
        history, name = self.history, cycle.instrument
        if (added := history.add_cycle(cycle, instrument, decoded)) is None:
            return None
        row, size = added
        self._counting.add(name, cycle.time, decoded)
        signals = measure(cycle.time, cycle.result.ions, decoded, instrument)
        points = list(cycle_points(cycle, decoded, signals))
        if instrument.injection:
            traced = traced_targets(instrument)
            points = [point for point in points if point.name not in traced]
            injections, taken = self._injections.add_cycle(cycle, instrument, decoded)
            size += taken + sum(self._add_injection(name, one) for one in injections)
        else:
            injections = []
            size += self._add_signals(name, cycle.description, instrument, row, signals)
        history.points.put(name, ((row, point) for point in points))
        history.count_size(cycle, instrument.history or History(), size + _POINT_BYTES * len(points))
        return _Added(row, points, injections)

    def _add_injection(self, name: str, injection: Integrated) -> int:
        if injection.signals is not None:
            return self._add_signals(
                name, injection.description, injection.instrument, NO_CYCLE, injection.signals
            )
        self._marks_changed(name, self.history.marks.overlapping(name, injection.time, injection.time))
        return 0

    def _add_signals(
        self, name: str, description: str, instrument: Instrument, row: int, signals: Signals
    ) -> int:
        """Store the signals that amounts need, with the scheduled marks of their time. Return the bytes."""
        if not (wanted := channels(instrument)):
            return 0
        history, at = self.history, float(signals.time[0])
        signals = signals.arranged(needed_targets(wanted), signals.conditions)
        size = history.signals.add(name, description, row, signals)
        for scheduled in instrument.scheduled_marks(at):
            changed = history.marks.add_scheduled(name, scheduled)
            self._marks_changed(name, (mark for mark in changed if mark != scheduled))
            if scheduled in changed:
                self._unsettle(name, scheduled, scheduled.end)
        for mark in history.marks.overlapping(name, at, at):
            self._unsettle(name, mark, mark.end)
        return size + _POINT_BYTES * len(wanted)

    def _amounts(self, name: str, first: float, last: float, rows: set[int]) -> dict[int, list[SeriesPoint]]:
        """Store the amounts of the new cycles in these rows and between these times. Return them by row."""
        parts = self.history.signals.read(name, first, math.nextafter(last, math.inf))
        by_row: dict[int, list[SeriesPoint]] = {}
        for row, point in self._spans.store_amounts(name, [part.only(rows) for part in parts]):
            by_row.setdefault(row, []).append(point)
        return by_row

    def _fluxes(self, name: str, at: float, instrument: Instrument) -> list[SeriesPoint]:
        """Store and return the fluxes of a closure that the cycle at this time is the first to follow."""
        history, points = self.history, []
        if instrument.chamber and (before := history.signals.last_time(name, at)):
            for mark in history.marks.overlapping(name, before, before):
                if mark.kind == "closure" and mark.end <= at:
                    points += self._spans.closures.store(name, mark)
        return points

    def _marks_changed(self, instrument: str, marks: Iterable[Mark]) -> None:
        for mark in marks:
            self._unsettle(instrument, mark, mark.start)
            if mark.kind == "closure":  # it has a flux only once it is over
                self._unsettle(instrument, mark, mark.end)

    def _unsettle(self, instrument: str, mark: Mark, due: float) -> None:
        """Queue the span whose amounts or flux rest on this mark."""
        if mark.kind == "closure":
            self.history.unsettled.add(instrument, mark.start, mark.end, due)
        else:
            self._checking.mark_changed(instrument, mark, due)


def _stretches(cycles: Sequence[NewCycle]) -> list[list[NewCycle]]:
    """Split cycles where the instrument or its settings change, or where time goes back or far ahead.

    Behind a chromatograph each cycle stands alone, since only an injection has amounts.
    """
    stretches: list[list[NewCycle]] = []
    for new in cycles:
        cycle, instrument, _ = new
        if stretches and not instrument.injection:
            first, last = stretches[-1][0][0], stretches[-1][-1][0]
            is_alike = (cycle.instrument, cycle.description) == (first.instrument, first.description)
            if is_alike and last.time < cycle.time < first.time + _STRETCH_S:
                stretches[-1].append(new)
                continue
        stretches.append([new])
    return stretches
