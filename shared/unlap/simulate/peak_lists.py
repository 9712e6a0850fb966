"""Random samples as peak lists, with their truth, for measuring recall and the false rate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unlap.model.arrays import Bools, Floats
from unlap.model.assignment import Assignment
from unlap.model.instrument import Analyzer, Condition
from unlap.model.spectrum import Acquisition, Peaks

ANALYZERS = {
    "sector": (
        Analyzer(
            a_us=0.5568, b_us=0.7646, t0_us=0.24, exit_fraction=0.095, dead_fraction=0.06,
            peak_fwhm_ns=10, timing_sigma_ns=0.5, mz_range=(12, 250),
        ),
        (223.7, 281.3, 352.9, 431.1),
    ),
    "mirror": (
        Analyzer(
            a_us=2.191345, b_us=3.190229, exit_fraction=0.1, dead_fraction=0.15,
            peak_fwhm_ns=20, timing_sigma_ns=2, mz_range=(20, 200),
        ),
        (1628.3, 2011.7, 2533.1, 3190.9),
    ),
}  # fmt: skip
"""An analyzer of each kind, with four ejection times."""


@dataclass(frozen=True, slots=True, eq=False)
class Sample:
    """`alone[i, c]` says whether ion i has a peak of its own in condition c."""

    mz: Floats
    alone: Bools
    acquisitions: list[Acquisition]


def random_sample(
    rng: np.random.Generator,
    analyzer: Analyzer,
    ejects_us: Sequence[float],
    ions: int,
    *,
    known: Sequence[float] = (),
    scatter: float = 0.15,
    gain_spread: float = 0.3,
    spurious: float = 0.05,
    lost: float = 0.0,
) -> Sample:
    """So many ions near whole masses, and those of m/z `known`, over 2.5 decades of intensity.

    Ions within a peak's width merge into one peak at their centroid. Most in the dead zone are lost and
    the rest shifted. A share `lost` of the others goes missing, and `spurious` peaks are added.
    """
    law, (low, high) = analyzer.law, analyzer.mz_range
    nominal = rng.integers(np.ceil(low) + 1, np.floor(high), ions)
    mz = np.sort(np.append(nominal + rng.uniform(-0.08, 0.14, ions), known))
    ions = mz.size
    abundance = 10 ** rng.uniform(2, 4.5, ions)
    alone, acquisitions = np.zeros((ions, len(ejects_us)), bool), []
    for c, eject_us in enumerate(ejects_us):
        dead = law.meets_switch(mz, eject_us)
        shown = np.flatnonzero(rng.random(ions) > np.where(dead, 0.8, lost))
        counts = abundance * rng.lognormal(rng.normal(0, gain_spread), scatter, ions)
        shifts_ns = rng.normal(0, analyzer.timing_sigma_ns, ions) + dead * rng.normal(
            0, analyzer.peak_fwhm_ns, ions
        )
        times_us = law.arrival_us(mz, eject_us) + shifts_ns * 1e-3
        extra = rng.poisson(spurious * ions)
        times_us = np.append(times_us[shown], rng.uniform(times_us.min(), times_us.max(), extra))
        counts = np.append(counts[shown], 10 ** rng.uniform(1.7, 3, extra))
        order = np.argsort(times_us)
        peak = np.empty(order.size, np.int64)
        peak[order] = np.cumsum(
            np.diff(times_us[order], prepend=times_us.min()) > analyzer.peak_fwhm_ns * 1e-3
        )
        alone[shown, c] = (np.bincount(peak)[peak[: shown.size]] == 1) & ~dead[shown]
        area = np.maximum(rng.poisson(np.bincount(peak, counts)), 1)
        sigma_ns = analyzer.peak_fwhm_ns / 2.355 / np.sqrt(area)
        tof_us = (
            np.bincount(peak, counts * times_us) / np.bincount(peak, counts) + rng.normal(0, sigma_ns) * 1e-3
        )
        acquisitions.append(
            Acquisition(Condition.at(eject_us), Peaks(tof_us, intensity=area, sigma_ns=sigma_ns))
        )
    return Sample(mz, alone, acquisitions)


@dataclass(slots=True)
class Tally:
    """Counts over many samples. A mass is true within 10 ppm or six of its own sigmas, whichever is more.

    So the centroid of two isobars that no condition parts counts as false.
    """

    validated: int = 0
    false: int = 0
    findable: int = 0
    found: int = 0
    within_sigma: int = 0

    def add(self, sample: Sample, mz: Floats, sigma: Floats) -> None:
        errors = np.abs(mz[:, None] - sample.mz)
        true, findable = errors < np.maximum(6 * sigma, 1e-5 * mz)[:, None], sample.alone.sum(axis=1) >= 2
        self.validated += mz.size
        self.false += int(np.sum(~true.any(axis=1)))
        self.findable += int(findable.sum())
        self.found += int(true[:, findable].any(axis=0).sum())
        self.within_sigma += int(np.sum((errors < sigma[:, None]).any(axis=1)))

    def add_result(self, sample: Sample, result: Assignment) -> None:
        rows = [(ion.mz, ion.mz_sigma) for ion in result.ions if ion.status == "validated"]
        self.add(sample, *np.array(rows, float).reshape(-1, 2).T)

    @property
    def recall(self) -> float:
        """Of the ions that have a peak of their own in two conditions."""
        return self.found / max(self.findable, 1)

    @property
    def false_rate(self) -> float:
        return self.false / max(self.validated, 1)

    @property
    def coverage(self) -> float:
        return self.within_sigma / max(self.validated - self.false, 1)
