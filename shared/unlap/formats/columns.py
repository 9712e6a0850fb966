"""A spectrum as columns of time and signal, with a header or without. QtPlatz text is one of them."""

import numpy as np

from unlap.formats.grid import Axis, spectrum_on_grid
from unlap.formats.headings import VOLT_UNITS
from unlap.formats.table import Table
from unlap.model.arrays import Floats
from unlap.model.errors import InputError
from unlap.model.spectrum import UNITS, Spectrum


def read_columns(table: Table, time_unit: str | None) -> Spectrum:
    if len(table.lines) < 2:
        raise InputError(f"{table.place}: a spectrum needs two rows or more, and this has {len(table.lines)}")
    time_column, signal_column = _choose_columns(table)
    _mend_clipped(table, signal_column)
    times, values = table.number_columns(time_column, signal_column)
    kind, unit = "columns", "intensity"
    if table.headings:
        heading = table.headings[signal_column]
        kind, unit = "table", heading.quantity if heading.quantity in UNITS else unit
        if heading.unit in VOLT_UNITS:
            unit, values = "volts", values * VOLT_UNITS[heading.unit]
    elif table.width == 3:
        _require_mass_axis(table, times)
        kind, time_unit = "qtplatz", time_unit or "s"
    if table.headings and table.headings[time_column].unit:
        table.unit_us(time_column)  # refuses a unit that is not one of time
        time_unit = table.headings[time_column].unit
    elif table.headings and table.headings[signal_column].text == "Ampl":  # LeCroy's text
        time_unit = time_unit or "s"
    axis = Axis(table.place, lambda row: f"line {table.line_numbers[row]}", time_unit)
    return spectrum_on_grid(axis, times, values, unit, kind, table.notes)


def _choose_columns(table: Table) -> tuple[int, int]:
    if not table.headings:
        if table.width > 3:
            raise InputError(f"{table.place}: has {table.width} columns and no header to say which to read")
        return 0, table.width - 1
    if table.find("tof") is None and table.find("mz") is not None:
        raise InputError(f"{table.place}: has an m/z axis, which assumes a lap; export flight times instead")
    time_column = table.require("tof", "tof_us")
    for quantity in UNITS:
        if (column := table.find(quantity)) is not None:
            return time_column, column
    return time_column, 1 - time_column if table.width == 2 else table.require("counts", "counts")


def _mend_clipped(table: Table, column: int) -> None:
    """Oscilloscopes write Infinity for a sample beyond their range. It takes the most extreme value seen."""
    clipped = [row for row, line in enumerate(table.lines) if "nfinity" in line or "\u221e" in line]
    if not clipped or len(clipped) == len(table.lines) or column != table.width - 1:
        return
    whole = table.without_rows(clipped)
    (values,) = whole.number_columns(column)
    for row in clipped:
        sign = "-" in table.lines[row].rpartition(table.separator)[2]
        extreme = whole.lines[int(values.argmin() if sign else values.argmax())].rpartition(table.separator)[
            2
        ]
        table.lines[row] = table.lines[row].rpartition(table.separator)[0] + table.separator + extreme
    table.notes.append(
        f"{table.place}: {len(clipped)} samples are clipped, and were set to the extreme value"
    )


def _require_mass_axis(table: Table, times: Floats) -> None:
    """Three bare columns are QtPlatz's seconds, m/z and intensity only if m/z rises with time."""
    (mz,) = table.number_columns(1)
    if np.abs(times).max() >= 1 or np.any(np.diff(mz[np.argsort(times, kind="stable")]) < 0):
        raise InputError(
            f"{table.place}: has three columns that are not QtPlatz's seconds, m/z and intensity; "
            "add a header that names tof_us and counts"
        )
