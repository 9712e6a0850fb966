"""The HTTP routes that programs use."""

import asyncio
import json
from datetime import UTC, datetime
from typing import Any

from tornado.web import HTTPError, RequestHandler

from unlap.bus.client import Bus
from unlap.bus.status import missing_roles
from unlap.history.store import HistoryReader
from unlap.model.errors import UnlapError
from unlap_dashboard.metrics import CONTENT_TYPE, metrics_text


def routes(bus: Bus, history: HistoryReader) -> list[tuple[str, type[RequestHandler], dict[str, Any]]]:
    handlers = {
        "/healthz": _Health,
        "/metrics": _Metrics,
        "/api/instruments": _Instruments,
        "/api/assignments": _Assignments,
        "/api/trends": _Trends,
    }
    return [(path, handler, {"bus": bus, "history": history}) for path, handler in handlers.items()]


def iso_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")


class _Refused(HTTPError):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(status)
        self.message = message


class _Route(RequestHandler):
    """`answer` runs in a thread, since the bus or the disk may be slow, and gives JSON, or text as it is."""

    def initialize(self, bus: Bus, history: HistoryReader) -> None:
        self.bus, self.history = bus, history

    def set_default_headers(self) -> None:
        self.set_header("Content-Type", "application/json")
        self.set_header("Cache-Control", "no-store")
        self.set_header("X-Content-Type-Options", "nosniff")

    async def get(self) -> None:
        try:
            answer = await asyncio.to_thread(self.answer)
        except UnlapError as error:
            raise _Refused(503, str(error)) from None
        self.finish(answer if isinstance(answer, str) else json.dumps(answer))

    def write_error(self, status_code: int, **details: Any) -> None:
        error = details.get("exc_info", (None, None))[1]
        self.finish(json.dumps({"error": error.message if isinstance(error, _Refused) else self._reason}))

    def answer(self) -> object:
        raise NotImplementedError

    def instrument(self) -> str:
        names = [name for name, _, _ in self.history.instruments()]
        if (name := self.get_query_argument("instrument", None, strip=False)) in names:
            return str(name)
        if not names:
            raise _Refused(404, "no cycle has been recorded yet")
        if name is None and len(names) == 1:
            return names[0]
        raise _Refused(400 if name is None else 404, f"instrument must be one of: {', '.join(names)}")


class _Health(_Route):
    def answer(self) -> object:
        try:
            missing = missing_roles(self.bus.services())
        except UnlapError:
            missing = ["bus"]
        self.set_status(503 if missing else 200)
        return {"healthy": not missing, "missing": missing}


class _Metrics(_Route):
    def answer(self) -> object:
        recorded = {name: (cycles, time) for name, cycles, time in self.history.instruments()}
        self.set_header("Content-Type", CONTENT_TYPE)
        return metrics_text(self.bus, recorded)


class _Instruments(_Route):
    def answer(self) -> object:
        rows = self.history.instruments()
        return [{"name": name, "cycles": cycles, "last_seen": iso_time(time)} for name, cycles, time in rows]


class _Assignments(_Route):
    def answer(self) -> object:
        if (cycle := self.history.latest(self.instrument())) is None:
            raise _Refused(404, "no cycle has been recorded yet")
        identity = {"instrument": cycle.instrument, "run": cycle.run, "cycle": cycle.number}
        facts = {"description": cycle.description, "complete": cycle.complete, "simulated": cycle.simulated}
        return identity | {"time": iso_time(cycle.time)} | facts | cycle.result


class _Trends(_Route):
    def answer(self) -> object:
        form = self.get_query_argument("format", "json")
        if form not in ("json", "csv"):
            raise _Refused(400, "format must be json or csv")
        if not (formula := self._with_plus("formula")):
            raise _Refused(400, "formula is missing")
        trend = self.history.trend(
            self.instrument(), formula, self._time("start", 0), self._time("end", 2**40)
        )
        if trend is None:
            raise _Refused(404, f"{formula} has not been a target of this instrument")
        unit, points = trend
        rows = [
            {"time": iso_time(p.time), "value": p.value, "sigma": p.sigma, "status": p.status} for p in points
        ]
        if form == "json":
            return {"points": rows, "unit": unit}
        self.set_header("Content-Type", "text/csv; charset=utf-8")
        lines = [
            ",".join("" if cell is None else str(cell) for cell in (*row.values(), unit)) for row in rows
        ]
        return "\r\n".join(["time,value,sigma,status,unit", *lines, ""])

    def _with_plus(self, name: str) -> str:
        """In a query a bare + arrives as a space, and neither a formula nor a time has one."""
        return self.get_query_argument(name, "", strip=False).replace(" ", "+")

    def _time(self, name: str, default: float) -> float:
        if not (text := self._with_plus(name)):
            return default
        try:
            moment = datetime.fromisoformat(text)
            seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except (ValueError, OverflowError):
            raise _Refused(400, f"{name} must be an ISO 8601 time, such as 2026-05-01T12:00:00Z") from None
        return seconds + (1e-6 if name == "end" else -1e-6)  # times go out rounded to the microsecond
