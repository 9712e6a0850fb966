"""A spectrum is fitted one group of neighbours at a time, the strongest first, with one learnt shape."""

import math
from bisect import bisect_left
from collections.abc import Iterable
from itertools import islice, pairwise

import numpy as np

from unlap.model.arrays import Floats, kernel
from unlap.model.constants import SIGMA_PER_MAD
from unlap.peaks.baseline import Baseline, level_at
from unlap.peaks.gain import measured_gain
from unlap.peaks.group import (
    AREA,
    LOG_WIDTH,
    POSITION,
    WIDTH_VARIANCE,
    GroupFit,
)
from unlap.peaks.select import GAP_IF_GOOD_SHAPE, GAP_IF_POOR_SHAPE, MAX_REDUCED_CHI2, Selector
from unlap.peaks.shape import DEFAULT_SHAPE, default_table
from unlap.peaks.signal import median

_BLENDED_MODEL_SIGMAS = 3.0  # it takes more for the strongest peak, which its own charge may widen
_GROUP_GAP, _MAX_GROUP_SIZE = 4.0, 8  # a gap of so many widths parts two groups; the most peaks in one
_TAIL_WIDTHS = 36.0  # further apart than this, one peak's tail is outside the bins of another's fit
_SAMPLE_GROUPS = 12  # at least so many groups tell the scatter of widths and the gain well enough
_SAME_LOG_WIDTH = 0.02  # a peak no further than this over the median log width is taken to be no blend
_PRECISE_LOG_WIDTH = 0.05  # log widths known this well tell how much they scatter
_MIN_WIDTH_SIGMA, _MIN_WIDTH_SIGMA_OF_FEW = 0.04, 0.07  # floors on that scatter, the second for under five
_NAMED_WIDTH_SIGMA = 0.02  # that scatter when the user says that all peaks have the shape of one
_MAX_PAIR_WIDTH = 1.8  # times the common width; two peaks that make a wider one show as two candidates
_MIN_MODEL_WIDTH = 0.4  # times the surveyed width; a narrower peak is not the model of the shape


class Fitter(Selector):
    """A fitter turns the candidates of one signal into fitted peaks."""

    def fit_all(self, candidates: list[tuple[float, float]]) -> list[GroupFit]:
        """Return the groups of peaks that the data demand."""
        guesses = np.empty((len(candidates), 3))
        guesses[:, POSITION:] = candidates
        _guess_areas(guesses, self.signal.values, self.signal.baseline, math.sqrt(self.min_variance))
        starts = self._split_into_groups(guesses)
        self._learn_shape(starts, self.model)
        first_pass = self._first_pass(starts, guesses[:, POSITION])
        if self.model is None and (narrower := self._narrower_model(first_pass.values())) is not None:
            self.peak_sum[:] = 0
            self._learn_shape(starts, narrower)
            first_pass = self._first_pass(starts, guesses[:, POSITION])
        if not self.signal.counting and self.width >= 4:  # in a narrower peak an error of shape is not smooth
            self.gain, self.doubt = measured_gain(list(first_pass.values()), self.signal)
        self._learn_width_scatter(np.concatenate([group.peaks for group in first_pass.values()]))
        found = []
        for i, peaks in enumerate(starts):
            if i in first_pass:
                self.add(first_pass[i], -1.0)
            group = self._select(self.fit(first_pass[i].peaks if i in first_pass else peaks))
            self.add(group)
            found.append(group)
        return found

    def _first_pass(self, starts: list[Floats], positions: Floats) -> dict[int, GroupFit]:
        """Fit the groups whose tails a neighbour needs, and an even sample of those over 10 sigma."""
        reach, places = _TAIL_WIDTHS * self.width, positions.tolist()
        needed, strong = {0}, []
        for i, peaks in enumerate(starts):
            rows = peaks.tolist()
            first, last, area = rows[0][POSITION], rows[-1][POSITION], max(rows)[AREA]
            if bisect_left(places, last + reach) - bisect_left(places, first - reach) > len(rows):
                needed.add(i)
            if area**2 > 10**2 * (self.gain * area + self.width * self.baseline_variance):
                strong.append(i)
        needed.update(strong[:: max(1, len(strong) // _SAMPLE_GROUPS)])
        fits = {}
        for i in sorted(needed):
            fits[i] = self.fit(starts[i])
            self.add(fits[i])
        return fits

    def _split_into_groups(self, peaks: Floats) -> list[Floats]:
        """Return the groups, the strongest first. A large one is cut at the widest gap in its middle half."""
        gaps, areas = (peaks[1:, POSITION] - peaks[:-1, POSITION]) / self.width, peaks[:, AREA].tolist()
        parts = list(pairwise([0, *((gaps > _GROUP_GAP).nonzero()[0] + 1).tolist(), len(peaks)]))
        groups = []
        while parts:
            first, end = parts.pop()
            if end - first <= _MAX_GROUP_SIZE:
                groups.append(slice(first, end))
            else:
                quarter = (end - first) // 4
                cut = first + quarter + 1 + int(gaps[first + quarter : end - quarter - 1].argmax())
                parts += [(first, cut), (cut, end)]
        return [peaks[group] for group in sorted(groups, key=lambda group: -max(areas[group]))]

    def _learn_shape(self, starts: list[Floats], model: float | None) -> None:
        """Take the shape of the peak at bin `model`, or else of the best one."""
        guesses = np.concatenate(starts)
        self.shape, self.table = DEFAULT_SHAPE, default_table()
        if model is not None:
            peaks = self.fit(min(starts, key=lambda peaks: np.abs(peaks[:, POSITION] - model).min())).peaks
            top = peaks[np.abs(peaks[:, POSITION] - model).argmin()]
        else:
            whole = list(
                islice((peaks for peaks in starts if self._is_whole(_strongest(peaks)[POSITION])), 5)
            )
            whole = [peaks for peaks in whole if _strongest(peaks)[AREA] > _strongest(whole[0])[AREA] / 30]
            fitted = [_strongest(self.fit(peaks).peaks) for peaks in whole]
            least = math.log(_MIN_MODEL_WIDTH * self.width)
            tops = np.array([top for top in fitted if top[AREA] > 0 and top[LOG_WIDTH] > least])
            if not tops.size:
                return
            top = self._best_model(tops, guesses)
        position, self.width = top.item(POSITION), math.exp(top[LOG_WIDTH])
        places = guesses[:, POSITION].tolist()
        ranked = np.abs(guesses[:, POSITION] - position).argsort().tolist()
        near = [k for k in ranked if k == ranked[0] or -8 < (places[k] - position) / self.width < 16]
        near = sorted(near[:_MAX_GROUP_SIZE])
        guesses[ranked[0]] = top[:3]  # from a poor start, a free shape would mimic the error of width
        # The fit must stop short of the next peak, which is not in the model yet.
        last = max(places[k] for k in near)
        following = min((place for place in places if place > last), default=math.inf)
        end = max(following - 3 * self.width, (last + following) / 2)
        group = self._add_hidden_peaks(self.fit(guesses.take(near, axis=0), free_shape=True, end=end))
        self.shape, self.table = group.shape, group.table
        top = group.peaks[np.abs(group.peaks[:, POSITION] - position).argmin()]
        self.width, self.model_variance = math.exp(top[LOG_WIDTH]), top.item(WIDTH_VARIANCE)
        self.model_position, self.model_area = top.item(POSITION), top.item(AREA)
        good = self.reduced_chi2(group, position, self.width) < MAX_REDUCED_CHI2
        self.min_gap = GAP_IF_GOOD_SHAPE if good else GAP_IF_POOR_SHAPE

    def _best_model(self, tops: Floats, guesses: Floats) -> Floats:
        """Choose a strong, isolated peak that is no wider than the others, and so is no blend."""
        narrow = tops[:, LOG_WIDTH] <= median(tops[:, LOG_WIDTH]) + _SAME_LOG_WIDTH
        # Crowding is the neighbours' area against the peak's own, counting less with distance.
        apart = np.abs(guesses[:, POSITION] - tops[:, POSITION, None]) / self.width
        crowding = (guesses[:, AREA] * (apart > 0.5) * np.exp(-apart / 3)).sum(axis=1) / tops[:, AREA]
        return np.asarray(tops[np.argmax(narrow * tops[:, AREA] / (1 + 100 * crowding))])

    def _narrower_model(self, groups: Iterable[GroupFit]) -> float | None:
        """Return the bin of a better model if the others, however weak, show this one to be a blend."""
        peaks = np.concatenate([group.peaks for group in groups])
        excess, variances = peaks[:, LOG_WIDTH] - math.log(self.width), peaks[:, WIDTH_VARIANCE]
        if not self.model_area or excess.min() > -_MIN_WIDTH_SIGMA_OF_FEW:
            return None
        free = 1 - variances / self.log_width_sigma**2  # the share of a width that is not the prior's
        others = np.abs(peaks[:, POSITION] - self.model_position) > self.width
        others &= (variances > 0) & (free > 0.1) & (excess > math.log(_MIN_MODEL_WIDTH))
        if not others.any():
            return None
        peaks, excess = peaks[others], excess[others] / free[others]
        weights = free[others] / variances[others].clip(_SAME_LOG_WIDTH**2)
        mean = weights @ excess / weights.sum()
        if -mean < _BLENDED_MODEL_SIGMAS * math.sqrt(_MIN_WIDTH_SIGMA_OF_FEW**2 + 1 / weights.sum()):
            return None
        position = _strongest(peaks[excess < mean / 2])[POSITION]
        return position if self._is_whole(position) else None

    def _is_whole(self, position: float) -> bool:
        """Tell whether a peak is neither cut by an end of the record nor saturated."""
        inside = 2 * self.width < position < self.used.size - 2 * self.width
        return bool(inside and self.used[round(position)])

    def _learn_width_scatter(self, peaks: Floats) -> None:
        """Set the prior on widths. Where the peaks agree on a width, a wider one shows itself as a blend."""
        precise = peaks[peaks[:, WIDTH_VARIANCE] < _PRECISE_LOG_WIDTH**2, LOG_WIDTH]
        misses = np.sort(np.abs(precise - math.log(self.width)))
        if 0 < misses.size < 5 and misses[-1] < math.log(_MAX_PAIR_WIDTH):
            misses = misses[:-1]  # among so few, a blend would pass for scatter
        sigma = SIGMA_PER_MAD * median(misses) if misses.size else 0
        sigma = max(sigma, _MIN_WIDTH_SIGMA_OF_FEW if precise.size < 5 else _MIN_WIDTH_SIGMA)
        sigma = sigma if self.model is None else _NAMED_WIDTH_SIGMA
        self.log_width_sigma = math.sqrt(sigma**2 + self.model_variance)


def _strongest(peaks: Floats) -> list[float]:
    rows: list[list[float]] = peaks.tolist()
    return max(rows)  # AREA is the first column


@kernel
def _guess_areas(peaks: Floats, values: Floats, baseline: Baseline, min_area: float) -> None:
    """Fill in each peak's area from its position and width, and replace the width by its logarithm."""
    for k in range(peaks.shape[0]):
        position, width, area = peaks[k, POSITION], peaks[k, LOG_WIDTH], 0.0
        for i in range(max(int(position - width / 2), 0), min(int(position + width / 2) + 2, values.size)):
            area += values[i] - level_at(baseline, i)
        peaks[k, AREA], peaks[k, LOG_WIDTH] = max(area, min_area), np.log(width)
