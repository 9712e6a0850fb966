"""This module holds one run while it is cut and its drift is followed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from unlap.events.align import as_counts
from unlap.events.drift import MIN_IONS, Track, follow, in_jumps, sample_near
from unlap.events.histogram import Histogram
from unlap.events.landmark import Landmark, tallest_peak
from unlap.events.result import Drift, DriftPoint
from unlap.events.sweeps import EVENTS_PER_GROUP, SweepCounts, whole_sweeps
from unlap.model.arguments import check_fields
from unlap.model.arrays import Floats
from unlap.model.counts import CountStream
from unlap.model.errors import InputError
from unlap.model.notes import Note
from unlap.model.spectrum import Spectrum


@dataclass(frozen=True, slots=True)
class SumOptions:
    """These are the options of `unlap.read_runs`, which explains them."""

    correct_drift: bool = False
    follow_us: float | None = None
    align: bool = True
    min_ions_per_sweep: float | None = None
    max_ions_per_sweep: float | None = None
    peak_us: float | None = None

    def __post_init__(self) -> None:
        check_fields(self)
        for name in ("follow_us", "min_ions_per_sweep", "max_ions_per_sweep", "peak_us"):
            if (value := getattr(self, name)) is not None and not 0 < value < np.inf:
                raise InputError(f"--{name.replace('_', '-')} must be a number above 0, not {value}")
        if self.kept[0] > self.kept[1]:
            raise InputError("--min-ions-per-sweep must not be above --max-ions-per-sweep")

    @property
    def kept(self) -> tuple[float, float]:
        """The fewest and the most ions of a sweep that is kept."""
        return self.min_ions_per_sweep or -np.inf, self.max_ions_per_sweep or np.inf

    @property
    def cuts(self) -> bool:
        return self.kept != (-np.inf, np.inf)


class Source:
    """A source is one run with its cut, its tallest peak and its drift. It is read again for each use."""

    def __init__(self, place: str, data: CountStream | Spectrum, options: SumOptions, scale: float) -> None:
        self.place, self.options, self.notes = place, options, list(data.notes)
        self.stream = data if isinstance(data, CountStream) and data.order else None
        self.raw = data.spectrum() if isinstance(data, CountStream) else data
        self.start_us, self.bin_ns = self.raw.start_us * scale, self.raw.bin_ns * scale
        self.track: Track | None = None
        if options.cuts and not (self.stream and self.stream.order == "sweep"):
            raise InputError(f"{place}: records no sweeps, so it cannot be cut on the ions in each")
        if options.correct_drift and not self.stream:
            raise InputError(
                f"{place}: keeps no order in time, so its drift cannot be corrected; "
                "that needs a list of events or a sliced histogram"
            )
        self.tallest = tallest_peak(as_counts(self.raw.values))

    def bin_of(self, tof_us: float) -> float:
        return (tof_us - self.start_us) * 1e3 / self.bin_ns

    def time_of(self, position: float) -> float:
        return float(self.start_us + position * self.bin_ns * 1e-3)

    def reach(self, peak: Landmark) -> int:
        return peak.reach(peak.position - self.bin_of(0.0))

    def follow(self, tof_us: float | None) -> None:
        """Find the drift of the peak at this time, or of the tallest."""
        if self.stream and (peak := self.tallest):
            chosen = None if tof_us is None else self.bin_of(tof_us)
            peak = peak if chosen is None else replace(peak, position=chosen)
            ends = peak.position - self.reach(peak), peak.position + self.reach(peak)
            self.track = follow(sample_near(self._kept(), *ends), peak, chosen)
        if self.track and self.time_of(self.track.position) <= 0:
            self.track = None
        if self.track is None:
            where = "no peak" if tof_us is None else f"no peak at {tof_us:.4f} us"
            why = f"has {where} with the {MIN_IONS} ions that following takes, so its drift stays uncorrected"
            self.notes.append(Note("drift_not_corrected", f"{self.place}: {why}"))
        elif not self.track.shift.any():
            why = "its peak shows no drift beyond the counting noise, so its times were left as they are"
            self.notes.append(Note("drift_not_corrected", f"{self.place}: {why}"))
        elif jumps := self.track.jumps:
            spans = ", ".join(f"{first * self.step} to {last * self.step}" for first, last in jumps[:5])
            why = f"its peaks jump in {'sweeps' if self.step == 1 else 'events'} {spans}, which were cut"
            self.notes.append(Note("sweeps_left_out", f"{self.place}: {why}"))

    @property
    def step(self) -> int:
        """What a user counts for each of the sweeps that `whole_sweeps` numbers."""
        return EVENTS_PER_GROUP if self.stream and self.stream.order == "event" else 1

    def _kept(self) -> Iterator[SweepCounts]:
        fewest, most = self.options.kept
        for ions in whole_sweeps(self.stream) if self.stream else ():
            yield ions[(fewest <= ions.per_sweep) & (ions.per_sweep <= most)] if self.options.cuts else ions

    def corrected(self, offset: float = 0.0) -> Iterator[tuple[Floats, Floats, Floats | None]]:
        """Yield batches of corrected times, their counts, and the ions in their sweeps if known."""
        if self.stream is None:
            times_us = self.start_us + np.arange(len(self.raw)) * self.bin_ns * 1e-3
            yield times_us / (1 + offset), self.raw.values, None
        for batch in self._kept():
            ions = batch[~in_jumps(batch.sweeps, self.track.jumps)] if self.track else batch
            times_us = (self.start_us + ions.bins * (self.bin_ns * 1e-3)) / (1 + offset)
            if self.track:  # a drift stretches every flight time by the same factor
                times_us /= 1 + self.track.at(ions.sweeps) * self.ppm_per_bin * 1e-6
            yield times_us, ions.counts, ions.per_sweep if self.step == 1 else None

    @property
    def ppm_per_bin(self) -> float:
        return self.bin_ns * 1e3 / self.time_of(self.track.position) if self.track else 0.0

    def histogram(self) -> Histogram:
        """Return the run alone, as it is compared with the others."""
        if self.track is None:
            return Histogram(self.start_us, self.bin_ns, as_counts(self.raw.values))
        own = Histogram(self.start_us, self.bin_ns, np.zeros(len(self.raw)))
        for times_us, counts, _ in self.corrected():
            own.add(times_us, counts, self.bin_ns)
        return own


def drift_of(source: Source, track: Track, run: int, offset_ppm: float) -> Drift:
    """Return a track in ppm, as the run of this index, which was moved by `offset_ppm`."""
    ppm = source.ppm_per_bin
    points = tuple(
        DriftPoint(
            run, sweep * source.step, ions, seen * ppm + offset_ppm, sigma * ppm, used * ppm + offset_ppm
        )
        for sweep, ions, seen, sigma, used in track.points.tolist()
    )
    rms = float(np.sqrt(np.mean(track.shift**2)))
    return Drift(
        source.time_of(track.position), rms * ppm, track.residual * ppm, float(track.error * ppm), points
    )
