"""Random samples as peak lists, with their truth, for measuring recall and the false rate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unlap.model.arrays import Bools, Floats
from unlap.model.instrument import Analyzer, Condition
from unlap.model.spectrum import Acquisition, Peaks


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
