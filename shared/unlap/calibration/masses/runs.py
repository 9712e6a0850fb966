"""A run is one spectrum's fitted peaks, with the errors that their shapes leave."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unlap.calibration.masses.compare import TimedFlight, formula_of
from unlap.config.instrument import Analyzer
from unlap.laps.candidates import WIDTHS_PER_SIGMA
from unlap.model.arrays import Floats, number_or_none
from unlap.model.flight import Flight
from unlap.model.spectrum import Peaks, Spectrum
from unlap.peaks.find import fit_spectrum
from unlap.peaks.model import SpectrumFit

# In widths, for a peak whose spectrum is not at hand: the error from its shape, alone and beside another.
_LISTED_SHAPE, _LISTED_OVERLAP = 0.003, 0.03
DISTORTED, _DISTORTED_SHAPE = {"saturated", "edge"}, 0.25  # flags that give a peak an error of so many widths
_LEAST_SHAPE = 5e-4  # in widths: the fit draws its shape from a table, and is not trusted to less
_TAIL_ERROR = 0.1  # the share to which a neighbour's fitted tail is known under a peak
_SKEW_REACH = 1.5  # in widths on either side: where a peak's shape is compared with the model
_MIN_SKEW_BINS = 2.5  # and at least so far on either side, which gives the five bins that it needs
_MAX_CHECKED = 100  # so many peaks' shapes are checked in one spectrum, since each is drawn over all of it


@dataclass(frozen=True, slots=True, eq=False)
class FittedRun:
    """These are the `peaks` of one condition. `correction` is the relative error of its drift correction.

    `laps` or else `eject_us` tells the ions' laps. `at_us` and `shape_us` are what the `fit` was made with.
    """

    name: str
    time: float
    peaks: Peaks
    fit: SpectrumFit | None = None
    laps: int | None = None
    eject_us: float | None = None
    correction: float = 0.0
    at_us: tuple[float, ...] = ()
    shape_us: float | None = None

    def fitted(self, spectrum: Spectrum, more_us: Sequence[float] = ()) -> "FittedRun":
        fit = fit_spectrum(spectrum, at_us=[*self.at_us, *more_us], shape_us=self.shape_us)
        return replace(self, peaks=fit.peaks, fit=fit)

    def timings(
        self, named: Sequence[tuple[int, str, int]], analyzer: Analyzer, first: int | None
    ) -> list[TimedFlight]:
        """Return a timing for each peak's index, name and lap. Shapes are set against the peak `first`."""
        peaks, rows = self.peaks, [row for row, _, _ in named]
        if self.fit and 0 < len(rows) <= _MAX_CHECKED:
            tallest = int(np.argmax(peaks.intensity))
            shape_ns, shared_ns = (
                _shape_ns(self.fit, rows, tallest if first is None else first),
                peaks.sigma_ns[tallest],
            )
        else:
            shares = [_LISTED_OVERLAP if "overlapped" in peaks.flags[row] else _LISTED_SHAPE for row in rows]
            shape_ns, shared_ns = np.nan_to_num(peaks.fwhm_ns[rows]) * shares, 0.0
        shape_ns = np.hypot(shape_ns, [_split_ns(peaks, row, named) for row in rows])
        distorted = np.array([bool(DISTORTED & set(peaks.flags[row])) for row in rows])
        shape_ns = np.hypot(shape_ns, _DISTORTED_SHAPE * distorted * np.nan_to_num(peaks.fwhm_ns[rows]))
        timings = []
        for (row, name, lap), shape in zip(named, shape_ns.tolist(), strict=True):
            flight = Flight(
                name, lap, float(peaks.tof_us[row]), number_or_none(peaks.sigma_ns[row]), self.name
            )
            sigma_ns = flight.sigma_ns or usual_sigma_ns(analyzer)
            timings.append(TimedFlight(flight, self.time, sigma_ns, shape, float(shared_ns), self.correction))
        return timings


def usual_sigma_ns(analyzer: Analyzer) -> float:
    """Return the error of a flight time that comes with none."""
    return max(analyzer.timing_sigma_ns, analyzer.peak_fwhm_ns / WIDTHS_PER_SIGMA)


def _split_ns(peaks: Peaks, row: int, named: Sequence[tuple[int, str, int]]) -> float:
    """Return half of how far a peak would move if a nameless one within its width were only its shape."""
    offsets_ns = (peaks.tof_us - peaks.tof_us[row]) * 1e3
    parts = np.abs(offsets_ns) < peaks.fwhm_ns[row]
    if parts.sum() > 1:
        parts[[other for other, name, _ in named if other != row and formula_of(name)]] = False
    areas = np.nan_to_num(peaks.intensity[parts])
    return abs(float(areas @ offsets_ns[parts] / areas.sum())) / 2 if areas.sum() else 0.0


def _shape_ns(fit: SpectrumFit, rows: list[int], first: int) -> Floats:
    """Return each peak's error from its neighbours' tails, and from a shape unlike that of peak `first`."""
    baseline, total = fit.baseline(), fit.total()
    shifts = {row: _shifts_ns(fit, row, baseline, total) for row in {*rows, first}}
    _, first_skew, first_noise = shifts[first]
    errors = []
    for tail, skew, noise in (shifts[row] for row in rows):
        unlike = max((skew - first_skew) ** 2 - noise**2 - first_noise**2, 0.0)
        errors.append(math.sqrt(tail**2 + unlike))
    return np.hypot(errors, _LEAST_SHAPE * fit.peaks.fwhm_ns[rows])


def _shifts_ns(fit: SpectrumFit, row: int, baseline: Floats, total: Floats) -> tuple[float, float, float]:
    """Return how far an error of the tails beneath moves a peak, and its centroid's miss with that's noise.

    The fit weighs a peak's flanks by their slope, and a centroid by their distance. The two agree but for
    noise if the shape is right.
    """
    spectrum, peaks = fit.spectrum, fit.peaks
    offsets_ns = (spectrum.tof_us - peaks.tof_us[row]) * 1e3
    near = np.abs(offsets_ns) <= max(_SKEW_REACH * peaks.fwhm_ns[row], _MIN_SKEW_BINS * spectrum.bin_ns)
    own, offsets_ns = fit.component(row)[near], offsets_ns[near]
    if own.size < 5 or not own.any():
        return 0.0, 0.0, 0.0
    misses, beneath = (spectrum.values - total)[near], (total - baseline)[near] - own
    slope = np.gradient(own, spectrum.bin_ns)
    variance = (
        np.abs(total[near]).clip(1e-3 * np.abs(own).max()) if spectrum.unit != "volts" else np.ones(own.size)
    )
    # The fit's own parameters are the area, the position and the width.
    design = np.column_stack((own, slope, own + offsets_ns * slope)) / np.sqrt(variance)[:, None]
    inverse = np.linalg.pinv(design)
    tail_ns = _TAIL_ERROR * abs(inverse[1] @ (beneath / np.sqrt(variance)))
    lever = offsets_ns / own.sum() * np.sqrt(variance)
    lever -= design @ (inverse @ lever)
    noise = peaks.sigma_ns[row] * np.linalg.norm(lever) / np.linalg.norm(inverse[1])
    return float(tail_ns), float(lever @ (misses / np.sqrt(variance))), float(noise)
