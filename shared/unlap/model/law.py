"""The flight law that sector and mirror analyzers share."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from unlap.model.arrays import Bools, Floats, Ints

EDGE = 0.02
"""How far, in laps, the real switch may lie from the described one."""


@dataclass(frozen=True, slots=True)
class FlightLaw:
    """tof = t0 + (a + lap * b) * sqrt(m/z), for an ion that flies `lap` whole laps.

    Methods take numbers or arrays, which broadcast. An ejection time of 0 is the half-cycle mode.
    """

    a_us: float
    b_us: float
    t0_us: float = 0.0
    exit_fraction: float = 0.0
    dead_fraction: float = 0.0

    def period_us(self, mz: ArrayLike) -> Floats:
        return self.b_us * _root(mz)

    def tof_us(self, mz: ArrayLike, lap: ArrayLike) -> Floats:
        return self.t0_us + self._path_us(lap) * _root(mz)

    def mz(self, tof_us: ArrayLike, lap: ArrayLike) -> Floats:
        """The m/z that arrives at `tof_us` after `lap` laps. With an assumed lap, the apparent m/z."""
        return np.square((_floats(tof_us) - self.t0_us) / self._path_us(lap))

    def lap(self, mz: ArrayLike, eject_us: ArrayLike) -> Ints:
        """max(0, ceil((eject - t0) / period + exit_fraction - a / b))."""
        root, eject = np.broadcast_arrays(_root(mz), np.asarray(eject_us, float))
        if self.b_us == 0:
            return np.zeros(root.shape, np.int64)[()]
        laps = np.ceil(((eject - self.t0_us) / root - self.a_us) / self.b_us + self.exit_fraction)
        return cast(Ints, (np.maximum(laps, 0) * (eject > 0)).astype(np.int64))

    def arrival_us(self, mz: ArrayLike, eject_us: ArrayLike) -> Floats:
        return self.tof_us(mz, self.lap(mz, eject_us))

    def phase(self, mz: ArrayLike, eject_us: ArrayLike, lap: ArrayLike | None = None) -> Floats:
        """How long after the switch opens the ion reaches it, in laps. NaN where nothing switches."""
        tof_us = self.arrival_us(mz, eject_us) if lap is None else self.tof_us(mz, lap)
        eject = _floats(eject_us)
        period_us: Floats = np.where((eject > 0) & (self.b_us > 0), self.period_us(mz), np.nan)
        return (tof_us - eject) / period_us - self.exit_fraction

    def meets_switch(self, mz: ArrayLike, eject_us: ArrayLike, margin: float = 0.0) -> Bools:
        """Whether the ion is in the dead zone, or within `margin` laps of either end of it."""
        phase = self.phase(mz, eject_us)
        return (phase < self.dead_fraction + margin) | ((phase >= 1 - margin) & (phase < 1))

    def lap_range(
        self, tof_us: ArrayLike, eject_us: float, mz_range: tuple[float, float] = (1.0, np.inf)
    ) -> tuple[Ints, Ints]:
        """The fewest and the most laps that a peak can have flown. The first exceeds the second if none fits.

        The phase may run from just under 0 to past 1 by the dead zone, since an ion that meets the
        switching field can come out a lap off.
        """
        tof = np.asarray(tof_us, float)
        flight_us = np.maximum(tof - self.t0_us, 0)
        shortest, longest = flight_us / np.sqrt(mz_range[1]), flight_us / np.sqrt(mz_range[0])
        straight = (shortest <= self.a_us) & (self.a_us <= longest) & (flight_us > 0)
        if self.b_us == 0 or eject_us == 0:
            return np.zeros(tof.shape, np.int64), straight.astype(np.int64) - 1
        # phase + exit_fraction = share * (a / b + lap), so each bound on the phase is a bound on the lap.
        share = np.maximum((tof - eject_us) / np.maximum(flight_us, 1e-12), 1e-12)
        low = np.maximum(shortest / self.b_us, (self.exit_fraction - EDGE) / share)
        high = np.minimum(longest / self.b_us, (self.exit_fraction + 1 + self.dead_fraction + EDGE) / share)
        zeta = self.a_us / self.b_us
        first = np.maximum(np.ceil(low - zeta), 0).astype(np.int64)
        last = np.floor(high - zeta).astype(np.int64)
        # An ion so slow that it first reaches the switch after it opened leaves with no lap, at any phase.
        return first, np.where(straight & (first == 0), np.maximum(last, 0), last)

    def ladder(
        self, tof_us: float, eject_us: float, mz_range: tuple[float, float] = (1.0, np.inf)
    ) -> tuple[Ints, Floats]:
        """The laps and m/z that one peak could have, heaviest first."""
        first, last = self.lap_range(tof_us, eject_us, mz_range)
        laps = np.arange(int(first), int(last) + 1)
        return laps, self.mz(tof_us, laps)

    def drifted(self, ppm: float) -> "FlightLaw":
        """The law when every flight takes `ppm` longer, as after a change of voltage or temperature."""
        scale = 1 + ppm * 1e-6
        return replace(self, a_us=self.a_us * scale, b_us=self.b_us * scale)

    def _path_us(self, lap: ArrayLike) -> Floats:
        return self.a_us + _floats(lap) * self.b_us


def _floats(values: ArrayLike) -> Floats:
    return np.asarray(values, np.float64)


def _root(mz: ArrayLike) -> Floats:
    return np.sqrt(_floats(mz))
