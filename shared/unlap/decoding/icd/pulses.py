"""Draws a train of pulses and its derivatives, for the Gauss-Newton fit. `train.py` describes the model."""

from typing import NamedTuple

import numpy as np

from unlap.decoding.icd.spline import JITTER
from unlap.model.arrays import Floats, Ints, kernel, summing_kernel
from unlap.model.constants import TINY

# The indices of a train's parameters. A pulse's area is AREA exp(-FADING u). Its width starts at
# exp(LOG_WIDTH) and, as a spread that grows with time adds in quadrature, ends exp(WIDENING) times that.
AREA, FADING, DELAY, PERIOD, LOG_WIDTH, WIDENING = range(6)

# A shape is a table over Z of Legendre coefficients in u. GAUSSIAN is the first ion's starting point.
BEFORE, AFTER, STEPS, ORDERS = 2.0, 3.5, 64, 7  # the table's reach in widths, its rows to a width, columns
Z = np.arange(round((BEFORE + AFTER) * STEPS) + 1) / STEPS - BEFORE
GAUSSIAN = np.zeros((Z.size, ORDERS))
GAUSSIAN[:, 0] = np.exp(-4 * np.log(2) * Z**2) * 2 * np.sqrt(np.log(2) / np.pi)
_MAX_ROW = Z.size - 1.000001  # interpolation also reads the row after


class Samples(NamedTuple):
    """These are the samples that a train covers. Those of pass n lie from bounds[n] to bounds[n + 1]."""

    at: Ints
    bounds: Ints
    seen: Floats
    weights: Floats


class Drawing(NamedTuple):
    """This is a train at trial values of its parameters."""

    signal: Floats  # by sample, for an area of 1
    slope: Floats  # by sample: how that changes as the pulse moves later by its width
    z: Floats  # by sample
    orders: Floats  # by pass: each Legendre polynomial in u, times the height of a pulse of area 1
    curvature: Floats  # J^T W J, for the Jacobian J and the weights W
    gradient: Floats  # J^T W times the residual


@kernel
def cover(values: Floats, pickup: float, size: int, bounds: Ints, at: Ints) -> None:
    """List the samples within the shape's reach of each pass. A pulse ends where the next one starts."""
    count, start, stop = 0, 0, 0
    for n in range(bounds.size):
        centre = values[DELAY] + (pickup + n) * values[PERIOD]
        u = min(max(centre / size, 0.0), 1.0)
        width = np.exp(values[LOG_WIDTH]) * np.sqrt(1 + np.expm1(2 * values[WIDENING]) * u * u)
        following = max(int(np.ceil(centre - BEFORE * width)), start) if n < bounds.size - 1 else size
        for sample in range(start, min(stop, following, size)):
            at[count] = sample
            count += 1
        bounds[n], start, stop = count, following, int(np.ceil(centre + AFTER * width))


@summing_kernel
def draw(values: Floats, pickup: float, size: int, samples: Samples, shape: Floats, into: Drawing) -> float:
    """Evaluate the train, set its normal equations, and return its chi-square.

    A parameter changes a pulse only by scaling (a), moving (b) or stretching it (c). So a pass needs the
    weighted products of those three and the residual (r), and the chain rule gives the rest.
    """
    at, bounds, seen, weights = samples
    area, widening, chi2 = values[AREA], np.expm1(2 * values[WIDENING]), 0.0
    for p in range(6):
        into.gradient[p] = 0.0
        for q in range(6):
            into.curvature[p, q] = 0.0
    for n in range(bounds.size - 1):
        centre = values[DELAY] + (pickup + n) * values[PERIOD]
        u = min(max(centre / size, 0.0), 1.0)
        grown = widening * u * u
        width, growth = np.exp(values[LOG_WIDTH]) * np.sqrt(1 + grown), (grown + u * u) / (1 + grown)
        orders, per_width = into.orders[n], 1 / width
        earlier, polynomial = 0.0, np.exp(-values[FADING] * u) * per_width
        for order in range(ORDERS):  # Bonnet's recursion for Legendre polynomials
            orders[order] = polynomial
            following = ((2 * order + 1) * (2 * u - 1) * polynomial - order * earlier) / (order + 1)
            earlier, polynomial = polynomial, following
        first, stop = np.uint64(bounds[n]), np.uint64(bounds[n + 1])
        for k in range(first, stop):
            z = into.z[k] = (at[k] - centre) * per_width
            row = min(max((z + BEFORE) * STEPS, 0.0), _MAX_ROW)
            i = np.uint32(row)
            low = high = 0.0
            for order in range(ORDERS):
                low += orders[order] * shape[i, order]
                high += orders[order] * shape[i + np.uint32(1), order]
            into.signal[k], into.slope[k] = low + (high - low) * (row - i), (low - high) * STEPS
        aa = ab = ac = bb = bc = cc = ar = br = cr = 0.0
        for k in range(first, stop):  # apart from the table's look-up, this runs on vectors
            a, b = into.signal[k], into.slope[k]
            c, r, w = b * into.z[k] - a, seen[k] - area * a, weights[k]
            aa, ab, ac, ar = aa + w * a * a, ab + w * a * b, ac + w * a * c, ar + w * a * r
            bb, bc, br = bb + w * b * b, bc + w * b * c, br + w * b * r
            cc, cr, chi2 = cc + w * c * c, cr + w * c * r, chi2 + w * r * r
        # The parameters come in pairs, which act through a, b and c in turn.
        products, pulls = ((aa, ab, ac), (ab, bb, bc), (ac, bc, cc)), (ar, br, cr)
        chain = (1.0, -u * area, area * per_width, area * per_width * (pickup + n), area, area * growth)
        for p in range(6):
            into.gradient[p] += chain[p] * pulls[p // 2]
            for q in range(6):
                into.curvature[p, q] += chain[p] * chain[q] * products[p // 2][q // 2]
    return chi2


@kernel
def invert(curvature: Floats, precision: Floats, covariance: Floats) -> None:
    """Invert the curvature plus the priors' `precision` by Gauss-Jordan, which needs no pivots here."""
    for p in range(6):
        for q in range(6):
            covariance[p, q] = curvature[p, q]
        covariance[p, p] = (curvature[p, p] + precision[p] + TINY) * (1 + JITTER)
    for p in range(6):
        pivot, covariance[p, p] = covariance[p, p], 1.0
        for q in range(6):
            covariance[p, q] /= pivot
        for row in range(6):
            if row != p:
                factor, covariance[row, p] = covariance[row, p], 0.0
                for q in range(6):
                    covariance[row, q] -= factor * covariance[p, q]
