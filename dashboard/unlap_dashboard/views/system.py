"""The System view lists the services, their rates and their backlogs, and the disks."""

from markupsafe import Markup

from unlap.live.alerts.disk_rules import outlook, store_sizes
from unlap.live.disks import Disk
from unlap.live.status import InstrumentStatus, ServiceStatus, Status
from unlap_dashboard.components import parts
from unlap_dashboard.components.formatting import number, sentence, size
from unlap_dashboard.components.markup import join, tag
from unlap_dashboard.server.verdict import Level
from unlap_dashboard.views.base import Blocks, View

_ROWS, _DISKS = 25, 10  # on a page. A longer list begins with what needs a look.


class SystemView(View):
    path, title, of_instrument = "system", "System", False
    group = "Running"

    def render(self) -> Blocks:
        if (status := self.tab.snapshot.status) is None:
            return {"top": parts.empty("Waiting for the bus", "The services report through it.")}
        state = self.tab.state
        disks, pager = parts.paged(
            state, "disks", sorted(status.disks, key=lambda disk: not disk.needs_room), _DISKS
        )
        cards = (
            _services(status, state),
            _streams(status.instruments, state),
            *map(_disk, disks),
            pager,
            _bus(status),
        )
        return {"top": join(cards)}


def _services(status: Status, state: dict[str, str]) -> Markup:
    numbers = "Rate (1/s)#", "Backlog#", "Latency, p95 (ms)#", "Done#", "Dead letters#"
    stopped = parts.state("bad", "not running")
    missing = (
        parts.row((tag("b", role), stopped), [""] * len(numbers), tag("code", f"unlap run {role}"))
        for role in status.missing
    )
    services = status.services
    if len(services) > _ROWS:
        services = sorted(services, key=lambda one: (one.role == "bridge", not one.trouble))
    shown, pager = parts.paged(state, "services", services, _ROWS)
    table = parts.table(("Service", "State", *numbers, "Process"), [*missing, *map(_service, shown)])
    return parts.card("Services", table, pager, hint="A bridge counts cycles, and the others frames.")


def _service(service: ServiceStatus) -> Markup:
    state = parts.state("doubt", "in trouble") if service.trouble else parts.state("good", "running")
    numbers = (
        f"{service.rate_hz:.1f}",
        f"{service.backlog:,}",
        number(service.latency_ms, ",.0f"),
        f"{service.frames:,}",
        f"{service.dead_letters:,}",
    )
    if service.role == "dashboard":  # it takes no frames
        numbers = ("",) * 5
    process = (
        service.trouble and tag("p", sentence(service.trouble)),
        parts.quiet(service.name.partition(":")[2]),
    )
    return parts.row(
        ((tag("b", service.role), service.instrument and f" {service.instrument}"), state), numbers, process
    )


def _streams(instruments: list[InstrumentStatus], state: dict[str, str]) -> Markup | None:
    if not instruments:
        return None
    streams, rows = list(instruments[0].backlog), []
    if len(instruments) > _ROWS:
        instruments = sorted(instruments, key=lambda one: -one.spool_cycles - sum(one.backlog.values()))
    shown, pager = parts.paged(state, "backlogs", instruments, _ROWS)
    for status in shown:
        counts = status.spool_cycles, *(status.backlog[stream] for stream in streams), status.dead_letters
        lost = ", ".join(f"{cycles:,} ({reason})" for reason, cycles in status.lost.items() if cycles)
        rows.append(parts.row([tag("b", status.name)], [f"{count:,}" for count in counts], lost or "none"))
    backlogs = (f"{stream.capitalize()}#" for stream in streams)
    table = parts.table(("Instrument", "Spool (cycles)#", *backlogs, "Dead letters#", "Lost cycles"), rows)
    return parts.card("Backlogs", table, pager, hint="What waits at each step, in the data's order.")


def _disk(disk: Disk) -> Markup:
    rows = (
        parts.row(
            [(tag("b", store.kind), store.instrument and f" {store.instrument}")],
            store_sizes(store),
            parts.quiet(store.path),
        )
        for store in disk.stores
    )
    table = parts.table(("Store", "Size#", "Growth in a day#", "Bound#", "Folder"), rows)
    level: Level = "bad" if disk.needs_room else "doubt" if disk.is_filling else "good"
    return parts.card("Disk", tag("p", parts.state(level, outlook(disk))), table)


def _bus(status: Status) -> Markup:
    limit = size(status.memory_limit_bytes) if status.memory_limit_bytes else "none"
    warnings = (parts.notice("doubt", sentence(warning)) for warning in status.warnings)
    return parts.card(
        "Bus", parts.facts({"Memory in use": size(status.memory_bytes), "Limit": limit}), warnings
    )
