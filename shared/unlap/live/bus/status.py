"""Reads from the bus how the services and the instruments' streams are doing."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import msgspec

from unlap.live.bus.client import Bus, Server
from unlap.live.bus.keys import READERS, Stream, key, report_key, role_of
from unlap.live.bus.settings import settings_errors
from unlap.live.disks import DiskReading, disks_of
from unlap.live.status import InstrumentStatus, ServiceStatus, Status

REQUIRED = ("decoder", "assigner", "validator", "recorder")  # the roles without which no result is recorded


def read_status(bus: Bus) -> Status:
    beats, server = bus.heartbeats(), bus.server()
    with bus.guard(), bus.client.pipeline(transaction=False) as batch:
        for service in beats:
            batch.get(report_key(service))
        reports = dict(zip(beats, map(_parsed, batch.execute()), strict=True))
    bridges: dict[str, list[dict[str, Any]]] = {}
    for report in reports.values():
        if isinstance(name := report.get("instrument"), str):
            bridges.setdefault(name, []).append(report)
    instruments = list(_instruments(bus, bridges))
    order = ["bridge", *READERS.values(), "dashboard"]
    names = sorted(beats, key=lambda service: ([*order, role_of(service)].index(role_of(service)), service))
    services = [_service(name, beats[name], reports[name], instruments) for name in names]
    memory = server.memory_bytes, server.memory_limit_bytes
    troubles = missing_roles(set(beats)), server_warnings(server)
    disks = disks_of(reading for report in reports.values() for reading in _readings(report))
    return Status(services, instruments, *memory, *troubles, settings_errors(bus), disks)


def missing_roles(services: set[str]) -> list[str]:
    return [role for role in REQUIRED if role not in map(role_of, services)]


def server_warnings(server: Server) -> list[str]:
    warnings = []
    if server.evicts:
        warnings.append("the bus deletes streams when it is full; set its maxmemory-policy to noeviction")
    if not server.takes_writes:
        warnings.append("the bus cannot write to its disk, so it refuses all writes; free some space")
    if not server.persists:
        warnings.append(
            "the bus does not persist (appendonly no), so a restart loses what no bridge still holds"
        )
    return warnings


def report_losses(bus: Bus, instrument: str, lost: dict[str, int]) -> None:
    """Put the history's count of lost cycles on the bus, for the status to show."""
    bus.call("SET", key(instrument, "lost"), json.dumps(lost))


def _instruments(bus: Bus, bridges: dict[str, list[dict[str, Any]]]) -> Iterator[InstrumentStatus]:
    """Read every instrument's figures, in a few exchanges for all of them."""
    names = bus.instruments()
    with bus.guard(), bus.client.pipeline(transaction=False) as batch:
        for name in names:
            batch.get(key(name, "lost"))
            batch.hget(key(name, "dead-tally"), "ever")
        replies = batch.execute()
    for name, waiting, lost, ever in zip(
        names, bus.all_waiting(names), replies[::2], replies[1::2], strict=True
    ):
        backlog = {stream.value: count for stream, count in waiting.items()}
        yield _instrument(name, backlog, lost, ever, bridges.get(name, []))


def _instrument(
    name: str, backlog: dict[str, int], lost: bytes | None, ever: bytes | None, bridges: list[dict[str, Any]]
) -> InstrumentStatus:
    dead = backlog.pop(Stream.DEAD)
    cycles, size, limit = (
        sum(report.get(figure, 0) for report in bridges)
        for figure in ("spool_cycles", "spool_bytes", "spool_limit_bytes")
    )
    files = {kind: text for report in bridges for kind, text in report.get("files", {}).items()}
    dead_ever = max(int(ever or 0), dead)
    return InstrumentStatus(name, backlog, dead, dead_ever, _parsed(lost), cycles, size, limit, files)


def _readings(report: dict[str, Any]) -> Iterator[DiskReading]:
    with suppress(msgspec.ValidationError):
        yield from msgspec.convert(report.get("disks", []), list[DiskReading])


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
        backlog=report.get("spool_cycles", sum(flow.backlog[s] for flow in instruments for s in streams)),
        dead_letters=report.get("dead_letters", 0),
        trouble=report.get("trouble"),
        instrument=report.get("instrument"),
        cold=role_of(name) in REQUIRED and bool(report.get("cold")),
    )


def _parsed(text: bytes | None) -> dict[str, Any]:
    try:
        document = json.loads(text or "{}")
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}
