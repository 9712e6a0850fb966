"""Writes and reads the archive of a bridge's raw frames. docs/reference/frames.md gives the layout."""

import logging
import math
import os
import secrets
import struct
import threading
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import msgpack

from unlap.config.instrument import Instrument
from unlap.formats.readers import ARCHIVE_SIGNATURE, unpack
from unlap.live.bus.events import KEPT_FOR_ARCHIVE, Event, decode_event
from unlap.live.bus.frames import AcquisitionFrame, FrameError, decode_acquisition
from unlap.model.errors import InputError

SIGNATURE, VERSION = ARCHIVE_SIGNATURE, 2

_NUMBER, _HEAD = struct.Struct("<I"), struct.Struct("<QI")  # the version, and a record's length and CRC-32
_EVENTS = msgpack.packb({"events": None})[:-1]  # how a record of events begins

log = logging.getLogger("unlap")


class ArchiveWriter:
    """Starts a file each UTC day and after a failure. A full disk costs the archive, not the measurement.

    Each file begins with the operators' recent events, so that it can be replayed alone. Any thread may call.
    """

    def __init__(self, folder: Path, instrument: Instrument, file_bytes: float = math.inf) -> None:
        """A file is also ended once it has grown by `file_bytes`."""
        self._folder, self._file_bytes = folder, file_bytes
        self.path: Path | None = None
        self._events: deque[bytes] = deque(maxlen=KEPT_FOR_ARCHIVE)
        self._lock, self._grown_bytes, self._failing = threading.Lock(), 0, False
        self.describe(instrument)

    def describe(self, instrument: Instrument) -> None:
        """Go on in a new file, since each holds one description."""
        with self._lock:
            self._description, self.path = instrument.described().document(), None

    def add(self, frames: list[bytes]) -> None:
        with self._lock:
            self._append(_record(frames))

    def add_events(self, frames: list[bytes]) -> None:
        with self._lock:
            self._append(_record({"events": frames}))
            self._events += frames

    def _append(self, data: bytes) -> None:
        now, size = datetime.now(UTC), len(data)
        if (
            self.path is None
            or not self.path.name.startswith(f"{now:%Y%m%d}")
            or self._grown_bytes >= self._file_bytes
            or not self.path.exists()
        ):
            self.path = self._folder / f"{now:%Y%m%dT%H%M%S.%f}-{secrets.token_hex(2)}.unlap"
            recent = _record({"events": list(self._events)}) if self._events else b""
            data = SIGNATURE + _NUMBER.pack(VERSION) + _record(self._description) + recent + data
            self._grown_bytes = 0
        try:
            with self.path.open("ab") as file:
                file.write(data)
            self._grown_bytes += size
        except OSError as error:
            if not self._failing:
                log.warning("%s: %s; cycles are not archived until that is over", self.path, error.strerror)
            with suppress(OSError):
                if data.startswith(SIGNATURE):  # it holds no whole cycle
                    self.path.unlink()
            self.path = None
        self._failing = self.path is None


def archive_bytes(instrument: Instrument, cycles: list[list[bytes]]) -> bytes:
    """Return a whole archive of these cycles, each of which is a list of raw frames."""
    records = map(_record, [instrument.described().document(), *cycles])
    return b"".join([SIGNATURE, _NUMBER.pack(VERSION), *records])


def is_archive(path: Path) -> bool:
    try:
        return path.is_file() and unpack(path)[0].head.startswith(SIGNATURE)  # a pipe can be read only once
    except (OSError, InputError):
        return False


def read_archive(path: Path) -> Iterator[list[AcquisitionFrame]]:
    """Yield each cycle's frames, as far as the file is whole. It may lie inside a gzip or a zip."""
    with _opened(path) as file:
        records = _records(file, path)
        next(records, None)  # the description
        for number, data in enumerate((data for data in records if not data.startswith(_EVENTS)), 1):
            try:
                frames = [decode_acquisition(frame) for frame in msgpack.unpackb(data)]
            except (FrameError, ValueError, TypeError) as error:
                raise InputError(f"{path}, cycle {number}: {error}") from None
            if frames:
                yield frames


def read_events(path: Path) -> Iterator[Event]:
    """Yield the operators' events, stepping over the cycles. `read_archive` tells of any damage."""
    with _opened(path) as file:
        for _, length, checksum in _heads(file):
            if length < len(_EVENTS) or file.read(len(_EVENTS)) != _EVENTS:
                continue
            if zlib.crc32(data := _EVENTS + file.read(length - len(_EVENTS))) == checksum:
                try:
                    yield from map(decode_event, msgpack.unpackb(data)["events"])
                except (FrameError, ValueError, TypeError) as error:
                    raise InputError(f"{path}, its marks: {error}") from None


def cycle_places(path: Path, start: int | None = None) -> Iterator[int]:
    """Yield where each cycle's record begins, from the first or from that place on, without reading them."""
    with _opened(path) as file:
        description = file.tell()
        file.seek(start or description)
        for place, length, _ in _heads(file):
            if length and place != description and file.read(len(_EVENTS)) != _EVENTS:
                yield place


def cycle_at(path: Path, place: int) -> list[bytes]:
    """Return the raw frames of the record at that place, or none if it is damaged."""
    with suppress(ValueError, TypeError), _opened(path) as file:
        file.seek(place)
        for _, length, checksum in _heads(file):
            return list(msgpack.unpackb(data)) if zlib.crc32(data := file.read(length)) == checksum else []
    return []


def instrument_of(path: Path) -> str | None:
    """Return the name of the instrument whose bridge wrote an archive, if that can be read."""
    with suppress(OSError, ValueError, TypeError, KeyError), _opened(path) as file:
        for _, length, _ in _heads(file):
            return str(msgpack.unpackb(file.read(length))["name"])
    return None


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    """Open an archive at its first record."""
    source = unpack(path)[0]
    if source.notes:
        raise InputError(f"{source.place}: is one of several files; unpack them, and give them all to replay")
    with source.open() as file:
        version = int.from_bytes(file.read(len(SIGNATURE) + _NUMBER.size)[len(SIGNATURE) :], "little")
        if version > VERSION:
            raise InputError(f"{path}: has version {version}, and this unlap reads up to {VERSION}; upgrade")
        yield file


def _record(content: object) -> bytes:
    data: bytes = msgpack.packb(content)
    return _HEAD.pack(len(data), zlib.crc32(data)) + data


def _heads(file: BinaryIO) -> Iterator[tuple[int, int, int]]:
    """Yield each record's place, length and checksum, with the file at its data. A cut one has length 0."""
    start, end = file.tell(), file.seek(0, os.SEEK_END)
    while start < end:
        file.seek(start)
        length, checksum = _HEAD.unpack(file.read(_HEAD.size).ljust(_HEAD.size, b"\xff"))
        if not 0 < length <= end - file.tell():
            yield start, 0, 0
            return
        yield start, length, checksum
        start += _HEAD.size + length


def _records(file: BinaryIO, path: Path) -> Iterator[bytes]:
    for start, length, checksum in _heads(file):
        if not length:
            log.warning("note: %s: is cut or damaged at byte %d; the rest was left out", path, start)
            return
        if zlib.crc32(data := file.read(length)) == checksum:
            yield data
        elif start == len(SIGNATURE) + _NUMBER.size:  # only the description, which a replay does not use
            yield b""
        else:
            log.warning("note: %s: the cycle or mark at byte %d is damaged, and was left out", path, start)
