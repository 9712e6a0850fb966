"""Stepwise selection decides which peaks a group has, by a likelihood-ratio test for each."""

import math
from collections.abc import Sequence

import numpy as np

from unlap.model.arrays import Floats, kernel
from unlap.peaks.detect import MIN_IONS, THRESHOLD, is_pulse_of_ions
from unlap.peaks.group import (
    AREA,
    AREA_VARIANCE,
    LOG_WIDTH,
    POSITION,
    PROMINENCE,
    REDUCED_CHI2,
    GroupFit,
    SpectrumModel,
    greatest_residual,
)
from unlap.peaks.placing import are_placed
from unlap.peaks.signal import Signal

BROAD = 1.5  # times the common width; parts that are this wide explain a broad peak no better than one does
BLEND_SIGMAS = 2.5  # a peak that is this much wider than the common shape is taken for a blend
_ONE_TRIAL_SIGMAS = (
    4.0  # under THRESHOLD, for what is no search: parting a peak, or one that fills its record
)
_FREE_SHAPE_SIGMAS, _TRIAL_SIGMAS = 3.5, 2.5  # a residual this large frees the shape, or is tried as a peak
_SPLIT_SIGMAS, _MAX_WIDTH_SIGMAS = 1.5, 2.5  # a log width this far off is tried as two, or bars a new peak
_SPLIT_OFFSET = 0.4  # two halves at +-d widen a peak by 2.35 d in quadrature, so d is about 0.4 of that
_MAX_OVER_MODEL = 3.0  # a peak of more times the model's area may show tails that the model could not
_MAX_BLEND_GAP = 1.5  # in widths; a peak further from another does not shift it
# No tail mimics a peak of so many standard deviations that lies a width from the others. A nearer one needs
# more, by the inverse square of its distance, and none may be nearer than this gap. Both are guesses.
_DISTINCT_SIGMAS, _DISTINCT_GAP = 20.0, 0.6
_EVEN = 4.0  # two fits whose costs differ by less are as good as each other
_CLEAR_SIGMAS = 2 * THRESHOLD  # a peak whose area is so many times its error needs no test
_MAX_ADDED = 3  # peaks added to one group
MAX_REDUCED_CHI2 = 2.5  # of a good fit
GAP_IF_GOOD_SHAPE, GAP_IF_POOR_SHAPE = 0.4, 1.5  # in widths: how near to another a peak may be added
_CLEAR_PROMINENCE = 5.0  # a peak so much higher than what lies beneath it is no swell of that
_MIN_PROMINENCE = 0.03  # a lower peak is within the error of any shape of what lies beneath it


class Selector(SpectrumModel):
    """A selector adds peaks to a group and drops them, once the common shape and its worth are known."""

    def __init__(self, signal: Signal, placed: Sequence[float] = (), model: float | None = None) -> None:
        """The peaks `placed` at these bins are never dropped, and that at `model` gives the shape."""
        super().__init__(signal)
        self.placed, self.model = placed, model
        self.doubt = 1.0  # the factor by which the variance on the peaks of a waveform may be too small
        self.blends: list[tuple[float, float]] = []  # where two may lie, and the spread of their times
        self.min_gap = 1.0  # in widths, until a shape is learnt
        self.model_position = self.model_area = self.model_variance = 0.0  # the last is that of a log width

    def _select(self, group: GroupFit) -> GroupFit:
        """Add and then drop peaks. A group that the common shape does not suit first gets its own."""
        widest, least_area = math.log(self.width) + _SPLIT_SIGMAS * self.log_width_sigma, 0.0
        if not self.signal.counting:
            least_area = MIN_IONS * self.gain * self.doubt
        if _is_plain(
            group.peaks, group.bins, group.cost, self.width, widest, least_area, self.floor, self.gain
        ):
            return group
        if poor := self._is_poor(group):
            group, poor = self._explain(group)
        while (smaller := self._drop_needless_peak(group, free_shape=poor)) is not None:
            group = smaller
        return group

    def _is_poor(self, group: GroupFit) -> bool:
        return group.cost > _greatest_good_cost(group.bins.shape[1]) or bool(
            self._trials(group, _FREE_SHAPE_SIGMAS)
        )

    def _add_distinct_peaks(self, group: GroupFit) -> GroupFit | None:
        """Return a good fit with more peaks of the common shape, if each is beyond what a tail could mimic.

        This spares the fits of a free shape, which take many times as long.
        """
        for _ in range(_MAX_ADDED if self.min_gap == GAP_IF_GOOD_SHAPE else 0):
            if group.cost < _DISTINCT_SIGMAS**2 or not (starts := self._trials(group, _TRIAL_SIGMAS)):
                break
            trial = self.fit(starts[0], like=group)
            apart = np.abs(trial.peaks[:-1, POSITION] - trial.peaks[-1, POSITION]).min() / self.width
            gain = (group.cost - trial.cost) / self.doubt * min(apart, 1.0) ** 4
            if apart < _DISTINCT_GAP or gain < _DISTINCT_SIGMAS**2 or not self._is_better(trial, group):
                break
            if not self._is_poor(group := self.fit(trial.peaks)):
                return group
        return None

    def _explain(self, common: GroupFit) -> tuple[GroupFit, bool]:
        """Explain a poor fit by more peaks or by a shape of its own, and tell whether the shape was freed.

        A shoulder looks much like a tail. Where both fit, the peak stays one and is noted as a blend.
        """
        if parted := self._add_distinct_peaks(common):
            return parted, False
        free = self._add_hidden_peaks(self.fit(common.peaks, free_shape=True))
        known = self.model is not None or self.model_area > common.peaks[:, AREA].max() / _MAX_OVER_MODEL
        known &= (
            np.abs(common.peaks[:, POSITION] - self.model_position).max() > self.width
        )  # not itself alone
        if len(free.peaks) > len(common.peaks) or not known or self.min_gap > GAP_IF_GOOD_SHAPE:
            return free, True
        one = self.fit(common.peaks, like=free._replace(shape=self.shape))
        for peaks in self._trials(one, _TRIAL_SIGMAS)[::-1]:
            pair = self.fit(peaks, like=one)
            added = pair.peaks[-1]
            partner = pair.peaks[np.abs(pair.peaks[:-1, POSITION] - added[POSITION]).argmin()]
            apart, noise = abs(added[POSITION] - partner[POSITION]), self.doubt * added[REDUCED_CHI2]
            behind = (pair.cost - free.cost) / noise
            if (
                apart > _MAX_BLEND_GAP * self.width
                or added[PROMINENCE] < _MIN_PROMINENCE
                or partner[AREA] <= 0
            ):
                continue
            if self._is_better(pair, one) and behind < (_EVEN if self.model is not None else -_EVEN):
                return pair, False
            if one.cost - pair.cost > BLEND_SIGMAS**2 * noise and behind < _EVEN:
                spread = apart * math.sqrt(added[AREA] * partner[AREA]) / (added[AREA] + partner[AREA])
                self.blends.append((max(added, partner, key=lambda peak: peak[AREA])[POSITION], spread))
                break
        return free, True

    def _add_hidden_peaks(self, group: GroupFit) -> GroupFit:
        """Add the peaks that show only in a fit: blends, shoulders, and weak ones on a tail."""
        for _ in range(_MAX_ADDED):
            starts = self._trials(group, _TRIAL_SIGMAS)
            trials = [self.fit(peaks, free_shape=True, like=group) for peaks in starts]
            if not (better := [trial for trial in trials if self._is_better(trial, group)]):
                break
            group = min(better, key=lambda trial: trial.cost)
        return group

    def _trials(self, group: GroupFit, threshold: float) -> list[Floats]:
        """Return start values with one more peak, last: at the greatest residual, or split off the widest."""
        trials, signal, common = [], self.signal, math.log(self.width)
        window = min(max(1, round(self.width)), group.bins.shape[1])
        z, residual, at = greatest_residual(group.bins, window, self.floor, self.gain)
        at += group.start
        if z >= threshold and (signal.counting or is_pulse_of_ions(signal, at, window)):
            trials.append(np.array([*group.peaks[:, :3].tolist(), (2 * residual, at, common)]))
        log_widths = group.peaks[:, LOG_WIDTH].tolist()
        if (log_width := max(log_widths)) - common > _SPLIT_SIGMAS * self.log_width_sigma:
            widest = log_widths.index(log_width)
            area, position = group.peaks[widest, :2]
            offset = _SPLIT_OFFSET * math.sqrt(math.exp(2 * log_width) - self.width**2)
            halves = [(area / 2, position + side * offset, common) for side in (-1, 1)]
            trials.append(np.vstack((np.delete(group.peaks[:, :3], widest, axis=0), halves)))
        return trials

    def _is_better(self, trial: GroupFit, group: GroupFit) -> bool:
        """Tell whether the trial's added peak is significant and plausible."""
        added = trial.peaks[-1].tolist()
        reduced_chi2 = self.reduced_chi2(trial, added[POSITION], 2 * self.width)
        width_tolerance = min(_MAX_WIDTH_SIGMAS * self.log_width_sigma, math.log(BROAD))
        return bool(
            group.cost - trial.cost > self._threshold(trial.peaks, -1) ** 2 * reduced_chi2
            and reduced_chi2 < MAX_REDUCED_CHI2  # two peaks that fit badly too are one of another shape
            and np.abs(trial.peaks[:-1, POSITION] - added[POSITION]).min() > self.min_gap * self.width
            and abs(added[LOG_WIDTH] - math.log(self.width)) < width_tolerance
            and added[PROMINENCE] > _MIN_PROMINENCE
        )

    def _threshold(self, peaks: Floats, row: int) -> float:
        """Return the standard deviations by which a peak must improve the fit."""
        near = np.abs(peaks[:, POSITION] - peaks[row, POSITION]) < self.width
        pair, short = self.model_area and np.count_nonzero(near) > 1, self.used.size < 4 * self.width
        sigmas = _ONE_TRIAL_SIGMAS if pair or (short and len(peaks) == 1) else THRESHOLD
        return sigmas * math.sqrt(self._doubt_of(peaks[row, PROMINENCE]))

    def _doubt_of(self, prominence: float) -> float:
        """Return as much of `doubt` as concerns a peak, which is none if it stands clear of the others."""
        return 1 + (self.doubt - 1) / (1 + (prominence / _CLEAR_PROMINENCE) ** 2)

    def _drop_needless_peak(self, group: GroupFit, free_shape: bool) -> GroupFit | None:
        """Return the group without a peak that the data do not demand, or None if they demand all."""
        rows = group.peaks.tolist()
        scores = [row[AREA] / math.sqrt(row[AREA_VARIANCE]) if row[AREA_VARIANCE] > 0 else 0 for row in rows]
        for i in sorted(range(len(rows)), key=scores.__getitem__):
            slight, reduced_chi2 = rows[i][PROMINENCE] < _MIN_PROMINENCE, rows[i][REDUCED_CHI2]
            slight |= not self.signal.counting and rows[i][AREA] < MIN_IONS * self.gain * self._doubt_of(
                rows[i][PROMINENCE]
            )
            if not slight and scores[i] > _CLEAR_SIGMAS * (math.sqrt(reduced_chi2) if len(rows) > 1 else 1):
                continue  # it is too clear to need the test
            if any(first - 0.5 <= rows[i][POSITION] <= last + 0.5 for first, last in self.signal.flat_tops):
                continue  # it is saturated
            if self.placed and are_placed(group.peaks[:, POSITION], self.placed, self.width)[i]:
                continue
            without = self.fit(np.delete(group.peaks, i, axis=0), free_shape=free_shape, like=group)
            if slight or without.cost - group.cost < self._threshold(group.peaks, i) ** 2 * reduced_chi2:
                return without
        return None


@kernel
def _is_plain(
    peaks: Floats,
    bins: Floats,
    cost: float,
    width: float,
    widest: float,
    least_area: float,
    floor: float,
    gain: float,
) -> bool:
    """Tell at a glance whether a group is like most, to which selection would neither add nor drop a peak."""
    for k in range(peaks.shape[0]):
        peak = peaks[k]
        clear = 0 < _CLEAR_SIGMAS**2 * peak[AREA_VARIANCE] * peak[REDUCED_CHI2] < peak[AREA] ** 2
        if (
            not clear
            or peak[AREA] < least_area
            or peak[PROMINENCE] < _MIN_PROMINENCE
            or peak[LOG_WIDTH] > widest
        ):
            return False
    sigmas = greatest_residual(bins, min(max(1, round(width)), bins.shape[1]), floor, gain)[0]
    return sigmas < _FREE_SHAPE_SIGMAS and cost <= _greatest_good_cost(bins.shape[1])


@kernel
def _greatest_good_cost(bins: int) -> float:
    """A good fit's cost has a mean of its number of bins, and twice that variance."""
    return bins + 4 * math.sqrt(2 * bins)
