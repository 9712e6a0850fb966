"""Describes what the fit of one gas in one closure gives."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from unlap.model.arrays import Floats
from unlap.quantify.flux.shape import rise

Fit = Literal["auto", "linear", "saturating"]

# Sums and means take the fluxes with these flags. Leaving out the weak ones would bias them upward.
USABLE = frozenset({"good", "noisy", "below limit", "few points", "no logger"})


@dataclass(frozen=True, slots=True)
class Step:
    """A step, as from a bubble, is a jump of the concentration, `time_s` seconds after the closing.

    Its `size` and `sigma` are in the concentration's unit.

    >>> found = unlap.chamber_fluxes(unlap.example_path("closures"))
    >>> [(flux.gas, round(step.size, -1)) for flux in found.fluxes for step in flux.steps]
    [('CH4', 300.0)]
    """

    time_s: float
    size: float
    sigma: float


@dataclass(frozen=True, slots=True)
class ClosureFit:
    """This is one gas's rise in one closure. A number that is not known is NaN, as is the value of a gap.

    `value`, `sigma` and `detection_limit` are in the concentration's unit per second. `start_s` and `steps`
    tell what was found under any fit, but only `auto` allows for them.
    """

    value: float
    sigma: float
    flag: str  # one of those in docs/how-to/fluxes.md
    model: Literal["linear", "saturating"] = "linear"
    points: int = 0  # how many the fit rests on
    r2: float = np.nan
    detection_limit: float = np.nan
    precision: float = np.nan  # of one point
    start_s: float = 0.0  # above 0 if the lid shut late
    steps: tuple[Step, ...] = ()
    left_out: tuple[int, ...] = ()  # the places, among the values given, of points that the fit rejected
    level: float = np.nan  # the fitted concentration at the start
    kappa_per_s: float = 0.0  # 0 for a line
    repaired: bool = False  # the curve holds `start_s` and `steps`
    steps_fade: bool = False  # the excess that a step brings leaks away at the rate kappa
    shared_sigma: float = 0.0  # the part of sigma that comes from a bend which other closures have too

    @property
    def is_calm(self) -> bool:
        """This tells that the points gave a value, and showed no event."""
        return not (
            np.isnan(self.value) or self.start_s or self.steps or self.left_out or self.flag == "poor fit"
        )

    def held_s(self, since_s: float) -> float:
        """Return the fitted rise by that time, over its slope at the start."""
        return float(rise(np.array(since_s - self.start_s * self.repaired), self.kappa_per_s))

    def curve(self, since_s: Floats) -> Floats:
        """Return the fitted concentration at these times after the closing."""
        start_s, steps = (self.start_s, self.steps) if self.repaired else (0.0, ())
        fitted = self.level + self.value * rise(np.maximum(since_s - start_s, 0), self.kappa_per_s)
        for step in steps:
            fading = np.exp(-self.kappa_per_s * self.steps_fade * np.maximum(since_s - step.time_s, 0))
            fitted = fitted + step.size * fading * (since_s >= step.time_s)
        return fitted
