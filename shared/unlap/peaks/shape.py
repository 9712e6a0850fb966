"""The shape of a peak is a hyper-EMG: a sum of exponentially modified Gaussians of one mu and sigma.

    f = G + eta_p1 G * E(tau_p1) + eta_p2 G * E(tau_p2) + eta_m1 G * E(-tau_m1)

G is the Gaussian, E an exponential of unit area and * a convolution, so two tails follow the peak and one
precedes it. The model is that of Purushothaman et al., Int. J. Mass Spectrom. 421, 245 (2017), and the
names are emgfit's. Unlike theirs, ours keeps a pure Gaussian term, against which each eta is weighed, and
tau is in units of that term's FWHM. A peak's apex and whole FWHM take the place of mu and sigma.
"""

from functools import cache

import numpy as np

from unlap.model.arrays import Floats, summing_kernel

SHAPE_SIZE = 6  # a shape is the logarithms of these six numbers
ETA_P1, TAU_P1, ETA_P2, TAU_P2, ETA_M1, TAU_M1 = range(SHAPE_SIZE)
DEFAULT_SHAPE = np.log([0.03, 0.5, 0.01, 2.0, 0.001, 0.6])  # where the first fit starts
MIN_SHAPE = np.log([1e-6, 0.15, 1e-6, 0.7, 1e-6, 0.15])  # the fit's lower bounds
MAX_SHAPE = np.log([100.0, 3.0, 3.0, 10.0, 30.0, 2.0])  # the fit's upper bounds
SHAPE_PRIOR_WEIGHT = np.array([3.0, 0.7, 3.0, 0.7, 3.0, 0.7]) ** -2  # 1 / sigma^2 of each logarithm's prior

BEFORE, AFTER, STEPS = 8, 32, 24  # a table's Gaussian widths before and after mu, and its steps to a width
DENSITY, INTEGRAL, LANDMARKS = range(3)  # a table's rows
# The landmarks, in steps: the apex, the FWHM, the highest step, and the first under half height on either
# side. NORM is the factor that gave the density unit area.
APEX, FWHM, TOP, LEFT, RIGHT, NORM = range(6)

_GRID = np.arange(-BEFORE * STEPS, AFTER * STEPS + 1) / STEPS  # in Gaussian widths from mu
_MAX_SQUARE = 200.0  # further out the Gaussian would fall to subnormal numbers, which are slow
GAUSSIAN = np.exp(-4 * np.log(2) * np.minimum(_GRID**2, _MAX_SQUARE))  # of unit height and unit FWHM
TABLE_END = GAUSSIAN.size - 1 - 1e-9  # just inside the last step, so that interpolation stays in bounds


@summing_kernel
def tabulate(shape: Floats, table: Floats) -> None:
    """Fill the table of a shape. Each convolution is a first-order recursive filter."""
    size, density, integral = GAUSSIAN.size, table[DENSITY], table[INTEGRAL]
    decay_p1, decay_p2, decay_m1 = decay(shape[TAU_P1]), decay(shape[TAU_P2]), decay(shape[TAU_M1])
    weight_p1, weight_p2 = np.exp(shape[ETA_P1]) * (1 - decay_p1), np.exp(shape[ETA_P2]) * (1 - decay_p2)
    weight_m1 = np.exp(shape[ETA_M1]) * (1 - decay_m1)
    p1 = p2 = m1 = area = 0.0
    for i in range(size):  # the three filters share a loop, since each waits on its own last step
        back = np.uint64(size - 1 - i)
        p1, p2, m1 = p1 * decay_p1 + GAUSSIAN[i], p2 * decay_p2 + GAUSSIAN[i], m1 * decay_m1 + GAUSSIAN[back]
        density[i], integral[back] = GAUSSIAN[i] + weight_p1 * p1 + weight_p2 * p2, weight_m1 * m1
    for i in range(size):
        density[i] += integral[i]  # the leading tail was parked there
        area += density[i]
    norm = 1 / (area - (density[0] + density[size - 1]) / 2)  # by the trapezoidal rule, as is the integral
    total = -density[0] * norm / 2
    for i in range(size):
        density[i] *= norm
        total += density[i]
        integral[i] = total - density[i] / 2
    top = BEFORE * STEPS
    while density[top + 1] > density[top]:
        top += 1
    while density[top - 1] > density[top]:
        top -= 1
    slope = (density[top + 1] - density[top - 1]) / 2  # the apex is that of a parabola through three steps
    offset = slope / (2 * density[top] - density[top - 1] - density[top + 1])
    half = (density[top] + slope * offset / 2) / 2
    left, right = top, top
    while density[left] > half:
        left -= 1
    while density[right] > half:
        right += 1
    past_right = (half - density[right]) / (density[right - 1] - density[right])
    past_left = (half - density[left]) / (density[left + 1] - density[left])
    marks = table[LANDMARKS]
    marks[APEX], marks[FWHM], marks[NORM] = top + offset, right - left - past_right - past_left, norm
    marks[TOP], marks[LEFT], marks[RIGHT] = top, left, right


@summing_kernel
def decay(log_tau: float) -> float:
    """Return the factor by which a tail falls in one step of the table."""
    return float(np.exp(-1 / (np.exp(log_tau) * STEPS)))


def table_of(shape: Floats) -> Floats:
    tabulate(shape, table := np.empty((3, GAUSSIAN.size)))
    return table


@cache
def default_table() -> Floats:
    """Return the table of DEFAULT_SHAPE, which all fits share and none may change."""
    return table_of(DEFAULT_SHAPE)


@summing_kernel
def add_peak(table: Floats, area: float, position: float, width: float, out: Floats, row: int) -> None:
    """Add a peak, integrated over each bin, to `out[0]`.

    If `row` is not 0, write its derivatives by area, position and log width to the three rows from there.
    """
    apex, steps_per_bin = table[LANDMARKS, APEX], table[LANDMARKS, FWHM] / width
    model, by_area, by_position, by_width = (
        out[0],
        out[row],
        out[row + 1 if row else 0],
        out[row + 2 if row else 0],
    )
    offset = -(0.5 + position) * steps_per_bin  # of a bin's edge from the apex
    last_integral, last_density = _interpolate(table, apex + offset)
    last_moment = last_density * offset
    for i in range(model.size):
        offset += steps_per_bin
        integral, density = _interpolate(table, apex + offset)
        model[i] += area * (integral - last_integral)
        if row:
            by_area[i] = integral - last_integral
            by_position[i] = area * steps_per_bin * (last_density - density)
            by_width[i] = area * (last_moment - density * offset)
        last_integral, last_density, last_moment = integral, density, density * offset


@summing_kernel
def _interpolate(table: Floats, at: float) -> tuple[float, float]:
    """Return the integral and the density at a place in the table. The density is linear between steps."""
    k, part = step_of(at)
    rise = (table[DENSITY, k + np.uint64(1)] - table[DENSITY, k]) * part
    return table[INTEGRAL, k] + (table[DENSITY, k] + rise / 2) * part, table[DENSITY, k] + rise


@summing_kernel
def step_of(at: float) -> tuple[np.uint64, float]:
    """Return the step of a table before a place, and the share of a step beyond it.

    An unsigned index needs no test for a negative one, and the way there through 32 bits is the quickest.
    """
    at = at if at > 0 else 0.0
    at = at if at < TABLE_END else TABLE_END
    return np.uint64(np.uint32(at)), at - np.floor(at)


def draw_peak(table: Floats, area: float, position: float, width: float, out: Floats) -> None:
    """Add a peak to `out` as `add_peak` does, for callers that are no kernels."""
    add_peak(table, float(area), float(position), float(width), out[None], 0)
