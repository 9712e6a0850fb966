"""Fits a trace as a baseline and a sum of pulse trains, by matching pursuit (Mallat & Zhang, 1993).

The train that best matches the residual is fitted and subtracted, all trains are refitted, and the search
repeats. A multiple or fraction of a period shares only some of its pulses, so the best match is a real ion,
and those ghosts go when it is subtracted. Unless stated, constants were chosen on simulated traces.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from unlap.decoding.icd.pulses import AREA, DELAY, FADING, GAUSSIAN, PERIOD
from unlap.decoding.icd.scan import Expectation, PeriodCandidate, PeriodScan, first_scans, later_scans
from unlap.decoding.icd.spline import Spline
from unlap.decoding.icd.train import Train
from unlap.model.arrays import Floats
from unlap.peaks.signal import median, robust_spread

MAX_TRAINS = 80  # bounds the time of a fit
THRESHOLD = 6.5  # in standard deviations; noise reaches about 4.5 somewhere among the trial periods

# The search.
_MAX_REFUSALS = (5, 3)  # candidates that may fail in each round; the second retries those of the first
_RUNNER_UP_SHARE = 0.3  # of the best score: such candidates are tried in the same step
_FINAL_SWEEPS, _CLOSE_SWEEPS = 6, 8  # the most refits of all trains, and of those that overlap
_CONVERGED, _CLOSE_CONVERGED = 2, 0.5  # the moves, in standard deviations, at which those refits stop
_AREA_TOLERANCE, _PERIOD_TOLERANCE = 1e-3, 1e-7  # relative moves that count as one standard deviation

# Two trains' separation is the distance between their last pulses, in widths.
_OVERLAPPING = 8.0  # under this separation they are fitted together
_RESOLVED, _RESOLVED_IF_WEAK = 1.2, 4  # under this they count as one
_WEAK_AT_FIRST, _WEAK = 0.002, 0.01  # the ratio of areas that is weak, before and after the joint fit
_NEIGHBOUR_CHI2 = 25  # a weak neighbour must improve the fit by five standard deviations

# The tests of a real ion.
_PERIOD_MARGIN = 0.02  # how far, relatively, its period may lie outside the range searched
_MAX_FADING_SIGMAS, _MAX_GROWTH = 6, 0.5  # how far its fading may be from the prior, and under the first's
_HARMONIC_SHARE = 1e-3  # of a train's area: its errors of shape can make this at a multiple of its period
_USEFUL_SHARE, _BEST_PASSES = 0.1, 0.9  # a pass counts with this share of that quantile's information
_MIN_SIZE, _MIN_SIZE_IN_HALF = 0.6, 0.35  # the median pulse over the fitted one: in all, and in each half
_MIN_SIZE_AT_FIRST = 0.3  # the same before the baseline is refitted, where real ions have over 0.7

# An ejection within the trace.
_PRESENT_SHARE, _TALL_PASSES = 0.1, 0.95  # a pulse is present with this share of that quantile's height
_EJECTION_SIGMAS, _EJECTION_SHARE = 8, 0.15  # pulses fall from this height to under this share of it

# The baseline and the weights.
_KNOT_SPACING = 2.5  # in widths of the widest pulse
_UNDER_PULSE, _UNDER_UNUSABLE = 0.01, 1e-4  # the relative weights of such samples in the baseline's fit
_MIN_NOISE = 2e-5  # of the trace's range, about one step of a 16-bit digitizer
_MIN_SHAPE_ERROR = 0.002  # the model's error, as a share of the signal
_TALL_SHARE = 0.3  # that error is measured where the signal is over this share of its maximum
_MEAN_PER_MEDIAN = 2.2  # of a squared Gaussian deviate, 1 / 0.455
_CLIPPED_ERROR = 0.05  # the model's error on a top that is clipped
_SPIKE_SIGMAS = 10.0  # a lone sample so far out is interference
_MIN_SCALE = 1e-100  # keeps 1 / scale^2 finite in a trace that is all zeros


class PulseTrainFit:
    """Fits one trace, in samples and ions. The other trains start from the first one's pulse shape.

    `usable` is 1 or 0 for each sample, and `periods` is the range to search.
    """

    def __init__(
        self, trace: Floats, usable: Floats, periods: tuple[float, float], expect: Expectation
    ) -> None:
        self.trace, self.usable, self.periods, self.expect = trace, usable.copy(), periods, expect
        self.trains: list[Train] = []
        self._refused: list[float] = []
        self._is_converged = False  # nothing has changed since the last sweep, in which nothing moved
        self._clipped, self._is_clipped = 1 - usable, not usable.all()
        self._spline = Spline.even(trace.size, 1)
        self.pulses = np.zeros(trace.size)
        self._min_noise = max(_MIN_NOISE * float(np.ptp(trace)), _MIN_SCALE)
        self.weights = self.usable
        self._level = self._levelled([], rounds=3)  # the trace less its baseline
        self._weigh()

    @property
    def residual(self) -> Floats:
        return self._level - self.pulses

    def run(self) -> None:
        """Find the trains, in two rounds: what a rough fit refused may be plain on a finished one."""
        for max_refusals in _MAX_REFUSALS:
            self._refused = []
            self._add_trains(max_refusals)
            if not self.trains:
                break
            self._drop_false_neighbours()
            for _ in range(_FINAL_SWEEPS):
                self._is_converged = self._is_converged or self._sweep(final=True) < _CONVERGED
        for train in self.trains:
            train.covariance = train.covariance * train.scatter(self.residual, self.weights)

    def _add_trains(self, max_refusals: int) -> None:
        scans: list[PeriodScan] = []
        while len(self.trains) < MAX_TRAINS and len(self._refused) < max_refusals:
            skipped = self._refused + [train.values[PERIOD] for train in self.trains]
            scans = scans or self._scans()  # a refusal leaves the residual as it was
            candidates = sorted((scan.best(skipped) for scan in scans), key=lambda one: -one.score)
            best, count = candidates[0], len(self.trains)
            if best.score < THRESHOLD - 1:
                break
            # A runner-up that is only a ghost of the best has been subtracted by the time that it is tried.
            min_score = min(max(_RUNNER_UP_SHARE * best.score, 3 * THRESHOLD), best.score)
            for candidate in candidates[: MAX_TRAINS - count] if count else [best]:
                if candidate.score >= min_score:
                    self._try(candidate)
            if len(self.trains) > count:
                self._sweep(final=False)
                scans = []
            else:
                self._refused.append(best.period)

    def _scans(self) -> list[PeriodScan]:
        if self.trains:
            return later_scans(self.residual * self.weights * self.noise, self.periods, self.expect)
        # Without its clipped top, a pulse would look like two narrow ones.
        weights = self.weights + self._clipped / self.noise**2
        return first_scans(self.residual * weights * self.noise, self.periods, self.expect)

    def _add(self, train: Train) -> None:
        np.add.at(self.pulses, train.at, train.drawn)
        self._is_converged = False

    def _subtract(self, train: Train) -> None:
        np.subtract.at(self.pulses, train.at, train.drawn)
        self._is_converged = False

    def _drop_false_neighbours(self) -> None:
        """Drop each weak train that a change in its strong neighbour's pulse shape explains as well."""
        for weak in sorted(self.trains[1:], key=lambda train: train.values[AREA]):
            host = max(self._overlapping(weak), key=lambda train: train.values[AREA])
            if host is weak:
                continue
            chi2 = []
            for restored in (0.0, weak.signal(self.trace.size)):
                signal, trial = self.residual + host.signal(self.trace.size) + restored, copy(host)
                trial.correct(
                    trial.fit(signal, self.weights, self._shape_for(host)), freely=True, is_first=True
                )
                chi2.append(float(self.weights @ (signal - trial.signal(signal.size)) ** 2))
            if chi2[1] < chi2[0] + _NEIGHBOUR_CHI2:
                self._subtract(weak)
                self.trains.remove(weak)

    def _try(self, candidate: PeriodCandidate) -> None:
        """Fit a new train, and keep it if it is resolved from the others and passes as a real ion."""
        train = Train.start(candidate, self.expect.pickup, self.trains[0] if self.trains else None)
        if not self.trains:
            self._stop_at_ejection(train)
        train.fit(self.residual, self.weights, self._shape_for(train))
        if train.values[AREA] <= 0 or not self._is_resolved(train, _WEAK_AT_FIRST):
            return
        if self.trains and not self._overlapping(train):  # most ghosts show here, before the costly part
            sizes, _ = self._pulse_sizes(train, self._level, self.pulses[train.at])
            if sizes.size and median(sizes) < _MIN_SIZE_AT_FIRST:
                return
        # The baseline has taken in some of these pulses, and a stronger train those that lie under its own.
        level = self._levelled([*self.trains, train], train.signal(self.trace.size))
        train.fit(level - self.pulses, _clear(self.weights, self.pulses, train), self._shape_for(train))
        hosts, seen = self._overlapping(train), level
        if hosts and self._is_resolved(train, _WEAK):
            self._add(train)
            self._settle([*hosts, train], _CLOSE_SWEEPS // 2)
            self._subtract(train)
            seen = self._level
        if self._is_resolved(train, _WEAK) and self._is_real(train, seen, self.pulses[train.at]):
            self.trains.append(train)
            self._add(train)
            self._level = level
        else:
            self._settle(hosts, 1)

    def _shape_for(self, train: Train) -> Floats:
        return self.trains[0].shape if self.trains and train is not self.trains[0] else GAUSSIAN

    def _separation(self, train: Train, other: Train) -> float:
        return float(abs(train.values[PERIOD] / other.values[PERIOD] - 1) * self.trace.size / other.width(1))

    def _overlapping(self, train: Train) -> list[Train]:
        return [other for other in self.trains if self._separation(train, other) < _OVERLAPPING]

    def _is_resolved(self, train: Train, weak_share: float) -> bool:
        return not any(
            self._separation(train, other)
            < (_RESOLVED_IF_WEAK if train.values[AREA] < weak_share * other.values[AREA] else _RESOLVED)
            for other in self.trains
        )

    def _is_real(self, train: Train, level: Floats, others: Floats) -> bool:
        """Tell a real ion, which shows on most passes, from a ghost or a burst of noise, which do not."""
        area, fading, period = train.values[[AREA, FADING, PERIOD]]
        low, high = self.periods
        if area <= 0 or not (1 - _PERIOD_MARGIN) * low < period < (1 + _PERIOD_MARGIN) * high:
            return False
        if self.trains and (
            abs(fading - train.prior[FADING]) > _MAX_FADING_SIGMAS * train.prior_sigma[FADING]
            or fading < min(self.trains[0].values[FADING], 0) - _MAX_GROWTH
        ):
            return False
        for other in self.trains:
            times = period / other.values[PERIOD]
            is_multiple = abs(times / max(round(times), 2) - 1) * self.trace.size < 2 * other.width(1)
            if is_multiple and area < _HARMONIC_SHARE * times * other.values[AREA]:
                return False
        sizes, information = self._pulse_sizes(train, level, others)
        if sizes.size < 4:
            return False
        reduced_chi2 = max(float(np.mean(information * (sizes - 1) ** 2)), 1.0)
        in_halves = all(median(half) > _MIN_SIZE_IN_HALF for half in np.array_split(sizes, 2))
        is_significant = information.sum() / reduced_chi2 > THRESHOLD**2
        return bool(is_significant and in_halves and median(sizes) > _MIN_SIZE)

    def _pulse_sizes(self, train: Train, level: Floats, others: Floats) -> tuple[Floats, Floats]:
        """Return each useful pass's pulse over the fitted one, and the inverse variance of that ratio.

        `level` is the trace less a baseline, and `others` holds the other trains at this one's samples.
        """
        weighted = _clear(self.weights[train.at], others, train) * train.drawn
        information = train.by_pass(weighted * train.drawn)
        seen = train.by_pass(weighted * (level[train.at] - others))
        useful = information > _USEFUL_SHARE * np.sort(information)[round(_BEST_PASSES * (seen.size - 1))]
        return seen[useful] / information[useful], information[useful]

    def _sweep(self, *, final: bool) -> float:
        """Refit the baseline and each train in turn (backfitting), and return the largest move in sigmas."""
        if final:  # else it was just fitted, for a new train
            self._level = self._levelled(self.trains)
        close = [train for train in self.trains if len(self._overlapping(train)) > 1]
        moves = {train: self._refit(train, freely=final and train not in close) for train in self.trains}
        if any(moves[train] >= _CLOSE_CONVERGED for train in close):
            self._settle(close, _CLOSE_SWEEPS)
        moved = max(moves.values())
        for train in self.trains[1:]:
            if not self._is_real(train, self._level, self.pulses[train.at] - train.drawn):
                self._subtract(train)
                self.trains.remove(train)
                self._refused.append(train.values[PERIOD])
                moved = np.inf
        first = self.trains[0]
        delay, fading, period = first.values[[DELAY, FADING, PERIOD]]
        blur2 = first.width(0.5) ** 2 - (self.expect.tube * period) ** 2
        kept = min(float(np.exp(-fading * period / self.trace.size)), 1.0)
        self.expect = replace(self.expect, delay=delay, blur2=blur2, kept=kept)
        self._weigh()
        return moved

    def _settle(self, trains: list[Train], rounds: int) -> None:
        """Refit overlapping trains in turn until they stop moving."""
        for _ in range(rounds):
            moved = [train for train in trains if self._refit(train, freely=False) >= _CLOSE_CONVERGED]
            trains = [
                train
                for train in trains
                if any(self._separation(train, other) < _OVERLAPPING for other in moved)
            ]

    def _refit(self, train: Train, *, freely: bool) -> float:
        self._subtract(train)
        before = train.values
        samples = train.fit(self.residual, self.weights, self._shape_for(train))
        if self._is_clipped:  # the fit of a clipped top so far holds a free shape in place
            hidden = self._clipped[train.at] > 0
            samples.seen[hidden] = drawn = train.drawn[hidden]
            samples.weights[hidden] = 1 / ((_CLIPPED_ERROR * drawn) ** 2 + self.noise**2)
        train.correct(samples, freely=freely, is_first=train is self.trains[0])
        self._add(train)
        return max(
            float(
                abs(train.values[i] - before[i]) / (np.sqrt(train.covariance[i, i]) + share * abs(before[i]))
            )
            for i, share in ((AREA, _AREA_TOLERANCE), (PERIOD, _PERIOD_TOLERANCE))
        )

    def _stop_at_ejection(self, first: Train) -> None:
        """Leave out the trace after an ejection, which ends the pulses suddenly where fading is gradual."""
        centres = first.centres(self.trace.size)
        heights = self._level[np.rint(centres).astype(int).clip(0, self.trace.size - 1)]
        present = np.flatnonzero(heights > _PRESENT_SHARE * np.quantile(heights, _TALL_PASSES))
        if present.size > 4 and (last := present[-1]) < heights.size - 2:
            before, after = np.median(heights[last - 3 : last + 1]), np.median(heights[last + 1 : last + 5])
            if before > _EJECTION_SIGMAS * self.noise and after < _EJECTION_SHARE * before:
                self.usable[round(centres[last]) :] = 0
                self._weigh()

    def _levelled(self, trains: list[Train], also: Floats | None = None, rounds: int = 1) -> Floats:
        """Take off a P-spline under the pulses and `also`. Further rounds discount samples far above it."""
        signal = self.trace - self.pulses if also is None else self.trace - self.pulses - also
        is_covered = np.zeros(signal.size, bool)
        for train in trains:  # the gaps between pulses tell the baseline, whatever their areas
            is_covered[train.core()] = True
        weights = np.maximum(self.weights, _UNDER_UNUSABLE * self.weights.max())
        np.multiply(weights, _UNDER_PULSE, out=weights, where=is_covered)
        widths = [train.width(0.5) for train in trains] or [self.expect.width(self.periods[1])]
        spans = max(round(signal.size / (_KNOT_SPACING * max(*widths, 1))), 1)
        if spans != self._spline.spans:
            self._spline = Spline.even(signal.size, spans)
        baseline = self._spline(self._spline.fit_smooth(signal, weights))
        for _ in range(rounds - 1):
            noise = max(robust_spread(signal - baseline), self._min_noise)
            robust = weights / (noise**2 + (signal - baseline).clip(0) ** 2 / 4)
            baseline = self._spline(self._spline.fit_smooth(signal, robust))
        return np.subtract(self.trace, baseline, out=baseline)

    def _weigh(self) -> None:
        """Set the weights from the noise over half a pulse, where it matters, and from the shape's error."""
        residual = self.residual
        is_usable = self.usable > 0
        used = residual if is_usable.all() else residual[is_usable]
        step = max(min(round(self.expect.width(self.periods[0]) / 2), used.size // 8), 1)
        sums = used[: used.size // step * step].reshape(-1, step) @ np.ones(step)
        self.noise = max(robust_spread(sums) / np.sqrt(step), robust_spread(used), self._min_noise)
        error = _MIN_SHAPE_ERROR
        if (tall := np.flatnonzero((self.pulses > _TALL_SHARE * self.pulses.max()) & is_usable)).size:
            excess = max(median(residual[tall] ** 2) * _MEAN_PER_MEDIAN - self.noise**2, 0)
            error = max(error, float(np.sqrt(excess / median(self.pulses[tall] ** 2))))
        self.weights = self.usable / (self.noise**2 + (error * self.pulses) ** 2)
        # A lone sample far from both neighbours is interference, since the amplifier cannot make one.
        before, here, after = residual[:-2], residual[1:-1], residual[2:]
        at = np.flatnonzero(here * here * self.weights[1:-1] > (_SPIKE_SIGMAS / 2) ** 2)
        before, here, after = before[at], here[at], after[at]
        beyond = np.abs(here - here.clip(np.minimum(before, after), np.maximum(before, after)))
        is_far = beyond * np.sqrt(self.weights[at + 1]) > _SPIKE_SIGMAS
        self.weights[at[is_far & (np.abs(before + after) < np.abs(here) / 2)] + 1] = 0


def _clear(weights: Floats, others: Floats, train: Train) -> Floats:
    """Return the weights, lowered where the `others` are far taller than this train."""
    height = max(train.drawn.max(initial=0), -train.drawn.min(initial=0), _MIN_SCALE)
    ratio = others.clip(-60 * height, 60 * height) * (0.5 / height)
    return np.asarray(weights / (1 + ratio * ratio))
