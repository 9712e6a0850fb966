"""Models one ion's train of pulses, and fits it.

Pass n is centred on delay + (pickup_fraction + n) period. Its pulse is a shared shape, scaled in height and
width as the train fades and widens, plus a correction of its own where the trace demands one. Here time
is in samples, z is time from a pulse's centre in its widths, and u runs from 0 to 1 over the trace.
The constants were chosen on simulated traces.
"""

from dataclasses import dataclass, field
from functools import cache
from math import ceil, exp, expm1, sqrt

import numpy as np

from unlap.decoding.icd.pulses import (
    AFTER,
    AREA,
    BEFORE,
    DELAY,
    FADING,
    GAUSSIAN,
    LOG_WIDTH,
    ORDERS,
    PERIOD,
    STEPS,
    WIDENING,
    Drawing,
    Samples,
    Z,
    cover,
    draw,
    invert,
)
from unlap.decoding.icd.scan import PeriodCandidate
from unlap.decoding.icd.spline import Spline
from unlap.model.arrays import Bools, Floats, Ints
from unlap.model.constants import TINY

# The priors' standard deviations, for the first train and about the first train's values for the others.
_FIRST_PRIOR = (np.inf, 3, 2, np.inf, 1, 1)  # by parameter, with the delay's in widths
_LATER_PRIOR = (np.inf, 0.1, 0.15, np.inf, 0.15, 0.25)
_FADING_PRIOR_SHARE = 0.4  # of a later train's expected fading, added to its standard deviation

_CORE = 1.2  # a Gaussian pulse is over 2% of its height within so many widths
_LOBE_END = 0.002  # of its height: a pulse ends there
_LOBE_SHOULDER, _LOBE_SLACK = 0.3, 0.5  # or under this, where it falls at this share of its fastest rate
_LOBE_START, _LOBE_MARGIN = 1.6, 0.15  # in widths: before its centre, and after that end
_MAX_STEPS = 12  # of a fit
_MIN_FALL, _MIN_RELATIVE_FALL = 0.05, 1e-4  # a fit ends when a step would gain less chi-square

_DETAILS = ((2, 1), (4, 3), (10, ORDERS))  # the corrections to try: knots to a width, and orders in u
_MAX_KNOTS_PER_SAMPLE = 1.3  # finer knots would only follow the sampling
_CORRECTION_SIGMA, _CORRECTION_CENTRE = 0.2, 0.2  # its prior's greatest size, and the z at which that lies
_GOOD_FIT, _MIN_GAP_CHI2 = 1.15, 0.9  # no more detail is tried at this ratio of chi-square to the gaps'


@dataclass(slots=True, eq=False)
class Train:
    """A train is the pulses that one ion gives on all its passes through the tube."""

    values: Floats
    prior: Floats
    prior_sigma: Floats
    pickup: float
    covariance: Floats = field(default_factory=lambda: np.zeros((6, 6)))
    shape: Floats = field(default_factory=lambda: GAUSSIAN)  # with its correction
    detail: int = -1  # the correction's index in _DETAILS, or -1 for none
    at: Ints = field(init=False)  # the samples that the pulses cover, once it is fitted
    drawn: Floats = field(init=False)  # the train's signal there
    _bounds: Ints = field(init=False)
    _z: Floats = field(init=False)
    _orders: Floats = field(init=False)

    @classmethod
    def start(cls, candidate: PeriodCandidate, pickup: float, first: "Train | None") -> "Train":
        """Make a train to be fitted. It is expected to fade and widen as the `first` does."""
        values = np.array([0, 0, candidate.delay, candidate.period, np.log(candidate.width), 0])
        sigma = np.array(_LATER_PRIOR if first else _FIRST_PRIOR)
        sigma[DELAY] *= candidate.width
        if first:
            values[WIDENING] = first.values[WIDENING]
            values[LOG_WIDTH] -= np.log(first.width(0.5) / first.width(0))
            values[FADING] = first.values[FADING] * first.values[PERIOD] / candidate.period
            sigma[FADING] += _FADING_PRIOR_SHARE * abs(values[FADING])
        return cls(values.copy(), values, sigma, pickup)

    def width(self, u: float) -> float:
        return exp(self.values[LOG_WIDTH]) * sqrt(1 + expm1(2 * self.values[WIDENING]) * u * u)

    def widths(self, u: Floats) -> Floats:
        return np.asarray(exp(self.values[LOG_WIDTH]) * np.sqrt(1 + expm1(2 * self.values[WIDENING]) * u * u))

    def by_pass(self, values: Floats) -> Floats:
        """Sum the `values` of its samples over each pass."""
        sums = np.add.reduceat(np.append(values, 0.0), self._bounds[:-1])
        return np.asarray(sums * (self._bounds[1:] > self._bounds[:-1]))

    def centres(self, size: int) -> Floats:
        """Return the times of all passes. Those before the trace's start are negative."""
        delay, period, pickup = self.values[DELAY], self.values[PERIOD], self.pickup
        return np.asarray(delay + (pickup + np.arange(max((size - delay) / period - pickup, 1))) * period)

    def signal(self, size: int) -> Floats:
        return np.bincount(self.at, self.drawn, size).astype(float)

    def scatter(self, residual: Floats, weights: Floats) -> float:
        """Return the reduced chi-square of its pulses' times, or 1 if that is more."""
        pulls, information = self.pulls(residual, weights)
        return max(float(pulls @ pulls / max(information.sum(), TINY)), 1.0)

    def pulls(self, residual: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return how early each pulse comes, times its inverse variance, and that inverse variance."""
        slope = np.gradient(self.drawn) if self.drawn.size > 1 else np.zeros(self.drawn.size)
        weighted = slope * weights[self.at]
        return self.by_pass(weighted * residual[self.at]), self.by_pass(weighted * slope)

    def lobe(self) -> Bools:
        """Mark its samples that lie in a pulse itself, which ends where it dies away or an echo begins.

        A pulse's own tail falls at least exponentially, so an echo begins where the fall slackens.
        """
        top = int(self.shape[:, 0].argmax())
        tail = self.shape[top:, 0] / max(self.shape[top, 0], TINY)
        rates = -np.diff(np.log(tail.clip(_LOBE_END)), append=0.0)
        slackens = (tail < _LOBE_SHOULDER) & (rates < _LOBE_SLACK * np.maximum.accumulate(rates))
        end = top + int(np.append((tail <= _LOBE_END) | slackens, True).argmax())
        return np.asarray((self._z > -_LOBE_START) & (self._z < end / STEPS - BEFORE + _LOBE_MARGIN))

    def core(self) -> Ints:
        """Return the samples in which the train could pass for baseline, or the baseline for it."""
        return self.at if self.detail >= 0 else self.at[np.abs(self._z) < _CORE]

    def fit(self, signal: Floats, weights: Floats, shape: Floats) -> Samples:
        """Fit the parameters by Gauss-Newton with step halving. `signal` must hold only this train."""
        passes = ceil(max((signal.size - self.values[DELAY]) / self.values[PERIOD] - self.pickup, 1))
        self._bounds, at = np.empty(passes + 1, np.int64), np.empty(signal.size, np.int64)
        cover(self.values, self.pickup, signal.size, self._bounds, at)
        self.at = at = at[: self._bounds[-1]].copy()
        samples, precision = Samples(at, self._bounds, signal[at], weights[at]), self.prior_sigma**-2.0
        self.drawn, self._z, self._orders = np.empty(at.size), np.empty(at.size), np.empty((passes, ORDERS))
        new = Drawing(self.drawn, np.empty(at.size), self._z, self._orders, np.empty((6, 6)), np.empty(6))
        best, trial, self.shape, self.covariance = np.inf, self.values, shape, np.zeros((6, 6))
        for _ in range(_MAX_STEPS):
            away = self.prior - trial
            pull = precision * away
            cost = draw(trial, self.pickup, signal.size, samples, shape, new) + float(pull @ away)
            if not cost < best:
                trial = (trial + self.values) / 2
                continue
            self.values, best, gradient = trial, cost, new.gradient + pull
            invert(new.curvature, precision, self.covariance)
            step = self.covariance @ gradient
            if step @ gradient < _MIN_FALL + _MIN_RELATIVE_FALL * cost:
                break
            # No step moves a pulse by over half its width, or changes a logarithm by over a half.
            _, fading, delay, period, log_width, widening = step.tolist()
            moved = max(abs(delay + period * (passes - 1)), abs(delay)) / self.width(0.5)
            trial = self.values + step / max(1, 2 * max(moved, abs(fading), abs(log_width), abs(widening)))
        else:  # the last trial may have been worse
            draw(self.values, self.pickup, signal.size, samples, shape, new)
        self.drawn *= self.values[AREA]
        return samples

    def correct(self, samples: Samples, *, freely: bool, is_first: bool) -> None:
        """Add as detailed a spline to the shape as the residuals of the last fit's `samples` support.

        Unless `freely`, it does not change over the trace, or it would swallow an ion of near period.
        Only that of the first train, whose shape the others start from, may still change in its core.
        """
        residual, weight = samples.seen - self.drawn, samples.weights
        orders, x = self._orders * self.values[AREA], self._z + BEFORE
        scatter = max(float(weight * residual @ residual) / residual.size, 1.0)
        best_score, best = 0.0, None
        for detail in range(max(self.detail, 0), len(_DETAILS)):
            knots, count = _DETAILS[detail]
            count = count if freely or is_first else 1
            knots = min(knots, max(round(_MAX_KNOTS_PER_SAMPLE * self.width(0.5)), 2))
            spline = Spline(x * knots, _spans(knots), self._bounds, orders[:, :count])
            coefficients, fall = spline.fit(residual, weight, scatter * _precisions(knots, count, freely))
            # As in Akaike's criterion, each coefficient has a price: here 3, and 20 for having any.
            score = fall / scatter - 3 * knots * (BEFORE + AFTER + 3 * (count - 1)) - 20
            added = spline(coefficients)
            if score > best_score:
                best_score, best = score, (detail, knots, added, coefficients)
            if detail == len(_DETAILS) - 1:
                break
            if (detail > 0 or best is None) and self._fits_well(weight * (residual - added) ** 2):
                break
        if best is None:
            self.detail = -1
            return
        self.detail, knots, added, coefficients = best
        self.drawn, self.shape = self.drawn + added, self.shape.copy()
        self.shape[:, : coefficients.shape[1]] += _on_table(knots) @ coefficients

    def _fits_well(self, chi2: Floats) -> bool:
        """Tell whether the samples' `chi2` is no worse in the pulses' cores than beside them."""
        is_core = np.abs(self._z) < 1
        in_core, count = float(chi2 @ is_core), int(np.count_nonzero(is_core))
        in_gaps = (float(chi2.sum()) - in_core) / max(chi2.size - count, 1)
        return bool(in_core / max(count, 1) < _GOOD_FIT * max(in_gaps, _MIN_GAP_CHI2))


def _spans(knots: int) -> int:
    """Return the spans of a correction with so many `knots` to a width."""
    return ceil((BEFORE + AFTER) * knots)


@cache
def _precisions(knots: int, count: int, freely: bool) -> Floats:
    """Return a correction's prior, which narrows away from the centre, and faster for higher orders in u."""
    away = np.abs((np.arange(_spans(knots) + 3) - 1) / knots - BEFORE - _CORRECTION_CENTRE)[:, None]
    spread = _CORRECTION_SIGMA / (1 + away ** (3 + 3 * np.arange(count).clip(0, 3)))
    if not freely:
        spread[:, 1:] = _CORRECTION_SIGMA * np.exp(-2 * away**2)
    return np.asarray(spread**-2.0)


@cache
def _on_table(knots: int) -> Floats:
    """Return each B-spline of a correction at the rows of a shape."""
    spline = Spline((Z + BEFORE) * knots * (1 - 1e-15), _spans(knots))
    return np.array([spline(unit[:, None]) for unit in np.eye(spline.shape[0])]).T
