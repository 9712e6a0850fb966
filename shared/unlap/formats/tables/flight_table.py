"""This module reads tables of identified ions: `formula,lap,tof_us` and `formula,mz,mz_sigma`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from unlap.formats.input_file import InputFile, file_at
from unlap.formats.options import Part
from unlap.formats.readers import holds_data, table_at
from unlap.formats.sheet import is_sheet, read_sheet
from unlap.formats.tables.table import Table
from unlap.formats.text import PathLike, reading
from unlap.model.arguments import checked
from unlap.model.condition import MAX_TIME_US
from unlap.model.errors import InputError
from unlap.model.flight import Flight
from unlap.model.formula import parse_formula
from unlap.model.times import parse_time

MAX_ROWS = 20_000  # far more than a calibration has
_MAX_LAP = _MAX_MZ = 1e9  # beyond any analyzer
_MIN_MZ_SIGMA = 1e-15  # the rounding of a float near 1


def names_ions(file: InputFile) -> int:
    """Rank a table of flights or masses above any other part of a zip or a workbook."""
    quantities = {heading.quantity for heading in file.headings or ()}
    return holds_data(file) + 10 * ("formula" in quantities and bool(quantities & {"lap", "mz_sigma"}))


def identified_table(path: PathLike, part: Part = None) -> Table | None:
    """Return the file's table if it names its ions, and None for a file of any other kind."""
    table = table_at(path, part, names_ions)
    if table is None or table.find("formula") is None:
        return None
    # Beside a column of flight times, one that is headed "time" says when the run was taken.
    timed = [heading for heading in table.headings if heading.quantity == "tof"]
    clocks = [heading for heading in timed if re.match(r"(?i)\s*time(?![\s_-]*of)", heading.text)]
    if len(timed) == 2 and len(clocks) == 1 and clocks[0].unit in ("s", None):
        table.headings[table.headings.index(clocks[0])] = replace(clocks[0], quantity="run_time")
    return table


def sheet_at(path: PathLike) -> list[Flight] | None:
    """Return the flights of a calibration sheet, and None for any other file. A pipe is left unread."""
    with reading(path):
        on_disk = Path(path).is_file()
    return read_sheet(file) if on_disk and is_sheet(file := file_at(path)) else None


@checked
def read_flights(path: PathLike) -> list[Flight]:
    """Read the table at `path`, with the columns `formula,lap,tof_us` and optionally `sigma_ns`.

    It may also be a two-reference calibration sheet, as docs/how-to/isobars.md describes.

    >>> unlap.read_flights(unlap.example_path("flights"))[0].tof_us
    125.3506
    """
    if flights := sheet_at(path):
        return flights
    if (table := identified_table(path)) is None:
        raise InputError(f"{path}: is not a table of flights, which has the columns formula, lap and tof_us")
    return flights_of(table, formulae=False)


def flights_of(table: Table, *, formulae: bool, needs_laps: bool = True) -> list[Flight]:
    """Return a flight for each row. Without `formulae`, an ion may have any name.

    The columns `sigma_ns`, `condition` and `run_time` are optional, and so is `lap` without `needs_laps`.
    """
    names = _names(table)
    has_laps = needs_laps or table.find("lap") is not None
    laps = table.numbers(table.require("lap", "lap")) if has_laps else np.zeros(len(names))
    tof_us = table.times_us(table.require("tof", "tof_us"))
    table.refuse(
        (laps < 0) | (laps > _MAX_LAP) | (laps != np.rint(laps)), "lap must be a whole number, 0 or more"
    )
    table.refuse(
        (tof_us <= 0) | (tof_us > MAX_TIME_US), f"tof_us must be above 0 and at most {MAX_TIME_US:g}"
    )
    for row, name in enumerate(names if formulae else ()):
        try:
            parse_formula(name)
        except InputError as error:
            raise table.error(row, str(error)) from None
    sigmas = [None if np.isnan(sigma) else sigma for sigma in table.optional("sigma").tolist()]
    columns = (
        names,
        laps.astype(int).tolist(),
        tof_us.tolist(),
        sigmas,
        _conditions(table),
        _run_times_s(table),
    )
    return [Flight(*row) for row in zip(*columns, strict=True)]


def masses_of(table: Table) -> list[tuple[str, str, float, float]]:
    """Return each row's ion, condition, m/z and uncertainty."""
    names = _names(table)
    mz, sigma = (table.numbers(table.require(name, name)) for name in ("mz", "mz_sigma"))
    wrong = (mz <= 0) | (mz > _MAX_MZ) | (sigma < _MIN_MZ_SIGMA) | (sigma > mz)
    table.refuse(wrong, "mz and mz_sigma must be above 0")
    return list(zip(names, _conditions(table), mz.tolist(), sigma.tolist(), strict=True))


def _names(table: Table) -> list[str]:
    if not 0 < len(table.lines) <= MAX_ROWS:
        raise InputError(f"{table.place}: has {len(table.lines)} rows, and needs 1 to {MAX_ROWS}")
    names = table.texts(table.require("formula", "formula"))
    table.refuse(np.array([not name for name in names]), "the formula is empty")
    return names


def _run_times_s(table: Table) -> Sequence[float | None]:
    """Return when each flight was measured, from seconds or from ISO 8601 times."""
    if (column := table.find("run_time")) is None:
        return [None] * len(table.lines)
    if not re.match(r"\d{4}-\d\d-", table.texts(column)[0]):
        return [float(seconds) for seconds in table.numbers(column)]
    name = table.headings[column].text
    cells = enumerate(table.texts(column))
    return [parse_time(cell, f"{table.place}, {table.name_row(row)}: {name}") for row, cell in cells]


def _conditions(table: Table) -> list[str]:
    return [""] * len(table.lines) if (column := table.find("condition")) is None else table.texts(column)
