"""Finds the one set of ions that explains a cycle's acquisitions. See docs/theory/assignment.md."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from unlap.config.instrument import Analyzer, Instrument
from unlap.decoding.acquisition import decode
from unlap.identification.suggest import name_unknowns
from unlap.laps.advice import advise
from unlap.laps.beam import resolvable_peaks
from unlap.laps.candidates import Candidates, list_candidates
from unlap.laps.classify import IonClassifier
from unlap.laps.decoys import q_values
from unlap.laps.inference import Inference, infer
from unlap.laps.measure import measure_ions
from unlap.laps.observations import Observations, observe_ions
from unlap.laps.report import describe_departures, describe_scale
from unlap.laps.scale import References
from unlap.laps.tables import PeakTables
from unlap.laps.tuning import TUNING, Tuning
from unlap.model.arguments import checked
from unlap.model.arrays import number_or_none
from unlap.model.assignment import Assignment, UnassignedPeak
from unlap.model.condition import MAX_CONDITIONS, Condition, require_distinct
from unlap.model.errors import InputError
from unlap.model.formula import ion_mz, parse_elements, reading_notes
from unlap.model.notes import Note
from unlap.model.progress import report_step
from unlap.model.spectrum import Acquisition, Peaks

MAX_COMPARISONS = 500_000_000  # candidates times other conditions: about a minute's work
_SPARSE_SHARE = 0.25  # a condition with so few peaks, beside the fullest, may hold only dark counts


@checked
def assign(
    acquisitions: Sequence[Acquisition],
    instrument: Instrument,
    *,
    targets: Iterable[str] | None = None,
    fdr: float | None = None,
    elements: str | None = None,
) -> Assignment:
    """Give the peaks of one cycle their laps and m/z, and check each ion across the conditions.

    Args:
        acquisitions: A spectrum, a record, a trace or a list of peaks for each condition.
        instrument: The instrument that took them.
        targets: Formulae to look for, in place of the instrument's targets. Its locks stay.
        fdr: The false discovery rate up to which an ion is validated. By default, the instrument's.
        elements: Those from which formulae are suggested for unknowns, such as "CHNO".

    >>> result = unlap.assign(unlap.example_cycle(), unlap.load_instrument("infitof"), targets=["O2+"])
    >>> [(ion.formula, ion.status) for ion in result.ions if ion.formula]
    [('O2+', 'validated')]
    """
    if isinstance(targets, str):
        raise InputError(f"targets is a list of formulae, such as [{targets!r}]")
    if targets is not None:
        instrument = instrument.with_targets(targets)
    if elements is not None:
        parse_elements(elements)
        instrument = instrument.model_copy(update={"elements": elements})
    cycle = [
        list_candidates(item.condition, decode(item, instrument)[1], instrument) for item in acquisitions
    ]
    result = validate(cycle, instrument, instrument.fdr if fdr is None else fdr)
    read_notes = [note for item in cycle for note in item.peaks.notes]
    readings = reading_notes(target.formula for target in instrument.targets)
    return replace(result, notes=tuple(dict.fromkeys([*read_notes, *readings, *result.notes])))


def validate(
    cycle: Sequence[Candidates], instrument: Instrument, fdr: float, tuning: Tuning = TUNING
) -> Assignment:
    """Find the one set of ions that explains a cycle's peaks, and learn the analyzer on the way."""
    _check(cycle, fdr)
    references = References.of(instrument)
    with _one_blas_thread():
        tables, inference = _infer_without_blanks(cycle, instrument, references, tuning)
        observations = observe_ions(tables, inference, references)
        measures = measure_ions(tables, inference, observations, references)
        departures, warnings = describe_departures(tables, inference, observations)
    matched = observations.owned.sum(axis=1) >= 2
    report_step("searching for decoys")
    q = np.ones(matched.size)
    q[matched] = q_values(tables, inference.beliefs, observations.ions.hypothesis[matched], inference.targets)
    report_step(f"describing {q.size} ions")
    classifier = IonClassifier(tables, inference, observations, measures, instrument)
    ions = [classifier.ion(i, q_value, fdr) for i, q_value in enumerate(q.tolist())]
    ions.sort(key=lambda ion: ion.mz)
    scale, lock = describe_scale(inference, references, measures)
    ordered = sorted(cycle, key=lambda item: (item.condition.lapping_us, item.condition.name))
    blanks = [item for item in ordered if item not in tables.cycle]
    notes = [*_condition_notes(ordered, blanks, tables.analyzer), *_density_notes(tables)]
    notes += [*_wrap_note(cycle, instrument), *warnings]
    is_off = scale.state == "off"
    if scale.state != "locked" and (is_off or any(ion.peaks for ion in ions)):
        notes.append(Note("calibration_off" if is_off else "unchecked_calibration", scale.message))
    result = Assignment(
        ions=tuple(ions),
        unassigned=_unassigned(tables, observations, blanks),
        fdr=fdr,
        lock=lock,
        advice=None if is_off else advise(tables, ions),
        notes=tuple(notes),
        scale=scale,
        departures=departures,
        blank_conditions=tuple(item.condition.name for item in blanks),
    )
    return name_unknowns(result, instrument)


def validate_live(cycle: Sequence[Candidates], instrument: Instrument) -> Assignment:
    """Validate a cycle of a running instrument, whose locks may rightly be absent between injections."""
    result = validate(cycle, instrument, instrument.fdr)
    if result.lock and not result.lock.found and (unlocked := instrument.between_locks()):
        return validate(cycle, unlocked, instrument.fdr)
    return result


def warm_up() -> None:
    """Compile the kernels, or load them, so that a service's first cycle need not wait for that."""
    cycle = [
        Acquisition(Condition(name=name), Peaks(np.sqrt([ion_mz("N2+"), ion_mz("[57Fe]++")])))
        for name in "ab"
    ]
    assign(cycle, Instrument(analyzer=Analyzer(a_us=1, b_us=0)), targets=["N2+"])


def _one_blas_thread() -> AbstractContextManager[object]:
    """The last digits of a threaded matrix product depend on the number of threads."""
    threaded = any(library.get_num_threads() != 1 for library in _blas().lib_controllers)
    return _blas().limit(limits=1) if threaded else nullcontext()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _infer_without_blanks(
    cycle: Sequence[Candidates], instrument: Instrument, references: References, tuning: Tuning
) -> tuple[PeakTables, Inference]:
    """Infer the ions, leaving out each condition that shows none: it has failed, and refutes no ion."""
    analyzer, fullest = instrument.require_analyzer(), max(len(item.peaks) for item in cycle)
    tables = PeakTables([item for item in cycle if len(item.peaks) or not fullest], analyzer, tuning)
    inference = infer(tables, references)
    shows = inference.beliefs.owned[inference.beliefs.ions_above(tuning.sure)].sum(axis=0)
    kept = [
        item
        for item, count in zip(tables.cycle, shows.tolist(), strict=True)
        if len(item.peaks) >= _SPARSE_SHARE * fullest or 2 * count >= len(item.peaks) or item.condition.pickup
    ]
    if len(kept) < 2 or len(kept) == len(tables.cycle):
        return tables, inference
    tables = PeakTables(kept, analyzer, tuning)
    return tables, infer(tables, references)


def _check(cycle: Sequence[Candidates], fdr: float) -> None:
    if not 0 < fdr < 1:
        raise InputError(f"the false discovery rate must lie between 0 and 1, as in 0.01 for 1%, not {fdr}")
    if not 0 < len(cycle) <= MAX_CONDITIONS:
        raise InputError(f"a cycle has 1 to {MAX_CONDITIONS} conditions, not {len(cycle)}")
    require_distinct([item.condition for item in cycle])
    candidates = sum(float(np.maximum(item.last_lap - item.first_lap + 1, 0).sum()) for item in cycle)
    if candidates * (len(cycle) - 1) / 2 > MAX_COMPARISONS or any(
        (item.last_lap >= 2**31).any() for item in cycle
    ):
        raise InputError(
            f"the peaks have {candidates:.3g} candidate masses, which is too many; narrow mz_range"
        )


def _unassigned(
    tables: PeakTables, observations: Observations, blanks: list[Candidates]
) -> tuple[UnassignedPeak, ...]:
    measured, parents = tables.measured, tables.echoes.parent
    free = np.ones(parents.size, bool)
    free[observations.peak[observations.peak >= 0]] = False
    peaks = [
        UnassignedPeak(
            item.condition.name,
            float(measured.tof_us[j]),
            number_or_none(measured.intensity[j]),
            float(measured.tof_us[parents[j]]) if parents[j] >= 0 else None,
        )
        for c, item in reversed(list(enumerate(tables.cycle)))
        for j in np.flatnonzero(free & (measured.condition == c)).tolist()
    ]
    for item in blanks:
        name = item.condition.name
        peaks += [UnassignedPeak(name, row["tof_us"], row["intensity"]) for row in item.peaks.rows()]
    return tuple(peaks)


def _condition_notes(cycle: list[Candidates], blanks: list[Candidates], analyzer: Analyzer) -> Iterator[Note]:
    low, high = analyzer.mz_range
    for item in cycle:
        name, count = item.condition.name, len(item.peaks)
        if item in blanks:
            holds = f"has only {count} peaks, which are no ion's" if count else "has no peaks"
            text = f"{name}: {holds}, so the cycle was judged without it; check the source and the trigger"
            yield Note("condition_left_out", text)
        elif not count:
            yield Note("no_peaks", f"{name}: has no peaks")
        elif (impossible := np.count_nonzero(item.first_lap > item.last_lap)) > count / 4:
            text = f"{name}: {impossible} of {count} peaks fit no ion of m/z {low:g} to {high:g}; "
            text += "check its ejection time, the unit of the times and mz_range"
            yield Note("peaks_out_of_range", text)


def _density_notes(tables: PeakTables) -> Iterator[Note]:
    for c, item in reversed(list(enumerate(tables.cycle))):
        if (count := resolvable_peaks(tables, c)) < len(item.peaks):
            text = (
                f"{item.condition.name}: its {len(item.peaks)} peaks lie closer than a peak's width, so only "
            )
            text += (
                f"the strongest {count} were searched for unknowns; check peak_fwhm_ns, or list fewer peaks"
            )
            yield Note("peaks_too_dense", text)


def _wrap_note(cycle: Sequence[Candidates], instrument: Instrument) -> list[Note]:
    law = instrument.require_analyzer().law
    if instrument.hadamard is None or law.b_us > 0:
        return []
    lengths = {len(instrument.hadamard_for(item.condition.name).gate) for item in cycle}
    heaviest = float(law.mz(max(lengths) * instrument.hadamard.slot_ns * 1e-3, 0))
    if heaviest >= instrument.require_analyzer().mz_range[1]:
        return []
    shows = "no condition can show it" if len(lengths) == 1 else "it stays unconfirmed"
    text = f"an ion above m/z {heaviest:.4g} is slower than the sequence and wraps around, and {shows}"
    return [Note("wraps_around", text)]
