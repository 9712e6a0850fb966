"""Finds one chromatographic peak, and the weights with which its cycles give its area above the baseline.

A Gaussian only says where the peak is, and stands in for cycles that are lost or list no peak. The area
comes from the cycles themselves, so a tail counts too.
"""

import math
from dataclasses import dataclass

import numpy as np

from unlap.model.arrays import Bools, Floats
from unlap.model.constants import TINY

# The integral runs from so many sigmas before the apex to so many after it. That holds 99% of a peak whose
# exponential tail is twice as long as its sigma.
_BEFORE, _AFTER = 3.5, 5.5
_FOOT = 3.0  # where there is no room for that, the baseline may come so near
_CLEAR_OF_TAIL = 4.5  # but before this, it may lie on a tail
_MIN_SIDE = 3  # cycles that the baseline takes on each side, if there are so many
_CENTRES, _WIDTHS, _REFINEMENTS, _FILLINGS = 48, 5, 4, 8  # the search's grid, and its iterations
_SETTLED = 0.1  # after a step of so many sigmas, the next would be about a tenth of that
_MAX_SHIFT, _MAX_WIDENING = 0.7, 0.3  # in sigmas: chosen bounds on a step, within which it is about linear
_NARROWEST_STEPS, _WIDEST_SHARE = 0.4, 0.3  # the bounds on sigma: in cycles, and as a share of the window
_START_STEPS = 0.75  # a narrower start fits any two cycles, and cannot learn its width from them
GAP_STEPS = 1.6  # a wait of so many usual steps has lost a cycle


@dataclass(frozen=True, slots=True)
class Gaussian:
    centre: float
    sigma: float

    def at(self, time: Floats) -> Floats:
        """Return its height for an area of 1."""
        return np.exp(-0.5 * ((time - self.centre) / self.sigma) ** 2) / (self.sigma * math.sqrt(2 * math.pi))

    def share(self, start: float, end: float) -> float:
        low, high = (math.erf((edge - self.centre) / (self.sigma * math.sqrt(2))) for edge in (start, end))
        return (high - low) / 2

    def fitting(self, time: Floats) -> Floats:
        """Return the weights that give its least-squares area on a straight baseline."""
        own = _without_line(time, self.at(time))
        return np.asarray(own / max(float(own @ own), TINY))


def _without_line(time: Floats, values: Floats) -> Floats:
    line = np.ones((2, time.size))
    line[1] = time - time.sum() / time.size
    return np.asarray(values - (values @ line.T / (time.size, line[1] @ line[1])) @ line)


def find(time: Floats, values: Floats, window: tuple[float, float], step: float) -> Gaussian:
    """Return the Gaussian that fits best, of those whose apex starts out in the window."""
    narrowest, widest = _bounds(window, step)
    centres = np.linspace(*window, min(int(2 * (window[1] - window[0]) / step) + 2, _CENTRES))
    sigmas = np.geomspace(max(_START_STEPS * step, (centres[1] - centres[0]) / 2), widest, _WIDTHS)
    trials = _without_line(time, np.exp(-0.5 * ((time - centres[:, None]) / sigmas[:, None, None]) ** 2))
    scores = trials @ values / np.sqrt((trials**2).sum(axis=2) + 1e-3)
    i, j = np.unravel_index(scores.argmax(), scores.shape)
    shape = Gaussian(float(centres[j]), float(sigmas[i]))
    for _ in range(_REFINEMENTS):
        last, shape = shape, _refined(shape, time, values, (narrowest, widest))
        if abs(shape.centre - last.centre) + abs(shape.sigma - last.sigma) < _SETTLED * shape.sigma:
            break
    return shape


def _bounds(window: tuple[float, float], step: float) -> tuple[float, float]:
    return _NARROWEST_STEPS * step, max(_WIDEST_SHARE * (window[1] - window[0]), step)


def _refined(shape: Gaussian, time: Floats, values: Floats, bounds: tuple[float, float]) -> Gaussian:
    """Take one bounded step of Gauss and Newton."""
    z, height = (time - shape.centre) / shape.sigma, shape.at(time) * shape.sigma
    terms = _without_line(time, np.array([height, height * z, height * z * z]))
    size, shift, widening = np.linalg.solve(terms @ terms.T + 1e-9 * np.eye(3), terms @ values).tolist()
    if size <= 0:
        return shape
    centre = shape.centre + shape.sigma * min(max(shift / size, -_MAX_SHIFT), _MAX_SHIFT)
    sigma = shape.sigma * (1 + min(max(widening / size, -_MAX_WIDENING), _MAX_WIDENING))
    return Gaussian(min(max(centre, time[0]), time[-1]), min(max(sigma, bounds[0]), bounds[1]))


def filled(
    shape: Gaussian,
    time: Floats,
    values: Floats,
    unlisted: Bools,
    limit: Floats,
    window: tuple[float, float],
    step: float,
) -> tuple[Gaussian, Floats]:
    """Put in for each unlisted peak what it is expected to be, by expectation and maximization.

    `values` and `unlisted` are by cycle and condition, and `limit` is by condition.
    """
    for _ in range(_FILLINGS):
        terms = np.column_stack((shape.at(time), np.ones(time.size)))
        expected = terms @ np.linalg.solve(terms.T @ terms + 1e-12 * np.eye(2), terms.T @ values)
        values = np.where(unlisted, under_limit(expected, limit), values)
        shape = _refined(shape, time, values.sum(axis=1), _bounds(window, step))
    return shape, values


def under_limit(expected: Floats, limit: Floats) -> Floats:
    """Return the mean of an area that is known to be under the limit. A whole limit is taken as counts."""
    from scipy.special import gammaincc  # the recorder of an instrument with no chromatograph is spared it

    expected, least = expected.clip(0), np.maximum(limit, 1.0)
    below, further = gammaincc(least, expected), gammaincc(np.maximum(least - 1, 1e-12), expected)
    counts = np.where(below > 1e-12, expected * further / np.maximum(below, 1e-12), least - 1)
    return np.where(limit == np.rint(limit), counts, np.minimum(expected, limit))


@dataclass(frozen=True, slots=True, eq=False)
class Integral:
    """The weights by cycle that give the area, and the baseline's `levels` at the two `ends`.

    If the baseline had to be taken on the peak's tail, `doubt` gives what a level one would add to the area.
    """

    weights: Floats
    ends: tuple[float, float]
    levels: Floats  # by end and cycle
    doubt: Floats


def integral(shape: Gaussian, time: Floats) -> Integral | None:
    """Return the trapezoids over the peak, less a line through the cycles beside it.

    With cycles on one side only the baseline is level, and with none there is no integral.
    """
    z, sides = (time - shape.centre) / shape.sigma, []
    for away, edge in ((-z, _BEFORE), (z, _AFTER)):
        outward = np.argsort(away)[np.sort(away) > _FOOT]
        first = min(int(np.searchsorted(away[outward], edge)), max(outward.size - _MIN_SIDE, 0))
        count = max(int(np.sum(away[outward[first:]] < edge + _BEFORE + _AFTER)), _MIN_SIDE)
        sides.append(outward[first : first + count])
    before, after = sides
    if not (used := [side for side in sides if side.size]):
        return None
    means = np.zeros((2, time.size))
    for row, side in zip(means, (used[0], used[-1]), strict=True):
        row[side] = 1 / side.size
    early, late = means @ time
    share = (time - early) / (late - early) if len(used) == 2 else np.zeros(time.size)
    first, last = int(before[0]) if before.size else 0, int(after[0]) if after.size else time.size - 1
    trapezoids = np.zeros(time.size)
    halves = np.diff(time[first : last + 1]) / 2
    trapezoids[first:last] += halves
    trapezoids[first + 1 : last + 1] += halves
    mixing = np.column_stack((1 - share, share))
    weights = trapezoids - trapezoids @ mixing @ means
    doubt = (trapezoids @ share) * (means[1] - means[0]) * (z[last] < _CLEAR_OF_TAIL)
    return Integral(weights, (float(time[first]), float(time[last])), mixing[[first, last]] @ means, doubt)
