"""Estimates the false discovery rate by the target-decoy method of Elias & Gygi (2007), Eq. 8 and 9.

A decoy search moves each condition's peaks by another few widths. It keeps their density, their intensities
and the real ions' messages to them, so its matches are as many and as good as the false ones among the
real. Targets have decoys of their own, since they are a far smaller search.
"""

from functools import lru_cache

import numpy as np

from unlap.laps.beam import seed_peaks
from unlap.laps.belief_propagation import Beliefs, odds_against
from unlap.laps.numerics import upper_median
from unlap.laps.search import FIRM_ODDS, NO_TARGETS, Hypotheses, search
from unlap.laps.tables import PeakTables
from unlap.model.arrays import Floats, Ints, Records
from unlap.model.constants import TINY

_SEED = 2021  # fixed, so that the same input gives the same output
_MIN_DECOY_ODDS = 0.01  # a weaker decoy outranks no ion that could be validated
# A cycle with few ions needs more searches to see a rate of 1%. These are a budget, and the least and most.
_UNKNOWN_SEARCHES, _TARGET_SEARCHES = (1500, 3, 20), (20_000, 10, 100)
_SHIFT_REACHES = (2, 6)  # far enough to part true peaks, and near enough to keep the density
_SHIFT_JITTER = 0.2  # makes the steps between the conditions' shifts uneven
_MAX_SHIFT_RATIO = 8  # shifts grow with the flight time only so far, to stay among like peaks


def q_values(tables: PeakTables, beliefs: Beliefs, chosen: Ints, targets: Records) -> Floats:
    """Return, for each chosen hypothesis, the least false discovery rate at which it would be accepted.

    The rate is the higher of the decoys' estimate and the mean posterior error probability, which
    still speaks where a cycle has too few peaks for decoys to.
    """
    q = np.ones(chosen.size)
    is_target = beliefs.hypotheses.rows["target"][chosen] >= 0
    for of_targets in (False, True):
        if not (members := np.flatnonzero(is_target == of_targets)).size:
            continue
        members = members[np.argsort(-beliefs.odds[chosen[members]], kind="stable")]
        odds, accepted = beliefs.odds[chosen[members]], np.arange(1, members.size + 1)
        decoys, searches = _decoy_odds(tables, beliefs, targets if of_targets else None, members.size)
        # Beating every decoy shows little: past the best of them, chance matches thin out as 1 / odds.
        beyond = np.minimum(decoys.max(initial=0) / np.maximum(odds, TINY), 1)
        by_decoys = np.maximum(decoys.size - np.searchsorted(decoys, odds), beyond) / searches
        by_decoys += np.cumsum(beliefs.alias_chance[chosen[members]])
        posterior_error_probability = 1 / (1 + odds)
        by_model = tables.tuning.error_margin * np.cumsum(posterior_error_probability)
        rate = np.maximum(by_decoys, by_model) / accepted
        q[members] = np.minimum.accumulate(np.minimum(rate, 1)[::-1])[::-1]
    return q


def _decoy_odds(
    tables: PeakTables, beliefs: Beliefs, targets: Records | None, ions: int
) -> tuple[Floats, int]:
    """Return the sorted odds of the decoys, and how many searches gave them."""
    budget, fewest, most = _UNKNOWN_SEARCHES if targets is None else _TARGET_SEARCHES
    searches = min(max(budget // (ions if targets is None else targets.size), fewest), most)
    shifts_us = _shifts_us(tables, searches)
    if targets is None:
        seeds = (beliefs.messages < FIRM_ODDS) & seed_peaks(tables)
        found = search(tables, NO_TARGETS, shifts_us, seeds)
    else:
        found = search(tables, targets, shifts_us, None)
    odds = odds_against(found, beliefs.messages)
    if not (notable := np.flatnonzero(odds > _MIN_DECOY_ODDS)).size:
        return odds[:0], searches
    return np.sort(odds[notable[_distinct(found[notable])]]), searches


def _distinct(found: Hypotheses) -> Ints:
    """Keep one of each set of peaks in each search, although every pair in the set led to it."""
    keys = np.column_stack((found.rows["replicate"], found.rows["target"], found.matches["peak"]))
    return np.unique(keys @ _mixer(keys.shape[1]), return_index=True)[1]


@lru_cache
def _mixer(columns: int) -> Ints:
    return np.random.default_rng(_SEED).integers(1, 2**62, columns)


@lru_cache
def _steps(searches: int, count: int) -> Floats:
    """Draw each search's shifts of so many conditions, in units of a peak's reach."""
    rng = np.random.default_rng(_SEED)
    ranks = rng.permuted(np.tile(np.arange(count), (searches, 1)), axis=1)
    steps = ranks - (count - 1) / 2 + rng.uniform(-_SHIFT_JITTER, _SHIFT_JITTER, ranks.shape)
    return np.asarray(steps * rng.uniform(*_SHIFT_REACHES, (searches, 1)))


def _shifts_us(tables: PeakTables, searches: int) -> Floats:
    """Draw shifts that differ in proportion to the flight time, or they would merely move every m/z."""
    conditions = tables.conditions
    steps, lapped = _steps(searches, conditions.size), conditions["lapped"] > 0
    if not lapped.any():
        return np.asarray(steps * conditions["reach"].max())
    shortest_us = tables.measured.ejects_us[lapped].min()
    path_variance = upper_median(tables.laps["variance"], 0) * tables.analyzer.mz_range[1]
    reach_us = max(conditions["reach"][lapped].max(), tables.tuning.gate * np.sqrt(path_variance))
    ratios = np.minimum(tables.measured.ejects_us / shortest_us, _MAX_SHIFT_RATIO)
    straight_us = (steps + np.copysign(1, steps)) * conditions["reach"] / 2
    return np.asarray(np.where(lapped, steps * (reach_us * ratios), straight_us))
