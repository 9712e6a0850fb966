"""These are the small array operations that the assignment and the calibration share."""

import numpy as np

from unlap.model.arrays import Floats, Ints

SMALL = 1e-9  # keeps a time, a mass or a probability from being a divisor of 0, and is far below any real one


def record_type(floats: str, integers: str = "") -> np.dtype[np.void]:
    """Return the type of a table whose columns have these names."""
    return np.dtype([(n, float) for n in floats.split()] + [(n, np.int64) for n in integers.split()])


def upper_median(values: Floats, otherwise: float) -> float:
    """Return the upper median, or `otherwise` if there are no values."""
    (ranked := values.copy()).sort()
    return float(ranked[values.size // 2]) if values.size else otherwise


def at_peaks(values: Floats, peak: Ints, otherwise: float) -> Floats:
    """Return each peak's value, or `otherwise` where the peak is -1."""
    return np.concatenate((values, (otherwise,)))[peak]


def plus_diagonal(matrix: Floats, diagonal: Floats | float) -> Floats:
    """Add to the diagonal of a square matrix in place, and return the matrix."""
    matrix.flat[:: matrix.shape[0] + 1] += diagonal
    return matrix


def ragged_ranges(first: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Return (i, k) for each of the `counts[i]` whole numbers k from `first[i]` on, for every i."""
    row = np.arange(counts.size).repeat(counts)
    return row, np.arange(row.size) + (first + counts - counts.cumsum())[row]


def propagated_variance(jacobian: Floats, covariance: Floats) -> Floats:
    """Return the variance of each row of `jacobian` times parameters with this covariance."""
    return np.asarray(np.einsum("ip,ip->i", jacobian @ covariance, jacobian))
