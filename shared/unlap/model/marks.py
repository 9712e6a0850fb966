"""When the inlet had a standard or a blank on it, and when the chamber was closed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

MarkKind = Literal["standard", "blank", "closure"]
Gas = Literal["sample", "standard", "blank", "flushing"]


@dataclass(frozen=True, slots=True)
class Mark:
    """From `start` up to `end`, in Unix seconds."""

    kind: MarkKind
    start: float
    end: float
    scheduled: bool = False


def without_overlaps(marks: Iterable[Mark]) -> list[Mark]:
    """In order of time. A gas ends where the next gas begins, and a closure at the next closure.

    Of two that begin together, a command outweighs the schedule, and a standard a blank.
    """
    resolved: list[Mark] = []
    last: dict[bool, int] = {}
    for mark in sorted(marks, key=lambda one: (one.start, not one.scheduled, one.kind, one.end)):
        if (i := last.get(mark.kind == "closure")) is not None and resolved[i].end > mark.start:
            resolved[i] = replace(resolved[i], end=mark.start)
        last[mark.kind == "closure"] = len(resolved)
        resolved.append(mark)
    return [mark for mark in resolved if mark.end > mark.start]


def gas_at(time: float, marks: Iterable[Mark], lags_s: Mapping[str, float]) -> Gas:
    """For its lag after a gas comes on, and again after it goes off, the line holds a mixture."""
    gas: Gas = "sample"
    for mark in marks:
        if mark.kind != "closure" and mark.start <= time < mark.end + lags_s[mark.kind]:
            gas = mark.kind if mark.start + lags_s[mark.kind] <= time < mark.end else "flushing"
    return gas
