"""Stores the signals behind the amounts, by condition, so that a later standard or mark can revise them."""

import json
import math
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from unlap.config.instrument import Instrument, parse_instrument
from unlap.live.history.blocks import with_data
from unlap.live.history.checks import STALE_BY_CYCLE
from unlap.model.arrays import Floats, Ints
from unlap.model.signals import Signals

TABLES = """
CREATE TABLE layouts (
    id INTEGER PRIMARY KEY,
    instrument TEXT NOT NULL,
    description TEXT NOT NULL,
    axes TEXT NOT NULL,                   -- JSON: the targets, and the conditions
    UNIQUE (instrument, description, axes)
);
CREATE TABLE signals (
    id INTEGER PRIMARY KEY,
    instrument TEXT NOT NULL,
    time REAL NOT NULL,
    cycle INTEGER REFERENCES cycles,      -- NULL for a standard or blank that is kept beyond its cycle
    layout INTEGER NOT NULL REFERENCES layouts,
    data BLOB NOT NULL                    -- the arrays of quantify.signals.Signals
);
CREATE INDEX signals_by_time ON signals (instrument, time)
"""

# The other bits are noise, which would take a tenth of the file. These are 9 digits, and 7 of an error.
_KEPT_BITS = {"value": 29, "sigma": 21, "floor": 21}


@dataclass(frozen=True, slots=True, eq=False)
class StoredSignals:
    """Cycles that have one description and the same conditions. `rows` is -1 for one that is deleted."""

    description: str
    instrument: Instrument
    signals: Signals
    rows: Ints

    def only(self, rows: set[int]) -> "StoredSignals":
        """Select the cycles in these rows."""
        which = np.array([row in rows for row in self.rows.tolist()])
        return (
            self if which.all() else replace(self, signals=self.signals.cycles(which), rows=self.rows[which])
        )


@lru_cache(maxsize=256)
def _record(targets: int, conditions: int) -> np.dtype[np.void]:
    both = (targets, conditions)
    arrays = [("value", "<f8", both), ("sigma", "<f8", both), ("floor", "<f8", (conditions,))]
    return np.dtype([*arrays, ("status", "u1", (targets,)), ("saturated", "?", (targets,))])


def _rounded(values: Floats, bits: int) -> Floats:
    fraction, exponent = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(np.ldexp(fraction, bits)), exponent - bits))


def signals_record(signals: Signals) -> tuple[str, bytes]:
    """Return the axes of one cycle's layout, and its data."""
    record = np.zeros(1, _record(len(signals.names), len(signals.conditions)))
    for name in record.dtype.names or ():
        record[name] = getattr(signals, name)
    for name, bits in _KEPT_BITS.items():
        record[name] = _rounded(record[name], bits)
    return json.dumps([signals.names, signals.conditions]), record.tobytes()


def signals_from(axes: str, times: Sequence[float], data: bytes) -> Signals:
    names, conditions = map(tuple, json.loads(axes))
    records = np.frombuffer(data, _record(len(names), len(conditions)))
    value, sigma, floor = (records[name].astype(float) for name in ("value", "sigma", "floor"))
    by_target = records["status"].astype(np.int64), records["saturated"]
    return Signals(names, conditions, np.array(times), value, sigma, floor, *by_target)


class SignalTable:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def add(self, instrument: str, description: str, row: int, signals: Signals) -> int:
        """Store one cycle's signals, and return their size in bytes."""
        axes, data = signals_record(signals)
        layout = (instrument, description, axes)
        self._connection.execute("INSERT OR IGNORE INTO layouts VALUES (NULL, ?, ?, ?)", layout)
        self._connection.execute(
            "INSERT INTO signals SELECT NULL, instrument, ?, ?, id, ? FROM layouts "
            "WHERE (instrument, description, axes) = (?, ?, ?)",
            (float(signals.time[0]), row, data, *layout),
        )
        self._connection.execute(STALE_BY_CYCLE, {"name": instrument, "time": float(signals.time[0])})
        return len(data)

    def read(self, instrument: str, start: float, end: float) -> list[StoredSignals]:
        """Return the signals from `start` up to `end`. The part with the last cycle comes last."""
        by_layout: dict[int, list[tuple[float, int, bytes]]] = {}
        found = self._connection.execute(
            "SELECT id, time, layout, coalesce(cycle, -1), data FROM signals "
            "WHERE instrument = ? AND time >= ? AND time < ? ORDER BY time",
            (instrument, start, end),
        ).fetchall()
        for time, layout, cycle, data in with_data(self._connection, "signals", instrument, found):
            by_layout.setdefault(layout, []).append((time, cycle, data))
        parts = []
        for layout, rows in sorted(by_layout.items(), key=lambda item: item[1][-1][0]):
            digest, axes = self._connection.execute(
                "SELECT description, axes FROM layouts WHERE id = ?", [layout]
            ).fetchone()
            times, cycles, data = zip(*rows, strict=True)
            signals = signals_from(axes, times, b"".join(data))
            parts.append(
                StoredSignals(
                    digest, read_description(self._connection, instrument, digest), signals, np.array(cycles)
                )
            )
        return parts

    def nearest(self, instrument: str, start: float, end: float, way: int, count: int) -> list[float]:
        """Return the first so many times from `start` up to `end`, or with a negative `way` the last."""
        rows = self._connection.execute(
            "SELECT time FROM signals WHERE instrument = ? AND time >= ? AND time < ? "
            f"ORDER BY time {'ASC' if way > 0 else 'DESC'} LIMIT ?",
            (instrument, start, end, count),
        )
        return [time for (time,) in rows]

    def last_time(self, instrument: str, before: float = math.inf) -> float:
        """Return the time of the last cycle with signals, or 0 if there is none."""
        statement = "SELECT max(time) FROM signals WHERE instrument = ? AND time < ?"
        return self._connection.execute(statement, (instrument, before)).fetchone()[0] or 0.0


def read_description(connection: sqlite3.Connection, instrument: str, digest: str) -> Instrument:
    (text,) = connection.execute(
        "SELECT document FROM descriptions WHERE instrument = ? AND digest = ?", (instrument, digest)
    ).fetchone()
    return _parse(text)


@lru_cache(maxsize=1024)
def _parse(text: str) -> Instrument:
    return parse_instrument(json.loads(text), "a description in the history")
