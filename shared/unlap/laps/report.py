"""Says what a cycle showed of the analyzer, how surely, and what the operator should do about it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unlap.laps.candidates import MAX_DRIFT_PPM
from unlap.laps.departures import DepartureFit
from unlap.laps.inference import Inference
from unlap.laps.measure import Measures
from unlap.laps.numerics import upper_median
from unlap.laps.observations import Observations
from unlap.laps.scale import References
from unlap.laps.tables import PeakTables
from unlap.laps.terms import LAP_PATH, STORE_ADVICE
from unlap.model.assignment import Departure, Lock, Scale
from unlap.model.notes import Note
from unlap.model.presentation import plus_minus

_REPORTED_SIGMAS = 3.0  # a smaller departure may be chance
_REPORTED_NOISE_FACTOR = 1.2  # errors that were widened by less are not worth a word
_MIN_PEAKS = 8  # fewer say too little about what share of them is explained
# A departure becomes a note beyond these sizes, about the most that real analyzers show. terms.py has more.
_USUAL = {
    "path": 1.2,
    "exit": 0.06,
    "dead zone": 0.04,
    "echo": 0.03,
    "loss": 1.2,
    "timing scatter": 1.4,
    "intensity scatter": 0.6,
    "unexplained": 0.3,
}

_Finding = tuple[Departure, bool]  # a departure, and whether it is large enough to be a note


def describe_scale(
    inference: Inference, references: References, measures: Measures
) -> tuple[Scale, Lock | None]:
    """Return what the masses rest on, and the lock's own report if the instrument has lock targets."""
    pattern, sigma_ppm = inference.pattern, measures.scale_sigma * 1e6
    offset_ppm = None if measures.offset is None else measures.offset * 1e6
    if pattern.locks(references):
        message = f"locked: flight times are {offset_ppm:+.2f} +- {sigma_ppm:.2f} ppm from the calibration"
        return Scale("locked", offset_ppm, sigma_ppm, message), Lock(True, offset_ppm, sigma_ppm, message)
    mz_error = math.expm1(2 * pattern.offset)
    if pattern.far and measures.offset is not None:
        message = (
            f"the calibration is off: {pattern.matched.sum()} known ions fit as a pattern with flight times "
            f"{measures.offset:+.3%} from it, so every m/z here is {mz_error:+.3%} wrong; "
            "calibrate with `unlap calibrate FILE... --targets LIST`"
        )
        failure = f"the calibration is {measures.offset:+.3%} off, and a lock corrects {MAX_DRIFT_PPM:g} ppm"
        scale = Scale("off", offset_ppm, sigma_ppm, message, mz_error * 1e6)
    else:
        failure = pattern.failure
        cause = "the lock was not found" if references.has_locks else "no target is a lock"
        message = f"{cause}, so the masses rest on an unchecked calibration, and mz_sigma allows "
        message += f"{2 * sigma_ppm:.0f} ppm for that"
        if offset_ppm is not None:
            message += f"; known ions put the calibration off by {offset_ppm:+.1f} ppm in flight time, and "
            message += f"with what this cycle corrected, each m/z here by {mz_error * 1e6:+.0f} ppm"
        if not references.has_locks:
            message += "; set lock = true on a target that is always there"
        scale = Scale("unchecked", offset_ppm, sigma_ppm, message, mz_error * 1e6 if pattern.found else None)
    return scale, Lock(False, None, None, f"lock not found: {failure}") if references.has_locks else None


def describe_departures(
    tables: PeakTables, inference: Inference, observations: Observations
) -> tuple[tuple[Departure, ...], list[Note]]:
    """Return the departures that the cycle shows, and a note on each of those that call for action."""
    findings = list(_of_flights(tables, inference.fit)) if inference.fit else []
    findings += [*_of_window(tables), *_of_echoes(tables), *_of_sample(tables, observations)]
    notes = [Note("departure", item.message) for item, large in findings if large]
    return tuple(departure for departure, _ in findings), notes


def _finding(
    kind: str, value: float, sigma: float | None, unit: str, text: str, limit: float | None = None
) -> Iterator[_Finding]:
    """Yield the departure if it is evident. `text` has a {} for its value, and `limit` overrides _USUAL."""
    if sigma is None or kind == "timing scatter" or abs(value) > _REPORTED_SIGMAS * sigma:
        digits = 2 if not sigma else max(1 - math.floor(math.log10(sigma)), 0)
        amount = f"{value:.{digits}f}" + (f" +- {sigma:.{digits}f}" if sigma else "")
        departure = Departure(kind, float(value), sigma and float(sigma), unit, text.replace("{}", amount))
        yield departure, bool(abs(value) - (sigma or 0) > (_USUAL[kind] if limit is None else limit))


def _of_flights(tables: PeakTables, fit: DepartureFit) -> Iterator[_Finding]:
    if (factor := fit.posterior.noise_factor) > _REPORTED_NOISE_FACTOR:
        text = (
            "the peaks lie {} times further from the flight law than timing_sigma_ns allows, "
            "for a cause that unlap has no model of, so the errors were widened; "
            "check the supplies and the trigger, then calibrate again or raise it"
        )
        freedom = int((fit.flights.peak >= 0).sum()) - fit.flights.sqrt_mz.size
        yield from _finding("timing scatter", factor, factor / math.sqrt(max(freedom, 1)), "", text)
    for term in fit.basis.terms:
        if report := term.report:
            values, covariance = fit.coefficients(term)
            weights = np.asarray(report.weights(tables, fit.basis, values))
            sigma = math.sqrt(max(weights @ covariance @ weights, 0))
            limit = report.limit * (tables.measured.usual_width_us * 1e3 if report.limit_in_widths else 1)
            yield from _finding(report.kind, float(weights @ values), sigma, report.unit, report.text, limit)
        elif term is LAP_PATH and fit.basis.laps.size > 2:
            yield from _of_path(tables, fit)


def _of_path(tables: PeakTables, fit: DepartureFit) -> Iterator[_Finding]:
    """Report the terms of the path together, by the rms of their sum over the lap counts that were flown."""
    laps, waves = fit.basis.laps, fit.basis.waves
    delta, variance = fit.curve(tables, "path", laps)
    rms = math.sqrt(float(np.mean(delta**2 + variance))) * 1e3
    repeats = f", and repeats every {2 * np.pi / waves[0]:.2f} laps" if any(waves[:1]) else ""
    text = (
        f"the path differs from lap to lap by {{}} ns per sqrt(m/z){repeats}; "
        f"it was learnt as far as one cycle can, and from many cycles {STORE_ADVICE}"
    )
    if np.mean(delta**2) > np.mean(variance) / 2:
        yield from _finding("path", rms, rms / math.sqrt(laps.size), "ns/sqrt(u)", text)


def _of_window(tables: PeakTables) -> Iterator[_Finding]:
    window, analyzer = tables.flight.window, tables.analyzer
    exit_fraction = analyzer.exit_fraction + window.exit_error
    dead_error = window.dead_fraction - analyzer.dead_fraction
    text = f"exit_fraction is off by {{}}, which was corrected; set it to {exit_fraction:.3f}"
    yield from _finding("exit", window.exit_error, window.exit_sigma, "laps", text)
    text = f"dead_fraction is off by {{}}, which was corrected; set it to {window.dead_fraction:.3f}"
    yield from _finding("dead zone", dead_error, window.dead_sigma, "laps", text)


def _of_echoes(tables: PeakTables) -> Iterator[_Finding]:
    lapped = bool(tables.conditions["lapped"].any())
    for echo in tables.echoes.echoes:
        share = "a part" if math.isnan(echo.ratio) else f"{echo.ratio:.1%}"
        delay = f"{plus_minus(echo.delay_us * 1e3, echo.delay_sigma_us * 1e3)} ns"
        if echo.sure:
            message = (
                f"the detector repeats {share} of each peak {delay} later; "
                f"{echo.pairs} such echoes were set aside; check the signal cable's termination"
            )
        else:
            message = f"a peak of {share} follows a strong one by {delay}, and may be its echo or another ion"
            message += "; ejection times further apart would tell" if lapped else ""
        large = echo.ratio > _USUAL["echo"] or (lapped and not echo.sure) or len(tables.echoes.echoes) > 1
        yield Departure("echo", echo.delay_us * 1e3, echo.delay_sigma_us * 1e3, "ns", message), large


def _of_sample(tables: PeakTables, observations: Observations) -> Iterator[_Finding]:
    intensities, tuning = tables.intensities, tables.tuning
    text = "ions are lost at {} % a lap on average; a better vacuum, or fewer laps, keeps more"
    yield from _finding("loss", intensities.loss_per_lap * 100, intensities.loss_sigma * 100, "%/lap", text)
    if intensities.scatter > _USUAL["intensity scatter"]:
        text = (
            "an ion's log intensity differs by {} between conditions, so intensities help little; "
            "the sample may change within a cycle, or species may be lost at very different rates"
        )
        yield from _finding("intensity scatter", intensities.scatter, None, "", text)
    if tables.conditions.size < 2 or tables.ion_peaks < _MIN_PEAKS:
        return
    explained = tables.echoes.is_echo.copy()
    likely = observations.peak[observations.ions.probability > tuning.likely]
    explained[likely[likely >= 0]] = True
    left = np.bincount(tables.measured.condition, ~explained, tables.conditions.size)
    shares = left / np.diff(tables.measured.bounds).clip(1)
    if (usual := upper_median(shares, 0)) > _USUAL["unexplained"] and shares.min() > _USUAL["unexplained"]:
        text = (
            "a share of {} of the peaks fits no likely ion: the conditions are too few for so many peaks, "
            "many peaks are noise, or the analyzer departs from its file further than one cycle can learn; "
            "add a condition, or check the file with `unlap calibrate FILE... --targets LIST`"
        )
        yield from _finding("unexplained", usual, None, "", text)
        return
    for c in np.flatnonzero((shares > 2 * _USUAL["unexplained"]) & (left >= _MIN_PEAKS / 2))[::-1].tolist():
        text = "a share of {} of its peaks fits no ion that the other conditions show"
        for departure, large in _finding("unexplained", shares[c], None, "", text):
            message = f"{tables.cycle[c].condition.name}: {departure.message}; check its ejection time"
            yield replace(departure, message=message), large
