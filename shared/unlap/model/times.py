"""Times and durations as people write them. Inside, both are seconds, and a time is Unix time."""

import re
from datetime import UTC, datetime, timedelta

from unlap.model.errors import InputError

END_OF_TIME = float(2**40)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_DURATION = re.compile(r"\s*([0-9]{1,9}(?:\.[0-9]{1,9})?)\s*(s|m|min|h|d)\s*")


def iso_time(seconds: float, timespec: str = "microseconds") -> str:
    moment = _EPOCH + timedelta(seconds=float(seconds))  # on Windows, `fromtimestamp` fails before 1970
    return moment.isoformat(timespec=timespec).replace("+00:00", "Z")


def parse_time(text: str, name: str) -> float:
    """Read an ISO 8601 time as Unix seconds. A time with no zone is UTC."""
    try:
        moment = datetime.fromisoformat(text.strip())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"{name} must be an ISO 8601 time, such as 2026-05-01T12:00:00Z") from None


def parse_window(start: str | None, end: str | None, prefix: str = "") -> tuple[float, float]:
    """Read a span, whose ends are optional. It is widened by the microsecond to which times are rounded."""
    first = parse_time(start, f"{prefix}start") - 1e-6 if start else 0.0
    return first, parse_time(end, f"{prefix}end") + 1e-6 if end else END_OF_TIME


def parse_duration(text: str, name: str) -> float:
    if text.strip() == "0":
        return 0.0
    if not (match := _DURATION.fullmatch(text)):
        raise InputError(f"{name} takes a number and a unit, as in 90s, 30m, 2h or 7d, not {text!r:.40}")
    return float(match[1]) * _SECONDS[match[2]]
