"""Sets a flight against the references' (Schury et al. 2014; C_ToF with two), and keeps the derivatives."""

import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from unlap.calibration.masses.result import INTERPOLATED, ONE_SPECTRUM, OTHER_LAPS, TWO_SPECTRA
from unlap.model.errors import InputError
from unlap.model.flight import Flight
from unlap.model.formula import Formula, parse_formula
from unlap.model.law import FlightLaw


@dataclass(frozen=True, slots=True)
class TimedFlight:
    """A timing is a flight in a run. Runs differ in their `time`, which is in any one unit.

    `shape_ns` is this peak's error from its shape, and `run_shape_ns` the part that its whole spectrum
    shares. `correction` is the relative error that correcting the run's drift leaves.
    """

    flight: Flight
    time: float
    sigma_ns: float
    shape_ns: float = 0.0
    run_shape_ns: float = 0.0
    correction: float = 0.0


@dataclass(frozen=True, slots=True)
class Slopes:
    """These are a value's derivatives by each timing's ln(tof - t0), and each reference's ln sqrt(m/z)."""

    timings: dict[int, float]
    references: dict[int, float]

    @staticmethod
    def sum(terms: Iterable[tuple[float, "Slopes"]]) -> "Slopes":
        total = Slopes(defaultdict(float), defaultdict(float))
        for factor, term in terms:
            for sums, slopes in ((total.timings, term.timings), (total.references, term.references)):
                for key, slope in slopes.items():
                    sums[key] += factor * slope
        return total


@dataclass(frozen=True, slots=True)
class MassComparison:
    """This is the m/z that the timing `row` gives, with the `slopes` of its ln sqrt(m/z)."""

    row: int
    mz: float
    slopes: Slopes
    method: str
    c_tof: float | None


def formula_of(name: str) -> Formula | None:
    try:
        return parse_formula(name)
    except InputError:
        return None


class Comparer:
    """A comparer knows where the references flew. Without `knows_laps`, only the t0 of its `law` holds."""

    def __init__(
        self, timings: Sequence[TimedFlight], references: Sequence[str], law: FlightLaw, knows_laps: bool
    ) -> None:
        if any(timing.flight.tof_us <= law.t0_us for timing in timings):
            raise InputError(f"every flight time must be later than t0_us, which is {law.t0_us}")
        self.timings, self.law, self.knows_laps = timings, law, knows_laps
        self.references = [parse_formula(reference) for reference in references]
        # For each reference and lap count, its rows in order of time, and the most precise in each run.
        self.series: list[dict[int, list[int]]] = []
        self.in_run: list[dict[float, list[int]]] = []
        for name, ion in zip(references, self.references, strict=True):
            rows = [i for i, timing in enumerate(timings) if formula_of(timing.flight.ion) == ion]
            if not rows:
                raise InputError(f"the reference {name} is not among the ions")
            rows.sort(key=lambda i: -timings[i].sigma_ns)
            best = {(timings[i].time, timings[i].flight.lap): i for i in rows}
            self.series.append(defaultdict(list))
            self.in_run.append(defaultdict(list))
            for (time, lap), i in sorted(best.items()):
                self.series[-1][lap].append(i)
                self.in_run[-1][time].append(i)

    def flight_us(self, row: int) -> float:
        return self.timings[row].flight.tof_us - self.law.t0_us

    def compare(self, row: int) -> MassComparison:
        own, flight_us = self.timings[row], self.flight_us(row)
        shares = [self._shares(k, own) for k in range(len(self.references))]
        parts = [{i: share * self._at_lap(i, own) for i, share in used.items()} for used in shares]
        times, roots = [sum(part.values()) for part in parts], [math.sqrt(ion.mz) for ion in self.references]
        if len(roots) == 1:
            root, c_tof = roots[0] * flight_us / times[0], None
            by_time, by_root = [-1 / times[0]], [1.0]
        else:
            if (times[0] - times[1]) * (roots[0] - roots[1]) <= 0:
                raise InputError(
                    "the heavier reference must arrive later than the lighter; check their names"
                )
            c_tof = (2 * flight_us - times[0] - times[1]) / (2 * (times[0] - times[1]))
            root, weights = c_tof * (roots[0] - roots[1]) + sum(roots) / 2, (0.5 + c_tof, 0.5 - c_tof)
            if root <= 0:
                raise InputError(f"{own.flight.ion} arrives too early for these references; check the laps")
            by_time = [-weight * (roots[0] - roots[1]) / (times[0] - times[1]) / root for weight in weights]
            by_root = [weight * value / root for weight, value in zip(weights, roots, strict=True)]
        slopes = {i: slope * us for slope, part in zip(by_time, parts, strict=True) for i, us in part.items()}
        method = ONE_SPECTRUM if all(self.timings[i].time == own.time for i in slopes) else TWO_SPECTRA
        method = INTERPOLATED if len(slopes) > len(roots) else method
        if any(self.timings[i].flight.lap != own.flight.lap for i in slopes):
            method, c_tof = OTHER_LAPS, None
        slopes[row] = -sum(slopes.values())  # a common scale of all times changes no mass
        return MassComparison(row, root**2, Slopes(slopes, dict(enumerate(by_root))), method, c_tof)

    def _shares(self, k: int, own: TimedFlight) -> dict[int, float]:
        """Return the rows of a reference that stand for it at the ion's time, with their weights."""
        laps = list(self.series[k])
        if own.flight.lap not in laps and own.time in self.in_run[k]:
            laps = [self.timings[i].flight.lap for i in self.in_run[k][own.time]]
        rows = self.series[k][min(laps, key=lambda lap: abs(lap - own.flight.lap))]
        after = bisect(rows, own.time, key=lambda i: self.timings[i].time)
        if after in (0, len(rows)) or self.timings[rows[after - 1]].time == own.time:
            return {rows[max(after - 1, 0)]: 1.0}
        start, end = (self.timings[i].time for i in rows[after - 1 : after + 1])
        share = (own.time - start) / (end - start)
        return {rows[after - 1]: 1 - share, rows[after]: share}

    def _at_lap(self, row: int, own: TimedFlight) -> float:
        """Return the flight that a reference would have had over the ion's laps."""
        other = self.timings[row].flight
        if other.lap == own.flight.lap:
            return self.flight_us(row)
        if not (self.knows_laps and self.law.b_us):
            cause = "the analyzer is a straight tube" if self.knows_laps else "that needs --instrument"
            raise InputError(f"{own.flight.ion} flew other laps than {other.ion}, but {cause}")
        return self.flight_us(row) * float(self.law.path_us(own.flight.lap) / self.law.path_us(other.lap))
