"""Draws hadamard.png and pickup.png beside this file: `python docs/pictures/draw_decoding.py`."""

import numpy as np
from matplotlib.figure import Figure
from saving import save_drawings

import unlap
from unlap.simulate.records import GateFault, expected_record, transmission
from unlap.simulate.traces import PickUp, pickup_trace


def hadamard():
    instrument, rng = unlap.load_instrument("ht-tof"), np.random.default_rng(1)
    gate = transmission(instrument.hadamard, 2, GateFault(opening_ns=30))
    expected = expected_record(
        gate, 40, np.array([88.0, 132.5, 219.4]), np.array([900, 500, 120]), np.full(3, 120)
    )
    record = unlap.Spectrum(0, 40, rng.poisson(expected + 3))
    figure = Figure(figsize=(7, 5), layout="constrained")
    top, *others = figure.subplots(3)
    top.plot(record.tof_us[2500:2750], record.values[2500:2750], color="#555555", lw=1)
    top.set(title="10 µs of the record of three ions", ylabel="Counts")
    titles = ("The plain inverse: a slow gate gives each peak a negative echo", "The corrected spectrum")
    for axes, title, correction in zip(others, titles, (False, True), strict=True):
        spectrum = unlap.decode_hadamard(record, instrument, correction=correction).spectrum
        axes.plot(spectrum.tof_us, spectrum.values, color="#0072b2", lw=1)
        axes.set(title=title, ylabel="Counts", ylim=(-110, 520))
    others[-1].set_xlabel("Time (µs)")
    return figure


def pickup():
    instrument, rng = unlap.load_instrument("multum-icd"), np.random.default_rng(1)
    ions = {
        "He+": ("He$^+$", 300, "#009e73"),
        "N2+": ("N$_2^+$", 800, "#8e5aa8"),
        "CO2+": ("CO$_2^+$", 120, "#d55e00"),
    }
    mz, counts = np.array([(unlap.ion_mz(ion), count) for ion, (_, count, _) in ions.items()]).T
    figure = Figure(figsize=(7, 4), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    trace = pickup_trace(rng, instrument, 25, mz, counts, PickUp(noise=10, ringing=150))
    top.plot(trace.tof_us, trace.values * 1e6, color="#555555", lw=0.8)
    top.set(title="The trace", ylabel="µV")
    for i, (label, _, colour) in enumerate(ions.values()):
        own, none = (
            pickup_trace(rng, instrument, 25, mz[[i]], counts[[i]] * on, PickUp(noise=0)) for on in (1, 0)
        )
        label = f"{label}: {instrument.analyzer.law.period_us(mz[i]):.2f} µs"
        bottom.plot(own.tof_us, (own.values - none.values) * 1e6, color=colour, lw=1, label=label)
    bottom.set(title="Each ion's train, and its period", xlabel="Time (µs)", ylabel="µV", ylim=(-20, 680))
    bottom.legend(ncols=3, frameon=False, loc="upper right")
    return figure


if __name__ == "__main__":
    save_drawings(hadamard, pickup, dpi=120, colours=64)
