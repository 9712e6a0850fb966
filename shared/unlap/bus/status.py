"""How the services and the instruments' streams are doing, as the bus knows it."""

import json
from dataclasses import dataclass
from typing import Any

from unlap.bus.client import Bus, Server
from unlap.bus.keys import READERS, Stream, key, report_key, role_of

REQUIRED = ("decoder", "assigner", "validator", "recorder")


@dataclass(frozen=True, slots=True)
class ServiceStatus:
    """`frames` and `dead_letters` count from the service's start. A bridge counts cycles.

    `latency_ms` is the 95th percentile, from a frame's arrival on the service's stream until it is finished.
    `backlog` is what waits for its role, or in a bridge's spool. Only a bridge has an `instrument`.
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


@dataclass(frozen=True, slots=True)
class InstrumentStatus:
    """`backlog` is the unfinished frames of each stream, and `lost` the lost cycles for each reason.

    `dead_letters` are those kept now. The spool's figures are of the cycles that are not on the bus yet.
    """

    name: str
    backlog: dict[str, int]
    dead_letters: int
    dead_letters_ever: int
    lost: dict[str, int]
    spool_cycles: int
    spool_bytes: int
    spool_limit_bytes: int


@dataclass(frozen=True, slots=True)
class Status:
    """`missing` names the roles that results need and that have no living service."""

    services: list[ServiceStatus]
    instruments: list[InstrumentStatus]
    memory_bytes: int
    memory_limit_bytes: int
    missing: list[str]
    warnings: list[str]


def read_status(bus: Bus) -> Status:
    beats, server = bus.heartbeats(), bus.server()
    with bus.guard(), bus.client.pipeline(transaction=False) as batch:
        for service in beats:
            batch.get(report_key(service))
        reports = dict(zip(beats, map(_parsed, batch.execute()), strict=True))
    instruments = [
        _instrument(bus, name, [one for one in reports.values() if one.get("instrument") == name])
        for name in bus.instruments()
    ]
    order = ["bridge", *READERS.values(), "dashboard"]
    names = sorted(beats, key=lambda one: ([*order, role_of(one)].index(role_of(one)), one))
    services = [_service(name, beats[name], reports[name], instruments) for name in names]
    memory = server.memory_bytes, server.memory_limit_bytes
    return Status(services, instruments, *memory, missing_roles(set(beats)), server_warnings(server))


def missing_roles(services: set[str]) -> list[str]:
    return [role for role in REQUIRED if role not in map(role_of, services)]


def server_warnings(server: Server) -> list[str]:
    warnings = [
        "the bus deletes streams when it is full; set its maxmemory-policy to noeviction"
    ] * server.evicts
    if not server.persists:
        warnings.append(
            "the bus does not persist (appendonly no), so a restart loses what no bridge still holds"
        )
    return warnings


def report_losses(bus: Bus, instrument: str, lost: dict[str, int]) -> None:
    """The recorder copies them here from the history."""
    bus.call("SET", key(instrument, "lost"), json.dumps(lost))


def _instrument(bus: Bus, name: str, bridges: list[dict[str, Any]]) -> InstrumentStatus:
    backlog = {stream.value: count for stream, count in bus.waiting(name).items()}
    with bus.guard():
        lost, ever = bus.client.get(key(name, "lost")), bus.client.hget(key(name, "dead-tally"), "ever")
    dead = backlog.pop(Stream.DEAD)
    spool = (
        sum(one.get(figure, 0) for one in bridges)
        for figure in ("spool_cycles", "spool_bytes", "spool_limit_bytes")
    )
    return InstrumentStatus(name, backlog, dead, max(int(ever or 0), dead), _parsed(lost), *spool)


def _service(
    name: str, age_s: float, report: dict[str, Any], instruments: list[InstrumentStatus]
) -> ServiceStatus:
    streams = [stream for stream, reader in READERS.items() if reader == role_of(name)]
    return ServiceStatus(
        name,
        role_of(name),
        age_s,
        frames=report.get("frames", 0),
        rate_hz=report.get("rate_hz", 0.0),
        latency_ms=report.get("latency_ms"),
        backlog=report.get("spool_cycles", sum(one.backlog[s] for one in instruments for s in streams)),
        dead_letters=report.get("dead_letters", 0),
        trouble=report.get("trouble"),
        instrument=report.get("instrument"),
    )


def _parsed(text: bytes | None) -> dict[str, Any]:
    try:
        document = json.loads(text or "{}")
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}
