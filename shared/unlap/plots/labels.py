"""Says what is written at each peak."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from unlap.model.arrays import Floats
from unlap.model.assignment import Assignment, UnassignedPeak
from unlap.model.ion import ChargeState, Ion, IonPeak
from unlap.model.presentation import echoes_of, mz_text, parent_name, perhaps, rounded, scale_of, unexplained
from unlap.plots.style import NEUTRAL, STATUS_MARKS, WARNING, IonColours
from unlap.plots.thin import Window

_TARGET_RANK = 1000  # exceeds the logarithm of any intensity, so that targets keep their labels
_SCALE_REMARKS = {"unchecked": " (unchecked calibration)", "off": " (the calibration is off)"}


@dataclass(frozen=True, slots=True)
class Label:
    """This is the text and the marker of one peak. Where not all fit, those of the highest `rank` stay.

    The marker stands on the curve, or at `value` where a taller peak may share its pixel.
    """

    x: float
    text: str
    colour: str = NEUTRAL
    detail: str = ""
    rank: float = 0.0
    marker: str = "circle"
    ion: str = ""
    value: float | None = None

    @property
    def is_target(self) -> bool:
        return self.rank >= _TARGET_RANK


def ion_name(ion: Ion) -> str:
    return ion.formula or mz_text(ion, 3)


def likeliest_name(ion: Ion) -> str | None:
    """Return what an unknown most likely is: a charge of a larger mass, or a formula with a question mark."""
    if state := ion.charge_state:
        return f"{_charge(state)} of {rounded(state.neutral_mass, state.neutral_mass_sigma, 2)} Da"
    return f"{ion.suggestions[0].formula}?" if ion.suggestions else None


def _charge(state: ChargeState) -> str:
    return f"{abs(state.charge)}{'+' if state.charge > 0 else '-'}"


def series_ends(ions: Iterable[Ion]) -> list[Ion]:
    """Return the last ion of each charge series, whose label has the room to name the mass."""
    last = {
        ion.charge_state.neutral_mass: ion for ion in sorted(ions, key=lambda ion: ion.mz) if ion.charge_state
    }
    return list(last.values())


def ion_key(ion: Ion) -> str:
    return ion.formula or f"{ion.mz:.5f}"


def peak_remarks(peak: IonPeak) -> str:
    return (", shared" if peak.shared else "") + (", in the dead zone" if peak.dead_zone else "")


def ion_label(
    ion: Ion, colours: IonColours, peak: IonPeak | None = None, scale: str = "", ends: Sequence[Ion] = ()
) -> Label:
    """Label an ion at the time of that peak, or else at its m/z. `scale` is the state of the scale.

    An unknown of a charge series bears only its charge, unless it is among the `ends`.
    """
    mass = f"m/z {mz_text(ion, 5)}{_SCALE_REMARKS.get(scale, '')}"
    text = ion.formula or likeliest_name(ion) or ion_name(ion)
    if not ion.formula and ion.charge_state and ion not in ends:
        text = _charge(ion.charge_state)
    detail = f"{ion.formula or 'unknown'}: {mass}, {ion.status}"
    if peak:
        text += f" ({peak.lap})" if peak.lap > 0 else ""
        text += ("*" if peak.shared else "") + ("!" if peak.dead_zone else "")
        detail += f", lap {peak.lap}{peak_remarks(peak)}"
    if not ion.formula and (guesses := perhaps(ion)):
        detail += f"; perhaps {guesses}"
    return Label(
        peak.tof_us if peak else ion.mz,
        text + ("" if ion.status == "validated" else f" {STATUS_MARKS[ion.status]}"),
        colours.of(ion),
        detail,
        float(np.log1p(max(ion.intensity or 0, 0))) + (_TARGET_RANK if ion.formula else 0),
        "diamond" if peak and peak.shared else "circle",
        ion_key(ion),
    )


def labels_of(assignment: Assignment, condition: str, colours: IonColours) -> list[Label]:
    """Label the peaks of one condition, with the echoes and the unassigned ones."""
    scale, ends = scale_of(assignment).state, series_ends(assignment.ions)
    labels = [
        ion_label(ion, colours, peak, scale, ends)
        for ion in assignment.ions
        for peak in ion.peaks
        if peak.condition == condition
    ]
    labels += [_echo_label(*pair) for pair in echoes_of(assignment) if pair[0].condition == condition]
    return labels + [
        Label(peak.tof_us, "", WARNING, f"unassigned, at {peak.tof_us:.4f} µs", -1, "inverted_triangle")
        for peak in unexplained(assignment)
        if peak.condition == condition
    ]


def _echo_label(echo: UnassignedPeak, parent: Ion | None) -> Label:
    delay_ns = (echo.tof_us - (echo.echo_of_us or 0.0)) * 1e3
    detail = f"taken for the detector's echo of {parent_name(echo, parent)}, {delay_ns:.0f} ns behind it"
    text = f"echo of {parent.formula or likeliest_name(parent) or ion_name(parent)}" if parent else "echo"
    return Label(echo.tof_us, text, NEUTRAL, detail, -0.5)


def spread_apart(at: Floats, pitch: float, window: Window) -> Floats:
    """Return the least-squares places in the window that keep a pitch apart, by isotonic regression."""
    steps = np.arange(at.size) * pitch
    spread = _rising(at - steps)
    return np.asarray(spread.clip(window[0] + pitch, window[1] - pitch * at.size) + steps)


def _rising(values: Floats) -> Floats:
    """Pool adjacent violators. scipy.optimize does the same, but would cost the dashboard 40 MB."""
    means: list[float] = []
    counts: list[int] = []
    for mean in values.tolist():
        count = 1
        while means and means[-1] > mean:
            mean = (mean * count + means.pop() * counts[-1]) / (count + counts[-1])
            count += counts.pop()
        means.append(mean)
        counts.append(count)
    return np.repeat(np.array(means, float), np.array(counts, int))
