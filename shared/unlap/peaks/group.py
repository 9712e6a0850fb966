"""A group of neighbouring peaks is fitted on the tails of all others, and judged by its residuals."""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from unlap.model.arrays import Bools, Floats, kernel, summing_kernel
from unlap.model.constants import TINY
from unlap.peaks import likelihood as lk
from unlap.peaks import shape as emg
from unlap.peaks.baseline import Baseline, level_at
from unlap.peaks.jacobian import TABLE_JACOBIAN_SIZE
from unlap.peaks.signal import Signal

# These are the columns of fitted peaks. PROMINENCE is a peak's height over that of the others beneath it.
AREA, POSITION, LOG_WIDTH, AREA_VARIANCE, POSITION_VARIANCE, WIDTH_VARIANCE = range(6)
REDUCED_CHI2, PROMINENCE = 6, 7

_FIRST_WIDTH_SIGMA = 0.2  # of the prior on a log width, until the peaks have shown their own scatter
_MIN_WIDTH, _MAX_LOG_WIDENING = 0.7, 1.8  # bounds on a width: in bins, and six times the common width
_MAX_BASELINE_DROP = 0.99  # the offset may take this share off a baseline of counts, which stays above 0
_SHAPE_ERROR = 0.01  # the share of its height to which a fitted neighbour is trusted in each bin
_MAX_PROMINENCE = 1e6  # that of a peak with nothing beneath it
_CHI2_WIDTHS = 1.5  # a peak's reduced chi-square is taken over so many widths on either side


class GroupFit(NamedTuple):
    """This is the fit of a group of peaks to the bins from `start`."""

    peaks: Floats
    shape: Floats
    table: Floats
    start: int
    bins: Floats
    cost: float
    offset: float  # what the fit adds to the baseline


class SpectrumModel:
    """This holds the sum of the peaks fitted so far, and their common shape, width and noise."""

    def __init__(self, signal: Signal) -> None:
        self.signal, levels = signal, signal.baseline.levels
        self.width, self.log_width_sigma = float(signal.width), _FIRST_WIDTH_SIGMA
        self.floor, self.gain = float(signal.window_noises[0]) ** 2, float(signal.gain)
        self.min_variance = 1.0 if signal.counting else self.floor  # or a stray count would swamp chi-square
        self.baseline_variance = self.floor + float(levels.sum()) / levels.size * signal.counting
        self.peak_sum = np.zeros(signal.values.size)
        self.used = np.ones(signal.values.size, bool)  # saturated bins are left out of the fits
        for first, last in signal.flat_tops:
            self.used[max(round(first), 0) : round(last) + 1] = False
        self.shape, self.table = emg.DEFAULT_SHAPE, emg.default_table()
        self._spectrum = signal.values, self.peak_sum, self.used, *signal.baseline
        self._workspace = lru_cache(partial(lk.new_workspace, np.empty(TABLE_JACOBIAN_SIZE)))

    def fit(
        self, peaks: Floats, *, free_shape: bool = False, like: GroupFit | None = None, end: float = math.inf
    ) -> GroupFit:
        """Fit from these start values. `like` gives the first shape and the bins, so that costs compare.

        No bin from `end` on is used.
        """
        if like is None:
            start, stop = _span(peaks, self.width, 12 if free_shape else 8)
            size, shape = int(min(stop, end, self.used.size)) - start, self.shape
        else:
            start, size, shape = like.start, like.bins.shape[1], like.shape
        count = lk.FIRST_PEAK + 3 * len(peaks)
        bins, parameters, fitted = np.empty((4, size)), np.zeros((6, count)), np.empty((len(peaks), 8))
        if free_shape:
            settings = (shape, emg.MIN_SHAPE, emg.MAX_SHAPE, self.shape, emg.SHAPE_PRIOR_WEIGHT)
            parameters[: lk.VARIANCE, : emg.SHAPE_SIZE] = settings
            # The fit fills both.
            shape, table = parameters[lk.VALUE, : emg.SHAPE_SIZE], np.empty_like(self.table)
        else:
            table = self.table if shape is self.shape else emg.table_of(shape)
        noise = self.floor, self.gain, self.min_variance
        prior, work = (self.width, self.log_width_sigma), self._workspace(count, size)
        cost, offset = _fit(self._spectrum, noise, prior, peaks, start, bins, parameters, table, work, fitted)
        return GroupFit(fitted, shape, table, start, bins, cost, offset)

    def add(self, group: GroupFit, sign: float = 1.0) -> None:
        """Add a group to the sum of peaks, or with a sign of -1 take it out again."""
        _add_peaks(group.peaks, group.table, sign, self.peak_sum)

    def reduced_chi2(self, group: GroupFit, position: float, width: float) -> float:
        return _reduced_chi2(group.bins, position - group.start, width, self.min_variance, self.gain)


@kernel
def _span(peaks: Floats, width: float, widths_after: int) -> tuple[int, float]:
    """Return the first bin of a fit, and its end."""
    first, last = np.inf, -np.inf
    for k in range(peaks.shape[0]):
        first, last = min(first, peaks[k, POSITION]), max(last, peaks[k, POSITION])
        width = max(width, np.exp(peaks[k, LOG_WIDTH]))
    return max(int(first - 4 * width), 0), last + widths_after * width + 2


@kernel
def _fit(
    spectrum: tuple[Floats, Floats, Bools, Floats, int],
    noise: tuple[float, float, float],
    prior: tuple[float, float],
    peaks: Floats,
    start: int,
    bins: Floats,
    parameters: Floats,
    table: Floats,
    work: lk.FitWorkspace,
    fitted: Floats,
) -> tuple[float, float]:
    """Fit from `peaks` into `fitted`, and return the cost and the offset. One call saves Python's time."""
    values, peak_sum, used, levels, block = spectrum
    (floor, gain, min_variance), (width, log_width_sigma) = noise, prior
    min_level = _fill_bins(bins, start, values, peak_sum, used, gain, Baseline(levels, block))
    _set_parameters(parameters, peaks, start, bins.shape[1], min_level, width, log_width_sigma)
    cost = lk.maximise(bins, parameters, table, floor, gain, work)
    _read_peaks(fitted, parameters, bins, table, start, peak_sum, min_variance, gain)
    return cost, parameters[lk.VALUE, lk.OFFSET]


@summing_kernel
def _fill_bins(
    bins: Floats,
    start: int,
    values: Floats,
    peak_sum: Floats,
    used: Bools,
    gain: float,
    baseline: Baseline,
) -> float:
    """Fill the bins of a fit, and return the lowest level of the baseline in them.

    A bin counts less where the error of the other groups' shapes outweighs the noise of their ions.
    """
    min_level = np.inf
    for i in range(bins.shape[1]):
        level = level_at(baseline, start + i)
        min_level = min(min_level, level)
        bins[lk.OBSERVED, i], bins[lk.BACKGROUND, i] = values[start + i], level + peak_sum[start + i]
        bins[lk.USED, i], bins[lk.MODEL, i] = (
            used[start + i] / (1 + _SHAPE_ERROR**2 * max(peak_sum[start + i], 0.0) / gain),
            0.0,
        )
    return min_level


@kernel
def _set_parameters(
    parameters: Floats, peaks: Floats, start: int, size: int, min_level: float, width: float, sigma: float
) -> None:
    """Set the offset's bounds, and the peaks' start values, bounds and priors.

    A position is expected within a width of its start value, and a log width within `sigma` of the common.
    """
    parameters[lk.LOWER, lk.OFFSET] = -_MAX_BASELINE_DROP * min_level if min_level > 0 else -np.inf
    parameters[lk.UPPER, lk.OFFSET], common = np.inf, np.log(width)
    lower, upper = (0.0, -0.5, np.log(_MIN_WIDTH)), (np.inf, size - 0.5, common + _MAX_LOG_WIDENING)
    weights = (0.0, width**-2.0, sigma**-2.0)
    for k in range(peaks.shape[0]):
        for j in range(3):
            p, value = lk.FIRST_PEAK + 3 * k + j, peaks[k, j] - (start if j == POSITION else 0)
            parameters[lk.VALUE, p] = min(max(value, lower[j]), upper[j])
            parameters[lk.LOWER, p], parameters[lk.UPPER, p] = lower[j], upper[j]
            parameters[lk.PRIOR, p] = common if j == LOG_WIDTH else value
            parameters[lk.PRIOR_WEIGHT, p] = weights[j]


@kernel
def _read_peaks(
    peaks: Floats,
    parameters: Floats,
    bins: Floats,
    table: Floats,
    start: int,
    peak_sum: Floats,
    floor: float,
    gain: float,
) -> None:
    """Fill every column of `peaks` from a finished fit."""
    for k in range(peaks.shape[0]):
        for j in range(3):
            peaks[k, AREA + j] = parameters[lk.VALUE, lk.FIRST_PEAK + 3 * k + j]
            peaks[k, AREA_VARIANCE + j] = parameters[lk.VARIANCE, lk.FIRST_PEAK + 3 * k + j]
        position, width = peaks[k, POSITION], np.exp(peaks[k, LOG_WIDTH])
        at = min(max(round(position), 0), bins.shape[1] - 1)
        peaks[k, PROMINENCE] = 0.0  # this cell first serves as the one bin that takes the peak's height
        emg.add_peak(table, peaks[k, AREA], position - at, width, peaks[k, PROMINENCE:][None], 0)
        height = peaks[k, PROMINENCE]
        beneath = bins[lk.MODEL, at] + peak_sum[start + at] - height
        peaks[k, PROMINENCE] = height / max(beneath, height / _MAX_PROMINENCE, TINY)
        peaks[k, REDUCED_CHI2] = _reduced_chi2(bins, position, width, floor, gain)
        peaks[k, POSITION] += start


@kernel
def _add_peaks(peaks: Floats, table: Floats, sign: float, peak_sum: Floats) -> None:
    for k in range(peaks.shape[0]):
        position, width = peaks[k, POSITION], np.exp(peaks[k, LOG_WIDTH])
        start = max(int(position - emg.BEFORE * width), 0)
        span = peak_sum[start : int(position + emg.AFTER * width)]
        emg.add_peak(table, sign * peaks[k, AREA], position - start, width, span[None], 0)


@kernel
def _reduced_chi2(bins: Floats, position: float, width: float, floor: float, gain: float) -> float:
    """Return the chi-square per bin around a peak, but at least 1."""
    total, reach = 0.0, _CHI2_WIDTHS * width
    low, high = max(int(position - reach), 0), min(int(position + reach) + 2, bins.shape[1])
    for i in range(low, high):
        expected = bins[lk.MODEL, i] + bins[lk.BACKGROUND, i]
        residual = bins[lk.OBSERVED, i] - expected
        total += bins[lk.USED, i] * residual**2 / (floor + gain * max(expected, 0.0))
    return max(1.0, total / max(high - low, 1))


@kernel
def greatest_residual(bins: Floats, window: int, floor: float, gain: float) -> tuple[float, float, int]:
    """Find the window that lies furthest over the fit, and return its standard deviations, sum and middle."""
    best, best_residual, best_at, residual = -np.inf, 0.0, 0, 0.0
    variance = 0.0 if floor else 2.0  # two counts more, so that a stray ion on no background means little
    size, ahead = bins.shape[1], (window - 1) // 2
    for newest in range(size + ahead):
        if newest < size:
            expected = bins[lk.MODEL, newest] + bins[lk.BACKGROUND, newest]
            residual += (bins[lk.OBSERVED, newest] - expected) * bins[lk.USED, newest]
            variance += floor + gain * max(expected, 0.0)
        if newest >= window:
            oldest = newest - window
            expected = bins[lk.MODEL, oldest] + bins[lk.BACKGROUND, oldest]
            residual -= (bins[lk.OBSERVED, oldest] - expected) * bins[lk.USED, oldest]
            variance -= floor + gain * max(expected, 0.0)
        if newest >= ahead and residual * abs(residual) > best * variance:
            best, best_residual, best_at = residual * abs(residual) / variance, residual, newest - ahead
    return np.sqrt(max(best, 0.0)), best_residual, best_at
