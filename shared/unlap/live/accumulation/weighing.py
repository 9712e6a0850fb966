"""Names the peaks of an accumulated spectrum as `identify` does, and weighs one as `measure_masses` does."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from unlap.calibration.masses.measure import measure_masses
from unlap.calibration.masses.result import Mass
from unlap.calibration.masses.wanted import TALLEST, read_wanted
from unlap.config.instrument import Instrument
from unlap.identification.isobars.identify import identify
from unlap.identification.isobars.result import NamedPeak
from unlap.live.accumulation.result import Accumulated, CountedPeak, MassSoFar
from unlap.model.arguments import check_fields
from unlap.model.condition import Condition
from unlap.model.errors import InputError
from unlap.model.formula import parse_formula
from unlap.model.notes import Note, code_of
from unlap.model.spectrum import Acquisition, Peaks, Spectrum
from unlap.peaks.find import find_peaks

NOT_YET_SEEN = "not yet seen"
_MIN_SIGMAS = 2.5  # of an earlier stage's peak, whose place is known by now; that takes about six ions
_SAME_PEAK = 0.5  # in widths: two fits of one peak lie nearer than this


class Stage(NamedTuple):
    """A stage is the sum up to a time, with the error of its drift correction."""

    time: float
    spectrum: Spectrum
    error_ppm: float


@dataclass(frozen=True, slots=True)
class Choice:
    """These are the options of `read_accumulated` that say what to weigh. `ion_us` is its peak's time."""

    ion: str | None
    reference: str | None
    known: str | None
    laps: int | None
    ion_us: float | None = None

    @classmethod
    def of(cls, ion: str | None, reference: str | None, known: str | None, laps: int | None) -> "Choice":
        """Read the options. The ion may point to its peak, as in 99In@23962.39."""
        if not isinstance(ion, str):
            return cls(ion, reference, known, laps)
        (wanted,) = read_wanted([ion], (), None)
        if wanted.place == TALLEST:
            raise InputError(f"give the time of the peak of {wanted.name}, or name it as the tallest peak")
        return cls(wanted.name, reference, known, laps, wanted.place)

    def __post_init__(self) -> None:
        check_fields(self)
        for formula in self.formulae:
            parse_formula(formula)
        if _same(self.ion, self.reference):
            raise InputError(f"{self.ion} cannot be weighed against itself")

    @property
    def formulae(self) -> list[str]:
        return [formula for formula in (self.known, self.reference, self.ion) if formula is not None]


def weighed(
    result: Accumulated, stages: Sequence[Stage], instrument: Instrument, condition: Condition, choice: Choice
) -> Accumulated:
    """Return the result with its peaks, names and mass. What cannot be told yet becomes a note."""
    found = find_peaks(result.spectrum)
    result = replace(result, found=found, peaks=_counted(found, (), result.seconds), ion=choice.ion)
    if not len(found):
        return _noted(result, found.notes)
    expected = [*(target.formula for target in instrument.targets), *choice.formulae]
    try:
        laps = _laps(instrument, condition, found, choice)
        names = identify(found, instrument, laps=laps, known=choice.known, targets=expected)
    except InputError as error:
        return _noted(result, [*found.notes, Note("ion_left_out", f"the peaks have no names: {error}")])
    result = _noted(replace(result, peaks=_counted(found, names.peaks, result.seconds)), names.notes)
    by_height = sorted(
        (peak for peak in names.peaks if peak.formula), key=lambda peak: -(peak.intensity or 0)
    )
    anchors = [peak for peak in by_height if not _same(peak.formula, choice.ion)]
    anchor = next(
        (p for p in anchors if choice.reference is None or _same(p.formula, choice.reference)), None
    )
    if anchor is None or anchor.formula is None:
        text = f"no peak is known to be {choice.reference or 'a reference'}, so nothing is weighed yet"
        return _noted(result, [Note("ion_left_out", f"{text}; it helps to name the tallest peak")])
    others = [peak for peak in reversed(by_height) if peak is not anchor]
    own: NamedPeak | None
    if choice.ion_us is not None:
        if (row := _row_at(found, choice.ion_us)) is None or names.peaks[row] is anchor:
            text = f"{choice.ion} has no peak of its own at {choice.ion_us:.4f} us, so it is not weighed"
            return _noted(result, [Note("ion_left_out", text)])
        own = names.peaks[row]
        if own.formula and not _same(own.formula, choice.ion):
            text = f"the peak that is weighed as {choice.ion} fits {own.formula} better"
            result = _noted(result, [Note("peak_doubtful", text)])
    elif choice.ion is None:
        own = next((peak for peak in others if peak.candidates[0].lap == anchor.candidates[0].lap), None)
    else:
        own = next((peak for peak in others if _same(peak.formula, choice.ion)), None)
    result = replace(
        result, reference=anchor.formula, ion=own.formula if own and not choice.ion_us else choice.ion
    )
    if (ion := result.ion) is None:
        return result
    scale = _Scale(instrument, condition, choice.laps, f"{anchor.formula}@{anchor.tof_us!r}", ion)
    if own is None:
        return _with_unseen(result, anchor, instrument, condition, choice.laps)
    return _with_mass(result, stages, scale, own.tof_us)


@dataclass(frozen=True, slots=True)
class _Scale:
    """A scale weighs one ion against a reference that points to its peak."""

    instrument: Instrument
    condition: Condition
    laps: int | None
    reference: str
    ion: str

    def weigh(
        self, stage: Stage, tof_us: float, placed: bool = False
    ) -> tuple[Mass, MassSoFar, tuple[str, ...]]:
        """A peak that is `placed` is fitted even if it does not stand out yet."""
        masses = measure_masses(
            Acquisition(self.condition, stage.spectrum) if self.laps is None else stage.spectrum,
            self.reference,
            self.instrument,
            targets=[f"{self.ion}@{tof_us!r}"],
            laps=self.laps,
            at_us=[tof_us] if placed else [],
            correction_ppm=[stage.error_ppm],
        )
        (peaks,) = masses.found.values()
        mass = next((mass for mass in masses.masses if _same(mass.formula, self.ion)), None)
        if mass is None or (row := _row_at(peaks, tof_us)) is None:
            raise InputError("its peak cannot be fitted")
        if placed and peaks.intensity[row] < _MIN_SIGMAS * peaks.intensity_sigma[row]:
            raise InputError("it has too few counts")
        point = MassSoFar(
            stage.time, float(peaks.intensity[row]), mass.mass_excess_kev, mass.mass_excess_sigma_kev
        )
        return mass, point, masses.notes


def _with_mass(result: Accumulated, stages: Sequence[Stage], scale: _Scale, tof_us: float) -> Accumulated:
    try:
        mass, now, notes = scale.weigh(stages[-1], tof_us)
    except InputError as error:
        return _noted(result, [Note("ion_left_out", f"{result.ion} cannot be weighed: {error}")])
    progress = []
    for stage in stages[:-1]:
        with suppress(InputError):  # it had no peak yet
            progress.append(scale.weigh(stage, tof_us, placed=True)[1])
    own = [note for note in notes if code_of(note) in ("error_assumed", "peak_doubtful", "mass_differs")]
    return _noted(replace(result, mass=mass, progress=(*progress, now)), own)


def _with_unseen(
    result: Accumulated, anchor: NamedPeak, instrument: Instrument, condition: Condition, laps: int | None
) -> Accumulated:
    """List the chosen ion with the counts within a width of its tabulated mass, or say what lies there."""
    law, named, mz = (
        instrument.require_analyzer().law,
        anchor.candidates[0],
        parse_formula(result.ion or "").mz,
    )
    lap = law.lap(mz, condition.eject_us) if laps is None else laps
    tof_us = float(law.tof_us(mz, lap) * anchor.tof_us / law.tof_us(named.mz, named.lap))
    width_us, spectrum = float(np.median(result.found.fwhm_ns)) * 1e-3, result.spectrum
    nearest = min(result.peaks, key=lambda peak: abs(peak.tof_us - tof_us))
    if abs(nearest.tof_us - tof_us) < 2 * width_us:
        other = nearest.formula or "a peak that has no sure name"
        text = f"{result.ion} would arrive at {tof_us:.4f} us, where {other} lies, so it is not weighed"
        advice = f"; if that is its peak, write {result.ion}@{nearest.tof_us:.3f}"
        return _noted(result, [Note("ion_left_out", text + advice)])
    counts = float(spectrum.values[np.abs(spectrum.tof_us - tof_us) <= width_us].sum())
    peak = _peak(tof_us, (None, NOT_YET_SEEN, None), counts, max(counts, 1.0) ** 0.5, result.seconds)
    peaks = sorted([*result.peaks, replace(peak, formula=result.ion)], key=lambda peak: peak.tof_us)
    text = f"{result.ion} has no peak yet; its counts are all those near {tof_us:.4f} us, background included"
    return _noted(replace(result, peaks=tuple(peaks)), [Note("ion_left_out", text)])


def _laps(instrument: Instrument, condition: Condition, found: Peaks, choice: Choice) -> int:
    """Return the laps of the tallest peak, from the ion that is expected nearest to it or from mz_range."""
    analyzer, tallest_us = instrument.require_analyzer(), float(found.tof_us[np.argmax(found.intensity)])
    if choice.laps is not None or not (condition.eject_us and analyzer.b_us):
        return choice.laps or 0
    masses = np.array(
        [*(parse_formula(one).mz for one in choice.formulae), *(t.mz for t in instrument.targets)]
    )
    if masses.size:
        nearest = masses[np.argmin(np.abs(analyzer.law.arrival_us(masses, condition.eject_us) - tallest_us))]
        return int(analyzer.law.lap(nearest, condition.eject_us))
    laps, _ = analyzer.law.ladder(tallest_us, condition.eject_us, analyzer.mz_range)
    if laps.size != 1:
        raise InputError("give their laps, or an ion that is among them")
    return int(laps[0])


def _counted(found: Peaks, names: Sequence[NamedPeak], seconds: float) -> tuple[CountedPeak, ...]:
    told = [(p.formula, p.status, p.candidates[0].probability if p.formula else None) for p in names]
    columns = found.tof_us.tolist(), found.intensity.tolist(), found.intensity_sigma.tolist()
    return tuple(
        _peak(tof_us, told[row] if told else (None, "cannot tell", None), counts, sigma, seconds)
        for row, (tof_us, counts, sigma) in enumerate(zip(*columns, strict=True))
    )


def _peak(
    tof_us: float, name: tuple[str | None, str, float | None], counts: float, sigma: float, seconds: float
) -> CountedPeak:
    rate, rate_sigma = (60 * value / seconds if seconds else None for value in (counts, sigma))
    return CountedPeak(tof_us, *name, counts, sigma, rate, rate_sigma)


def _row_at(peaks: Peaks, tof_us: float) -> int | None:
    row = int(np.argmin(np.abs(peaks.tof_us - tof_us)))
    return row if abs(peaks.tof_us[row] - tof_us) * 1e3 < _SAME_PEAK * peaks.fwhm_ns[row] else None


def _same(formula: str | None, other: str | None) -> bool:
    return formula is not None and other is not None and parse_formula(formula) == parse_formula(other)


def _noted(result: Accumulated, notes: Sequence[str]) -> Accumulated:
    """Add notes, but for those on how formulae were read, which the names themselves show."""
    kept = (note for note in notes if code_of(note) != "formula_read")
    return replace(result, notes=tuple(dict.fromkeys((*result.notes, *kept))))
