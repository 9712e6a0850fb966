"""Computes the likelihood ratio of one supposed ion in one condition (Eq. 3 and 4)."""

import math
from typing import NamedTuple

import numpy as np

from unlap.laps.tables import MIN_SHOWS, KernelTables
from unlap.laps.window import FIRST_PHASE, FREE_ROW, ROWS_PER_LAP
from unlap.model import law
from unlap.model.arrays import Records, int64, kernel

_path_us, _laps_at_ejection = kernel(law.path_us), kernel(law.laps_at_ejection)
_FALL_PER_WIDTH2 = 4 * math.log(2)  # a Gaussian's log height falls by this times (distance / FWHM)^2
_LIMIT_VARIANCE = 0.1  # a detection limit is soft, by about 30% in intensity
_FLANK_REACH = 1.15  # times merge_widths: a peak's flank hides an equal ion up to this distance


class SupposedIon(NamedTuple):
    """What is known so far of a supposed ion. Its log intensity is that before any loss on its laps."""

    sqrt_mz: float
    variance: float
    log_intensity: float
    log_variance: float


class Likelihood(NamedTuple):
    """The likelihood ratio of an ion if `matched` to its best `peak` (Eq. 3), and if `unobserved` (Eq. 4).

    The peak is -1 if none is in reach. It puts the ion at `sqrt_mz`, with this `precision`, one over a
    variance.
    """

    matched: float
    unobserved: float
    peak: int
    lap: int
    sqrt_mz: float
    precision: float


@kernel
def likelihood(
    tables: KernelTables, c: int, shift: float, ion: SupposedIon, only: int, needed: bool
) -> Likelihood:
    """Weigh the ion against condition c's peaks, moved by `shift`. `only` is the peak to match, or -1.

    If the ion has `needed` that peak, there is no use for Eq. 4, and `unobserved` is left too small.
    """
    peaks, condition, model, tuning = tables.peaks, tables.conditions[c], tables.model[0], tables.tuning[0]
    usual_lap, usual_row = likeliest_lap(tables, c, ion.sqrt_mz)
    expected = ion.log_intensity - model.loss_per_lap * usual_lap
    unobserved = max(tables.phases[usual_row].lost, condition.miss_rate)
    limit_sigma = math.sqrt(ion.log_variance + _LIMIT_VARIANCE)
    if not needed and expected - condition.log_limit < tuning.gate * limit_sigma:
        unobserved = max(unobserved, _normal_cdf((condition.log_limit - expected) / limit_sigma))
    best, best_peak, best_lap, sqrt_mz, precision = 0.0, int64(-1), usual_lap, 0.0, 0.0
    for lap in range(max(usual_lap - 1, 0), usual_lap + 2):  # near the switch an ion may be a lap off
        row = usual_row + (lap - usual_lap) * ROWS_PER_LAP
        if lap != usual_lap and (usual_row == FREE_ROW or not 0 <= row < FREE_ROW):
            continue
        shows = tables.phases[row].shows
        if shows < MIN_SHOWS:
            continue
        path, time, model_variance = predict(tables, c, ion.sqrt_mz, lap, row)
        time, spread = time - shift, path**2 * ion.variance
        if lap == usual_lap and not condition.opens < time < condition.closes:
            unobserved = max(unobserved, 1.0)
        mass_spread = spread if ion.variance < 1 else 0  # a variance of 1 means that no mass is known yet
        reach = condition.reach + tuning.gate * math.sqrt(model_variance + mass_spread)
        j, stop = (only, only + 1) if needed else (first_after(tables, c, time - reach), condition.stop)
        while j < stop and time - reach <= peaks[j].time < time + reach:
            peak = peaks[j]
            held = peak.held_lap == lap
            off = peak.time - time + (peak.held_shift if held else 0.0)
            left = peak.held_variance if held else model_variance
            gap, gap_variance = peak.log_intensity - expected, ion.log_variance + peak.log_variance
            rate = peak.density * model.unexplained + peak.echo_density
            known = _known_ions(tables, j, ion.sqrt_mz, path, time)
            variance = peak.variance + left
            if known.share < tuning.minor_share:
                widths_off = max(abs(off) - 2 * math.sqrt(spread + left), 0.0) / peak.width
                hidden = 0.0 if needed else _hidden(tuning, widths_off, gap, gap_variance)
                if known.ions:
                    off += known.off * known.share / (1 - known.share)  # undo their pull on the centroid
                    gap += math.log1p(-known.share)
            else:
                without = error_density(tuning, known.off, peak.variance + known.variance)
                without *= error_density(tuning, math.log(known.share), peak.log_variance)
                blend = _blend(tuning, peak, known, off, spread + left, gap, gap_variance)
                further = rate * _normal_cdf(gap / math.sqrt(gap_variance))  # a third ion, not yet known
                near = tuning.flank_chance if known.widths_off < _flank_widths(tuning, gap) else 0.0
                hidden = (1.0 if known.widths_off < tuning.merge_widths else near) * (blend + further)
                hidden /= without + rate
                if known.ions > 1:  # a single known ion defends its peak by its own message
                    rate += without * model.log_range
            unobserved = max(unobserved, hidden * tables.phases[row].clean)
            if (only < 0 or only == j) and off**2 < tuning.gate**2 * (variance + spread):
                matched = shows * error_density(tuning, off, variance + spread) / rate
                if not math.isnan(gap):
                    by_area = error_density(tuning, gap, gap_variance) * model.log_range
                    matched *= by_area + tuning.intensity_outlier
                if matched > best:
                    best, best_peak, best_lap = matched, j, lap
                    sqrt_mz, precision = ion.sqrt_mz + off / path, path**2 / variance
            j += 1
    return Likelihood(best, unobserved, best_peak, best_lap, sqrt_mz, precision)


@kernel
def likeliest_lap(tables: KernelTables, c: int, sqrt_mz: float) -> tuple[int, int]:
    """Return the lap on which the ion most probably leaves, and its row in the table by phase."""
    if not tables.conditions[c].lapped:
        return int64(0), int64(FREE_ROW)
    flown = _flown(tables, c, sqrt_mz)
    lap = max(math.ceil(flown), 0)
    row = _row(lap, flown)
    if row != FREE_ROW and tables.phases[row].clean < 0.5:
        for step in (-1, 1):
            if lap + step >= 0 and tables.phases[row + step * ROWS_PER_LAP].shows > tables.phases[row].shows:
                return lap + step, row + step * ROWS_PER_LAP
    return lap, row


@kernel
def phase_row(tables: KernelTables, c: int, sqrt_mz: float, lap: int) -> int:
    """Return the row in the table by phase of an ion that leaves on this lap."""
    return _row(lap, _flown(tables, c, sqrt_mz)) if tables.conditions[c].lapped else int64(FREE_ROW)


@kernel
def predict(tables: KernelTables, c: int, sqrt_mz: float, lap: int, row: int) -> tuple[float, float, float]:
    """Return the ion's path, its time, and the variance that the model leaves in that time (Eq. 2)."""
    by_lap, by_phase = tables.laps[min(lap, tables.laps.size - 1)], tables.phases[row]
    path = _path_us(tables.model[0].a, tables.model[0].b, float(lap)) + by_lap.delta
    variance = tables.conditions[c].variance + by_lap.variance * sqrt_mz**2 + by_phase.variance
    return path, path * sqrt_mz + by_phase.shift, variance


@kernel
def first_after(tables: KernelTables, c: int, time: float) -> int:
    """Return condition c's first peak at or after this time."""
    j = int64(tables.index[c, index_slot(tables, c, time)])
    while j < tables.conditions[c].stop and tables.peaks[j].time < time:
        j += 1
    return j


@kernel
def index_slot(tables: KernelTables, c: int, time: float) -> np.uint32:
    """Return the last slot of condition c's index that starts before this time."""
    slot = (time - tables.conditions[c].index_start) * tables.conditions[c].index_pace
    return np.uint32(min(slot, tables.index.shape[1] - 1.0) if slot > 0 else 0.0)


@kernel
def _flown(tables: KernelTables, c: int, sqrt_mz: float) -> float:
    model = tables.model[0]
    return float(_laps_at_ejection(model.a, model.b, model.exit, tables.conditions[c].eject, sqrt_mz))


@kernel
def _row(lap: int, flown: float) -> int:
    """Return the row by phase. An ion that first reaches the switch a lap after it opened is undisturbed."""
    if lap == 0 and flown <= -1:
        return int64(FREE_ROW)
    return int64(int(min(max((lap - flown - FIRST_PHASE) * ROWS_PER_LAP, 0.0), FREE_ROW - 1.0)))


class _Known(NamedTuple):
    """The known ions under a peak: their share of it, and how far it lies after their centroid.

    `variance` is that centroid's, and `widths_off` the distance from the supposed ion to the nearest of them.
    """

    ions: int
    share: float
    off: float
    variance: float
    widths_off: float


@kernel
def _known_ions(tables: KernelTables, j: int, sqrt_mz: float, path: float, time: float) -> _Known:
    """Sum the known ions under peak j, other than the supposed ion itself."""
    peak = tables.peaks[j]
    count, amount, moment, variance, widths_off = 0, 0.0, 0.0, 0.0, np.inf
    for k in range(peak.known):
        ion = tables.known[j, k]
        if abs(ion.sqrt_mz - sqrt_mz) * path > peak.width / 2:
            count += 1
            amount += ion.amount
            moment += ion.amount * (peak.time - ion.time)
            variance += ion.amount**2 * ion.variance
            widths_off = min(widths_off, abs(ion.time - time) / peak.width)
    if count == 0 or math.isnan(peak.log_intensity):
        return _Known(int64(0), 0.0, 0.0, 0.0, widths_off)
    share = amount * math.exp(-peak.log_intensity)
    return _Known(count, share, moment / amount, variance / amount**2, widths_off)


@kernel
def _blend(
    tuning: Records, peak: Records, known: _Known, off: float, spread: float, gap: float, gap_variance: float
) -> float:
    """Return the density of the peak's time and area, as a blend of the known ions and the supposed one."""
    total = known.share + math.exp(-gap)
    part = math.exp(-gap) / total
    variance = peak.variance + (1 - part) ** 2 * known.variance + part**2 * spread
    variance += (part * (1 - part) * (off - known.off)) ** 2 * 2 * gap_variance  # from the two areas' errors
    centred = error_density(tuning, part * off + (1 - part) * known.off, variance)
    return centred * error_density(tuning, math.log(total), peak.log_variance)


@kernel
def _hidden(tuning: Records, widths_off: float, gap: float, gap_variance: float) -> float:
    """Return the chance that an ion is lost in an unexplained peak whose log intensity is `gap` higher.

    The peak must be the larger, and a blend's centre lies nearer to an ion the more that ion gives to it.
    """
    if widths_off > _flank_widths(tuning, gap):
        return 0.0
    if math.isnan(gap):
        return 1.0 if widths_off < tuning.merge_widths else float(tuning.flank_chance)
    sigma = math.sqrt(gap_variance)
    inside = tuning.merge_widths - min(math.exp(-gap - 2 * sigma), 1.0)
    return _normal_cdf(gap / sigma - 0.5) * (1.0 if widths_off < inside else float(tuning.flank_chance))


@kernel
def _flank_widths(tuning: Records, gap: float) -> float:
    """Return how many widths away a peak's flank still hides an ion whose log intensity is `gap` lower."""
    fall = gap if gap > 0 else 0.0
    return float(_FLANK_REACH * tuning.merge_widths * math.sqrt(1 + fall / _FALL_PER_WIDTH2))


@kernel
def error_density(tuning: Records, off: float, variance: float) -> float:
    """Return a normal density of which a small share is twice as wide, since real errors have long tails."""
    wide = math.exp(-(off**2) / variance / 8)  # its fourth power is the narrow Gaussian
    mixed = (1 - tuning.outlier_fraction) * (wide * wide) ** 2 + tuning.outlier_fraction * wide / 2
    return float(mixed / math.sqrt(2 * math.pi * variance))


@kernel
def _normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2))
