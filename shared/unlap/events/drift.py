"""This module follows a peak through a run, and says by how much it had drifted in each sweep.

Patterns of peaks are matched first, which finds drifts and jumps of many widths. The drift of a sweep is then
the weighted mean position of the followed peak in the sweeps around it, leaving out its own ions. So no ion
pulls itself toward the centre: the followed peak cannot turn into a spike, and keeps the shape of the others.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from unlap.events.landmark import (
    MIN_FWHM_BINS,
    Landmark,
    centre_of,
    match,
    pattern,
    sums,
    tallest_peak,
    weigh,
)
from unlap.events.sweeps import SweepCounts
from unlap.model.arrays import Bools, Floats, Ints

MAX_FOLLOWED = 2**18  # entries kept in memory; of a longer run, a random share is followed
MIN_IONS = 30  # in the followed peak; with fewer, only a drift of about its whole width could show
# The fall in chi-squared that counts as a drift. benchmarks/drift.py counts how often noise gives it.
_MIN_IMPROVEMENT = 10.0
_OWN_IONS = 100  # a slice with so many ions may correct itself, which narrows its peak by at most 0.5%
# These were chosen by judgement.
_MAX_STRETCHES, _STRETCH_SIGNIFICANCE = 256, 10.0  # of the stretches whose patterns are matched
# A stretch holds no beam if it is less like the others than this, or has no peak of three sigma.
_MIN_LIKENESS, _MIN_PATTERN = 0.5, np.log1p(3.0**2)
_JUMP_WIDTHS, _MAX_JUMP_SHARE = 2.0, 0.1  # where more stretches than that share jump, it is the usual motion
_NARROWED = 0.6  # matching is repeated in finer cells while it narrows the peak to less than this
_ROUNDS = 3  # the chosen number of times that a drift is estimated, each from the last estimate
_PAIRS = 20_000  # of ions, which give a width to a few percent
_POINTS, _IONS_PER_POINT = 200, 25  # of the curve that is reported


@dataclass(frozen=True, slots=True)
class Track:
    """A track gives the followed peak's `shift` from its mean `position` at each of `sweeps`, in bins.

    `residual` is the root mean square error of one shift, and `error` that of their mean over the run.
    `jumps` are the first and last sweeps between which the peak jumped. `points` has the rows sweep, ions,
    measured shift, its uncertainty, and applied shift.
    """

    position: float
    fwhm: float
    sweeps: Ints
    shift: Floats
    residual: float
    error: float
    jumps: list[tuple[int, int]]
    points: Floats

    def at(self, sweeps: Ints) -> Floats:
        return np.interp(sweeps, self.sweeps, self.shift)


def in_jumps(sweeps: Ints, jumps: list[tuple[int, int]]) -> Bools:
    inside = np.zeros(sweeps.size, bool)
    for first, last in jumps:
        inside |= (first <= sweeps) & (sweeps <= last)
    return inside


def sample_near(batches: Iterable[SweepCounts], first: float, last: float) -> SweepCounts:
    """Return the ions between two bins, or a random share of them that fits in `MAX_FOLLOWED` entries."""
    random, share = np.random.default_rng(0), 1.0
    parts, size = [SweepCounts(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64), np.zeros(0))], 0
    for ions in batches:
        parts.append(_thinned(ions[(first <= ions.bins) & (ions.bins <= last)], share, random))
        size += parts[-1].bins.size
        while size > MAX_FOLLOWED:
            parts, share = [_thinned(_joined(parts), 0.5, random)], share / 2
            size = parts[0].bins.size
    return _joined(parts)


def _thinned(ions: SweepCounts, share: float, random: np.random.Generator) -> SweepCounts:
    if share == 1:
        return ions
    counts = random.binomial(ions.counts.astype(np.int64), share).astype(float)
    return SweepCounts(ions.bins, counts, ions.sweeps, ions.per_sweep)[counts > 0]


def _joined(parts: list[SweepCounts]) -> SweepCounts:
    return SweepCounts(
        *(np.concatenate([getattr(part, name) for part in parts]) for name in SweepCounts.__slots__)
    )


def follow(ions: SweepCounts, tallest: Landmark, chosen: float | None = None) -> Track | None:
    """Follow the tallest peak, or the one at the bin `chosen`. Return None if it is too weak."""
    if ions.counts.sum() < MIN_IONS:
        return None
    coarse, peak, jumps = _match_stretches(ions, tallest)
    steady = ~in_jumps(ions.sweeps, jumps)
    ions, shift = ions[steady], coarse[steady]
    centre = centre_of(ions.bins - shift, ions.counts, peak.position if chosen is None else chosen, peak.fwhm)
    if centre is None or centre.ions < MIN_IONS:
        return None
    near = np.abs(ions.bins - shift - centre.position) < 4 * peak.fwhm
    ions, place = ions[near], centre.position + shift[near]
    sweeps, index = np.unique(ions.sweeps, return_inverse=True)
    for _ in range(_ROUNDS):
        weights, gain, variance = weigh(ions.bins - place, ions.counts, peak.fwhm)
        if not gain:
            return None
        weight = np.maximum(sums(index, weights), 1e-12)
        seen = sums(index, weights * (place + (ions.bins - place) / gain - centre.position)) / weight
        mean = float(weight @ seen / weight.sum())
        smoothed, residual, stretches = _smooth(seen - mean, weight, variance)
        place = centre.position + mean + smoothed[index]
    points = _points(sweeps, weight, seen - mean, smoothed, variance)
    error = max(residual / np.sqrt(stretches), np.sqrt(variance / weight.sum()))
    return Track(centre.position + mean, peak.fwhm, sweeps, smoothed, residual, error, jumps, points)


def _match_stretches(ions: SweepCounts, peak: Landmark) -> tuple[Floats, Landmark, list[tuple[int, int]]]:
    """Return each ion's coarse shift, the tallest peak once that is taken off, and the jumps."""
    count = int(np.clip((peak.significance / _STRETCH_SIGNIFICANCE) ** 2, 1, _MAX_STRETCHES))
    before = (np.cumsum(ions.counts) - ions.counts)[np.searchsorted(ions.sweeps, ions.sweeps)]
    _, starts, stretch = np.unique(
        (before / ions.counts.sum() * count).astype(np.int64), return_index=True, return_inverse=True
    )
    ends, shifts = np.append(starts[1:], stretch.size), np.zeros(starts.size)
    peak = replace(peak, fwhm=min(peak.fwhm, _momentary_width(ions, peak.fwhm)))
    for _ in range(_ROUNDS):
        bins = ions.bins - shifts[stretch]
        cells = ((bins - bins.min()) // peak.cell).astype(np.int64)
        size = int(cells.max()) + 1
        rows = [sums(cells[a:b], ions.counts[a:b], size) for a, b in zip(starts, ends, strict=True)]
        shifts += _chain([pattern(row, peak.fwhm / peak.cell) for row in rows]) * peak.cell
        shifts -= np.rint(np.median(shifts))
        bins = (ions.bins - shifts[stretch]).astype(np.int64)
        found, was = tallest_peak(sums(bins - bins.min(), ions.counts)), peak.fwhm
        peak = Landmark(found.position + bins.min(), found.fwhm, found.significance) if found else peak
        if peak.fwhm > _NARROWED * was:
            break
    first, last = ions.sweeps[starts], ions.sweeps[ends - 1]
    jumped = np.flatnonzero(np.abs(np.diff(shifts)) > _JUMP_WIDTHS * peak.fwhm)
    if jumped.size > _MAX_JUMP_SHARE * starts.size:
        jumped = jumped[:0]
    return shifts[stretch], peak, [(int(first[i]), int(last[i + 1])) for i in jumped]


def _momentary_width(ions: SweepCounts, widest: float) -> float:
    """Return the peaks' width without the drift, from the distances between ions that follow each other."""
    random = np.random.default_rng(0)
    few = _thinned(ions, min(_PAIRS / ions.counts.sum(), 1.0), random)
    bins, sweeps = (np.repeat(column, few.counts.astype(np.int64)) for column in (few.bins, few.sweeps))
    steps, reach = np.diff(bins[np.lexsort((random.random(bins.size), sweeps))]), int(5 * widest)
    steps = steps[np.abs(steps) <= reach]
    found = tallest_peak(sums(reach + steps, np.ones(steps.size), 2 * reach + 1))
    if found is None or abs(found.position - reach) > found.fwhm / 2:
        return widest
    return max(found.fwhm / 2**0.5, MIN_FWHM_BINS)  # a difference scatters by the root of two more


def _chain(patterns: list[Floats]) -> Floats:
    """Return each pattern's shift in cells, going both ways from the clearest with a growing template."""
    clearest = int(np.argmax([row.max() for row in patterns]))
    size, shifts = patterns[0].size, np.zeros(len(patterns))
    template = patterns[clearest].copy()
    for indices in (range(clearest + 1, len(patterns)), range(clearest - 1, -1, -1)):
        last = 0
        for i in indices:
            shift, likeness, _ = match(template, patterns[i], last, size)
            if likeness >= _MIN_LIKENESS and patterns[i].max() >= _MIN_PATTERN:
                last = shift
                template += np.pad(patterns[i], size)[size + shift : 2 * size + shift]
            shifts[i] = last
    return shifts


def _smooth(seen: Floats, weight: Floats, variance: float) -> tuple[Floats, float, float]:
    """Return the drift in each sweep, its error, and how many independent stretches it has.

    Weights fall exponentially with the distance in sweeps, which is the best smoother for a random walk.
    Their length is the one that predicts each sweep best from the others. The drift is 0 unless that
    prediction beats a constant.
    """
    from scipy.signal import lfilter  # half a second that a service which only sums does not need

    def around(values: Floats, decay: float) -> Floats:
        earlier, later = (lfilter([0, decay], [1, -decay], row) for row in (values, values[::-1]))
        total: Floats = earlier + later[::-1]
        return total

    size, total = seen.size, float(weight.sum())
    chi2 = float(weight @ seen**2) / variance
    best, least, stretches = np.zeros(size), chi2 - _MIN_IMPROVEMENT, 1.0
    for length in 2.0 ** np.arange(-1, np.log2(size)) if size > 1 else ():
        decay = float(np.exp(-1 / length))
        predicted = around(weight * seen, decay) / around(weight, decay)
        if (misfit := float(weight @ (seen - predicted) ** 2) / variance) < least:
            best, least, chi2, stretches = predicted, misfit, misfit, max(size / max(4 * length, 2), 1.0)
    own = weight >= _OWN_IONS
    # Mallows's Cp: a value that is fitted to itself costs 2, which makes it comparable with a prediction.
    misfit = float(weight[~own] @ (seen - best)[~own] ** 2) / variance + 2 * int(own.sum())
    if misfit < least:
        best, chi2, stretches = np.where(own, seen, best), misfit, max(stretches, float(own.sum()))
    excess = chi2 - size - 3 * np.sqrt(2 * size)  # what is beyond the counting noise's own chi-squared
    return best, float(np.sqrt(max(excess, stretches) * variance / total)), stretches


def _points(sweeps: Ints, weight: Floats, seen: Floats, applied: Floats, variance: float) -> Floats:
    count = int(np.clip(weight.sum() / _IONS_PER_POINT, 1, _POINTS))
    _, group = np.unique((sweeps - sweeps[0]) * count // (sweeps[-1] - sweeps[0] + 1), return_inverse=True)
    total = sums(group, weight)
    sweep, measured, used = (sums(group, weight * values) / total for values in (sweeps, seen, applied))
    return np.column_stack((sweep, total, measured, np.sqrt(variance / total), used))[total >= 1]
