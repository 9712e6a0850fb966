"""The result of a cycle: its ions, and what it showed of the analyzer."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from unlap.model.errors import InputError
from unlap.model.ion import Ion, IonPeak
from unlap.model.serialization import from_document, to_document_quickly
from unlap.model.tabular import Tabular, data_frame

ScaleState = Literal["locked", "unchecked", "off"]

# What stands in where a stored result, or one from another program, leaves a key out.
_ION_GAPS = dict.fromkeys(("mz_sigma", "exact_mz", "intensity", "intensity_sigma")) | {
    "q_value": 1,
    "reason": "",
}
_PEAK_GAPS = {"lap": 0, "shared": False, "dead_zone": False, "intensity": None, "error_ns": 0.0}


@dataclass(frozen=True, slots=True)
class UnassignedPeak:
    """A peak that is no ion's, at `tof_us` microseconds in the condition of that name.

    For a detector echo, `echo_of_us` is the time of its parent peak. `intensity` is the area.

    >>> alone = unlap.assign(unlap.example_cycle()[1:2], unlap.load_instrument("infitof"))
    >>> alone.unassigned[0].tof_us
    124.4767
    """

    condition: str
    tof_us: float
    intensity: float | None
    echo_of_us: float | None = None


@dataclass(frozen=True, slots=True)
class Lock:
    """The drift of the flight times in ppm, if the lock targets were `found`. Positive means late.

    >>> analyzer = unlap.load_instrument("infitof").analyzer
    >>> locked = unlap.Instrument(analyzer=analyzer, targets=[unlap.Target(formula="N+", lock=True)])
    >>> unlap.assign(unlap.example_cycle(), locked).lock.found
    True
    """

    found: bool
    drift_ppm: float | None
    drift_sigma_ppm: float | None
    message: str


@dataclass(frozen=True, slots=True)
class Scale:
    """What the m/z axis rests on. A ppm of flight time counts twice in m/z.

    Attributes:
        state: "locked" if lock targets fixed the axis in this cycle, "unchecked" if it rests on the
            calibration alone, and "off" if known ions fit as a pattern beyond a lock's reach.
        offset_ppm: How much longer than calibrated known ions took, or None if none were recognised.
        sigma_ppm: The uncertainty of the scale, in flight time, which every `mz_sigma` holds.
        mz_offset_ppm: With no lock, how much too high the known ions' m/z read. It is not simply twice
            `offset_ppm`, since the cycle corrects the part of a delay that it puts down to t0.

    >>> unlap.example_result().scale.state
    'unchecked'
    """

    state: ScaleState
    offset_ppm: float | None
    sigma_ppm: float
    message: str
    mz_offset_ppm: float | None = None

    @property
    def mz_factor(self) -> float:
        """The factor by which every m/z reads too high, as far as known ions show."""
        if self.mz_offset_ppm is not None:
            return 1 + self.mz_offset_ppm * 1e-6
        return 1.0 if self.state == "locked" else (1 + (self.offset_ppm or 0.0) * 1e-6) ** 2


@dataclass(frozen=True, slots=True)
class Departure:
    """One way in which the analyzer differed from its instrument file in this cycle.

    docs/how-to/assigning.md lists each `kind` and its `unit`. `sigma` is the uncertainty of `value`.

    >>> instrument, air = unlap.load_instrument("infitof"), {"N2+": 1e5, "O2+": 3e4, "Ar+": 2e4, "N+": 2e4}
    >>> cycle = unlap.simulate_spectra(instrument, air, eject_us=[140, 190, 270], roughness=1)
    >>> [found.unit for found in unlap.assign(cycle, instrument).departures if found.kind == "echo"]
    ['ns']
    """

    kind: str
    value: float
    sigma: float | None
    unit: str
    message: str


@dataclass(frozen=True, slots=True)
class Advice:
    """The condition to add, at `eject_us` microseconds, that would settle the most unconfirmed ions.

    >>> advice = unlap.assign(unlap.example_cycle()[:1], unlap.load_instrument("infitof")).advice
    >>> advice.eject_us > 0
    True
    """

    eject_us: float
    message: str


@dataclass(frozen=True, slots=True)
class Assignment(Tabular):
    """The result of a cycle: its ions in order of m/z, and the peaks that none of them explains.

    Attributes:
        fdr: The false discovery rate at which the ions were validated.
        lock: What the lock targets showed, or None if there are none.
        advice: A condition that would settle unconfirmed ions, or None.
        notes: What to know before trusting the result. Each is a `Note`.
        scale: What the masses rest on.
        departures: What the cycle showed of the analyzer.
        blank_conditions: The conditions that showed no ions, and were left out.

    >>> result = unlap.example_result()
    >>> int(result.to_pandas().set_index("formula").loc["CO2+", "lap (50 laps)"])
    50
    >>> unlap.Assignment.from_document(result.document()) == result
    True
    """

    ions: tuple[Ion, ...]
    unassigned: tuple[UnassignedPeak, ...] = ()
    fdr: float = 0.01
    lock: Lock | None = None
    advice: Advice | None = None
    notes: tuple[str, ...] = ()
    scale: Scale | None = None
    departures: tuple[Departure, ...] = ()
    blank_conditions: tuple[str, ...] = ()

    def all_peaks(self) -> list[IonPeak | UnassignedPeak]:
        """Return the ions' peaks, a shared one once for each of its ions, and then the unassigned peaks."""
        return [*(peak for ion in self.ions for peak in ion.peaks), *self.unassigned]

    def document(self) -> dict[str, Any]:
        """Return what `unlap assign --json` prints, as dictionaries and lists."""
        return to_document_quickly(self)

    @staticmethod
    def from_document(document: Mapping[str, Any]) -> "Assignment":
        """Read what `document()` gave in this or an earlier release, such as `unlap assign --json`."""
        try:
            return from_document(Assignment, document)
        except InputError:
            return from_document(Assignment, _filled(document))

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row for each ion, and the columns of `unlap assign --out ions.csv`."""
        from unlap.model.presentation import ion_table

        headings, *rows = ion_table(self, self._conditions())
        texts = ("formula", "status", "perhaps", "reason", "scale")
        numbers = [name for name in map(str, headings) if name not in texts]
        types = {name: "Int64" if name.startswith("lap") else float for name in numbers}
        return data_frame(rows, headings).astype(types)

    def _shown_table(self) -> Any:
        from unlap.model.presentation import ion_summary

        headings, *rows = ion_summary(self, self._conditions())
        return data_frame(rows, headings)

    def _remarks(self) -> list[str]:
        laps = (
            f"Laps are for: {', '.join(self._conditions())}. * marks a shared peak, ! one from the dead zone."
        )
        return [laps, *self.notes, *(part.message for part in (self.lock, self.advice) if part)]

    def _conditions(self) -> list[str]:
        fullest_first = replace(self, ions=tuple(sorted(self.ions, key=lambda ion: -len(ion.peaks))))
        return list(dict.fromkeys(peak.condition for peak in fullest_first.all_peaks()))


def _filled(document: Mapping[str, Any]) -> Mapping[str, Any]:
    try:
        ions = [
            _ION_GAPS | ion | {"peaks": [_PEAK_GAPS | peak for peak in ion["peaks"]]}
            for ion in document["ions"]
        ]
        unassigned = [{"intensity": None} | peak for peak in document.get("unassigned", ())]
    except (KeyError, TypeError):
        return document  # reading it says what is wrong
    return {**document, "ions": ions, "unassigned": unassigned}
