"""Finds candidate periods by epoch folding: the filtered trace is summed at each trial period's passes.

The constants were chosen on simulated traces.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from unlap.model.arrays import Floats, Ints, Records, kernel
from unlap.peaks.signal import width_at_half

_BAND = 1.5  # periods within this ratio share a filter
_ANCHORS = 3  # the tallest pulses that the first search folds through
_VISIBLE_SIGMAS = 8.0  # a single pulse of this height shows its width
_MIN_BAND = 1.01  # the first search covers at least this ratio of periods
_MAX_KEPT = 1 - 1e-9  # keeps the ions' lifetime finite
_HALF_WINDOW = 0.6  # the filter's reach to each side, in pulse widths
_LAPS_AT_ONCE, _FRACTION_BITS = 8, 32  # of the fold, whose times are in fixed point
_CLIP_QUANTILE = 0.997  # the filtered trace is clipped here, so that a few spikes cannot make a period


@dataclass(frozen=True, slots=True)
class PeriodCandidate:
    """A candidate is a period worth fitting. `score` is in standard deviations, and the rest in samples."""

    score: float
    period: float
    delay: float
    width: float


@dataclass(frozen=True, slots=True)
class Expectation:
    """This is what is known of any ion's pulses before it is fitted. Times are in samples."""

    pickup: float  # the tube's position, as a share of a lap
    tube: float  # its length, likewise
    delay: float  # the ions' start, as the amplifier shows it
    blur2: float  # a pulse's squared width is (tube * period)^2 + blur2
    kept: float  # the share of the ions that a lap leaves

    def width(self, period: float) -> float:
        in_tube = self.tube * period
        return float(np.sqrt(max(in_tube**2 + self.blur2, (in_tube / 2) ** 2, 1.0)))


class PeriodScan:
    """This holds the scores of a band of trial periods, for a trace `filtered` for pulses of this `width`.

    The passes go through the sample `anchor`, or else follow the expected delay. Unless the width
    `is_measured`, a candidate gets the width that is expected at its period.
    """

    def __init__(
        self,
        filtered: Floats,
        band: tuple[float, float],
        width: float,
        expect: Expectation,
        anchor: float | None,
        *,
        is_measured: bool = False,
    ) -> None:
        self.width, self.expect, self.is_measured = width, expect, is_measured
        # A step moves the last pass by half a pulse, as far as ions are left to make one.
        self.span = min(filtered.size, -4 * band[1] / np.log(min(expect.kept, _MAX_KEPT)))
        ratio = np.log(band[1] / band[0])
        steps = int(ratio * 2 * self.span / width) + 1
        self.trials = trials = band[0] * np.exp(np.arange(steps + 1) * (ratio / steps))
        self.through = expect.delay + expect.pickup * trials if anchor is None else anchor % trials
        early = np.minimum(np.floor(self.through / trials), 0) * trials  # passes before the trace's start
        firsts = self.through - early + 0.5
        passes = np.maximum(np.ceil((filtered.size - 1 - firsts) / trials), 1).astype(np.int64)
        weights = expect.kept ** np.arange(min(passes.max(), self.span / band[0] + 1))
        self.scores = _folded(filtered, trials, firsts, weights)
        self.scores /= np.sqrt(np.cumsum(weights**2)).take(passes - 1, mode="clip")

    def best(self, skipped: list[float]) -> PeriodCandidate:
        """Return the best period that is not near a `skipped` one."""
        scores, expect, near = self.scores.copy(), self.expect, self.width / self.span
        for low, high in self.trials.searchsorted(np.outer(skipped, (1 - near, 1 + near))).tolist():
            scores[low:high] = 0
        at = int(scores.argmax())
        period = float(self.trials[at])
        late = (self.through[at] - expect.pickup * period - expect.delay + period / 4) % period - period / 4
        width = self.width if self.is_measured else expect.width(period)
        return PeriodCandidate(float(scores[at]), period, expect.delay + float(late), width)


def later_scans(residual: Floats, periods: tuple[float, float], expect: Expectation) -> list[PeriodScan]:
    """Scan the `periods` in bands, each with its own filter. The `residual` is in noise sigmas."""
    count = int(np.log(periods[1] / periods[0]) / np.log(_BAND)) + 1
    bands = list(pairwise(periods[0] * (periods[1] / periods[0]) ** (i / count) for i in range(count + 1)))
    widths = [expect.width(np.sqrt(low * high)) for low, high in bands]
    return [
        PeriodScan(filtered, band, width, expect, None)
        for filtered, band, width in zip(_filtered(residual, widths), bands, widths, strict=True)
    ]


def first_scans(residual: Floats, periods: tuple[float, float], expect: Expectation) -> list[PeriodScan]:
    """Scan before the pulses' width and delay are known, through the tallest ones if any stand out."""
    despiked, before, after = residual.copy(), residual[:-2], residual[2:]
    despiked[1:-1] = residual[1:-1].clip(np.minimum(before, after), np.maximum(before, after))
    if despiked.max() < _VISIBLE_SIGMAS:
        return later_scans(residual, periods, expect)
    width = max(width_at_half(despiked, int(despiked.argmax()), 0.0), 2.0)
    (filtered,) = _filtered(residual, [width])
    # No pulse is much narrower than its time in the tube.
    band = (periods[0], max(min(periods[1], 2 * width / expect.tube), _MIN_BAND * periods[0]))
    anchors = (None, *_tallest(filtered, width))
    return [PeriodScan(filtered, band, width, expect, anchor, is_measured=True) for anchor in anchors]


def _filtered(residual: Floats, widths: list[float]) -> Iterator[Floats]:
    """Apply a top-hat filter, a window less its sides, for each of the `widths`. The unit stays sigma."""
    halves, size = [max(round(width * _HALF_WINDOW), 1) for width in widths], residual.size
    margin = 3 * max(halves)
    sums = np.concatenate(([0.0], np.pad(residual, margin, "symmetric").cumsum()))

    def total(reach: int) -> Floats:
        return sums[margin + reach + 1 :][:size] - sums[margin - reach :][:size]

    for half in halves:
        filtered = total(3 * half - 1)
        filtered *= -(2 * half - 1) / (6 * half - 1)
        filtered += total(half - 1)
        filtered *= ((2 * half - 1) * 4 * half / (6 * half - 1)) ** -0.5
        filtered[-1] = 0
        some = np.abs(filtered[:: size // 20_000 + 1])
        some.partition(rank := round(_CLIP_QUANTILE * (some.size - 1)))
        yield filtered.clip(-some[rank], some[rank], out=filtered)


def _tallest(filtered: Floats, width: float) -> list[float]:
    """Return the middles of the tallest pulses, which are those with the longest clipped tops."""
    at = np.flatnonzero(filtered >= filtered.max())
    runs = np.split(at, np.flatnonzero(np.diff(at) > width) + 1)
    return [float(run.mean()) for run in sorted(runs, key=len, reverse=True)[:_ANCHORS]]


def _folded(filtered: Floats, periods: Floats, firsts: Floats, weights: Floats) -> Floats:
    """Return the weighted sum of the passes for each of the ascending `periods`."""
    padded = np.zeros(filtered.size + _LAPS_AT_ONCE * (int(periods[-1]) + 1), np.float32)
    padded[: filtered.size] = filtered
    weights = np.append(weights, np.zeros(-weights.size % _LAPS_AT_ONCE)).astype(np.float32)
    steps, starts = (
        (times * 2.0**_FRACTION_BITS).astype(np.int64) for times in (periods, firsts.clip(0, filtered.size))
    )
    scores = np.zeros(periods.size)
    _fold(padded, filtered.size << _FRACTION_BITS, steps, starts, weights, scores)
    return scores


@kernel
def _fold(padded: Records, end: int, periods: Ints, times: Ints, weights: Records, scores: Floats) -> None:
    """Sum a few laps at a time, so that neighbouring periods read neighbouring samples."""
    for first in range(0, weights.size, _LAPS_AT_ONCE):
        some = weights[first:]
        for i in range(periods.size):
            time, period, total = times[i], periods[i], np.float32(0)
            if first * period >= end:
                break
            if time < end:
                for lap in range(_LAPS_AT_ONCE):
                    total += some[lap] * padded[np.uint64((time + lap * period) >> _FRACTION_BITS)]
                times[i] = time + _LAPS_AT_ONCE * period
                scores[i] += total
