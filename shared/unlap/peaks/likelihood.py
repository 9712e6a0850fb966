"""A few peaks of one shape are fitted by maximum likelihood, with the Levenberg-Marquardt method.

A bin's variance is `floor + gain * level`. Floor 0 and gain 1 give Poisson's likelihood (Baker and Cousins,
Nucl. Instrum. Methods 221, 437 (1984)), and others a quasi-likelihood (Wedderburn, Biometrika 61, 439
(1974)). The steps follow Press et al., Numerical Recipes, section 15.5, with bounds and Gaussian priors.
"""

from typing import NamedTuple

import numpy as np

from unlap.model.arrays import Floats, int64, kernel, summing_kernel
from unlap.model.constants import TINY
from unlap.peaks.jacobian import add_shape_jacobian, tabulate_jacobian
from unlap.peaks.shape import SHAPE_SIZE, add_peak, tabulate

# The array of parameters has columns for the shape, a constant offset, and each peak's area, position and
# log width. Its rows are these, and equal bounds fix a parameter.
OFFSET, FIRST_PEAK = SHAPE_SIZE, SHAPE_SIZE + 1
VALUE, LOWER, UPPER, PRIOR, PRIOR_WEIGHT, VARIANCE = range(6)
OBSERVED, BACKGROUND, USED, MODEL = range(4)  # the rows of the array of bins

_MIN_EXPECTED = 1e-9  # counts in a bin; keeps the logarithm finite
_MAX_ITERATIONS = 80  # a fit that has not converged by then keeps its best values
_FIRST_DAMPING, _RETRY_DAMPING = 1e-4, 1e-3  # Marquardt's lambda at first, and its least after a bad step
_MIN_DAMPING, _MAX_DAMPING = 1e-10, 1e5  # the first keeps the covariance finite; the second ends the fit
_COST_TOLERANCE, _RELATIVE_TOLERANCE = 0.01, 1e-5  # a step that gains less than their sum ends the fit
_MAX_MISFIT = 100.0  # the second grows with the cost per bin up to this, as a bad fit needs no polish
_LAST_STEP, _NEGLIGIBLE_DAMPING = 0.2, 1e-3  # an undamped step of fewer standard deviations is the last
_MAX_SHAPE_STEP = 1.5  # in a logarithm of the shape; the linear model does not hold for a longer step
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))


class FitWorkspace(NamedTuple):
    """These are the arrays that a fit of n parameters writes to, since a kernel cannot allocate."""

    rows: Floats  # over the bins: the model, and then its Jacobian in n rows
    weights: Floats  # over the bins: the inverse variance, the residual times that, and one row of room
    curvature: Floats  # n by n, upper triangle: half the cost's Hessian, in the Gauss-Newton approximation
    factors: Floats  # n by n: the damped curvature after elimination
    gradient: Floats  # n: minus half the gradient of the cost
    step: Floats  # n: the change of the values
    trial: Floats  # n: the values being tried
    table_jacobian: Floats  # see `unlap.peaks.jacobian`


def new_workspace(table_jacobian: Floats, n: int, bins: int) -> FitWorkspace:
    squares, vectors = np.empty((2, n, n)), np.zeros((3, n))
    rows, weights = np.empty((n + 1, bins)), np.empty((3, bins))
    return FitWorkspace(
        rows, weights, squares[0], squares[1], vectors[0], vectors[1], vectors[2], table_jacobian
    )


@kernel
def maximise(
    bins: Floats, parameters: Floats, table: Floats, floor: float, gain: float, work: FitWorkspace
) -> float:
    """Fit in place, and return the cost, which is the deviance plus the priors' penalty.

    `table` holds the shape, and is rebuilt only if the shape is free.
    """
    rows, weights, curvature, factors, gradient, step, trial, table_jacobian = work
    count, free_shape = trial.size, parameters[LOWER, 0] < parameters[UPPER, 0]
    first = int64(0 if free_shape else OFFSET)  # the parameters before this one are fixed
    for p in range(count):
        trial[p] = parameters[VALUE, p]
    best, damping, converged, longest = np.inf, _FIRST_DAMPING, False, _MAX_SHAPE_STEP
    for _ in range(_MAX_ITERATIONS):
        if free_shape:
            tabulate(trial, table)
        _evaluate(table, trial, rows)
        cost = _deviance(bins, rows, floor, gain, weights)
        for p in range(first, count):
            cost += parameters[PRIOR_WEIGHT, p] * (trial[p] - parameters[PRIOR, p]) ** 2
        improved = cost < best
        if improved:
            misfit = min(max(cost / bins.shape[1], 1.0), _MAX_MISFIT)
            converged = best - cost < _COST_TOLERANCE + _RELATIVE_TOLERANCE * misfit * cost
            converged &= damping < 1 and longest == _MAX_SHAPE_STEP  # a step that was cut short gains little
            best, damping = cost, damping / 5
            for i in range(bins.shape[1]):
                bins[MODEL, i] = rows[0, i]
            for p in range(count):
                parameters[VALUE, p] = trial[p]
            if free_shape:
                _evaluate_shape_jacobian(table, table_jacobian, trial, rows)
            _normal_equations(rows, weights, parameters, first, curvature, gradient)
        else:
            damping = max(damping * 10, _RETRY_DAMPING)
        if converged or damping > _MAX_DAMPING:
            break
        _eliminate(curvature, damping, first, factors)
        for p in range(first, count):
            step[p] = gradient[p]
        predicted_gain, longest, bounded = _solve(factors, first, step), _MAX_SHAPE_STEP, False
        for p in range(first, SHAPE_SIZE):
            longest = max(longest, abs(step[p]))
        for p in range(first, count):
            value = parameters[VALUE, p] + step[p] * (_MAX_SHAPE_STEP / longest)
            trial[p] = min(max(value, parameters[LOWER, p]), parameters[UPPER, p])
            bounded |= trial[p] != value
        undamped = improved and damping < _NEGLIGIBLE_DAMPING
        if undamped and not free_shape and not bounded and predicted_gain < _LAST_STEP**2:
            for p in range(first, count):  # over so short a step the model is linear
                parameters[VALUE, p] = trial[p]
                for i in range(bins.shape[1]):
                    bins[MODEL, i] += step[p] * rows[p + 1, i]
            best -= predicted_gain
            break
        if undamped and predicted_gain < _COST_TOLERANCE / 10:
            break
    if free_shape:
        tabulate(parameters[VALUE], table)
    _eliminate(curvature, _MIN_DAMPING, first, factors)
    for p in range(FIRST_PEAK, count):
        for q in range(p, count):
            step[q] = 1.0 if p == q else 0.0
        parameters[VARIANCE, p] = _solve(factors, p, step)
    return best


@kernel
def _evaluate(table: Floats, values: Floats, rows: Floats) -> None:
    """Write the model to row 0, and its derivative by parameter p to row p + 1, except for the shape's."""
    for i in range(rows.shape[1]):
        rows[0, i], rows[OFFSET + 1, i] = values[OFFSET], 1.0
    for p in range(FIRST_PEAK, values.size, 3):
        add_peak(table, values[p], values[p + 1], np.exp(values[p + 2]), rows, p + 1)


@kernel
def _evaluate_shape_jacobian(table: Floats, room: Floats, values: Floats, rows: Floats) -> None:
    """Write the rows that `_evaluate` leaves out. `room` takes the Jacobian of the table."""
    tabulate_jacobian(values, table, room)
    out = rows[1 : SHAPE_SIZE + 1]
    for p in range(SHAPE_SIZE):
        for i in range(rows.shape[1]):
            out[p, i] = 0.0
    for p in range(FIRST_PEAK, values.size, 3):
        add_shape_jacobian(table, room, values[p], values[p + 1], np.exp(values[p + 2]), rows[p + 1 :], out)


@summing_kernel
def _deviance(bins: Floats, rows: Floats, floor: float, gain: float, weights: Floats) -> float:
    """Sum twice the integral of (seen - x) / variance(x) from the expected value to the one seen.

    This also fills the workspace's `weights`. Below 0 the variance stays at `floor`. The loop has no
    branch, so that it runs on vectors.
    """
    total, shift, scale = 0.0, floor / gain, 2 / gain
    least, per_floor = (-np.inf, 1 / floor) if floor else (_MIN_EXPECTED, 0.0)
    for i in range(bins.shape[1]):
        seen, expected = bins[OBSERVED, i], max(bins[BACKGROUND, i] + rows[0, i], least)
        above, level = max(seen, 0.0), max(expected, 0.0)
        deviance = scale * ((seen + shift) * _log((above + shift) / (level + shift)) - (above - level))
        deviance += per_floor * ((seen - min(expected, 0.0)) ** 2 - above * above)
        weight = bins[USED, i] / (floor + gain * level)
        weights[0, i], weights[1, i] = weight, weight * (seen - expected)
        total += bins[USED, i] * deviance
    return total


@kernel
def _log(x: float) -> float:
    """Return the logarithm to nine digits, and a finite value for 0. The library's cannot run on vectors.

    With x = 2^k m and m near 1, log m = 2 artanh s for s = (m - 1) / (m + 1), whose series is short.
    """
    bits = np.float64(x).view(np.int64)
    k = (bits - _ROOT_HALF_BITS) >> 52
    m = np.int64(bits - (k << 52)).view(np.float64)
    s = (m - 1) / (m + 1)
    z = s * s
    return float(np.int32(k) * np.log(2.0) + s * (2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7 + z * (2 / 9))))))


@summing_kernel
def _normal_equations(
    rows: Floats, weights: Floats, parameters: Floats, first: int, curvature: Floats, gradient: Floats
) -> None:
    """Fill the curvature and the gradient. A parameter that a bound holds gets a 0 on the diagonal."""
    count, size, weighted = gradient.size, rows.shape[1], weights[2]
    for p in range(first, count):
        value, row = parameters[VALUE, p], rows[p + 1]
        pull, own = parameters[PRIOR_WEIGHT, p] * (parameters[PRIOR, p] - value), 0.0
        for i in range(size):
            weighted[i] = row[i] * weights[0, i]
            pull += row[i] * weights[1, i]
            own += row[i] * weighted[i]
        held = (value <= parameters[LOWER, p] and pull <= 0) or (value >= parameters[UPPER, p] and pull >= 0)
        gradient[p], curvature[p, p] = pull, 0.0 if held else own + parameters[PRIOR_WEIGHT, p] + TINY
        for q in range(count - 3, p - 2, -3):  # three sums share a pass, which may reach back past p
            one, two, three = rows[max(q, p) + 1], rows[max(q + 1, p) + 1], rows[q + 3]
            a = b = c = 0.0
            for i in range(size):
                a, b, c = a + weighted[i] * one[i], b + weighted[i] * two[i], c + weighted[i] * three[i]
            for r, total in ((q, a), (q + 1, b), (q + 2, c)):
                if r > p:
                    curvature[p, r] = total


@summing_kernel
def _eliminate(matrix: Floats, damping: float, first: int, out: Floats) -> None:
    """Factor the damped matrix as L D L', from row `first` on. L goes below the diagonal, and 1 / D on it.

    A parameter with no positive pivot gets a 0 there, which leaves it out of every solution.
    """
    for p in range(first, matrix.shape[0]):
        for q in range(first, p + 1):
            total = matrix[q, p] * (1 + damping if p == q else 1.0)
            for k in range(first, q):
                total -= out[q, np.uint64(k)] * out[np.uint64(k), p]
            if q < p:
                out[q, p], out[p, q] = total, total * out[q, q]
            else:
                out[p, p] = 1 / total if total > 0 and matrix[p, p] > 0 else 0.0


@summing_kernel
def _solve(factors: Floats, first: int, vector: Floats) -> float:
    """Replace a vector b, which counts as 0 before `first`, by the solution x. Return b x."""
    product = 0.0
    for p in range(first, vector.size):
        total = vector[p]
        for k in range(first, p):
            total -= factors[p, np.uint64(k)] * vector[np.uint64(k)]
        vector[p], product = total, product + total * total * factors[p, p]
    for p in range(vector.size - 1, first - 1, -1):
        total = vector[p] * factors[p, p]
        for k in range(p + 1, vector.size):
            total -= factors[np.uint64(k), p] * vector[np.uint64(k)]
        vector[p] = total
    return product
