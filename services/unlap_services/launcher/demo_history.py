"""This module simulates the history that the demos of a site and of isobars open with."""

import itertools
import logging
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from unlap.config.instrument import Instrument
from unlap.config.monitoring import History
from unlap.config.source import Simulation
from unlap.formats.instrument_file import load_instrument
from unlap.live.history.counts import CountRow
from unlap.live.history.reader import HistoryReader
from unlap.live.history.rows import StoredCycle
from unlap.live.recording.recording import Recording
from unlap.model.errors import UnlapError
from unlap.model.signals import Decoded
from unlap.model.spectrum import Spectrum
from unlap.simulate.scenes import SITES, simulate_cycle, site_spectra
from unlap.simulate.shortcut import Shortcut
from unlap.simulate.soil import Site
from unlap_dashboard.server.memory import release_memory

RUN = "simulated history"

_MIN_LENGTH_S, _ROUND_S = 9300, 900
"""The history begins on a quarter of an hour, shortly before a standard."""
_INJECTED_S = 7300
"""Behind a chromatograph it goes back so far, and on to a standard. Its older half has every other sample."""
_SAMPLE_EVERY_S, _SAMPLE_AT_S = 12, 3
"""This gives four cycles in each of the scene's closures, the fewest that give a flux with a tested fit."""
_ACCUMULATED_S = 1800
"""In half an hour the isobars scene's rarest ion comes 30 times, which is enough to weigh it."""
_LATE_S = 15
"""After a filling so slow, the amounts are settled at once. A recorder that is behind would put that off."""
_NOTE = "Simulated history begins. A cycle is kept every few seconds until the live ones start."


class _StoppedError(Exception):
    """This undoes a history that is only half made."""


def open_with_history(folder: Path, request: str, stop: threading.Event) -> None:
    """Fill the history as the launcher requests, with a time and a file. Live cycles wait on the bus."""
    until, file = request.split(" ", 1)
    with suppress(_StoppedError, UnlapError):  # the bridge reports a bad file, and the recorder a bad disk
        fill_history(folder, load_instrument(file), float(until), stop)
        if time.time() - float(until) > _LATE_S:
            with closing(Recording(folder)) as recording:
                while not stop.is_set() and recording.settle():
                    pass
    release_memory()


def fill_history(
    folder: Path, instrument: Instrument, until: float | None = None, stop: threading.Event | None = None
) -> None:
    """Fill an empty history up to a time, or up to now, if the source is a scene that needs one.

    The amounts are left for the recorder to settle, which it does between live cycles.
    """
    if not isinstance(instrument.source, Simulation) or instrument.source.scene not in (*SITES, "isobars"):
        return
    if (history := HistoryReader(folder)).instruments() or history.accumulation(instrument.name):
        return
    logging.getLogger("unlap").info("simulating the history that the demo opens with")
    described, now = instrument.described(), until or time.time()  # described as the bridge sends it
    if instrument.source.scene == "isobars":
        _fill_accumulation(folder, described, now)
        return
    site, rng = Site(described), np.random.default_rng()
    with closing(Recording(folder)) as recording:
        if described.injection:
            start, times = _injections(recording, described, Shortcut(described, site, rng), now)
        else:
            start, times = _samples(described, now)
        recording.record_all(_cycles(described, site, _unless_stopped(times, stop), rng))
        recording.history.record_note(described.name, "demo", start, _NOTE)


def _unless_stopped(times: Iterable[float], stop: threading.Event | None) -> Iterator[float]:
    for at in times:
        if stop and stop.is_set():
            raise _StoppedError
        yield at


def _samples(instrument: Instrument, now: float) -> tuple[float, Iterable[float]]:
    """Return when a direct inlet's history begins, and the times of its cycles."""
    start = (int(now) - _MIN_LENGTH_S) // _ROUND_S * _ROUND_S
    return start, (
        float(at)
        for at in range(start, int(now))
        if at % _SAMPLE_EVERY_S == _SAMPLE_AT_S or instrument.scheduled_gas(at) in ("standard", "blank")
    )


def _injections(
    recording: Recording, instrument: Instrument, shortcut: Shortcut, now: float
) -> tuple[float, Iterable[float]]:
    """Return the same behind a chromatograph. Every second gets its slices, and each injection one cycle."""
    injection, digest = instrument.injection, instrument.digest()
    assert injection is not None
    start = (
        (instrument.standard and instrument.standard.last_span(now - _INJECTED_S)) or [now - _INJECTED_S]
    )[0]
    after_s = np.arange(0.5, injection.every_s or 0.0)

    def times() -> Iterator[float]:  # runs inside the transaction that records the cycles
        for number, injected in enumerate(injection.scheduled(start, now)):
            is_thinned = injected < now - _INJECTED_S / 2 and instrument.scheduled_gas(injected) == "sample"
            if (passed := after_s[after_s < now - injected]).size and not (is_thinned and number % 2 == 0):
                slices = shortcut.chromatograms(injected, passed)
                recording.history.injections.add_slices(instrument.name, digest, slices)
                yield float(slices.time[-1])

    return start, times()


def _fill_accumulation(folder: Path, instrument: Instrument, now: float) -> None:
    """Start an accumulation some time ago, and store the counts since then. Their cycles are not kept."""
    rng = np.random.default_rng(0)
    with closing(Recording(folder)) as recording, recording.history.transaction():
        table = recording.history.counts
        table.command(instrument.name, "demo", "start", now - _ACCUMULATED_S, now)
        for number in range(-_ACCUMULATED_S, 0):
            for acquisition in simulate_cycle("isobars", instrument, number, rng):
                if isinstance(acquisition.data, Spectrum) and (
                    row := CountRow.of(acquisition.data, now + number)
                ):
                    table.add(instrument.name, acquisition.condition, row)


def _cycles(
    instrument: Instrument, site: Site, times: Iterable[float], rng: np.random.Generator
) -> Iterator[tuple[StoredCycle, Instrument, Sequence[Decoded]]]:
    """Yield a simulated cycle for each time. Spectra are made only as often as the history keeps them."""
    shortcut, digest = Shortcut(instrument, site, rng), instrument.digest()
    every_s = (instrument.history or History()).spectra_every_s
    for _, interval in itertools.groupby(
        enumerate(times), lambda pair: pair[1] // every_s if every_s else pair
    ):
        spectra = None
        for number, at in interval:
            spectra = spectra or site_spectra(site, instrument, at, rng)
            result, peaks = shortcut.cycle(at)
            decoded = [(*found, spectrum) for found, spectrum in zip(peaks, spectra, strict=True)]
            cycle = StoredCycle(
                instrument.name, RUN, number, at, digest, True, True, result, instrument.conditions
            )
            yield cycle, instrument, decoded
