"""Finds every m/z on which peaks agree, and weighs it by its likelihood ratio over all conditions.

A hypothesis says that an ion of some m/z is there. Its weight is the odds of that against its peaks
being unexplained ones. Each condition gives a factor: for a peak of its own, how well time and level
agree, over the density of unexplained peaks; otherwise the chance that the ion would not show there.
"""

import math
from dataclasses import dataclass

import numpy as np

from unlap.laps.evidence import Evidence
from unlap.laps.observe import GATE, first_after, lap_and_phase, observe
from unlap.model.arrays import Floats, Ints, Records, kernel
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

_LEAST_WEIGHT = 1e-3
_MOST_MATCHES = 20_000_000


@dataclass(frozen=True, slots=True, eq=False)
class Hypotheses:
    rows: Records
    matches: Records

    def __getitem__(self, which: Ints) -> "Hypotheses":
        return Hypotheses(self.rows.take(which), self.matches.take(which, axis=0))


def search(
    evidence: Evidence,
    target_roots: Floats,
    shifts_us: Floats,
    seeds: Records | None,
) -> Hypotheses:
    """Search once for each row of `shifts_us`, which moves each condition's peaks: zeros, or a decoy.

    Unknowns start from two peaks among `seeds`, a mask. With None, only targets are tried.
    """
    count = evidence.conditions.size
    capacity = 256 + 32 * evidence.peaks.size + target_roots.size * count * len(shifts_us) // 4
    mask = np.zeros(evidence.peaks.size, bool) if seeds is None else seeds
    tables = (evidence.peaks, evidence.known, evidence.conditions, evidence.index, evidence.model)
    for _ in range(8):
        capacity = min(capacity, _MOST_MATCHES // count)
        rows, matches = np.empty(capacity, HYPOTHESIS), np.empty((capacity, count), MATCH)
        found = _search(*tables, target_roots, shifts_us, mask, np.empty(mask.size, np.int64), rows, matches)
        if found < capacity:
            return Hypotheses(rows[:found], matches[:found])
        if capacity == _MOST_MATCHES // count:
            break
        capacity *= 8
    raise InputError(
        "the peaks agree by chance on too many masses to weigh them all; "
        "narrow mz_range, or check timing_sigma_ns and the unit of the times"
    )


@kernel
def _search(
    peaks: Records,
    known: Records,
    conditions: Records,
    index: Records,
    models: Records,
    target_roots: Floats,
    shifts: Floats,
    seeds: Records,
    holder: Records,
    rows: Records,
    matches: Records,
) -> int:
    """Returns how many rows it filled: all of them if it ran out."""
    model, count, found = models[0], conditions.size, 0
    none = np.int64(-1)  # a literal would compile a second _weigh
    for replicate in range(shifts.shape[0]):
        shift = shifts[replicate]
        for j in range(holder.size):
            holder[j] = -1
        for first in range(count):
            one = conditions[first]
            for target in range(target_roots.size):
                root = target_roots[target]
                lap, phase = lap_and_phase(model, one, root)
                time = (model.a + lap * model.b) * root - shift[first]
                j = first_after(peaks, one, index, first, time - one.reach)
                near = j < one.stop and peaks[j].time < time + one.reach
                if near or phase < model.dead + EDGE or phase > 1 - EDGE:
                    row = rows[found]
                    row.root, row.target, row.replicate = root, target, replicate
                    found += _weigh(
                        peaks,
                        known,
                        conditions,
                        index,
                        model,
                        shift,
                        row,
                        matches[found],
                        first,
                        none,
                        none,
                        none,
                    )
                    if found == rows.size:
                        return found
            for i in range(one.start, one.stop if first < count - 1 else 0):
                for lap in range(peaks[i].first_lap, peaks[i].last_lap + 1 if seeds[i] else 0):
                    path = model.a + lap * model.b
                    root = (peaks[i].time + shift[first]) / path
                    phase = (peaks[i].time + shift[first] - one.eject) / (model.b * root) - model.exit
                    if one.lapped and phase < model.dead:
                        continue
                    for second in range(first + 1, count):
                        other = conditions[second]
                        other_lap, phase = lap_and_phase(model, other, root)
                        other_path = model.a + other_lap * model.b
                        time = other_path * root - shift[second]
                        spread = peaks[i].variance * (other_path / path) ** 2
                        j = first_after(peaks, other, index, second, time - other.reach)
                        while phase >= model.dead and j < other.stop and peaks[j].time < time + other.reach:
                            close = (peaks[j].time - time) ** 2 < GATE**2 * (spread + peaks[j].variance)
                            held = (
                                holder[i] >= 0
                                and holder[i] == holder[j]
                                and matches[holder[i], first].lap == lap
                            )
                            if close and seeds[j] and not held and not _unlike(peaks[i], peaks[j]):
                                row, match = rows[found], matches[found]
                                row.root, row.target, row.replicate = root, -1, replicate
                                if _weigh(
                                    peaks,
                                    known,
                                    conditions,
                                    index,
                                    model,
                                    shift,
                                    row,
                                    match,
                                    first,
                                    i,
                                    second,
                                    j,
                                ):
                                    _hold(match, np.int64(found), holder)
                                    found += 1
                                    if found == rows.size:
                                        return found
                            j += 1
    return found


@kernel
def _unlike(one: Records, other: Records) -> bool:
    """Peaks so different in level do not start an ion, though they may join one."""
    return bool((one.level - other.level) ** 2 > GATE**2 * (one.level_variance + other.level_variance))


@kernel
def _hold(match: Records, found: int, holder: Records) -> None:
    """Every pair of an ion's peaks leads to it. Once four agree, the other pairs need not be tried."""
    own = 0
    for c in range(match.size):
        own += match[c].peak >= 0
    for c in range(match.size if own >= 4 else 0):
        if match[c].peak >= 0:
            holder[match[c].peak] = found


@kernel
def _weigh(
    peaks: Records,
    known: Records,
    conditions: Records,
    index: Records,
    model: Records,
    shift: Floats,
    row: Records,
    match: Records,
    first: int,
    i: int,
    second: int,
    j: int,
) -> bool:
    """Complete a hypothesis from peak i of the first condition and j of the second, or from a target.

    The root and the level are weighted means that each new peak refines. The product of each peak's
    likelihood given those before it is then the likelihood integrated over both.
    """
    start, count = row.root, conditions.size
    if row.target >= 0:
        precision, weight = 1e30, model.target_odds
    else:  # a start so vague that the first peak alone fixes the root; half the ions even in m, half in log m
        prior = start / (model.root_high**2 - model.root_low**2)
        prior += 0.5 / (start * math.log(model.root_high / model.root_low))
        precision, weight = 1.0, model.ions * prior * math.sqrt(2 * math.pi)
    pull = level_precision = level_sum = 0.0
    absence = 1.0
    for step in range(-2, count):
        c, only = (first, i) if step == -2 else (second, j) if step == -1 else (step, -1)
        if c < 0 or (step >= 0 and (c == first or c == second)):  # noqa: PLR1714, SIM109
            continue
        root, level = start + pull / precision, level_sum / level_precision
        own, other, k, lap, variance = observe(
            peaks,
            known,
            conditions[c],
            index,
            c,
            model,
            shift[c],
            root,
            1 / precision,
            level,
            1 / level_precision,
            only,
        )
        if k < 0 or (step >= 0 and own <= other):
            if step < 0:
                return False
            match[c].peak = -1
            absence *= other
            continue
        match[c].peak, match[c].lap, match[c].drop = k, lap, variance
        weight = min(weight * own, 1e200)
        path = model.a + lap * model.b
        precision += path**2 / variance
        pull += path * (peaks[k].time + shift[c] - path * start) / variance
        if not math.isnan(peaks[k].level):
            level_precision += 1 / peaks[k].level_variance
            level_sum += peaks[k].level / peaks[k].level_variance
    if row.target < 0 and weight * absence < 0.1 * _LEAST_WEIGHT:
        return False
    row.root, row.root_variance = start + pull / precision, 1 / precision
    row.level, row.level_variance = level_sum / level_precision, 1 / level_precision
    for c in range(count):  # now that all is known: each absence anew, and each peak given the others
        k, rest, rest_pull, rest_levels, rest_sum = (
            np.int64(match[c].peak),
            precision,
            pull,
            level_precision,
            level_sum,
        )
        if k >= 0:
            path, variance = model.a + match[c].lap * model.b, match[c].drop
            rest -= path**2 / variance
            rest_pull -= path * (peaks[k].time + shift[c] - path * start) / variance
            if not math.isnan(peaks[k].level):
                rest_levels -= 1 / peaks[k].level_variance
                rest_sum -= peaks[k].level / peaks[k].level_variance
        level = rest_sum / rest_levels if rest_levels > 1e-6 else np.nan
        own, other, _, _, _ = observe(
            peaks,
            known,
            conditions[c],
            index,
            c,
            model,
            shift[c],
            start + rest_pull / rest,
            1 / rest,
            level,
            1 / rest_levels,
            k,
        )
        if k >= 0:
            match[c].drop = other / max(own, other)
        else:
            match[c].drop = other
            weight *= other
    row.weight = weight
    return bool(row.target >= 0 or weight > _LEAST_WEIGHT)
