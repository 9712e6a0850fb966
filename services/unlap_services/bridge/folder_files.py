"""Lists the files of a watched folder that are yet to be taken, and reads them."""

import hashlib
import os
import time
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from unlap.config.instrument import Instrument
from unlap.config.source import Folder
from unlap.formats.conditions import as_cycle
from unlap.formats.file_patterns import is_ignored, slots_of
from unlap.formats.read import read
from unlap.formats.tables.peak_table import NoPeaksError
from unlap.model.errors import InputError
from unlap.model.files import open_shared
from unlap.model.origin import digest_of
from unlap.model.spectrum import Acquisition, Peaks, Spectrum
from unlap_services.bridge.file_names import unmatched
from unlap_services.bridge.whole_files import Shape

INJECTION = -1  # the slot of a file that marks an injection
FOUND = "found"  # in the mark of a cycle whose files may be a restored copy

Content = Acquisition | list[Acquisition]


@dataclass(slots=True)
class WatchedFile:
    """A file in the folder. `key` changes with its name, size or time, and `slot` is its first pattern.

    `parts` and `found` are as in an `Origin`, and `error` says why it could not be read the last time.
    `read` is kept while it waits, and `words` go into its cycle's mark.
    """

    path: Path
    key: str
    written: float
    slot: int
    ready_at: float = 0.0
    failures: int = 0
    error: str = ""
    parts: tuple[str, ...] = ()
    found: bool = False
    seen_at: float = 0.0
    read: tuple[Content, Shape] | None = None
    words: Sequence[str] = ()
    garbled: bool = False  # it could not be read, and may be unfinished
    bins: int = 0  # once an earlier file has asked

    def has_changed(self) -> bool:
        return _key(self.path.name, self.path.stat()) != self.key


class FolderFiles:
    """Knows which files were taken, also by the keys in `marks`. `unmatched` names any idle patterns."""

    def __init__(
        self, source: Folder, instrument: Instrument, folder: Path, marks: Sequence[list[str]]
    ) -> None:
        self._source, self._instrument, self._folder = source, instrument, folder
        self._taken = {key for mark in marks for key in mark}
        self._conditions = instrument.conditions  # those of the last peak table
        self._names: set[str] = set()  # of the taken files that this bridge has seen
        self._matched: set[int] = set()  # the patterns that have ever matched
        self.unmatched: str | None = None
        # While a file that was taken as new is as it was, the folder is no restored copy.
        self._witnesses = {key for mark in marks if FOUND not in mark for key in mark}
        self._found_until: float | None = None

    def take(self, file: WatchedFile) -> None:
        self._taken.add(file.key)
        if file.slot != INJECTION:
            self._names.add(file.path.name)

    def untaken(self) -> list[WatchedFile]:
        """Return the files that are yet to be taken, and note which patterns match nothing."""
        patterns, files, others = self._source.patterns, [], []
        matches: Counter[int] = Counter()
        marking, witnessed = self._source.injection_pattern, False
        with os.scandir(self._folder) as entries:
            for entry in entries:
                if is_ignored(entry.name) or not entry.is_file():
                    continue
                is_marking = marking is not None and slots_of(entry.name, [marking])
                if not (slots := [INJECTION] if is_marking else slots_of(entry.name, patterns)):
                    others.append(entry.name)
                    continue
                try:
                    state = entry.stat()
                except FileNotFoundError:
                    continue
                matches.update(() if is_marking else slots)
                if (key := _key(entry.name, state)) in self._taken:
                    self._names.add(entry.name)
                    witnessed |= key in self._witnesses
                else:
                    files.append(WatchedFile(Path(entry), key, max(state.st_mtime, 0), slots[0]))
        self._matched.update(matches)
        self.unmatched = unmatched(self._folder, patterns, matches | Counter(self._matched), others)
        if self._found_until is None:
            self._found_until = -1.0 if witnessed else max([time.time(), *(file.written for file in files)])
            self._witnesses.clear()
        for file in files:
            file.found = file.written <= self._found_until
        return files

    def parts(self, file: WatchedFile) -> tuple[str, ...]:
        """Return what the history knows a file by: its name and its bytes, which any copy keeps.

        One that was written again under this bridge's eyes is new whatever it holds, so its key counts too.
        """
        with open_shared(file.path) as data:
            content = hashlib.file_digest(data, "sha256").digest()
        part = digest_of(unicodedata.normalize("NFC", file.path.name), content)
        if file.path.name not in self._names:
            return (part,)
        file.found = False
        return part, file.key

    def content(self, file: WatchedFile) -> Content:
        options = self._source.model_dump(include={"time_unit", "bin_ns", "channel", "edge", "part"})
        try:
            content = read(file.path, **options)
        except NoPeaksError:
            if not (self._instrument.injection and self._conditions):
                raise
            return [Acquisition(condition, Peaks([])) for condition in self._conditions]
        if not isinstance(content, list):
            return self._with_condition(file, content)
        self._conditions = tuple(acquisition.condition for acquisition in content)
        return content

    def _with_condition(self, file: WatchedFile, spectrum: Spectrum | Peaks) -> Acquisition:
        conditions = self._instrument.conditions
        if len(conditions) != len(self._source.patterns):
            raise InputError(
                f"{file.path}: is a spectrum, so [source] needs a pattern for each [[condition]]"
            )
        alone = self._instrument.model_copy(update={"conditions": (conditions[file.slot],)})
        return as_cycle([file.path], [spectrum], alone, None)[0]


def _key(name: str, state: os.stat_result) -> str:
    return hashlib.sha256(f"{name!a} {state.st_size} {state.st_mtime_ns}".encode()).hexdigest()[:20]
