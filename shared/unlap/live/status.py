"""The bus reports this status of the services and the streams, and the alerts judge it."""

from dataclasses import dataclass, field

from unlap.live.disks import Disk

WARM_UP_S = 300.0
"""A start may take so long, since workers that lack their compiled code compile it while cycles wait."""


@dataclass(frozen=True, slots=True)
class ServiceStatus:
    """One service's figures. `frames` and `dead_letters` count from its start. A bridge counts cycles.

    `latency_ms` is the 95th percentile, from a frame's arrival on the service's stream until it is finished.
    `backlog` is what waits for its role, or in a bridge's spool. Only a bridge has an `instrument`.
    A `cold` worker has just started, and has not yet kept pace with its frames.
    """

    name: str
    role: str
    heartbeat_age_s: float
    frames: int
    rate_hz: float
    latency_ms: float | None
    backlog: int
    dead_letters: int
    trouble: str | None
    instrument: str | None
    cold: bool = False


@dataclass(frozen=True, slots=True)
class InstrumentStatus:
    """One instrument's unfinished frames by stream (`backlog`), and its `lost` cycles by reason.

    `dead_letters` are those kept now. The spool's figures are of the cycles that are not on the bus yet.
    `files` says what is wrong in its watched folder, under `unmatched` and `unreadable`.
    """

    name: str
    backlog: dict[str, int]
    dead_letters: int
    dead_letters_ever: int
    lost: dict[str, int]
    spool_cycles: int
    spool_bytes: int
    spool_limit_bytes: int
    files: dict[str, str] = field(default_factory=dict)

    @property
    def waiting(self) -> int:
        """Count the frames that are on their way to a result or to the history."""
        return sum(count for stream, count in self.backlog.items() if stream not in ("verdicts", "events"))


@dataclass(frozen=True, slots=True)
class Status:
    """The whole system's status.

    `missing` names the roles that results need and that have no living service. `settings_errors` says for
    each instrument whose file is watched why that is not in force, or holds an empty text.
    """

    services: list[ServiceStatus]
    instruments: list[InstrumentStatus]
    memory_bytes: int
    memory_limit_bytes: int
    missing: list[str]
    warnings: list[str]
    settings_errors: dict[str, str] = field(default_factory=dict)
    disks: list[Disk] = field(default_factory=list)

    def waiting(self, instrument: str) -> int:
        """Count an instrument's frames that are on their way to a result or to the history."""
        return sum(flow.waiting for flow in self.instruments if flow.name == instrument)

    def is_warming_up(self, instrument: str) -> bool:
        """Tell whether an instrument's frames wait for workers that have only just started."""
        return self.waiting(instrument) > 0 and any(service.cold for service in self.services)
