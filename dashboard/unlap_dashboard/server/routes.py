"""Answers the HTTP routes that programs use. See docs/reference/routes.md."""

import heapq
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from tornado.web import RequestHandler

from unlap.formats.writers.csv_file import csv_text
from unlap.live.alerts.record import merge_alerts
from unlap.live.bus.alerts import list_alerts
from unlap.live.bus.client import Bus, BusError
from unlap.live.bus.status import missing_roles
from unlap.live.history.reader import HistoryReader
from unlap.live.history.rows import Series
from unlap.live.history.trends import MIN_POINTS
from unlap.model.closures import formula_and_chamber
from unlap.model.errors import InputError, UnlapError
from unlap.model.formula import same_ion
from unlap.model.presentation import presentable
from unlap.model.times import iso_time
from unlap_dashboard.server.flux_routes import ClosuresRoute, EmissionsRoute, ReadingsRoute, chamber_series
from unlap_dashboard.server.metrics import CONTENT_TYPE, metrics_text
from unlap_dashboard.server.route import Refused, Route

_MAX_ALERTS = 1000  # in one reply
_PAGE = 10_000  # points of several chambers that are sent at a time

_Pages = Iterator[Sequence[tuple[Any, ...]]]


def routes(bus: Bus, history: HistoryReader) -> list[tuple[str, type[RequestHandler], dict[str, Any]]]:
    handlers = {
        "/healthz": _HealthRoute,
        "/metrics": _MetricsRoute,
        "/api/instruments": _InstrumentsRoute,
        "/api/assignments": _AssignmentsRoute,
        "/api/trends": _TrendsRoute,
        "/api/settings": _SettingsRoute,
        "/api/runs": _RunsRoute,
        "/api/corrections": _CorrectionsRoute,
        "/api/series": _SeriesRoute,
        "/api/notes": _NotesRoute,
        "/api/marks": _MarksRoute,
        "/api/checks": _ChecksRoute,
        "/api/alerts": _AlertsRoute,
        "/api/closures": ClosuresRoute,
        "/api/emissions": EmissionsRoute,
        "/api/readings": ReadingsRoute,
    }
    return [(path, handler, {"bus": bus, "history": history}) for path, handler in handlers.items()]


class _HealthRoute(Route):
    def answer(self) -> object:
        try:
            missing = missing_roles(self.bus.services())
        except UnlapError:
            missing = ["bus"]
        self.set_status(503 if missing else 200)
        return {"healthy": not missing, "missing": missing}


class _MetricsRoute(Route):
    def answer(self) -> object:
        recorded = self.history.instruments()
        self.set_header("Content-Type", CONTENT_TYPE)
        return metrics_text(self.bus, recorded)


class _InstrumentsRoute(Route):
    def answer(self) -> object:
        rows = self.history.instruments()
        return [{"name": name, "cycles": cycles, "last_seen": iso_time(time)} for name, cycles, time in rows]


class _AssignmentsRoute(Route):
    def answer(self) -> object:
        if (cycle := self.history.latest(self.instrument())) is None:
            raise Refused(404, "no cycle has been recorded yet")
        identity = {"instrument": cycle.instrument, "run": cycle.run, "cycle": cycle.number}
        facts = {"description": cycle.description, "complete": cycle.complete, "simulated": cycle.simulated}
        document = replace(cycle, result=presentable(cycle.result)).document()
        return identity | {"time": iso_time(cycle.time)} | facts | document


class _AlertsRoute(Route):
    def answer(self) -> object:
        name = self.get_query_argument("instrument", None, strip=False)
        start, end = self.window()
        recorded = self.history.alerts(name, start, end, _MAX_ALERTS)
        try:
            live = list_alerts(self.bus, name)
        except BusError:
            live = []
        return [
            alert.document()
            for alert in merge_alerts(recorded, live)
            if alert.time <= end and (alert.resolved_time or start) >= start
        ]


class _TrendsRoute(Route):
    def answer(self) -> object:
        form = self.get_query_argument("format", "json")
        if form not in ("json", "csv"):
            raise Refused(400, "format must be json or csv")
        quantity, unit = (self.get_query_argument(key, None) for key in ("quantity", "unit"))
        if not (formula := self.argument_with_plus("formula")) and quantity is None:
            raise Refused(400, "formula is missing")
        name, window = self.instrument(), self.window()
        formula = same_ion(formula, (series.name for series in self.history.series(name)))
        chamber = self.get_query_argument("chamber", None, strip=False)
        if quantity == "flux" or (quantity is None and chamber is not None):
            found = chamber_series(self.history, name, formula, chamber, unit)
        else:
            found = list(filter(None, [self.history.find_series(name, formula, quantity, unit)]))
        if not found:
            if quantity is None and unit is None and chamber is None:
                raise Refused(404, f"{formula} has not been a target of this instrument")
            raise Refused(404, "this instrument has no such series; /api/series lists those that it has")
        if (limit := self.get_query_argument("points", None)) is None:
            pages = [self.history.points(series, *window) for series in found]
        elif re.fullmatch("[0-9]{2,5}", limit) and int(limit) >= MIN_POINTS:
            each = max(int(limit) // len(found), MIN_POINTS)
            pages = [iter([self.history.thinned(series, *window, each)]) for series in found]
        else:
            raise Refused(400, f"points must be a whole number from {MIN_POINTS} to 99999")
        chambers = [formula_and_chamber(series.name)[1] for series in found]
        named = [
            map(partial(self.history.with_settings, one), own) for one, own in zip(found, pages, strict=True)
        ]
        rows = _with_chambers(named, chambers) if any(chambers) else named[0]
        if form == "json":
            return _as_json(found[0], rows)
        self.set_header("Content-Type", "text/csv; charset=utf-8")
        return _as_csv(found[0], rows, any(chambers))


class _SettingsRoute(Route):
    def answer(self) -> object:
        name, digest = self.instrument(), self.get_query_argument("settings", None)
        if digest is None and (cycle := self.history.latest(name)):
            digest = cycle.description
        try:
            return self.history.settings(name, digest or "").document()
        except InputError as error:
            raise Refused(404, str(error)) from None


class _RunsRoute(Route):
    def answer(self) -> object:
        return [run.document() for run in self.history.runs(self.instrument())]


class _CorrectionsRoute(Route):
    def answer(self) -> object:
        return [one.document() for one in self.history.corrections(self.instrument())]


class _SeriesRoute(Route):
    def answer(self) -> object:
        listed = []
        for series in self.history.series(self.instrument()):
            formula, chamber = formula_and_chamber(series.name)
            entry = {"formula": formula, "quantity": series.quantity, "unit": series.unit}
            listed.append(entry | ({"chamber": chamber} if chamber else {}))
        return listed


class _NotesRoute(Route):
    def answer(self) -> object:
        notes = self.history.notes(self.instrument(), *self.window())
        return [{"time": iso_time(note.time), "text": note.text} for note in notes]


class _MarksRoute(Route):
    def answer(self) -> object:
        marks = self.history.marks(self.instrument(), *self.window())
        return [asdict(mark) | {"start": iso_time(mark.start), "end": iso_time(mark.end)} for mark in marks]


class _ChecksRoute(Route):
    def answer(self) -> object:
        return [
            {
                "kind": check.kind,
                "name": check.name,
                "start": iso_time(check.start),
                "end": iso_time(check.end),
            }
            | {"cycles": check.cycles, "verdict": check.verdict, "used": used, "message": check.seen}
            | {
                "gases": [
                    {"formula": name, "value": reading.value, "limit": reading.limit}
                    for name, reading in check.readings.items()
                ]
            }
            for check, used in self.history.checks(self.instrument(), *self.window())
        ]


def _with_chambers(pages: Sequence[_Pages], chambers: Sequence[str]) -> _Pages:
    """Merge the points of several chambers in order of time, each with its chamber before its settings."""
    named = (
        zip(itertools.chain.from_iterable(own), itertools.repeat(chamber))
        for own, chamber in zip(pages, chambers, strict=True)
    )
    merged = (
        (*point[:-1], chamber, point[-1])
        for point, chamber in heapq.merge(*named, key=lambda pair: pair[0][0])
    )
    yield list(itertools.islice(merged, _PAGE))  # even if it is empty
    while page := list(itertools.islice(merged, _PAGE)):
        yield page


def _as_json(series: Series, pages: _Pages) -> Iterator[str]:
    keys = ("time", "value", "sigma", "status", "flag", "detection_limit", "chamber")
    opening = json.dumps({"unit": series.unit, "quantity": series.quantity, "points": []})[:-2]
    for page in pages:
        rows = [
            dict(zip(keys, (iso_time(point[0]), *point[1:-1]), strict=False)) | {"settings": point[-1]}
            for point in page
        ]
        yield (opening or (", " if rows else "")) + json.dumps(rows)[1:-1]
        opening = ""
    yield "]}"


def _as_csv(series: Series, pages: _Pages, has_chambers: bool) -> Iterator[str]:
    opening = f"time,value,sigma,status,unit,flag,detection_limit{',chamber' * has_chambers},settings\r\n"
    for page in pages:
        rows = ((iso_time(point[0]), *point[1:4], series.unit, *point[4:]) for point in page)
        yield opening + csv_text(rows).removeprefix("\ufeff")
        opening = ""
