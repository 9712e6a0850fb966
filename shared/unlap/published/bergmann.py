"""Bergmann, "TOF-Disentanglement Concept" (2017): a mass from how far a peak moves between two lap counts."""

from collections.abc import Sequence
from dataclasses import dataclass

from unlap.model.errors import InputError

__all__ = ["Candidate", "candidates", "disentangle"]


def disentangle(
    shift_us: float,
    calibrant_mz: float,
    period_us: float,
    laps: int,
    extra_laps: int = 0,
    calibrant_shift_us: float = 0.0,
) -> float:
    """m = m_c ((j T + dt) / (j T + dt_c) * j / (j + k))^2.

    The second measurement is j `laps` of period T longer than the first, and in it the peak lies dt later
    in the window. A virtual calibrant stays put; a measured one moves by dt_c. The ion flew k `extra_laps`
    beyond j. The paper gives those laps the calibrant's period; this exact form gives them the ion's.
    """
    flight_us, calibrant_us = laps * period_us + shift_us, laps * period_us + calibrant_shift_us
    if not (0 < calibrant_mz < 1e9 and 0 < period_us < 1e9 and laps > 0):
        raise InputError("the calibrant's m/z, its period and the laps must all be numbers above 0")
    if not (0 < flight_us < 1e15 and 0 < calibrant_us < 1e15 and laps + extra_laps > 0):
        raise InputError(f"a shift of {shift_us} us, or of the calibrant, leaves the added laps no time")
    return calibrant_mz * (flight_us / calibrant_us * laps / (laps + extra_laps)) ** 2


@dataclass(frozen=True, slots=True)
class Candidate:
    """`ruled_out` says why the mass cannot be the ion's, and is None if it can."""

    extra_laps: int
    mz: float
    ruled_out: str | None


def candidates(
    shift_us: float,
    calibrant_mz: float,
    period_us: float,
    laps: int,
    *,
    most_extra: int = 1,
    calibrant_shift_us: float = 0.0,
    mz_range: tuple[float, float] | None = None,
    max_defect: float | None = None,
    third: tuple[int, float] | None = None,
    library: Sequence[float] | None = None,
    tolerance_ppm: float = 300.0,
) -> list[Candidate]:
    """A mass for each number of extra laps, put to the paper's four tests.

    They are a mass window, the distance from a whole mass, a `third` measurement as (laps, shift_us)
    against the first, and a library of m/z. The paper's own masses are off by up to 190 ppm.
    """
    if not 0 <= most_extra <= 1000:
        raise InputError(f"the extra laps must be from 0 to 1000, not {most_extra}")

    def objection(mz: float) -> str | None:
        if mz_range is not None and not mz_range[0] <= mz <= mz_range[1]:
            return "outside the mass window"
        if max_defect is not None and abs(mz - round(mz)) > max_defect:
            return "too far from a whole mass"
        if third is not None:
            # The same mass must come from a whole number of laps there too.
            plain = disentangle(
                third[1], calibrant_mz, period_us, third[0], 0, calibrant_shift_us * third[0] / laps
            )
            flown = third[0] * (plain / mz) ** 0.5
            if abs((max(round(flown), 1) / flown) ** 2 - 1) > tolerance_ppm * 1e-6:
                return "not in the third measurement"
        if library is not None and all(abs(mz / known - 1) > tolerance_ppm * 1e-6 for known in library):
            return "not in the library"
        return None

    extras = range(max(-most_extra, 1 - max(laps, 1)), most_extra + 1)
    masses = [disentangle(shift_us, calibrant_mz, period_us, laps, k, calibrant_shift_us) for k in extras]
    return [Candidate(k, mz, objection(mz)) for k, mz in zip(extras, masses, strict=True)]
