"""Fits a calibration line or curve through several standards.

The main standard follows the sensitivity over time, and gives each cycle an apparent amount. The other
cylinders show how the true amount depends on that, which changes far more slowly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from unlap.model.arrays import Floats
from unlap.quantify.estimate import Estimate

_CURVE_CHI2 = 9.0  # the curve must beat the line by three standard deviations
_MIN_ERROR = 1e-4  # of the highest amount; keeps the weights finite where nothing states an error
_MIN_SPAN = 0.05  # of the highest amount: standards that lie closer together give no slope


class CalibrationPoint(NamedTuple):
    """What a cylinder reads as, what it holds, and the error of their difference."""

    apparent: float
    certified: float
    sigma: float


@dataclass(frozen=True, slots=True, eq=False)
class ResponseCurve:
    """The true amount is a polynomial of the apparent one. Both are in units of `scale`."""

    coefficients: Floats  # the constant comes first
    covariance: Floats
    scale: float


def fit_response(points: Sequence[CalibrationPoint]) -> ResponseCurve | None:
    """Fit a line, or a parabola if that is plainly better. A misfit that remains widens the errors."""
    apparent, certified, sigma = np.array(points).T
    scale = float(certified.max())
    x, y, weight = apparent / scale, certified / scale, 1 / np.maximum(sigma / scale, _MIN_ERROR)
    levels = 1 + int((np.diff(np.sort(x)) > _MIN_SPAN).sum())
    best: tuple[float, ResponseCurve] | None = None
    for terms in range(2, min(levels, 3) + 1):
        basis = np.vander(x, terms, increasing=True) * weight[:, None]
        gains = np.linalg.pinv(basis)
        coefficients = gains @ (y * weight)
        chi2 = float(np.sum((basis @ coefficients - y * weight) ** 2))
        widening = max(chi2 / max(x.size - terms, 1), 1)
        if best is None or best[0] - chi2 > _CURVE_CHI2:
            best = chi2, ResponseCurve(coefficients, widening * gains @ gains.T, scale)
    return best[1] if best else None


def through_responses(found: Estimate, responses: Sequence[ResponseCurve | None]) -> Estimate:
    """Turn apparent amounts into true ones. Past the top of a curve there is no value."""
    value, slope, variance = found.value.copy(), np.ones(found.value.shape), np.zeros(found.value.shape)
    for i, response in enumerate(responses):
        if response is None:
            continue
        terms = response.coefficients.size
        powers = np.vander(found.value[:, i] / response.scale, terms, increasing=True)
        slopes = np.pad(powers[:, :-1], ((0, 0), (1, 0))) * np.arange(terms)
        slope[:, i] = slopes @ response.coefficients
        value[:, i] = np.where(slope[:, i] > 0, powers @ response.coefficients * response.scale, np.nan)
        of_level, of_slope = (np.sum(part @ response.covariance * part, axis=1) for part in (powers, slopes))
        # A flux takes its share of error from the amounts', so this must cover the slope's as well.
        variance[:, i] = np.maximum(of_level * response.scale**2, of_slope * (value[:, i] / slope[:, i]) ** 2)
    return replace(
        found,
        value=value,
        sigma=np.sqrt((found.sigma * slope) ** 2 + variance),
        noise=found.noise * slope,
        limit=found.limit * slope,
        precision=found.precision * slope,
    )
