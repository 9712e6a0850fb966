"""Learns how intensities differ between conditions, and notes which known ions lie under each peak."""

import numpy as np

from unlap.laps.numerics import at_peaks, plus_diagonal
from unlap.laps.tables import KNOWN, MAX_KNOWN, IntensityModel, PeakTables
from unlap.model.arrays import Floats, Ints, Records

_MIN_SCATTER = 0.05  # no source is steadier than this from one acquisition to the next
_USUAL_LOSS_PER_LAP = 0.005  # a guess: 0.1 to 1% a lap
_PRIOR_PEAKS = 2  # the scatter that is assumed at first counts as so many peaks
_STEPS = 3  # of Huber's iteration with clipped residuals, which starts from the last round's fit
_BLEND_REACH = 1.25  # times merge_widths, since a blend's centre moves away from its weaker ion


def fit_intensities(tables: PeakTables, peak: Ints, lap: Ints) -> IntensityModel:
    """Fit each condition's gain and the loss per lap by robust least squares, with each ion's size free."""
    last, tuning = tables.intensities, tables.tuning
    logs = tables.echoes.log_intensity[peak]
    known = (peak >= 0) & ~np.isnan(logs)
    known &= known.sum(axis=1, keepdims=True) >= 2
    if not known.any():
        return last
    ion, c = known.nonzero()
    count, conditions = known.sum(axis=1), known.shape[1]
    table = np.zeros((*known.shape, conditions + 2))
    table[ion, c, c], table[ion, c, -2], table[ion, c, -1] = 1, -lap[known], logs[known]
    table = table[ion, c] - table.sum(axis=1)[ion] / count[ion, None]
    design, y = table[:, :-1], table[:, -1]
    ridge = np.array([1.0] * conditions + [_USUAL_LOSS_PER_LAP**-2]) * last.scatter**2
    inverse = np.linalg.inv(plus_diagonal(design.T @ design, ridge))
    values = np.array([*last.gains.tolist(), last.loss_per_lap])
    limit = tuning.outlier_sigmas * last.scatter
    for _ in range(_STEPS):
        pull = np.minimum(np.maximum(y - design @ values, -limit), limit) @ design
        pull[-1] -= ridge[-1] * values[-1]
        values = values + inverse @ pull
    spread = count[ion] / (count[ion] - 1)
    squares = np.minimum((y - design @ values) ** 2 * spread, (tuning.gate * last.scatter) ** 2)
    excess = max(float((squares - tables.echoes.log_variance[peak[known]]).sum()) / ion.size, 0.0)
    freedom = max(ion.size - int(np.count_nonzero(count) + np.count_nonzero(np.bincount(c))), 0)
    variance = (excess * freedom + _PRIOR_PEAKS * tuning.intensity_scatter**2) / (freedom + _PRIOR_PEAKS)
    scatter, gains = max(float(np.sqrt(variance)), _MIN_SCATTER), values[:-1]
    loss_sigma = scatter * float(inverse[-1, -1]) ** 0.5
    return IntensityModel(gains - gains.sum() / conditions, scatter, float(values[-1]), loss_sigma)


def expected_log_intensity(tables: PeakTables, own: Ints, lap: Ints) -> Floats:
    """Return what each ion should give in each condition, judged by its own peaks. It is NaN with none."""
    lost = tables.intensities.loss_per_lap * lap
    logs = at_peaks(tables.peaks["log_intensity"], own, np.nan) + lost
    known = ~np.isnan(logs)
    count = known.sum(axis=1)
    return np.asarray((np.where(known, logs, 0).sum(axis=1) / np.where(count, count, np.nan))[:, None] - lost)


def place_known(tables: PeakTables, rows: Records, predicted: Records, expected: Floats) -> None:
    """Note under each peak the ions that are beyond doubt, the strongest first."""
    peaks, time, nearest = tables.peaks, predicted["time"], predicted["nearest"]
    reach = _BLEND_REACH * tables.tuning.merge_widths * peaks["width"][nearest]
    under = predicted["off"] < reach
    ion, c = np.nonzero(under & (predicted["clean"] > 0.5) & ~np.isnan(expected))
    order = np.lexsort((-expected[ion, c], nearest[ion, c]))
    ion, c = ion[order], c[order]
    peak = nearest[ion, c]
    slot = np.arange(peak.size) - np.searchsorted(peak, peak)
    if np.count_nonzero(slot >= MAX_KNOWN):
        ion, c, peak, slot = (values[slot < MAX_KNOWN] for values in (ion, c, peak, slot))
    peaks["known"] = np.bincount(peak, minlength=peaks.size)
    variance = rows["variance"][ion] * predicted["path"][ion, c] ** 2 + predicted["variance"][ion, c]
    columns = (rows["sqrt_mz"][ion], time[ion, c], variance, np.exp(expected[ion, c]))
    for name, values in zip(KNOWN.names or (), columns, strict=True):
        tables.known[name][peak, slot] = values
