import numpy as np

from unlap import Peaks, Spectrum
from unlap.plots.spectrum import STATUS_COLOURS, Label, SpectrumPlot, thin


def test_thinning_keeps_a_spike_and_a_zoom_has_every_sample():
    values = np.zeros(1_000_000)
    values[123_457] = 9
    spectrum = Spectrum(0, 1, values)
    times, thinned = thin(spectrum, (0, 1000), 1000)
    assert (thinned.size, thinned.max()) == (2000, 9)
    assert abs(times[thinned.argmax()] - 123.457) < 1
    times, zoomed = thin(spectrum, (123.4, 123.5), 1000)
    assert np.allclose(np.diff(times), 0.001)
    assert np.isclose(times[zoomed.argmax()], 123.457)


def test_labels_of_crowded_peaks_do_not_touch():
    colour, peaks = STATUS_COLOURS["validated"], Peaks([1, 1.0001, 1.0002, 2])
    plot = SpectrumPlot("", None, peaks)
    plot.show(None, peaks, [Label(time, "x", colour, "", 0) for time in peaks.tof_us], (1, 2), pixels=1000)
    places = np.array(plot._labels[colour].data["x"])
    assert places.size == 4
    assert np.diff(places).min() * 1000 > 12
    assert 1 < places.min() < places.max() < 2
