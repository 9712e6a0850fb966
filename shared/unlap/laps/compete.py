"""Lets hypotheses compete for peaks, by belief propagation, since a peak has one owner.

Each hypothesis claims each of its peaks with the odds that it needs it, given the claims on its other
peaks. An ion that loses one peak lives on by the rest. Hypotheses made of much the same peaks, such as
aliases, form a family of which at most one is true.
"""

from dataclasses import dataclass

import numpy as np

from unlap.laps.evidence import Evidence
from unlap.laps.observe import GATE
from unlap.laps.search import Hypotheses
from unlap.model.arrays import Floats, Ints, Records, int64, kernel

_SWEEPS = 40
_MOST_CLAIM = 1e11
_LARGEST_FAMILY = 64
_SAME_AS_TARGET = 3.0


@dataclass(frozen=True, slots=True, eq=False)
class Beliefs:
    """For each hypothesis: its odds of being true, and the chance that another of its family is instead.

    `keeps[h, c]` is the chance that, if true, it owns its peak in condition c. `claims` is for each peak.
    """

    hypotheses: Hypotheses
    odds: Floats
    alias_chance: Floats
    keeps: Floats
    claims: Floats

    @property
    def probability(self) -> Floats:
        return self.odds / (1 + self.odds)


def compete(evidence: Evidence, found: Hypotheses, target_count: int) -> Beliefs:
    """Also updates the model's number of ions, share of unexplained peaks and odds for a target."""
    found = found[np.argsort(-found.rows["weight"], kind="stable")]
    family = np.empty(found.rows.size, np.int64)
    links, last = np.empty(found.matches.shape, np.int64), np.full(evidence.peaks.size, -1)
    _form_families(
        found.rows, found.matches, family, links, last, np.zeros(target_count + family.size, np.int64)
    )
    kept = np.flatnonzero(family >= 0)
    order = kept[np.argsort(family[kept], kind="stable")]
    found, family = found[order], family[order]
    bounds = np.flatnonzero(np.diff(family, prepend=-1, append=-1))
    results, claims = np.zeros((3, family.size)), np.zeros(evidence.peaks.size)
    work = np.zeros((3, *found.matches.shape))
    _propagate(found.rows, found.matches, bounds, evidence.model, target_count, claims, work, results)
    keeps = work[1] / np.maximum(results[2], 1e-300)[:, None]
    return Beliefs(found, results[0], results[1], keeps, claims)


def odds_against(found: Hypotheses, claims: Floats) -> Floats:
    """The odds of newcomers, such as decoys, that must win their peaks from the settled claims."""
    odds = np.empty(found.rows.size)
    _weigh_all(found.rows, found.matches, claims, odds)
    return odds


@kernel
def _form_families(
    rows: Records, matches: Records, family: Ints, links: Ints, last: Ints, tally: Ints
) -> None:
    """Strongest first. `family` becomes the index of its head, or -1 for one that repeats a stronger one."""
    count = matches.shape[1]
    for h in range(rows.size):
        row, own = rows[h], 0
        for c in range(count):
            own += matches[h, c].peak >= 0
        family[h] = -1 if row.target >= 0 and tally[rows.size + row.target] else h
        for c in range(count):
            g = last[matches[h, c].peak] if matches[h, c].peak >= 0 else -1
            while g >= 0 and family[h] >= 0:
                common = 0
                for d in range(count):
                    common += matches[h, d].peak >= 0 and matches[h, d].peak == matches[g, d].peak
                if common >= 2 and own - common < 2:
                    apart = (row.root - rows[g].root) ** 2 / (row.root_variance + rows[g].root_variance)
                    # An unknown within the errors of a target is that target, and no rival to it.
                    same = row.target == rows[g].target and apart < GATE**2
                    same |= row.target < 0 and apart < _SAME_AS_TARGET**2
                    if same or (row.target < 0 and tally[family[g]] >= _LARGEST_FAMILY):
                        family[h] = -1
                    elif family[h] == h or family[g] < family[h]:
                        family[h] = family[g]
                g = links[g, c]
        if family[h] >= 0:
            tally[family[h]] += 1
            if row.target >= 0:
                tally[rows.size + row.target] = 1
            for c in range(count):
                if matches[h, c].peak >= 0:
                    links[h, c], last[matches[h, c].peak] = last[matches[h, c].peak], h


@kernel
def _propagate(
    rows: Records,
    matches: Records,
    bounds: Ints,
    models: Records,
    target_count: int,
    claims: Floats,
    work: Floats,
    results: Floats,
) -> None:
    """`work` holds each hypothesis's claims, and its weights with and without each peak."""
    model, count = models[0], matches.shape[1]
    sent, using, sparing, totals = work[0], work[1], work[2], results[2]
    ions, unexplained, target_odds = model.ions, model.unexplained, model.target_odds
    for sweep in range(_SWEEPS):
        boost, unknowns, targets, change = model.unexplained / unexplained, 0.0, 0.0, 0.0
        for f in range(bounds.size - 1):
            members = range(bounds[f], bounds[f + 1])
            for h in members:
                for c in range(count):
                    j = matches[h, c].peak
                    if j >= 0:
                        claims[j] = max(claims[j] - sent[h, c], 0.0)
            for h in members:
                weight = rows[h].weight * (
                    ions / model.ions if rows[h].target < 0 else target_odds / model.target_odds
                )
                need = 2 if rows[h].target < 0 else 1
                totals[h] = weight * _subsets(matches, h, claims, boost, int64(-1), need)
                for c in range(count):
                    j = matches[h, c].peak
                    if j >= 0:
                        using[h, c] = (
                            weight
                            * _subsets(matches, h, claims, boost, c, need - 1)
                            * boost
                            / (1 + claims[j])
                        )
                        sparing[h, c] = (
                            weight * _subsets(matches, h, claims, boost, c, need) * matches[h, c].drop
                        )
            for h in members:
                rivals = 0.0
                for g in members:
                    rivals += totals[g] if g != h else 0.0
                odds = totals[h] / (1 + rivals)
                change = max(change, abs(odds / (1 + odds) - results[0, h] / (1 + results[0, h])))
                results[0, h], results[1, h] = odds, rivals / (1 + rivals + totals[h])
                if rows[h].target < 0:
                    unknowns += odds / (1 + odds)
                else:
                    targets += odds / (1 + odds)
                for c in range(count):
                    j = matches[h, c].peak
                    if j >= 0:
                        without = 1.0
                        for g in members:
                            without += sparing[g, c] if matches[g, c].peak == j else totals[g]
                        sent[h, c] = min(using[h, c] * (1 + claims[j]) / without, _MOST_CLAIM)
            for h in members:
                for c in range(count):
                    j = matches[h, c].peak
                    if j >= 0:
                        claims[j] += sent[h, c]
        if sweep == _SWEEPS - 1 or (sweep > 3 and change < 0.002):
            break
        free = 1.0
        for j in range(claims.size):
            free += 1 / (1 + claims[j])
        ions, unexplained = unknowns + 0.5, max(free / (claims.size + 2), 0.05)
        target_odds = min((targets + 1) / (target_count - targets + 1), 1.0)
    model.ions, model.unexplained, model.target_odds = ions, unexplained, target_odds


@kernel
def _subsets(matches: Records, h: int, claims: Floats, boost: float, skip: int, need: int) -> float:
    """The summed weight of keeping any `need` or more of a hypothesis's peaks, condition `skip` aside."""
    none, one, more = 1.0, 0.0, 0.0
    for c in range(matches.shape[1]):
        if c != skip and matches[h, c].peak >= 0:
            keep, drop = boost / (1 + claims[matches[h, c].peak]), matches[h, c].drop
            none, one, more = none * drop, one * drop + none * keep, more * (keep + drop) + one * keep
    return more + (one if need < 2 else 0.0) + (none if need < 1 else 0.0)


@kernel
def _weigh_all(rows: Records, matches: Records, claims: Floats, odds: Floats) -> None:
    for h in range(rows.size):
        odds[h] = rows[h].weight * _subsets(matches, h, claims, np.float64(1), int64(-1), int64(2))
