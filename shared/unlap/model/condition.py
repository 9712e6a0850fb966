"""A condition: one setting of the analyzer, under which an acquisition is taken."""

from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import Field, ValidationError

from unlap.model.arguments import checked
from unlap.model.errors import InputError
from unlap.model.fields import Name, NotNegative, Section, describe_problems

MAX_CONDITIONS = 64
MAX_TIME_US = 1e7  # ten seconds, far beyond any flight

Taps = tuple[Annotated[int, Field(strict=True)], ...]


class Condition(Section):
    """One setting of the analyzer, under which an acquisition is taken.

    Args:
        name: The name by which results refer to it.
        eject_us: When the ejection switch opens, in microseconds. 0 is the half-cycle mode, with no laps.
        taps, sequence: A gate sequence of its own, in place of the one in [hadamard].
        pickup: Whether its acquisition is a pick-up trace.

    >>> unlap.Condition(name="24 laps", eject_us=123.11).eject_us
    123.11
    """

    name: Name
    eject_us: Annotated[NotNegative, Field(le=MAX_TIME_US)] = 0.0
    taps: Taps | None = None
    sequence: str | None = None
    pickup: Annotated[bool, Field(strict=True)] | None = None

    @property
    def lapping_us(self) -> float:
        """The ejection time that sets the laps of its peaks. It is 0 for a pick-up trace."""
        return 0.0 if self.pickup else self.eject_us

    def brief(self) -> dict[str, Any]:
        """Return the keys that frames and results carry. A sequence may be long, and is left out."""
        keys = {"name": self.name, "eject_us": self.eject_us}
        return keys if self.pickup is None else keys | {"pickup": self.pickup}

    @staticmethod
    @checked
    def at(eject_us: float) -> "Condition":
        """Make a condition that is named after its ejection time, `eject_us` in microseconds."""
        return make_condition(f"at {eject_us:.10g}" if eject_us else "half-cycle", eject_us)


def require_distinct(conditions: Sequence[Condition]) -> None:
    names = [condition.name for condition in conditions]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two conditions are named {name!r}")


def make_condition(name: str, eject_us: float) -> Condition:
    try:
        return Condition.model_validate({"name": name, "eject_us": float(eject_us)})
    except ValidationError as error:
        raise InputError(f"condition {name[:80]!r}: {describe_problems(error)}") from None
