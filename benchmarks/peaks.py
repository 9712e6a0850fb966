"""Peak finding beside scipy.signal.find_peaks and the OpenMS picker: speed, and accuracy on tailing peaks."""

from functools import partial

import numpy as np
import pyopenms
from scipy import ndimage, signal

import unlap
from drawn_spectra import APEX, FORMS, bins, draw
from measure import report, seconds


def spectrum(size: int, count: int, seed: int = 1) -> tuple[unlap.Spectrum, np.ndarray]:
    """Drawn ion by ion: 10 ns peaks of 100 to 100,000 ions, a tenth of them in a 15 ns tail."""
    rng = np.random.default_rng(seed)
    centres = (np.arange(count) + rng.uniform(0.3, 0.7, count)) * size / count
    times = np.repeat(centres, (10 ** rng.uniform(2, 5, count)).astype(int))
    times += rng.normal(0, 10 / 2.355, times.size) + rng.exponential(15, times.size) * (
        rng.random(times.size) < 0.1
    )
    counts = np.bincount(np.rint(times).astype(int), minlength=size)[:size] + rng.poisson(0.2, size)
    return unlap.Spectrum(0, 1, counts), centres


def as_waveform(data: unlap.Spectrum) -> unlap.Spectrum:
    """The same ions as falling pulses on an offset, with a digitizer's noise."""
    noise = np.random.default_rng(2).normal(0, 1e-3, len(data))
    return unlap.Spectrum(0, 1, 0.01 - 1e-3 * data.values + noise, "volts")


def by_unlap(data: unlap.Spectrum) -> np.ndarray:
    return unlap.find_peaks(data).tof_us * 1e3


def by_scipy(data: unlap.Spectrum) -> np.ndarray:
    """Told the width and a suitable threshold, which unlap has to find."""
    return signal.find_peaks(ndimage.gaussian_filter1d(data.values, 3), height=2, prominence=2)[0].astype(
        float
    )


def by_openms(data: unlap.Spectrum) -> np.ndarray:
    """PeakPickerHiRes, on the same smoothed data and with the same threshold as scipy."""
    profile, picked = pyopenms.MSSpectrum(), pyopenms.MSSpectrum()
    profile.set_peaks((np.arange(len(data), dtype=float), ndimage.gaussian_filter1d(data.values, 3)))
    pyopenms.PeakPickerHiRes().pick(profile, picked)
    positions, heights = picked.get_peaks()
    return positions[heights > 2]


METHODS = {"unlap": by_unlap, "  scipy.signal.find_peaks": by_scipy, "  OpenMS PeakPickerHiRes": by_openms}


def errors_and_false_peaks() -> None:
    """Five peaks of 300 to 20,000 ions, and then noise alone, in the forms in which labs keep counts."""
    centres, areas = np.array([500.3, 1200.7, 1900.1, 2600.5, 3300.9]), [20000, 3000, 1000, 500, 300]
    for form in FORMS:
        rng, pulls, false, in_noise = np.random.default_rng(1), [], 0, 0
        for background in (0.01, 0.05, 0.5, 5) * 50:
            peaks = unlap.find_peaks(draw(rng, form, zip(centres, areas, strict=True), background=background))
            misses = bins(peaks)[:, None] - centres - APEX
            pulls += list((misses / peaks.sigma_ns[:, None])[:, 1:][np.abs(misses[:, 1:]) < 5])
            false += int(np.sum(np.abs(misses).min(axis=1) >= 5))
            in_noise += len(unlap.find_peaks(draw(rng, form, [], background=background)))
        rms = np.sqrt(np.mean(np.square(pulls)))
        result = (
            f"{len(pulls)} of 800 weak found, {rms:.2f} sigma rms; {false} false, {in_noise} in noise alone"
        )
        report(f"200 spectra, {form}", result, "", None)


def close_pairs() -> None:
    """Two peaks 0.7 widths apart, of which the later has 30% of the ions, beside five single ones."""
    others = [(300, 5e3), (600, 3e3), (900, 8e3), (2100, 2e3), (2500, 6e3)]
    for area in (300, 1000, 3000):
        rng, parted, flagged = np.random.default_rng(1), 0, 0
        for _ in range(100):
            peaks = unlap.find_peaks(draw(rng, "counts", [*others, (1500, 0.7 * area), (1507, 0.3 * area)]))
            rows = np.flatnonzero(np.abs(bins(peaks) - 1500) < 30)
            parted, flagged = (
                parted + (rows.size == 2),
                flagged + (rows.size == 1 and "blend" in peaks.flags[rows[0]]),
            )
        report(f"100 pairs of {area} ions", f"{parted} parted, {flagged} flagged", "", None)


if __name__ == "__main__":
    for size, count in ((15_000, 30), (1_000_000, 30), (1_000_000, 200)):
        data, centres = spectrum(size, count)
        for name, method in METHODS.items():
            errors = np.abs(method(data)[:, None] - centres)
            found, false = errors.min(axis=0) < 5, int(np.sum(errors.min(axis=1) >= 5))
            rms = np.sqrt(np.mean(errors.min(axis=0)[found] ** 2))
            taken_ms = seconds(partial(method, data)) * 1e3
            timed = method is by_unlap and size == 1_000_000
            result = f"{taken_ms:.1f} ms; {found.sum()} found, {false} false, {rms:.2f} ns rms"
            report(f"{name}, {size} bins, {count} peaks", result, "20 ms", taken_ms <= 20 if timed else None)
    data, centres = spectrum(1_000_000, 30)
    found, taken_ms = by_unlap(wave := as_waveform(data)), seconds(partial(by_unlap, wave)) * 1e3
    right = int(np.sum(np.abs(found[:, None] - centres).min(axis=1) < 5))
    result = f"{taken_ms:.1f} ms; {right} found, {found.size - right} false"
    report("unlap, waveform of 1000000 samples, 30 peaks", result, "20 ms", taken_ms <= 20)
    errors_and_false_peaks()
    close_pairs()
