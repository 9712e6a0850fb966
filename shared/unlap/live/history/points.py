"""Writes the series and their points, and reads those."""

import itertools
import sqlite3
from collections.abc import Iterable

from unlap.live.history.blocks import packed_points
from unlap.live.history.packing.points import ERROR_DIGITS, VALUE_DIGITS
from unlap.live.history.rows import Point, SeriesPoint

STEP_S = 128
"""The width of the summaries' finest buckets."""

COLUMNS = "time, value, sigma, status, flag, detection_limit"
"""The columns of a `Point`."""
OWN_SERIES = "SELECT id FROM series WHERE instrument = :name"

_VALUE_FORMAT, _ERROR_FORMAT = f"%.{VALUE_DIGITS}g", f"%.{ERROR_DIGITS}g"


def read_points(
    connection: sqlite3.Connection, series: int, start: float, end: float, most: int | None = None
) -> list[Point] | None:
    """Return the points from `start` to `end` in order, loose or packed, or None if they are over `most`."""
    inside, window = "FROM points WHERE series = ? AND time BETWEEN ? AND ?", (series, start, end)
    if most and connection.execute(f"SELECT 1 {inside} LIMIT 1 OFFSET ?", (*window, most)).fetchone():
        return None
    packed = itertools.islice(packed_points(connection, *window), most and most + 1)
    points = {(time, cycle): (time, *rest) for _, time, cycle, *rest in packed}
    points |= {
        (row[1], row[0]): row[1:] for row in connection.execute(f"SELECT cycle, {COLUMNS} {inside}", window)
    }
    return None if most and len(points) > most else [Point._make(points[key]) for key in sorted(points)]


def rounded(point: Point) -> Point:
    """Drop the digits that are noise. It is done at once, so that packing never changes a point."""
    time, value, sigma, status, flag, limit = point
    sigma, limit = sigma and float(_ERROR_FORMAT % sigma), limit and float(_ERROR_FORMAT % limit)
    return Point(time, value and float(_VALUE_FORMAT % value), sigma, status, flag, limit)


class PointWriter:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._ids: dict[tuple[str, ...], int] = {}

    def forget(self) -> None:
        """Drop the cached ids, since a rollback may have taken a series with it."""
        self._ids.clear()

    def put(self, instrument: str, points: Iterable[tuple[int, SeriesPoint]], exact: bool = False) -> None:
        """Store points, each given with the row of its cycle. One that is there already is replaced."""
        rows = [
            (
                self._id((instrument, name, quantity, unit)),
                cycle,
                *(rounded(point) if cycle and not exact else point),
            )
            for cycle, (name, quantity, unit, point) in points
        ]
        self._connection.executemany(
            f"INSERT OR REPLACE INTO points (series, cycle, {COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows
        )
        self._connection.executemany(
            "INSERT OR IGNORE INTO unsummarised VALUES (?, ?)",
            [(instrument, bucket) for bucket in {int(row[2] // STEP_S) for row in rows}],
        )

    def delete_fluxes(self, instrument: str, times: Iterable[float]) -> None:
        self._connection.executemany(
            f"DELETE FROM points WHERE series IN ({OWN_SERIES} AND quantity = 'flux') AND time = :time",
            [{"name": instrument, "time": time} for time in times],
        )

    def _id(self, series: tuple[str, ...]) -> int:
        if series not in self._ids:
            self._connection.execute("INSERT OR IGNORE INTO series VALUES (NULL, ?, ?, ?, ?)", series)
            (self._ids[series],) = self._connection.execute(
                "SELECT id FROM series WHERE (instrument, name, quantity, unit) = (?, ?, ?, ?)", series
            ).fetchone()
        return self._ids[series]
