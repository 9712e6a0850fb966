"""Computes figures of the whole instrument in one cycle: its drift, resolving power and mass error."""

import math
import statistics
from collections.abc import Sequence

from unlap.model.assignment import Assignment
from unlap.model.signals import Decoded

Figure = tuple[str, float | None, float | None]  # a unit, a value and its uncertainty

_MEDIAN_ERROR_PER_MAD = 1.86  # for a Gaussian, sqrt(pi / 2) * SIGMA_PER_MAD


def health(result: Assignment, cycle: Sequence[Decoded]) -> dict[str, Figure]:
    """Return medians over an assignment's validated ions. The drift is that of the lock, if it has one."""
    ions = [ion for ion in result.ions if ion.status == "validated"]
    widths_ns = {
        condition.name: dict(zip(peaks.tof_us.tolist(), peaks.fwhm_ns.tolist(), strict=True))
        for condition, peaks, _ in cycle
    }
    powers = []
    for ion in ions:  # an ion is resolved as well as its best condition resolves it
        own = [
            peak.tof_us * 1e3 / (2 * width)
            for peak in ion.peaks
            if not (peak.shared or peak.dead_zone)
            and (width := widths_ns[peak.condition].get(peak.tof_us, math.nan)) > 0
        ]
        if own:
            powers.append(max(own))
    errors = [(ion.mz / ion.exact_mz - 1) * 1e6 for ion in ions if ion.exact_mz]
    figures = {"resolving_power": ("m/dm", *_median(powers)), "mass_error": ("ppm", *_median(errors))}
    if lock := result.lock:
        figures["drift"] = "ppm", lock.drift_ppm, lock.drift_sigma_ppm
    return figures


def _median(values: list[float]) -> tuple[float | None, float | None]:
    """Return the median and its standard error, which needs two values."""
    if not values:
        return None, None
    middle = statistics.median(values)
    deviation = statistics.median(abs(value - middle) for value in values)
    return middle, _MEDIAN_ERROR_PER_MAD * deviation / math.sqrt(len(values)) if len(values) > 1 else None
