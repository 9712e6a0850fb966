"""Predicts given ions under the search's model, with a row for each ion and a column per condition."""

import numpy as np

from unlap.laps.likelihood import first_after, likeliest_lap, phase_row, predict
from unlap.laps.numerics import SMALL, record_type
from unlap.laps.tables import KernelTables, PeakTables
from unlap.model.arrays import Floats, Ints, Records, kernel

# `disturbed` is the chance that a peak there met the switching field, and `lost` that none shows on any lap.
# The peaks `before` and `after` the time, and the `nearest`, are -1 if there is none. That one lies `off` it.
PREDICTION = record_type("path time variance clean disturbed lost off", "lap row before after nearest")


def predict_ions(tables: PeakTables, sqrt_mz: Floats, laps: Ints) -> Records:
    """Predict each ion on the given laps, or where those are -1, on its likeliest one."""
    predicted = np.empty(laps.shape, PREDICTION)
    predicted["lap"] = laps
    _predict_all(tables.for_kernels, np.ascontiguousarray(sqrt_mz), predicted)
    return predicted


@kernel
def _predict_all(tables: KernelTables, sqrt_mz: Floats, predicted: Records) -> None:
    for i in range(sqrt_mz.size):
        for c in range(tables.conditions.size):
            out = predicted[i, c]
            if out.lap < 0:
                out.lap, out.row = likeliest_lap(tables, c, sqrt_mz[i])
            else:
                out.row = phase_row(tables, c, sqrt_mz[i], out.lap)
            out.path, out.time, out.variance = predict(tables, c, sqrt_mz[i], out.lap, out.row)
            phase = tables.phases[out.row]
            out.clean = phase.clean
            out.disturbed = 1 - phase.clean / max(phase.shows, SMALL)
            out.lost = phase.lost
            j, start, stop = (
                first_after(tables, c, out.time),
                tables.conditions[c].start,
                tables.conditions[c].stop,
            )
            out.before, out.after = j - 1 if j > start else -1, j if j < stop else -1
            early = out.time - tables.peaks[j - 1].time if j > start else np.inf
            late = tables.peaks[j].time - out.time if j < stop else np.inf
            out.nearest, out.off = out.before if early <= late else out.after, min(early, late)
