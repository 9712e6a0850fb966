"""A flight time whose ion and lap are known."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Flight:
    """`ion` is a formula, or for a mass measurement any name. `condition` names the spectrum it was in."""

    ion: str
    lap: int
    tof_us: float
    sigma_ns: float | None = None
    condition: str = ""
