"""Learns how a closure's points scatter, also where neighbouring points err together."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy  # which loads each of its parts only on the first use
from numpy.lib.stride_tricks import sliding_window_view

from unlap.model.arrays import Floats
from unlap.model.constants import SIGMA_PER_MAD
from unlap.quantify.flux.shape import Solution

DENSE = 30  # from so many points on, neighbours alone tell the noise and show a jump
ROUNDING = 1e-7  # the least scatter, as a share of the values' range, so that exact data divide by no zero

_CLIP_SIGMAS = 4.0  # a chosen limit, which takes under 0.1% off the scatter of normal noise
_DOUBT = 0.01  # the stated noise is doubted where it would leave such residuals less often than this
_MIN_FOR_MEMORY = 12  # fewer points cannot show whether their errors are correlated
_MAX_LOG_ODDS = 100.0  # keeps sums of odds finite
_SHORTEST_MEMORY = 0.7  # in points: the chosen start of the grid, below which a wander looks white
_WANDERS = np.geomspace(0.1, 1000, 9)  # the chosen grid of a wander's variance over that of the white noise
_WHITE_ODDS = 3.0  # the chosen prior odds of independent errors against correlated ones, short of DENSE


def neighbour_differences(since_s: Floats, value: Floats) -> Floats:
    """Return how far each four neighbours lie from a parabola, scaled to scatter as one point does."""
    since_s, first = np.unique(since_s, return_index=True)
    if (width := min(4, since_s.size)) < 3:
        return np.zeros(0)
    times = sliding_window_view(since_s / np.ptp(since_s), width)
    weights = 1 / np.prod(times[:, :, None] - times[:, None, :] + np.eye(width), axis=2)
    values = sliding_window_view(value[first] - value[0], width)
    return np.asarray(np.sum(weights * values, axis=1) / np.linalg.norm(weights, axis=1))


def robust_scatter(deviations: Floats) -> float:
    """Return the root mean square of the deviations, without those that are far out."""
    if not deviations.size:
        return 0.0
    size = np.abs(deviations)
    usual = SIGMA_PER_MAD * np.median(size) or size.max()  # coarsely rounded readings have a median of 0
    return float(np.sqrt(np.mean(size[size <= _CLIP_SIGMAS * usual] ** 2)))


@dataclass(frozen=True, slots=True, eq=False)
class Noise:
    """This is the noise of a solution's points, from their residuals and from what was stated."""

    power: Floats | float  # the residuals' variance in each cosine wave, or in all alike
    freedom: int
    stated: Floats | None  # each point's standard deviation
    chance: float  # that the stated noise leaves such residuals; 0 with none stated

    @property
    def as_stated(self) -> bool:
        return self.chance > _DOUBT

    @property
    def point_variance(self) -> float:
        return max(float(np.mean(self.power)), 0.0 if self.stated is None else float(np.mean(self.stated**2)))

    def odds(self, gain: float) -> float:
        """Return how much likelier a fit is whose squares are less by `gain` variances."""
        twice_log = gain if self.as_stated else self.freedom * np.log1p(gain / self.freedom)
        return float(np.exp(min(twice_log / 2, _MAX_LOG_ODDS)))

    def variance(self, gains: Floats) -> float:
        """Return the variance of the sum of the points times `gains`. It is never less than was stated."""
        waves = gains if isinstance(self.power, float) else scipy.fft.dct(gains, norm="ortho")
        least = 0.0 if self.stated is None else float(np.sum((gains * self.stated) ** 2))
        return max(float(np.sum(self.power * waves**2)), least)

    def sigma(self, gains: Floats) -> float:
        """Return its sigma. If few residuals are all that tell, it is widened so that two cover 95%."""
        return float(np.sqrt(self.variance(gains))) * self.sigmas(2 * float(scipy.special.ndtr(-2))) / 2

    def sigmas(self, chance: float) -> float:
        """Return how many standard deviations are exceeded, to either side, with this chance."""
        return -float(
            scipy.special.ndtri(chance / 2)
            if self.as_stated
            else scipy.special.stdtrit(self.freedom, chance / 2)
        )

    def shows(self, change: Floats, chance: float) -> bool:
        """Tell whether noise would change the fitted curve so much only with less than this chance."""
        return float(change @ change) > self.sigmas(chance) * float(np.sqrt(self.variance(change)))


def learn_noise(solution: Solution, stated: Floats | None) -> Noise:
    """Learn the noise from a solution's residuals. `stated` covers all points, whether kept or not."""
    residual, freedom, chance = solution.residual, max(solution.freedom, 1), 0.0
    if stated is not None:
        stated = stated[solution.shape.kept]
        chance = float(scipy.special.chdtrc(freedom, np.sum((residual / stated) ** 2)))
    white = solution.squares / freedom
    least = DENSE if chance > _DOUBT else _MIN_FOR_MEMORY
    if residual.size < least or white < ROUNDING**2:
        return Noise(max(white, ROUNDING**2), freedom, stated, chance)
    return Noise(_power(solution, freedom), freedom, stated, chance)


@lru_cache(maxsize=8)
def _spectra(points: int) -> Floats:
    """Return the spectra to choose from: white noise, alone and with a wander of any memory and size."""
    memory = np.exp(-1 / np.geomspace(_SHORTEST_MEMORY, points / 2, 7))[:, None, None]
    wander = (1 - memory**2) / (1 - 2 * memory * np.cos(np.pi * np.arange(points) / points) + memory**2)
    mixed = 1 + _WANDERS[:, None] * wander
    return np.vstack([np.ones(points), mixed.reshape(-1, points)])


def _power(solution: Solution, freedom: int) -> Floats:
    """Average the spectra, each scaled to the residuals and weighted by its restricted likelihood.

    That likelihood allows for the slow part of the noise which the fit has taken for signal.
    """
    spectra = _spectra(solution.residual.size)
    residual = scipy.fft.dct(solution.residual, norm="ortho")
    waves = np.linalg.qr(np.column_stack([scipy.fft.dct(solution.tangents, norm="ortho").T, residual]))[0]
    normal = (waves.T / spectra[:, None, :]) @ waves
    of_basis = np.linalg.slogdet(normal[:, :-1, :-1])[1]
    log_squares = np.linalg.slogdet(normal)[1] - of_basis
    cost = (np.log(spectra).sum(axis=1) + of_basis + freedom * log_squares) / 2
    weight = np.exp(cost.min() - cost)
    weight[0] *= (_WHITE_ODDS if solution.residual.size < DENSE else 1) * (len(spectra) - 1)
    return np.asarray((weight * np.exp(log_squares)) @ spectra * solution.squares / freedom / weight.sum())
