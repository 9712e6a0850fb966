"""This module reads a logger's table of temperature, pressure and water, whole or as it grows."""

import csv
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from unlap.config.chambers import Logger
from unlap.formats.tables.cells import split, to_number
from unlap.model.errors import InputError
from unlap.model.readings import PLAUSIBLE, AirQuantity, Readings

_ZERO_C_K, _ATMOSPHERE_PA = 273.15, 101_325.0
_MAX_TITLE_LINES, _MAX_LINE = 100, 20_000
_EARLIEST, _LATEST = 1e8, 2**33  # a number is taken for Unix time from 1973 to 2242
_SEPARATORS = ("\t", ";", ",", "|")

# The headings of each column, in lower case and without spaces.
_SPELLINGS = {
    "time": ("time", "timestamp", "datetime", "unixtime", "epoch"),
    "date": ("date",),
    "chamber": ("chamber",),
    "temperature": ("temperature", "temp", "t", "tair", "airt", "airtemp", "airtemperature", "tcham"),
    "pressure": ("pressure", "press", "p", "bp", "airpressure", "pcham"),
    "water": ("h2o", "water", "watervapour", "watervapor"),
    "humidity": ("rh", "humidity", "relativehumidity"),
}
# Each unit's factor and offset to K, Pa, mmol/mol, or the share of saturation.
_UNITS: dict[str, dict[str, tuple[float, float]]] = {
    "temperature": {"c": (1, _ZERO_C_K), "k": (1, 0), "f": (5 / 9, _ZERO_C_K - 32 * 5 / 9)},
    "pressure": {"pa": (1, 0), "hpa": (100, 0), "mbar": (100, 0), "kpa": (1e3, 0), "bar": (1e5, 0)}
    | {"atm": (_ATMOSPHERE_PA, 0), "mmhg": (_ATMOSPHERE_PA / 760, 0)},
    "water": {"mmolmol": (1, 0), "molmol": (1e3, 0), "umolmol": (1e-3, 0), "ppm": (1e-3, 0), "%": (10, 0)},
    "humidity": {"%": (0.01, 0)},
}
# With no unit stated, a value is plausible in only one of these.
_UNSTATED = {"temperature": ("c", "k"), "pressure": ("pa", "hpa", "kpa"), "humidity": ("%",)}
_RANGES = dict[str, tuple[float, float]](PLAUSIBLE.items())
_RANGES["humidity"] = 0.0, 1.05  # a wet sensor reads a little above 100%
_NO_VALUE = ("", "nan", "na", "n/a", "null", "none", "-")

_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_DAY_FIRST = re.compile(r"(\d\d?)\.(\d\d?)\.(\d{4})")
_CLOCK = re.compile(r"[ T_]+(\d\d?)(:\d\d\S*?) ?([AP]M)? ?(Z|UTC|GMT|[-+]\d\d:?\d\d)?", re.IGNORECASE)


@dataclass(slots=True)
class LoggerRows:
    """These are the readings in some lines, and the `problems` of the cells that were passed over."""

    readings: list[Readings] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    @property
    def count(self) -> int:
        return sum(len(readings.times) for readings in self.readings)

    @property
    def remark(self) -> str:
        more = f" ({len(self.problems) - 1} more were passed over)" if len(self.problems) > 1 else ""
        return self.problems[0] + more if self.problems else ""


class LoggerTable:
    """This reads one table's lines in their order. It keeps the headings from one call to the next.

    `pressure_pa` turns a relative humidity into a mole fraction where the row has no pressure.
    """

    def __init__(self, place: str, logger: Logger, pressure_pa: float = _ATMOSPHERE_PA) -> None:
        self._place, self._logger, self._pressure_pa = place, logger, pressure_pa
        self._separator, self._lines, self._last_time = "", 0, 0.0
        self._columns: dict[str, int] = {}
        self._units: dict[str, str] = {}
        self._headings: list[str] = []
        self._zone: tzinfo = ZoneInfo(logger.time_zone) if logger.time_zone else UTC
        if logger.utc_offset_h:
            self._zone = timezone(timedelta(hours=logger.utc_offset_h))

    def read(self, lines: Iterable[str]) -> LoggerRows:
        rows = []
        for line in lines:
            self._lines += 1
            try:
                if self._columns:
                    rows.append((self._lines, split(line[:_MAX_LINE], self._separator)))
                else:
                    self._find_headings(line[:_MAX_LINE])
            except csv.Error:
                rows.append((self._lines, [line]))
        return self._batch(rows, "line")

    def read_whole(self, text: str) -> LoggerRows:
        """Read CSV, or JSON with an object for each row. Refuse it if it holds no reading."""
        is_json = re.match(r'\s*(\[\s*[{\]]|\{\s*["}])', text)
        batch = self._read_json(text) if is_json else self.read(text.split("\n"))
        self.require_headings()
        if not batch.count:
            raise InputError(batch.remark or f"{self._place}: holds no reading")
        return batch

    def require_headings(self) -> None:
        if not self._columns:
            named = [getattr(self._logger, key) for key in ("time", *PLAUSIBLE)]
            wanted = (
                ", ".join(map(repr, filter(None, named)))
                or "time and temperature_c, pressure_kpa or H2O (mmol/mol)"
            )
            raise InputError(
                f"{self._place}: has no line of headings such as {wanted}; [logger] can name other columns"
            )

    def _read_json(self, text: str) -> LoggerRows:
        try:
            document = json.loads(text)
            objects = document if isinstance(document, list) else [document]
            keys = list(dict.fromkeys(key for entry in objects for key in entry.keys()))  # noqa: SIM118
        except (ValueError, AttributeError, RecursionError):
            raise InputError(f"{self._place}: is not a JSON object, or a list of them") from None
        self._take_headings(keys)
        rows = [["" if entry.get(key) is None else str(entry[key]) for key in keys] for entry in objects]
        return self._batch(list(enumerate(rows, 1)) if self._columns else [], "object")

    def _find_headings(self, line: str) -> None:
        if self._lines > _MAX_TITLE_LINES:
            self.require_headings()
        for separator in _SEPARATORS:
            if not self._columns:
                self._separator = separator
                self._take_headings(split(line.lstrip("# "), separator))

    def _take_headings(self, cells: Sequence[str]) -> None:
        """Take these cells for the headings if they name a time, a quantity, and all that [logger] names."""
        found: dict[str, list[tuple[int, str]]] = {}
        named = {key: getattr(self._logger, key) for key in ("time", *PLAUSIBLE)}
        for i, cell in enumerate(cells):
            kind, unit = _meaning(cell)
            if own := next((key for key, name in named.items() if name and _is_named(cell, name)), None):
                is_humidity = own == "water" and re.search(r"(?i)(?<![a-z])rh|humid", cell)
                kind = "humidity" if is_humidity else own
                unit = _stated_unit(cell, kind)
            elif named.get("water" if kind == "humidity" else kind):
                continue
            found.setdefault(kind, []).append((i, unit))
        has = {*found, *(["water"] if "humidity" in found else [])}
        if not (has & {"time", "date"} and has & PLAUSIBLE.keys()):
            return
        if lacking := [name for key, name in named.items() if name and key not in has]:
            raise InputError(f"{self._place}: has no column {lacking[0]!r}, which [logger] names")
        found.pop("", None)
        if "water" in found:
            found.pop("humidity", None)
        for kind, columns in found.items():
            if len(columns) > 1:
                both = " and ".join(repr(cells[i]) for i, _ in columns[:2])
                raise InputError(f"{self._place}: {both} may both be the {kind}; name one in [logger]")
        self._columns = {kind: columns[0][0] for kind, columns in found.items()}
        self._units = {kind: columns[0][1] for kind, columns in found.items()}
        self._headings = list(cells)

    def _batch(self, rows: Sequence[tuple[int, list[str]]], row_word: str) -> LoggerRows:
        series: dict[tuple[str, AirQuantity], dict[float, float]] = {}
        problems = []
        for number, cells in rows:
            row = {kind: cells[i].strip() if i < len(cells) else "" for kind, i in self._columns.items()}
            place = f"{self._place}, {row_word} {number}"
            stamp = f"{row.get('date', '')} {row.get('time', '')}".strip()
            if not re.search(r"\d", stamp) or stamp.startswith("#"):  # units, headings again, or a remark
                self._take_units(row)
                continue
            if (time := self._time(stamp)) is None:
                advice = "write it as in 2026-05-01 12:00:00, or give [logger] its time_format"
                problems.append(f"{place}: {stamp!r:.40} is no time; {advice}")
                continue
            values = {}
            for kind in _UNITS.keys() & row.keys():
                if (value := self._value(kind, row[kind])) is not None:
                    values[kind] = value
                elif row[kind].lower() not in _NO_VALUE:
                    problems.append(f"{place}: {row[kind]!r:.40} is no plausible {kind}")
            if "humidity" in values and "temperature" in values:
                vapour_pa = values["humidity"] * saturation_pa(values["temperature"])
                values["water"] = 1e3 * vapour_pa / values.get("pressure", self._pressure_pa)
            chamber = (self._logger.chamber or row.get("chamber", ""))[:80]
            for quantity, (low, high) in PLAUSIBLE.items():
                if low <= values.get(quantity, math.nan) <= high:
                    series.setdefault((chamber, quantity), {})[time] = values[quantity]
        readings = [
            Readings(chamber=chamber, quantity=quantity, times=list(found), values=list(found.values()))
            for (chamber, quantity), found in series.items()
        ]
        return LoggerRows(readings, problems)

    def _take_units(self, row: dict[str, str]) -> None:
        for kind, units in _UNITS.items():
            if kind in row and not self._units[kind] and _unit(row[kind]) in units:
                self._units[kind] = _unit(row[kind])

    def _value(self, kind: str, cell: str) -> float | None:
        """Return a cell's value. The narrow range of each quantity settles the decimal mark."""
        if cell.lower() in _NO_VALUE:
            return None
        stated = self._units[kind]
        if (
            not (names := (stated,) if stated else _UNSTATED.get(kind))
            or not set(names) <= _UNITS[kind].keys()
        ):
            heading = self._headings[self._columns[kind]]
            known = "mmol/mol, mol/mol, ppm, %" if kind == "water" else ", ".join(_UNITS[kind])
            raise InputError(f"{self._place}: the heading {heading!r:.80} needs one of the units {known}")
        low, high = _RANGES[kind]
        for mark in ".,":
            number = to_number(cell, mark)
            for factor, offset in map(_UNITS[kind].__getitem__, names):
                if low <= (value := number * factor + offset) <= high:
                    return value
        return None

    def _time(self, stamp: str) -> float | None:
        form = self._logger.time_format
        if form is None and (number := to_number(stamp, ".")) >= _EARLIEST:
            seconds = number if number < _LATEST else number / 1e3
            return seconds if _EARLIEST <= seconds < _LATEST else None
        if (moment := _formatted(stamp, form) if form else _moment(stamp)) is None:
            return None
        if not 1970 < moment.year < 3000:
            return None
        if moment.tzinfo is None:
            heading = self._headings[self._columns.get("time", self._columns.get("date", 0))]
            moment = moment.replace(tzinfo=_zone_in(heading) or self._zone)
        time = moment.timestamp()
        if time <= self._last_time:  # the hour that comes twice when summer time ends
            time = moment.replace(fold=1).timestamp()
        self._last_time = time
        return time if _EARLIEST <= time < _LATEST else None


def saturation_pa(temperature_k: float) -> float:
    """Return the pressure of saturated vapour over water, by Tetens' formula.

    >>> round(saturation_pa(293.15))
    2338
    """
    celsius = temperature_k - _ZERO_C_K
    return 610.8 * math.exp(17.27 * celsius / (celsius + 237.3))


def _formatted(stamp: str, form: str) -> datetime | None:
    try:
        return datetime.strptime(stamp, form)
    except (ValueError, re.error):
        return None


def _moment(stamp: str) -> datetime | None:
    """Read a date with its time of day. One such as 01/05/2026 could be in May or January, and is refused."""
    if date := _YEAR_FIRST.match(stamp):
        year, month, day = map(int, date.groups())
    elif date := _DAY_FIRST.match(stamp):
        day, month, year = map(int, date.groups())
    if not date or not (clock := _CLOCK.fullmatch(stamp, date.end())):
        return None
    hour, rest, half, zone = clock.groups("")
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
    zone = "Z" if zone.isalpha() else zone
    try:  # some loggers write midnight as 24:00
        moment = datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}T{hours % 24:02}{rest}{zone}")
        return moment + timedelta(days=hours // 24) if hours <= 24 else None
    except (ValueError, OverflowError):
        return None


def _zone_in(heading: str) -> tzinfo | None:
    """Return the zone that a heading states, as in `Time (UTC)` or `Date Time, GMT+02:00`."""
    if not (found := re.search(r"(?i)(?:utc|gmt) ?(?:([-+])([01]?\d):?([0-5]\d)?)?", heading)):
        return None
    offset = timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
    return timezone(-offset if found[1] == "-" else offset)


def _words(text: str) -> list[str]:
    plain = unicodedata.normalize("NFKC", text[:200]).lower().replace("\u03bc", "u")
    return re.findall(r"[a-z0-9]+|%", plain)


def _unit(text: str) -> str:
    unit = re.sub(r"^deg(rees?)?|^o(?=[cf]$)|1$", "", "".join(_words(text)))  # the 1 is that of mol-1
    return {"celsius": "c", "kelvin": "k", "fahrenheit": "f", "ppmv": "ppm", "mb": "mbar"}.get(unit, unit)


def _meaning(heading: str) -> tuple[str, str]:
    """Return what a column holds, or nothing, and its unit: `T_air (°C)`, `pressure_kpa`, `RH %`."""
    name, *bracketed = re.split(r"[(\[,]", heading, maxsplit=1)
    words = _words(name)
    for cut in range(len(words), 0, -1):
        rest = _unit(" ".join(words[cut:]))
        for kind, spellings in _SPELLINGS.items():
            known = ("", *_UNITS.get(kind, ("s", "ms", "utc")))
            if "".join(words[:cut]) in spellings and rest in known:
                return kind, rest or _unit("".join(bracketed).partition(")")[0])
    return "", ""


def _is_named(heading: str, name: str) -> bool:
    return _words(name) in (_words(heading), _words(re.split(r"[(\[]", heading)[0]))


def _stated_unit(heading: str, kind: str) -> str:
    """Return the unit in a heading's brackets, or after its last underscore."""
    if bracket := re.search(r"[(\[](.*?)[)\]]", heading):
        return _unit(bracket[1])
    words = _words(heading)
    endings = (_unit(" ".join(words[cut:])) for cut in range(1, len(words)))
    return next((unit for unit in endings if unit in _UNITS.get(kind, ())), "")
