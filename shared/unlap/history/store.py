"""Writes cycles to the history, and reads them back."""

import json
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unlap.history.losses import Lost, enter_lost, enter_recorded, read_losses
from unlap.history.schema import FILE_NAME, is_blank, prepare
from unlap.model.errors import InputError, UnlapError


class HistoryError(UnlapError):
    """The file is locked, or its disk is full or away. Trying again later may work."""


@dataclass(frozen=True, slots=True)
class Cycle:
    """`result` is the document of `unlap assign`, with the cycle's `conditions`."""

    instrument: str
    run: str
    number: int
    time: float
    description: str
    simulated: bool
    complete: bool
    result: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Point:
    time: float
    value: float | None
    sigma: float | None
    status: str


@contextmanager
def _guard(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise HistoryError(f"{path}: {error}") from None
    except sqlite3.DatabaseError as error:
        raise InputError(f"{path}: {error}; move it aside to start a new history") from None


class HistoryWriter:
    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        with _guard(self.path):
            self._connection = sqlite3.connect(self.path, timeout=10, isolation_level=None)
            try:
                prepare(self._connection, self.path)
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        self._connection.close()

    def record(self, cycle: Cycle, description: dict[str, Any], unit: str) -> bool:
        """Store a cycle and its targets' signals, in `unit`. False if the cycle is there already."""
        execute = self._connection.execute
        result = zlib.compress(json.dumps(cycle.result, allow_nan=False).encode())
        with _guard(self.path), self._connection:
            execute("BEGIN IMMEDIATE")
            run = self._run(cycle.instrument, cycle.run, cycle.time)
            if not enter_recorded(self._connection, run, cycle.number):
                return False
            added = execute(
                "INSERT INTO cycles VALUES (NULL, ?, ?, ?, ?, ?, ?)",
                (run, cycle.number, cycle.time, cycle.description, cycle.complete, result),
            )
            execute(
                "UPDATE runs SET cycles = cycles + 1, last_time = max(last_time * (cycles > 0), ?), "
                "last_row = ?, simulated = ? WHERE id = ?",
                (cycle.time, added.lastrowid, cycle.simulated, run),
            )
            execute(
                "INSERT OR IGNORE INTO descriptions VALUES (?, ?, ?)",
                (cycle.instrument, cycle.description, json.dumps(description)),
            )
            for ion in cycle.result["ions"]:
                if ion["formula"] is not None:
                    self._add_point(cycle, added.lastrowid, ion, unit)
        return True

    def record_loss(self, instrument: str, lost: Lost) -> None:
        with _guard(self.path), self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            enter_lost(self._connection, self._run(instrument, lost.run, lost.time), lost)

    def losses(self, instrument: str) -> list[Lost]:
        with _guard(self.path):
            return read_losses(self._connection, instrument)

    def _run(self, instrument: str, name: str, time: float) -> int:
        execute = self._connection.execute
        execute(
            "INSERT OR IGNORE INTO runs (instrument, name, simulated, last_time) VALUES (?, ?, 0, ?)",
            (instrument, name, time),
        )
        return int(
            execute("SELECT id FROM runs WHERE instrument = ? AND name = ?", (instrument, name)).fetchone()[0]
        )

    def _add_point(self, cycle: Cycle, row: int | None, ion: dict[str, Any], unit: str) -> None:
        series = (cycle.instrument, ion["formula"], unit)
        self._connection.execute("INSERT OR IGNORE INTO series VALUES (NULL, ?, ?, 'signal', ?)", series)
        measured = (ion["intensity"], ion["intensity_sigma"]) if ion["status"] != "failed" else (None, None)
        self._connection.execute(
            "INSERT INTO points SELECT id, ?, ?, ?, ?, ? FROM series "
            "WHERE instrument = ? AND name = ? AND quantity = 'signal' AND unit = ?",
            (cycle.time, row, *measured, ion["status"], *series),
        )


class HistoryReader:
    """Opens the file for each question, so any thread may ask. A history that is not there yet is empty."""

    def __init__(self, folder: Path) -> None:
        self.path = folder.resolve() / FILE_NAME

    def instruments(self) -> list[tuple[str, int, float]]:
        """Each instrument's name, its number of cycles, and the time of the last."""
        return self._query("SELECT instrument, sum(cycles), max(last_time) FROM runs GROUP BY 1 ORDER BY 1")

    def latest(self, instrument: str) -> Cycle | None:
        """The highest cycle of the run that was last recorded to."""
        rows = self._query(
            "SELECT name, number, time, description, simulated, complete, result "
            "FROM cycles JOIN runs ON runs.id = run "
            "WHERE run = (SELECT id FROM runs WHERE instrument = ? ORDER BY last_row DESC LIMIT 1) "
            "ORDER BY number DESC LIMIT 1",
            instrument,
        )
        if not rows:
            return None
        run, number, time, description, simulated, complete, result = rows[0]
        document = json.loads(zlib.decompress(result))
        return Cycle(instrument, run, number, time, description, bool(simulated), bool(complete), document)

    def trend(
        self, instrument: str, formula: str, start: float = 0, end: float = 2**40, last: int = -1
    ) -> tuple[str, list[Point]] | None:
        """The unit and the points, or the `last` few, of a target's signal. None if it never was a target."""
        found = self._query(
            "SELECT id, unit FROM series WHERE instrument = ? AND name = ? AND quantity = 'signal' "
            "ORDER BY (SELECT max(time) FROM points WHERE series = id) DESC LIMIT 1",
            instrument,
            formula,
        )
        if not found:
            return None
        rows = self._query(
            "SELECT time, value, sigma, status FROM points WHERE series = ? AND time BETWEEN ? AND ? "
            "ORDER BY time DESC LIMIT ?",
            *(found[0][0], start, end, last),
        )
        return found[0][1], [Point(*row) for row in reversed(rows)]

    def _query(self, statement: str, *values: object) -> list[Any]:
        if not self.path.exists():
            return []
        with (
            _guard(self.path),
            closing(sqlite3.connect(f"{self.path.as_uri()}?mode=ro", uri=True)) as connection,
        ):
            return [] if is_blank(connection, self.path) else connection.execute(statement, values).fetchall()
