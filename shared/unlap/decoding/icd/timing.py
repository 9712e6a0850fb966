"""Times the pulse trains by their centroids, and measures a drift that all their periods share.

Times are in samples. The constants were chosen on simulated traces.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from unlap.decoding.icd.pulses import DELAY, FADING, PERIOD, STEPS, WIDENING, Z
from unlap.decoding.icd.train import Train
from unlap.model.arrays import Floats
from unlap.model.constants import TINY

_PICKUP_ERROR = 0.002  # how far the tube's stated position may be from the real one, in laps
_CENTRE_ERROR = 0.002  # how well a pulse's centroid can be known whatever the noise, in its widths
_CHANGE_ERROR = 0.1  # the same, for a shape that changes wholly over the trace
_UNLIKE_ERROR = 0.02  # the same, between ions whose periods differ e-fold
_BODY_SHARE = 0.02  # a centroid is taken where the pulse is over this share of its height
_RISE, _FALL = 0.25, 0.375  # its window's ramps before and after that, in widths
_WIDTH_POWER = 1.5  # the error of the centroid of a pulse of fixed area grows as this power of its width
_MIN_DRIFT_PASSES = 8  # fewer cannot show both a curve and the scatter about it


@dataclass(frozen=True, slots=True, eq=False)
class Timing:
    """This holds the delay and the period of a train's centroids, in samples, with their covariance."""

    values: Floats
    covariance: Floats
    width: float


def time_train(train: Train, size: int) -> Timing:
    """Time a train by its pulses' centroids, which neither widening nor the choice of a shape moves."""
    laps, u, offsets, floor = _centroids(train, size)
    weights = np.exp(-train.values[FADING] * u) / train.widths(u) ** _WIDTH_POWER
    slope, intercept = np.polyfit(laps, offsets, 1, w=weights)
    which = np.ix_((DELAY, PERIOD), (DELAY, PERIOD))
    covariance = train.covariance[which] * (3 if train.detail >= 0 else 1)  # a free shape adds variance
    width = train.width(0.5)
    covariance = covariance + np.diag([floor, floor / laps[-1]]) ** 2
    return Timing(train.values[[DELAY, PERIOD]] + (intercept, slope), covariance, width)


def share_delay(timings: list[Timing]) -> list[Timing]:
    """Sharpen each period by the other ions' delays: all start together and pass the same amplifier."""
    if len(timings) < 2:
        return timings
    delays, periods = np.array([timing.values for timing in timings]).T
    unlike = (_UNLIKE_ERROR * timings[0].width * np.log(periods / periods[0])) ** 2
    variances = np.array([timing.covariance[0, 0] for timing in timings]) + unlike
    design = np.column_stack((np.ones(periods.size), periods - periods[0]))
    prior = np.diag([0, _PICKUP_ERROR**-2])
    line = np.linalg.solve(design.T / variances @ design + prior, design.T / variances @ delays)
    reduced_chi2 = float(np.sum((delays - design @ line) ** 2 / variances)) / max(periods.size - 2, 1)
    variances = variances * max(reduced_chi2, 1)
    shared = []
    for i, timing in enumerate(timings):
        weighted = design.T / variances * (np.arange(periods.size) != i)
        spread = np.linalg.inv(weighted @ design + prior)
        expected, variance = design[i] @ spread @ weighted @ delays, design[i] @ spread @ design[i]
        # An ion that disagrees with the others keeps its own delay. The rest is a Kalman update.
        variance = max(variance, (expected - delays[i]) ** 2 / 2 - variances[i])
        gain = timing.covariance[0] / (variances[i] + variance + (_CENTRE_ERROR * timing.width) ** 2)
        covariance = timing.covariance - np.outer(gain, timing.covariance[0])
        shared.append(Timing(timing.values + gain * (expected - delays[i]), covariance, timing.width))
    return shared


def measure_drift(trains: list[Train], residual: Floats, weights: Floats) -> tuple[float, float]:
    """Return the share by which the periods grow over the trace, and its error.

    A steady drift puts the pulses on a parabola. A free shape may have taken up some of that, and the rest is
    in the residual.
    """
    drifts, precisions = [0.0], [TINY]
    for train in trains:
        laps, u, offsets, floor = _centroids(train, residual.size)
        passes = np.rint(laps - train.pickup).astype(int)
        pulls, information = (
            np.pad(sums, (0, passes[-1] + 1))[passes] for sums in train.pulls(residual, weights)
        )
        if np.count_nonzero(information > 1e-3 * information.max()) < _MIN_DRIFT_PASSES:
            continue
        late, design = offsets - pulls / (information + TINY), np.vander(u, 3)
        spread = np.linalg.pinv(design.T * information @ design)
        parabola = spread @ design.T @ (information * late)
        scatter = max(float(information @ (late - design @ parabola) ** 2) / (u.size - 3), 1.0)
        drifts.append(2 * parabola[0] / residual.size)
        precisions.append((residual.size / 2) ** 2 / (spread[0, 0] * scatter + (2 * floor) ** 2))
    return float(np.average(drifts, weights=precisions)), float(sum(precisions) ** -0.5)


def _centroids(train: Train, size: int) -> tuple[Floats, Floats, Floats, float]:
    """Return each pass's laps, its u and its centroid's offset, and the error that no averaging lessens."""
    centres = train.centres(size)
    passes = np.flatnonzero(centres >= 0)
    laps, u = train.pickup + passes, centres[passes] / size
    orders = special.eval_legendre(np.arange(train.shape.shape[1]), 2 * u[:, None] - 1)
    mean = train.shape @ orders.mean(axis=0)
    body = np.flatnonzero(mean > _BODY_SHARE * mean.max())
    window = np.clip(np.minimum((Z - Z[body[0]]) / _RISE, (Z[body[-1]] - Z) / _FALL) + 2, 0, 1)
    offsets = orders @ (window * Z @ train.shape) / (orders @ (window @ train.shape)) * train.widths(u)
    # A lopsided pulse whose shape changes may move its centroid by itself.
    skew = abs(train.values[WIDENING] * mean @ (window * Z * Z * Z)) / mean.sum()
    change = np.abs(train.shape[:, 1]).sum() / STEPS + skew
    floor = train.width(0.5) * np.hypot(_CENTRE_ERROR, _CHANGE_ERROR * change)
    return laps.astype(float), u, offsets, float(floor)
