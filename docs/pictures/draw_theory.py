"""Draws overtaking.png and ladders.png beside this file: `python docs/pictures/draw_theory.py`.

Both follow the flight law of the `infitof` preset. The ladders are those of peaks that Hondo & Toyoda (2021)
measured, which ship as `unlap example`.
"""

import csv
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from saving import save_drawings

import unlap

ANALYZER = unlap.load_instrument("infitof").analyzer
LAW = ANALYZER.law
EJECTIONS_US = (123.11, 153.03, 254.64)  # those of the measured example
IONS = {
    "N+": ("N$^+$", "#009e73"),
    "H2O+": ("H$_2$O$^+$", "#0072b2"),
    "N2+": ("N$_2^+$", "#8e5aa8"),
    "O2+": ("O$_2^+$", "#555555"),
    "CO2+": ("CO$_2^+$", "#d55e00"),
}


def draw_race(axes):
    """Draw where a light and a heavy ion are on the closed path, and mark where one passes the other."""
    times_us = np.linspace(0, 30, 4000)
    periods_us = []
    for ion in ("H2O+", "CO2+"):
        (label, colour), mz = IONS[ion], unlap.ion_mz(ion)
        periods_us.append(float(LAW.period_us(mz)))
        place = (times_us / periods_us[-1]) % 1
        place[np.diff(place, append=1) < 0] = np.nan
        axes.plot(times_us, place, color=colour, label=f"{label}: {periods_us[-1]:.2f} µs a lap")
    passes_us = np.array([1, 2, 3]) / (1 / periods_us[0] - 1 / periods_us[1])
    places = (passes_us / periods_us[0]) % 1
    axes.plot(passes_us, places, "o", ms=11, mfc="none", color="black", label="H$_2$O$^+$ passes CO$_2^+$")
    axes.set(xlabel="Time in flight (µs)", ylabel="Place on the lap", xlim=(0, 30), ylim=(0, 1.4))
    axes.set_yticks([0, 1], ["start", "end"])
    axes.set_title("On a closed path, a light ion overtakes a heavy one again and again")
    axes.legend(loc="upper left", ncols=3, frameon=False)


def draw_arrivals(axes, eject_us, title):
    for ion, (label, colour) in IONS.items():
        mz = unlap.ion_mz(ion)
        tof_us, laps = float(LAW.arrival_us(mz, eject_us)), int(LAW.lap(mz, eject_us))
        axes.vlines(tof_us, 0, 1, color=colour, lw=2.5)
        text = f"{label}\nm/z {mz:.0f}" + (f"\n{laps} laps" if laps else "")
        axes.text(tof_us, 1.08, text, color=colour, ha="center", va="bottom", fontsize=9)
    axes.set(xlabel="Flight time (µs)", ylim=(0, 2.5), yticks=[], title=title)
    axes.spines["left"].set_visible(False)


def overtaking():
    figure = Figure((8, 6), layout="constrained")
    race, straight, lapped = figure.subplots(3, height_ratios=(1.4, 1, 1))
    draw_race(race)
    draw_arrivals(straight, 0, "With no lap, the ions arrive in order of mass")
    draw_arrivals(
        lapped, EJECTIONS_US[1], "After many laps the order is lost: each ion has its own lap count"
    )
    return figure


def ladders():
    """Draw the ladder of the measured peak of H2O+ in each condition."""
    figure, mz = Figure((8, 4.6), layout="constrained"), unlap.ion_mz("H2O+")
    axes, colour, names = figure.subplots(), IONS["H2O+"][1], []
    with Path(unlap.example_path()).open(encoding="utf-8") as file:
        rows = list(csv.DictReader(line for line in file if not line.startswith("#")))
    for column, eject_us in enumerate(EJECTIONS_US):
        times_us = np.array([float(row["tof_us"]) for row in rows if float(row["eject_us"]) == eject_us])
        tof_us = times_us[np.abs(times_us - LAW.arrival_us(mz, eject_us)).argmin()]
        names.append(f"Ejection at {eject_us} µs\npeak at {tof_us:.4f} µs")
        for lap, rung in zip(*LAW.ladder(tof_us, eject_us, (15.5, 21)), strict=True):
            true = lap == LAW.lap(mz, eject_us)
            style = {"color": colour if true else "#777777"}
            axes.hlines(rung, column - 0.3, column + 0.05, lw=3 if true else 1.2, **style)
            text = f"{lap} laps: {rung:.4f}" if true else f"{lap} laps"
            axes.text(column + 0.08, rung, text, va="center", fontsize=9, **style)
    axes.axhspan(mz - 0.12, mz + 0.12, color=colour, alpha=0.12, lw=0)
    axes.set_xticks(range(len(names)), names)
    axes.set(ylabel="m/z that the peak would have", xlim=(-0.45, 2.65))
    axes.set_title(f"Each peak has a ladder of possible masses. All three share H$_2$O$^+$, at m/z {mz:.4f}")
    return figure


if __name__ == "__main__":
    save_drawings(overtaking, ladders, dpi=130, colours=128)
