"""What --plot draws for each command."""

from collections.abc import Sequence
from pathlib import Path

from unlap.formats.text import write_text
from unlap.laps.plan import Plan
from unlap.model.assignment import Assignment
from unlap.model.spectrum import Acquisition, Peaks, Spectrum
from unlap.plots.page import spectra_page
from unlap.plots.spectrum import STATUS_COLOURS, Label, labels_of

_PLAIN = STATUS_COLOURS["absent"]


def plot_peaks(path: Path, title: str, spectrum: Spectrum, peaks: Peaks) -> None:
    labels = [
        Label(row["tof_us"], f"{row['tof_us']:.4f}", _PLAIN, f"area {row['intensity']:.5g}", row["intensity"])
        for row in peaks.rows()
    ]
    write_text(path, spectra_page("unlap peaks", [(title, spectrum, peaks, labels)]))


def plot_assignment(
    path: Path, cycle: Sequence[Acquisition], found: Sequence[Peaks], result: Assignment
) -> None:
    ions = result.document()["ions"]
    panels = [
        (
            one.condition.name,
            one.data if isinstance(one.data, Spectrum) else None,
            peaks,
            labels_of(ions, one.condition.name),
        )
        for one, peaks in zip(cycle, found, strict=True)
    ]
    write_text(path, spectra_page("unlap assign", panels))


def plot_plan(path: Path, plan: Plan) -> None:
    panels = [
        (
            f"{one.name}, ejection at {one.eject_us} us (predicted)",
            None,
            Peaks([target.tof_us for target in one.targets]),
            [
                Label(t.tof_us, f"{t.formula} ({t.lap})", _PLAIN, f"apparent m/z {t.apparent_mz:.4f}", 0)
                for t in one.targets
            ],
        )
        for one in plan.conditions
    ]
    write_text(path, spectra_page("unlap plan", panels))
