"""Writes the history, in transactions."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from unlap.config.instrument import Instrument
from unlap.config.monitoring import History
from unlap.live.history import retention, runs, summaries
from unlap.live.history.alerts import store_alerts
from unlap.live.history.blocks import Stored
from unlap.live.history.checks import CheckTable
from unlap.live.history.closures import ClosureTable
from unlap.live.history.connection import FILE_NAME, HistoryError, guard, open_to_write
from unlap.live.history.corrections import Correction, CorrectionTable
from unlap.live.history.counts import CountTable
from unlap.live.history.cycles import row_of, time_near
from unlap.live.history.injections import InjectionTable
from unlap.live.history.losses import Lost, enter_lost, enter_recorded, read_losses
from unlap.live.history.marks import MarkTable
from unlap.live.history.origins import OriginTable
from unlap.live.history.packer import Packer
from unlap.live.history.packing.results import Kept
from unlap.live.history.points import STEP_S, PointWriter
from unlap.live.history.readings import ReadingTable
from unlap.live.history.rows import StoredCycle
from unlap.live.history.schema import version_of
from unlap.live.history.signals import SignalTable, read_description
from unlap.live.history.spectra import keep, keep_if_due
from unlap.live.history.states import StateTable
from unlap.live.history.unsettled import UnsettledSpans
from unlap.model.closures import Closure
from unlap.model.errors import InputError
from unlap.model.signals import Decoded


class HistoryWriter:
    """The one connection through which a process writes the history.

    Each `record_` method is a transaction of its own. The other methods and the tables are for use inside
    `transaction`. Whoever caches what was read must drop it when `epoch` changes.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        with guard(self.path):
            self._connection = connection = open_to_write(self.path)
        self.marks, self.signals = MarkTable(connection), SignalTable(connection)
        self.points, self.unsettled = PointWriter(connection), UnsettledSpans(connection)
        self.counts, self.injections = CountTable(connection), InjectionTable(connection)
        self.closures, self.readings = ClosureTable(connection), ReadingTable(connection)
        self.checks = CheckTable(connection)
        self.origins = OriginTable(connection)
        self.packer = Packer(connection)
        self.corrections, self.states = CorrectionTable(connection), StateTable(connection, self.points)
        self.epoch = 0
        self._data_version: object = None
        self._grown_bytes: dict[str, float] = {}
        self._to_prune: dict[str, tuple[History, float]] = {}

    def close(self) -> None:
        self._connection.close()

    def record_loss(self, instrument: str, lost: Lost) -> None:
        with self.transaction():
            enter_lost(self._connection, self._run(instrument, lost.run, lost.time), lost)

    def record_note(self, instrument: str, id: str, time: float, text: str) -> None:
        with self.transaction():
            self._connection.execute(
                "INSERT OR IGNORE INTO notes VALUES (?, ?, ?, ?)", (instrument, time, id, text)
            )

    def record_accumulation(self, instrument: str, id: str, kind: str, time: float, given: float) -> None:
        with self.transaction():
            self.counts.command(instrument, id, kind, time, given)

    def record_spectra(self, instrument: str, run: str, number: int, decoded: Sequence[Decoded]) -> None:
        """Keep the spectra of a stored cycle, unless it has them."""
        with self.transaction():
            if (row := row_of(self._connection, instrument, run, number)) is not None:
                retention.count_in(
                    self._connection, instrument, keep(self._connection, instrument, row, decoded), 0
                )

    def record_alerts(self, body: dict[str, Any], time: float) -> None:
        with self.transaction():
            store_alerts(self._connection, body, time)

    def report_closures(self, report: Callable[[str, Closure], None]) -> None:
        """Call `report` with each closure whose verdict is news, and remember that this was done."""
        with guard(self.path, HistoryError):
            waiting = self.closures.unreported()
        for instrument, closure, is_news in waiting:
            if is_news:
                report(instrument, closure)
        if waiting:
            with self.transaction():
                for instrument, closure, _ in waiting:
                    self.closures.set_reported(instrument, closure)

    def read_corrections(self) -> list[Correction]:
        with guard(self.path, HistoryError):
            return self.corrections.read()

    def losses(self, instrument: str) -> list[Lost]:
        with guard(self.path, HistoryError):
            return read_losses(self._connection, instrument)

    def holds(self, cycle: StoredCycle) -> bool:
        """Tell whether a cycle is stored under its own run and number."""
        with guard(self.path, HistoryError):
            return row_of(self._connection, cycle.instrument, cycle.run, cycle.number) is not None

    def prepare_for(self, cycle: StoredCycle) -> bool:
        """Do a short step of what it takes to know this cycle again. Return False if none is left."""
        with self.transaction():
            return self.origins.hash_some(cycle)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Commit on success. Caches go if the last transaction failed or another recorder has written."""
        with guard(self.path, HistoryError), self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            version = self._connection.execute("PRAGMA data_version").fetchone()
            if version != self._data_version:
                try:
                    version_of(self._connection, self.path)
                except InputError as error:  # a newer release took the file over: no fault of the frame
                    raise HistoryError(str(error)) from None
                self.points.forget()
                self.epoch += 1
            self._data_version = None
            yield
        self._data_version = version

    def add_cycle(
        self, cycle: StoredCycle, instrument: Instrument, decoded: Sequence[Decoded]
    ) -> tuple[int, int] | None:
        """Store a result, its peaks and any due spectra. Return its row and size, or None for a repeat."""
        execute, name = self._connection.execute, cycle.instrument
        run = self._run(name, cycle.run, 0.0)
        if not (enter_recorded(self._connection, run, cycle.number) and self.origins.admit(cycle, run)):
            return None
        stored = Stored.of(Kept(cycle.document(), {condition.name: peaks for condition, peaks, _ in decoded}))
        (row,) = execute(
            "INSERT INTO cycles VALUES (NULL, ?, ?, ?, ?, ?, x'') RETURNING id",
            (run, cycle.number, cycle.time, cycle.description, cycle.complete),
        ).fetchone()
        self.packer.put(name, row, stored)
        execute(
            "UPDATE runs SET cycles = cycles + 1, last_time = max(last_time * (cycles > 0), ?), "
            "last_row = ?, simulated = ? WHERE id = ?",
            (cycle.time, row, cycle.simulated, run),
        )
        self.describe(name, cycle.description, instrument)
        every_s = (instrument.history or History()).spectra_every_s
        return row, len(stored.data) + keep_if_due(self._connection, cycle, row, decoded, every_s)

    def describe(self, name: str, digest: str, instrument: Instrument) -> None:
        execute, key = self._connection.execute, (name, digest)
        if not execute("SELECT 1 FROM descriptions WHERE instrument = ? AND digest = ?", key).fetchone():
            execute("INSERT INTO descriptions VALUES (?, ?, ?)", (*key, json.dumps(instrument.document())))

    def description(self, name: str, digest: str) -> Instrument:
        return read_description(self._connection, name, digest)

    def unit_near(self, name: str, time: float) -> str:
        """Return the unit of the last spectrum that was kept by then."""
        statement = "SELECT unit FROM spectra WHERE instrument = ? AND time <= ? ORDER BY time DESC LIMIT 1"
        return (self._connection.execute(statement, (name, time)).fetchone() or [None])[0] or "intensity"

    def cycle_from(self, name: str, time: float) -> float:
        """Return the time of the first cycle from then on, or infinity."""
        found = time_near(self._connection, name, math.nextafter(time, -math.inf), "after")
        return math.inf if found is None else found

    def next_activity(self, name: str, time: float) -> float:
        return runs.next_activity(self._connection, name, time)

    def forget_run(self, name: str, run: str, start: float, end: float) -> None:
        runs.forget_run(self._connection, name, run, start, end)

    def count_size(self, cycle: StoredCycle, settings: History, size: int) -> None:
        """Enter the bytes that a new cycle takes, and plan to prune if the file has grown enough."""
        name = cycle.instrument
        retention.count_in(self._connection, name, size)
        self._grown_bytes[name] = self._grown_bytes.get(name, math.inf) + size
        if self._grown_bytes[name] > retention.slack_bytes(settings):
            self._to_prune[name], self._grown_bytes[name] = (settings, cycle.time), 0

    def prune_some(self) -> bool:
        """Delete one batch of old cycles. Return False if no instrument was waiting for that."""
        if not self._to_prune:
            return False
        name, (settings, latest) = next(iter(self._to_prune.items()))
        if not retention.prune(self._connection, name, settings, latest):
            del self._to_prune[name]
        return True

    def summarise(self, instrument: str, start: float, end: float) -> None:
        """Bring the summaries of these times up to date, and have their blocks take in the new points."""
        summaries.summarise(self._connection, instrument, start, end)
        self.packer.touch(instrument, start // STEP_S * STEP_S, (end // STEP_S + 1) * STEP_S)

    def mark_unsummarised(self, instrument: str, start: float, end: float) -> None:
        summaries.mark_unsummarised(self._connection, instrument, start, end)

    def summarise_all(self, instrument: str) -> None:
        """Summarise even the last few buckets, which would wait for more."""
        waiting = self._connection.execute(
            "SELECT bucket FROM unsummarised WHERE instrument = ?", [instrument]
        )
        for (bucket,) in waiting.fetchall():
            self.summarise(instrument, bucket * STEP_S, bucket * STEP_S)

    def summarise_some(self) -> bool:
        """Summarise one batch of new points. Return False if too few are waiting."""
        if span := summaries.next_to_summarise(self._connection):
            self.summarise(*span)
        return span is not None

    def _run(self, instrument: str, name: str, time: float) -> int:
        execute, key = self._connection.execute, (instrument, name)
        if found := execute("SELECT id FROM runs WHERE instrument = ? AND name = ?", key).fetchone():
            return int(found[0])
        statement = "INSERT INTO runs (instrument, name, simulated, last_time) VALUES (?, ?, 0, ?)"
        return execute(statement, (*key, time)).lastrowid or 0
