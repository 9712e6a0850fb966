"""One condition's lap-superimposed spectrum, with a label on each assigned peak."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, HoverTool, Range1d
from bokeh.plotting import figure
from scipy.optimize import isotonic_regression

from unlap.model.arrays import Floats
from unlap.model.spectrum import Peaks, Spectrum

STATUS_COLOURS = {"validated": "#0b6e4f", "unconfirmed": "#946200", "failed": "#b3261e", "absent": "#5f6b76"}
STATUS_MARKS = {"validated": "✓", "unconfirmed": "?", "failed": "✗", "absent": "\u2013"}

_TRACE = "#3b5b7a"
_LABEL_PIXELS = 13
_LABELS_FROM = 0.56  # of the height: the spectrum stays below


@dataclass(frozen=True, slots=True)
class Label:
    tof_us: float
    text: str
    colour: str
    detail: str
    rank: float


def ion_name(ion: dict[str, Any]) -> str:
    return str(ion["formula"] or f"{ion['mz']:.3f}")


def labels_of(ions: Sequence[dict[str, Any]], condition: str) -> list[Label]:
    """From the ions of an assign document. Where labels do not all fit, targets and strong ions stay."""
    return [
        Label(
            peak["tof_us"],
            f"{ion_name(ion)} ({peak['lap']})"
            + ("*" if peak["shared"] else "")
            + ("" if ion["status"] == "validated" else f" {STATUS_MARKS[ion['status']]}"),
            STATUS_COLOURS[ion["status"]],
            f"m/z {ion['mz']:.5f}, lap {peak['lap']}, {ion['status']}",
            np.log1p(peak["intensity"] or 0) + 1000 * bool(ion["formula"]),
        )
        for ion in ions
        for peak in ion["peaks"]
        if peak["condition"] == condition
    ]


def thin(spectrum: Spectrum, window_us: tuple[float, float], columns: int) -> tuple[Floats, Floats]:
    """The least and the greatest value of each column of the window, so that no spike is lost."""
    first, last = ((np.array(window_us) - spectrum.start_us) * 1e3 / spectrum.bin_ns).clip(
        0, spectrum.values.size
    )
    first = max(int(first) - 1, 0)
    values = spectrum.values[first : int(last) + 2]
    at = np.arange(values.size)
    if values.size > 2 * columns:
        starts = np.linspace(0, values.size, columns, endpoint=False).astype(np.int64)
        at = np.repeat(starts + values.size // (2 * columns), 2)
        values = np.column_stack(
            (np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts))
        ).ravel()
    return spectrum.start_us + (first + at) * spectrum.bin_ns * 1e-3, values


class SpectrumPlot:
    """The figure stays and only its data is replaced, so that a zoom outlives an update.

    Counts go on a logarithmic scale, since a trace gas is a million times weaker than air.
    """

    def __init__(self, title: str, spectrum: Spectrum | None, peaks: Peaks) -> None:
        self.logarithmic = spectrum is not None and spectrum.unit == "counts"
        self.extent_us = extent_us(spectrum, peaks)
        self._x, self._y = Range1d(start=self.extent_us[0], end=self.extent_us[1]), Range1d(start=1, end=10)
        self._trace = ColumnDataSource({"x": [], "y": []})
        self._sticks = ColumnDataSource({"x": [], "top": []})
        # One source for each colour: BokehJS 3.9 throws when text with a column of colours gains rows.
        empty: dict[str, Any] = {key: [] for key in ("x", "xs", "ys", "text", "detail")}
        self._labels = {colour: ColumnDataSource(empty) for colour in STATUS_COLOURS.values()}
        self.figure: Any = figure(
            title=title,
            height=270,
            sizing_mode="stretch_width",
            x_range=self._x,
            y_range=self._y,
            y_axis_type="log" if self.logarithmic else "linear",
            x_axis_label="flight time (µs)",
            y_axis_label=spectrum.unit if spectrum else "intensity",
            tools="xpan,xbox_zoom,xwheel_zoom,reset",
            active_drag="xbox_zoom",
            min_border_left=70,
        )
        self._draw()

    def _draw(self) -> None:
        plot = self.figure
        plot.toolbar.logo, plot.grid.visible, plot.outline_line_color = None, False, "#d8dee4"
        plot.axis.axis_label_text_font_style = "normal"
        plot.axis.minor_tick_line_color = None
        plot.extra_y_ranges = {"labels": Range1d(start=0, end=1)}
        plot.extra_y_scales = {"labels": plot.x_scale.clone()}
        plot.line("x", "y", source=self._trace, color=_TRACE)
        plot.segment("x", 0, "x", "top", source=self._sticks, color=_TRACE, line_width=2)
        style = {"text_font_size": "11px", "text_baseline": "middle", "angle": np.pi / 2}
        marks = []
        for colour, source in self._labels.items():
            on_labels = {"source": source, "y_range_name": "labels", "color": colour}
            marks.append(plot.multi_line("xs", "ys", line_alpha=0.45, **on_labels))
            marks.append(plot.text("x", _LABELS_FROM + 0.01, "text", **style, **on_labels))
        plot.add_tools(HoverTool(renderers=marks, tooltips="@detail", visible=False))

    def show(
        self,
        spectrum: Spectrum | None,
        peaks: Peaks,
        labels: Sequence[Label],
        window_us: tuple[float, float] | None = None,
        pixels: int = 1200,
        columns: int | None = None,
    ) -> None:
        window_us = window_us or self.extent_us
        if spectrum is None:
            known = not np.isnan(peaks.intensity).all()
            heights = np.nan_to_num(peaks.intensity) if known else np.ones(len(peaks))
            self._sticks.data = {"x": peaks.tof_us, "top": heights}
            self.figure.yaxis.axis_label = "intensity" if known else "peaks (no intensities)"
            self.figure.yaxis.major_label_text_alpha = float(known)
            low, high = 0.0, float(heights.max(initial=0))
        else:
            times, values = thin(spectrum, window_us, columns or pixels)
            values = np.maximum(values, 0.5) if self.logarithmic else values
            self._trace.data = {"x": times, "y": values.astype(np.float32)}
            low, high = (0.5 if self.logarithmic else float(values.min())), float(values.max())
            heights = values
        scale = np.log10 if self.logarithmic else np.asarray
        span = max(float(scale(high) - scale(low)), 1e-30 if high > low else 1) / (_LABELS_FROM - 0.08)
        self._y.update(start=low, end=low * 10**span if self.logarithmic else low + span)
        self.figure.yaxis.bounds = (low, high) if high > low else "auto"
        places = peaks.tof_us if spectrum is None else times
        self._label(labels, window_us, pixels, places, (scale(heights) - scale(low)) / span)

    def _label(
        self,
        labels: Sequence[Label],
        window_us: tuple[float, float],
        pixels: int,
        places: Floats,
        heights: Floats,
    ) -> None:
        """Each label goes as near to its peak as it can without touching the next, with a line down to it."""
        start, end = window_us
        pitch = (end - start) * _LABEL_PIXELS / pixels
        inside = sorted((one for one in labels if start <= one.tof_us <= end), key=lambda one: -one.rank)
        shown = sorted(inside[: int(0.6 * pixels / _LABEL_PIXELS)], key=lambda one: one.tof_us)
        times, steps = np.array([one.tof_us for one in shown]), np.arange(len(shown)) * pitch
        spread = isotonic_regression(times - steps).x if shown else times
        spread = spread.clip(start + pitch, end - pitch * len(shown)) + steps
        tops = [heights[np.abs(places - time) <= pitch / 6].max(initial=0) + 0.015 for time in times]
        for colour, source in self._labels.items():
            rows = [row for row in zip(shown, spread.tolist(), tops, strict=True) if row[0].colour == colour]
            if rows or source.data["x"]:
                source.data = {
                    "x": [x for _, x, _ in rows],
                    "xs": [[one.tof_us, one.tof_us, x] for one, x, _ in rows],
                    "ys": [[float(top), _LABELS_FROM - 0.06, _LABELS_FROM] for _, _, top in rows],
                    "text": [one.text for one, _, _ in rows],
                    "detail": [one.detail for one, _, _ in rows],
                }


def extent_us(spectrum: Spectrum | None, peaks: Peaks) -> tuple[float, float]:
    if spectrum is not None:
        return spectrum.start_us, spectrum.end_us + spectrum.bin_ns * 1e-3
    first, last = (float(peaks.tof_us[0]), float(peaks.tof_us[-1])) if len(peaks) else (0.0, 1.0)
    margin = max(0.05 * (last - first), 0.05)
    return first - margin, last + margin
