"""Follows the loggers of the chambers' air from the bridge's machine, and sends their readings on the bus."""

import glob
import io
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO
from urllib.parse import urlsplit

from unlap.config.chambers import Logger
from unlap.config.instrument import Instrument
from unlap.formats.logger_file import GrowingTable
from unlap.formats.text import reading, too_large
from unlap.live.bus.client import Bus
from unlap.live.bus.keys import Stream
from unlap.live.bus.readings import send_readings
from unlap.model.errors import InputError, UnlapError
from unlap.model.files import open_shared

_FILE_POLL_S, _URL_POLL_S = 2.0, 60.0  # unless poll_s says otherwise
_TIMEOUT_S, _MAX_FETCHED_BYTES = 20.0, 32 * 2**20
_MAX_WAITING = 200  # events on the bus, beyond which a long file waits for the recorder
_REVIEWED_BYTES = 2**17
_SHUTDOWN_S = 1.0

log = logging.getLogger("unlap")


def logger_files(logger: Logger, base: Path) -> list[Path]:
    """Return the files that a logger's `path` names. It counts from `base`, and may be a pattern."""
    if logger.path is None:
        return []
    if (base / logger.path).is_file():
        return [base / logger.path]
    return sorted(base / name for name in glob.glob(logger.path, root_dir=base))  # noqa: PTH207


class LoggerFollower:
    """This sends one logger's new readings at each `poll`.

    It keeps nothing on disk: after a restart, or if the bus has lost its data, it sends all of them again,
    and the recorder passes over those that it has.
    """

    def __init__(self, bus: Bus, instrument: Instrument, logger: Logger, base: Path, patient: bool) -> None:
        self._bus, self._instrument, self._logger, self._base = bus, instrument, logger, base
        self._patient, self._life = patient, ""
        self._tables: dict[str, GrowingTable] = {}
        self._stamps: dict[Path, tuple[int, int, int]] = {}  # each file's size, time and unchanged polls
        self._said: dict[str, str] = {}

    def run(self, stop: threading.Event) -> None:
        every_s = self._logger.poll_s or (_URL_POLL_S if self._logger.url else _FILE_POLL_S)
        while not stop.is_set():
            try:
                self.poll()
            except Exception:  # the cycles matter more
                log.exception("the logger cannot be followed, and the bridge goes on without")
                return
            stop.wait(every_s)

    def poll(self) -> None:
        try:
            if (life := self._bus.life(self._instrument.name)) != self._life:
                self._life, self._tables, self._stamps = life, {}, {}
            if self._logger.url is not None:
                place = f"the logger at {urlsplit(self._logger.url).hostname}"  # the rest may hold a secret
                with self._reporting(place):
                    self._send(place, _fetch(self._logger.url, place))
                return
            if not (paths := logger_files(self._logger, self._base)):
                self._say("", f"{self._base / str(self._logger.path)}: is not there yet")
            for path in paths:
                with self._reporting(str(path)), reading(path):
                    self._follow(path)
        except UnlapError:  # the bus is away, which the bridge reports
            return

    def _follow(self, path: Path) -> None:
        stat, (size, changed_ns, polls) = path.stat(), self._stamps.get(path, (-1, 0, 0))
        is_same = (size, changed_ns) == (stat.st_size, stat.st_mtime_ns)
        if is_same and polls:
            return
        if not is_same and stat.st_size <= size:  # it was edited, and has not grown
            self._tables.pop(str(path), None)
        with open_shared(path) as file:
            if self._send(str(path), file):
                self._stamps[path] = stat.st_size, stat.st_mtime_ns, int(is_same)

    def _send(self, place: str, file: BinaryIO) -> bool:
        """Send what is new. Return False if the rest has to wait for the recorder."""
        if place not in self._tables:
            self._tables[place] = GrowingTable(place, self._instrument, self._logger)
        name, known = self._instrument.name, {chamber.name for chamber in self._instrument.chambers}
        for batch in self._tables[place].news(file):
            if self._patient and self._bus.backlog(name)[Stream.EVENTS] > _MAX_WAITING:
                return False
            send_readings(self._bus, name, batch.readings)
            if batch.problems and f"cells of {place}" not in self._said:
                self._say(f"cells of {place}", batch.remark)
            for readings in batch.readings:
                if readings.chamber and readings.chamber not in known and None not in known:
                    self._say(readings.chamber, f"{place}: no chamber has the name {readings.chamber!r}")
        return True

    @contextmanager
    def _reporting(self, place: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._say(place, str(error))
        else:
            self._said.pop(place, None)

    def _say(self, topic: str, text: str) -> None:
        """Log a trouble when it begins, and not at every poll."""
        if self._said.get(topic) != text:
            self._said[topic] = text
            log.warning("logger: %s", text)


def _fetch(url: str, place: str) -> BinaryIO:
    import requests

    data = io.BytesIO()
    try:
        with requests.get(url, timeout=_TIMEOUT_S, stream=True) as reply:
            if not reply.ok:
                raise InputError(f"{place}: answers with the status {reply.status_code}")
            for piece in reply.iter_content(2**16):
                if data.write(piece) and data.tell() > _MAX_FETCHED_BYTES:
                    raise too_large(place, _MAX_FETCHED_BYTES)
    except requests.RequestException as error:
        raise InputError(f"{place}: does not answer ({type(error).__name__})") from None
    return data


def review_loggers(instrument: Instrument, base: Path) -> list[str]:
    """Return warnings on the loggers' files, from the start of each one's last. No address is asked."""
    warnings = []
    for logger in instrument.loggers:
        if not (paths := logger_files(logger, base)):
            # A file may well come later, but a folder that is missing is more likely misspelt.
            if logger.path is not None and not glob.glob(str(Path(logger.path).parent), root_dir=base):  # noqa: PTH207
                warnings.append(f"logger.path: the folder of {base / logger.path} is not there yet")
            continue
        table = GrowingTable(str(paths[-1]), instrument, logger)
        try:
            with reading(paths[-1]), open_shared(paths[-1]) as file:
                start = io.BytesIO(file.read(_REVIEWED_BYTES))
            batches = [*table.news(start)]
            list(table.news(start))  # now that it has stopped growing, it must have had headings
            warnings += [f"logger: {batch.remark}" for batch in batches if batch.problems]
        except InputError as error:
            warnings.append(f"logger: {error}")
    return warnings


def send_logged(bus: Bus, instrument: Instrument, base: Path) -> None:
    """Send all that the loggers hold now, for a replay."""
    for logger in instrument.loggers:
        if logger.is_polled:
            follower = LoggerFollower(bus, instrument, logger, base, patient=False)
            follower.poll()
            if logger.path is not None:
                follower.poll()  # takes a last line that has no end


@contextmanager
def following(bus: Bus, instrument: Instrument, base: Path) -> Iterator[None]:
    """Follow each logger in a thread of its own, so that one which hangs holds up nothing."""
    stop = threading.Event()
    threads = [
        threading.Thread(
            target=LoggerFollower(bus, instrument, logger, base, True).run, args=[stop], daemon=True
        )
        for logger in instrument.loggers
        if logger.is_polled
    ]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join(_SHUTDOWN_S)
