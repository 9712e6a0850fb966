"""Assignment, whole: from a cycle's acquisitions to the one set of ions that explains them."""

from collections.abc import Iterable, Sequence

import numpy as np

from unlap.decode import decode
from unlap.laps.advice import advise
from unlap.laps.candidates import MAX_DRIFT_PPM, Candidates, list_candidates
from unlap.laps.decoys import q_values
from unlap.laps.evidence import Evidence
from unlap.laps.learn import infer
from unlap.laps.lock import find_lock
from unlap.laps.sightings import Sightings, sight_ions
from unlap.laps.verdict import Judge
from unlap.model.arrays import number_or_none
from unlap.model.assignment import Assignment, UnassignedPeak
from unlap.model.errors import InputError
from unlap.model.formula import parse_elements
from unlap.model.instrument import MAX_CONDITIONS, Analyzer, Condition, Instrument, require_distinct
from unlap.model.spectrum import Acquisition, Peaks
from unlap.naming.suggest import name_unknowns

MAX_COMPARISONS = 500_000_000
"""Candidates times other conditions: about a minute's work."""


def assign(
    acquisitions: Sequence[Acquisition],
    instrument: Instrument,
    *,
    targets: Iterable[str] | None = None,
    fdr: float | None = None,
    elements: str | None = None,
) -> Assignment:
    """Give the peaks of one cycle their laps and m/z.

    `targets` replaces the instrument's targets, though not its locks. `fdr` is the false discovery rate
    up to which an ion is `validated`: by default the instrument's, which is 0.01 unless it says otherwise.
    `elements`, such as "CHNO", are those from which formulae are suggested for unknowns.
    """
    if isinstance(targets, str):
        raise InputError(f"targets is a list of formulae, such as [{targets!r}]")
    if targets is not None:
        instrument = instrument.with_targets(targets)
    if elements is not None:
        parse_elements(elements)
        instrument = instrument.model_copy(update={"elements": elements})
    cycle = [list_candidates(one.condition, decode(one, instrument)[1], instrument) for one in acquisitions]
    return validate(cycle, instrument, instrument.fdr if fdr is None else fdr)


def validate(cycle: Sequence[Candidates], instrument: Instrument, fdr: float) -> Assignment:
    _check(cycle, fdr)
    analyzer, targets = instrument.require_analyzer(), instrument.targets
    evidence = Evidence(cycle, analyzer, analyzer.law)
    lock = find_lock(evidence, targets) if any(target.lock for target in targets) else None
    scale_sigma_ppm = 0.0 if lock is None else lock.drift_sigma_ppm or MAX_DRIFT_PPM / np.sqrt(3)
    if lock is not None and lock.drift_ppm is not None:
        evidence = Evidence(cycle, analyzer, analyzer.law.drifted(lock.drift_ppm))
    roots = np.sqrt([target.mz for target in targets])
    beliefs = infer(evidence, roots)
    seen = sight_ions(evidence, beliefs, roots)
    matched = seen.owned.sum(axis=1) >= 2
    q = np.ones(matched.size)
    q[matched] = q_values(evidence, beliefs, seen.hypothesis[matched], roots)
    judge = Judge(evidence, beliefs, seen, instrument, lock, scale_sigma_ppm)
    ions = sorted((judge.ion(i, value, fdr) for i, value in enumerate(q.tolist())), key=lambda ion: ion.mz)
    advice = advise(evidence, ions)
    result = Assignment(
        tuple(ions), _unassigned(evidence, seen), fdr, lock, advice, _notes(evidence, instrument)
    )
    return name_unknowns(result, instrument)


def warm_up() -> None:
    """Compile the kernels, or load them, so that a service's first cycle need not wait for that."""
    analyzer = Analyzer(a_us=1, b_us=0)
    assign([Acquisition(Condition(name=name), Peaks([2.0])) for name in "ab"], Instrument(analyzer=analyzer))


def _check(cycle: Sequence[Candidates], fdr: float) -> None:
    if not 0 < fdr < 1:
        raise InputError(f"the false discovery rate must lie between 0 and 1, as in 0.01 for 1%, not {fdr}")
    if not 0 < len(cycle) <= MAX_CONDITIONS:
        raise InputError(f"a cycle has 1 to {MAX_CONDITIONS} conditions, not {len(cycle)}")
    require_distinct([one.condition for one in cycle])
    candidates = sum(float(np.maximum(one.last_lap - one.first_lap + 1, 0).sum()) for one in cycle)
    if candidates * (len(cycle) - 1) / 2 > MAX_COMPARISONS or any(
        (one.last_lap >= 2**31).any() for one in cycle
    ):
        raise InputError(
            f"the peaks have {candidates:.3g} candidate masses, which is too many; narrow mz_range"
        )


def _unassigned(evidence: Evidence, seen: Sightings) -> tuple[UnassignedPeak, ...]:
    free = np.ones(evidence.peaks.size, bool)
    free[seen.peak[seen.peak >= 0]] = False
    return tuple(
        UnassignedPeak(one.condition.name, float(evidence.tof_us[j]), number_or_none(evidence.intensity[j]))
        for c, one in reversed(list(enumerate(evidence.cycle)))
        for j in np.flatnonzero(free & (evidence.condition_of == c)).tolist()
    )


def _notes(evidence: Evidence, instrument: Instrument) -> tuple[str, ...]:
    notes = []
    low, high = instrument.require_analyzer().mz_range
    for one in reversed(evidence.cycle):
        name, impossible = one.condition.name, int(np.sum(one.first_lap > one.last_lap))
        if not len(one.peaks):
            notes.append(f"{name}: has no peaks")
        elif impossible > len(one.peaks) / 4:
            notes.append(
                f"{name}: {impossible} of {len(one.peaks)} peaks fit no ion of m/z {low:g} to {high:g}; "
                "check its ejection time, the unit of the times and mz_range"
            )
    notes += _wrap_note(evidence, instrument)
    if evidence.timing_scale > 1.3:
        notes.append(
            f"the peaks lie {evidence.timing_scale:.1f} times further from the flight law than "
            "timing_sigma_ns allows, so the errors were widened; calibrate again, or raise it"
        )
    return tuple(notes)


def _wrap_note(evidence: Evidence, instrument: Instrument) -> list[str]:
    if instrument.hadamard is None or evidence.law.b_us > 0:
        return []
    lengths = {len(instrument.hadamard_for(one.condition.name).gate) for one in evidence.cycle}
    heaviest = float(evidence.law.mz(max(lengths) * instrument.hadamard.slot_ns * 1e-3, 0))
    if heaviest >= instrument.require_analyzer().mz_range[1]:
        return []
    shows = "no condition can show it" if len(lengths) == 1 else "it stays unconfirmed"
    return [f"an ion above m/z {heaviest:.4g} is slower than the sequence and wraps around, and {shows}"]
