"""Reads what is kept of cycles, whether they are still loose or packed in blocks.

A new cycle is loose: its result and peaks, its points and its signals are rows. `packer.py` later moves those
of some hundred cycles into one block. Whatever is written again is loose again, and overrules its block.
"""

import json
import re
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import msgpack
import msgspec
import numpy as np

from unlap.live.history.packing.numbers import expanded, unpack_exactly, unpack_integers
from unlap.live.history.packing.points import unpack_points, unpack_records
from unlap.live.history.packing.results import Kept, UnpackedCycles, describe_peaks, described_peaks
from unlap.model.spectrum import PEAK_COLUMNS

TABLES = """
CREATE TABLE loose (
    cycle INTEGER PRIMARY KEY REFERENCES cycles,  -- whose own result is empty from version 4 on
    instrument TEXT NOT NULL,
    result BLOB NOT NULL,                 -- JSON, zlib-compressed
    peaks BLOB NOT NULL                   -- of each condition: MessagePack, zlib-compressed
);
CREATE INDEX loose_by_instrument ON loose (instrument);
CREATE TABLE blocks (
    id INTEGER PRIMARY KEY,
    instrument TEXT NOT NULL,
    first REAL NOT NULL,                  -- the times of its cycles
    last REAL NOT NULL,
    keys BLOB NOT NULL,                   -- their rows and times. See history.packing for this and the rest.
    points BLOB NOT NULL,                 -- by series. The first and the last of each are rows as well.
    records BLOB NOT NULL,                -- the data of those signals and slices that have none of their own
    cycles BLOB NOT NULL                  -- the results and peaks
);
CREATE INDEX blocks_by_time ON blocks (instrument, last, first);
CREATE TABLE stale_blocks (
    block INTEGER PRIMARY KEY             -- which is to be packed again
)
"""

MAX_SPAN_S = 86_400  # of one block
OVERLAPPING = (
    f"FROM blocks WHERE instrument = :name AND first <= :end AND last BETWEEN :start AND :end + {MAX_SPAN_S}"
)
POINT_ROW = "series, time, cycle, value, sigma, status, flag, detection_limit"
_NOT_FINITE = re.compile(rb"\xcb[\x7f\xff][\xf0-\xff]")  # how MessagePack begins a NaN or an infinity

RecordTable = Literal["signals", "slices"]


class Keys(NamedTuple):
    """The place of each of a block's cycles by its row, and their times."""

    places: dict[int, int]
    times: list[float]


class Stored(NamedTuple):
    """A cycle's result and peaks as they lie in the file: as a row's two values, or at a place in a block."""

    data: bytes
    peaks: bytes | None = None
    place: int | None = None

    @staticmethod
    def of(kept: Kept) -> "Stored":
        peaks = [
            (
                describe_peaks(name, one),
                np.array([getattr(one, key) for key in PEAK_COLUMNS], "<f8").tobytes(),
            )
            for name, one in kept.peaks.items()
        ]
        result = zlib.compress(_json(kept.document), 1)
        return Stored(result, zlib.compress(msgpack.packb(peaks), 0))  # their digits would hardly shrink

    @property
    def has_peaks(self) -> bool:
        """Cycles from before version 4 have none."""
        return self.peaks is not None or self.place is not None

    def kept(self) -> Kept:
        if self.place is not None:
            return _unpacked(self.data)[self.place]
        peaks = {}
        for facts, data in msgpack.unpackb(zlib.decompress(self.peaks)) if self.peaks else ():
            columns = np.frombuffer(data, "<f8").reshape(len(PEAK_COLUMNS), -1)
            peaks[facts["name"]] = described_peaks(facts, dict(zip(PEAK_COLUMNS, columns, strict=True)))
        return Kept(_parsed(zlib.decompress(self.data)), peaks)


def _json(document: dict[str, Any]) -> bytes:
    """Write JSON, and refuse NaN. msgspec is several times faster than json, but would write null for it."""
    with suppress(TypeError, ValueError):
        if not _NOT_FINITE.search(msgspec.msgpack.encode(document)):
            return msgspec.json.encode(document)
    return json.dumps(document, allow_nan=False).encode()


def _parsed(text: bytes) -> Any:
    try:
        return msgspec.json.decode(text)
    except msgspec.DecodeError:  # it refuses half of a surrogate pair, which json may have written
        return json.loads(text)


_unpacked = lru_cache(maxsize=2)(UnpackedCycles)


@lru_cache(maxsize=64)
def read_keys(data: bytes) -> Keys:
    rows, times = msgpack.unpackb(zlib.decompress(data))
    places = {row: place for place, row in enumerate(unpack_integers(rows).tolist())}
    return Keys(places, unpack_exactly(times).tolist())


def block_of(
    connection: sqlite3.Connection, instrument: str, row: int, time: float
) -> tuple[int, Keys] | None:
    span = {"name": instrument, "start": time, "end": time}
    for id, data in connection.execute(f"SELECT id, keys {OVERLAPPING}", span).fetchall():
        if row in (keys := read_keys(data)).places:
            return int(id), keys
    return None


def read_stored(connection: sqlite3.Connection, instrument: str, row: int, time: float) -> Stored:
    execute = connection.execute
    found = execute("SELECT result, peaks FROM loose WHERE cycle = ?", [row]).fetchone()
    found = found or execute("SELECT result FROM cycles WHERE id = ? AND length(result)", [row]).fetchone()
    if found:
        return Stored(*found)
    if (block := block_of(connection, instrument, row, time)) is None:
        raise sqlite3.DatabaseError("a cycle has no result")
    (data,) = execute("SELECT cycles FROM blocks WHERE id = ?", [block[0]]).fetchone()
    return Stored(data, None, block[1].places[row])


def point_rows(keys: bytes, points: bytes, only: int | None = None) -> Iterator[tuple[Any, ...]]:
    """Yield a block's points, or those of one series, as rows with the columns of POINT_ROW."""
    places, times = read_keys(keys)
    rows = list(places)
    for series, data in msgpack.unpackb(points, strict_map_key=False).items():
        if only in (None, series):
            for place, values in unpack_points(data).items():
                yield series, times[place], rows[place], *values


def packed_points(
    connection: sqlite3.Connection, series: int, start: float, end: float
) -> Iterator[tuple[Any, ...]]:
    """Yield a series' packed points from `start` to `end`, in no order. Loose ones may overrule them."""
    own = "FROM points WHERE series = :series"
    name, first, last = connection.execute(
        f"SELECT instrument, (SELECT min(time) {own}), (SELECT max(time) {own}) FROM series "
        "WHERE id = :series AND quantity != 'flux'",
        {"series": series},
    ).fetchone() or ("", None, 0.0)
    if first is None:
        return
    for keys, points in connection.execute(
        f"SELECT keys, points {OVERLAPPING} "
        f"AND EXISTS (SELECT 1 {own} AND time BETWEEN first AND last AND cycle != 0)",
        {"name": name, "series": series, "start": max(start, first), "end": min(end, last)},
    ):
        yield from (row for row in point_rows(keys, points, series) if start <= row[1] <= end)


def packed_records(
    connection: sqlite3.Connection, table: RecordTable, instrument: str, start: float, end: float
) -> dict[int, bytes]:
    """Return the data of the packed signals or slices from `start` to `end`, and some more, by id."""
    records: dict[int, bytes] = {}
    span = {"name": instrument, "start": start, "end": end}
    for (data,) in connection.execute(f"SELECT records {OVERLAPPING}", span):
        records |= read_records(data)[table]
    return records


@lru_cache(maxsize=32)
def read_records(data: bytes) -> dict[str, dict[int, bytes]]:
    return {table: unpack_records(packed) for table, packed in expanded(data).items()}


def with_data(
    connection: sqlite3.Connection, table: RecordTable, instrument: str, rows: list[tuple[Any, ...]]
) -> list[tuple[Any, ...]]:
    """Take rows that begin with an id and a time and end with data. Fill in that data, and drop the id."""
    times = [row[1] for row in rows if not row[-1]]
    packed = packed_records(connection, table, instrument, min(times), max(times)) if times else {}
    try:
        return [(*row[1:-1], row[-1] or packed[row[0]]) for row in rows]
    except KeyError:
        raise sqlite3.DatabaseError(f"one of the {table} has no data") from None
