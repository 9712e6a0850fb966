"""Peak finding, whole: from a spectrum to flagged peaks in units of time."""

import numpy as np

from unlap.model.errors import InputError
from unlap.model.spectrum import MAX_PEAKS, Peaks, Spectrum
from unlap.peaks.detect import THRESHOLD, detect
from unlap.peaks.fit import BROAD, Fitter, Group
from unlap.peaks.signal import Signal, prepare

_LEAST_SAMPLES = 8


def find_peaks(spectrum: Spectrum) -> Peaks:
    """The peaks of a histogram or waveform. Polarity, baseline, noise and shape come from the data.

    `tof_us` is the apex of the fitted shape and `intensity` its area, tails included. The flags are
    `saturated` (a flat top), `edge` (cut by the end of the record), `overlapped` (another peak within
    one and a half widths) and `broad` (much wider than the others, so perhaps a blend).
    """
    if not isinstance(spectrum, Spectrum):
        raise InputError(f"find_peaks takes a spectrum, not {type(spectrum).__name__}; is this a peak table?")
    window_us = (spectrum.start_us, spectrum.end_us)
    signal = prepare(spectrum) if spectrum.values.size >= _LEAST_SAMPLES else None
    candidates = detect(signal) if signal else []
    if len(candidates) > MAX_PEAKS:
        raise InputError(f"the spectrum has {len(candidates)} peaks, more than the limit of {MAX_PEAKS}")
    rows = []
    if signal and candidates:
        fitter = Fitter(signal)
        rows = [
            _measure(fitter, group, i)
            for group in fitter.fit_all(candidates)
            for i in range(len(group.peaks))
        ]
    if signal is None or not rows:
        note = "no peak stands out of the noise" if np.ptp(spectrum.values) else "the spectrum is empty"
        return Peaks([], window_us=window_us, notes=(*spectrum.notes, note))
    place, sigma, width, area, area_sigma = np.array(sorted(rows)).T
    bin_ns = spectrum.bin_ns * signal.merged
    return Peaks(
        spectrum.start_us + (place * bin_ns + (signal.merged - 1) / 2 * spectrum.bin_ns) * 1e-3,
        sigma_ns=sigma * bin_ns,
        fwhm_ns=width * bin_ns,
        intensity=area,
        intensity_sigma=area_sigma,
        flags=_flags(signal, place, width),
        window_us=window_us,
        detection_limit=_detection_limit(fitter),
        notes=spectrum.notes,
    )


def _measure(fitter: Fitter, group: Group, index: int) -> tuple[float, float, float, float, float]:
    """Place, its uncertainty, width, area and its uncertainty, in bins."""
    signal = fitter.signal
    area, place, log_width = group.peaks[index].tolist()
    width = float(np.exp(log_width))
    if (top := _flat_top(signal, place)) is not None:
        return _measure_flat_top(signal, *top)
    area_sigma, sigma, _ = np.sqrt(np.abs(group.variances[index]) * fitter.misfit(group, place, width))
    if min(place, signal.values.size - 1 - place) < width / 2:  # the apex may lie outside the record
        sigma, area_sigma = max(sigma, width / 2), max(area_sigma, area / 2)
    if width < 1.5:  # a peak within one bin may lie anywhere in it
        sigma = max(sigma, (1.5 - width) / np.sqrt(12))
    return place, float(sigma), width, area, float(area_sigma)


def _flat_top(signal: Signal, place: float) -> tuple[float, float] | None:
    return next(((first, last) for first, last in signal.flat_tops if first - 1 <= place <= last + 1), None)


def _measure_flat_top(signal: Signal, first: float, last: float) -> tuple[float, float, float, float, float]:
    """What was recorded, since a fit would have to invent the rest. The area is a lower limit."""
    middle, length = (first + last) / 2, last - first + 1
    reach = length / 2 + 2 * signal.width
    span = slice(max(int(middle - reach), 0), int(middle + reach) + 1)
    net = signal.values[span] - signal.baseline[span]
    return (
        middle,
        length / 4,
        float(np.count_nonzero(net > net.max() / 2)),
        float(net.sum()),
        float(net.sum()),
    )


def _flags(signal: Signal, place: np.ndarray, width: np.ndarray) -> tuple[tuple[str, ...], ...]:
    gaps = np.diff(place, prepend=-np.inf, append=np.inf)
    tests = {
        "saturated": [_flat_top(signal, at) is not None for at in place],
        "edge": np.minimum(place, signal.values.size - 1 - place) < width,
        "overlapped": np.minimum(gaps[:-1], gaps[1:]) < 1.5 * width,
        "broad": width > BROAD * np.median(width),
    }
    return tuple(tuple(flag for flag, test in tests.items() if test[i]) for i in range(place.size))


def _detection_limit(fitter: Fitter) -> float:
    """The area that is found about half the time, away from other peaks."""
    signal = fitter.signal
    variance = (
        2
        * fitter.width
        * (
            fitter.floor
            + signal.counting * float(signal.baseline[:: signal.baseline.size // 1000 + 1].mean())
        )
    )
    return float(THRESHOLD * np.sqrt(variance) + 10 * signal.counting)
