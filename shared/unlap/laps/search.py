"""Finds every m/z on which peaks agree, and weighs it by its likelihood ratio over all conditions.

A hypothesis says that an ion of some m/z is there. Its weight is the odds of that against its peaks
being unexplained ones. Each condition gives a factor: for a peak of its own, how well time and level
agree, over the density of unexplained peaks; otherwise the chance that the ion would not show there.
"""

import math
from dataclasses import dataclass

import numpy as np

from unlap.laps.evidence import Evidence, Tables
from unlap.laps.observe import GATE, first_after, lap_and_phase, observe
from unlap.model.arrays import Bools, Floats, Ints, Records, int64, kernel
from unlap.model.errors import InputError
from unlap.model.law import EDGE

HYPOTHESIS = np.dtype(
    [(name, float) for name in ("root", "root_variance", "level", "level_variance", "weight")]
    + [(name, np.int64) for name in ("target", "replicate")]
)
MATCH = np.dtype([("peak", np.int32), ("lap", np.int32), ("drop", float)])
"""A hypothesis's peak in one condition, and the factor on its weight if it must do without that peak.

Where it has none, `peak` is -1 and `drop` is the factor that its absence gave.
"""

_Sums = tuple[float, float, float, float]

_LEAST_WEIGHT = 1e-3
_MOST_MATCHES = 20_000_000


@dataclass(frozen=True, slots=True, eq=False)
class Hypotheses:
    rows: Records
    matches: Records

    def __getitem__(self, which: Ints) -> "Hypotheses":
        return Hypotheses(self.rows.take(which), self.matches.take(which, axis=0))


def search(evidence: Evidence, target_roots: Floats, shifts_us: Floats, seeds: Bools | None) -> Hypotheses:
    """Search once for each row of `shifts_us`, which moves each condition's peaks: zeros, or a decoy.

    Unknowns start from two peaks among `seeds`, a mask. With None, only targets are tried.
    """
    count, most = evidence.conditions.size, _MOST_MATCHES // evidence.conditions.size
    capacity = 256 + 32 * evidence.peaks.size + target_roots.size * count * len(shifts_us) // 4
    mask = np.zeros(evidence.peaks.size, bool) if seeds is None else seeds
    holders = np.empty(mask.size, np.int64)
    while True:
        capacity = min(capacity, most)
        rows, matches = np.empty(capacity, HYPOTHESIS), np.empty((capacity, count), MATCH)
        found = _search(evidence.tables, target_roots, shifts_us, mask, holders, rows, matches)
        if found < capacity:
            return Hypotheses(rows[:found], matches[:found])
        if capacity == most:
            raise InputError(
                "the peaks agree by chance on too many masses to weigh them all; "
                "narrow mz_range, or check timing_sigma_ns and the unit of the times"
            )
        capacity *= 8


@kernel
def _search(
    tables: Tables,
    roots: Floats,
    shifts: Floats,
    seeds: Bools,
    holders: Ints,
    rows: Records,
    matches: Records,
) -> int:
    """Returns how many rows it filled: all of them if it ran out."""
    found, count = int64(0), tables.conditions.size
    for replicate in range(shifts.shape[0]):
        start, shift = found, shifts[replicate]
        for j in range(holders.size):
            holders[j] = -1
        for c in range(count):
            found = _from_targets(tables, roots, shift, c, rows, matches, found)
            for i in range(tables.conditions[c].start, tables.conditions[c].stop):
                if seeds[i] and c < count - 1:
                    found = _from_peak(tables, shift, c, i, seeds, holders, rows, matches, found)
        for h in range(start, found):
            rows[h].replicate = replicate
    return found


@kernel
def _from_targets(
    tables: Tables, roots: Floats, shift: Floats, c: int, rows: Records, matches: Records, found: int
) -> int:
    """Add a hypothesis for each target that has a peak in condition c."""
    model, condition, none = tables.model[0], tables.conditions[c], int64(-1)
    for target in range(roots.size):
        lap, phase = lap_and_phase(model, condition, roots[target])
        time = (model.a + lap * model.b) * roots[target] - shift[c]
        j = first_after(tables, c, time - condition.reach)
        near = j < condition.stop and tables.peaks[j].time < time + condition.reach
        if (near or phase < model.dead + EDGE or phase > 1 - EDGE) and found < rows.size:
            rows[found].root, rows[found].target = roots[target], target
            found += _weigh(tables, shift, rows[found], matches[found], (c, none, none, none))
    return found


@kernel
def _from_peak(
    tables: Tables,
    shift: Floats,
    first: int,
    i: int,
    seeds: Bools,
    holders: Ints,
    rows: Records,
    matches: Records,
    found: int,
) -> int:
    """Add a hypothesis for each rung of peak i's ladder that meets a peak in a later condition."""
    peaks, model, condition = tables.peaks, tables.model[0], tables.conditions[first]
    for lap in range(peaks[i].first_lap, peaks[i].last_lap + 1):
        path = model.a + lap * model.b
        root = (peaks[i].time + shift[first]) / path
        if condition.lapped and (path * root - condition.eject) / (model.b * root) - model.exit < model.dead:
            continue
        for second in range(first + 1, tables.conditions.size):
            other = tables.conditions[second]
            other_lap, phase = lap_and_phase(model, other, root)
            other_path = model.a + other_lap * model.b
            time, spread = other_path * root - shift[second], peaks[i].variance * (other_path / path) ** 2
            j = first_after(tables, second, time - other.reach) if phase >= model.dead else other.stop
            while j < other.stop and peaks[j].time < time + other.reach and found < rows.size:
                close = (peaks[j].time - time) ** 2 < GATE**2 * (spread + peaks[j].variance)
                held = holders[i] >= 0 and holders[i] == holders[j] and matches[holders[i], first].lap == lap
                if close and seeds[j] and not held and not _unlike(peaks[i], peaks[j]):
                    rows[found].root, rows[found].target = root, -1
                    if _weigh(tables, shift, rows[found], matches[found], (first, i, second, j)):
                        _hold(matches[found], found, holders)
                        found += 1
                j += 1
    return found


@kernel
def _unlike(one: Records, other: Records) -> bool:
    """Peaks so different in level do not start an ion, though they may join one."""
    return bool((one.level - other.level) ** 2 > GATE**2 * (one.level_variance + other.level_variance))


@kernel
def _hold(match: Records, found: int, holders: Ints) -> None:
    """Every pair of an ion's peaks leads to it. Once four agree, the other pairs need not be tried."""
    own = 0
    for c in range(match.size):
        own += match[c].peak >= 0
    for c in range(match.size if own >= 4 else 0):
        if match[c].peak >= 0:
            holders[match[c].peak] = found


@kernel
def _weigh(
    tables: Tables, shift: Floats, row: Records, match: Records, seed: tuple[int, int, int, int]
) -> bool:
    """Complete a hypothesis from its seed: two conditions, each with its peak, or -1 where that is open.

    The root and the level are weighted means that each new peak refines. The product of each peak's
    likelihood given those before it is then the likelihood integrated over both.
    """
    model, start = tables.model[0], row.root
    first, i, second, j = seed
    if row.target >= 0:
        sums, weight = (1e30, 0.0, 0.0, 0.0), model.target_odds
    else:  # so vague that the first peak alone fixes the root. Half the ions are even in m, half in log m.
        prior = start / (model.root_high**2 - model.root_low**2)
        prior += 0.5 / (start * math.log(model.root_high / model.root_low))
        sums, weight = (1.0, 0.0, 0.0, 0.0), model.ions * prior * math.sqrt(2 * math.pi)
    absence = 1.0
    for step in range(-2, match.size):
        c, only = (first, i) if step == -2 else (second, j) if step == -1 else (step, -1)
        if c < 0 or (step >= 0 and (c - first) * (c - second) == 0):
            continue
        own, other, k, lap, variance = observe(tables, c, shift[c], _estimate(start, sums), only)
        if k >= 0 and (step < 0 or own > other):
            match[c].peak, match[c].lap, match[c].drop = k, lap, variance  # `drop` is borrowed for now
            weight = min(weight * own, 1e200)
            sums = _include(tables, sums, start, match[c], shift[c], 1.0)
        elif step < 0:
            return False
        else:
            match[c].peak = -1
            absence *= other
    if row.target < 0 and weight * absence < 0.1 * _LEAST_WEIGHT:
        return False
    row.root, row.root_variance, row.level, row.level_variance = _estimate(start, sums)
    for c in range(match.size):  # now that all is known: each absence anew, and each peak given the others
        k = int64(match[c].peak)
        rest = _include(tables, sums, start, match[c], shift[c], -1.0) if k >= 0 else sums
        own, other, _, _, _ = observe(tables, c, shift[c], _estimate(start, rest), k)
        match[c].drop = other / max(own, other) if k >= 0 else other
        weight *= 1.0 if k >= 0 else other
    row.weight = weight
    return bool(row.target >= 0 or weight > _LEAST_WEIGHT)


@kernel
def _include(tables: Tables, sums: _Sums, start: float, match: Records, shift: float, sign: float) -> _Sums:
    """Add a peak to, or take it from, the weights and weighted sums of root less `start`, and of level."""
    peak = tables.peaks[match.peak]
    path = tables.model[0].a + match.lap * tables.model[0].b
    pull = sign * path * (peak.time + shift - path * start) / match.drop
    weight = 0.0 if math.isnan(peak.level) else sign / peak.level_variance
    level = 0.0 if math.isnan(peak.level) else peak.level
    return sums[0] + sign * path**2 / match.drop, sums[1] + pull, sums[2] + weight, sums[3] + weight * level


@kernel
def _estimate(start: float, sums: _Sums) -> tuple[float, float, float, float]:
    level = sums[3] / sums[2] if sums[2] > 1e-6 else np.nan
    return start + sums[1] / sums[0], 1 / sums[0], level, 1 / sums[2]
