"""This is the Jacobian of a peak by the six numbers of its shape.

It holds the exact derivatives of what `unlap.peaks.shape` computes, at half the cost of finite differences.
"""

import numpy as np

from unlap.model.arrays import Floats, int64, summing_kernel
from unlap.peaks import shape as emg
from unlap.peaks.shape import GAUSSIAN, LANDMARKS, SHAPE_SIZE, decay

# A table's Jacobian has a row for each step: six derivatives of the density and then six of the integral,
# up to a constant and with the norm held fixed. One more row has those of the apex and then those of the
# FWHM's logarithm.
TABLE_JACOBIAN_SIZE = (GAUSSIAN.size + 1, 2 * SHAPE_SIZE)


@summing_kernel
def tabulate_jacobian(shape: Floats, table: Floats, out: Floats) -> None:
    """Fill `out` with the Jacobian of `table`, which is that of `shape`.

    A tail is w (1 - d) s, for its weight w, its decay d and the output s of its filter. t is ds/dd, and
    e is w dd/d(log tau). The digits 0, 1 and 2 stand for the tails p1, p2 and m1.
    """
    size, norm = GAUSSIAN.size, table[LANDMARKS, emg.NORM]
    d0, d1, d2 = decay(shape[emg.TAU_P1]), decay(shape[emg.TAU_P2]), decay(shape[emg.TAU_M1])
    w0, w1 = norm * np.exp(shape[emg.ETA_P1]), norm * np.exp(shape[emg.ETA_P2])
    w2 = norm * np.exp(shape[emg.ETA_M1])
    e0, e1, e2 = -w0 * d0 * np.log(d0), -w1 * d1 * np.log(d1), -w2 * d2 * np.log(d2)
    s0 = s1 = s2 = t0 = t1 = t2 = 0.0
    a0 = a1 = a2 = b0 = b1 = b2 = 0.0  # the running sums of the derivatives by eta and by tau
    for i in range(size):
        ahead, back = np.uint64(i), np.uint64(size - 1 - i)
        t0, t1, t2 = t0 * d0 + s0, t1 * d1 + s1, t2 * d2 + s2
        s0, s1, s2 = s0 * d0 + GAUSSIAN[i], s1 * d1 + GAUSSIAN[i], s2 * d2 + GAUSSIAN[back]
        a0 = _note(out, ahead, int64(emg.ETA_P1), w0 * (1 - d0) * s0, a0, 1.0)
        b0 = _note(out, ahead, int64(emg.TAU_P1), e0 * ((1 - d0) * t0 - s0), b0, 1.0)
        a1 = _note(out, ahead, int64(emg.ETA_P2), w1 * (1 - d1) * s1, a1, 1.0)
        b1 = _note(out, ahead, int64(emg.TAU_P2), e1 * ((1 - d1) * t1 - s1), b1, 1.0)
        a2 = _note(out, back, int64(emg.ETA_M1), w2 * (1 - d2) * s2, a2, -1.0)
        b2 = _note(out, back, int64(emg.TAU_M1), e2 * ((1 - d2) * t2 - s2), b2, -1.0)
    for j in range(SHAPE_SIZE):
        out[size, j], out[size, SHAPE_SIZE + j] = _landmark_derivatives(table, out[:, j])


@summing_kernel
def _note(out: Floats, step: np.uint64, j: int, derivative: float, total: float, direction: float) -> float:
    """Write one derivative of the density and its integral by the trapezoidal rule. Return the new total."""
    out[step, j], out[step, SHAPE_SIZE + j] = derivative, total + direction * derivative / 2
    return total + direction * derivative


@summing_kernel
def _landmark_derivatives(table: Floats, change: Floats) -> tuple[float, float]:
    """Return the change of the apex and of the FWHM's logarithm, for that change of the density."""
    density, marks, top = table[emg.DENSITY], table[LANDMARKS], int(table[LANDMARKS, emg.TOP])
    offset, slope = marks[emg.APEX] - top, (density[top + 1] - density[top - 1]) / 2
    d_slope = (change[top + 1] - change[top - 1]) / 2
    d_curvature = 2 * change[top] - change[top - 1] - change[top + 1]
    d_offset = (d_slope - offset * d_curvature) / (2 * density[top] - density[top - 1] - density[top + 1])
    half = (density[top] + slope * offset / 2) / 2
    d_half, d_fwhm = (change[top] + (d_slope * offset + slope * d_offset) / 2) / 2, 0.0
    for outer, step in ((int(marks[emg.LEFT]), 1), (int(marks[emg.RIGHT]), -1)):
        rise = density[outer + step] - density[outer]
        part = (half - density[outer]) / rise
        d_fwhm -= (d_half - change[outer] - part * (change[outer + step] - change[outer])) / rise
    return d_offset, d_fwhm / marks[emg.FWHM]


@summing_kernel
def add_shape_jacobian(
    table: Floats, jacobian: Floats, area: float, position: float, width: float, own: Floats, out: Floats
) -> None:
    """Add one peak's six derivatives to the rows of `out`. `own` has its three from `add_peak`."""
    apex, size, bins = table[LANDMARKS, emg.APEX], table.shape[1], out.shape[1]
    steps_per_bin = table[LANDMARKS, emg.FWHM] / width
    at = apex - (0.5 + position) * steps_per_bin
    before = _integrals(jacobian, at)
    for i in range(bins):
        at += steps_per_bin
        if 0 < at < size + steps_per_bin:  # elsewhere the table has ended
            after = _integrals(jacobian, at)
            out[0, i] += area * (after[0] - before[0])
            out[1, i] += area * (after[1] - before[1])
            out[2, i] += area * (after[2] - before[2])
            out[3, i] += area * (after[3] - before[3])
            out[4, i] += area * (after[4] - before[4])
            out[5, i] += area * (after[5] - before[5])
            before = after
    for j in range(SHAPE_SIZE):  # the peak keeps its area, its apex and its FWHM while its shape changes
        d_area = area * (jacobian[size - 1, SHAPE_SIZE + j] - jacobian[0, SHAPE_SIZE + j])
        d_position, d_log_width = jacobian[size, j] / steps_per_bin, jacobian[size, SHAPE_SIZE + j]
        for i in range(bins):
            out[j, i] -= d_area * own[0, i] + d_position * own[1, i] + d_log_width * own[2, i]


@summing_kernel
def _integrals(jacobian: Floats, at: float) -> tuple[float, ...]:
    """Interpolate the integral's six derivatives as `add_peak` does. A tuple stays in registers."""
    k, part = emg.step_of(at)
    low, high, above = jacobian[k], jacobian[k + np.uint64(1)], part * part / 2
    below = part - above
    return (
        low[SHAPE_SIZE + 0] + below * low[0] + above * high[0],
        low[SHAPE_SIZE + 1] + below * low[1] + above * high[1],
        low[SHAPE_SIZE + 2] + below * low[2] + above * high[2],
        low[SHAPE_SIZE + 3] + below * low[3] + above * high[3],
        low[SHAPE_SIZE + 4] + below * low[4] + above * high[4],
        low[SHAPE_SIZE + 5] + below * low[5] + above * high[5],
    )
