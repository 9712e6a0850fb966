"""This module lists what one peak could be, each with the drift that would put it there."""

from dataclasses import dataclass

import numpy as np

from unlap.identification.isobars.species import KINDS, NATURAL, SIDES, Library
from unlap.model.arrays import Floats, Ints
from unlap.model.formula import Formula
from unlap.model.law import FlightLaw

EXPECTED_GROUP = KINDS * SIDES  # which follows those of the library
_EXPECTED = 15.0  # the weight of a listed species, several times that of all others of its mass number
_OTHER_LAP = 0.05  # the factor on an ion that needs another lap count
_SEPARATOR_U = 2.0  # so far from the peak's own mass, a mass separator halves an ion's weight
_OUT_OF_RANGE = 0.1  # the further factor on one outside the instrument's mz_range
_LEAST_WEIGHT = 3e-5  # rarer ions from other laps count among the unknown ones


@dataclass(frozen=True, slots=True, eq=False)
class Options:
    """What one peak could be. `row` is one of the library, or -1 - i for the i-th expected species.

    A drift is the logarithm of the measured over the predicted flight time, each less t0. `own_sigma` is what
    the tabulated mass and another lap count add to its uncertainty.
    """

    row: Ints
    lap: Ints
    drift: Floats
    own_sigma: Floats
    weight: Floats
    group: Ints

    def only(self, chosen: Ints) -> "Options":
        return Options(*(getattr(self, name)[chosen] for name in self.__slots__))


@dataclass(frozen=True, slots=True, eq=False)
class NamingSetting:
    """The analyzer and the candidates. `offset_sigma` is the uncertainty of a / b, in laps."""

    law: FlightLaw
    laps: int
    lap_sigma: float
    offset_sigma: float
    mz_range: tuple[float, float]
    library: Library
    expected: list[Formula]

    def options(self, tof_us: float, reach: float) -> Options:
        """Return the ions that a drift of at most `reach` can put at that time, on any lap."""
        ions, apparent = self.library, float(self.law.mz(tof_us, self.laps))
        expected_mz = np.array([ion.mz for ion in self.expected])
        rows = np.arange(*np.searchsorted(ions.mz, apparent * np.exp([-2 * reach, 2 * reach])))
        parts = [self._on_laps(tof_us, rows, ions.weight[rows], self.laps)]
        own = -1 - np.arange(expected_mz.size)
        parts.append(self._on_laps(tof_us, own, np.full(own.size, _EXPECTED), self.laps))
        if self.laps and self.law.b_us:
            rows = np.flatnonzero(ions.weight * _OTHER_LAP >= _LEAST_WEIGHT)
            passed = 1 / (1 + abs(ions.mz[rows] - apparent) / _SEPARATOR_U)
            weight = (
                ions.weight[rows] * _OTHER_LAP * passed ** np.where(ions.group[rows] % SIDES == NATURAL, 1, 2)
            )
            weight[(ions.mz[rows] < self.mz_range[0]) | (ions.mz[rows] > self.mz_range[1])] *= _OUT_OF_RANGE
            kept = weight >= _LEAST_WEIGHT
            weight = np.append(weight[kept], np.full(own.size, _EXPECTED * _OTHER_LAP))
            parts.append(self._on_other_laps(tof_us, reach, np.append(rows[kept], own), weight))
        found = Options(*(np.concatenate([getattr(p, name) for p in parts]) for name in Options.__slots__))
        is_listed = np.isin(found.row, self._rows_of_expected())
        return found.only(np.flatnonzero((abs(found.drift) <= reach) & ~is_listed))

    def known(self, tof_us: float, ion: Formula) -> Options:
        """Return the one option of a peak that is known to be this expected ion."""
        return self._on_laps(tof_us, np.array([-1 - self.expected.index(ion)]), np.ones(1), self.laps)

    def _rows_of_expected(self) -> list[int]:
        """Return the library's own rows for the expected species, which would otherwise count twice."""
        nearby = (np.searchsorted(self.library.mz, [ion.mz - 1e-9, ion.mz + 1e-9]) for ion in self.expected)
        return [
            row
            for ion, span in zip(self.expected, nearby, strict=True)
            for row in range(*span)
            if self.library.formula(row) == ion
        ]

    def _on_other_laps(self, tof_us: float, reach: float, rows: Ints, weight: Floats) -> Options:
        path_us = (tof_us - self.law.t0_us) / np.sqrt(self._masses(rows)[0])
        first, last = ((path_us * np.exp(side * reach) - self.law.a_us) / self.law.b_us for side in (-1, 1))
        first = np.maximum(np.ceil(first), 0).astype(np.int64)
        counts = np.maximum(np.floor(last).astype(np.int64) - first + 1, 0)
        which = np.repeat(np.arange(rows.size), counts)
        laps = first[which] + np.arange(which.size) - (np.cumsum(counts) - counts)[which]
        other = laps != self.laps
        return self._on_laps(tof_us, rows[which][other], weight[which][other], laps[other])

    def _on_laps(self, tof_us: float, rows: Ints, weight: Floats, lap: Ints | int) -> Options:
        (mz, sigma_mz, group), laps = self._masses(rows), np.broadcast_to(lap, rows.shape)
        path_us = self.law.path_us(laps)
        drift = np.log((tof_us - self.law.t0_us) / (path_us * np.sqrt(mz)))
        lever = self.law.b_us * (1 / path_us - 1 / self.law.path_us(self.laps))
        lap_sigma = np.hypot(self.lap_sigma * (laps != self.laps), self.offset_sigma * lever)
        return Options(rows, laps, drift, np.hypot(sigma_mz / mz / 2, lap_sigma), weight, group)

    def _masses(self, rows: Ints) -> tuple[Floats, Floats, Ints]:
        """Return the m/z, its uncertainty and the group."""
        ions = self.library
        mz, sigma_mz, group = ions.mz[rows], ions.sigma_mz[rows], ions.group[rows]
        for at in np.flatnonzero(rows < 0):
            ion = self.expected[-1 - rows[at]]
            mz[at], sigma_mz[at], group[at] = ion.mz, ion.mass_sigma_u / abs(ion.charge), EXPECTED_GROUP
        return mz, sigma_mz, group
