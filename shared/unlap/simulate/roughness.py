"""The ways in which a real analyzer departs from its instrument file, in sizes and shapes that vary by seed.

The ranges are those of the table "Real analyzers" in docs/theory/assignment.md, which gives their origins.
"""

from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from unlap.config.instrument import Analyzer
from unlap.model.arrays import Bools, Floats, Ints
from unlap.model.law import FlightLaw

Foreign = Literal["mass-dependent path", "jitter", "bent axis", "ringing", "changing sample"]
FOREIGN_FAULTS: tuple[Foreign, ...] = get_args(Foreign)
"""Faults for which the assignment has no model. They test whether it notices its own ignorance."""

EDGE_REACH = 0.2
"""The edge of the dead zone fades over this share of a lap."""
CROWD_IONS = 10_000
"""Space charge is stated as the delay of a bunch of this many ions."""

_PATH_LAPS = 4096


@dataclass(frozen=True, slots=True, eq=False)
class Roughness:
    """One analyzer's departures. The defaults are those of an ideal analyzer.

    `path_ns[n]` is the extra path after n laps, in ns per sqrt(m/z). The edge's shift is `edge_ns` at the
    end of the dead zone, and falls as a power `edge_power` of the distance left, or with 0, exponentially.
    """

    scale_ppm: float = 0.0
    condition_ppm: float = 0.0
    t0_ns: float = 0.0
    zeta: float = 0.0
    path_ns: Floats | None = None
    edge_ns: float = 0.0
    edge_power: int = 0
    exit_fraction: float = 0.0
    echoes: tuple[tuple[float, float], ...] = ()
    loss_per_lap: tuple[float, float] = (0.0, 0.0)
    space_charge_ns: float = 0.0
    foreign: Foreign | None = None

    def true_law(self, analyzer: Analyzer, drift_ppm: float = 0.0) -> FlightLaw:
        """Return the law that the ions really follow, when the scale has drifted by `drift_ppm` more."""
        law = replace(
            analyzer.law,
            a_us=analyzer.a_us + self.zeta * analyzer.b_us,
            t0_us=analyzer.t0_us + self.t0_ns * 1e-3,
            exit_fraction=max(analyzer.exit_fraction + self.exit_fraction, 0.0),
        )
        return law.drifted(self.scale_ppm + drift_ppm)

    def fly(self, law: FlightLaw, eject_us: float, mz: Floats, counts: Floats) -> tuple[Floats, Ints, Bools]:
        """Return each ion's time of flight, its laps, and whether it met the switching field."""
        laps, sqrt_mz = law.lap(mz, eject_us), np.sqrt(mz)
        late_ns = self.space_charge_ns * np.minimum(counts / CROWD_IONS, 10)
        if self.path_ns is not None:
            late_ns = late_ns + self.path_ns[laps % self.path_ns.size] * sqrt_mz
        past_edge = np.nan_to_num(law.phase(mz, eject_us) - law.dead_fraction, nan=np.inf).clip(0)
        if self.edge_power:
            late_ns = late_ns + self.edge_ns * (1 - past_edge / EDGE_REACH).clip(0) ** self.edge_power
        else:
            late_ns = late_ns + self.edge_ns * np.exp(-3 * past_edge / EDGE_REACH)
        return law.tof_us(mz, laps) + late_ns * 1e-3, laps, law.meets_switch(mz, eject_us)

    def foreign_delay_ns(
        self, rng: np.random.Generator, width_ns: float, mz: Floats, laps: Ints, tof_us: Floats
    ) -> Floats:
        """Return the delay that a foreign fault gives each ion. Its figures are arbitrary, by design."""
        match self.foreign:
            case "mass-dependent path":
                return np.asarray(0.7 * width_ns * np.sin(laps * 0.9 + np.sqrt(mz) * 2.3))
            case "jitter":
                return 0.25 * width_ns * rng.standard_t(2, mz.size)
            case "bent axis":
                turn = 5 * (tof_us - tof_us.min()) / np.ptp(tof_us) + rng.uniform(0, 2 * np.pi)
                return np.asarray(1.2 * width_ns * np.sin(turn))
        return np.zeros(mz.size)


def draw_roughness(
    rng: np.random.Generator, analyzer: Analyzer, size: float = 1.0, foreign: Foreign | None = None
) -> Roughness:
    """Draw every departure at once, each from its range on real analyzers.

    `size` multiplies them all, and `foreign` adds a fault of that kind.
    """

    def signed(low: float, high: float) -> float:
        return float(size * rng.choice([-1, 1]) * rng.uniform(low, high))

    width_ns = analyzer.peak_fwhm_ns
    delay_ns, ratio = width_ns * rng.uniform(3, 15), size * rng.uniform(0.007, 0.02)
    repeats = range(1, 5 if foreign == "ringing" else 2)
    return Roughness(
        scale_ppm=signed(2, 60),
        condition_ppm=size * rng.uniform(2, 8),
        t0_ns=signed(1, 1) * 10 ** rng.uniform(0.7, 3),
        zeta=size * rng.normal(0, 3e-4),
        path_ns=size * rng.uniform(0.4, 0.8) * _path_shape(rng),
        edge_ns=signed(1, 3) * width_ns,
        edge_power=int(rng.integers(3)),
        exit_fraction=signed(0, 0.05),
        echoes=tuple((delay_ns * k**1.3, ratio * (2 * 0.7**k if len(repeats) > 1 else 1)) for k in repeats),
        loss_per_lap=(size * 0.001, size * 0.01),
        space_charge_ns=size * rng.uniform(0, 5),
        foreign=foreign,
    )


def _path_shape(rng: np.random.Generator) -> Floats:
    """Draw a path error for each lap count, with an rms of 1: one or more waves, noise or a random walk."""
    laps = np.arange(_PATH_LAPS)

    def wave() -> Floats:
        period = np.exp(rng.uniform(np.log(2.2), np.log(40)))
        return np.asarray(np.sin(2 * np.pi * laps / period + rng.uniform(0, 2 * np.pi)))

    match rng.integers(4):
        case 0:
            shape = wave()
        case 1:
            shape = wave() + rng.uniform(0.3, 1) * wave() + rng.uniform(0, 0.5) * wave()
        case 2:
            shape = rng.normal(size=laps.size)
        case _:
            memory = np.exp(-np.arange(60) / rng.uniform(2, 15))
            shape = np.convolve(rng.normal(size=laps.size + 59), memory, "valid")
    return np.asarray(shape / np.sqrt(np.mean(shape**2)) * (laps > 0))
