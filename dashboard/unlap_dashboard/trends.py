"""A target's signal over the last cycles."""

from typing import Any

import numpy as np
from bokeh.models import BasicTicker, BasicTickFormatter, ColumnDataSource, DatetimeTickFormatter
from bokeh.plotting import figure

from unlap.history.rows import Point
from unlap.plots.spectrum import STATUS_COLOURS
from unlap_dashboard.feed import TREND_POINTS


class TrendPlot:
    """A failed or absent point is a gap in the line, and an unconfirmed one is hollow."""

    def __init__(self, formula: str, unit: str) -> None:
        self._points = ColumnDataSource(_columns([]))
        self._last: Point | None = None
        self.figure: Any = figure(
            title=formula,
            height=170,
            sizing_mode="stretch_width",
            x_axis_type="datetime",
            x_axis_label="time (UTC)",
            y_axis_label=unit,
            toolbar_location=None,
            tools="",
        )
        plot: Any = self.figure
        clock: dict[str, Any] = dict.fromkeys(
            ("microseconds", "milliseconds", "seconds", "minsec"), "%H:%M:%S"
        )
        plot.xaxis.formatter = DatetimeTickFormatter(**clock, minutes="%H:%M", hours="%H:%M", context=None)
        plot.xaxis.ticker.desired_num_ticks = 3
        plot.yaxis.ticker, plot.yaxis.formatter = (
            BasicTicker(desired_num_ticks=4),
            BasicTickFormatter(precision=3),
        )
        plot.axis.axis_label_text_font_style, plot.axis.minor_tick_line_color = "normal", None
        plot.xgrid.visible, plot.outline_line_color = False, "#d8dee4"
        colour = STATUS_COLOURS["validated"]
        plot.segment("time", "low", "time", "high", source=self._points, color=colour, alpha=0.35)
        plot.line("time", "value", source=self._points, color=colour)
        plot.scatter("time", "value", source=self._points, size=4, line_color=colour, fill_color="fill")

    def show(self, points: list[Point]) -> None:
        """Sends only the new points, where it can."""
        if self._last in points:
            if new := points[points.index(self._last) + 1 :]:
                self._points.stream(_columns(new), rollover=TREND_POINTS)
        else:
            self._points.data = _columns(points)
        self._last = points[-1] if points else None


def _columns(points: list[Point]) -> dict[str, Any]:
    value, sigma = (
        np.array([getattr(point, name) for point in points], float) for name in ("value", "sigma")
    )
    return {
        "time": np.array([point.time * 1e3 for point in points]),
        "value": value,
        "low": value - sigma,
        "high": value + sigma,
        "fill": [STATUS_COLOURS["validated"] if point.status == "validated" else "white" for point in points],
    }
