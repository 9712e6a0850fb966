"""The shape of a peak: a Gaussian, with two exponential tails behind it and one before it.

A shape is six numbers: for each tail, the logarithms of its weight against the Gaussian and of its
length in Gaussian widths (FWHM). It is used as a table with unit area, unit FWHM and its apex at 0.
"""

import numpy as np

from unlap.model.arrays import Floats, summing_kernel

BEFORE, AFTER, STEPS = 8, 32, 24
"""The table runs from BEFORE widths before the apex to AFTER behind it, in STEPS to the width."""

APEX, FWHM, SCALE, TOP, LEFT, RIGHT = range(6)
"""In a table's last row, in steps. The last three: the highest step, and the first under half of it."""

USUAL = np.log(np.array([0.03, 0.5, 0.01, 2.0, 0.001, 0.6]))
SPREAD = np.array([3.0, 0.7, 3.0, 0.7, 3.0, 0.7])
LOWEST = np.log(np.array([1e-6, 0.15, 1e-6, 0.7, 1e-6, 0.15]))
HIGHEST = np.log(np.array([100.0, 3.0, 3.0, 10.0, 30.0, 2.0]))

_GRID = np.arange(-BEFORE * STEPS, AFTER * STEPS + 1) / STEPS
GAUSSIAN = np.exp(-4 * np.log(2) * np.minimum(_GRID**2, 200.0))


@summing_kernel
def tabulate(shape: Floats, table: Floats) -> None:
    """Fill `table`: row 0 the density, row 1 its integral, and in row 2 its landmarks."""
    size = GAUSSIAN.size
    density, integral = table[0], table[1]
    near, far, front = np.exp(shape[0]), np.exp(shape[2]), np.exp(shape[4])
    near_decay, far_decay, front_decay = decay_of(shape[1]), decay_of(shape[3]), decay_of(shape[5])
    near, far, front = near * (1 - near_decay), far * (1 - far_decay), front * (1 - front_decay)
    behind, further, before = 0.0, 0.0, 0.0
    for i in range(size):  # three running sums in one loop, since each waits on its own last step
        back = np.uint64(size - 1 - i)
        behind = behind * near_decay + GAUSSIAN[i]
        further = further * far_decay + GAUSSIAN[i]
        before = before * front_decay + GAUSSIAN[back]
        density[i], integral[back] = GAUSSIAN[i] + near * behind + far * further, front * before
    area = 0.0
    for i in range(size):
        density[i] += integral[i]
        area += density[i]
    scale, total = 1 / (area - (density[0] + density[size - 1]) / 2), 0.0
    total -= density[0] * scale / 2
    for i in range(size):
        density[i] *= scale
        total += density[i]
        integral[i] = total - density[i] / 2
    top = BEFORE * STEPS
    while density[top + 1] > density[top]:
        top += 1
    while density[top - 1] > density[top]:
        top -= 1
    slope = (density[top + 1] - density[top - 1]) / 2
    offset = slope / (2 * density[top] - density[top - 1] - density[top + 1])
    half = (density[top] + slope * offset / 2) / 2
    left, right = top, top
    while density[left] > half:
        left -= 1
    while density[right] > half:
        right += 1
    table[2, APEX], table[2, SCALE] = top + offset, scale
    table[2, TOP], table[2, LEFT], table[2, RIGHT] = top, left, right
    table[2, FWHM] = (
        right
        - left
        - (half - density[right]) / (density[right - 1] - density[right])
        - (half - density[left]) / (density[left + 1] - density[left])
    )


@summing_kernel
def decay_of(log_length: float) -> float:
    return float(np.exp(-1 / (np.exp(log_length) * STEPS)))


def table_of(shape: Floats) -> Floats:
    tabulate(shape, table := np.empty((3, GAUSSIAN.size)))
    return table


@summing_kernel
def add_peak(table: Floats, area: float, place: float, width: float, out: Floats, row: int) -> None:
    """Add a peak, integrated over each bin, to `out[0]`.

    If `row` is not 0, write its derivatives by area, place and log width to the three rows from there.
    """
    apex, last = table[2, APEX], table.shape[1] - 1 - 1e-9
    pace = table[2, FWHM] / width
    share = density = moment = 0.0
    for i in range(out.shape[1] + 1):
        offset = (i - 0.5 - place) * pace
        at = min(apex + offset, last) if apex + offset > 0 else 0.0
        k = np.uint64(at)
        rise = (table[0, k + np.uint64(1)] - table[0, k]) * (at - k)
        now = table[0, k] + rise
        so_far = table[1, k] + (table[0, k] + rise / 2) * (at - k)
        if i > 0:
            out[0, i - 1] += area * (so_far - share)
            if row > 0:
                out[row, i - 1] = so_far - share
                out[row + 1, i - 1] = -area * pace * (now - density)
                out[row + 2, i - 1] = -area * (now * offset - moment)
        share, density, moment = so_far, now, now * offset
