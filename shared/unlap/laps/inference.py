"""Self-calibrates: searches a cycle, learns the analyzer from the ions found, and searches again."""

from dataclasses import dataclass

from unlap.laps.belief_propagation import Beliefs, search_beliefs
from unlap.laps.departures import DepartureFit
from unlap.laps.learn import learn
from unlap.laps.scale import KnownIons, Pattern, References, find_pattern
from unlap.laps.search import NO_TARGETS
from unlap.laps.start import best_start, explains_most
from unlap.laps.tables import PeakTables
from unlap.model.arrays import Records
from unlap.model.progress import report_step

_SETTLED = 0.01  # the rounds stop when the number of sure ions changes by less than this share


@dataclass(frozen=True, slots=True, eq=False)
class Inference:
    """The outcome of the last round.

    `fit` is None where the analyzer follows its file. `targets` says where each target was sought, if at all.
    """

    beliefs: Beliefs
    fit: DepartureFit | None
    pattern: Pattern
    targets: Records


def infer(tables: PeakTables, references: References) -> Inference:
    """Repeat the search until it settles. The targets' places depend on the scale, which the ions reveal."""
    beliefs, fit = best_start(tables, references)
    tuning, pattern, targets = tables.tuning, Pattern(False), NO_TARGETS
    for done in range(tuning.max_rounds):
        report_step(f"learning the analyzer, round {done + 1} of at most {tuning.max_rounds}")
        sure = beliefs.ions_above(tuning.sure).size
        earlier, (fit, known) = fit, learn(tables, beliefs, fit)
        if references.target_count and (fit or earlier or not pattern.found):
            pattern = find_pattern(tables, references, known, fit)
        targets = pattern.targets(references, known)
        beliefs = search_beliefs(tables, targets, earlier=beliefs)
        if abs(beliefs.ions_above(tuning.sure).size - sure) <= _SETTLED * sure:
            break
    if not references.target_count:  # no search needed the scale
        pattern = find_pattern(tables, references, known, fit)
    if not pattern.found and len(tables.cycle) > 1 and not explains_most(tables, beliefs):
        # Conditions that could not be aligned may each still show that the calibration is far off.
        fullest = max(tables.cycle, key=lambda item: len(item.peaks))
        single = PeakTables([fullest], tables.analyzer, tuning)
        alone = find_pattern(single, references, KnownIons.none(), None)
        if alone.far:
            return Inference(search_beliefs(tables, NO_TARGETS, earlier=beliefs), fit, alone, NO_TARGETS)
    return Inference(beliefs, fit, pattern, targets)
