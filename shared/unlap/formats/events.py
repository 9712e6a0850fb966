"""An event list: `tof,sweep`, one ion to a row, in ns unless the heading says otherwise."""

import numpy as np

from unlap.formats.headings import TIME_UNITS_US
from unlap.formats.table import Table
from unlap.model.errors import InputError
from unlap.model.instrument import MAX_TIME_US
from unlap.model.spectrum import Spectrum

_MOST_BINS = 2**22
_FINEST_PS = 50


def read_events(table: Table, time_unit: str | None) -> Spectrum:
    """A histogram in bins of the clock's tick, or of as many ticks as keep it within four million bins."""
    if not table.lines:
        raise InputError(f"{table.place}: holds no events")
    column = table.require("tof", "tof")
    (times,) = table.number_columns(column)
    times_us = times * table.unit_us(column, time_unit or "ns")
    if np.abs(times_us).max() > MAX_TIME_US:
        raise table.error(int(np.abs(times_us).argmax()), f"the time is beyond {MAX_TIME_US:g} us")
    offsets_ps = np.rint((times_us - times_us.min()) / TIME_UNITS_US["ps"]).astype(np.int64)
    tick_ps = int(np.gcd.reduce(offsets_ps)) or 1000
    ticks = max(-(-_FINEST_PS // tick_ps), int(offsets_ps.max()) // (tick_ps * _MOST_BINS) + 1)
    counts = np.bincount(offsets_ps // (tick_ps * ticks)).astype(float)
    start_us = float(times_us.min()) + (ticks - 1) / 2 * tick_ps * 1e-6
    return Spectrum(start_us, tick_ps * ticks / 1000, counts, "counts", "events", tuple(table.notes))
