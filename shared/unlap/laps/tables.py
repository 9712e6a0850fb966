"""Holds a cycle's peaks as flat tables for the compiled search, corrected by what has been learnt so far.

A `time` counts from t0, with its condition's scale and its space charge taken out. A `log_intensity` has its
condition's gain taken out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from unlap.config.instrument import Analyzer
from unlap.laps.candidates import Candidates, search_range, timing_sigma_us
from unlap.laps.echoes import EchoMarks, find_echoes
from unlap.laps.flight_model import FlightModel, file_model
from unlap.laps.numerics import SMALL, record_type
from unlap.laps.peak_list import PeakList
from unlap.laps.tuning import Tuning
from unlap.laps.window import FREE_ROW, PHASES, lost_chance
from unlap.model.arrays import Floats, Ints, Records, kernel

MAX_KNOWN = 4  # so many known ions are noted under one peak
# A peak's `held_` columns are those of HeldOut, and `known` counts the known ions under it.
PEAK = record_type(
    "time variance log_intensity log_variance density echo_density width held_shift held_variance",
    "first_lap last_lap known held_lap",
)
KNOWN = record_type("sqrt_mz time variance amount")  # a known ion under a peak, with its intensity
# A condition's record `opens` and `closes` at these times, and its peaks run from `start` up to `stop`.
# `worst_variance` is that of its least precise peak.
CONDITION = record_type(
    "eject opens closes log_limit variance worst_variance miss_rate reach index_start index_pace",
    "start stop lapped",
)
LAP = record_type("delta variance")  # the extra path of a lap count
PHASE = record_type("shows clean lost shift variance")  # the chances of any, a clean and no peak; the edge
MODEL = record_type("a b exit sqrt_low sqrt_high log_range loss_per_lap ions unexplained target_odds")

DEFECT_BINS = 50  # the prior of an unknown has a factor for each of so many parts of a mass unit
MIN_SHOWS = 0.01  # a lap on which an ion shows less often than this is not searched
_REACH_WIDTHS, _REACH_SIGMAS = 2.5, 12.0  # no peak further away can hide an ion or be its own
_INDEX_SLOTS_PER_PEAK = 8  # so that a look-up seldom has to step past a peak


class KernelTables(NamedTuple):
    """The arrays that kernels read. `index[c]` holds the first peak from each of evenly spaced times on."""

    peaks: Records
    known: Records
    conditions: Records
    index: Records
    laps: Records
    phases: Records
    defects: Floats
    model: Records
    tuning: Records


@dataclass(frozen=True, slots=True, eq=False)
class IntensityModel:
    """An ion's log intensity is its own, plus its condition's gain, less `loss_per_lap` for each lap."""

    gains: Floats
    scatter: float
    loss_per_lap: float = 0.0
    loss_sigma: float = np.inf


class PeakTables:
    """The tables of one cycle. Its conditions stand longest flight first, since those are the most precise.

    `model` holds the law and the unknowns of the sample: how many `ions` there are, what share of the
    peaks is `unexplained`, and the odds that a target is there.
    """

    def __init__(self, cycle: Sequence[Candidates], analyzer: Analyzer, tuning: Tuning) -> None:
        self.analyzer, self.tuning = analyzer, tuning
        self.cycle = sorted(cycle, key=lambda item: (-item.condition.lapping_us, item.condition.name))
        sigmas_us = [timing_sigma_us(item.condition, item.peaks, analyzer) for item in self.cycle]
        self.measured = measured = PeakList.of(self.cycle, sigmas_us, analyzer, tuning)
        self.echoes: EchoMarks = find_echoes(measured, analyzer, tuning)
        self.ion_peaks = int(np.count_nonzero(~self.echoes.is_echo))  # the peaks that are no echoes
        count, sizes = len(self.cycle), measured.bounds[1:] - measured.bounds[:-1]
        self.peaks: Records = np.zeros(measured.tof_us.size, PEAK)
        self.peaks["width"], self.peaks["density"] = measured.width_us, measured.density
        self.peaks["echo_density"] = self.echoes.density
        self.known: Records = np.zeros((self.peaks.size, MAX_KNOWN), KNOWN)
        self.conditions: Records = np.zeros(count, CONDITION)
        self.conditions["start"], self.conditions["stop"] = measured.bounds[:-1], measured.bounds[1:]
        self.conditions["lapped"] = (measured.ejects_us > 0) & (analyzer.b_us > 0)
        self.index = np.zeros((count, _INDEX_SLOTS_PER_PEAK * sizes.max() + 2), np.int32)
        self.phases: Records = np.zeros(FREE_ROW + 1, PHASE)
        self.phases["shows"][FREE_ROW] = self.phases["clean"][FREE_ROW] = 1
        self.model: Records = np.zeros(1, MODEL)
        self.model["sqrt_low"], self.model["sqrt_high"] = np.sqrt(analyzer.mz_range)
        self.model["log_range"] = measured.log_range
        max_lap = max(int(item.last_lap.max(initial=0)) for item in self.cycle)
        self.file_model = file_model(analyzer, count, max_lap, tuning)
        self.restart(self.file_model)

    @property
    def for_kernels(self) -> KernelTables:
        parts = (self.peaks, self.known, self.conditions, self.index, self.laps, self.phases, self.defects)
        return KernelTables(*parts, self.model, _as_record(self.tuning))

    def span(self, c: int) -> slice:
        return slice(self.measured.bounds[c], self.measured.bounds[c + 1])

    def restart(self, flight: FlightModel) -> None:
        """Forget all that was learnt of the sample, and take this model of the flights."""
        self.peaks["known"], self.defects = 0, np.ones(DEFECT_BINS)
        self.conditions["miss_rate"] = self.tuning.miss_rate
        self.model["ions"] = max(self.ion_peaks / self.conditions.size / 2, 1)
        self.model["unexplained"], self.model["target_odds"] = 0.5, 1.0
        self.set_intensities(IntensityModel(self.measured.gains_by_rank(), self.tuning.intensity_scatter))
        self.set_flights(flight)

    def set_intensities(self, model: IntensityModel) -> None:
        self.intensities, measured = model, self.measured
        self.peaks["log_intensity"] = self.echoes.log_intensity - model.gains[measured.condition]
        self.peaks["log_variance"] = model.scatter**2 + self.echoes.log_variance
        self.conditions["log_limit"] = measured.log_limits - model.gains
        self.model["loss_per_lap"] = model.loss_per_lap

    def set_flights(self, flight: FlightModel) -> None:
        self.flight, law, measured, peaks = flight, flight.law, self.measured, self.peaks
        self.model["a"], self.model["b"], self.model["exit"] = law.a_us, law.b_us, law.exit_fraction
        peaks["time"] = self.time_of(self.echoes.tof_us - flight.peak_delay_us, measured.condition)
        peaks["variance"] = self.echoes.variance * flight.noise_factor**2
        peaks["held_lap"], held = -1, flight.held_out
        peaks["held_lap"][held.peak], peaks["held_shift"][held.peak] = held.lap, held.shift_us
        peaks["held_variance"][held.peak] = held.variance
        self.laps: Records = np.zeros(flight.delta_us.size, LAP)
        self.laps["delta"], self.laps["variance"] = flight.delta_us, flight.delta_variance
        self._set_phases(flight)
        every = np.arange(self.conditions.size)
        self.conditions["eject"] = self.time_of(measured.ejects_us, every)
        self.conditions["opens"], self.conditions["closes"] = self.time_of(measured.windows_us.T, every)
        self.conditions["variance"] = flight.condition_variance
        _index_peaks(peaks, self.conditions, measured.usual_sigmas_us, self.index)
        self._set_ladders(flight)

    def time_of(self, tof_us: Floats, condition: Ints) -> Floats:
        """Turn measured times into the tables' times. A pick-up's stand for periods, and hold no real t0."""
        law, stated = self.flight.law, self.analyzer
        from_periods = (tof_us - stated.t0_us) * (law.a_us / stated.a_us)
        flight_us = np.where(self.measured.pickup[condition], from_periods, tof_us - law.t0_us)
        return flight_us / (1 + self.flight.eps[condition])

    def _set_phases(self, flight: FlightModel) -> None:
        phases, window = self.phases[:FREE_ROW], flight.window
        shows = window.clean + window.disturbed
        phases["shows"], phases["clean"], phases["lost"] = shows, window.clean, lost_chance(shows)
        phases["shift"] = flight.edge_us
        dead_variance = (self.tuning.dead_shift_widths * self.measured.usual_width_us) ** 2
        disturbed = window.disturbed / np.maximum(shows, SMALL)
        phases["variance"] = flight.edge_variance + disturbed * dead_variance

    def _set_ladders(self, flight: FlightModel) -> None:
        """List the laps that each peak can have flown. Under the file's own law, the assigner has done so."""
        if flight is self.file_model or flight.law.b_us == 0:
            self.peaks["first_lap"] = np.concatenate([item.first_lap for item in self.cycle])
            self.peaks["last_lap"] = np.concatenate([item.last_lap for item in self.cycle])
            return
        first, last = PHASES[flight.window.clean + flight.window.disturbed > MIN_SHOWS][[0, -1]]
        exit_fraction, mz_range = flight.law.exit_fraction + first, search_range(self.analyzer)
        law = replace(flight.law, t0_us=0, exit_fraction=exit_fraction, dead_fraction=last - first - 1)
        lapped = self.conditions["lapped"][self.measured.condition] > 0
        ejects, times = self.conditions["eject"][self.measured.condition] * lapped, self.peaks["time"]
        for part in (lapped, ~lapped) if not lapped.all() else (slice(None),):
            ladders = law.lap_range(times[part], ejects[part], mz_range)
            self.peaks["first_lap"][part], self.peaks["last_lap"][part] = ladders


@kernel
def _index_peaks(peaks: Records, conditions: Records, usual_sigmas: Floats, index: Records) -> None:
    """Fill each condition's index, and its columns that describe the peaks as a whole."""
    for c in range(conditions.size):
        row, width, worst = conditions[c], 0.0, 0.0
        for j in range(row.start, row.stop):
            if j > row.start:  # a correction must not change the order of two peaks
                peaks[j].time = max(peaks[j].time, peaks[j - 1].time)
            width, worst = max(width, peaks[j].width), max(worst, peaks[j].variance)
        if row.start < row.stop:
            row.reach, row.worst_variance = max(_REACH_WIDTHS * width, _REACH_SIGMAS * usual_sigmas[c]), worst
            row.index_start = peaks[row.start].time
            row.index_pace = (index.shape[1] - 1) / (peaks[row.stop - 1].time - row.index_start + width)
        j = row.start
        for slot in range(index.shape[1]):
            while j < row.stop and (peaks[j].time - row.index_start) * row.index_pace < slot:
                j += 1
            index[c, slot] = j


@lru_cache(maxsize=4)
def _as_record(tuning: Tuning) -> Records:
    return np.array([tuple(tuning)], record_type(" ".join(Tuning._fields)))
