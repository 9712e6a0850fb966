"""Compares a run of the standard with the used runs before it.

Two figures tell the causes apart. The *change* is the run's signal over an earlier run's. The *contrast* is
the sample's signal over the run's. A change of sensitivity moves the sample too, and leaves the contrast as
it was. A change of the gas does not. Both are logarithms, of signals divided by the internal standard's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unlap.model.arrays import Bools, Floats
from unlap.model.checks import Check
from unlap.quantify.checks.levels import Side, certified_change, errors, log_ratios
from unlap.quantify.estimate import beyond_chance
from unlap.quantify.interpolation import mean_where

# The thresholds are chosen. benchmarks/standards.py measures the false alarms and the faults that they give.
_JUMP_SIGMAS = 5.0  # of a change, and more while the history is short
_FEW_STEPS = 6  # a variance that is learnt from so many steps is doubled, since it may be low by chance
_LEAK_SIGMAS, _BOTH_SIGMAS = 3.0, 5.5  # of air in the standard: in the change and the contrast, and in both
_SAMPLE_SPREAD = 0.03  # how much the sample is taken to vary, with the weight of one run
_PLAIN_CONTRAST = 0.05  # a standard that differs by less from the sample cannot be told from it
_LEFT_CONTRAST = 0.2  # a standard that keeps less than this share of its contrast reads as the sample
_STILL_CLEAN = 0.85  # a run from which the change is this share of the whole was still clean
_AS_PLAIN = 0.9  # a leak that shows with this share of the best significance shows as plainly
_AIR_SPREAD, _MAX_AIR_SHARE = 0.15, 1.3  # the air itself varies by this share, so a mixture may exceed 1
_OWN_SHARE = 0.1  # of the gases' common drift, in variance, which each is taken to have of its own at least
_TINY = 1e-8  # keeps a variance above 0 where signals state no error and do not scatter


class Mixture(NamedTuple):
    """The `share` of air that explains a change best, in how many `sigmas`, and whether it `fits`."""

    share: float
    sigmas: float
    fits: bool


class Comparison:
    """Holds the figures of one run. Arrays are by gas, or by earlier run and gas."""

    def __init__(
        self, run: Check, past: Sequence[Check], names: Sequence[str], drift_per_hour: float, tolerance: float
    ) -> None:
        self.run, self.past, self.names, self.tolerance = run, past, names, tolerance
        self._new_amounts = certified_change(names, run, past[-1])
        self._changes = np.array([self.against(one) for one in past]) - self._new_amounts
        self.change = self._changes[-1]
        self._noise = np.array([errors(names, one) for one in past])
        gaps = np.diff([one.time for one in (*past, run)])
        self._usual_s = max(float(np.median(gaps[:-1] if len(past) > 1 else gaps)), 1.0)
        self._assumed = drift_per_hour**2 * self._usual_s / 3600
        calm = np.array([one.verdict != "step" for one in past[1:]], bool)
        lengths = np.maximum(gaps[:-1] / self._usual_s, 1)[calm, None]
        self._steps = np.diff(self._changes, axis=0)[calm] / np.sqrt(lengths)
        self._step_noise = (self._noise[1:] + self._noise[:-1])[calm] / lengths
        self._drift = self._learn(self._steps, 1 + _FEW_STEPS / max(len(self._steps), 1))
        self._since_step = max((i for i, one in enumerate(past) if one.verdict == "step"), default=0)
        self._side = self._witness()
        self._contrasts = self._past_contrasts(self._side)
        self.contrast = self._contrast(run, self._side)
        self._contrast_noise = np.nan_to_num(errors(names, run, with_sample=True))

    def against(self, other: Check) -> Floats:
        return log_ratios(self.names, self.run, other, internal=self.run.internal)

    def limits(self, other: Check, extra: float = 0.0) -> tuple[Floats, Floats]:
        """Return how far each gas may be from that run: by itself, and from the other gases."""
        own, common = self._variances(other, self._drift)
        sigmas = _JUMP_SIGMAS * np.sqrt(1 + 3 / (len(self._steps) + 1))
        alone, apart = (sigmas * np.sqrt(variance + extra) for variance in (own + common, own))
        return np.maximum(alone, self.tolerance), np.maximum(apart, self.tolerance)

    def jumped(self, change: Floats, other: Check, extra: float = 0.0) -> Bools:
        """Tell which gases have changed by more than the history allows, alone or against the others."""
        return np.asarray(np.abs(change) > self.limits(other, extra)[0]) | self.apart(change, other, extra)

    def apart(self, change: Floats, other: Check, extra: float = 0.0) -> Bools:
        limit = self.limits(other, extra)[1]
        return np.asarray(np.abs(change - mean_where(change, 0, limit**-2)) > limit)

    def reads_as_sample(self, did_before: bool) -> int | None:
        """Return the last clean run if this one gives the sample's signals, where the standard did not.

        The older runs are asked too, since air that has crept in has brought the newer ones near the sample.
        """
        noise, last = np.sqrt(self._contrast_noise), len(self.past) - 1
        widest, least = np.fmax.reduce(np.abs(self._contrasts)), self.tolerance + 4 * noise
        if (np.abs(self.contrast) > np.maximum(_LEFT_CONTRAST * widest, least)).any():
            return None
        for i in (last, *range(self._since_step, last)):
            usual, spread = self._usual_contrast(i + 1)
            known = np.isfinite(usual + self.contrast)
            alike = np.abs(self.contrast) <= np.maximum(_LEFT_CONTRAST * np.abs(usual), least)
            plain = known & (np.abs(usual) > _PLAIN_CONTRAST + 5 * noise)
            plain &= (i == last) | (usual**2 > _LEAK_SIGMAS**2 * spread)
            if not (alike[known].all() and plain.any()):
                continue
            way = mean_where((self._changes / usual)[self._since_step :, plain], 1)  # 1 is all the way to air
            if i == last and (did_before or way[-1] > 1 - _LEFT_CONTRAST):
                return last
            if way[i - self._since_step] > 0.5:
                clean = np.flatnonzero(way > _STILL_CLEAN * way[i - self._since_step])
                return self._since_step + int(clean[-1])
        return None

    def sample_moved_along(self) -> float:
        """Return twice the log odds that the sample's signal changed with the run's, and did not stay."""
        usual, spread = self._usual_contrast()
        own, common = self._variances(self.past[-1], self._drift)
        moved = np.abs(self.change) > np.fmax.reduce(np.abs(self.change)) / 2
        along = _cost((self.contrast - usual) ** 2 / spread)
        stayed = _cost((self.contrast - usual + self.change) ** 2 / (spread + own + common))
        return float(np.nansum((stayed - along)[moved]))

    def is_nearer_to(self, failed: Check) -> bool:
        """Tell whether the run is more like that failed run than like the last used one."""
        usual, spread = self._usual_contrast()
        costs = []
        for other, contrast in ((failed, self._contrast(failed, self._side)), (self.past[-1], usual)):
            variance = np.add(*self._variances(other, self._drift))
            change = _cost(self.against(other) ** 2 / variance) + np.log(variance)
            costs.append([change, _cost((self.contrast - contrast) ** 2 / spread)])
        return bool(np.nansum(np.diff(costs, axis=0)) > 0)

    def mixture(self) -> Mixture:
        """Explain the change since the last used run by air in the standard."""
        toward = np.expm1(self._usual_contrast()[0])
        return _fit(np.expm1(self.change), toward, *self._variances(self.past[-1], self._drift))

    def leak(self) -> tuple[int, float] | None:
        """Look for air that has crept in since any earlier run. Return the last clean run and air's share.

        A steady trend is left out of the drift here, or a slow leak would pass for it. So the contrast must
        show the same share of air, which a real trend of the sensitivity does not give.
        """
        drift = self._learn(self._steps - mean_where(self._steps, 0) * (len(self._steps) > 3), 1.0)
        found = {}
        for i in range(self._since_step, len(self.past)):
            if not (np.abs(self._changes[i]) > self.tolerance).any():
                continue
            usual, spread = self._usual_contrast(i + 1)
            signal = _fit(np.expm1(self._changes[i]), np.expm1(usual), *self._variances(self.past[i], drift))
            contrast = _fit(np.expm1(usual - self.contrast), np.expm1(usual), spread, 0.0)
            if (
                min(signal.sigmas, contrast.sigmas) > _LEAK_SIGMAS
                and np.hypot(signal.sigmas, contrast.sigmas) > _BOTH_SIGMAS
                and signal.fits
                and contrast.fits
                and 0.5 < signal.share / contrast.share < 2
            ):
                found[i] = signal
        if not found:
            return None
        best = max(one.sigmas for one in found.values())
        clean = max(i for i, one in found.items() if one.sigmas > _AS_PLAIN * best)
        return clean, found[clean].share

    def _learn(self, steps: Floats, widening: float) -> tuple[Floats, float]:
        """Return the variance that a usual interval adds to each gas alone, and to all together."""
        count = np.isfinite(steps).sum(axis=0)
        total = np.nansum(steps**2, axis=0) / np.maximum(count, 1)
        excess = np.fmax(total - mean_where(self._step_noise, 0), 0)
        weight = np.where(np.isfinite(steps), 1 / (total + _TINY), 0)
        weighted = np.nan_to_num(steps) * weight
        products = (weighted.sum(axis=1) ** 2 - (weighted**2).sum(axis=1)).sum()
        pairs = (weight.sum(axis=1) ** 2 - (weight**2).sum(axis=1)).sum()
        common = max(float(products / pairs), 0.0) if (count > 0).sum() > 1 and pairs > 0 else 0.0
        own = np.maximum(excess - common, _OWN_SHARE * common)
        own = np.maximum(own, np.median(own))  # a gas that has been the calmest may have been so by chance
        return widening * own + self._assumed / (count + 1), widening * common

    def _variances(self, other: Check, drift: tuple[Floats, float]) -> tuple[Floats, float]:
        """Return the variance of a healthy change since that run: each gas's own, and that of all."""
        intervals = max((self.run.time - other.time) / self._usual_s, 1)
        noise = errors(self.names, self.run) + errors(self.names, other)
        return noise + drift[0] * intervals + _TINY, drift[1] * intervals

    def _contrast(self, run: Check, side: Side) -> Floats:
        return log_ratios(self.names, run, run, side, self.run.internal)

    def _past_contrasts(self, side: Side) -> Floats:
        return np.array([self._contrast(one, side) for one in self.past]) - self._new_amounts

    def _witness(self) -> Side:
        """Choose the sample after the run, unless there is none or the line still holds the standard then."""
        after, before = (
            np.fmax.reduce(np.abs(mean_where(self._past_contrasts(side), 0))) for side in ("after", "before")
        )
        unflushed = after < _PLAIN_CONTRAST < before / 2
        return "after" if self.run.followed and np.isfinite(after) and not unflushed else "before"

    def _usual_contrast(self, runs: int | None = None) -> tuple[Floats, Floats]:
        """Return the mean contrast of the first so many runs, and this run's variance around it."""
        contrasts = self._contrasts[:runs]
        count, mean = np.isfinite(contrasts).sum(axis=0), mean_where(contrasts, 0)
        variance = (np.nansum((contrasts - mean) ** 2, axis=0) + _SAMPLE_SPREAD**2) / count
        return mean, np.maximum(variance, self._contrast_noise) * (1 + 1 / count)


def _cost(chi2: Floats) -> Floats:
    """Return -2 log likelihood under Student's t with 4 degrees of freedom, since real air has outliers."""
    return np.asarray(5 * np.log1p(chi2 / 4))


def _fit(change: Floats, toward: Floats, own: Floats, common: float) -> Mixture:
    """Fit change = share * toward by generalised least squares, with an error that all gases share."""
    known = np.isfinite(change + toward + own)
    change, toward, own = change[known], toward[known], own[known]

    def product(a: Floats, b: Floats, weight: Floats) -> float:
        shared = common * (weight @ a) * (weight @ b) / (1 + common * weight.sum())
        return float((a * b) @ weight - shared)

    if (information := product(toward, toward, 1 / own)) <= 0:
        return Mixture(0.0, 0.0, False)
    share = product(toward, change, 1 / own) / information
    residual = change - share * toward
    chi2 = product(residual, residual, 1 / (own + (_AIR_SPREAD * share * toward) ** 2))
    fits = 0 < share < _MAX_AIR_SHARE and not beyond_chance(chi2, max(change.size - 1, 1))
    return Mixture(share, share * information**0.5, fits)
