"""A spectrum as columns of time and signal, with a header or without. QtPlatz text is one of them."""

import numpy as np

from unlap.formats.headings import TIME_UNITS_US, VOLT_UNITS
from unlap.formats.table import Table
from unlap.model.arrays import Floats, Ints
from unlap.model.errors import InputError
from unlap.model.spectrum import MAX_BINS, UNITS, Spectrum


def read_columns(table: Table, time_unit: str | None) -> Spectrum:
    if len(table.lines) < 2:
        raise InputError(f"{table.place}: a spectrum needs two rows or more, and this has {len(table.lines)}")
    time_column, signal_column = _choose_columns(table)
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
    stated = bool(table.headings and table.headings[time_column].unit)
    if stated:
        times = times * table.unit_us(time_column)
    else:
        times = times * TIME_UNITS_US[time_unit or _assume_unit(table, times)]
    order = np.argsort(times, kind="stable")
    start_us, step_us, bins = _fit_grid(table, times[order], order)
    if (omitted := int(bins[-1]) + 1 - bins.size) and unit != "volts" and values.min() >= 0:
        table.notes.append(f"{table.place}: {omitted} omitted bins were taken as empty")
        samples = np.bincount(bins, values[order]).astype(float)
    else:
        if omitted:
            table.notes.append(f"{table.place}: {omitted} missing samples were interpolated")
        samples = np.interp(np.arange(bins[-1] + 1), bins, values[order])
    try:
        return Spectrum(
            start_us, step_us * 1e3, samples, unit, kind, tuple(table.notes), not (stated or time_unit)
        )
    except InputError as error:
        raise InputError(f"{table.place}: {error}") from None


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


def _require_mass_axis(table: Table, times: Floats) -> None:
    """Three bare columns are QtPlatz's seconds, m/z and intensity only if m/z rises with time."""
    (mz,) = table.number_columns(1)
    if np.abs(times).max() >= 1 or np.any(np.diff(mz[np.argsort(times, kind="stable")]) < 0):
        raise InputError(
            f"{table.place}: has three columns that are not QtPlatz's seconds, m/z and intensity; "
            "add a header that names tof_us and counts"
        )


def _assume_unit(table: Table, times: Floats) -> str:
    """Digitizers sample at 0.1 to 100 ns, and in each unit that is a different range of numbers."""
    step = float(np.median(np.diff(np.sort(times))))
    unit = "s" if step < 1e-6 else "us" if step < 0.099 else "ns"
    table.notes.append(
        f"{table.place}: states no unit of time, so {unit} was assumed from the step of {step:.3g}; "
        "give --time-unit, or a header such as tof_us,counts"
    )
    return unit


def _fit_grid(table: Table, times_us: Floats, rows: Ints) -> tuple[float, float, Ints]:
    """The start, the step and each row's bin, from times that are rounded and may skip bins."""
    bins = np.arange(times_us.size)
    start, step, miss = _fit_line(bins, times_us)
    if miss.max() < (0.42 if bins.size >= 16 else 0.05) * step:
        return start, step, bins
    gaps = np.diff(times_us)
    if gaps.min() <= 0:
        first, second = sorted(rows[gaps.argmin() :][:2])
        raise table.error(second, f"repeats the time of line {table.line_numbers[first]}")
    step = float(gaps[gaps < 1.6 * gaps.min()].mean())
    if (times_us[-1] - times_us[0]) / step >= MAX_BINS:
        raise InputError(f"{table.place}: its times span more than {MAX_BINS} bins of {step * 1e3:.4g} ns")
    for longest in 4 ** np.arange(1, 8):  # each pass makes the step exact enough to count longer gaps
        short = gaps < (longest + 0.5) * step
        step = float(gaps[short].sum() / np.rint(gaps[short] / step).sum())
    bins = np.concatenate(([0], np.cumsum(np.maximum(np.rint(gaps / step), 1)))).astype(np.int64)
    start, step, miss = _fit_line(bins, times_us)
    if miss.max() > 0.3 * step or np.sum(np.diff(bins) == 1) < max(2, bins.size / 100):
        raise table.error(
            int(rows[miss.argmax()]),
            "the times are not evenly spaced, so this is no spectrum; "
            "a table of peaks needs the columns condition,eject_us,tof_us",
        )
    return start, step, bins


def _fit_line(bins: Ints, times_us: Floats) -> tuple[float, float, Floats]:
    centred = bins - bins.mean()
    step = float(centred @ (times_us - times_us[0]) / (centred @ centred))
    start = float(times_us.mean() - step * bins.mean())
    # Twelve digits take off the noise of the arithmetic, so that a step of 1 ns reads 1.
    start, step = round(start, 10), float(f"{step:.12g}")
    return start, step, np.abs(times_us - start - step * bins)
