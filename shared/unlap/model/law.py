"""The flight law that sector and mirror analyzers share.

Its two equations are the plain functions `path_us` and `laps_at_ejection`. `FlightLaw` applies them to
arrays, and the search compiles the same two functions into its kernels.
"""

from dataclasses import dataclass, replace
from typing import TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from unlap.model.arrays import Bools, Floats, Ints
from unlap.model.errors import InputError

EDGE = 0.02
"""How far, in laps, the real switch may lie from the described one. It was chosen on simulated analyzers."""

_TINY = 1e-12  # keeps a division by zero away
_Value = TypeVar("_Value", float, Floats)


def path_us(a_us: float, b_us: float, lap: _Value) -> _Value:
    """Return the flight time per sqrt(m/z) over so many laps: a + n b."""
    return a_us + lap * b_us


def laps_at_ejection(
    a_us: float, b_us: float, exit_fraction: float, eject_us: _Value, sqrt_mz: _Value
) -> _Value:
    """Return how many laps, with their fraction, an ion has flown from the switch when that opens.

    `eject_us` counts from t0. The ion leaves after the next whole lap n, and n less this is its phase.
    """
    return (eject_us / sqrt_mz - a_us) / b_us + exit_fraction


@dataclass(frozen=True, slots=True)
class FlightLaw:
    """The flight law, tof = t0 + (a + lap * b) * sqrt(m/z), of an ion that flies `lap` whole laps.

    Its methods take numbers or arrays, which broadcast, with times in microseconds and m/z in Da/e. An
    ejection time of 0 is the half-cycle mode.

    Args:
        a_us: The time from the source to the detector with no lap, for m/z 1.
        b_us: The time of one lap for m/z 1. It is 0 for a straight flight tube.
        t0_us: The delay of the electronics.
        exit_fraction: The way from the ejection switch to the detector, in laps.
        dead_fraction: The share of a lap, after the switch opens, in which an ion may be lost or shifted.

    >>> law = unlap.FlightLaw(a_us=0.5568, b_us=0.7646, t0_us=0.24, exit_fraction=0.095)
    >>> int(law.lap(44, eject_us=123.11)), round(float(law.tof_us(44, lap=24)), 2)
    (24, 125.66)
    """

    a_us: float
    b_us: float
    t0_us: float = 0.0
    exit_fraction: float = 0.0
    dead_fraction: float = 0.0

    def __post_init__(self) -> None:
        for name in self.__dataclass_fields__:
            if not isinstance(value := getattr(self, name), (float, int, np.number, np.ndarray)):
                raise InputError(f"FlightLaw: {name} must be a number, not {value!r:.80}")

    def period_us(self, mz: ArrayLike) -> Floats:
        """Return the time of one lap."""
        return self.b_us * _sqrt(mz)

    def tof_us(self, mz: ArrayLike, lap: ArrayLike) -> Floats:
        """Return the flight time after so many laps."""
        return self.t0_us + self.path_us(lap) * _sqrt(mz)

    def mz(self, tof_us: ArrayLike, lap: ArrayLike) -> Floats:
        """Return the m/z that arrives at `tof_us` after `lap` laps: for an assumed lap, the apparent m/z."""
        return np.square((_floats(tof_us) - self.t0_us) / self.path_us(lap))

    def lap(self, mz: ArrayLike, eject_us: ArrayLike) -> Ints:
        """Return the laps that an ion flies: max(0, ceil((eject - t0) / period + exit_fraction - a / b))."""
        sqrt_mz, eject = _sqrt(mz), _floats(eject_us)
        if self.b_us == 0:
            return np.zeros(np.broadcast(sqrt_mz, eject).shape, np.int64)[()]
        laps = np.ceil(
            laps_at_ejection(self.a_us, self.b_us, self.exit_fraction, eject - self.t0_us, sqrt_mz)
        )
        return cast(Ints, (np.maximum(laps, 0) * (eject > 0)).astype(np.int64))

    def arrival_us(self, mz: ArrayLike, eject_us: ArrayLike) -> Floats:
        """Return the flight time under that ejection time."""
        return self.tof_us(mz, self.lap(mz, eject_us))

    def phase(self, mz: ArrayLike, eject_us: ArrayLike, lap: ArrayLike | None = None) -> Floats:
        """Return how long after the switch opens the ion reaches it, in laps. It is NaN with no switching."""
        tof_us = self.arrival_us(mz, eject_us) if lap is None else self.tof_us(mz, lap)
        eject = _floats(eject_us)
        period_us: Floats = np.where((eject > 0) & (self.b_us > 0), self.period_us(mz), np.nan)
        return (tof_us - eject) / period_us - self.exit_fraction

    def meets_switch(self, mz: ArrayLike, eject_us: ArrayLike, margin: float = 0.0) -> Bools:
        """Tell whether the ion is in the dead zone, or within `margin` laps of either end of it."""
        phase = self.phase(mz, eject_us)
        return (phase < self.dead_fraction + margin) | ((phase >= 1 - margin) & (phase < 1))

    def lap_range(
        self, tof_us: ArrayLike, eject_us: float | Floats, mz_range: tuple[float, float] = (1.0, np.inf)
    ) -> tuple[Ints, Ints]:
        """Return the fewest and the most laps that a peak can have flown. If none fits, the first is larger.

        The phase may run from just under 0 to past 1 by the dead zone, since an ion that meets the
        switching field can come out a lap off. An array of ejection times may not mix zeros with others.
        """
        tof = _floats(tof_us)
        flight_us = np.maximum(tof - self.t0_us, 0)
        shortest, longest = flight_us / np.sqrt(mz_range[1]), flight_us / np.sqrt(mz_range[0])
        straight = (shortest <= self.a_us) & (self.a_us <= longest) & (flight_us > 0)
        if self.b_us == 0 or not np.count_nonzero(eject_us):
            return np.zeros(tof.shape, np.int64), straight.astype(np.int64) - 1
        # phase + exit_fraction = share * (a / b + lap), so each bound on the phase is a bound on the lap.
        share = np.maximum((tof - eject_us) / np.maximum(flight_us, _TINY), _TINY)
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
        """Return the laps and the m/z that one peak could have, heaviest first."""
        first, last = self.lap_range(tof_us, eject_us, mz_range)
        laps = np.arange(int(first), int(last) + 1)
        return laps, self.mz(tof_us, laps)

    def drifted(self, ppm: float) -> "FlightLaw":
        """Return the law when every flight takes `ppm` longer, as after a change of voltage."""
        scale = 1 + ppm * 1e-6
        return replace(self, a_us=self.a_us * scale, b_us=self.b_us * scale)

    def path_us(self, lap: ArrayLike) -> Floats:
        """Return the flight time per sqrt(m/z) over so many laps."""
        return path_us(self.a_us, self.b_us, _floats(lap))


def _floats(values: ArrayLike) -> Floats:
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"the flight law takes numbers, not {values!r:.60}; ion_mz gives a formula's m/z"
        ) from None


def _sqrt(mz: ArrayLike) -> Floats:
    return np.sqrt(_floats(mz))
