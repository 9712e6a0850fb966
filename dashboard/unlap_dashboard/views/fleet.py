"""The Fleet view lists every instrument, those in trouble first, in a table to search and sort."""

import math
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from markupsafe import Markup

from unlap.live.alerts.record import Alert
from unlap.model.ion import Ion
from unlap.plots.labels import ion_name
from unlap_dashboard.components import parts
from unlap_dashboard.components.banners import cycle_link
from unlap_dashboard.components.formatting import clock, duration
from unlap_dashboard.components.markup import join, tag
from unlap_dashboard.server.feed import LiveCycles
from unlap_dashboard.server.health import alert_title, health
from unlap_dashboard.server.tab import Tab
from unlap_dashboard.server.verdict import Level
from unlap_dashboard.views.base import Blocks, View

_ROWS, _TARGETS, _ALERTS = 50, 6, 3  # the rows on a page, and the targets and alerts in a row
_LEVELS = {"bad": "In trouble", "doubt": "In doubt", "idle": "Idle", "good": "Healthy"}  # the worst first


class _Entry(NamedTuple):
    """What the table says of an instrument. `waiting` counts its frames on the bus, and `spooled` cycles."""

    name: str
    level: Level
    text: str
    live: LiveCycles | None
    age_s: float
    alerts: list[Alert]
    spooled: int
    waiting: int
    lost: int


def _by_name(entry: _Entry) -> list[int | str]:
    """Order names as people do, with site-2 before site-10."""
    pieces = re.split(r"([0-9]+)", entry.name.casefold())
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)]


_COLUMNS: dict[str, tuple[str, Callable[[_Entry], Any]]] = {
    "name": ("Instrument", _by_name),
    "state": ("State", lambda entry: (list(_LEVELS).index(entry.level), -len(entry.alerts))),
    "age": ("Last data", lambda entry: -entry.age_s),
    "alerts": ("Open alerts", lambda entry: -len(entry.alerts)),
    "spool": ("Spool", lambda entry: -entry.spooled),
    "backlog": ("Backlog", lambda entry: -entry.waiting),
    "lost": ("Lost cycles", lambda entry: -entry.lost),
}
"""Each column's heading and its order, in which the first click puts the worst first."""


class FleetView(View):
    path, title, of_instrument = "fleet", "Fleet", False
    group = "Spectra"

    @classmethod
    def is_listed(cls, tab: Tab) -> bool:
        return len(tab.snapshot.names) > 1

    def render(self) -> Blocks:
        tab = self.tab
        if not tab.snapshot.names:
            return self.waiting()
        find, level = tab.state.get("find", ""), tab.choice("show", ["", *_LEVELS])
        found = [entry for entry in self._entries() if _matches(entry, find)]
        counts = Counter[str](entry.level for entry in found)
        levels = {"": f"All {len(found)}"} | {key: f"{text} {counts[key]}" for key, text in _LEVELS.items()}
        search = parts.field(
            "Find", "find", find, type="search", placeholder="Name, state or alert", data_set=True
        )
        controls = parts.bar(search, parts.switch("Show", "show", levels, level))
        if not (found := [entry for entry in found if level in ("", entry.level)]):
            everything = parts.setter("Show all", {"find": "", "show": ""})
            return {"controls": controls, "top": parts.empty("No instrument matches", everything)}
        order = tab.choice("sort", [sign + key for key in _COLUMNS for sign in ("", "-")], "state")
        found.sort(key=_by_name)
        found.sort(key=_COLUMNS[order.lstrip("-")][1], reverse=order.startswith("-"))
        shown, pager = parts.paged(tab.state, "page", found, _ROWS)
        table = parts.table([*(_heading(key, order) for key in _COLUMNS), "Targets"], map(self._row, shown))
        return {"controls": controls, "top": tag("section.card.fleet", table, pager)}

    def _entries(self) -> list[_Entry]:
        snapshot, now, entries = self.tab.snapshot, self.tab.now, []
        flows = {flow.name: flow for flow in snapshot.status.instruments} if snapshot.status else {}
        for name in snapshot.names:
            live, flow = snapshot.instruments.get(name), flows.get(name)
            counts = (flow.spool_cycles, flow.waiting, sum(flow.lost.values())) if flow else (0, 0, 0)
            age_s = live.age_s(now) if live else math.inf
            entries.append(
                _Entry(name, *health(snapshot, name, now), live, age_s, snapshot.firing(name), *counts)
            )
        return entries

    def _row(self, entry: _Entry) -> Markup:
        tab, live = self.tab, entry.live
        name = tag("a", tag("b", entry.name), href=tab.link("live", instrument=entry.name))
        href = tab.link("alerts", instrument=entry.name)
        links = [
            tag("div", cycle_link(tab, alert, text := alert_title(alert)) or tag("a", text, href=href))
            for alert in entry.alerts[:_ALERTS]
        ]
        age, targets = join("none"), None
        if live:
            header = live.latest.header
            age = tag(
                "span", f"{duration(entry.age_s)} ago", title=f"Cycle {header.cycle:,}, {clock(header.time)}"
            )
            name = join(name, header.simulated and (" ", tag("span.badge", "Simulated")))
            if not live.is_stale(tab.now):
                targets = parts.key(*map(_target, live.latest.targets[:_TARGETS]))
        more = len(entry.alerts) - _ALERTS
        return tag(
            "tr",
            tag("td.name", name),
            tag("td.words", parts.state(entry.level, entry.text)),
            tag("td", age),
            tag("td.words", links or parts.quiet("none"), more > 0 and tag("a", f"{more} more", href=href)),
            (tag("td.number", f"{count:,}") for count in (entry.spooled, entry.waiting, entry.lost)),
            tag("td", targets),
        )


def _matches(entry: _Entry, find: str) -> bool:
    """Tell whether each word is in the instrument's name, its description, its state or an alert."""
    about = entry.live.latest.instrument.about if entry.live else None
    text = " ".join([entry.name, about or "", entry.text, *map(alert_title, entry.alerts)]).casefold()
    return all(word in text for word in find.casefold().split())


def _heading(key: str, order: str) -> Markup:
    is_chosen, is_reversed = order.lstrip("-") == key, order.startswith("-")
    rises = is_reversed != (key == "name")
    arrow, sense = ((" ▲", "ascending") if rises else (" ▼", "descending")) if is_chosen else ("", None)
    changes = {"sort": f"-{key}" if order == key else key, "page": ""}
    button = parts.setter(_COLUMNS[key][0] + arrow, changes, ".plain")
    return tag(
        "th.number" if key in ("spool", "backlog", "lost") else "th", button, scope="col", aria_sort=sense
    )


def _target(ion: Ion) -> Markup:
    return tag("span", ion_name(ion), " ", parts.status(ion.status, brief=True))
