"""The live page, one for each browser tab: spectra, assignments and trends."""

import time
from functools import partial
from typing import Any

import panel as pn
from bokeh.events import RangesUpdate
from bokeh.layouts import column, row

from unlap.bus.frames import AcquisitionFrame, ResultFrame
from unlap.model.spectrum import Peaks
from unlap.plots.spectrum import SpectrumPlot, extent_us, labels_of
from unlap_dashboard import summary
from unlap_dashboard.feed import Feed, Live
from unlap_dashboard.trends import TrendPlot

_PULL_MS = 250
_TREND_GRID = {"display": "grid", "grid-template-columns": "repeat(auto-fill, minmax(min(330px, 100%), 1fr))"}


class LivePage:
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._shown: Live | None = None
        self._plots: dict[tuple[str, str, bool], SpectrumPlot] = {}
        self._windows: dict[tuple[str, str, bool], tuple[float, float]] = {}
        self._trend_plots: dict[tuple[str, str, str], TrendPlot] = {}
        self._heading, self._table = _text(""), _text("")
        self._choice = pn.widgets.Select(label="Instrument", visible=False, margin=(4, 0))
        self._spectra = column(sizing_mode="stretch_width")
        self._trends = row(sizing_mode="stretch_width", styles=_TREND_GRID)
        self._trends_title = _text(
            summary.section("Trends", "each target's signal; hollow where unconfirmed")
        )
        self._body = pn.Column(
            _text(
                summary.section(
                    "Spectra", "ion (lap); * a shared peak, ? unconfirmed, ✗ failed; drag to zoom"
                )
            ),
            pn.pane.Bokeh(self._spectra, sizing_mode="stretch_width", margin=0),
            self._trends_title,
            pn.pane.Bokeh(self._trends, sizing_mode="stretch_width", margin=0),
            _text(
                summary.section("Assignments", "laps are in the order of the spectra; ? marks a suggestion")
            ),
            self._table,
            sizing_mode="stretch_width",
            visible=False,
        )
        frame = {"max-width": "1500px", "margin": "0 auto", "padding": "8px 16px 32px"}
        self.layout = pn.Column(
            self._heading, self._choice, self._body, sizing_mode="stretch_width", styles=frame
        )
        self._wanted = pn.state.session_args.get("instrument", [b""])[0].decode(errors="replace")
        self.pull()
        pn.state.onload(self._start_pulling)  # any earlier, and Panel loses updates

    def _start_pulling(self) -> None:
        pn.state.add_periodic_callback(self.pull, _PULL_MS)

    def pull(self) -> None:
        snapshot = self._feed.snapshot
        if (names := sorted(snapshot.instruments)) != self._choice.options:
            chosen = next((name for name in (self._choice.value, self._wanted) if name in names), None)
            self._choice.param.update(options=names, value=chosen or names[0], visible=len(names) > 1)
        live = snapshot.instruments.get(self._choice.value)
        self._heading.object = summary.heading(live, snapshot.trouble, time.time())
        if live is None or live is self._shown:
            return
        before, self._shown = self._shown, live
        with pn.io.hold():
            self._body.visible = True
            if before is None or before.frame is not live.frame:
                self._show_spectra(live.frame)
                self._table.object = summary.table(live.frame)
            if before is None or before.trends is not live.trends:
                self._show_trends(live)

    def _show_spectra(self, frame: ResultFrame) -> None:
        plots = {}
        for one in frame.acquisitions:
            key, peaks = _key(one), one.peaks or Peaks([])
            plot, (start, end) = self._plots.get(key), extent_us(one.spectrum, peaks)
            slack = 0.04 * (end - start)
            if plot is None or start < plot.extent_us[0] - slack or end > plot.extent_us[1] + slack:
                eject = f"ejection at {one.condition.eject_us:g} µs" if one.condition.eject_us else "no laps"
                eject = (
                    "ions at the time that a flight with no lap would take" if one.condition.pickup else eject
                )
                plot = SpectrumPlot(f"{one.condition.name} · {eject}", one.spectrum, peaks)
                plot.figure.on_event(RangesUpdate, partial(self._zoom, key))
                self._windows.pop(key, None)
            plots[key] = plot
            self._draw(plot, one, frame)
        self._plots = plots
        self._spectra.children = [plot.figure for plot in plots.values()]

    def _draw(self, plot: SpectrumPlot, one: AcquisitionFrame, frame: ResultFrame) -> None:
        labels = labels_of(frame.assignment["ions"], one.condition.name)
        plot.show(one.spectrum, one.peaks or Peaks([]), labels, self._windows.get(_key(one)), _pixels(plot))

    def _zoom(self, key: tuple[str, str, bool], event: Any) -> None:
        if self._shown is None or key not in self._plots or not event.x0 < event.x1:
            return
        self._windows[key] = (event.x0, event.x1)
        for one in self._shown.frame.acquisitions:
            if _key(one) == key:
                self._draw(self._plots[key], one, self._shown.frame)

    def _show_trends(self, live: Live) -> None:
        plots = {}
        for formula, (unit, points) in live.trends.items():
            key = (live.frame.header.instrument, formula, unit)
            plots[key] = self._trend_plots.get(key) or TrendPlot(formula, unit)
            plots[key].show(points)
        self._trend_plots = plots
        self._trends.children = [plot.figure for plot in plots.values()]
        self._trends_title.visible = bool(plots)


def _key(one: AcquisitionFrame) -> tuple[str, str, bool]:
    return one.header.instrument, f"{one.condition.name} {one.condition.eject_us}", one.spectrum is None


def _pixels(plot: SpectrumPlot) -> int:
    try:
        return min(max(int(plot.figure.inner_width), 200), 4000)
    except ValueError:  # the browser has not laid it out yet
        return 1200


def _text(html: str) -> Any:
    return pn.pane.HTML(
        html,
        stylesheets=[summary.STYLE],
        sizing_mode="stretch_width",
        margin=(10, 0, 2, 0),
        disable_math=True,
    )
