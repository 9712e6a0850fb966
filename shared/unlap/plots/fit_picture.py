"""Works out the curves and points that show a fitted spectrum. Bokeh and Matplotlib then draw the same."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy  # which loads each of its parts only on the first use

from unlap.model.arrays import Floats, Ints
from unlap.peaks.model import SpectrumFit
from unlap.plots.labels import Label
from unlap.plots.spectrum import FLIGHT_TIME
from unlap.plots.style import NEUTRAL
from unlap.plots.thin import Window

_BINS_PER_WIDTH = 6  # enough to see a peak's shape, with enough ions in each bin to see the fit
_BEFORE_WIDTHS, _AFTER_WIDTHS = 5, 8  # so much is shown around a peak, whose tail lies behind it
_MARGIN = 0.02  # and this share of the whole window
_COARSE_BINS = 10_000  # away from the peaks, bins are joined until the spectrum has about so many
_MAX_FINE_PEAKS, _MAX_COMPONENTS = 500, 40  # the strongest peaks get fine bins, and a curve of their own
_LEAST_DRAWN = 1e-5  # a component is drawn where it exceeds this share of its height
_LEAST_EXPECTED = 0.02  # counts in a bin; a lone ion on an empty background is no infinite surprise


@dataclass(frozen=True, slots=True, eq=False)
class Curve:
    x: Floats
    y: Floats
    colour: str = NEUTRAL


@dataclass(frozen=True, slots=True, eq=False)
class PointsPanel:
    """Measured points with their errors, and the `lines` that were fitted to them."""

    title: str
    x_label: str
    y_label: str
    x: Floats
    y: Floats
    sigma: Floats
    lines: tuple[Curve, ...]


@dataclass(frozen=True, slots=True, eq=False)
class FitPicture:
    """A spectrum in bins between `edges`, with its fit. Each component stands on the baseline.

    A joined bin shows its mean over the width of a fine one, so heights can be compared everywhere.
    `window` is the span that holds the peaks.
    """

    title: str
    x_label: str
    y_label: str
    logarithmic: bool
    edges: Floats
    data: Floats
    total: Floats
    baseline: Floats
    components: tuple[Curve, ...]
    residual_label: str
    residuals: Floats
    labels: tuple[Label, ...]
    window: Window

    @property
    def centres(self) -> Floats:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def floor(self) -> float:
        """The foot of a logarithmic axis: half of the least value that a fine bin shows."""
        fine = self.data[(np.diff(self.edges) < 1.5 * np.median(np.diff(self.edges))) & (self.data > 0)]
        return (
            max(float(np.median(np.sort(fine)[: fine.size // 10 + 1])) / 2, 1e-6 * fine.max())
            if fine.size
            else 0.5
        )


def fit_picture(fit: SpectrumFit, labels: Sequence[Label], title: str) -> FitPicture:
    """Bin a fitted spectrum for the eye. There is one label for each peak, at its flight time."""
    spectrum, peaks, signal = fit.spectrum, fit.peaks, fit.signal
    width = float(np.median(peaks.fwhm_ns)) / spectrum.bin_ns if len(peaks) else len(spectrum) / 50
    joined, strongest = max(round(width / _BINS_PER_WIDTH), 1), np.argsort(-peaks.intensity, kind="stable")
    at = (peaks.tof_us - spectrum.start_us) * 1e3 / spectrum.bin_ns
    bounds = _bounds(len(spectrum), joined, at[strongest[:_MAX_FINE_PEAKS]], width)
    per_fine_bin = joined / np.diff(bounds)

    def binned(values: Floats) -> Floats:
        return np.add.reduceat(values, bounds[:-1]) * per_fine_bin

    def on_axis(sample: Floats) -> Floats:
        tof_us = spectrum.start_us + sample * spectrum.bin_ns * 1e-3
        return (tof_us / spectrum.us_per_root_mz) ** 2 if spectrum.us_per_root_mz else tof_us

    counting = bool(signal and signal.counting and signal.scale > 0 and spectrum.values.min() >= 0)
    if not counting:  # a waveform's samples are averaged, since their sum has no unit that people use
        per_fine_bin = per_fine_bin / joined
    edges, (data, total, baseline) = (
        on_axis(bounds.astype(float) - 0.5),
        map(binned, (spectrum.values, fit.total(), fit.baseline())),
    )
    centres, components = (edges[1:] + edges[:-1]) / 2, []
    for peak in np.sort(strongest[:_MAX_COMPONENTS]).tolist():
        curve = binned(fit.component(peak))
        shown = np.abs(curve) > _LEAST_DRAWN * np.abs(curve).max()
        components.append(Curve(centres[shown], (baseline + curve)[shown], labels[peak].colour))
    if counting and signal:
        to_counts = 1 / (per_fine_bin * signal.scale)
        residual_label, residuals = (
            "residual (\u03c3)",
            _deviance_residuals(data * to_counts, total * to_counts),
        )
    else:
        residual_label, residuals = "residual", data - total
    span = np.array(
        [at.min() - _BEFORE_WIDTHS * width, at.max() + _AFTER_WIDTHS * width] if at.size else [0, np.inf]
    )
    span += np.array([-_MARGIN, _MARGIN]) * min(np.ptp(span), len(spectrum))
    start, end = on_axis(span.clip(-0.5, len(spectrum) - 0.5)).tolist()
    step = "bin" if spectrum.us_per_root_mz else f"{joined * spectrum.bin_ns:.3g} ns"
    return FitPicture(
        title=title,
        x_label="m/z (Da/e)" if spectrum.us_per_root_mz else FLIGHT_TIME,
        y_label=f"{spectrum.unit} per {step}" if counting else spectrum.unit,
        logarithmic=counting,
        edges=edges,
        data=data,
        total=total,
        baseline=baseline,
        components=tuple(components),
        residual_label=residual_label,
        residuals=residuals,
        labels=tuple(replace(label, x=x) for label, x in zip(labels, on_axis(at).tolist(), strict=True)),
        window=(start, end),
    )


def _bounds(samples: int, joined: int, peaks: Floats, width: float) -> Ints:
    """Return the first sample of each bin, and the end: fine bins near the peaks, and coarse ones between."""
    count = max(samples // joined, 1)
    reach = np.arange(-np.ceil(_BEFORE_WIDTHS * width / joined), np.ceil(_AFTER_WIDTHS * width / joined) + 1)
    fine = (np.round(peaks / joined)[:, None] + reach).clip(0, count - 1).astype(np.int64)
    return np.append(np.union1d(fine, np.arange(0, count, max(count // _COARSE_BINS, 1))) * joined, samples)


def _deviance_residuals(counts: Floats, expected: Floats) -> Floats:
    """Return Poisson's deviance residuals, which scatter by about 1 even where the counts are few."""
    expected = np.maximum(expected, _LEAST_EXPECTED)
    deviance = 2 * (scipy.special.xlogy(counts, counts / expected) - counts + expected)
    return np.asarray(np.sign(counts - expected) * np.sqrt(deviance.clip(0)))
