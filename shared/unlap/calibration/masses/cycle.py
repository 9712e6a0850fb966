"""Picks from a cycle the flights that a mass measurement may use."""

from collections.abc import Sequence

import numpy as np

from unlap.calibration.masses.compare import TimedFlight
from unlap.calibration.masses.runs import DISTORTED, FittedRun
from unlap.config.instrument import Instrument, Target
from unlap.laps.assign import assign
from unlap.model.condition import Condition
from unlap.model.errors import InputError
from unlap.model.formula import parse_formula
from unlap.model.notes import Note
from unlap.model.spectrum import Acquisition


class NoLockError(InputError):
    """The assignment could not tell the references' peaks."""


def assigned_timings(
    conditions: Sequence[Condition],
    runs: Sequence[FittedRun],
    instrument: Instrument,
    references: Sequence[str],
) -> tuple[list[TimedFlight], list[str]]:
    """Return every assigned peak that is its ion's own and clear of the dead zone, and notes on the rest.

    The references act as locks, since a reference on the wrong peak would make every mass wrong.
    """
    wanted = [parse_formula(reference) for reference in references]
    others = [target for target in instrument.targets if parse_formula(target.formula) not in wanted]
    locks = [Target(formula=reference, lock=True) for reference in references]
    cycle = [Acquisition(condition, run.peaks) for condition, run in zip(conditions, runs, strict=True)]
    result = assign(cycle, instrument.model_copy(update={"targets": (*locks, *others)}))
    if result.lock is not None and not result.lock.found:
        raise NoLockError(
            f"the reference {' or '.join(references)} cannot be told for sure: {result.lock.message}; "
            f"to name its peak, write {references[0]}@TIME"
        )
    notes: list[str] = []
    used = {run.name: run for run, condition in zip(runs, conditions, strict=True) if not condition.pickup}
    named: dict[str, list[tuple[int, str, int]]] = {name: [] for name in used}
    for ion in result.ions:
        name = ion.formula or f"m/z {ion.mz:.4f}"
        if ion.status in ("unconfirmed", "failed") and len(cycle) > 1:
            notes.append(Note("ion_left_out", f"{name} is {ion.status}: {ion.reason}"))
        for peak in (peak for peak in ion.peaks if peak.condition in used):
            found = used[peak.condition].peaks
            at = int(np.searchsorted(found.tof_us, peak.tof_us))
            if not (peak.shared or peak.dead_zone or DISTORTED & set(found.flags[at])):
                named[peak.condition].append((at, name, peak.lap))
    timings = []
    for name, rows in named.items():
        first = next((at for at, ion, _ in rows if ion in references), None)
        timings += used[name].timings(rows, instrument.require_analyzer(), first)
    if len(cycle) == 1:
        text = "one spectrum cannot check the laps: they are those that the targets and mz_range imply"
        notes.append(Note("laps_unchecked", text))
    if unsure := sum(peak.echo_of_us is None for peak in result.unassigned):
        text = f"{unsure} peaks have no sure lap; name them as targets, or narrow mz_range"
        notes.append(Note("ion_left_out", text))
    return timings, notes
