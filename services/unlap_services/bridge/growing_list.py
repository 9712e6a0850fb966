"""Takes cycles from a FAST ComTec list file, while it is written."""

import hashlib
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from unlap.config.instrument import Instrument
from unlap.config.source import GrowingList
from unlap.formats.input_file import DiskFile
from unlap.formats.options import ReadOptions
from unlap.formats.vendors.comtec_header import ComtecHeader, read_header
from unlap.formats.vendors.comtec_list import calibration
from unlap.formats.vendors.comtec_records import SweepCounter, Words, is_text, layout_of, lost_notes
from unlap.model.arrays import Ints
from unlap.model.counts import bin_ticks
from unlap.model.errors import InputError
from unlap.model.files import open_shared
from unlap.model.notes import Note
from unlap.model.origin import Origin, digest_of
from unlap.model.spectrum import Acquisition, Peaks, Spectrum
from unlap_services.bridge.publish import SourceCycle
from unlap_services.heartbeat import Outage, log

_POLL_S = 0.2  # between reads at the end of the file
_CHUNK_BYTES = 2**20  # read at a time
_MARGIN_NS = 200  # of empty bins at least, which is many peak widths
_IDENTITY_BYTES = 200
"""The header and so many bytes of records tell a file from the one that replaced it."""


def follow_list(
    source: GrowingList,
    instrument: Instrument,
    base: Path,
    marks: Sequence[list[str | int]],
    stop: threading.Event,
) -> Iterator[SourceCycle]:
    """Yield the file's cycles.

    `marks` hold a file's identity and its next cycle, to go on after a restart.
    """
    path, outage = base / source.path, Outage()
    sent = {str(identity): int(number) for identity, number in marks}
    while not stop.wait(_POLL_S):
        try:
            header = read_header(DiskFile(path))
            if path.stat().st_size < header.end + _IDENTITY_BYTES:
                continue
            cutter = _Cutter(source, instrument, path, header)
            outage.end()
            for number, acquisitions in cutter.cycles(stop):
                if number >= sent.get(cutter.identity, 0):
                    sent[cutter.identity] = number + 1
                    part = digest_of(cutter.identity, source.channel, source.sweeps, number)
                    origin = Origin(parts=(part,), found=not marks)
                    yield SourceCycle(acquisitions, mark=[cutter.identity, number + 1], origin=origin)
            if not stop.is_set():
                log.info("%s was replaced or shortened, so it is read from its start", path)
        except InputError as error:
            outage.begin(error)
        except OSError as error:
            outage.begin(f"{path}: {error.strerror}")


class _Cutter:
    """Cuts one file into cycles. Each ends with the first event of a later one."""

    def __init__(self, source: GrowingList, instrument: Instrument, path: Path, header: ComtecHeader) -> None:
        self._source, self._conditions, self._path, self._header = source, instrument.conditions, path, header
        if header.resaved:
            raise InputError(
                f"{path}: was saved by an editor, so it no longer grows; give it to unlap replay"
            )
        self._layout = layout_of(header)
        for field in ("sweep", "tag") if source.tags else ("sweep",):
            if field not in self._layout.fields:
                raise InputError(f"{path}: its records have no {field} bits; choose a time_patch that has")
        self._tick_ns = calibration(header, ReadOptions(bin_ns=source.bin_ns))[0]
        self._is_text = is_text(header)
        self.identity = self._identity()

    def cycles(self, stop: threading.Event) -> Iterator[tuple[int, list[Acquisition]]]:
        counter, current = SweepCounter(self._layout), 0
        held: list[tuple[Words, Ints]] = []
        for words in self._records(stop):
            sweeps = counter(words)
            numbers = np.maximum.accumulate(np.maximum(sweeps // self._source.sweeps, current))
            for part in np.split(np.arange(words.size), np.flatnonzero(np.diff(numbers)) + 1):
                if numbers[part[0]] > current:
                    if held:
                        yield current, self._acquisitions(*map(np.concatenate, zip(*held, strict=True)))
                    held, current = [], int(numbers[part[0]])
                held.append((words[part], sweeps[part]))

    def _identity(self) -> str:
        with open_shared(self._path) as file:
            return hashlib.sha256(file.read(self._header.end + _IDENTITY_BYTES)).hexdigest()[:20]

    def _records(self, stop: threading.Event) -> Iterator[Words]:
        """Yield records until the file is replaced. It is opened for each read, to allow that."""
        place = self._header.end
        while not stop.is_set():
            with open_shared(self._path) as file:
                file.seek(place)
                data = file.read(_CHUNK_BYTES)
            if self._path.stat().st_size < place or self._identity() != self.identity:
                return
            if self._is_text:  # a whole chunk with no line end is damage, and is stepped over
                whole = data.rfind(b"\n") + 1 or len(data) // _CHUNK_BYTES * _CHUNK_BYTES
                words = self._layout.words_of_text(data[:whole])
            else:
                words = self._layout.words(data)
                whole = words.size * self._layout.size
            place += whole
            if words.any():
                yield words[words != 0]
            if len(data) < _CHUNK_BYTES:
                stop.wait(_POLL_S)

    def _acquisitions(self, words: Words, sweeps: Ints) -> list[Acquisition]:
        source, get = self._source, self._layout.get
        chosen = self._layout.matching(words, channel=source.channel, edge=source.edge)
        notes = tuple(lost_notes(self._layout.count_lost(words)))
        if source.edge is None and np.unique(get(words[chosen], "edge")).size > 1:
            text = "the list holds both edges, so a pulse may show twice; choose with source.edge"
            notes += (Note("both_edges", text),)
        keys = (
            get(words, "tag") if source.tags else sweeps // (source.switch_every or 1) % len(self._conditions)
        )
        return [
            Acquisition(condition, self._histogram(get(words[chosen & (keys == key)], "time"), notes))
            for condition, key in zip(
                self._conditions, source.tags or range(len(self._conditions)), strict=True
            )
        ]

    def _histogram(self, ticks: Ints, notes: tuple[str, ...]) -> Spectrum | Peaks:
        if not ticks.size:
            return Peaks(
                [], notes=(*notes, Note("no_peaks", f"no event came on channel {self._source.channel}"))
            )
        # Empty bins on either side, so that a lone peak has a baseline and is not cut by an edge.
        margin = int(np.ptp(ticks)) // 8 + round(_MARGIN_NS / self._tick_ns)
        first, last = max(int(ticks.min()) - margin, 0), int(ticks.max()) + margin
        shift, start_us = bin_ticks(first, last, self._tick_ns)
        counts = np.bincount((ticks - first) >> shift, minlength=(last - first) >> shift).astype(float)
        return Spectrum(start_us, self._tick_ns * 2**shift, counts, "counts", "lst", notes)
