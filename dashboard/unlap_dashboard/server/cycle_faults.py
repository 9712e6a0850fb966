"""Finds the one cause behind what is wrong with a cycle, and says what to try."""

from collections.abc import Collection
from typing import Literal, NamedTuple

from unlap.live.alerts import cycle_rules
from unlap.model.presentation import lock_failure
from unlap_dashboard.components.formatting import listed
from unlap_dashboard.server.cycle_view_model import CycleViewModel

Level = Literal["good", "doubt", "bad", "idle"]


class CycleFault(NamedTuple):
    """This is what is wrong with a cycle. `kind` is that of the alert which it raises if it lasts."""

    kind: str
    level: Level
    headline: str
    seen: str
    advice: str


def fault_of(cycle: CycleViewModel) -> CycleFault | None:
    """Return the first cause that would explain all that follows it, as the alerts' rules do."""
    instrument, result = cycle.instrument, cycle.assignment
    if cycle.scale.state == "off":
        found = cycle_rules.calibration_off(cycle.scale, instrument)
        return CycleFault("calibration", "bad", "The calibration is off", found.seen, found.advice)
    if instrument.scheduled_gas(cycle.header.time) != "sample":
        return None
    eluting: Collection[str] = instrument.injection.windows if instrument.injection else ()
    steady = [ion for ion in cycle.targets if ion.formula not in eluting]
    if _is_empty(cycle) and (steady or not eluting):
        return CycleFault(
            "no_signal", "bad", "No ions", "Every condition is empty.", cycle_rules.SOURCE_ADVICE
        )
    if cycle.lock and not cycle.lock.found:
        seen = f"The lock was not found: {lock_failure(cycle.lock)}. No target can be validated without it."
        return CycleFault("lock", "bad", "The lock is lost", seen, cycle_rules.LOCK_ADVICE)
    if failed := [ion for ion in steady if ion.status == "failed"]:
        found, names = cycle_rules.failed_target(failed[0]), listed([ion.formula or "" for ion in failed])
        return CycleFault("failed", "bad", f"Failed: {names}", found.seen, found.advice)
    if not cycle.frame.complete:
        seen = "This cycle was judged on those that came."
        advice = cycle_rules.incomplete(instrument, ()).advice
        return CycleFault("incomplete", "doubt", "Incomplete cycle", seen, advice)
    if cycle.ions and not eluting and (blank := list(result.blank_conditions)):
        found = cycle_rules.blank_conditions(instrument, blank)
        return CycleFault("incomplete", "doubt", f"No ions in {listed(blank)}", found.seen, found.advice)
    return None


def _is_empty(cycle: CycleViewModel) -> bool:
    """Tell whether there is no ion, and no more than the stray peak that noise makes now and then."""
    strays = len(cycle.assignment.unassigned)
    return not any(ion.peaks for ion in cycle.ions) and strays < len(cycle.conditions)
