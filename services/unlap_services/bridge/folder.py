"""Takes cycles from a folder that acquisition software writes into."""

import itertools
import math
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from unlap.config.instrument import Instrument
from unlap.config.source import Folder
from unlap.live.alerts.finding import listed
from unlap.model.errors import InputError
from unlap.model.files import as_text
from unlap.model.origin import Origin
from unlap.model.spectrum import Acquisition
from unlap.model.times import iso_time
from unlap_services.bridge.file_names import cycle_order
from unlap_services.bridge.folder_files import FOUND, INJECTION, Content, FolderFiles, WatchedFile
from unlap_services.bridge.open_files import Writers
from unlap_services.bridge.publish import SourceCycle
from unlap_services.bridge.whole_files import PartError, Shape, WholeFiles
from unlap_services.heartbeat import Outage, heartbeat_figures, log

_POLL_S = 0.2  # between listings
_REVIEW_S = 3.0  # how long a review goes on reading files
_GROWN_S = 3600.0  # how long a file that grew after it was taken is reported


@dataclass(slots=True)
class _Delay:
    """A name whose file was not taken in its turn. With a `doubt` it may be unfinished, and others wait.

    It is `overtaken` once a later file of its pattern has been taken.
    """

    slot: int
    since: float
    doubt: str = ""
    overtaken: bool = False


class _UnfinishedError(Exception):
    """The file may not be whole yet. If it is `passable`, later files need not wait for it."""

    def __init__(self, doubt: str, passable: bool = False) -> None:
        super().__init__(doubt)
        self.passable = passable


class FolderSource:
    """Reads each cycle from a peak table, or from a spectrum for each condition. `marks` hold files' keys."""

    def __init__(
        self, source: Folder, instrument: Instrument, base: Path, marks: Sequence[list[str]]
    ) -> None:
        self._source, self._instrument, self._folder = source, instrument, base / source.path
        self._waiting: dict[str, WatchedFile] = {}
        self._files, self._outage = FolderFiles(source, instrument, self._folder, marks), Outage()
        self._injection: list[WatchedFile] = []  # a file that marks one, until a cycle has carried that
        self._writers, self._whole = Writers(self._folder), WholeFiles(marks)
        self._delays: dict[str, _Delay] = {}
        self._grown: tuple[float, str] | None = None  # when a taken file last grew, and what to say

    def cycles(self, stop: threading.Event) -> Iterator[SourceCycle]:
        with closing(self._writers):
            yield from self._cycles(stop)

    def _cycles(self, stop: threading.Event) -> Iterator[SourceCycle]:
        parts: list[tuple[WatchedFile, Acquisition]] = []
        deadline = pause = 0.0
        while not stop.wait(pause):
            started = time.monotonic()
            ready = self._ready_files()
            pause = max(_POLL_S, 4 * (time.monotonic() - started))
            for file, content, overtaken in self._whole_files(ready):
                if isinstance(content, list):
                    yield self._marked(content, [file], None)
                    continue
                if overtaken:  # it belongs to none of the cycles that are to come
                    yield self._cycle([(file, content)])
                    continue
                if parts and file.slot <= parts[-1][0].slot:
                    yield self._cycle(parts)
                parts.append((file, content))
                if file.slot == len(self._source.patterns) - 1:
                    yield self._cycle(parts)
                deadline = time.monotonic() + self._instrument.cycle_timeout_s
            heartbeat_figures.facts["files"] = self._problems(self._waiting.values())
            if any(delay.doubt and not delay.overtaken for delay in self._delays.values()):
                deadline = time.monotonic() + self._instrument.cycle_timeout_s
            if parts and time.monotonic() > deadline:
                yield self._cycle(parts)

    def _whole_files(self, ready: list[WatchedFile]) -> Iterator[tuple[WatchedFile, Content, bool]]:
        """Take the files in turn, up to one that may be unfinished. Tell of each whether it was overtaken."""
        for place, file in enumerate(ready):
            if file.slot == INJECTION:
                self._files.take(file)
                self._injection.append(file)
                continue
            delay = self._delays.setdefault(file.path.name, _Delay(file.slot, file.seen_at))
            later = (ready[i] for i in range(place + 1, len(ready)) if ready[i].slot == file.slot)
            try:
                content, shape = self._read(file, later)
            except _UnfinishedError as unfinished:
                delay.doubt = str(unfinished)
                if unfinished.passable or delay.overtaken:
                    continue
                return
            except (InputError, OSError) as error:
                delay.doubt = ""
                self._pass_over(file, error)
                continue
            del self._delays[file.path.name]
            for other in self._delays.values():
                other.overtaken |= other.slot == file.slot
            file.error, file.read = "", None
            file.words = self._whole.take(file.path, file.slot, shape, file.written)
            self._files.take(file)
            self._writers.forget(file.path)
            yield file, content, delay.overtaken

    def review(self) -> list[str]:
        """Say what is wrong with the files that are there now. Of many, only the newest are read."""
        files = sorted(
            (file for file in self._files.untaken() if file.slot != INJECTION), key=lambda file: -file.written
        )
        deadline = time.monotonic() + _REVIEW_S
        for count, file in enumerate(files):
            if count >= len(self._source.patterns) and time.monotonic() > deadline:
                break
            try:
                self._files.content(file)
            except (InputError, OSError) as error:
                file.error = _explained(file, error)
        return list(self._problems(files).values())

    def _problems(self, files: Iterable[WatchedFile]) -> dict[str, str]:
        problems = {"unmatched": self._files.unmatched} if self._files.unmatched else {}
        if errors := [file.error for file in sorted(files, key=lambda file: -file.written) if file.error]:
            count = "a file" if len(errors) == 1 else f"{len(errors)} files"
            problems["unreadable"] = f"{count} cannot be read: {listed(errors, '. ', 3)}"
        now, long_s = time.monotonic(), 2 * self._source.pause_s + self._source.settle_s
        if doubts := [one.doubt for one in self._delays.values() if one.doubt and now - one.since > long_s]:
            problems["unfinished"] = f"what may be unfinished is not taken: {listed(doubts, '. ', 3)}"
        if self._grown and now - self._grown[0] < _GROWN_S:
            problems["grown"] = self._grown[1]
        return {kind: as_text(text) for kind, text in problems.items()}

    def _cycle(self, parts: list[tuple[WatchedFile, Acquisition]]) -> SourceCycle:
        """Make a cycle of `parts`, and empty that list."""
        files, acquisitions = zip(*parts, strict=True)
        parts.clear()
        return self._marked(acquisitions, files, len(self._source.patterns))

    def _marked(
        self, acquisitions: Sequence[Acquisition], files: Sequence[WatchedFile], members: int | None
    ) -> SourceCycle:
        marking, self._injection = self._injection, []
        keys, injected = [file.key for file in (*marking, *files)], marking[-1].written if marking else None
        found = all(file.found for file in files)
        origin = Origin(parts=tuple(part for file in files for part in file.parts), found=found)
        keys += [word for file in files for word in file.words]
        mark = [*keys, FOUND] if found else keys
        return SourceCycle(
            acquisitions, files[-1].written, members, mark=mark, injected=injected, origin=origin
        )

    def _ready_files(self) -> list[WatchedFile]:
        said = self._files.unmatched
        self._writers.watch()
        try:
            found = self._files.untaken()
        except OSError as error:
            self._outage.begin(f"{self._folder}: {error.strerror}")
            self._waiting, self._delays, self._files.unmatched = {}, {}, None
            return []
        self._outage.end()
        if self._files.unmatched and not said:
            log.warning("%s", self._files.unmatched)
        self._waiting = {file.key: self._waiting.get(file.key, file) for file in found}
        # One moment for all, so that files which were found together are taken in their order.
        now = time.monotonic()
        for file in found:
            file.seen_at, file.ready_at = now, now + self._source.settle_s
        names = {file.path.name for file in found}
        self._delays = {name: delay for name, delay in self._delays.items() if name in names}
        # A listing can miss a file that arrives during it, so none may overtake one that is still settling.
        queue = sorted(
            (file for file in self._waiting.values() if file.ready_at <= now or not file.failures),
            key=lambda file: (file.written, file.slot, file.path),
        )
        ready = list(itertools.takewhile(lambda file: file.ready_at <= now, queue))
        if self._source.injection_pattern:  # such files have their places only by their times
            return ready
        order = cycle_order([(file.path.name, file.slot) for file in ready], self._source.patterns)
        return [ready[i] for i in order]

    def _read(self, file: WatchedFile, later: Iterator[WatchedFile]) -> tuple[Content, Shape]:
        """Read a file that is whole. `later` are the ready files of its pattern that come after it."""
        if (writer := self._writers.of(file.path)) == "open":
            raise _UnfinishedError(f"{file.path}: is still open for writing", next(later, None) is not None)
        waited = time.monotonic() - file.seen_at >= self._source.pause_s
        closed = writer == "closed" and not self._grown  # a writer that has come back once may do so again
        unsure = _UnfinishedError(f"{file.path}: is not left unchanged for {self._source.pause_s:g} s")
        if file.read is None:
            if file.garbled and not (closed or waited):
                raise unsure
            try:
                file.parts, content = self._files.parts(file), self._files.content(file)
            except InputError:
                if closed or waited:
                    raise
                file.garbled = True
                raise unsure from None
            file.read = content, self._whole.shape(file.path, _as_list(content))
            if file.read[1].grown:
                self._report_growth(file)
                closed = False
        if file.has_changed():
            file.read = None
            raise unsure
        shape = file.read[1]
        if short := self._whole.shortfall(file.path, file.slot, shape, file.written, self._bins(later)):
            raise _UnfinishedError(short)
        if shape.cut and waited:
            raise PartError(f"{shape.cut.partition(', and was')[0]}, so it is only a part")
        closed = closed and not self._whole.is_short(file.slot, shape)
        if shape.cut or not (waited or closed or self._whole.is_like_the_last(file.slot, shape)):
            raise unsure
        return file.read

    def _bins(self, files: Iterable[WatchedFile]) -> Iterator[int]:
        for file in files:
            with suppress(InputError, OSError):
                file.bins = file.bins or sum(len(one.data) for one in _as_list(self._files.content(file)))
                yield file.bins

    def _pass_over(self, file: WatchedFile, error: InputError | OSError) -> None:
        """Try an unreadable file ever less often, and a part only once it has changed."""
        file.error, file.read = _explained(file, error), None
        if not file.failures:
            log.warning("%s; the file is passed over until it can be read", file.error)
        file.failures += 1
        wait_s = self._source.settle_s * 2 ** min(file.failures, 20)
        file.ready_at = math.inf if isinstance(error, PartError) else time.monotonic() + wait_s

    def _report_growth(self, file: WatchedFile) -> None:
        when = iso_time(file.written, "seconds")
        text = f"{file.path} grew at {when} after it was taken, so its earlier cycle holds only a part of it"
        log.warning("%s; from now on, a file does not count as whole for being closed", text)
        self._grown = time.monotonic(), text


def _as_list(content: Content) -> list[Acquisition]:
    return content if isinstance(content, list) else [content]


def _explained(file: WatchedFile, error: InputError | OSError) -> str:
    return f"{file.path}: {error.strerror}" if isinstance(error, OSError) else str(error).rstrip(".")
