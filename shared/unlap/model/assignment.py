"""What a cycle turned out to hold."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

Status = Literal["validated", "unconfirmed", "failed", "absent"]


@dataclass(frozen=True, slots=True)
class IonPeak:
    """A peak that an ion lies under. `error_ns` is its time less the one that the ion's m/z predicts."""

    condition: str
    tof_us: float
    lap: int
    shared: bool
    dead_zone: bool
    intensity: float | None
    error_ns: float


@dataclass(frozen=True, slots=True)
class Rival:
    """Another m/z that could have made an ion's peaks."""

    mz: float
    formula: str | None
    probability: float


@dataclass(frozen=True, slots=True)
class Ion:
    """`mz` is measured, except for a target with no peak to measure: there it is the formula's.

    `formula` and `exact_mz` are a target's, and None for an unknown.
    """

    mz: float
    mz_sigma: float | None
    formula: str | None
    exact_mz: float | None
    status: Status
    q_value: float
    intensity: float | None
    intensity_sigma: float | None
    peaks: tuple[IonPeak, ...]
    reason: str
    rivals: tuple[Rival, ...] = ()


@dataclass(frozen=True, slots=True)
class UnassignedPeak:
    condition: str
    tof_us: float
    intensity: float | None


@dataclass(frozen=True, slots=True)
class Lock:
    """The drift of the time scale that the lock targets show. Positive means late."""

    found: bool
    drift_ppm: float | None
    drift_sigma_ppm: float | None
    message: str


@dataclass(frozen=True, slots=True)
class Advice:
    """The condition that would settle the most unconfirmed ions."""

    eject_us: float
    message: str


@dataclass(frozen=True, slots=True)
class Assignment:
    """The ions in order of m/z, and the peaks that none of them explains. `lock` needs a lock target."""

    ions: tuple[Ion, ...]
    unassigned: tuple[UnassignedPeak, ...]
    fdr: float
    lock: Lock | None = None
    advice: Advice | None = None
    notes: tuple[str, ...] = ()

    def document(self) -> dict[str, Any]:
        """What `unlap assign --json` prints."""
        return asdict(self, dict_factory=lambda items: {key: _listed(value) for key, value in items})


def _listed(value: object) -> object:
    return list(value) if isinstance(value, tuple) else value
