"""Measures each target's signal in each condition where it has a peak to itself."""

from collections.abc import Sequence

import numpy as np

from unlap.config.instrument import Instrument
from unlap.model.arrays import Bools, Floats
from unlap.model.condition import Condition
from unlap.model.ion import Ion
from unlap.model.signals import STATUSES, Decoded, Signals
from unlap.quantify.dead_time import MAX_CORRECTION, correction

# How well an echo's area is known from its parent's. Measured echoes are 0.7 to 2% of theirs, which as a
# uniform spread is 28% of the mean.
ECHO_UNCERTAINTY = 0.3
_ROUNDING_US = 1e-9  # an assignment repeats a peak's time at least this closely


def label(condition: Condition) -> str:
    return f"{condition.name} @ {condition.eject_us:.10g}"


def measure(time: float, ions: Sequence[Ion], cycle: Sequence[Decoded], instrument: Instrument) -> Signals:
    """Measure the signals of the targets among the `ions` of an assignment, corrected for dead time.

    What a peak holds of the detector's echo of an earlier one is taken off.
    """
    targets = [ion for ion in ions if ion.formula is not None]
    value, sigma = np.full((2, len(targets), len(cycle)), np.nan)
    saturated = np.zeros(len(targets), bool)
    own: dict[str, dict[int, tuple[float, float]]] = {}
    for i, ion in enumerate(targets):
        for peak in ion.peaks if ion.status != "failed" else ():
            if not (peak.shared or peak.dead_zone):
                own.setdefault(peak.condition, {})[i] = peak.tof_us, peak.echo_intensity
    for c, decoded in enumerate(cycle):
        if (found := own.get(decoded[0].name)) and len(decoded[1]):
            rows, (tof_us, echo) = list(found), np.array(list(found.values())).T
            value[rows, c], sigma[rows, c], clipped = _areas(tof_us, echo, decoded, instrument)
            saturated[rows] |= clipped
    return Signals(
        tuple(ion.formula or "" for ion in targets),
        tuple(label(condition) for condition, _, _ in cycle),
        np.array([time]),
        value[None],
        sigma[None],
        np.array([[peaks.detection_limit for _, peaks, _ in cycle]], float),
        np.array([[STATUSES.index(ion.status) for ion in targets]], np.int64),
        saturated[None],
    )


def _areas(
    tof_us: Floats, echo: Floats, decoded: Decoded, instrument: Instrument
) -> tuple[Floats, Floats, Bools]:
    """Return the areas of the peaks at these times, their errors, and which are saturated."""
    condition, peaks, spectrum = decoded
    at = np.minimum(peaks.tof_us.searchsorted(tof_us - _ROUNDING_US), len(peaks) - 1)
    area, sigma = peaks.intensity[at], peaks.intensity_sigma[at]
    if (unstated := np.isnan(sigma)).any():
        sigma = np.where(unstated & (area == np.rint(area)), np.sqrt(area), sigma)  # these are counts
    area, sigma = area - echo, np.hypot(sigma, ECHO_UNCERTAINTY * echo)
    flags = [peaks.flags[j] for j in at.tolist()]
    clipped, cut = (np.array([word in words for words in flags]) for word in ("saturated", "edge"))
    if instrument.detector and not condition.pickup and (spectrum is None or spectrum.unit == "counts"):
        usual_ns = instrument.require_analyzer().peak_fwhm_ns
        fwhm_ns = np.where(peaks.fwhm_ns[at] > 0, peaks.fwhm_ns[at], usual_ns)
        on_area, on_sigma = correction(tof_us, fwhm_ns, spectrum or peaks, instrument.detector, usual_ns)
        area, sigma, clipped = area * on_area, sigma * on_sigma, clipped | (on_area > MAX_CORRECTION)
    area[clipped | cut] = sigma[clipped | cut] = np.nan
    return area, sigma, clipped


def mean_signal(signals: Signals, pickup: Bools) -> tuple[Floats, Floats]:
    """Return the mean over the conditions and its error, by cycle and target.

    A pick-up trace has another unit, so it counts only if alone. Without stated errors, the scatter is used.
    """
    used = ~np.isnan(signals.value)
    used = np.where((used & ~pickup).any(axis=2, keepdims=True), used & ~pickup, used)
    count = used.sum(axis=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = signals.value.sum(axis=2, where=used) / count
        stated = (signals.sigma**2).sum(axis=2, where=used) / count
        scatter = ((signals.value - mean[..., None]) ** 2).sum(axis=2, where=used) / (count - 1)
        return mean, np.sqrt(np.where(np.isnan(stated), scatter, stated) / count)
