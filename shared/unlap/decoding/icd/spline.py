"""Fits uniform cubic B-splines by penalised least squares, for the baseline and for the pulse's shape.

Within a span each B-spline is a cubic in the position t, from 0 to 1. So the normal equations need only each
span's weighted sums of the powers of t, and the samples are read once however many factors there are.
"""

from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage
from scipy.linalg import lapack

from unlap.model.arrays import Floats, Ints, summing_kernel
from unlap.model.constants import TINY

JITTER = 1e-10  # of a matrix's diagonal, added to keep it positive definite through rounding

# The four B-splines of a span, and the products of each two, as coefficients of the powers of t.
_BASIS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
_PRODUCTS = np.array([np.convolve(first, second) for first in _BASIS for second in _BASIS])
_OF_WEIGHTS, _OF_VALUES = 7, 4  # so many powers are summed, times the weights and times the weighted values

_THIRD = np.array([-1.0, 3, -3, 1])  # the coefficients of a third difference
_THIRD_BANDS = [_THIRD[: 4 - band] * _THIRD[band:] for band in range(4)]
# These were chosen on simulated traces. Stiffness is relative to the data's mean weight on a coefficient.
_FIRST_STIFFNESS, _MIN_COMPLIANCE = 1e-3, 1e-4  # where it starts, and the inverse of its limit
_STIFFENINGS, _NEARBY = 6, 25  # how often it is estimated again, and over how many knots


class Spline:
    """This is f(x) = sum over knots i and factors q of c[i, q] B(x - i) factors[g, q], for 0 <= x < spans.

    It is 0 elsewhere. Group g holds the samples from bounds[g] to bounds[g + 1], in rising x. By default all
    samples are one group, whose only factor is 1.
    """

    def __init__(
        self, x: Floats, spans: int, bounds: Ints | None = None, factors: Floats | None = None
    ) -> None:
        self.x, self.spans = x, spans
        self.bounds = np.array([0, x.size]) if bounds is None else bounds
        self.factors = np.ones((1, 1)) if factors is None else factors
        self.shape = (spans + 3, self.factors.shape[1])

    @classmethod
    def even(cls, size: int, spans: int) -> "Spline":
        """Make a spline over `size` evenly spaced samples."""
        x = np.arange(size, dtype=float)
        x *= spans / max(size - 1, 1) * (1 - 1e-15)  # so that rounding leaves the last sample inside
        return cls(x, spans)

    def fit(self, values: Floats, weights: Floats, ridge: Floats | float) -> tuple[Floats, float]:
        """Return the coefficients and the fall in chi-square. `ridge` holds their inverse prior variances."""
        return _solve_with_ridge(*self._normal_equations(values, weights), ridge)

    def fit_envelopes(
        self, values: Floats, weights: Floats, waves: Floats, ridge: float
    ) -> tuple[Floats, float]:
        """Fit the sum of the rows of `waves`, each times a spline of its own. Return what `fit` does."""
        by_pair = np.empty((len(waves), len(waves), self.spans, _OF_WEIGHTS + _OF_VALUES))
        for q, r in combinations_with_replacement(range(len(waves)), 2):
            by_pair[q, r] = by_pair[r, q] = self._sums(values, weights * waves[q] * waves[r])[0]
        by_factor = np.concatenate([self._sums(values, weights * wave) for wave in waves])
        return _solve_with_ridge(*_banded(by_pair, by_factor), ridge)

    def fit_smooth(self, values: Floats, weights: Floats) -> Floats:
        """Return the coefficients of a P-spline (Eilers & Marx, 1996) whose penalty adapts along x.

        Third differences are penalised by the inverse of their own size nearby, again and again: those that
        only noise made shrink away, and real ones stay.
        """
        bands, moments = self._normal_equations(values, weights)
        typical = bands[0].mean()
        stiffness = np.full(moments.size - 3, _FIRST_STIFFNESS * typical)
        for _ in range(_STIFFENINGS):
            penalised = bands.copy("F")
            for band, products in enumerate(_THIRD_BANDS):
                penalised[band, : moments.size - band] += np.convolve(stiffness, products)
            coefficients = _solve(penalised, moments)
            bends = ndimage.uniform_filter1d(np.correlate(coefficients[:, 0], _THIRD) ** 2, _NEARBY)
            stiffness = 1 / (2 * np.maximum(bends, 0) + _MIN_COMPLIANCE / typical)
        return coefficients

    def __call__(self, coefficients: Floats) -> Floats:
        cubics = coefficients.T[:, _knots_of(self.spans)] @ _BASIS  # by factor, span and power
        by_group = (self.factors @ cubics.reshape(len(cubics), -1)).reshape(-1, self.spans, 4)
        values = np.empty(self.x.size)
        _evaluate(self.x, self.bounds, by_group, values)
        return values

    def _sums(self, values: Floats, weights: Floats) -> Floats:
        sums = np.zeros((len(self.factors), self.spans, _OF_WEIGHTS + _OF_VALUES))
        _sum_powers(self.x, self.bounds, values, weights, sums)
        return sums

    def _normal_equations(self, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
        sums, factors = self._sums(values, weights).reshape(len(self.factors), -1), self.factors.T
        pairs = (factors[:, None] * factors).reshape(-1, len(sums))
        count = len(factors)
        return _banded(
            (pairs @ sums).reshape(count, count, self.spans, -1),
            (factors @ sums).reshape(count, self.spans, -1),
        )


def _banded(by_pair: Floats, by_factor: Floats) -> tuple[Floats, Floats]:
    """Turn the sums of powers into the normal matrix, in LAPACK's lower bands, and the right-hand side."""
    count, spans = by_factor.shape[:2]
    size, (in_bands, in_moments) = (spans + 3) * count, _places(spans, count)
    products, seen = by_pair[..., :_OF_WEIGHTS] @ _PRODUCTS.T, by_factor[..., _OF_WEIGHTS:] @ _BASIS.T
    bands = np.bincount(in_bands, products.ravel())[:-1].reshape(size, -1).T.astype(float, copy=False)
    bands[0] += JITTER * bands[0].max() + TINY
    return bands, np.asarray(np.bincount(in_moments, seen.ravel()), float).reshape(-1, count)


def _knots_of(spans: int) -> Ints:
    """Return the four knots whose B-splines reach each span."""
    return np.arange(spans)[:, None] + np.arange(4)


@lru_cache(maxsize=16)
def _places(spans: int, count: int) -> tuple[Ints, Ints]:
    """Return where `_banded` adds each product and each moment. The upper triangle goes past the end."""
    index = _knots_of(spans) * count + np.arange(count)[:, None, None]  # by factor, span and B-spline
    row, column, width = index[:, None, :, :, None], index[None, :, :, None, :], 4 * count
    return np.where(
        row >= column, column * width + row - column, (spans + 3) * count * width
    ).ravel(), index.ravel()


def _solve_with_ridge(bands: Floats, moments: Floats, ridge: Floats | float) -> tuple[Floats, float]:
    bands[0] += np.ravel(ridge)
    coefficients = _solve(bands, moments)
    return coefficients, float(np.vdot(coefficients, moments))


def _solve(bands: Floats, moments: Floats) -> Floats:
    """Call LAPACK itself, since SciPy's checks take longer than these small systems."""
    _, solution, failed = lapack.dpbsv(bands, moments.ravel(), lower=1, overwrite_ab=1)
    if failed:
        raise np.linalg.LinAlgError("a spline's normal matrix is not positive definite")
    return np.asarray(solution).reshape(moments.shape)


@summing_kernel
def _sum_powers(x: Floats, bounds: Ints, values: Floats, weights: Floats, sums: Floats) -> None:
    for group in range(sums.shape[0]):
        k, stop = np.uint64(bounds[group]), np.uint64(bounds[group + 1])
        while k < stop:
            if not 0 <= x[k] < sums.shape[1]:
                k += np.uint64(1)
                continue
            span = np.floor(x[k])
            w0 = w1 = w2 = w3 = w4 = w5 = w6 = v0 = v1 = v2 = v3 = 0.0  # which stay in registers
            while k < stop and x[k] < span + 1:
                t, w, v = x[k] - span, weights[k], weights[k] * values[k]
                t2, t3, k = t * t, t * t * t, k + np.uint64(1)
                w0, w1, w2, w3 = w0 + w, w1 + w * t, w2 + w * t2, w3 + w * t3
                w4, w5, w6 = w4 + w * t3 * t, w5 + w * t3 * t2, w6 + w * t3 * t3
                v0, v1, v2, v3 = v0 + v, v1 + v * t, v2 + v * t2, v3 + v * t3
            totals = (w0, w1, w2, w3, w4, w5, w6, v0, v1, v2, v3)
            for power in range(len(totals)):
                sums[group, np.uint32(span), power] = totals[power]


@summing_kernel
def _evaluate(x: Floats, bounds: Ints, cubics: Floats, values: Floats) -> None:
    for group in range(cubics.shape[0]):
        for k in range(np.uint64(bounds[group]), np.uint64(bounds[group + 1])):
            values[k] = 0.0
            if 0 <= x[k] < cubics.shape[1]:
                span = np.uint32(x[k])
                t, c = x[k] - span, cubics[group, span]
                values[k] = c[0] + t * (c[1] + t * (c[2] + t * c[3]))
