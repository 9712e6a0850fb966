"""This module finds the peak that is followed, its centre, and the shift between two patterns of peaks.

It assumes no peak shape, and works in bins. A drift moves all of a peak alike, so any point of it serves.
"""

from dataclasses import dataclass

import numpy as np

from unlap.model.arrays import Floats, Ints

MIN_SIGNIFICANCE = 5.0  # in standard deviations: noise reaches it less than once in a million bins
# These were chosen by judgement, and are tried by the tests on runs with no drift, weak peaks and jumps.
_CLEAR_SIGNIFICANCE = 7.0  # of a peak whose width can be read off
_CLUSTER_SHARE = 0.3  # one of ten equal peaks has this share of the significance of all as one
MIN_FWHM_BINS = 1.5  # a narrower peak is taken to be this wide, since its bins cannot show its width
_RIVAL_SHARE = 0.9  # a shift that matches this well, compared with the best, may be the true one
_WEIGHT_WIDTHS = 0.8  # the sigma of an ion's weight, in peak widths: 94% efficient for a Gaussian peak
_MIN_GAIN = 0.05  # below this the ions near the centre are background, and no peak
_MAX_STEPS, _SETTLED_WIDTHS = 60, 1e-4  # the search for a centre ends after so many, or so small a step
CELLS_PER_WIDTH = 4  # of the coarse histograms that are matched
# A pattern is looked for this far away: public MR-TOF runs lie up to 60 ppm from their calibration.
_REACH_PPM, _MIN_REACH_WIDTHS, _MAX_REACH_WIDTHS = 200, 40, 1000


@dataclass(frozen=True, slots=True)
class Landmark:
    """A landmark is a peak's position and full width at half maximum, in bins, and its significance."""

    position: float
    fwhm: float
    significance: float

    @property
    def cell(self) -> int:
        """The bins in one cell of a coarse histogram."""
        return max(int(self.fwhm / CELLS_PER_WIDTH), 1)

    def reach(self, tof_bins: float) -> int:
        """Return how many bins a peak at this flight time may move."""
        wanted = abs(tof_bins) * _REACH_PPM * 1e-6
        return int(np.clip(wanted, _MIN_REACH_WIDTHS * self.fwhm, _MAX_REACH_WIDTHS * self.fwhm))


@dataclass(frozen=True, slots=True)
class Centre:
    """A centre is where the ions' weighted distances cancel, with its uncertainty and the ions' weight."""

    position: float
    sigma: float
    ions: float


def tallest_peak(counts: Floats) -> Landmark | None:
    """Return the tallest peak of a histogram, or None if none stands out of the counting noise."""
    levels, merged, step = [], counts, 1
    while True:  # two cells are compared with the two on either side, in cells of 1, 2, 4... bins
        padded = np.pad(merged, (2, 3), constant_values=np.median(merged) if merged.size >= 8 else 0.0)
        pairs = padded[:-1] + padded[1:]
        middle, flanks = pairs[2:-2], (pairs[:-4] + pairs[4:]) / 2
        # The square root gives small counts, too, a standard deviation near one half.
        scores = (np.sqrt(middle + 3 / 8) - np.sqrt(flanks + 3 / 8)) * np.sqrt(8 / 3)
        levels.append((float(scores.max()), step, (int(scores.argmax()) + 1) * step - 0.5))
        if merged.size < 16:
            break
        merged, step = merge(merged, 2), step * 2
    if (best := max(levels)[0]) < MIN_SIGNIFICANCE:
        return None
    needed = max(_CLUSTER_SHARE * best, min(best, _CLEAR_SIGNIFICANCE))
    _, step, position = next(level for level in levels if level[0] >= needed)
    fwhm = 2.0 * step
    for _ in range(4):
        position, fwhm = _half_maximum(counts, position, fwhm)
    return Landmark(position, fwhm, best)


def _half_maximum(counts: Floats, position: float, fwhm: float) -> tuple[float, float]:
    """Return a better position and width, from the histogram smoothed over a sixth of the width."""
    cell, span = max(int(fwhm / 12), 1), int(10 * fwhm) + 8
    first = max(int(position) - span, 0)
    sigma = fwhm / 6 / cell
    values = smooth(np.pad(merge(counts[first : int(position) + span], cell), 1), sigma)
    bins = first + (np.arange(values.size) - 0.5) * cell - 0.5
    top = int(np.where(np.abs(bins - position) <= fwhm + 1, values, -np.inf).argmax())
    below = np.flatnonzero(values < (values[top] + np.quantile(values, 0.1)) / 2)
    left, right = max(below[below < top], default=0), min(below[below > top], default=values.size - 1)
    width = np.sqrt(max((right - left - 1) ** 2 - 8 * np.log(2) * sigma**2, 0)) * cell
    return float(np.interp((left + right) / 2, np.arange(bins.size), bins)), max(width, MIN_FWHM_BINS)


def sums(index: Ints, values: Floats, size: int = 0) -> Floats:
    """Return the sum of the values at each index."""
    return np.bincount(index, values, size).astype(float)


def merge(counts: Floats, cell: int) -> Floats:
    """Return the sums of every `cell` bins."""
    return np.add.reduceat(counts, np.arange(0, counts.size, cell))


def smooth(values: Floats, sigma: float) -> Floats:
    half = int(3 * sigma) + 1
    kernel = np.exp(-0.5 * (np.arange(-half, half + 1) / sigma) ** 2)
    return np.convolve(values, kernel / kernel.sum())[half:-half]


def weigh(distance: Floats, counts: Floats, fwhm: float) -> tuple[Floats, float, float]:
    """Return the weights of ions at these distances from a centre, their gain, and their variance.

    This is Welsch's M-estimator, in which far ions, such as a neighbouring peak's, count for nothing. A peak
    that lies d from the centre has a weighted mean distance of gain * d. With weights that sum to W, the
    variance of d is variance / W. The gain is 0 if there is no peak.
    """
    squares = (distance / (_WEIGHT_WIDTHS * fwhm)) ** 2
    single = np.exp(-0.5 * squares)
    weights = counts * single
    total = float(weights.sum())
    if total <= 0 or (gain := float(weights @ (1 - squares)) / total) < _MIN_GAIN:
        return weights, 0.0, np.inf
    variance = float(weights @ (single * distance**2)) / total / gain**2
    return weights, gain, max(variance, 1 / 12)  # an ion may lie anywhere in its bin


def centre_of(positions: Floats, counts: Floats, start: float, fwhm: float) -> Centre | None:
    """Climb from `start` to the centre of the nearest peak. Return None if there is none."""
    near = (np.abs(positions - start) < 6 * fwhm) & (counts > 0)
    positions, counts = positions[near], counts[near]
    for _ in range(_MAX_STEPS):
        weights, gain, variance = weigh(positions - start, counts, fwhm)
        if not (total := float(weights.sum())):
            return None
        step = float(weights @ (positions - start)) / total / max(gain, 0.5)
        start += step
        if abs(step) < _SETTLED_WIDTHS * fwhm:
            break
    return Centre(start, float(np.sqrt(variance / total)), total) if gain else None


def pattern(counts: Floats, fwhm: float) -> Floats:
    """Return a coarse histogram in a form in which all clear peaks count nearly alike."""
    values = smooth(counts, fwhm / 3) * fwhm  # about the ions within one width
    level = float(np.median(values))
    squared_significance: Floats = np.maximum(values - level - np.sqrt(level), 0) ** 2 / (1 + level + values)
    return np.log1p(squared_significance)


def match(template: Floats, other: Floats, expected: int, reach: int) -> tuple[int, float, bool]:
    """Return by how many cells one pattern lies later than the template, how alike they then are from 0 to
    1, and whether another shift fits nearly as well. Of such shifts, the nearest to `expected` is taken."""
    size = 1 << (template.size + other.size).bit_length()
    products = np.fft.irfft(np.fft.rfft(other, size) * np.fft.rfft(template, size).conj(), size)
    shifts = np.arange(max(expected - reach, -template.size), min(expected + reach, other.size) + 1)
    if not shifts.size or not (norm := float(np.sqrt((template @ template) * (other @ other)))):
        return expected, 0.0, False
    scores = np.pad(products[shifts] / norm, 1)
    if scores.max() <= 0:
        return expected, 0.0, False
    good = np.flatnonzero(scores >= _RIVAL_SHARE * scores.max())
    tops = [
        int(part[scores[part].argmax()]) for part in np.split(good, np.flatnonzero(np.diff(good) > 1) + 1)
    ]
    best = min(tops, key=lambda top: abs(shifts[top - 1] - expected))
    return int(shifts[best - 1]), float(scores[best]), len(tops) > 1
