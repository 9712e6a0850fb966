"""This module describes the instrument file: its analyzer, conditions, targets and decoders."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, ValidationError, ValidationInfo, field_validator, model_validator

from unlap.config.alerts import Alerts
from unlap.config.chambers import MAX_CHAMBERS, Logger, check_chambers
from unlap.config.injection import Injection
from unlap.config.messages import explain
from unlap.config.monitoring import (
    MAX_MAGNITUDE,
    BlankGas,
    Chamber,
    Detector,
    History,
    Interference,
    Ratio,
    Scheduled,
    Standard,
    check_interferences,
    check_names,
)
from unlap.config.source import Source
from unlap.model.arguments import checked
from unlap.model.arrays import Floats
from unlap.model.condition import MAX_CONDITIONS, Condition, Taps, require_distinct
from unlap.model.errors import InputError
from unlap.model.fields import Fraction, Name, NotNegative, Number, Positive, Section
from unlap.model.formula import ion_mz, parse_elements, parse_formula
from unlap.model.law import FlightLaw
from unlap.model.marks import Gas, Mark, MarkKind, gas_at, without_overlaps
from unlap.model.sequence import GateSequence, from_taps, from_text

VERSION = 1  # of the instrument file's format
MAX_TARGETS = 2000  # this limit and the next two bound the work that one file can ask for
MAX_PATH_LAPS = 5000
MAX_ECHOES = 4
_ROUNDING_MARGIN = 1.001  # a pulse that fills its slot may be written with fewer digits

Lap = Annotated[int, Field(strict=True, ge=0, le=1_000_000)]
Covariance = Annotated[Number, Field(ge=-1e14, le=1e14)]
Row = tuple[Covariance, Covariance, Covariance]


def _checked_elements(text: str) -> str:
    parse_elements(text)
    return text


def _is_covariance(matrix: Floats) -> bool:
    sigmas = np.sqrt(np.abs(np.diag(matrix))).clip(1e-100)
    correlation = matrix / np.outer(sigmas, sigmas)
    return bool(np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > -1e-6)


class Analyzer(Section):
    """The flight law and the peak widths of an analyzer: the [analyzer] section of an instrument file.

    Args:
        a_us, b_us, t0_us, exit_fraction, dead_fraction: The constants of the `FlightLaw`.
        peak_fwhm_ns: A peak's full width at half maximum, in nanoseconds.
        timing_sigma_ns: How far a peak may lie from the law, beyond its own counting error.
        mz_range: The lowest and the highest m/z that can occur, in Da/e.
        lap_length_m: A lap's length in metres, with which a calibration gives the ions' energy.
        lap_sigma_ppm: The uncertainty that a mass gains when it is compared across lap counts.
        t0_sigma_ns: The uncertainty of t0. It overrules that in `covariance_us2`.
        scale_sigma_ppm: The calibration's uncertainty. `unlap calibrate` writes this key and those below.
        covariance_us2: The covariance of a, b and t0, as three rows, in square microseconds.
        path_ns: Pairs of a lap count and its extra path, in ns per sqrt(m/z).
        edge_ns, edge_fraction: An ion p laps past the dead zone is late by edge_ns * exp(-p / edge_fraction).
        echoes: Pairs of a delay in nanoseconds and a share of the parent's area.

    >>> float(unlap.Analyzer(a_us=5.0, b_us=0.0).law.tof_us(mz=16, lap=0))
    20.0
    """

    a_us: Positive
    b_us: NotNegative
    t0_us: Number = 0.0
    exit_fraction: NotNegative = 0.0
    dead_fraction: Fraction = 0.0
    peak_fwhm_ns: Positive = 10.0
    timing_sigma_ns: NotNegative = 2.0
    mz_range: tuple[Positive, Positive] = (1.0, 1000.0)
    lap_length_m: Positive | None = None
    lap_sigma_ppm: NotNegative = 5.0
    t0_sigma_ns: Annotated[NotNegative, Field(le=1e9)] | None = None
    covariance_us2: tuple[Row, Row, Row] | None = None
    scale_sigma_ppm: Annotated[NotNegative, Field(le=1e5)] | None = None
    path_ns: Annotated[tuple[tuple[Lap, Number], ...], Field(max_length=MAX_PATH_LAPS)] | None = None
    edge_ns: Number | None = None
    edge_fraction: Annotated[Fraction, Field(gt=0)] | None = None
    echoes: Annotated[tuple[tuple[Positive, Fraction], ...], Field(max_length=MAX_ECHOES)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.mz_range[0] >= self.mz_range[1]:
            raise ValueError("mz_range must be [lowest, highest]")
        for key in ("exit_fraction", "dead_fraction"):
            if self.b_us > 0 and key not in self.model_fields_set:
                raise ValueError(f"{key} is missing; only a straight tube (b_us = 0) can do without it")
        if (self.edge_ns is None) != (self.edge_fraction is None):
            raise ValueError("give both edge_ns and edge_fraction, or neither")
        if self.path_ns and len(dict(self.path_ns)) < len(self.path_ns):
            raise ValueError("path_ns names a lap count twice")
        if self.covariance_us2 and not _is_covariance(np.array(self.covariance_us2)):
            raise ValueError("covariance_us2 must be symmetric, and give no negative variance")
        return self

    @property
    def law(self) -> FlightLaw:
        return FlightLaw(self.a_us, self.b_us, self.t0_us, self.exit_fraction, self.dead_fraction)


class Target(Section):
    """An ion to look for, by its `formula`. With `lock`, the drift of the flight times is corrected on it.

    >>> round(unlap.Target(formula="Ar+", lock=True).mz, 4)
    39.9618
    """

    formula: str
    lock: Annotated[bool, Field(strict=True)] = False

    @field_validator("formula")
    @classmethod
    def _check(cls, formula: str) -> str:
        parse_formula(formula)
        return formula

    @property
    def mz(self) -> float:
        return ion_mz(self.formula)


class Hadamard(Section):
    """The [hadamard] section gives the gate's pseudorandom sequence and its timing."""

    taps: Taps | None = None
    sequence: str | None = None
    slot_ns: Positive
    pulse_ns: Positive | None = None
    oversampling: Literal["interleaved", "summed"] = "interleaved"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.taps is None) == (self.sequence is None):
            raise ValueError("give either taps or sequence")
        if self.pulse_ns is not None and self.pulse_ns > self.slot_ns * _ROUNDING_MARGIN:
            raise ValueError("pulse_ns cannot be longer than slot_ns")
        self.gate  # noqa: B018 (refuses one that is not maximal)
        return self

    @property
    def gate(self) -> GateSequence:
        return from_text(self.sequence or "") if self.taps is None else from_taps(self.taps)


class Icd(Section):
    """The [icd] section gives the place, length and sensitivity of the image-charge pick-up tube."""

    pickup_fraction: NotNegative
    tube_fraction: Annotated[Fraction, Field(gt=0)]
    volts_per_ion: Number

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 1 / MAX_MAGNITUDE < abs(self.volts_per_ion) < MAX_MAGNITUDE:
            raise ValueError("volts_per_ion cannot be 0")
        return self


class Instrument(Section):
    """All that an instrument file describes. docs/reference/instrument.md lists every key with its unit.

    Args:
        name: The name under which its results are kept.
        about: A line that the dashboard shows beside the name.
        analyzer: Its `Analyzer`.
        conditions: Its schedule, as a `Condition` for each acquisition of a cycle.
        targets: The `Target` ions to look for.
        hadamard, icd: These and the other sections, each as a dictionary of its keys.

    >>> straight = unlap.Instrument(name="tube", analyzer=unlap.Analyzer(a_us=5.0, b_us=0.0))
    >>> [target.formula for target in straight.with_targets(["N2+", "Ar+"]).targets]
    ['N2+', 'Ar+']
    """

    version: Annotated[int, Field(strict=True, ge=1)] = VERSION
    name: Name = "instrument"
    about: Name | None = None
    fdr: Annotated[Fraction, Field(gt=0)] = 0.01
    cycle_timeout_s: Positive = 30.0
    polarity: Literal["positive", "negative"] | None = None
    elements: Annotated[str, AfterValidator(_checked_elements)] | None = None
    analyzer: Analyzer | None = None
    conditions: tuple[Condition, ...] = Field(default=(), alias="condition", max_length=MAX_CONDITIONS)
    targets: tuple[Target, ...] = Field(default=(), alias="target", max_length=MAX_TARGETS)
    hadamard: Hadamard | None = None
    icd: Icd | None = None
    source: Source | None = None
    detector: Detector | None = None
    injection: Injection | None = None
    standard: Standard | None = None
    blank: BlankGas | None = None
    chambers: tuple[Chamber, ...] = Field(default=(), alias="chamber", max_length=MAX_CHAMBERS)
    loggers: tuple[Logger, ...] = Field(default=(), alias="logger", max_length=MAX_CHAMBERS)
    ratios: tuple[Ratio, ...] = Field(default=(), alias="ratio", max_length=MAX_TARGETS)
    interferences: tuple[Interference, ...] = Field(default=(), alias="interference", max_length=MAX_TARGETS)
    history: History | None = None
    alerts: Alerts | None = None

    @field_validator("chambers", "loggers", mode="before")
    @classmethod
    def _one_or_several(cls, value: object, info: ValidationInfo) -> object:
        """Take a [chamber] as well as several [[chamber]], and likewise a [logger]."""
        if isinstance(value, list | tuple):
            return value
        section = Chamber if info.field_name == "chambers" else Logger
        return () if value is None else (section.model_validate(value),)

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_distinct(self.conditions)
        if self.source is not None:
            self.source.check_conditions(len(self.conditions))
        seen: dict[object, str] = {}
        for target in self.targets:
            if (formula := parse_formula(target.formula)) in seen:
                raise ValueError(f"the targets {seen[formula]} and {target.formula} are the same ion")
            seen[formula] = target.formula
        for condition in self.conditions:
            if condition.taps is not None or condition.sequence is not None:
                self.hadamard_for(condition.name)
            if condition.pickup and self.icd is None:
                raise ValueError(
                    f"the condition {condition.name!r} is a pick-up trace, but there is no [icd]"
                )
            timed = "eject_us" in condition.model_fields_set or condition.pickup
            if self.analyzer and self.analyzer.b_us > 0 and not timed:
                raise ValueError(f"the condition {condition.name!r} has no eject_us")
        if self.detector and self.hadamard:
            raise ValueError("[detector] cannot correct a multiplexed record for dead time")
        check_chambers(self.chambers, self.loggers)
        self._check_names()
        return self

    def _check_names(self) -> None:
        targets = {target.formula for target in self.targets}
        check_names(targets, self.standard, self.blank, self.chambers, self.ratios)
        if self.injection is not None:
            self.injection.check_names(targets)
        check_interferences(targets, self.interferences)
        if self.alerts is not None:
            self.alerts.check_names(targets, {*self.derived_units(), *((name, "signal") for name in targets)})

    def derived_units(self) -> dict[tuple[str, str], str]:
        """Return the unit of each (name, quantity) that is worked out from the targets' signals."""
        amounts = self.standard.units if self.standard else {}
        fluxes: dict[str, str] = {}
        for chamber in self.chambers:
            fluxes = (chamber.flux_units(self.standard) if self.standard else {}) | fluxes
        units = {(name, "concentration"): unit for name, unit in amounts.items()}
        units |= {(ratio.name, "ratio"): ratio.unit(self.standard) for ratio in self.ratios}
        return units | {(name, "flux"): unit for name, unit in fluxes.items()}

    @property
    def chamber(self) -> Chamber | None:
        """This is the first of the `chambers`, if there is one."""
        return self.chambers[0] if self.chambers else None

    def chamber_named(self, name: str) -> Chamber | None:
        """Return the chamber that a closure's mark names. The only one needs no name."""
        if len(self.chambers) == 1 and not (name and self.chambers[0].name):
            return self.chambers[0]
        return next((chamber for chamber in self.chambers if chamber.name == name), None)

    def described(self) -> "Instrument":
        """Return what a bridge tells the other services: all but its machine's paths and addresses."""
        loggers = tuple(logger.model_copy(update={"path": None, "url": None}) for logger in self.loggers)
        return self.model_copy(update={"source": None, "loggers": loggers})

    def schedules(self) -> dict[MarkKind, Scheduled | None]:
        """Return the sections on the gases that can take the sample's place in the inlet."""
        return {"standard": self.standard, "blank": self.blank}

    def lags_s(self) -> dict[str, float]:
        return {kind: schedule.lag_s if schedule else 0.0 for kind, schedule in self.schedules().items()}

    def scheduled_marks(self, time: float) -> list[Mark]:
        """Return the scheduled marks that are going on at that time, or whose gas is still flushing out."""
        marks = []
        for kind, schedule in self.schedules().items():
            if schedule and (span := schedule.last_span(time)):
                start, end = span
                if time < end + schedule.lag_s:
                    marks.append(Mark(kind, start, end, scheduled=True))
        for other in (self.standard and self.standard.other) or ():
            if (span := other.last_span(time)) and time < span[1] + self.lags_s()["standard"]:
                marks.append(Mark("standard", *span, scheduled=True, chamber=other.name))
        for chamber in self.chambers:
            if (span := chamber.last_span(time)) and time < span[1]:
                marks.append(Mark("closure", *span, scheduled=True, chamber=chamber.name or ""))
        return marks

    def scheduled_gas(self, time: float) -> Gas:
        """Return the gas that a cycle shows. Behind a chromatograph, that is the last one injected."""
        time = self.injection.sampled_at(time) if self.injection else time
        marks = sorted(self.scheduled_marks(time), key=lambda mark: mark.start)
        return gas_at(time, without_overlaps(marks), self.lags_s())

    @property
    def sign(self) -> int:
        """The ions' charge has the sign that `polarity` says, or else is negative if every target is."""
        anions = bool(self.targets) and all(
            parse_formula(target.formula).charge < 0 for target in self.targets
        )
        return -1 if self.polarity == "negative" or (self.polarity is None and anions) else 1

    def between_locks(self) -> "Instrument | None":
        """Return the instrument with no lock, if all its locks elute and so are rightly absent at times."""
        if self.injection is None or any(
            t.lock and t.formula not in self.injection.windows for t in self.targets
        ):
            return None
        targets = tuple(target.model_copy(update={"lock": False}) for target in self.targets)
        return self.model_copy(update={"targets": targets})

    def require_analyzer(self) -> Analyzer:
        if self.analyzer is None:
            raise InputError(f"the instrument {self.name!r} has no [analyzer] section, which this job needs")
        return self.analyzer

    def hadamard_for(self, condition: str | None) -> Hadamard:
        """Return [hadamard], with the sequence of the condition of that name if it has its own."""
        if self.hadamard is None:
            raise InputError(f"the instrument {self.name!r} has no [hadamard] section, which this job needs")
        own = next((entry for entry in self.conditions if entry.name == condition), None)
        if own is None or (own.taps is None and own.sequence is None):
            return self.hadamard
        try:
            return Hadamard.model_validate(
                self.hadamard.model_dump() | own.model_dump(include={"taps", "sequence"})
            )
        except ValidationError as error:
            raise InputError(f"condition {condition!r}: {explain(error, Instrument)}") from None

    @checked
    def with_targets(self, formulae: Iterable[str]) -> "Instrument":
        """Return the instrument with these targets in place of its own. Its lock masses stay.

        The sections on amounts and alerts go if they name a target that does.
        """
        locks = {parse_formula(target.formula): target for target in self.targets if target.lock}
        named = {parse_formula(formula): formula for formula in formulae}
        targets = [Target(formula=text, lock=ion in locks) for ion, text in named.items()]
        targets += [target for ion, target in locks.items() if ion not in named]
        if len(targets) > MAX_TARGETS:
            raise InputError(f"{len(targets)} targets are more than the limit of {MAX_TARGETS}")
        changed = self.model_copy(update={"targets": tuple(targets)})
        try:
            changed._check_names()
        except ValueError:
            changed = changed.model_copy(
                update={"chambers": (), "loggers": (), "injection": None, "interferences": ()}
            )
            return changed.model_copy(update={"standard": None, "blank": None, "ratios": (), "alerts": None})
        return changed

    def document(self) -> dict[str, Any]:
        """Return the keys of the instrument file, with the defaults filled in."""
        document = self.model_dump(mode="json", by_alias=True, exclude_none=True)
        for key in ("chamber", "logger"):
            if len(document[key]) == 1:
                (document[key],) = document[key]
        return {key: value for key, value in document.items() if value != []}

    def digest(self) -> str:
        """Return the hash by which frames and results name this description."""
        return hashlib.sha256(json.dumps(self.document(), sort_keys=True).encode()).hexdigest()[:16]


def parse_instrument(document: Mapping[str, Any], place: str) -> Instrument:
    if isinstance(version := document.get("version"), int) and version > VERSION:
        raise InputError(f"{place}: version {version} is newer than this unlap reads ({VERSION}); upgrade")
    try:
        return Instrument.model_validate(document)
    except ValidationError as error:
        raise InputError(f"{place}: {explain(error, Instrument)}") from None
