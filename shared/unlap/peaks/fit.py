"""Fits a spectrum's peaks, a group of neighbours at a time, with a shape learnt from the best of them."""

import math
from dataclasses import dataclass

import numpy as np

from unlap.model.arrays import Floats
from unlap.peaks import likelihood as lk
from unlap.peaks import shape as shapes
from unlap.peaks.detect import THRESHOLD, rings, window_noise
from unlap.peaks.signal import Signal

BROAD = 1.5
"""Times the usual width. Parts that are as wide as this explain a broad peak no better than one does."""
_GROUP_GAP, _GROUP_SIZE = 4.0, 8
_WIDTH_SPREAD = 0.2
_MOST_ADDED = 3
_GOOD_FIT = 2.5
_LEAST_SHARE = 0.03
"""A peak under this share of what lies beneath it is within the error of any shape, and is not reported."""


@dataclass(frozen=True, slots=True)
class Group:
    """Neighbouring peaks as fitted in the bins from `start`. A row of `peaks` is area, place, log width."""

    peaks: Floats
    variances: Floats
    shape: Floats
    table: Floats
    start: int
    bins: Floats
    cost: float

    @property
    def stop(self) -> int:
        return self.start + int(self.bins.shape[1])


class Fitter:
    """Holds the sum of all peaks fitted so far, so that each group is fitted on its neighbours' tails."""

    def __init__(self, signal: Signal) -> None:
        self.signal = signal
        self.width = signal.width
        self.width_spread = _WIDTH_SPREAD
        self.closest = 1.0  # in widths: how near to another a peak may be added
        self.shape = shapes.USUAL
        self._tabulated: tuple[Floats | None, Floats] = None, shapes.new_tables(0)  # the last fixed shape
        self.model = np.zeros(signal.values.size)
        self.used = np.ones(signal.values.size, bool)
        for first, last in signal.flat_tops:
            self.used[max(round(first), 0) : round(last) + 1] = False
        step = max(1, round(signal.width))
        self.floor = 0.0 if signal.counting else window_noise(signal, step) ** 2 / step

    def fit_all(self, candidates: list[tuple[float, float]]) -> list[Group]:
        guesses = np.array([self._guess(place, width) for place, width in candidates])
        starts = sorted(self._split(guesses), key=lambda peaks: -peaks[:, 0].max())
        self._learn_shape(starts)
        groups = []
        for peaks in starts:
            groups.append(self._fit(peaks))
            self._draw(groups[-1], 1)
        self._learn_width_spread(groups)
        for i, group in enumerate(groups):
            self._draw(group, -1)
            groups[i] = self._refine(group)
            self._draw(groups[i], 1)
        return [group for group in groups if group.peaks.size]

    def misfit(self, group: Group, place: float, width: float) -> float:
        """The reduced chi-square around a peak, but at least 1."""
        low, high = max(int(place - 1.5 * width) - group.start, 0), int(place + 1.5 * width) + 2 - group.start
        return lk.misfit(group.bins, low, high, self.floor + self.signal.counting, self.signal.gain)

    def _guess(self, place: float, width: float) -> tuple[float, float, float]:
        near = slice(max(int(place - width / 2), 0), int(place + width / 2) + 2)
        excess = float((self.signal.values[near] - self.signal.baseline[near]).sum())
        return max(excess, np.sqrt(self.floor + self.signal.counting)), place, float(np.log(width))

    def _split(self, peaks: Floats) -> list[Floats]:
        gaps = np.diff(peaks[:, 1]) / self.width
        parts = np.split(peaks, np.flatnonzero(gaps > _GROUP_GAP) + 1)
        groups = []
        while parts:
            part = parts.pop()
            if len(part) <= _GROUP_SIZE:
                groups.append(part)
            else:
                middle = len(part) // 4
                cut = middle + 1 + int(np.diff(part[:, 1])[middle : len(part) - middle - 1].argmax())
                parts += [part[:cut], part[cut:]]
        return groups

    def _learn_shape(self, starts: list[Floats]) -> None:
        """Take the shape of the strongest peak that is no wider than the others, and so is no blend."""
        everything = np.concatenate(starts)
        whole = [peaks for peaks in starts if self._is_whole(peaks[peaks[:, 0].argmax(), 1])][:5]
        rough = [self._fit(peaks) for peaks in whole if peaks[:, 0].max() > whole[0][:, 0].max() / 30]
        if not rough:
            return
        tops = np.array([group.peaks[group.peaks[:, 0].argmax()] for group in rough])
        narrow = tops[:, 2] <= np.median(tops[:, 2]) + 0.02
        apart = np.abs(everything[:, 1] - tops[:, 1:2]) / self.width
        crowding = (everything[:, 0] * (apart > 0.5) * np.exp(-apart / 3)).sum(axis=1) / tops[:, 0]
        _, place, log_width = tops[np.argmax(narrow * tops[:, 0] / (1 + 100 * crowding))]
        self.width = float(np.exp(log_width))
        offsets = (everything[:, 1] - place) / self.width
        near = np.flatnonzero((offsets > -8) & (offsets < 16))
        near = np.sort(near[np.argsort(np.abs(offsets[near]))[:_GROUP_SIZE]])
        group = self._search(self._fit(everything[near], free_shape=True))
        self.shape = group.shape
        self.width = float(np.exp(group.peaks[np.abs(group.peaks[:, 1] - place).argmin(), 2]))
        self.closest = 0.4 if self.misfit(group, place, self.width) < _GOOD_FIT else 1.5

    def _is_whole(self, place: float) -> bool:
        inside = 2 * self.width < place < self.used.size - 2 * self.width
        return bool(inside and self.used[round(place)])

    def _learn_width_spread(self, groups: list[Group]) -> None:
        """Where the peaks agree on a width, a wider one is a blend, and can be told to be."""
        sharp = np.concatenate([group.peaks[group.variances[:, 2] < 0.05**2, 2] for group in groups])
        spread = 1.4826 * float(np.median(np.abs(sharp - np.log(self.width)))) if sharp.size else 0.0
        self.width_spread = max(spread, _WIDTH_SPREAD / 2 if sharp.size < 5 else 0.04)

    def _refine(self, group: Group) -> Group:
        group = self._fit(group.peaks)
        # A strong peak that the common shape does not suit gets its own, before any other is added to it.
        size = group.bins.shape[1]
        free_shape = bool(self._trials(group, 3.5)) or group.cost > size + 4 * np.sqrt(2 * size)
        if free_shape:
            group = self._search(self._fit(group.peaks, free_shape=True))
        while group.peaks.size and (weakest := self._least_needed(group, free_shape)) is not None:
            group = weakest
        return group

    def _search(self, group: Group) -> Group:
        """Add the peaks that show only in a fit: blends, shoulders, and weak ones on a tail."""
        for _ in range(_MOST_ADDED):
            fits = [self._fit(peaks, free_shape=True, like=group) for peaks in self._trials(group, 2.5)]
            if not (better := [trial for trial in fits if self._is_better(trial, group)]):
                break
            group = min(better, key=lambda trial: trial.cost)
        return group

    def _trials(self, group: Group, threshold: float) -> list[Floats]:
        """The group with one peak more, last: where the residuals ask for one, or split off a wide one."""
        trials = []
        if (guess := self._best_addition(group, threshold)) is not None:
            trials.append(np.vstack((group.peaks, guess)))
        widest = int(group.peaks[:, 2].argmax())
        area, place, log_width = group.peaks[widest]
        if log_width - np.log(self.width) > 1.5 * self.width_spread:
            half = 0.4 * np.sqrt(np.exp(2 * log_width) - self.width**2)
            halves = [(area / 2, place + side * half, np.log(self.width)) for side in (-1, 1)]
            trials.append(np.vstack((np.delete(group.peaks, widest, axis=0), halves)))
        return trials

    def _is_better(self, trial: Group, group: Group) -> bool:
        _, place, log_width = trial.peaks[-1]
        misfit = self.misfit(trial, place, 2 * self.width)
        return bool(
            group.cost - trial.cost > THRESHOLD**2 * misfit
            and misfit < _GOOD_FIT  # two peaks that do not explain the data either are one of another shape
            and np.abs(trial.peaks[:-1, 1] - place).min() > self.closest * self.width
            and abs(log_width - np.log(self.width)) < min(2.5 * self.width_spread, np.log(BROAD))
            and self._share(trial, -1) > _LEAST_SHARE
        )

    def _best_addition(self, group: Group, threshold: float) -> tuple[float, float, float] | None:
        residual, variance = self._residuals(group)
        window = np.ones(min(max(1, round(self.width)), residual.size))
        excess = np.convolve(residual, window, "same")
        score = excess / np.sqrt(np.convolve(variance, window, "same") + 2 * self.signal.counting)
        at = int(score.argmax())
        if score[at] < threshold:
            return None
        if not self.signal.counting and rings(self.signal, group.start + at, window.size):
            return None
        return 2 * float(excess[at]), float(group.start + at), float(np.log(self.width))

    def _least_needed(self, group: Group, free_shape: bool) -> Group | None:
        """The group without a peak that the data do not demand, if it has one."""
        pairs = zip(group.peaks[:, 0].tolist(), group.variances[:, 0].tolist(), strict=True)
        scores = [area / math.sqrt(variance) if variance > 0 else 0.0 for area, variance in pairs]
        for i in sorted(range(len(scores)), key=scores.__getitem__):
            _, place, log_width = group.peaks[i].tolist()
            if not self.used[min(max(round(place), 0), self.used.size - 1)]:
                continue
            slight = self._share(group, i) < _LEAST_SHARE
            misfit = self.misfit(group, place, float(np.exp(log_width)))
            if not slight and scores[i] > 2 * THRESHOLD * (np.sqrt(misfit) if len(scores) > 1 else 1):
                continue
            without = self._fit(np.delete(group.peaks, i, axis=0), free_shape=free_shape, like=group)
            if slight or without.cost - group.cost < THRESHOLD**2 * misfit:
                return without
        return None

    def _share(self, group: Group, index: int) -> float:
        """A peak's height over that of the other peaks beneath it."""
        area, place, log_width = group.peaks[index].tolist()
        at = min(max(round(place) - group.start, 0), group.bins.shape[1] - 1)
        own = np.zeros((1, 1))
        shapes.add_peak(group.table, area, place - group.start - at, np.exp(log_width), own, 0)
        level = (
            group.bins[lk.MODEL, at] + group.bins[lk.BACKGROUND, at] - self.signal.baseline[group.start + at]
        )
        return float(own[0, 0] / max(level - own[0, 0], 1e-6 * own[0, 0], 1e-300))

    def _residuals(self, group: Group) -> tuple[Floats, Floats]:
        expected = group.bins[lk.MODEL] + group.bins[lk.BACKGROUND]
        residual = (group.bins[lk.OBSERVED] - expected) * group.bins[lk.USED]
        return residual, self.floor + self.signal.gain * np.maximum(expected, 0)

    def _fit(self, peaks: Floats, *, free_shape: bool = False, like: Group | None = None) -> Group:
        """`like` gives the bins, so that two fits' costs can be compared, and the shape to start from."""
        if like is None:
            _, places, log_widths = peaks.T.tolist()
            width = max(self.width, math.exp(max(log_widths)))
            start = max(int(min(places) - 4 * width), 0)
            stop = min(int(max(places) + (12 if free_shape else 8) * width) + 2, self.used.size)
        else:
            start, stop = like.start, like.stop
        span = slice(start, stop)
        bins = np.array([self.signal.values[span], self.model[span], self.used[span], self.used[span]])
        bins[lk.BACKGROUND] += self.signal.baseline[span]
        shape = self.shape if like is None else like.shape
        parameters = self._parameters(peaks, shape, free_shape, start, stop)
        if free_shape or shape is not self._tabulated[0]:
            tables = shapes.new_tables(2)
            shapes.tabulate(shape, tables[0])
            self._tabulated = self._tabulated if free_shape else (shape, tables)
        else:
            tables = self._tabulated[1]
        cost = lk.maximise(bins, parameters, tables, self.floor, self.signal.gain)
        values, variances = (
            parameters[row, lk.FIRST_PEAK :].reshape(-1, 3) for row in (lk.VALUE, lk.VARIANCE)
        )
        values[:, 1] += start
        return Group(
            values, variances, parameters[lk.VALUE, : lk.OFFSET].copy(), tables[0], start, bins, cost
        )

    def _parameters(self, peaks: Floats, shape: Floats, free_shape: bool, start: int, stop: int) -> Floats:
        parameters = np.zeros((6, lk.FIRST_PEAK + peaks.size))
        parameters[: lk.PRIOR + 1, : lk.OFFSET] = shape
        if free_shape:
            limits = (shapes.LOWEST, shapes.HIGHEST, self.shape, shapes.SPREAD**-2)
            parameters[lk.LOWEST : lk.VARIANCE, : lk.OFFSET] = limits
        lowest = -0.99 * self.signal.baseline[start:stop].min() if self.signal.counting else -np.inf
        parameters[lk.LOWEST : lk.PRIOR, lk.OFFSET] = lowest, np.inf
        lk.set_peaks(parameters, np.ascontiguousarray(peaks), start, stop, self.width, self.width_spread)
        return parameters

    def _draw(self, group: Group, sign: int) -> None:
        for area, place, log_width in group.peaks.tolist():
            width = np.exp(log_width)
            start = max(int(place - shapes.BEFORE * width), 0)
            span = self.model[start : int(place + shapes.AFTER * width)]
            shapes.add_peak(group.table, sign * area, place - start, width, span[None], 0)
