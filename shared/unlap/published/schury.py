"""Schury, Ito, Wada & Wollnik (2014): wide-band masses on a mirror analyzer.

`zeta` is a / b of the flight law. Equation numbers are the paper's.
"""

import numpy as np
from numpy.typing import ArrayLike

from unlap.model.arrays import Floats, Ints
from unlap.model.errors import InputError

__all__ = [
    "bandwidth",
    "birge_mean",
    "crossing_lap",
    "least_differences",
    "mutual_minima",
    "single_reference_mz",
    "wide_band_mz",
]


def single_reference_mz(
    tof_us: ArrayLike, reference_tof_us: float, reference_mz: float, t0_us: float = 0.0
) -> Floats:
    """Eq. 2: m = m_ref ((t - t0) / (t_ref - t0))^2. For an ion on other laps, its artificial reference."""
    return np.asarray(reference_mz * ((np.asarray(tof_us, float) - t0_us) / (reference_tof_us - t0_us)) ** 2)


def crossing_lap(mz: float, other_mz: float, extra_laps: int, zeta: float) -> float:
    """Eq. 5: the laps of `mz` at which it meets an ion that has flown `extra_laps` more.

    n = dn sqrt(m') / (sqrt(m) - sqrt(m')) - zeta. The paper prints the opposite sign, which Eq. 4 refutes.
    """
    if mz == other_mz:
        raise InputError("ions of one m/z never cross")
    return float(extra_laps * np.sqrt(other_mz) / (np.sqrt(mz) - np.sqrt(other_mz)) - zeta)


def bandwidth(lap: float, zeta: float) -> float:
    """Eq. 6: the share of m/z that can be on the same lap, (2 (n + zeta) + 1) / (n + zeta)^2."""
    return (2 * (lap + zeta) + 1) / (lap + zeta) ** 2


def wide_band_mz(artificial_mz: ArrayLike, lap: int, extra_laps: ArrayLike, zeta: float) -> Floats:
    """Eq. 7: m = m_artificial ((zeta + n) / (zeta + n + dn))^2, where the reference flew n laps."""
    return np.asarray(
        np.asarray(artificial_mz) * ((zeta + lap) / (zeta + lap + np.asarray(extra_laps, float))) ** 2
    )


def least_differences(
    artificial_mz: ArrayLike,
    lap: int,
    other_artificial_mz: ArrayLike,
    other_lap: int,
    zeta: float,
    most_extra: int = 20,
) -> tuple[Floats, Ints]:
    """Eq. 8: for each peak of one spectrum (rows) and of another (columns), the least difference in mass.

    The second matrix holds the extra laps that give it, which the method takes to be the same in both.
    """
    extra = np.arange(-min(most_extra, lap, other_lap), most_extra + 1)
    one = wide_band_mz(np.reshape(artificial_mz, (-1, 1, 1)), lap, extra, zeta)
    other = wide_band_mz(np.reshape(other_artificial_mz, (1, -1, 1)), other_lap, extra, zeta)
    differences = np.abs(one - other)
    return differences.min(axis=2), extra[differences.argmin(axis=2)]


def mutual_minima(differences: Floats) -> list[tuple[int, int]]:
    """The (row, column) pairs that are the least of both their row and their column: the same ion."""
    if not differences.size:
        return []
    rows = differences.argmin(axis=0)
    return [
        (row, int(column)) for row, column in enumerate(differences.argmin(axis=1)) if rows[column] == row
    ]


def birge_mean(values: ArrayLike, sigmas: ArrayLike) -> tuple[float, float, float | None]:
    """The weighted mean, its uncertainty, and the Birge ratio sqrt(chi^2 / (N - 1)), None for one value.

    A ratio above 1 scales the uncertainty. One below 1 is luck, and does not shrink it.
    """
    x, sigma = np.asarray(values, float), np.asarray(sigmas, float)
    if not x.size or x.shape != sigma.shape or not np.all(sigma > 0):
        raise InputError("a mean needs one value or more, each with an uncertainty above 0")
    weights = (sigma.min() / sigma) ** 2
    mean = float(np.average(x, weights=weights))
    ratio = float(np.sqrt(np.sum(((x - mean) / sigma) ** 2) / (x.size - 1))) if x.size > 1 else None
    return mean, float(sigma.min() / np.sqrt(weights.sum())) * max(ratio or 1.0, 1.0), ratio
