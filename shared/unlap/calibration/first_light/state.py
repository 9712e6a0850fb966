"""Holds what is known at one step of a calibration: the ions with their peaks, and the analyzer."""

from dataclasses import dataclass, replace

import numpy as np

from unlap.calibration.first_light import priors
from unlap.calibration.first_light.switch import Switch
from unlap.calibration.first_light.tables import PeakArrays
from unlap.model.arrays import Bools, Floats, Ints
from unlap.model.law import FlightLaw

UNKNOWN = -1  # the `target` of an ion that is not listed, and the `peak` of one that is not seen
SCALE_ROW = 3  # of a condition's scale in its covariance
_SHAPE_ERROR = 0.15  # the edge is not quite an exponential, nor the space charge quite in step with the area


@dataclass(frozen=True, slots=True, eq=False)
class MatchedIons:
    """Ions and their peaks. Each table has a row for each ion and a column for each condition.

    `missed` marks where an ion gave no peak although it was strong enough and its place was clear, and
    `blended` where another ion lies under its peak.
    `support` is each ion's ln likelihood ratio from its areas and the density of peaks, without its times.
    """

    sqrt_mz: Floats
    target: Ints
    peak: Ints
    lap: Ints
    missed: Bools
    blended: Bools
    support: Floats

    def __len__(self) -> int:
        return self.sqrt_mz.size

    @property
    def named(self) -> Bools:
        return np.asarray(self.target != UNKNOWN)

    def flights(self) -> tuple[Ints, Ints, Ints, Ints]:
        """Return the ion, the condition, the peak and the lap of each peak that an ion has."""
        ion, condition = np.nonzero(self.peak != UNKNOWN)
        return ion, condition, self.peak[ion, condition], self.lap[ion, condition]


@dataclass(frozen=True, slots=True)
class Scatter:
    """The standard deviations of a peak's time, a lap's path per sqrt(m/z), and a condition's scale."""

    timing_us: float
    path_us: float
    scale: float


@dataclass(frozen=True, slots=True, eq=False)
class AnalyzerModel:
    """An analyzer, in which an ion with s = sqrt(m/z) arrives in condition c after n laps at

        tof = t0 + (a + n b) s (1 + scale[c]) + space_charge * crowding + edge(delay) + path[n] s.

    `covariance[c]` is that of (a, b, t0, scale[c], space_charge). Until `counts_laps`, a is known only
    modulo b, and half-cycle conditions are left aside. Until `edge_fraction` is learnt, the edge has the
    usual shape, blurred by the doubt about where the dead zone ends.
    """

    law: FlightLaw
    scale: Floats
    covariance: Floats
    scatter: Scatter
    switch: Switch
    log_gain: Floats
    log_intensity_sigma: float = priors.LOG_INTENSITY_SIGMA
    space_charge_us: float = 0.0
    edge_us: float = 0.0
    edge_fraction: float | None = None
    counts_laps: bool = False

    def delay(self, tables: PeakArrays, sqrt_mz: Floats, lap: Ints, condition: Ints) -> Floats:
        """Return (tof - eject) / period, or infinity for an ion that the switch never acts on."""
        mz, eject_us = sqrt_mz**2, tables.eject_us[condition]
        delay = (self.law.tof_us(mz, lap) - eject_us) / self.law.period_us(mz)
        unswitched = (eject_us == 0) | ((lap == 0) & (delay > self.switch.exit_fraction + 1))
        return np.where(unswitched, np.inf, delay)

    def edge_shape(self, delay: Floats) -> Floats:
        """Return the share of `edge_us` that an ion has at this delay."""
        if self.edge_fraction is None:
            return np.where(np.isfinite(delay), self.switch.edge(delay), 0)
        past_edge = delay - self.switch.exit_fraction - self.switch.dead_fraction
        return np.asarray(np.exp(-past_edge.clip(0) / self.edge_fraction))

    def tof_us(self, sqrt_mz: Floats, lap: Ints, condition: Ints, delay: Floats) -> Floats:
        """Return the expected time, without the space charge and the path of that lap."""
        tof_us = self.law.tof_us(sqrt_mz**2, lap)
        tof_us += (tof_us - self.law.t0_us) * self.scale[condition]
        return tof_us + self.edge_us * self.edge_shape(delay)

    def bias_variance(self, tables: PeakArrays, peak: Ints, delay: Floats) -> Floats:
        """Return the variance of the shift from the switch and the space charge that the model leaves."""
        finite = np.isfinite(delay)
        edge_us = priors.EDGE_WIDTHS * tables.width_us
        if self.edge_fraction is None:
            switching = (edge_us * self.switch.edge(delay)) ** 2
        else:
            misshapen_us = _SHAPE_ERROR * self.edge_us * np.sqrt(self.edge_shape(delay))
            misplaced = min(self.switch.dead_fraction_sigma / self.edge_fraction, 1) * self.edge_shape(delay)
            switching = edge_us**2 * self.switch.dead(delay) + misshapen_us**2
            switching += (misplaced * self.edge_us) ** 2
        crowded_us = _SHAPE_ERROR * self.space_charge_us * np.sqrt(tables.crowding[peak])
        return np.asarray(finite * switching + crowded_us**2)

    def law_variance(self, sqrt_mz: Floats, lap: Ints, condition: Ints, crowding: Floats) -> Floats:
        """Return the variance of an expected time that comes from the fitted constants."""
        flight_us = self.law.tof_us(sqrt_mz**2, lap) - self.law.t0_us
        jacobian = np.stack((sqrt_mz, lap * sqrt_mz, np.ones(lap.shape), flight_us, crowding), axis=-1)
        return np.asarray(np.einsum("ni,nij,nj->n", jacobian, self.covariance[condition], jacobian).clip(0))

    def renumbered(self, laps: int) -> "AnalyzerModel":
        """Return the same times with so many laps counted as part of a."""
        change = np.eye(5)
        change[0, 1] = laps
        law = replace(self.law, a_us=float(self.law.tof_us(1, laps)) - self.law.t0_us)
        return replace(self, law=law, covariance=change @ self.covariance @ change.T)
