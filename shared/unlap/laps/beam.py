"""Keeps the search's work in proportion to the number of peaks, by a beam search.

Pairs of peaks that agree by chance grow as the square of the number of peaks. So each peak's laps are first
ranked by a quick form of Eq. 5, and only the best are weighed in full. The beam is wide enough for all of
them in cycles of some hundreds of peaks. Decoys go through a beam too, which is never the narrower one.

A cycle's first search also drops the laps that rank far below a peak's best. Every peak that it leaves in
doubt is searched again without that rule.
"""

import math
from typing import NamedTuple

import numpy as np

from unlap.laps.likelihood import error_density, index_slot, likeliest_lap, phase_row, predict
from unlap.laps.numerics import record_type
from unlap.laps.tables import KernelTables, PeakTables
from unlap.laps.window import FREE_ROW
from unlap.model.arrays import Bools, Floats, Ints, Records, inline_kernel, int64, kernel

MIN_SEED_CLEAN = 0.2  # an ion starts only from peaks that have a fair chance of being clean
NEAR_CONDITIONS = 8  # a peak is paired with so many later conditions; an ion shows in more than one of eight

_BEAM_ENTRY = record_type("score", "lap")
_BUDGET, _MIN_WIDTH, _MAX_WIDTH = 16_000, 2, 256  # the laps weighed for all peaks, and for each. Simulated.
_EARLIER_CONDITIONS = 3  # so many earlier conditions count towards a lap's rank as well
_UNOBSERVED = 0.2  # stands for Eq. 4, between a miss and an ion that is hidden in a larger peak. Simulated.
_MIN_CROWD = 1000  # fewer peaks in a condition cost little time, however close they lie


class Seed(NamedTuple):
    """A peak of some condition on one of its laps, with the sqrt(m/z) that this gives and its variance."""

    condition: int
    peak: int
    lap: int
    sqrt_mz: float
    variance: float
    path: float


class Place(NamedTuple):
    """Where another condition should show a seed's ion. Free peaks from `first` up to `until` may fit."""

    lap: int
    time: float
    variance: float
    first: int
    until: float


def empty_beam(seeds: int) -> Records:
    """Return room for as many laps of one peak as may be weighed, among so many peaks."""
    return np.empty(min(max(_BUDGET // max(seeds, 1), _MIN_WIDTH), _MAX_WIDTH), _BEAM_ENTRY)


def resolvable_peaks(tables: PeakTables, c: int) -> int:
    """Return how many peaks a condition's record could hold, if they all lay a width apart."""
    times_us = tables.measured.tof_us[tables.span(c)]
    if times_us.size <= _MIN_CROWD:
        return _MIN_CROWD
    return max(int(np.ptp(times_us) / tables.measured.usual_width_us), _MIN_CROWD)


def seed_peaks(tables: PeakTables) -> Bools:
    """Mark the peaks from which an unknown may start: no echo, and no more than could be resolved."""
    seeds = ~tables.echoes.is_echo
    for c in range(tables.conditions.size):
        if (count := resolvable_peaks(tables, c)) < len(tables.cycle[c].peaks):
            strongest = tables.measured.strongest(c, count, seeds)
            seeds[tables.span(c)] = False
            seeds[strongest] = True
    return seeds


@kernel
def fill_beam(tables: KernelTables, shift: Floats, c: int, i: int, free: Ints, beam: Records) -> int:
    """Put the best laps of peak i that meet a peak of a later condition into the beam. Return how many.

    `free[j]` is the first peak from j on that may be met.
    """
    size, worst, stop = 0, 0, min(c + 1 + NEAR_CONDITIONS, tables.conditions.size)
    for lap in range(tables.peaks[i].first_lap, tables.peaks[i].last_lap + 1):
        seed, score, met = seed_on_lap(tables, shift, c, i, lap), 1.0, False
        for other in range(stop - 1 if seed.path else -1, max(c - _EARLIER_CONDITIONS, 0) - 1, -1):
            if other != c:
                ratio = _best_ratio(tables, shift, seed, other, free)
                score, met = score * max(ratio, _UNOBSERVED), met or ratio > 0
            elif not met:
                break
        if not met:
            continue
        score *= mass_prior(tables, seed.sqrt_mz) / seed.path
        if size < beam.size:
            beam[size].score, beam[size].lap = score, lap
            size += 1
        elif score > beam[worst].score:
            beam[worst].score, beam[worst].lap = score, lap
        else:
            continue
        for k in range(size if size == beam.size else 0):
            worst = k if beam[k].score < beam[worst].score else worst
    return size


@inline_kernel
def seed_on_lap(tables: KernelTables, shift: Floats, c: int, i: int, lap: int) -> Seed:
    """Return peak i as an ion on this lap. The path is 0 if that ion would have met the switching field."""
    time, path = tables.peaks[i].time + shift[c], predict(tables, c, 1.0, lap, int64(FREE_ROW))[0]
    row = phase_row(tables, c, time / path, lap)
    if tables.phases[row].clean < MIN_SEED_CLEAN:
        return Seed(c, i, lap, 0.0, 0.0, 0.0)
    sqrt_mz = (time - tables.phases[row].shift) / path
    variance = (tables.peaks[i].variance + predict(tables, c, sqrt_mz, lap, row)[2]) / path**2
    return Seed(c, i, lap, sqrt_mz, variance, path)


@inline_kernel
def place_in(tables: KernelTables, shift: Floats, seed: Seed, c: int, free: Ints) -> Place:
    """Return where condition c should show the seed's ion. No peak fits if it meets the switching field."""
    condition, gate = tables.conditions[c], tables.tuning[0].gate
    lap, row = likeliest_lap(tables, c, seed.sqrt_mz)
    if tables.phases[row].clean < MIN_SEED_CLEAN:
        return Place(lap, 0.0, 0.0, int64(condition.stop), 0.0)
    path, time, variance = predict(tables, c, seed.sqrt_mz, lap, row)
    time, variance = time - shift[c], variance + seed.variance * path**2
    reach = max(condition.reach, gate * math.sqrt(variance) if condition.lapped else 0.0)
    reach = min(reach, gate * math.sqrt(variance + condition.worst_variance))
    j = free[tables.index[c, index_slot(tables, c, time - reach)]]
    while j < condition.stop and tables.peaks[j].time < time - reach:
        j = free[j + 1]
    return Place(lap, time, variance, j, time + reach)


@kernel
def pair_ratio(tables: KernelTables, seed: Seed, place: Place, j: int) -> float:
    """Return Eq. 3 for peak j, given only the seed. It is 0 for a peak too far off in time or in intensity.

    Such a peak starts no ion with the seed, but may still join one.
    """
    peak, own, model, tuning = tables.peaks[j], tables.peaks[seed.peak], tables.model[0], tables.tuning[0]
    off, variance = peak.time - place.time, place.variance + peak.variance
    if off**2 >= tuning.gate**2 * variance:
        return 0.0
    gap = own.log_intensity - peak.log_intensity + model.loss_per_lap * (seed.lap - place.lap)
    gap_variance = own.log_variance + peak.log_variance
    if gap**2 > tuning.gate**2 * gap_variance:
        return 0.0
    ratio = error_density(tuning, off, variance) / (peak.density * model.unexplained + peak.echo_density)
    if not math.isnan(gap):
        ratio *= error_density(tuning, gap, gap_variance) * model.log_range + tuning.intensity_outlier
    return float(ratio)


@kernel
def mass_prior(tables: KernelTables, sqrt_mz: float) -> float:
    """Return the prior density of an unknown's sqrt(m/z): half the ions are even in m, and half in log m."""
    model, defects = tables.model[0], tables.defects
    prior = sqrt_mz / (model.sqrt_high**2 - model.sqrt_low**2)
    prior += 0.5 / (sqrt_mz * math.log(model.sqrt_high / model.sqrt_low))
    return float(prior * defects[int(sqrt_mz**2 % 1 * defects.size) % defects.size])


@inline_kernel
def _best_ratio(tables: KernelTables, shift: Floats, seed: Seed, c: int, free: Ints) -> float:
    place, best = place_in(tables, shift, seed, c, free), 0.0
    j = place.first
    while j < tables.conditions[c].stop and tables.peaks[j].time < place.until:
        best, j = max(best, pair_ratio(tables, seed, place, j)), free[j + 1]
    return best
