"""This module reads a closure table: `closure,time_s`, a column for each gas, and the chamber's air."""

import re
import unicodedata
from dataclasses import replace

import numpy as np

from unlap.formats.input_file import InputFile
from unlap.formats.tables.cells import NUMBER
from unlap.formats.tables.table import Table
from unlap.model.arrays import Floats, Ints
from unlap.model.closure_table import ClosureRows, GasColumn, amount_per_m3, mole_fraction, plain_unit
from unlap.model.errors import InputError
from unlap.model.notes import Note

MAX_FITS = 100_000  # closures times gases
MAX_POINTS = 20_000  # in one closure
ZERO_CELSIUS_K = 273.15

# What each column is called in messages, and the range that it may have in the unit of its key.
AIR_RANGES = {
    "temperature_k": ("temperature", 150.0, 473.15),  # any air in kelvin, read as Celsius, is hotter
    "pressure_pa": ("pressure", 2000.0, 1e6),
    "volume_l": ("volume", 1e-6, 1e9),
    "area_m2": ("area", 1e-8, 1e6),
    "water": ("water", -0.001, 0.5),  # a dry sample may read a little under 0
}

_KEYS = {"temperature": "temperature_k", "temp": "temperature_k", "pressure": "pressure_pa"}
_KEYS |= {"volume": "volume_l", "area": "area_m2", "h2o": "water", "water": "water", "time": "time"}
_KEYS |= {"t": "time"}
_UNITS = {
    "time": {
        "s": 1.0,
        "sec": 1.0,
        "seconds": 1.0,
        "min": 60.0,
        "minutes": 60.0,
        "h": 3600.0,
        "hours": 3600.0,
    },
    "temperature_k": {"c": 1.0, "k": 1.0},
    "pressure_pa": {"kpa": 1e3, "pa": 1.0, "hpa": 100.0, "mbar": 100.0, "atm": 101_325.0},
    "volume_l": {"l": 1.0, "ml": 1e-3, "cm3": 1e-3, "m3": 1e3},
    "area_m2": {"m2": 1.0, "cm2": 1e-4},
}
_HEADING = re.compile(r"(.+?)[ _]*[(\[]([^()\[\]]*)[)\]]|([^ _]+(?:[ _](?i:dry|wet))?)[ _]+(.+)")
_USUAL_GAS = re.compile(r"(?i)(co2|ch4|n2o|o2|nh3|h2s?|cos?|no2?)([ _]?(dry|wet))?")
_MAX_VALUE = 1e15  # no concentration or time is larger, and squares of it do not overflow


def holds_closures(file: InputFile) -> int:
    return int(any(heading.quantity == "closure" for heading in file.headings or ()))


def read_closure_table(table: Table) -> ClosureRows:
    column = table.require("closure", "closure")
    if len(table.lines) > 1 and not any(map(NUMBER.fullmatch, units := table.cells(0))):
        table = table.without_rows([0])  # a row of units
        table.headings = [
            replace(heading, unit=heading.unit or unit.strip("()[]"))
            for heading, unit in zip(table.headings, units, strict=True)
        ]
    names = [unicodedata.normalize("NFC", name) for name in table.texts(column)]
    if not names:
        raise InputError(f"{table.place}: holds no closures")
    table.refuse(np.array([not name for name in names]), "the closure is empty")
    gases, columns = _columns(table)
    if "time" not in columns:
        raise InputError(f"{table.place}: the column time_s is missing")
    if not gases:
        raise InputError(f"{table.place}: has no column of a gas; head each with its unit, as in CO2 (ppm)")
    time_s, notes, rows = columns["time"], [], dict[str, list[int]]()
    readings = np.column_stack([time_s, *(gas.values for gas in gases)])
    table.refuse(np.isnan(time_s) & ~np.isnan(readings).all(axis=1), "the time is empty")
    seen = set()
    for row, name in enumerate(names):
        if (key := (name, readings[row].tobytes())) not in seen and not np.isnan(time_s[row]):
            rows.setdefault(name, []).append(row)
        seen.add(key)
    if repeats := len(names) - len(seen):
        notes.append(Note("rows_left_out", f"{table.place}: {repeats} repeated rows were left out"))
    if not 0 < len(rows) * len(gases) <= MAX_FITS:
        raise InputError(f"{table.place}: must hold 1 to {MAX_FITS} fluxes, counted as closures times gases")
    if long := next((name for name, own in rows.items() if len(own) > MAX_POINTS), None):
        raise InputError(f"{table.place}: the closure {long!r:.60} has over the limit of {MAX_POINTS} rows")
    closures = {name: np.array(own)[np.argsort(time_s[own], kind="stable")] for name, own in rows.items()}
    if _is_a_clock(time_s, closures):
        for own in closures.values():
            time_s[own] -= time_s[own[0]]
        text = "the times run on like a clock's, so each closure was taken to begin at its first row"
        notes.append(Note("closing_assumed", f"{table.place}: {text}"))
    air = {key: columns.get(key, np.full(len(names), np.nan)) for key in AIR_RANGES}
    return ClosureRows(table.place, closures, time_s, gases, air, table.notes + notes)


def _is_a_clock(time_s: Floats, closures: dict[str, Ints]) -> bool:
    """Tell whether the closures follow each other in time, or all begin long after time 0."""
    first, last = np.array(sorted((time_s[own[0]], time_s[own[-1]]) for own in closures.values())).T
    if np.all(first == last):
        return False
    return bool(np.all(first > 4 * (last - first)) or (first.size > 1 and np.all(first[1:] >= last[:-1])))


def _columns(table: Table) -> tuple[list[GasColumn], dict[str, Floats]]:
    """Return the gases, and the other known columns in the units of their keys. The rest are ignored."""
    gases, columns, taken = [], {}, dict[str, str]()
    for column, heading in enumerate(table.headings):
        text = unicodedata.normalize("NFKC", heading.text[:200]).strip()
        parts = _HEADING.fullmatch(text)
        name, unit = (
            (parts[1] or parts[3], parts[2] or parts[4] or "") if parts else (text, heading.unit or "")
        )
        gas = re.sub(r"(?i)(?<=.)[ _]?(dry|wet)$|\+$", "", name)
        key = _KEYS.get(gas.lower())
        if key == "time" and gas == "T" and _spelt(unit) in _UNITS["temperature_k"]:
            key = "temperature_k"
        if key is None and mole_fraction(unit) is None and amount_per_m3(unit) is None:
            if _USUAL_GAS.fullmatch(name) and not (parts and parts[4]):
                raise _no_unit(table, heading.text, f"{gas} (ppm)")
            continue
        if key is None and gas.lower() in ("rh", "humidity", "moisture", "soil moisture"):
            continue  # a percentage, but of no gas
        if key and not _scale(key, unit) and parts and parts[4] and " " not in unit and len(unit) > 4:
            continue  # another quantity, such as water_table
        if (other := taken.setdefault(key or gas.lower(), heading.text)) is not heading.text:
            raise InputError(
                f"{table.place}: the columns {other!r} and {heading.text!r} mean the same; keep one"
            )
        if key and not _scale(key, unit):
            example = (
                "H2O (mmol/mol)" if key == "water" else f"{key.partition('_')[0]}_{next(iter(_UNITS[key]))}"
            )
            raise _no_unit(table, heading.text, example)
        values = table.numbers(column, optional=True)
        table.refuse(np.abs(values) > _MAX_VALUE, f"{heading.text} is beyond the limit of {_MAX_VALUE:g}")
        if key is None:
            gases.append(
                GasColumn(gas.upper() if _USUAL_GAS.fullmatch(gas) else gas, plain_unit(unit), values)
            )
            continue
        columns[key] = values * _scale(key, unit) + ZERO_CELSIUS_K * (_spelt(unit) == "c")
        what, low, high = AIR_RANGES.get(key, ("time", -np.inf, np.inf))
        cause = f"{heading.text} is no {what} that a chamber can have; is it in that unit?"
        table.refuse((columns[key] < low) | (columns[key] > high), cause)
    return gases, columns


def _spelt(unit: str) -> str:
    return re.sub(r"deg|[ _^\u00b0]", "", unit.lower())


def _scale(key: str, unit: str) -> float:
    return (mole_fraction(unit) if key == "water" else _UNITS[key].get(_spelt(unit))) or 0.0


def _no_unit(table: Table, heading: str, example: str) -> InputError:
    return InputError(
        f"{table.place}: the column {heading!r} names no unit that fits; write it as in {example}"
    )
