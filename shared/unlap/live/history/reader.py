"""Reads the history, also while it is being written."""

import math
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from unlap.config.instrument import Instrument
from unlap.live.alerts.record import Alert
from unlap.live.history import cycles, trends
from unlap.live.history.alerts import read_alerts
from unlap.live.history.blocks import read_stored
from unlap.live.history.checks import CheckTable
from unlap.live.history.closures import ClosureTable
from unlap.live.history.connection import FILE_NAME, copy_to, guard, open_to_read
from unlap.live.history.corrections import Correction, CorrectionTable
from unlap.live.history.counts import CountTable, StoredCounts, Window
from unlap.live.history.injections import InjectionTable, StoredChromatograms
from unlap.live.history.losses import Lost, read_losses
from unlap.live.history.marks import MarkTable
from unlap.live.history.rows import OperatorNote, Point, Series, StoredCycle, Trend
from unlap.live.history.runs import Run, read_runs, settings_behind
from unlap.live.history.signals import read_description
from unlap.live.history.spectra import read_peaks, read_spectra
from unlap.live.history.summaries import read_window
from unlap.model.checks import Check
from unlap.model.chromatograms import StoredInjection
from unlap.model.closures import Closure, GasPoints
from unlap.model.errors import InputError
from unlap.model.files import is_writable, replace_file
from unlap.model.marks import Exclusion, Mark
from unlap.model.spectrum import Peaks, Spectrum
from unlap.model.times import END_OF_TIME

_CYCLES_AT_ONCE = 500  # read under one snapshot of the file


class HistoryReader:
    """Opens the file for each question, so any thread may ask. A history that is not there yet is empty."""

    def __init__(self, folder: Path) -> None:
        """A backup's file may stand in for the folder."""
        self.path = folder.resolve() if folder.is_file() else folder.resolve() / FILE_NAME

    def instruments(self) -> list[tuple[str, int, float]]:
        """List each instrument's name, the number of cycles ever recorded, and the time of the last."""
        return self._query("SELECT instrument, sum(cycles), max(last_time) FROM runs GROUP BY 1 ORDER BY 1")

    def latest(self, instrument: str) -> StoredCycle | None:
        with self._open() as connection:
            return cycles.read_cycle(connection, cycles.latest_row(connection, instrument))

    def cycle(self, instrument: str, run: str, number: int) -> StoredCycle | None:
        with self._open() as connection:
            return cycles.read_cycle(connection, cycles.row_of(connection, instrument, run, number))

    def cycle_near(
        self,
        instrument: str,
        time: float,
        side: Literal["at", "before", "after"] = "at",
        with_spectra: bool = False,
    ) -> StoredCycle | None:
        """Find the nearest cycle. `before` and `after` leave out one at that very time."""
        with self._open() as connection:
            until = math.nextafter(time, math.inf) if side == "at" else time
            near = partial(cycles.time_near, connection, instrument, with_spectra=with_spectra)
            before = side != "after" and near(until, "before")
            after = side != "before" and near(time, "after")
            if not (times := [candidate for candidate in (before, after) if isinstance(candidate, float)]):
                return None
            nearest = min(times, key=lambda candidate: abs(candidate - time))
            return cycles.read_cycle(
                connection, cycles.rows_between(connection, instrument, nearest, nearest)[0]
            )

    def cycles(self, instrument: str, start: float = 0, end: float = END_OF_TIME) -> Iterator[StoredCycle]:
        """Yield the cycles of a window, in order of time."""
        with self._open() as connection:
            rows = cycles.rows_between(connection, instrument, start, end)
        for first in range(0, len(rows), _CYCLES_AT_ONCE):
            with self._open() as connection:
                found = [cycles.read_cycle(connection, row) for row in rows[first : first + _CYCLES_AT_ONCE]]
            yield from filter(None, found)

    def spectra(self, cycle: StoredCycle) -> dict[str, Spectrum]:
        """Return a cycle's spectra by condition, if they were kept."""
        with self._open() as connection:
            return read_spectra(connection, cycle)

    def peaks(self, cycle: StoredCycle) -> dict[str, Peaks]:
        """Return a cycle's peaks by condition. One from before version 4 has them only with its spectra."""
        with self._open() as connection:
            if (row := cycles.row_of(connection, cycle.instrument, cycle.run, cycle.number)) is None:
                return {}
            stored = read_stored(connection, cycle.instrument, row, cycle.time)
            return stored.kept().peaks if stored.has_peaks else read_peaks(connection, cycle)

    def description(self, cycle: StoredCycle) -> Instrument:
        with self._open() as connection:
            return read_description(connection, cycle.instrument, cycle.description)

    def settings(self, instrument: str, digest: str) -> Instrument:
        """Return the description that points and cycles name by this digest."""
        if not self._query(
            "SELECT 1 FROM descriptions WHERE (instrument, digest) = (?, ?)", instrument, digest
        ):
            raise InputError(f"{instrument} has had no settings named {digest!r:.40}")
        with self._open() as connection:
            return read_description(connection, instrument, digest)

    def with_settings(self, series: Series, points: Sequence[Point]) -> list[tuple[Any, ...]]:
        """Return each point with the digest of the settings behind it at its end."""
        with self._open() as connection:
            digests = settings_behind(connection, series, [point.time for point in points])
        return [(*point, digest) for point, digest in zip(points, digests, strict=True)]

    def runs(self, instrument: str) -> list[Run]:
        with self._open() as connection:
            return read_runs(connection, instrument)

    def corrections(self, instrument: str | None = None) -> list[Correction]:
        with self._open() as connection:
            return CorrectionTable(connection).read(instrument)

    def is_revising(self, instrument: str, start: float, end: float, now: float) -> bool:
        """Tell whether the recorder is due to work out some amounts of a window again."""
        statement = "SELECT 1 FROM unsettled WHERE instrument = ? AND end >= ? AND start <= ? AND due <= ?"
        return bool(self._query(f"{statement} LIMIT 1", instrument, start, end, now))

    def survey(self, asked: Correction) -> tuple[Correction, dict[str, int]]:
        with self._open() as connection:
            return CorrectionTable(connection).survey(asked)

    def series(self, instrument: str) -> list[Series]:
        rows = self._query(
            "SELECT id, name, quantity, unit FROM series WHERE instrument = ? ORDER BY id", instrument
        )
        return [Series(*row) for row in rows]

    def find_series(
        self, instrument: str, name: str, quantity: str | None = None, unit: str | None = None
    ) -> Series | None:
        with self._open() as connection:
            return trends.find_series(connection, instrument, name, quantity, unit)

    def window(self, series: Series, start: float = 0, end: float = END_OF_TIME, most: int = 2000) -> Trend:
        """Return about `most` points to plot, with a gap put in where no cycles came for long."""
        with self._open() as connection:
            return trends.window(connection, series, start, end, most)

    def thinned(self, series: Series, start: float, end: float, most: int) -> list[Point]:
        """Return at most so many of the points, with the highest and the lowest of each stretch."""
        with self._open() as connection:
            return read_window(connection, series.id, start, end, most)[0]

    def points(self, series: Series, start: float = 0, end: float = END_OF_TIME) -> Iterator[list[Point]]:
        """Yield all points in pages, so that a slow caller holds neither memory nor the file."""
        after: float | None = start
        while after is not None:
            with self._open() as connection:
                page, after = trends.page(connection, series, after, end)
            if page or after is None:
                yield page

    def notes(self, instrument: str, start: float = 0, end: float = END_OF_TIME) -> list[OperatorNote]:
        statement = "SELECT time, text FROM notes WHERE instrument = ? AND time BETWEEN ? AND ? ORDER BY time"
        return [OperatorNote(*row) for row in self._query(statement, instrument, start, end)]

    def marks(self, instrument: str, start: float = 0, end: float = END_OF_TIME) -> list[Mark]:
        with self._open() as connection:
            return MarkTable(connection).overlapping(instrument, start, end)

    def closures(self, instrument: str, start: float = 0, end: float = END_OF_TIME) -> list[Closure]:
        """Return the closures of all chambers that began in a window, in order, with their diagnostics."""
        with self._open() as connection:
            return ClosureTable(connection).read(instrument, start, end)

    def closure_points(self, instrument: str, closure: Closure) -> list[GasPoints]:
        with self._open() as connection:
            return ClosureTable(connection).points(instrument, closure.start)

    def exclusions(self, instrument: str, start: float = 0, end: float = END_OF_TIME) -> list[Exclusion]:
        """Return the commands to leave out or take back what lies in a window, in the order given."""
        with self._open() as connection:
            return ClosureTable(connection).exclusions(instrument, start, end)

    def injections(
        self, instrument: str, start: float = 0, end: float = END_OF_TIME, last: float = math.inf
    ) -> list[StoredInjection]:
        """Return the injections of a window in order, or only the `last` so many of them."""
        with self._open() as connection:
            return InjectionTable(connection).read(instrument, start, end, last)

    def injection_after(self, instrument: str, time: float) -> float | None:
        with self._open() as connection:
            return InjectionTable(connection).time_after(instrument, time)

    def chromatograms(self, instrument: str, start: float, end: float) -> StoredChromatograms | None:
        with self._open() as connection:
            return InjectionTable(connection).chromatograms(instrument, start, end)

    def checks(
        self, instrument: str, start: float = 0, end: float = END_OF_TIME, most: int = -1
    ) -> list[tuple[Check, bool]]:
        """Return the checks of the standards and blanks in a window, each with whether its run is used."""
        with self._open() as connection:
            return CheckTable(connection).between(instrument, start, end, most)

    def accumulation(self, instrument: str) -> Window | None:
        with self._open() as connection:
            return CountTable(connection).window(instrument)

    def counts(
        self, instrument: str, condition: str | None, start: float | None, end: float | None
    ) -> StoredCounts | None:
        with self._open() as connection:
            return CountTable(connection).read(instrument, condition, start, end)

    def losses(self, instrument: str) -> list[Lost]:
        with self._open() as connection:
            return read_losses(connection, instrument)

    def alerts(
        self, instrument: str | None = None, start: float = 0, end: float = END_OF_TIME, limit: int = 1000
    ) -> list[Alert]:
        with self._open() as connection:
            return read_alerts(connection, instrument, start, end, limit)

    def size_bytes(self) -> int:
        """Return the file's size once its write-ahead log is folded in, which grows more evenly."""
        return int(
            self._query("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")[0][0]
        )

    def back_up(self, copy: Path) -> None:
        """Copy the history by way of a draft, so that an earlier backup is never left half replaced."""
        copy = copy.resolve()
        if copy.parent == self.path.parent and copy.name.startswith((FILE_NAME, self.path.name)):
            raise InputError(f"{copy}: is the history itself, or looks like one of its files")
        if copy.parent.is_dir() and not is_writable(copy.parent):  # on Windows, tempfile would try for ever
            raise InputError(f"{copy}: cannot be written: its folder is not writable")
        try:
            with TemporaryDirectory(prefix=".unlap-backup-", dir=copy.parent) as folder:
                with guard(self.path):
                    copy_to(self.path, draft := Path(folder) / FILE_NAME)
                with draft.open("r+b") as file:
                    os.fsync(file.fileno())
                replace_file(draft, copy)
        except OSError as error:
            raise InputError(f"{copy}: cannot be written: {error.strerror}") from None

    def _query(self, statement: str, *values: object) -> list[Any]:
        with self._open() as connection:
            return connection.execute(statement, values).fetchall()

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        with guard(self.path), closing(open_to_read(self.path)) as connection:
            yield connection
