"""Finds every m/z on which peaks agree, and weighs it by its likelihood ratio (Eq. 5).

A hypothesis says that an ion of some m/z is there. Its weight is the odds of that against its peaks
being unexplained ones: the prior for such an ion, times each condition's likelihood ratio.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unlap.laps.beam import (
    MIN_SEED_CLEAN,
    NEAR_CONDITIONS,
    Seed,
    empty_beam,
    fill_beam,
    mass_prior,
    pair_ratio,
    place_in,
    seed_on_lap,
)
from unlap.laps.likelihood import SupposedIon, first_after, likeliest_lap, likelihood, predict
from unlap.laps.numerics import record_type
from unlap.laps.tables import KernelTables, PeakTables
from unlap.model.arrays import Bools, Floats, Ints, Records, int64, kernel
from unlap.model.errors import InputError

# A hypothesis's `target` is -1 for an unknown, and its `replicate` is the search that found it.
HYPOTHESIS = record_type("sqrt_mz variance log_intensity log_variance weight", "target replicate")
# A hypothesis's peak in one condition or -1, and the factor on its weight for doing without a peak there.
MATCH = np.dtype([("peak", np.int32), ("lap", np.int32), ("drop", float)])
TARGET = record_type("sqrt_mz variance")  # where a target is expected on the tables' scale, and how surely
NO_TARGETS: Records = np.zeros(0, TARGET)
# An ion that the last search left beyond doubt: two conditions with its peaks there, and the first one's lap.
SETTLED = record_type("", "first i second j lap")
NONE_SETTLED: Records = np.zeros(0, SETTLED)
FIRM_ODDS = 1e3  # no newcomer could win a peak from an ion that holds it at these odds

_MAX_MATCHES = 20_000_000  # 320 MB
_EXACT = 1e-30  # the variance that stands for none
_MIN_PRECISION = 1e-6  # less than this is what rounding leaves of a sum whose terms were all taken out
_MAX_WEIGHT = 1e200  # keeps the odds finite
_OVERWHELMING = 1e20  # no rival could win a peak from a hypothesis of this weight
_HOPELESS = 1e-6  # further conditions do not lift a weight from this share of the least that is kept
_MAX_DROP = 1e-2  # an ion that can do without a peak more easily than this may yet lose it to another
_ABSENCE_MARGIN = 10  # absences may turn out so much milder once all of an ion's peaks are known


class _Sums(NamedTuple):
    """The sums behind two weighted means: of sqrt(m/z) less a starting value, and of log intensity."""

    precision: float
    moment: float
    log_precision: float
    log_moment: float


_SUMS = record_type(" ".join(_Sums._fields))


class _SearchSpace(NamedTuple):
    """The search's workspace. It fills `rows` and `matches`, starting from the peaks marked in `seeds`.

    `holders[j]` is a well-supported hypothesis with peak j, and `spent[j]` says that its owner is beyond
    doubt. `free[j]` is the first seed from j on that no settled ion has. `beam` holds the best laps of one
    peak, and `sums[c]` is condition c's part of _Sums.
    """

    seeds: Bools
    holders: Ints
    spent: Bools
    free: Ints
    beam: Records
    sums: Records
    rows: Records
    matches: Records


@dataclass(frozen=True, slots=True, eq=False)
class Hypotheses:
    """Supposed ions: a row of HYPOTHESIS for each, and a row of MATCH with a column for each condition."""

    rows: Records
    matches: Records

    def __getitem__(self, which: Ints) -> "Hypotheses":
        return Hypotheses(self.rows.take(which), self.matches.take(which, axis=0))


def search(
    tables: PeakTables,
    targets: Records,
    shifts_us: Floats,
    seeds: Bools | None,
    settled: Records = NONE_SETTLED,
    min_share: float = 0.0,
) -> Hypotheses:
    """Search once for each row of `shifts_us`, which moves each condition's peaks: zeros, or a decoy.

    Unknowns start from two peaks among `seeds`, a mask. With None, only targets are tried. The `settled`
    ions are weighed first, and if one is still firm, its peaks start no other. A peak's lap is passed over
    if it has less than `min_share` of the best one's score.
    """
    count, peaks = tables.conditions.size, tables.peaks.size
    capacity, limit = 256 + 32 * peaks + targets.size * count * len(shifts_us) // 4, _MAX_MATCHES // count
    mask = np.zeros(peaks, bool) if seeds is None else seeds
    holders, spent, free = np.empty(peaks, np.int64), np.empty(peaks, bool), np.empty(peaks + 1, np.int64)
    beam, sums = empty_beam(np.count_nonzero(mask) - 2 * settled.size), np.empty(count, _SUMS)
    while True:
        capacity = min(capacity, limit)
        rows, matches = np.empty(capacity, HYPOTHESIS), np.empty((capacity, count), MATCH)
        work = _SearchSpace(mask, holders, spent, free, beam, sums, rows, matches)
        found = _search(tables.for_kernels, targets, settled, shifts_us, min_share, work)
        if found < capacity:
            return Hypotheses(rows[:found], matches[:found])
        if capacity == limit:
            raise InputError(
                "the peaks agree by chance on too many masses to weigh them all; "
                "narrow mz_range, or check timing_sigma_ns and the unit of the times"
            )
        capacity *= 8


@kernel
def _search(
    tables: KernelTables,
    targets: Records,
    settled: Records,
    shifts: Floats,
    min_share: float,
    work: _SearchSpace,
) -> int:
    """Run the searches, and return how many rows were filled: all of them if they ran out."""
    found, count, peaks = int64(0), tables.conditions.size, tables.peaks.size
    free, beam = work.free, work.beam
    for replicate in range(shifts.shape[0]):
        start, shift = found, shifts[replicate]
        for j in range(peaks):
            work.holders[j], work.spent[j] = -1, False
        found = _from_settled(tables, settled, shift, work, found)
        free[peaks] = peaks
        for j in range(peaks - 1, -1, -1):
            free[j] = j if work.seeds[j] and not work.spent[j] else free[j + 1]
        for c in range(count):
            found = _from_targets(tables, targets, shift, c, work, found)
            for i in range(tables.conditions[c].start, tables.conditions[c].stop):
                if free[i] == i and not work.spent[i] and free[tables.conditions[c].stop] < peaks:
                    size, best = fill_beam(tables, shift, c, i, free, beam), 0.0
                    for k in range(size):
                        best = max(best, beam[k].score)
                    for k in range(size):
                        if beam[k].score >= min_share * best:
                            seed = seed_on_lap(tables, shift, c, i, beam[k].lap)
                            found = _from_seed(tables, shift, seed, work, found)
        for h in range(start, found):
            work.rows[h].replicate = replicate
    return found


@kernel
def _from_settled(
    tables: KernelTables, settled: Records, shift: Floats, work: _SearchSpace, found: int
) -> int:
    """Add a hypothesis for each settled ion that still fits, and mark the peaks of the firm ones as spent."""
    for k in range(min(settled.size, work.rows.size - found)):
        ion, row, match = settled[k], work.rows[found], work.matches[found]
        row.sqrt_mz, row.target = seed_on_lap(tables, shift, ion.first, ion.i, ion.lap).sqrt_mz, -1
        if row.sqrt_mz and _weigh(tables, shift, work, found, (ion.first, ion.i, ion.second, ion.j)):
            for c in range(match.size if row.weight > FIRM_ODDS else 0):
                if match[c].peak >= 0 and match[c].drop < _MAX_DROP:
                    work.spent[match[c].peak] = True
            found += 1
    return found


@kernel
def _from_targets(
    tables: KernelTables, targets: Records, shift: Floats, c: int, work: _SearchSpace, found: int
) -> int:
    """Add a hypothesis for each target that has a peak in condition c."""
    condition, none, rows = tables.conditions[c], int64(-1), work.rows
    for k in range(targets.size):
        lap, row = likeliest_lap(tables, c, targets[k].sqrt_mz)
        path, time, variance = predict(tables, c, targets[k].sqrt_mz, lap, row)
        reach = condition.reach + tables.tuning[0].gate * math.sqrt(variance + path**2 * targets[k].variance)
        j = first_after(tables, c, time - shift[c] - reach)
        near = j < condition.stop and tables.peaks[j].time < time - shift[c] + reach
        if (near or tables.phases[row].clean < 1 - MIN_SEED_CLEAN) and found < rows.size:
            rows[found].sqrt_mz, rows[found].variance = targets[k].sqrt_mz, targets[k].variance
            rows[found].target = k
            found += _weigh(tables, shift, work, found, (c, none, none, none))
    return found


@kernel
def _from_seed(tables: KernelTables, shift: Floats, seed: Seed, work: _SearchSpace, found: int) -> int:
    """Add a hypothesis for each peak of a later condition that the seed's m/z meets."""
    first, i, holders, rows, matches = seed.condition, seed.peak, work.holders, work.rows, work.matches
    for second in range(first + 1, min(first + 1 + NEAR_CONDITIONS, tables.conditions.size)):
        place = place_in(tables, shift, seed, second, work.free)
        j = place.first
        while j < tables.conditions[second].stop and tables.peaks[j].time < place.until and found < rows.size:
            held = holders[i] >= 0 and holders[i] == holders[j] and matches[holders[i], first].lap == seed.lap
            if not held and pair_ratio(tables, seed, place, j) > 0:
                rows[found].sqrt_mz, rows[found].target = seed.sqrt_mz, -1
                if _weigh(tables, shift, work, found, (first, i, second, j)):
                    _hold(work, found)
                    found += 1
            j = work.free[j + 1]
    return found


@kernel
def _hold(work: _SearchSpace, h: int) -> None:
    """Note a hypothesis of four peaks or more on them, so that their other pairs need not be tried.

    One of many peaks and overwhelming odds keeps its peaks from starting any other ion.
    """
    match, own = work.matches[h], 0
    for c in range(match.size):
        own += match[c].peak >= 0
    for c in range(match.size if own >= 4 else 0):
        if match[c].peak >= 0:
            work.holders[match[c].peak] = h
            work.spent[match[c].peak] |= own > NEAR_CONDITIONS and work.rows[h].weight > _OVERWHELMING


@kernel
def _weigh(
    tables: KernelTables, shift: Floats, work: _SearchSpace, h: int, seed: tuple[int, int, int, int]
) -> bool:
    """Complete hypothesis h from its seed: two conditions, each with its peak, or -1 where that is open.

    The mass and the intensity are weighted means that each new peak refines. The product of each peak's
    likelihood given those before it is then the likelihood integrated over both.
    """
    row, match = work.rows[h], work.matches[h]
    model, start, min_weight = tables.model[0], row.sqrt_mz, tables.tuning[0].min_weight
    first, i, second, j = seed
    if row.target >= 0:
        sums, weight = _Sums(1 / max(row.variance, _EXACT), 0.0, 0.0, 0.0), model.target_odds
    else:  # A variance of 1 is so vague that the first peak alone fixes the mass.
        sums, weight = (
            _Sums(1.0, 0.0, 0.0, 0.0),
            model.ions * mass_prior(tables, start) * math.sqrt(2 * math.pi),
        )
    absence, turn = 1.0, first if match.size > NEAR_CONDITIONS else 0  # among many, the nearest come first
    for step in range(-2, match.size):
        if step >= NEAR_CONDITIONS and row.target < 0 and weight * absence < _HOPELESS * min_weight:
            return False
        c, only = (
            (first, i) if step == -2 else (second, j) if step == -1 else ((step + turn) % match.size, -1)
        )
        if c < 0 or (step >= 0 and (c - first) * (c - second) == 0):
            continue
        result = likelihood(tables, c, shift[c], _estimate(start, sums), only, only >= 0)
        if result.peak >= 0 and (step < 0 or result.matched > result.unobserved):
            match[c].peak, match[c].lap, peak = result.peak, result.lap, tables.peaks[result.peak]
            weight = min(weight * result.matched, _MAX_WEIGHT)
            part = work.sums[c]
            part.precision, part.moment = result.precision, result.precision * (result.sqrt_mz - start)
            part.log_precision = part.log_moment = 0.0
            if not math.isnan(peak.log_intensity):
                part.log_precision = 1 / peak.log_variance
                part.log_moment = (peak.log_intensity + model.loss_per_lap * result.lap) / peak.log_variance
            sums = _add(sums, part, 1.0)
        elif step < 0:
            return False
        else:
            match[c].peak = -1
            absence *= result.unobserved
    if row.target < 0 and weight * absence < min_weight / _ABSENCE_MARGIN:
        return False
    row.sqrt_mz, row.variance, row.log_intensity, row.log_variance = _estimate(start, sums)
    for c in range(match.size):  # now that all is known: each absence anew, and each peak given the others
        k = int64(match[c].peak)
        rest = _add(sums, work.sums[c], -1.0) if k >= 0 else sums
        # A literal False would compile `likelihood` a second time.
        result = likelihood(tables, c, shift[c], _estimate(start, rest), k, np.bool_(False))  # type: ignore[arg-type]
        match[c].drop = result.unobserved / (max(result.matched, result.unobserved) if k >= 0 else 1.0)
        weight *= 1.0 if k >= 0 else result.unobserved
    row.weight = weight
    return bool(row.target >= 0 or weight > min_weight)


@kernel
def _add(sums: _Sums, part: Records, sign: float) -> _Sums:
    return _Sums(
        sums.precision + sign * part.precision,
        sums.moment + sign * part.moment,
        sums.log_precision + sign * part.log_precision,
        sums.log_moment + sign * part.log_moment,
    )


@kernel
def _estimate(start: float, sums: _Sums) -> SupposedIon:
    precision, moment, log_precision, log_moment = sums
    log_intensity = log_moment / log_precision if log_precision > _MIN_PRECISION else np.nan
    return SupposedIon(start + moment / precision, 1 / precision, log_intensity, 1 / log_precision)
