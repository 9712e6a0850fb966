"""Finds peaks in a decoded spectrum, which is circular and has the same noise under a peak as beside it.

Their shape is the gate's pulse as much as the analyzer's, so they are measured by sums and not by a fit.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from unlap.decoding.hadamard.circular import smoothed
from unlap.model.arrays import Bools, Floats, Ints
from unlap.model.constants import TINY
from unlap.peaks.detect import THRESHOLD
from unlap.peaks.signal import robust_spread

MAX_REGIONS = 400  # bounds the time of the checks

_MIN_DIP = 0.15  # chosen: two maxima are two peaks if the spectrum dips by this share of the lower
_MIN_SMOOTHING = 0.4  # chosen: the narrowest Gaussian filter's sigma, in bins
_BINS_PER_SIGMA, _MIN_BINS = 3.55, 1.15  # that filter averages 2 sqrt(pi) sigma bins, and the narrowest 1.15


@dataclass(frozen=True, slots=True, eq=False)
class PeakRegion:
    """A peak's region is the bins `start` to `stop`, counted on past the record's end if need be."""

    start: int
    stop: int
    apex: int
    height: float

    def bins(self, size: int) -> Ints:
        return np.arange(self.start, self.stop) % size


def support_of(regions: list[PeakRegion], size: int, margin: int = 0) -> Bools:
    support = np.zeros(size, bool)
    for region in regions:
        start, length = (region.start - margin) % size, region.stop - region.start + 2 * margin
        support[start : start + length] = support[: max(start + length - size, 0)] = True
    return support


def find_regions(values: Floats, min_noise: float) -> list[PeakRegion]:
    """Find the peaks above a zero baseline, tallest first. Wider smoothing adds those that narrow misses."""
    regions: list[PeakRegion] = []
    top = int(values.argmax())
    around = np.roll(values, values.size // 2 - top) < values[top] / 2
    width = np.argmax(around[values.size // 2 :]) + np.argmax(around[values.size // 2 :: -1]) - 1
    smooth, last = values, 0.0
    for scale in max(width / 5, _MIN_SMOOTHING) * 3 ** np.arange(4):
        if regions and scale > values.size / 200:
            break
        smooth, last = smoothed(smooth, scale, last), scale
        noise = max(robust_spread(smooth), min_noise / np.sqrt(max(_BINS_PER_SIGMA * scale, _MIN_BINS)))
        regions += _regions_at(smooth, noise, support_of(regions, values.size, round(2 * scale)))
    return sorted(regions, key=lambda region: -region.height)[:MAX_REGIONS]


def _regions_at(smooth: Floats, noise: float, taken: Bools) -> list[PeakRegion]:
    """Find the runs of bins above the noise that pass the threshold, and cut them at their valleys.

    A region that holds a `taken` bin is left out.
    """
    origin = int(smooth.argmin())
    is_tall = (smooth > max(THRESHOLD * noise, TINY)) & ~taken
    if not is_tall.any():
        return []
    line, taken, is_tall = np.roll(smooth, -origin), np.roll(taken, -origin), np.roll(is_tall, -origin)
    is_above = np.concatenate(([False], line > max(noise, TINY), [False]))
    edges = np.flatnonzero(is_above[1:] != is_above[:-1]).reshape(-1, 2)
    runs = edges[np.unique(edges[:, 0].searchsorted(np.flatnonzero(is_tall), "right") - 1)].tolist()
    if len(runs) > MAX_REGIONS:
        runs.sort(key=lambda run: -line[run[0] : run[1]].max())
    regions = []
    for start, stop in runs[:MAX_REGIONS]:
        borders = [start, *(start + cut for cut in _valleys(line[start:stop], noise)), stop]
        for low, high in pairwise(borders):
            if not taken[low:high].any():
                apex = low + int(line[low:high].argmax())
                regions.append(PeakRegion(origin + low, origin + high, origin + apex, float(line[apex])))
    return regions


def _valleys(run: Floats, noise: float) -> list[int]:
    """Return each minimum with a clearly higher maximum on both sides since the last cut."""
    cuts, highest, lowest, at = [], 0.0, 0.0, 0
    rises = run[1:] > run[:-1]
    for i in (0, *((rises[1:] != rises[:-1]).nonzero()[0] + 1).tolist(), run.size - 1):  # where it turns
        value = float(run[i])
        dip = min(highest, value) - lowest
        if dip > max(THRESHOLD * noise, _MIN_DIP * min(highest, value)):
            cuts.append(at)
            highest, lowest, at = value, value, i
        elif value >= highest:
            highest, lowest, at = value, value, i
        elif value < lowest:
            lowest, at = value, i
    return cuts
