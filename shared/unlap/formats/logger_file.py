"""This module reads a logger's file as it grows, and a table that someone hands in whole."""

import copy
from collections.abc import Iterator
from typing import BinaryIO

from unlap.config.chambers import Logger
from unlap.config.instrument import Instrument
from unlap.formats.tables.logger_table import LoggerRows, LoggerTable
from unlap.formats.text import decode_text
from unlap.model.errors import InputError

_CHUNK_BYTES = 2**20  # read at a time
_TAIL_BYTES = 256  # so many of the bytes last read must still be in their place


def table_for(place: str, instrument: Instrument, logger: Logger) -> LoggerTable:
    chamber = instrument.chamber_named(logger.chamber or "") or instrument.chamber
    return LoggerTable(place, logger, chamber.pressure_pa) if chamber else LoggerTable(place, logger)


def read_handed_in(data: bytes, place: str, instrument: Instrument, chamber: str | None = None) -> LoggerRows:
    """Read a table as each of the instrument's loggers that fits it, or as that of one `chamber`."""
    names = [known.name for known in instrument.chambers if known.name]
    if chamber is not None and names and chamber not in names:
        raise InputError(f"the chamber must be one of: {', '.join(names)}")
    loggers = [
        logger for logger in instrument.loggers if chamber is None or logger.chamber in (None, chamber)
    ]
    text, whole, errors = decode_text(data, place)[0], LoggerRows(), []
    for logger in loggers or [Logger()]:
        if chamber is not None:
            logger = logger.model_copy(update={"chamber": chamber})
        try:
            batch = table_for(place, instrument, logger).read_whole(text)
        except InputError as error:
            errors.append(error)
            continue
        whole.readings += batch.readings
        whole.problems += batch.problems
    if not whole.readings:
        raise errors[0]
    # A sensor that fits the columns of several chambers' loggers could be that of any of them.
    if len({logger.chamber for logger in loggers}) > 1 and chamber is None and _is_repeated(whole):
        raise InputError(f"{place}: fits the loggers of several chambers, so say which chamber it is of")
    if names and (unknown := {readings.chamber for readings in whole.readings} - {"", *names}):
        raise InputError(
            f"{place}: names the chamber {min(unknown)!r}, but there are only {', '.join(names)}"
        )
    return whole


def _is_repeated(batch: LoggerRows) -> bool:
    """Tell whether two chambers got the very same readings of every quantity."""
    by_chamber: dict[str, list[object]] = {}
    for readings in batch.readings:
        by_chamber.setdefault(readings.chamber, []).append((readings.times, readings.values))
    found = list(by_chamber.values())
    return any(readings in found[:i] for i, readings in enumerate(found))


class GrowingTable:
    """This remembers how far a file has been read. One that was replaced or cut is read from its start."""

    def __init__(self, place: str, instrument: Instrument, logger: Logger) -> None:
        self._place, self._fresh = place, table_for(place, instrument, logger)
        self._size = -1
        self.rewind()

    def rewind(self) -> None:
        self._table, self._offset, self._tail = copy.copy(self._fresh), 0, b""

    def news(self, file: BinaryIO) -> Iterator[LoggerRows]:
        """Yield the readings that have been added. A batch counts as read once the next is asked for.

        A last line with no end may be half written. It is read only when the file has stopped growing, and
        again when its end has come.
        """
        size, before = file.seek(0, 2), self._size
        file.seek(self._offset - len(self._tail))
        if file.read(len(self._tail)) != self._tail:
            self.rewind()
        file.seek(self._offset)
        while data := file.read(_CHUNK_BYTES):
            whole, table = data[: _after_last_line(data)], copy.deepcopy(self._table)
            if not whole:
                if len(data) == _CHUNK_BYTES:
                    raise InputError(f"{self._place}: is not a table of text")
                if size == before:
                    yield table.read(self._lines(data))
                break
            yield table.read(self._lines(whole))
            self._table, self._offset = table, self._offset + len(whole)
            self._tail = (self._tail + whole)[-_TAIL_BYTES:]
            file.seek(self._offset)
        self._size = size
        if size == before > 0:
            self._table.require_headings()

    def _lines(self, data: bytes) -> list[str]:
        return decode_text(data, self._place)[0].removesuffix("\n").split("\n")


def _after_last_line(data: bytes) -> int:
    """Return where the last whole line ends. In UTF-16 a line end has a second byte, which may follow."""
    if len(data) % 2 and b"\0" in data:
        data = data[:-1]
    end = (data.rfind(b"\n") + 1) or (data.rfind(b"\r") + 1)
    return end + 1 if end % 2 and data[end : end + 1] == b"\0" else end
