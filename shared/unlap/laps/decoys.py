"""The false discovery rate, from searches in which no match can be true.

A decoy search moves each condition's peaks by another few widths. It keeps their density, their levels
and the real ions' claims on them, so its matches are as many and as good as the false ones among the
real. Targets have decoys of their own, since they are a far smaller search.
"""

import numpy as np

from unlap.laps.compete import Beliefs, odds_against
from unlap.laps.evidence import Evidence
from unlap.laps.search import Hypotheses, search
from unlap.model.arrays import Floats, Ints

_SEED = 2021  # fixed, so that the same input gives the same output
_MARGIN = 2.5  # the model's doubts are right on average, and a stated rate should be a bound
_FIRM_CLAIM = 1e3
_TARGET_SEARCHES = 100


def q_values(evidence: Evidence, beliefs: Beliefs, chosen: Ints, target_roots: Floats) -> Floats:
    """For each chosen hypothesis, the least false discovery rate at which it would be accepted.

    The rate is the higher of the decoys' estimate and the mean of the model's own doubts, which still
    speaks where a cycle has too few peaks for decoys to.
    """
    q = np.ones(chosen.size)
    is_target = beliefs.hypotheses.rows["target"][chosen] >= 0
    for of_targets in (False, True):
        if not (members := np.flatnonzero(is_target == of_targets)).size:
            continue
        members = members[np.argsort(-beliefs.odds[chosen[members]], kind="stable")]
        odds, accepted = beliefs.odds[chosen[members]], np.arange(1, members.size + 1)
        decoys, searches = _decoy_odds(evidence, beliefs, target_roots if of_targets else None, members.size)
        # Beating every decoy shows little: past the best of them, chance matches thin out as 1 / odds.
        beyond = np.minimum(decoys.max(initial=0) / np.maximum(odds, 1e-300), 1)
        by_decoys = np.maximum(decoys.size - np.searchsorted(decoys, odds), beyond) / searches
        by_decoys += np.cumsum(beliefs.alias_chance[chosen[members]])
        rate = np.maximum(by_decoys, _MARGIN * np.cumsum(1 / (1 + odds))) / accepted
        q[members] = np.minimum.accumulate(np.minimum(rate, 1)[::-1])[::-1]
    return q


def _decoy_odds(evidence: Evidence, beliefs: Beliefs, roots: Floats | None, ions: int) -> tuple[Floats, int]:
    """The sorted odds of the decoys, and how many searches gave them."""
    if roots is None:
        searches = int(np.clip(1500 // ions, 3, 20))
        found = search(evidence, np.zeros(0), _shifts_us(evidence, searches), beliefs.claims < _FIRM_CLAIM)
    else:
        searches = int(np.clip(20_000 // roots.size, 10, _TARGET_SEARCHES))
        found = search(evidence, roots, _shifts_us(evidence, searches), None)
    odds = odds_against(found, beliefs.claims)
    notable = np.flatnonzero(odds > 0.01)
    return np.sort(odds[notable[_distinct(found[notable])]]), searches


def _distinct(found: Hypotheses) -> Ints:
    """One of each set of peaks in each search, although every pair in the set led to it."""
    keys = np.column_stack((found.rows["replicate"], found.rows["target"], found.matches["peak"]))
    mixer = np.random.default_rng(_SEED).integers(1, 2**62, keys.shape[1])
    return np.unique(keys @ mixer, return_index=True)[1]


def _shifts_us(evidence: Evidence, searches: int) -> Floats:
    """Shifts that differ in proportion to the flight time, or they would merely move every m/z."""
    rng, conditions = np.random.default_rng(_SEED), evidence.conditions
    ranks = (
        rng.permuted(np.tile(np.arange(conditions.size), (searches, 1)), axis=1) - (conditions.size - 1) / 2
    )
    steps = (ranks + rng.uniform(-0.2, 0.2, ranks.shape)) * rng.uniform(2, 6, (searches, 1))
    lapped = conditions["lapped"] > 0
    if not lapped.any():
        return np.asarray(steps * conditions["reach"].max())
    flights_us = np.maximum(evidence.ejects_us[lapped], 1e-9)
    reach_us = conditions["reach"][lapped].max()
    steps[:, lapped] *= reach_us * np.minimum(flights_us / flights_us.min(), 8)
    steps[:, ~lapped] = (
        (steps[:, ~lapped] + np.copysign(1, steps[:, ~lapped])) * conditions["reach"][~lapped] / 2
    )
    return np.asarray(steps)
