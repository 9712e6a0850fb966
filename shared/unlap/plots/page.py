"""Figures as one HTML file that needs no network."""

from collections.abc import Sequence

from bokeh.embed import file_html
from bokeh.layouts import column
from bokeh.resources import INLINE

from unlap.model.spectrum import Peaks, Spectrum
from unlap.plots.spectrum import Label, SpectrumPlot

_COLUMNS = 50_000  # with no server to ask, a zoom shows only what the file holds


def spectra_page(title: str, panels: Sequence[tuple[str, Spectrum | None, Peaks, Sequence[Label]]]) -> str:
    figures = []
    for name, spectrum, peaks, labels in panels:
        plot = SpectrumPlot(name, spectrum, peaks)
        plot.show(spectrum, peaks, labels, columns=_COLUMNS)
        figures.append(plot.figure)
    return file_html(column(figures, sizing_mode="stretch_width"), INLINE, title)
