"""Joins the peaks of all conditions of a cycle into one list, as they were measured."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from unlap.config.instrument import Analyzer
from unlap.laps.candidates import Candidates
from unlap.laps.numerics import upper_median
from unlap.laps.tuning import Tuning
from unlap.model.arrays import Bools, Floats, Ints
from unlap.model.constants import FWHM_PER_SIGMA

_MIN_LOG_RANGE = 3.5  # intensities are taken to spread over at least a factor of 30
_MAX_IMPLIED_AREA_ERROR = 0.3  # a large sigma_ns may come from more than counting
_LOG_RANGE_MARGIN = 0.5  # the intensities that could occur reach a little beyond those that did
_MIN_NEIGHBOURS, _ROOM_WIDTHS = 3, 10  # a density rests on so many peaks a side, with room for more around
_MIN_FLIGHT_US = 1e-3  # a condition's usual flight time is a divisor, so it must be above 0


@dataclass(frozen=True, slots=True, eq=False)
class PeakList:
    """The measured peaks of a cycle, and what follows from them with no flight law.

    Condition c holds the peaks from `bounds[c]` up to `bounds[c + 1]`, in order of time. The same span of
    `by_strength` lists them with the strongest first.

    `density` is the number of peaks per microsecond around each one, which sets the chance of an accidental
    match. `charge` is a peak's intensity as a share of the strongest one's. `log_limits` holds the log of the
    least intensity that each condition would have shown, and `flights_us` its usual flight time.
    """

    condition: Ints
    tof_us: Floats
    sigma_us: Floats
    width_us: Floats
    intensity: Floats
    intensity_sigma: Floats
    log_intensity: Floats
    log_variance: Floats
    density: Floats
    charge: Floats
    by_strength: Ints
    bounds: Ints
    ejects_us: Floats
    flights_us: Floats
    windows_us: Floats
    pickup: Bools
    log_limits: Floats
    usual_sigmas_us: Floats
    usual_width_us: float
    log_range: float

    @staticmethod
    def of(
        cycle: Sequence[Candidates], sigmas_us: list[Floats], analyzer: Analyzer, tuning: Tuning
    ) -> "PeakList":
        def column(name: str) -> Floats:
            return np.concatenate([getattr(item.peaks, name) for item in cycle])

        sizes = [len(item.peaks) for item in cycle]
        condition, bounds = np.repeat(np.arange(len(cycle)), sizes), np.cumsum([0, *sizes])
        pickup = np.array([bool(item.condition.pickup) for item in cycle])
        fwhm_ns = column("fwhm_ns")
        intensity = column("intensity")
        intensity_sigma = column("intensity_sigma")
        fwhm_ns = np.where(fwhm_ns > 0, fwhm_ns, analyzer.peak_fwhm_ns)
        log_intensity = np.log(np.where(intensity > 0, intensity, np.nan))
        # N ions fix both the centre, to sigma / sqrt(N), and the area, to 1 / sqrt(N).
        stated = np.minimum(intensity_sigma * np.exp(-log_intensity), 1)
        implied = np.minimum(column("sigma_ns") * FWHM_PER_SIGMA / fwhm_ns, _MAX_IMPLIED_AREA_ERROR)
        area_error = np.where(np.isnan(stated), np.where(np.isnan(implied), 0, implied), stated)
        counted = np.where(pickup[condition] | np.isnan(intensity), 0, intensity)
        logs = log_intensity[~np.isnan(log_intensity)]
        widths_us = [fwhm_ns[start:stop] * 1e-3 for start, stop in pairwise(bounds.tolist())]
        densities = [_density(item, w, analyzer, tuning) for item, w in zip(cycle, widths_us, strict=True)]
        flights_us = [upper_median(item.peaks.tof_us, item.condition.lapping_us) for item in cycle]
        detected = fwhm_ns[~pickup[condition]]
        return PeakList(
            condition=condition,
            tof_us=column("tof_us"),
            sigma_us=np.concatenate(sigmas_us),
            width_us=fwhm_ns * 1e-3,
            intensity=intensity,
            intensity_sigma=intensity_sigma,
            log_intensity=log_intensity,
            log_variance=area_error**2,
            density=np.concatenate(densities),
            charge=counted / (counted.max(initial=0) or 1),
            by_strength=np.lexsort((-log_intensity, condition)),
            bounds=bounds,
            ejects_us=np.array([item.condition.lapping_us for item in cycle]),
            flights_us=np.maximum(flights_us, _MIN_FLIGHT_US),
            windows_us=np.array([item.peaks.window_us or (-np.inf, np.inf) for item in cycle]),
            pickup=pickup,
            log_limits=_log_limits(cycle, logs),
            usual_sigmas_us=np.array([upper_median(sigmas, 0.0) for sigmas in sigmas_us]),
            usual_width_us=upper_median(detected, analyzer.peak_fwhm_ns) * 1e-3,
            log_range=max(float(np.ptp(logs)) + _LOG_RANGE_MARGIN if logs.size else 0.0, _MIN_LOG_RANGE),
        )

    def gains_by_rank(self) -> Floats:
        """Guess each condition's log gain before any ion is known: the strongest peaks are the same ions."""
        logs = self.log_intensity[self.by_strength].tolist()
        ranked = [
            [log for log in logs[start:stop] if not math.isnan(log)]
            for start, stop in pairwise(self.bounds.tolist())
        ]
        count = max(1, min(map(len, filter(None, ranked)), default=0) // 2)
        tops = [sum(logs[:count]) / count for logs in ranked]
        mean = sum(tops) / max(sum(map(bool, ranked)), 1)
        return np.array([top - mean if logs else 0.0 for top, logs in zip(tops, ranked, strict=True)])

    def strongest(self, c: int, count: int, among: Bools) -> Ints:
        """Return so many of condition c's strongest peaks, in order of time."""
        ranked = self.by_strength[self.bounds[c] : self.bounds[c + 1]]
        (peaks := ranked[among[ranked]][:count]).sort()
        return peaks


def _log_limits(cycle: Sequence[Candidates], logs: Floats) -> Floats:
    """Return each condition's log detection limit. Where none is stated, the weakest peak stands for it."""
    weakest = logs.min() - (logs.max() - logs.min()) / logs.size if logs.size else np.nan
    limits = [np.log(limit) if (limit := item.peaks.detection_limit) else weakest for item in cycle]
    blind = [len(item.peaks) > 0 and bool(np.isnan(item.peaks.intensity).all()) for item in cycle]
    return np.where(blind, np.nan, limits)


def _density(item: Candidates, widths_us: Floats, analyzer: Analyzer, tuning: Tuning) -> Floats:
    """Estimate the density at each peak from its sqrt(N) nearest neighbours, mixed with the mean density."""
    times, count = item.peaks.tof_us, len(item.peaks)
    if not count:
        return np.zeros(0)
    low, high = map(math.sqrt, analyzer.mz_range)
    lapped = item.condition.lapping_us > 0 and analyzer.b_us > 0
    usual_span_us = analyzer.b_us * math.sqrt(low * high) if lapped else analyzer.a_us * (high - low)
    mean = count / max(usual_span_us, times[-1] - times[0])
    if count == 1:
        return np.array([mean])
    rank, neighbours = np.arange(count), max(_MIN_NEIGHBOURS, math.isqrt(count))
    left, right = np.maximum(rank - neighbours, 0), np.minimum(rank + neighbours, count - 1)
    # Peaks are at least a width apart, and a tight group still has room for more around it.
    local = (right - left) / (times[right] - times[left] + (right - left + _ROOM_WIDTHS) * widths_us.max())
    return np.asarray(tuning.local_density_share * local + (1 - tuning.local_density_share) * mean)
