"""The shape of a peak: a Gaussian, with two exponential tails behind it and one before it.

A shape is six numbers: for each tail, the logarithms of its weight against the Gaussian and of its
length in Gaussian widths (FWHM). It is used as a table with unit area, unit FWHM and its apex at 0.
"""

import numpy as np

from unlap.model.arrays import Floats, kernel

BEFORE, AFTER, STEPS = 8, 32, 24
"""The table runs from BEFORE widths before the apex to AFTER behind it, in STEPS to the width."""

USUAL = np.log(np.array([0.03, 0.5, 0.01, 2.0, 0.001, 0.6]))
SPREAD = np.array([3.0, 0.7, 3.0, 0.7, 3.0, 0.7])
LOWEST = np.log(np.array([1e-6, 0.15, 1e-6, 0.7, 1e-6, 0.15]))
HIGHEST = np.log(np.array([100.0, 3.0, 3.0, 10.0, 30.0, 2.0]))

_GRID = np.arange(-BEFORE * STEPS, AFTER * STEPS + 1) / STEPS
_GAUSSIAN = np.exp(-4 * np.log(2) * np.minimum(_GRID**2, 200.0))


@kernel
def tabulate(shape: Floats, table: Floats) -> None:
    """Fill `table`: row 0 the density, row 1 its integral, and in row 2 the apex and the FWHM in steps."""
    size = _GAUSSIAN.size
    density, integral = table[0], table[1]
    for i in range(size):
        density[i] = _GAUSSIAN[i]
    for tail in range(3):
        weight, decay = np.exp(shape[2 * tail]), np.exp(-1 / (np.exp(shape[2 * tail + 1]) * STEPS))
        level = 0.0
        for step in range(size):
            i = step if tail < 2 else size - 1 - step
            level = level * decay + _GAUSSIAN[i] * (1 - decay)
            density[i] += weight * level
    top = 1
    integral[0] = 0.0
    for i in range(1, size):
        integral[i] = integral[i - 1] + (density[i - 1] + density[i]) / 2
        if density[i] > density[top]:
            top = i
    area = integral[size - 1]
    for i in range(size):
        density[i] /= area
        integral[i] /= area
    slope = (density[top + 1] - density[top - 1]) / 2
    offset = slope / (2 * density[top] - density[top - 1] - density[top + 1])
    half = (density[top] + slope * offset / 2) / 2
    left, right = top, top
    while density[left] > half:
        left -= 1
    while density[right] > half:
        right += 1
    table[2, 0] = top + offset
    table[2, 1] = (
        right
        - left
        - (half - density[right]) / (density[right - 1] - density[right])
        - (half - density[left]) / (density[left + 1] - density[left])
    )


def new_tables(count: int) -> Floats:
    return np.zeros((count, 3, _GAUSSIAN.size))


@kernel
def add_peak(table: Floats, area: float, place: float, width: float, out: Floats, row: int) -> None:
    """Add a peak, integrated over each bin, to `out[0]`.

    If `row` is not 0, write its derivatives by area, place and log width to the three rows from there.
    """
    last = table.shape[1] - 1
    pace = table[2, 1] / width
    share = density = moment = 0.0
    for i in range(out.shape[1] + 1):
        offset = (i - 0.5 - place) * pace
        at = min(max(table[2, 0] + offset, 0.0), last - 1e-9)
        k = int(at)
        rise = (table[0, k + 1] - table[0, k]) * (at - k)
        now = table[0, k] + rise
        so_far = table[1, k] + (table[0, k] + rise / 2) * (at - k)
        if i > 0:
            out[0, i - 1] += area * (so_far - share)
            if row > 0:
                out[row, i - 1] = so_far - share
                out[row + 1, i - 1] = -area * pace * (now - density)
                out[row + 2, i - 1] = -area * (now * offset - moment)
        share, density, moment = so_far, now, now * offset
