"""Fits the flight law, which is linear in a, b and t0, to flights of known ions."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import scipy

from unlap.calibration.linear_fit import LinearFit
from unlap.calibration.sheet_fit import fit_sheet, is_sheet
from unlap.calibration.table_fit import fit_table
from unlap.config.instrument import Analyzer, Instrument
from unlap.laps.candidates import WIDTHS_PER_SIGMA
from unlap.laps.numerics import propagated_variance
from unlap.model.arguments import checked
from unlap.model.arrays import Floats
from unlap.model.condition import MAX_TIME_US
from unlap.model.errors import InputError
from unlap.model.flight import Flight
from unlap.model.formula import ion_mz, reading_notes
from unlap.model.law import FlightLaw
from unlap.model.presentation import plus_minus
from unlap.model.tabular import Tabular, data_frame

MIN_SPARE_POINTS = 3  # with fewer points beyond its constants, a fit cannot tell which point is wrong
_MAX_LEVERAGE = 0.99  # above this, the fit follows a point wherever it lies
_UNCHECKED_TIMING = 3e-7  # of the flight: ISOLTRAP's isobars of mass 99 lie some 7 ns in 24 ms from the law
_SAME_ZETA = 0.05  # a / b is set by the geometry, so a larger change means other laps or another analyzer
_GUESSED = {"exit_fraction": 0.1, "dead_fraction": 0.1}  # about the infiTOF's, for the user to edit


@dataclass(frozen=True, slots=True)
class Residual:
    """How far a flight lies from the fitted law, in nanoseconds and in mDa. An `outlier` was left out.

    >>> max(abs(residual.error_mda) for residual in unlap.calibrate(unlap.example_flights()).residuals) < 2
    True
    """

    formula: str
    lap: int
    tof_us: float
    error_ns: float
    error_mda: float
    outlier: bool


@dataclass(frozen=True, slots=True)
class Calibration(Tabular):
    """The fitted constants of the `FlightLaw`, in microseconds, each with its standard uncertainty.

    Attributes:
        scatter_ns: How far the flights lie from the law, in nanoseconds.
        volts_per_m2: Times the square of a lap's length in metres, this is the ions' energy per charge.
        voltage_v: That energy in volts, if the instrument states its lap's length.
        residuals: Each flight's distance from the law.
        warnings: What to know before trusting the law.
        covariance_us2: That of a, b and t0, in square microseconds, which the instrument file keeps.
        t0_no_lap_us, t0_many_laps_us: The t0 that each kind of a sheet's times asks for.

    >>> instrument = unlap.calibrate(unlap.example_flights()).applied_to(unlap.load_instrument("infitof"))
    >>> round(instrument.analyzer.t0_us, 1)
    0.2
    """

    a_us: float
    b_us: float
    t0_us: float
    a_us_sigma: float | None
    b_us_sigma: float | None
    t0_us_sigma: float | None
    scatter_ns: float | None
    volts_per_m2: float | None
    voltage_v: float | None
    residuals: list[Residual]
    warnings: list[str]
    covariance_us2: list[list[float]] | None = field(default=None, kw_only=True)
    t0_no_lap_us: float | None = field(default=None, kw_only=True)
    t0_many_laps_us: float | None = field(default=None, kw_only=True)

    @property
    def from_sheet(self) -> bool:
        return self.t0_many_laps_us is not None

    def document(self) -> dict[str, Any]:
        return asdict(self)

    def analyzer_keys(self, old: Analyzer | None) -> dict[str, Any]:
        """Return the keys of [analyzer] that this sets. None takes a key out.

        With no `old` analyzer that laps, the switch's two fractions are guesses to be edited.
        """
        keys: dict[str, Any] = {"a_us": self.a_us, "b_us": self.b_us, "t0_us": self.t0_us}
        if self.b_us and (old is None or old.b_us == 0):
            keys |= _GUESSED
        keys |= {"covariance_us2": self.covariance_us2, "t0_sigma_ns": None}
        if old is None:
            masses = [ion_mz(residual.formula) for residual in self.residuals]
            unchecked_ns = _UNCHECKED_TIMING * 1e3 * max(residual.tof_us for residual in self.residuals)
            if self.scatter_ns or unchecked_ns > Analyzer.model_fields["timing_sigma_ns"].default:
                keys["timing_sigma_ns"] = round(self.scatter_ns or unchecked_ns, 3)
            keys |= {"mz_range": (max(np.floor(min(masses) / 2), 1).item(), np.ceil(max(masses) * 2).item())}
        return self.without_stale(old) | keys

    def without_stale(self, old: Analyzer | None) -> dict[str, Any]:
        """Return None for what the old calibration learnt and this one makes void."""
        if old is None or not (self.b_us and old.b_us):
            return {}
        renumbered = abs(self.a_us / self.b_us - old.a_us / old.b_us) > _SAME_ZETA
        return {"scale_sigma_ppm": None} | ({"path_ns": None} if renumbered else {})

    @checked
    def applied_to(self, instrument: Instrument | None) -> Instrument:
        """Return the instrument with this law."""
        old = instrument.analyzer if instrument else None
        keys = (old.model_dump() if old else {}) | self.analyzer_keys(old)
        return (instrument or Instrument()).model_copy(update={"analyzer": Analyzer(**keys)})

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row for each residual."""
        return data_frame([asdict(residual) for residual in self.residuals])

    def _remarks(self) -> list[str]:
        constants = {
            name: (getattr(self, name), getattr(self, f"{name}_sigma")) for name in ("a_us", "b_us", "t0_us")
        }
        law = [
            f"{name} = {plus_minus(value, sigma) if sigma else format(value, '.9g')}"
            for name, (value, sigma) in constants.items()
        ]
        return [", ".join(law), *self.warnings]


@checked
def calibrate(
    flights: Sequence[Flight],
    instrument: Instrument | None = None,
    *,
    t0_us: float | None = None,
    t0_sigma_ns: float | None = None,
) -> Calibration:
    """Fit the flight law to `flights` of known ions and laps. Outliers are named and left out.

    The flights of a calibration sheet, with no lap and after many, are weighed as
    docs/theory/flight-law.md describes.

    Args:
        flights: Those that `read_flights` gives for a table or a sheet.
        instrument: What the flights cannot fix is kept from it.
        t0_us: Holds t0 at this value, whose uncertainty is `t0_sigma_ns`. By default that is estimated.

    >>> round(unlap.calibrate(unlap.example_flights()).b_us, 4)
    0.7646
    >>> pair = [unlap.Flight("85Rb", 530, 14069.31523), unlap.Flight("87Rb", 524, 14072.99061)]
    >>> round(unlap.calibrate(pair, t0_us=0.125).b_us, 6)
    2.875478
    """
    if not flights:
        raise InputError("there are no flights to calibrate on")
    check_held_t0(t0_us, t0_sigma_ns, min(row.tof_us for row in flights))
    analyzer = instrument.analyzer if instrument else None
    given = len(flights)
    flights = list({(ion_mz(row.ion), row.lap, row.tof_us): row for row in flights}.values())
    mz = np.array([ion_mz(flight.ion) for flight in flights])
    laps = np.array([flight.lap for flight in flights])
    tof_us = np.array([flight.tof_us for flight in flights])
    stated_us = np.array([flight.sigma_ns or np.nan for flight in flights]) * 1e-3
    full = np.column_stack((np.sqrt(mz), laps * np.sqrt(mz), np.ones(mz.size)))
    held_sigma_us = None if t0_sigma_ns is None else t0_sigma_ns * 1e-3
    sheet = table = None
    if is_sheet(mz, laps):
        sheet = fit_sheet(full, tof_us, stated_us, t0_us, held_sigma_us)
        values, covariance, warnings = sheet.values, sheet.covariance, sheet.warnings
    else:
        table = fit_table(full, tof_us, stated_us, analyzer, t0_us, held_sigma_us)
        values, covariance, warnings = table.values, table.covariance, table.warnings
    if len(flights) < given:
        warnings.append(f"{given - len(flights)} rows repeat others exactly, and were left out.")
    law = FlightLaw(*values.tolist())
    if law.a_us <= 0 or law.b_us < 0:
        raise InputError(
            f"the flights give a_us = {law.a_us:.6g} and b_us = {law.b_us:.6g}; check formulae and laps"
        )
    kept = table.kept if table else np.ones(mz.size, bool)
    errors_ns, errors_mda = (tof_us - law.tof_us(mz, laps)) * 1e3, (law.mz(tof_us, laps) - mz) * 1e3
    residuals = [
        Residual(row.ion, row.lap, row.tof_us, float(errors_ns[i]), float(errors_mda[i]), not kept[i])
        for i, row in enumerate(flights)
    ]
    sigmas, scatter_ns = np.sqrt(np.diag(covariance).clip(0)).tolist(), None
    if table:
        warnings += _warnings(residuals, table.fit, table.design, analyzer)
        if table.fit.freedom:
            scatter_ns = float(np.sqrt(np.sum(errors_ns[kept] ** 2) / table.fit.freedom))
        elif t0_us is None and np.isnan(stated_us).any():  # the covariance then rests on assumed errors alone
            sigmas = [None] * 3
    return Calibration(
        *(law.a_us, law.b_us, law.t0_us, sigmas[0], sigmas[1], sigmas[2], scatter_ns),
        *voltages(law.b_us, analyzer),
        residuals=residuals,
        warnings=[*reading_notes(row.ion for row in flights), *warnings],
        covariance_us2=((covariance + covariance.T) / 2).tolist(),
        t0_no_lap_us=sheet.t0_no_lap_us if sheet else None,
        t0_many_laps_us=sheet.t0_many_laps_us if sheet else None,
    )


def check_held_t0(t0_us: float | None, t0_sigma_ns: float | None, shortest_us: float) -> None:
    if t0_us is not None and not -MAX_TIME_US < t0_us < shortest_us:
        raise InputError(f"t0 cannot be {t0_us:g} us, since the shortest flight time is {shortest_us:g} us")
    if t0_sigma_ns is not None and (t0_us is None or not 0 <= t0_sigma_ns < MAX_TIME_US):
        raise InputError("the uncertainty of t0 must be 0 or more, and goes with a t0 that is held")


def voltages(b_us: float, analyzer: Analyzer | None) -> tuple[float | None, float | None]:
    """Return the ions' energy per charge for a lap of 1 m, and for the analyzer's own lap if that is known.

    An ion of m/z 1 covers a lap's length L in b, so its energy per charge is u (L / b)^2 / 2e.
    """
    if not b_us:
        return None, None
    per_m2 = scipy.constants.atomic_mass / (2 * scipy.constants.e) / (b_us * 1e-6) ** 2
    return per_m2, per_m2 * analyzer.lap_length_m**2 if analyzer and analyzer.lap_length_m else None


def _warnings(
    residuals: list[Residual], fit: LinearFit, design: Floats, analyzer: Analyzer | None
) -> list[str]:
    warnings = [
        f"{row.formula} at {row.lap} laps is an outlier, {row.error_ns:+.1f} ns off, and was left out."
        for row in residuals
        if row.outlier
    ]
    # Repeats of one ion at one lap count are one point: a wrong name or lap is wrong in all of them.
    leverage: dict[tuple[float, int], float] = {}
    for residual, weight in zip(residuals, propagated_variance(design, fit.spread), strict=True):
        if not residual.outlier:
            point = ion_mz(residual.formula), residual.lap
            leverage[point] = leverage.get(point, 0.0) + weight
    if len(leverage) < (needed := fit.values.size + MIN_SPARE_POINTS):
        text = f"The {len(leverage)} points are too few to check themselves: a wrong one may not show."
        return [*warnings, f"{text} Use {needed} or more."]
    warnings += dict.fromkeys(
        f"No other point checks {row.formula} at {row.lap} laps: the fit follows it wherever it lies."
        for row in residuals
        if not row.outlier and leverage[ion_mz(row.formula), row.lap] > _MAX_LEVERAGE
    )
    rms_ns = float(np.sqrt(np.mean([residual.error_ns**2 for residual in residuals if not residual.outlier])))
    if analyzer and rms_ns > 2 * analyzer.timing_sigma_ns + analyzer.peak_fwhm_ns / WIDTHS_PER_SIGMA:
        warnings.append(f"The points lie {rms_ns:.2g} ns rms from the law, well above timing_sigma_ns.")
    return warnings
