"""Gives a run of the standard its verdict."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from unlap.config.monitoring import Standard
from unlap.model.arrays import Bools
from unlap.model.checks import Check, Reading, Verdict
from unlap.model.signals import ABSENT, Signals
from unlap.model.times import iso_time
from unlap.quantify.checks.comparison import Comparison
from unlap.quantify.checks.levels import MIN_CYCLES, course, errors, in_words, log_ratios, scatter

# Round mole fractions of outside air in the 2020s, and how far a certificate must be from them to matter.
_OUTSIDE_AIR, _UNLIKE_AIR = {"CO2+": 420e-6, "CH4+": 1.9e-6, "N2O+": 336e-9}, 0.3
_DECISIVE = 3.0  # twice the log odds at which the sample decides between a step and another gas
_SHORT_HISTORY = 4  # with fewer runs the drift is not known, so a change that nothing explains is drift
_TRACE = np.log(20)  # so much less than in the sample is what the source or a leak gives by itself
_WILD = np.log(1.5)  # a second run that is this far from the first is not taken for drift
_SOURCE_STEP = np.log(1.2)  # a change of the internal standard's own signal that counts as a step
_TOWARD_AIR = 0.75  # a run has turned to air if its end is within this chosen share of its start's distance


def judge_standard(
    run: Check, signals: Signals, past: Sequence[Check], failed: Check | None, gas: Standard, outdoors: bool
) -> Check:
    """Judge a run. `past` are this cylinder's used runs, and `failed` is the last run if that failed.

    `outdoors` says that the sample is outside air, as it is between a chamber's closures.
    """
    shown = {name for name, row in zip(signals.names, _shown(signals), strict=True) if row}
    names = [name for name in gas.units if name in run.levels]
    if run.internal is not None and (run.internal not in shown or _is_trace(run, run.internal, gas)):
        how_much = "only a trace" if run.internal in shown else "no clean peak"
        seen = f"It shows {how_much} of {run.internal}, the internal standard."
        return replace(run, verdict="no internal", seen=seen, gases=(run.internal,))
    if gas.units and not shown & gas.units.keys():
        return replace(
            run, verdict="no peaks", seen="It shows no clean peak of its gases.", gases=(*gas.units,)
        )
    if turned := _turned_to_sample(run, signals, names, gas.least_change):
        seen = f"Before its end, {in_words(turned)} went toward the sample's level."
        return replace(run, verdict="ends in air", seen=seen, gases=tuple(turned))
    if past and names:
        found = Comparison(run, past, names, gas.drift_per_hour, gas.least_change)
        if np.isfinite(found.change).any():
            return _against_history(found, failed, gas.uncertainty)
    if outdoors and (unlike := _is_outside_air(run, names, gas.least_change)):
        seen = (
            f"It reads like the outside air, though its certificate differs from that in {in_words(unlike)}."
        )
        return replace(run, verdict="air", seen=seen, gases=tuple(unlike))
    return replace(run, seen="There is no earlier run to compare it with.")


def _against_history(found: Comparison, failed: Check | None, uncertainty: float) -> Check:
    run, last = found.run, found.past[-1]
    is_new = run.cylinder != last.cylinder
    extra = 2 * uncertainty**2 * is_new
    jumped = found.jumped(found.change, last, extra)
    readings = {
        name: Reading(float(np.expm1(change)), float(limit))
        for name, change, limit in zip(found.names, found.change, found.limits(last, extra)[0], strict=True)
        if np.isfinite(change + limit)
    }
    off = jumped | (np.abs(found.change) > found.tolerance)
    changes = _changes(found, off)

    def verdict(word: Verdict, seen: str, **more: Any) -> Check:
        gases = tuple(itertools.compress(found.names, off))
        return replace(run, verdict=word, seen=seen.strip(), gases=gases, readings=readings, **more)

    def air(seen: str, clean: int) -> Check:
        since = (*found.past, run)[clean + 1].start
        began = f" Air began to come in with the run of {iso_time(since, 'seconds')}." * (since < run.start)
        return verdict("air", f"{seen}{began} {changes}", since=since)

    did_before = failed is not None and failed.verdict == "air" and not is_new
    if (clean := found.reads_as_sample(did_before)) is not None:
        return air("It reads like the sample.", clean)
    if is_new and jumped.any():
        seen = f"The new certificate gives another sensitivity than the old one. {changes}"
        return verdict("other certificate", seen, abrupt=len(found.past) >= _SHORT_HISTORY)
    if is_new:
        return verdict("new cylinder", "The new certificate agrees with the old one.")
    if leak := found.leak():
        return air(f"It reads as if {min(leak[1], 1):.0%} of it were air.", leak[0])
    along = found.sample_moved_along()
    if failed and failed.verdict in ("air", "differs") and along < _DECISIVE and found.is_nearer_to(failed):
        return verdict(failed.verdict, f"It reads like the failed run before it. {changes}")
    source = _source_change(found)
    if not jumped.any():
        if not source:
            return verdict("good", "")
        return verdict("step", f"All signals have changed by {source:+.0%}, which {run.internal} cancels.")
    abrupt = len(found.past) >= _SHORT_HISTORY
    if along > _DECISIVE:
        return verdict("step", f"{changes} The sample's signal has changed with it.", abrupt=abrupt)
    if len(found.past) == 1 and not (np.abs(found.change) > _WILD).any():
        return verdict("step", f"{changes} One earlier run is too few to tell why.")
    if along < -_DECISIVE:
        if (mixture := found.mixture()).fits:
            return verdict("air", f"It reads as if {min(mixture.share, 1):.0%} of it were air. {changes}")
        return verdict("differs", f"{changes} The sample's signal has not changed with it.")
    alike = np.isfinite(found.change).sum() > 1 and not found.apart(found.change, last).any()
    if source or (alike and run.internal is None):
        return verdict("step", f"{changes} All signals have changed together.", abrupt=abrupt)
    if failed and along > 0 and not found.jumped(found.against(failed), failed).any():
        return verdict("step", f"{changes} The run before it showed the same.", abrupt=abrupt)
    if not abrupt and not (np.abs(found.change) > _WILD).any():
        return verdict("step", f"{changes} The earlier runs are too few to tell why.")
    return verdict("unexplained", f"{changes} The sample does not show whether the sensitivity has changed.")


def _changes(found: Comparison, which: Bools) -> str:
    pairs = itertools.compress(zip(found.names, np.expm1(found.change), strict=True), which)
    words = [f"{name} by {change:+.1%}" for name, change in pairs]
    return f"It differs from the last used run in {in_words(words)}." if words else ""


def _source_change(found: Comparison) -> float:
    """Return the change of the internal standard's own signal if that is a step, and else 0."""
    if found.run.internal is None:
        return 0.0
    runs = (*found.past, found.run)
    *steps, change = (log_ratios([found.run.internal], b, a)[0] for a, b in itertools.pairwise(runs))
    usual = float(np.median(np.abs(np.nan_to_num(steps)))) if steps else 0.0
    return float(np.expm1(change)) if abs(change) > max(_SOURCE_STEP, 8 * usual) else 0.0


def _is_trace(run: Check, internal: str, gas: Standard) -> bool:
    """Tell whether the run holds far less of the internal standard than the sample, against the file."""
    sample = [log_ratios([internal], run, run, side)[0] for side in ("before", "after")]
    return gas.internal_in_sample is None and bool(np.fmin.reduce(sample) > _TRACE) and run.followed


def _shown(signals: Signals) -> Bools:
    return np.asarray(((signals.value > 0).any(axis=2) & (signals.status < ABSENT)).any(axis=0))


def _turned_to_sample(run: Check, signals: Signals, names: Sequence[str], tolerance: float) -> list[str]:
    """Return the gases whose last cycles lie so far toward the sample that they bias the run's mean.

    The first cycles are not looked at in this way, since too short a lag puts some sample into every run.
    """
    shares, stated = course(signals, run.internal)
    sample = np.exp(log_ratios(names, run, run, "after" if run.followed else "before", run.internal))
    turned = []
    for name, air in zip(names, sample, strict=True):
        share, error = shares[:, signals.names.index(name)], stated[:, signals.names.index(name)]
        share, error = share[np.isfinite(share)], error[np.isfinite(share)]
        if share.size < MIN_CYCLES:
            continue
        first = np.arange(1, share.size)
        rest, sums = share.size - first, np.cumsum(share)[:-1]
        head, tail = sums / first, (share.sum() - sums) / rest
        sigma = max(scatter(share), float(np.median(error))) * np.sqrt(1 / first + 1 / rest)
        plain = np.abs(tail - head) > np.maximum(6 * sigma, 4 * tolerance)
        matters = np.abs(tail - head) * rest / share.size > tolerance / 2
        if (plain & matters & (np.abs(tail - air) < _TOWARD_AIR * np.abs(head - air))).any():
            turned.append(name)
    return turned


def _is_outside_air(run: Check, names: Sequence[str], tolerance: float) -> list[str]:
    """Return the gases whose certificate is unlike outside air, if the run reads like the sample."""
    noise = np.sqrt(errors(names, run, with_sample=True))
    contrast = np.abs(log_ratios(names, run, run, "after", run.internal))
    if (contrast > tolerance + 4 * noise).any():
        return []
    return [
        name
        for name, difference, error in zip(names, contrast, noise, strict=True)
        if name in _OUTSIDE_AIR
        and np.isfinite(difference)
        and abs(np.log((run.levels[name].certified or np.nan) / _OUTSIDE_AIR[name])) > _UNLIKE_AIR + 5 * error
    ]
