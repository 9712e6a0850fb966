"""The targets' peak areas in each cycle and condition. Amounts are computed from these signals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from unlap.model.arrays import Bools, Floats, Ints
from unlap.model.condition import Condition
from unlap.model.spectrum import Peaks, Spectrum

STATUSES = ("validated", "unconfirmed", "absent", "failed")
"""The best comes first, so that a quantity made of several signals takes the highest index."""
ABSENT, FAILED = STATUSES.index("absent"), STATUSES.index("failed")

Decoded = tuple[Condition, Peaks, Spectrum | None]
"""One acquisition after the decoder. A list of peaks has no spectrum."""

_ARRAYS = ("time", "value", "sigma", "floor", "status", "saturated")  # their first axis is the cycle


@dataclass(frozen=True, slots=True, eq=False)
class Signals:
    """The peak areas of the targets `names`, in a number of cycles.

    `value` and `sigma` are by cycle, target and condition, with NaN where there is no clean peak. `status`
    and `saturated` are by cycle and target. `floor`, the least area that would have been found, is by cycle
    and condition. A condition's label has its ejection time, since transmission depends on that.
    """

    names: tuple[str, ...]
    conditions: tuple[str, ...]
    time: Floats
    value: Floats
    sigma: Floats
    floor: Floats
    status: Ints
    saturated: Bools

    def __len__(self) -> int:
        return self.time.size

    def cycles(self, which: Bools | Ints) -> "Signals":
        return Signals(self.names, self.conditions, *(getattr(self, name)[which] for name in _ARRAYS))

    def arranged(self, names: tuple[str, ...], conditions: tuple[str, ...]) -> "Signals":
        """Select these targets and conditions, in this order. A target not measured counts as failed."""
        if (names, conditions) == (self.names, self.conditions):
            return self
        rows, columns = _indices(names, self.names), _indices(conditions, self.conditions)
        value, sigma = (
            _take(_take(part, rows, 1, np.nan), columns, 2, np.nan) for part in (self.value, self.sigma)
        )
        floor = _take(self.floor, columns, 1, np.nan)
        status, saturated = _take(self.status, rows, 1, FAILED), _take(self.saturated, rows, 1, False)
        return Signals(names, conditions, self.time, value, sigma, floor, status, saturated)


def join(parts: Sequence[Signals]) -> Signals:
    """Concatenate the cycles of all parts, with every target and condition that any of them has."""
    names = tuple(dict.fromkeys(name for part in parts for name in part.names))
    conditions = tuple(sorted({label for part in parts for label in part.conditions}))
    alike = [part.arranged(names, conditions) for part in parts]
    return Signals(
        names, conditions, *(np.concatenate([getattr(part, name) for part in alike]) for name in _ARRAYS)
    )


def _indices(wanted: Sequence[str], present: Sequence[str]) -> Ints:
    index = {name: i for i, name in enumerate(present)}
    return np.array([index.get(name, -1) for name in wanted], np.int64)


def _take(values: Any, indices: Ints, axis: int, missing: float) -> Any:
    """Index along an axis, where an index of -1 gives the value `missing`."""
    if indices.min(initial=0) >= 0:
        return values.take(indices, axis)
    shape = (*values.shape[:axis], 1, *values.shape[axis + 1 :])
    return np.concatenate((values, np.full(shape, missing, values.dtype)), axis).take(indices, axis)
