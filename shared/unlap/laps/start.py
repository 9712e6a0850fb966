"""Chooses the model from which a cycle's self-calibration starts: the one that explains the most peaks."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from unlap.laps.align import aligned_ions, aligned_references
from unlap.laps.belief_propagation import Beliefs, search_beliefs
from unlap.laps.departures import DepartureFit, fit_departures, fitted_model
from unlap.laps.flight_model import FlightModel, with_usual_errors
from unlap.laps.scale import KnownIons, References, find_pattern
from unlap.laps.search import NO_TARGETS
from unlap.laps.tables import PeakTables
from unlap.laps.window import prior_window
from unlap.model.arrays import Bools
from unlap.model.progress import report_step

# A model that explains these shares of the peaks needs no rival. Among few peaks the file must explain more,
# since the ions that happen to fit it cannot show that it is wrong.
_GOOD_SHARE, _GOOD_SHARE_OF_FEW, _FEW_PEAKS = 0.6, 0.85, 60
_BETTER = 1.1  # a later start has more freedom, so it must explain this many times as much
_CONFIRMING_IONS = 5  # a start that may be chance must find so many more ions than suggested it


@dataclass(frozen=True, slots=True, eq=False)
class _Start:
    """A model to start from, the fit that gave it, and the number of sure ions that it must find."""

    model: FlightModel
    fit: DepartureFit | None = None
    min_ions: int = 0


def best_start(tables: PeakTables, references: References) -> tuple[Beliefs, DepartureFit | None]:
    """Try the instrument file, then other starts until one explains most peaks, and keep the best."""
    best, tuning = _Start(tables.file_model), tables.tuning
    report_step(f"searching {tables.peaks.size} peaks for ions")
    best_beliefs = _first_beliefs(tables, references, None)
    if explains_most(tables, best_beliefs) or tables.analyzer.b_us == 0 or tables.conditions.size < 2:
        return best_beliefs, None
    strongest = _strongest_in_a_crowd(tables)
    if strongest is not None and _is_aligned(tables, best_beliefs):
        return best_beliefs, None
    for number, start in enumerate(_other_starts(tables, references, strongest is not None), 1):
        report_step(f"aligning the conditions, attempt {number}")
        tables.restart(start.model)
        if start.min_ions and strongest is not None:  # a wide search among many peaks takes seconds
            trial = search_beliefs(tables, NO_TARGETS, strongest)
            if trial.ions_above(tuning.likely).size < start.min_ions:
                continue
            tables.restart(start.model)
        beliefs = _first_beliefs(tables, references, start.fit)
        better = beliefs.explained(tuning.likely) > _BETTER * best_beliefs.explained(tuning.likely) + 1
        if better and beliefs.ions_above(tuning.sure).size >= start.min_ions:
            best, best_beliefs = start, beliefs
            if explains_most(tables, beliefs):
                break
    if tables.flight is not best.model:
        tables.restart(best.model)
    return best_beliefs, best.fit


def explains_most(tables: PeakTables, beliefs: Beliefs) -> bool:
    untested = tables.ion_peaks < _FEW_PEAKS and tables.flight is tables.file_model
    share = _GOOD_SHARE_OF_FEW if untested else _GOOD_SHARE
    return beliefs.explained(tables.tuning.likely) >= share * tables.ion_peaks


def _is_aligned(tables: PeakTables, beliefs: Beliefs) -> bool:
    """Tell whether more ions join all conditions than an alignment could find, and enough to learn from.

    In a crowd most peaks are blends, and no model explains most of them.
    """
    tuning = tables.tuning
    everywhere = int(beliefs.owned[beliefs.ions_above(tuning.likely)].all(axis=1).sum())
    enough = beliefs.explained(tuning.likely) > tuning.min_explained * tables.ion_peaks
    return enough and everywhere >= tuning.align_peaks


def _first_beliefs(tables: PeakTables, references: References, fit: DepartureFit | None) -> Beliefs:
    """Search for unknowns, and then for targets too, which two conditions or a few ions may need."""
    beliefs = search_beliefs(tables, NO_TARGETS)
    if not references.target_count or explains_most(tables, beliefs):
        return beliefs
    found = beliefs.hypotheses[beliefs.ions_above(tables.tuning.sure)]
    known = KnownIons(found.rows["sqrt_mz"], found.rows["variance"], found.matches["peak"])
    targets = find_pattern(tables, references, known, fit).targets(references, known)
    return search_beliefs(tables, targets, earlier=beliefs) if targets.size else beliefs


def _other_starts(tables: PeakTables, references: References, crowded: bool) -> Iterator[_Start]:
    """Yield each alignment of the conditions, and last the file's law with a real analyzer's tolerance."""
    stated, measured, tuning = tables.file_model, tables.measured, tables.tuning
    window = prior_window(stated.law.dead_fraction, tuning.exit_sigma, False)
    known = aligned_references(tables, references.sqrt_mz)
    for flights, convincing in itertools.chain([(known, True)] if known else [], aligned_ions(tables)):
        fit = fit_departures(tables, flights, window, None)
        min_ions = 0 if convincing else flights.sqrt_mz.size + _CONFIRMING_IONS
        yield _Start(fitted_model(tables, fit), fit, min_ions)
    tolerant = with_usual_errors(stated, measured.flights_us, measured.usual_width_us, tuning)
    yield _Start(tolerant, None, _CONFIRMING_IONS if crowded else 0)


def _strongest_in_a_crowd(tables: PeakTables) -> Bools | None:
    """Mark the strongest peaks, if they are under half of all."""
    strongest, count = np.zeros(tables.peaks.size, bool), 2 * tables.tuning.align_peaks
    for c in range(tables.conditions.size):
        strongest[tables.measured.strongest(c, count, ~tables.echoes.is_echo)] = True
    return strongest if tables.ion_peaks > 2 * strongest.sum() else None
