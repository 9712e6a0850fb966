"""These rules judge one cycle's result. A cause that takes every ion with it is looked for first."""

from collections.abc import Collection, Sequence

from unlap.config.alerts import Alerts
from unlap.config.instrument import Instrument
from unlap.laps.candidates import MAX_DRIFT_PPM
from unlap.live.alerts.background import Background, MassLine, common_drift_ppm, is_measured
from unlap.live.alerts.finding import Evaluation, Finding, listed
from unlap.live.alerts.unknowns import strong_unknowns
from unlap.model.assignment import Assignment, Lock, Scale
from unlap.model.ion import Ion
from unlap.model.presentation import lock_failure, scale_of

_DEAD_SHARE = 0.01  # of the background's signal, below which the source counts as dead; chosen, not measured
_SUPPLIES = "Check the analyzer's supplies and temperature"

SOURCE_ADVICE = "Check the source's filament and emission, the inlet, the detector's voltage and its cable."
LOCK_ADVICE = (
    f"{_SUPPLIES}, and that the lock ions reach the source. After a deliberate change, calibrate again."
)


def judge_ions(
    evaluation: Evaluation,
    result: Assignment,
    instrument: Instrument,
    settings: Alerts,
    background: Background,
    watched: Collection[str],
) -> None:
    """Judge a cycle's ions. `watched` names the unknowns of earlier findings.

    The background learns from the first cycles in which the instrument works.
    """
    ions = result.ions
    lines = [MassLine.of(ion) for ion in ions if is_measured(ion)]
    areas = {(peak.condition, peak.tof_us): peak.intensity or 0.0 for peak in result.all_peaks()}
    total = sum(areas.values())
    if evaluation.add("no_signal", _no_signal(ions, len(areas), total, instrument, background)):
        return
    if blank := result.blank_conditions:
        evaluation.add("incomplete", blank_conditions(instrument, blank))
        # A target that failed in a condition is not mended by that condition going blank.
        evaluation.undecided |= {("failed", target.formula) for target in instrument.targets}
    if (scale := scale_of(result)).state == "off":
        evaluation.add("calibration", calibration_off(scale, instrument))
        return
    if (lock := result.lock) is not None and not lock.found:
        evaluation.add("lock", _lock_lost(lock, instrument, _free_drift_ppm(lines, instrument, background)))
        return
    if abs(scale.offset_ppm or 0.0) <= MAX_DRIFT_PPM:  # a lock that holds beyond its reach mends nothing
        evaluation.add("calibration")
    evaluation.add("lock")
    if lock is not None:
        evaluation.add("drift", _locked_drift(lock, instrument, settings))
    elif scale.offset_ppm is not None:
        evaluation.add("drift", _unlocked_drift(scale.offset_ppm, instrument, settings))
    elif evaluation.add("drift", _free_drift(ions, lines, instrument, settings, background)):
        return
    targets = [ion for ion in ions if ion.formula is not None]
    evaluation.add("failed", *(failed_target(ion) for ion in targets if ion.status == "failed"))
    evaluation.add("absent", *_absent(targets, settings, background))
    unchecked = scale.state != "locked"
    stretch = background.stretch(lines) if unchecked else 1.0
    if background.learned:
        strong_unknowns(evaluation, ions, instrument, settings, background, watched, stretch, unchecked)
    elif lines:
        background.learn([line.unstretched(stretch) for line in lines], total)


def incomplete(instrument: Instrument, conditions: Sequence[str]) -> Finding:
    missing = [condition.name for condition in instrument.conditions if condition.name not in conditions]
    return Finding(
        "incomplete",
        instrument.name,
        "An acquisition of every condition in each cycle.",
        f"Only {listed(conditions)}" + (f", and none of {listed(missing)}." if missing else "."),
        "Read the bridge's log and the dead letters. If the instrument is just slow, raise cycle_timeout_s.",
    )


def blank_conditions(instrument: Instrument, names: Sequence[str]) -> Finding:
    return Finding(
        "incomplete",
        instrument.name,
        "Ions in every condition of each cycle.",
        f"No ions in {listed(names)}. The cycle was judged on the other conditions.",
        "Check the ejection switch, the digitizer's trigger and the window of the record in that condition.",
    )


def calibration_off(scale: Scale, instrument: Instrument) -> Finding:
    offset_ppm, stretch_ppm = scale.offset_ppm or 0.0, (scale.mz_factor - 1) * 1e6
    longer, higher = ("longer", "high") if offset_ppm > 0 else ("shorter", "low")
    return Finding(
        "calibration",
        instrument.name,
        "Known ions at their calibrated flight times.",
        f"The calibration is off: flights are {_share(offset_ppm)} {longer} than it says, so every m/z reads "
        f"{_share(stretch_ppm)} too {higher}. No ion is named or validated until that is mended.",
        f"{_SUPPLIES}. If they are as they should be, calibrate again on a known sample, "
        "under Settings on the dashboard or with unlap calibrate.",
    )


def _share(ppm: float) -> str:
    """Write the size of a share in ppm, or from a tenth of a percent on, in percent."""
    return f"{abs(ppm):.0f} ppm" if abs(ppm) < 1e3 else f"{abs(ppm) * 1e-4:.2f}%"


def _subject(instrument: Instrument, *, locks: bool = False) -> str:
    return (
        listed([target.formula for target in instrument.targets if target.lock or not locks])
        or instrument.name
    )


def _no_signal(
    ions: Sequence[Ion], peaks: int, total: float, instrument: Instrument, background: Background
) -> Finding | None:
    """Report a cycle with next to no signal. Noise may still make a few peaks, but no validated ion."""
    if peaks and (total >= _DEAD_SHARE * background.total or any(ion.status == "validated" for ion in ions)):
        return None
    return Finding(
        "no_signal",
        _subject(instrument),
        "Ions in every condition.",
        f"There is no ion, and only {total / background.total:.2%} of the usual signal."
        if peaks
        else "There is no peak in any condition.",
        SOURCE_ADVICE,
    )


def _lock_lost(lock: Lock, instrument: Instrument, drift_ppm: float | None) -> Finding:
    moved = (
        "" if drift_ppm is None else f" The ions seem to be there, {drift_ppm:+.0f} ppm off in flight time."
    )
    return Finding(
        "lock",
        _subject(instrument, locks=True),
        "The lock ions near their calibrated times.",
        f"The lock was not found: {lock_failure(lock)}.{moved} No target can be validated without it.",
        LOCK_ADVICE,
    )


def _locked_drift(lock: Lock, instrument: Instrument, settings: Alerts) -> Finding | None:
    if abs(lock.drift_ppm or 0.0) <= settings.drift_ppm:
        return None
    return Finding(
        "drift",
        _subject(instrument, locks=True),
        f"Flight times within {settings.drift_ppm:g} ppm of the calibration.",
        f"They are {lock.drift_ppm:+.1f} ppm off. The lock still corrects that.",
        f"{_SUPPLIES}, and calibrate again before the lock is lost.",
    )


def _unlocked_drift(offset_ppm: float, instrument: Instrument, settings: Alerts) -> Finding | None:
    if abs(offset_ppm) <= settings.drift_ppm:
        return None
    return Finding(
        "drift",
        _subject(instrument),
        f"Flight times within {settings.drift_ppm:g} ppm of the calibration.",
        f"Known ions are {offset_ppm:+.1f} ppm off. With no lock, no m/z is corrected for that.",
        f"{_SUPPLIES}, then calibrate again. A target with lock = true would correct a small drift.",
    )


def _free_drift_ppm(
    lines: Sequence[MassLine], instrument: Instrument, background: Background
) -> float | None:
    return common_drift_ppm(_target_lines(instrument), lines) or common_drift_ppm(background.lines, lines)


def _target_lines(instrument: Instrument) -> list[MassLine]:
    return [MassLine(target.mz, 0.0, 1.0, target.formula) for target in instrument.targets]


def _free_drift(
    ions: Sequence[Ion],
    lines: Sequence[MassLine],
    instrument: Instrument,
    settings: Alerts,
    background: Background,
) -> Finding | None:
    """Report drift without a lock, which shows as targets that go and unknowns that come beside them."""
    if (drift_ppm := _free_drift_ppm(lines, instrument, background)) is None:
        return None
    held = [is_measured(ion) for ion in ions if ion.formula is not None]
    if held and 2 * sum(held) > len(held):
        return None
    if abs(drift_ppm) <= settings.drift_ppm and common_drift_ppm(_target_lines(instrument), lines) is None:
        return None
    return Finding(
        "drift",
        _subject(instrument),
        "The ions at their calibrated flight times.",
        f"They have moved together by {drift_ppm:+.1f} ppm, as after a change of "
        f"{((1 + drift_ppm * 1e-6) ** -2 - 1) * 100:+.2g}% in their energy, and pass for unknowns.",
        f"{_SUPPLIES}, then calibrate again. A target with lock = true would follow a small drift.",
    )


def failed_target(ion: Ion) -> Finding:
    return Finding(
        "failed",
        ion.formula or "",
        "Each target in every condition that can show it.",
        f"{ion.formula}: {ion.reason}",
        "Check the ejection time and the switch in the condition that misses it. If they are right, "
        "another ion may be passing for the target in the others.",
        name=ion.formula or "",
    )


def _absent(targets: Sequence[Ion], settings: Alerts, background: Background) -> list[Finding]:
    """Report required targets that are absent. The others may come and go, but not all at once."""
    absent = [ion for ion in targets if ion.status == "absent"]
    usual = {line.formula for line in background.lines} - {None}
    wanted = {*settings.required, *(usual if len(usual) > 1 and len(absent) == len(targets) else ())}
    return [
        Finding(
            "absent",
            ion.formula or "",
            "Each of these targets in every cycle.",
            f"{ion.formula}: {ion.reason}",
            "Check the inlet and the sample's supply, and then the calibration and the ejection times.",
            name=ion.formula or "",
        )
        for ion in absent
        if ion.formula in wanted
    ]
