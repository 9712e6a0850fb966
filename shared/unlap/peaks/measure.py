"""Fitted peaks become measurements, with errors that allow for what a fit cannot know, and with flags."""

import math
from typing import NamedTuple

import numpy as np

from unlap.model.arrays import Bools, Floats, Ints
from unlap.model.constants import FWHM_PER_SIGMA, TINY
from unlap.peaks.baseline import level_at
from unlap.peaks.detect import THRESHOLD
from unlap.peaks.fit import Fitter
from unlap.peaks.group import (
    AREA,
    AREA_VARIANCE,
    LOG_WIDTH,
    POSITION,
    POSITION_VARIANCE,
    REDUCED_CHI2,
    WIDTH_VARIANCE,
)
from unlap.peaks.placing import are_placed
from unlap.peaks.select import BLEND_SIGMAS, BROAD
from unlap.peaks.signal import Signal, median

_OVERLAP_WIDTHS = 1.5  # a peak with another this near is flagged as overlapped
_RESOLVED_WIDTH = 1.5  # in bins; a narrower peak may lie anywhere within the difference
_BLEND_AREA_ERROR = 1 / 3  # the stronger of two ions has from half of the area to all of it
_FEW_BINS = 6  # so few bins between empty ones cannot show a shape


class Measured(NamedTuple):
    """These are the peaks in order, in the signal's bins and units. `rows` are their places in the fit."""

    position: Floats
    sigma: Floats
    width: Floats
    area: Floats
    area_sigma: Floats
    flags: tuple[tuple[str, ...], ...]
    rows: Ints


def measure(fitter: Fitter, rows: Floats) -> Measured:
    signal, size = fitter.signal, fitter.signal.values.size
    area, position, width = rows[:, AREA], rows[:, POSITION], np.exp(rows[:, LOG_WIDTH])
    inflation = rows[:, REDUCED_CHI2]
    if fitter.doubt > 1:
        from_ions = (
            fitter.gain * area / (fitter.gain * area + 2 * width * fitter.floor + TINY)
        )  # of the variance
        inflation = np.maximum(inflation, 1 + (fitter.doubt - 1) * from_ions)
    area_sigma, sigma = np.sqrt(rows[:, AREA_VARIANCE : POSITION_VARIANCE + 1].T * inflation)
    # The fit gives no error for an area of 0, nor a true one for the time of a peak that may not be there.
    area_sigma[area == 0] = math.sqrt(fitter.width * fitter.baseline_variance + signal.gain**2)
    sigma = np.where(sigma == 0, width, sigma)  # it is held at an end of its fit
    placed = weak = are_placed(position, fitter.placed, fitter.width)
    if fitter.placed:
        weak = placed & (area < THRESHOLD * area_sigma)
        sigma = np.maximum(sigma, (placed & (area < 2 * area_sigma)) * width / 2)
    if np.count_nonzero(
        cut := np.minimum(position, size - 1 - position) < width / 2
    ):  # the apex may lie outside
        sigma, area_sigma = np.maximum(sigma, cut * width / 2), np.maximum(area_sigma, cut * area / 2)
    sigma = np.maximum(sigma, (_RESOLVED_WIDTH - width) / math.sqrt(12))  # that of a uniform distribution
    spread = _blend_spread(fitter, rows)
    for at, between in fitter.blends:
        row = np.abs(position - at).argmin()
        spread[row] = max(spread[row], between * (abs(position[row] - at) < width[row]))
    blend = spread > 0
    sigma, area_sigma = np.hypot(sigma, spread), np.hypot(area_sigma, blend * _BLEND_AREA_ERROR * area)
    table = np.array((position, sigma, width, area, area_sigma)).T
    if signal.counting and signal.merged == 1 and fitter.width < _FEW_BINS:
        _measure_few_bins(signal.values, table)
    saturated, kept = _measure_flat_tops(signal, table)
    order = table[:, 0].argsort()
    order = order[kept[order]]
    position, sigma, width, area, area_sigma = table[order].T
    nearest = np.full(order.size, np.inf)
    nearest[:-1] = position[1:] - position[:-1]
    nearest[1:] = np.minimum(nearest[1:], nearest[:-1])
    tests = {
        "saturated": saturated[order],
        "edge": np.minimum(position, size - 1 - position) < width,
        "overlapped": nearest < _OVERLAP_WIDTHS * width,
        "broad": width > BROAD * median(width),
        "blend": (blend & ~saturated)[order],
        "placed": placed[order],
        "weak": (weak & ~saturated)[order],
    }
    flags: list[tuple[str, ...]] = [()] * order.size
    for flag, test in tests.items():
        for row in test.nonzero()[0].tolist():
            flags[row] += (flag,)
    return Measured(position, sigma, width, area, area_sigma, tuple(flags), order)


def _blend_spread(fitter: Fitter, rows: Floats) -> Floats:
    """Return the standard deviation of the ions' times under each peak that is too wide for one, else 0.

    Variances add. The mean of two ions lies no further from the stronger than this.
    """
    prior, excess = fitter.log_width_sigma**2, rows[:, LOG_WIDTH] - math.log(fitter.width)
    # The prior has drawn each width toward the common one, and the fit's variance tells how far.
    free = np.maximum(1 - rows[:, WIDTH_VARIANCE] / prior, 0.05)
    blend = excess > BLEND_SIGMAS * np.sqrt(prior * free)
    return np.asarray(
        fitter.width
        * np.sqrt(np.expm1(2 * np.where(blend, np.minimum(excess / free, excess + 0.2), 0)))
        / FWHM_PER_SIGMA
    )


def _measure_few_bins(counts: Floats, table: Floats) -> None:
    """Give the centre of mass and the sum to each peak that is alone in a few bins between empty ones."""
    empty = np.flatnonzero(counts == 0)
    runs = np.searchsorted(empty, table[:, 0])
    for row in np.flatnonzero((np.bincount(runs)[runs] == 1) & (runs > 0) & (runs < empty.size)):
        bins = np.arange(empty[runs[row] - 1] + 1, empty[runs[row]])
        total = counts[bins].sum()
        if 0 < bins.size <= _FEW_BINS and not counts[max(bins[0] - 3, 0) : bins[-1] + 4].sum() > total:
            centre = bins @ counts[bins] / total
            sigma = np.sqrt(((bins - centre) ** 2 @ counts[bins] / total + 1 / 12) / total)
            sigma = max(sigma, (_RESOLVED_WIDTH - table[row, 2]) / np.sqrt(12))
            table[row, [0, 1, 3, 4]] = centre, sigma, total, np.sqrt(total)


def _measure_flat_tops(signal: Signal, table: Floats) -> tuple[Bools, Bools]:
    """Measure each saturated peak as recorded, so its area is a lower limit. Return those, and which stay."""
    saturated, kept = np.zeros(len(table), bool), np.ones(len(table), bool)
    for first, last in signal.flat_tops:
        middle, length = (first + last) / 2, last - first + 1
        on_top = np.flatnonzero((np.abs(table[:, 0] - middle) <= length / 2 + 1) & kept & ~saturated)
        if on_top.size:
            reach = length / 2 + 2 * signal.width
            span = slice(max(int(middle - reach), 0), int(middle + reach) + 1)
            net = signal.values[span] - level_at(signal.baseline, int(middle))
            width, area = (
                np.count_nonzero(net > net.max() / 2),
                net.clip(0).sum() if net.sum() < 0 else net.sum(),
            )
            missing = max(area, table[on_top, 3].sum() - area)  # the flanks tell what was cut off
            table[on_top[0]] = middle, length / 4, width, area, missing
            saturated[on_top[0]], kept[on_top[1:]] = True, False
    return saturated, kept
