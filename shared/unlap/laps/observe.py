"""What one condition says of one supposed ion: the factors from which the search builds its weights."""

import math

import numpy as np

from unlap.laps.evidence import Tables
from unlap.model.arrays import Records, int64, kernel
from unlap.model.law import EDGE

GATE = 4.5
"""No peak is matched further off than this many standard deviations."""

_SURVIVES_SWITCH = 0.3
_MINOR = 0.35
"""Known ions that make less than this share of a peak are taken off it, and leave it to another."""


@kernel
def observe(
    tables: Tables, c: int, shift: float, ion: tuple[float, float, float, float], only: int
) -> tuple[float, float, int, int, float]:
    """The factor for the ion's best peak, and the factor if it has none of its own.

    Then come that peak (or -1), its lap and its variance. `only`, if not -1, is the one peak to consider.
    `ion` is its root and its level, each followed by its variance.
    """
    peaks, condition, model = tables.peaks, tables.conditions[c], tables.model[0]
    root, root_variance, level, level_variance = ion
    usual_lap, phase = lap_and_phase(model, condition, root)
    dead = phase < model.dead
    edge = phase < model.dead + EDGE / 2 or phase > 1 - EDGE
    other = 1 - _SURVIVES_SWITCH if dead else 0.1 if edge else model.miss
    if level - condition.floor < 5 * math.sqrt(level_variance + 0.1):
        other = max(other, _below((condition.floor - level) / math.sqrt(level_variance + 0.1)))
    best, best_peak, best_lap, best_variance = 0.0, -1, usual_lap, 0.0
    # An ion that meets the switch may come out a lap late or early.
    slipped = usual_lap + (
        1 if phase < model.dead + EDGE else -1 if phase > 1 - EDGE and usual_lap > 0 else 0
    )
    for lap in range(min(usual_lap, slipped), max(usual_lap, slipped) + 1):
        path = model.a + lap * model.b
        time, spread = path * root - shift, path**2 * root_variance
        if lap == usual_lap and not condition.opens < time < condition.closes:
            other = max(other, 1.0)
        reach = condition.reach + (GATE * math.sqrt(spread) if root_variance < 1 else 0.0)
        j = first_after(tables, c, time - reach)
        while j < condition.stop and peaks[j].time < time + reach:
            peak = peaks[j]
            rate, off = peak.density * model.unexplained, peak.time - time
            variance = peak.variance * (4.0 if dead or lap != usual_lap else 1.0)
            gap, gap_variance = peak.level - level, level_variance + peak.level_variance
            members, share, known_off, known_variance, closest = _content(
                peak, tables.known, j, root, path, time
            )
            if share < _MINOR:
                hidden = _hidden(max(abs(off) - 2 * math.sqrt(spread), 0.0) / peak.width, gap, gap_variance)
                pushed = known_off * share / (1 - share)
                off, gap, variance = off + pushed, gap + math.log1p(-share), variance + (0.4 * pushed) ** 2
            else:
                without = _normal(known_off, peak.variance + known_variance)
                without *= _normal(math.log(share), 1.5 * peak.level_variance)
                blend = _blend(peak, share, known_off, known_variance, off, spread, gap, gap_variance)
                beyond = rate * _below(gap / math.sqrt(gap_variance) - 0.5)  # a further ion, not yet known
                merges = 1.0 if closest < 1.05 else 0.1 if closest < _flank(gap) else 0.0
                hidden = merges * (blend + beyond) / (without + rate)
                if math.isnan(gap):
                    hidden = _hidden(closest, gap, gap_variance)
                if members > 1:  # a single known ion defends its peak by its claim
                    rate += without * model.level_range
            if lap == usual_lap and not dead:
                other = max(other, hidden)
            if (only < 0 or only == j) and off**2 < GATE**2 * (variance + spread):
                own = _normal(off, variance + spread) / rate
                if not math.isnan(gap):
                    own *= _normal(gap, gap_variance) * model.level_range + (0.01 if gap > 0 else 0.002)
                own *= 0.03 if lap != usual_lap else _SURVIVES_SWITCH if dead else 1.0
                if own > best:
                    best, best_peak, best_lap, best_variance = own, j, lap, variance
            j += 1
    return best, other, best_peak, best_lap, best_variance


@kernel
def _content(
    peak: Records, known: Records, j: int, root: float, path: float, time: float
) -> tuple[int, float, float, float, float]:
    """The known ions under a peak, other than the supposed ion itself.

    Gives their number, their share of the peak, how far the peak lies after their centroid, that
    centroid's variance, and the distance in widths from `time` to the nearest of them.
    """
    members, amount, moment, variance, closest = 0, 0.0, 0.0, 0.0, np.inf
    for k in range(peak.known):
        ion = known[j, k]
        if abs(ion.root - root) * path > 0.5 * peak.width:
            members += 1
            amount += ion.amount
            moment += ion.amount * (peak.time - ion.time)
            variance += ion.amount**2 * (ion.variance + (members > 1) * (0.4 * (peak.time - ion.time)) ** 2)
            closest = min(closest, abs(ion.time - time) / peak.width)
    if members == 0 or math.isnan(peak.level):
        return 0, 0.0, 0.0, 0.0, closest
    return members, amount * math.exp(-peak.level), moment / amount, variance / amount**2, closest


@kernel
def _blend(
    peak: Records,
    share: float,
    known_off: float,
    known_variance: float,
    off: float,
    spread: float,
    gap: float,
    gap_variance: float,
) -> float:
    """The density of the peak's time and level, if it is the known ions and the supposed one together."""
    total = share + math.exp(-gap)
    part = math.exp(-gap) / total
    variance = peak.variance + (1 - part) ** 2 * known_variance + part**2 * spread
    variance += (part * (1 - part) * (off - known_off)) ** 2 * (2 * gap_variance + 0.02)
    centred = _normal(part * off + (1 - part) * known_off, variance)
    return centred * _normal(math.log(total), 1.5 * peak.level_variance)


@kernel
def _hidden(widths_off: float, gap: float, gap_variance: float) -> float:
    """The chance that an ion is lost in a peak, of unknown make-up, that is `gap` higher in level.

    The peak must be the larger, and a blend's centre lies nearer to an ion the more that ion gives to it.
    """
    if math.isnan(gap):
        return 1.0 if widths_off < 1 else 0.2 if widths_off < 1.5 else 0.0
    if widths_off > _flank(gap):
        return 0.0
    spread = math.sqrt(gap_variance)
    inside = 1.05 - min(math.exp(-gap - 2 * spread), 1.0)
    return _below(gap / spread - 0.5) * (1.0 if widths_off < inside else 0.1)


@kernel
def _flank(gap: float) -> float:
    """How many widths off a peak's flank is still as high as an ion that is `gap` lower."""
    return 1.2 * math.sqrt(1 + max(gap, 0.0) / 2.8)


@kernel
def _normal(off: float, variance: float) -> float:
    """A normal density, of which 3% is twice as wide: real errors have longer tails than Gauss's."""
    wide = math.exp(-(off**2) / variance / 8)
    return (0.97 * (wide * wide) ** 2 + 0.015 * wide) / math.sqrt(2 * math.pi * variance)


@kernel
def _below(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2))


@kernel
def lap_and_phase(model: Records, condition: Records, root: float) -> tuple[int, float]:
    """FlightLaw's lap and phase, for one ion. Where nothing switches, the phase is a harmless one."""
    if not condition.lapped:
        return 0, 1 - EDGE
    laps = (condition.eject / root - model.a) / model.b + model.exit
    lap = max(math.ceil(laps), 0)
    return lap, lap - laps if lap > 0 else min(-laps, 1 - EDGE)


@kernel
def first_after(tables: Tables, c: int, time: float) -> int:
    condition, slots = tables.conditions[c], tables.index.shape[1]
    slot = min(max((time - condition.index_start) * condition.index_pace, 0.0), slots - 1.0)
    j = int64(tables.index[c, int(slot)])
    while j < condition.stop and tables.peaks[j].time < time:
        j += 1
    return j
