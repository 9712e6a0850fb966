"""A saturated peak has a flat top: a run of equal samples, or a plateau with noise on it."""

import statistics

import numpy as np

from unlap.model.arrays import Floats
from unlap.model.constants import TINY
from unlap.peaks.signal import Record, median, rebin, robust_spread, subsample
from unlap.peaks.survey import Excursion

_SHOULDER = 0.9  # a plateau's length is taken at this share of its height
_FLAT, _SURELY_FLAT = 0.52, 0.82  # that length over the FWHM; a Gaussian has 0.39, a flat pair of them 0.66
_BINS_PER_TOP = 24  # samples are summed until a peak is under twice so many bins wide
_MIN_SAMPLES = 4  # on a plateau
_MAX_BEND = 0.05  # the ends of the middle half of a flat top lie within this share of its height
_MIN_SIGMAS = 10  # a lower peak is flat by chance too often
# In chi-square: by so much a clipped peak must fit better than a pair. At 6, one clean simulated peak
# in 100 was flagged.
_MIN_EVIDENCE = 10.0
_SAME_HEIGHT = 0.05  # all plateaus of a record lie within this share of the first


def flat_tops(record: Record, tallest: Excursion, counting: bool) -> list[tuple[int, int]]:
    """Return the first and last sample of each flat top."""
    noisy = _plateaus(record, tallest, counting) if tallest.sigmas > _MIN_SIGMAS / 2 else []
    exact = _equal_runs(record, tallest.sign, counting)
    # Where the runs of equal samples fill a plateau, they tell its ends better.
    noisy = [
        (a, b)
        for a, b in noisy
        if not any(a <= last and first <= b and last - first > (b - a) / 2 for first, last in exact)
    ]
    return sorted(
        noisy
        + [(first, last) for first, last in exact if not any(a <= last and first <= b for a, b in noisy)]
    )


def _equal_runs(record: Record, sign: int, counting: bool) -> list[tuple[int, int]]:
    """Return each run at the furthest value that is too long to be chance."""
    samples, extremes = record.samples, record.highs if sign > 0 else record.lows
    top = extremes.max() if sign > 0 else extremes.min()
    starts = (extremes == top).nonzero()[0] * record.block
    if starts.size == 1 and np.count_nonzero(samples[starts[0] : starts[0] + record.block] == top) < 3:
        return []
    at = (starts[:, None] + np.arange(record.block)).ravel()
    at = at[at < samples.size]
    at = at[samples[at] == top]
    if at.size < 3 or at.size > samples.size // 4:
        return []
    level = median(subsample(samples))
    if sign * (top - level) < 10 * (np.sqrt(level + 25) if counting else robust_spread(samples)):
        return []
    runs = np.split(at, np.flatnonzero(np.diff(at) > 2) + 1)
    return [(int(run[0]), int(run[-1])) for run in runs if run.size >= 3]


def _plateaus(record: Record, tallest: Excursion, counting: bool) -> list[tuple[int, int]]:
    """Return the plateau of the tallest peak if it is clipped, and then those of others of its height."""
    merged, reach = max(int(tallest.width / _BINS_PER_TOP), 1), int(3 * tallest.width) + 4
    start, width = max(tallest.top - reach, 0), tallest.width / merged
    near = tallest.sign * rebin(record.samples[start : tallest.top + reach], merged)
    level, top = float(np.sort(near)[near.size // 10]), min((tallest.top - start) // merged, near.size - 1)
    if (found := _plateau(near - level, top)) is None:
        return []
    first, last, height, flatness = found
    if flatness < _SURELY_FLAT and not _is_clipped(near - level, first, last, height, counting):
        return []
    net, reach = tallest.sign * rebin(record.samples, merged) - level, reach // merged
    high, tops = (
        np.flatnonzero(net > (1 - _SAME_HEIGHT) * height),
        {(start + first * merged, start + (last + 1) * merged - 1)},
    )
    for run in np.split(high, np.flatnonzero(np.diff(high) > width / 2) + 1) if high.size else ():
        if abs(run[run.size // 2] - tallest.top / merged) > width:
            start = max(int(run[0]) - reach, 0)
            other = _plateau(net[start : run[-1] + reach], int(run[run.size // 2]) - start)
            if other and abs(other[2] / height - 1) < _SAME_HEIGHT:
                tops.add(((start + other[0]) * merged, (start + other[1] + 1) * merged - 1))
    return sorted(tops)


def _plateau(net: Floats, top: int) -> tuple[int, int, float, float] | None:
    """Return the ends, the height and the flatness of the top about a sample, if that is flat."""
    low = np.flatnonzero(net < net[top] / 2)
    if not 0 < (after := int(np.searchsorted(low, top))) < low.size:
        return None
    start, end = int(low[after - 1]) + 1, int(low[after])
    middle = net[start + (end - start) // 4 : end - (end - start) // 4].tolist()
    if len(middle) < 3 or (height := statistics.median(middle)) <= 0:
        return None
    ends = (len(middle) + 2) // 5  # there a Gaussian is a tenth lower than on the whole
    if abs(sum(middle[:ends] + middle[-ends:]) / (2 * ends * height) - 1) > _MAX_BEND:
        return None
    first, last = (start + np.flatnonzero(net[start:end] >= _SHOULDER * height)[[0, -1]]).tolist()
    flatness = _length(net, first, last, _SHOULDER * height) / _length(net, start, end - 1, net[top] / 2)
    if flatness < _FLAT or last + 1 - first < _MIN_SAMPLES:
        return None
    scatter = float(np.sqrt(np.mean(np.diff(middle) ** 2) / 2))
    level = np.std(middle) < 1.5 * scatter + height / 100  # neither the dip of a pair nor the bend of a peak
    return (first, last, height, flatness) if level and height > _MIN_SIGMAS * scatter else None


def _length(net: Floats, first: int, last: int, level: float) -> float:
    """Return the distance between the crossings of a level just before `first` and just after `last`."""
    beyond = (
        (net[at] - level) / max(net[at] - net[at + side], TINY) for at, side in ((first, -1), (last, 1))
    )
    return float(last - first + sum(min(part, 1.0) for part in beyond))


def _is_clipped(net: Floats, first: int, last: int, height: float, counting: bool) -> bool:
    """Tell whether one clipped peak fits better than a pair, whose sum may be flat too but has no corners."""
    from scipy.optimize import least_squares  # it is slow to load, and few spectra come this far

    length = last + 1 - first
    start = max(first - length, 0)
    seen = net[start : last + length + 1] / height
    x = (start + np.arange(seen.size) - (first + last) / 2) / length
    x, seen = x[used := seen > 0.1], seen[used]  # below that, tails matter
    if x.size < 8:
        return False
    weights = 1 / np.sqrt(seen) if counting else 1.0

    def bell(centre: float, left: float, right: float) -> Floats:
        return np.asarray(np.exp(-0.5 * (x - centre) ** 2 * np.where(x < centre, left, right) ** 2))

    def clipped(p: Floats) -> Floats:
        return np.asarray(weights * (np.minimum(p[0], p[1] * bell(*p[2:])) - seen))

    def pair(p: Floats) -> Floats:
        return np.asarray(weights * (p[0] * bell(p[2], p[4], p[5]) + p[1] * bell(p[3], p[4], p[5]) - seen))

    one = least_squares(clipped, [1, 2, 0, 2.5, 2.5], max_nfev=30).cost
    two = least_squares(pair, [0.9, 0.9, -0.35, 0.35, 3, 3], max_nfev=30).cost
    return bool((two - one) * (x.size - 5) > _MIN_EVIDENCE * one)
