"""Shares the peaks among hypotheses by loopy belief propagation, since a peak has one owner (Eq. 6).

This is the data association of Williams & Lau (2014). Each hypothesis sends each of its peaks a message: the
odds that it needs that peak, given the messages to its other peaks. An ion that loses one peak lives on by
the rest. Hypotheses made of much the same peaks, such as aliases, form a family of which at most one is true.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unlap.laps.beam import seed_peaks
from unlap.laps.search import FIRM_ODDS, NONE_SETTLED, SETTLED, Hypotheses, search
from unlap.laps.tables import PeakTables
from unlap.model.arrays import Bools, Floats, Ints, Records, int64, kernel
from unlap.model.constants import TINY

_MAX_SWEEPS, _MIN_SWEEPS, _SETTLED = 40, 5, 0.002  # it stops once no probability changes by more than this
_MAX_MESSAGE = 1e11  # a larger one would swamp the others in the rounding of their sum
_MAX_FAMILY = 64  # the work grows as the square of a family's size
_MAX_ALIAS_CHANCE = 1e-4  # an ion with likelier aliases is not settled, so that they are weighed again
_FIRST_MIN_SHARE = 1e-3  # of a peak's best lap; a first search passes over the laps that score less
_MIN_UNEXPLAINED = 0.05  # some peaks always come from no ion


@dataclass(frozen=True, eq=False)
class Beliefs:
    """The hypotheses with their posterior odds, and the chance that an alias of each is true instead.

    `keeps[h, c]` is the chance that h, if true, owns its peak in condition c, and `owned` says where that is
    over a half. `messages` is the sum that each peak has received.
    """

    hypotheses: Hypotheses
    odds: Floats
    alias_chance: Floats
    keeps: Floats
    owned: Bools
    messages: Floats

    @cached_property
    def probability(self) -> Floats:
        return self.odds / (1 + self.odds)

    @cached_property
    def _ranked(self) -> Ints:
        order = np.argsort(-self.odds, kind="stable")
        return np.asarray(order[self.owned.sum(axis=1)[order] >= 2])

    def ions_above(self, probability: float) -> Ints:
        """Return the hypotheses likelier than this that own two peaks or more, the likeliest first."""
        return self._ranked[self.probability[self._ranked] > probability]

    def explained(self, probability: float) -> float:
        """Return the expected number of peaks that belong to those ions."""
        chosen = self.ions_above(probability)
        return float((self.probability[chosen] @ self.owned[chosen]).sum())

    def settled(self) -> Records:
        """Return the firm ions that have no alias and lost no peak, each by its two most needed peaks."""
        matches = self.hypotheses.matches
        whole = (self.owned == (matches["peak"] >= 0)).all(axis=1)
        firm = whole & (self.odds > FIRM_ODDS) & (self.alias_chance < _MAX_ALIAS_CHANCE)
        if not (h := self._ranked[firm[self._ranked]]).size:
            return NONE_SETTLED
        first, second = (
            np.where(self.owned[h], matches["drop"][h], np.inf).argsort(axis=1, kind="stable").T[:2]
        )
        ions = np.empty(h.size, SETTLED)
        ions["first"], ions["i"], ions["lap"] = first, matches["peak"][h, first], matches["lap"][h, first]
        ions["second"], ions["j"] = second, matches["peak"][h, second]
        return ions


class _Families(NamedTuple):
    """The workspace that groups aliases. `head` is the strongest hypothesis of each one's family.

    `last[j]` is the latest hypothesis with peak j, and `links[h, c]` the one before h with the same peak.
    """

    head: Ints
    sizes: Ints
    last: Ints
    links: Ints
    has_hypothesis: Bools  # for each target


class _Messages(NamedTuple):
    """The workspace of Eq. 6. `using` and `sparing` are each of the `totals` with and without each peak."""

    received: Floats
    sent: Floats
    using: Floats
    sparing: Floats
    totals: Floats
    odds: Floats
    alias_chance: Floats


def search_beliefs(
    tables: PeakTables, targets: Records, seeds: Bools | None = None, earlier: Beliefs | None = None
) -> Beliefs:
    """Search from the peaks in `seeds`, by default the usual ones, and share the peaks among the finds.

    A first search is a quick one. One that follows `earlier` beliefs is thorough where those left a doubt.
    """
    no_shift, seeds = np.zeros((1, tables.conditions.size)), seed_peaks(tables) if seeds is None else seeds
    settled, min_share = (earlier.settled(), 0.0) if earlier else (NONE_SETTLED, _FIRST_MIN_SHARE)
    found = search(tables, targets, no_shift, seeds, settled, min_share)
    return belief_propagation(tables, found, targets.size)


def belief_propagation(tables: PeakTables, found: Hypotheses, target_count: int) -> Beliefs:
    """Settle the beliefs, and update the model's `ions`, `unexplained` and `target_odds` along with them."""
    found = found[np.argsort(-found.rows["weight"], kind="stable")]
    shape, peaks = found.matches.shape, tables.peaks.size
    family, sizes = np.zeros((2, found.rows.size), np.int64)
    last, links = np.full(peaks, -1), np.empty(shape, np.int64)
    families = _Families(family, sizes, last, links, np.zeros(target_count, bool))
    _form_families(found.rows, found.matches, tables.tuning.gate, families)
    kept = np.flatnonzero(family >= 0)
    order = kept[np.argsort(family[kept], kind="stable")]
    heads = np.concatenate(([-1], family[order], [-1]))
    found, bounds = found[order], (heads[1:] != heads[:-1]).nonzero()[0]
    work = _Messages(np.zeros(peaks), *np.zeros((3, *found.matches.shape)), *np.zeros((3, order.size)))
    _propagate(found.rows, found.matches, bounds, tables.model, target_count, work)
    keeps = work.using / np.maximum(work.totals, TINY)[:, None]
    owned = (keeps > 0.5) & (found.matches["peak"] >= 0)
    return Beliefs(found, work.odds, work.alias_chance, keeps, owned, work.received)


def odds_against(found: Hypotheses, messages: Floats) -> Floats:
    """Return the odds of newcomers, such as decoys, that must win their peaks from the settled messages."""
    odds = np.empty(found.rows.size)
    _weigh_all(found.rows, found.matches, messages, odds)
    return odds


@kernel
def _form_families(rows: Records, matches: Records, gate: float, work: _Families) -> None:
    """Give each hypothesis, strongest first, the index of its family's head, or -1 if it repeats another."""
    count, family, sizes, last, links = matches.shape[1], work.head, work.sizes, work.last, work.links
    for h in range(rows.size):
        row, own = rows[h], 0
        for c in range(count):
            own += matches[h, c].peak >= 0
        family[h] = -1 if row.target >= 0 and work.has_hypothesis[row.target] else h
        for c in range(count):
            g = last[matches[h, c].peak] if matches[h, c].peak >= 0 else -1
            while g >= 0 and family[h] >= 0:
                common = 0
                for d in range(count):
                    common += matches[h, d].peak >= 0 and matches[h, d].peak == matches[g, d].peak
                if common >= 2 and own - common < 2:
                    apart = (row.sqrt_mz - rows[g].sqrt_mz) ** 2 / (row.variance + rows[g].variance)
                    # An unknown within the errors of a target is that target, and no rival to it.
                    same = (row.target < 0 or row.target == rows[g].target) and apart < gate**2
                    if same or (row.target < 0 and sizes[family[g]] >= _MAX_FAMILY):
                        family[h] = -1
                    elif family[h] == h or family[g] < family[h]:
                        family[h] = family[g]
                g = links[g, c]
        if family[h] >= 0:
            sizes[family[h]] += 1
            if row.target >= 0:
                work.has_hypothesis[row.target] = True
            for c in range(count):
                if matches[h, c].peak >= 0:
                    links[h, c], last[matches[h, c].peak] = last[matches[h, c].peak], h


@kernel
def _propagate(
    rows: Records, matches: Records, bounds: Ints, models: Records, target_count: int, work: _Messages
) -> None:
    """Update the messages, one family at a time, until the odds settle. Families start at `bounds`."""
    model, count = models[0], matches.shape[1]
    messages, sent, using, sparing, totals = work.received, work.sent, work.using, work.sparing, work.totals
    ions, unexplained, target_odds = model.ions, model.unexplained, model.target_odds
    for sweep in range(_MAX_SWEEPS):
        boost, unknowns, targets, change = model.unexplained / unexplained, 0.0, 0.0, 0.0
        for f in range(bounds.size - 1):
            members = range(bounds[f], bounds[f + 1])
            for h in members:
                for c in range(count):
                    j = matches[h, c].peak
                    if j >= 0:
                        messages[j] = max(messages[j] - sent[h, c], 0.0)
            for h in members:
                prior = ions / model.ions if rows[h].target < 0 else target_odds / model.target_odds
                weight, need = rows[h].weight * prior, 2 if rows[h].target < 0 else 1
                totals[h] = weight * _subsets(matches, h, messages, boost, int64(-1), need)
                for c in range(count):
                    j = matches[h, c].peak
                    if j >= 0:
                        others = weight * _subsets(matches, h, messages, boost, c, need - 1)
                        using[h, c] = others * boost / (1 + messages[j])
                        others = weight * _subsets(matches, h, messages, boost, c, need)
                        sparing[h, c] = others * matches[h, c].drop
            for h in members:
                rivals = 0.0
                for g in members:
                    rivals += totals[g] if g != h else 0.0
                odds = totals[h] / (1 + rivals)
                change = max(change, abs(odds / (1 + odds) - work.odds[h] / (1 + work.odds[h])))
                work.odds[h], work.alias_chance[h] = odds, rivals / (1 + rivals + totals[h])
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
                        sent[h, c] = min(using[h, c] * (1 + messages[j]) / without, _MAX_MESSAGE)
            for h in members:
                for c in range(count):
                    j = matches[h, c].peak
                    if j >= 0:
                        messages[j] += sent[h, c]
        if sweep == _MAX_SWEEPS - 1 or (sweep + 1 >= _MIN_SWEEPS and change < _SETTLED):
            break
        free = 1.0
        for j in range(messages.size):
            free += 1 / (1 + messages[j])
        ions, unexplained = unknowns + 0.5, max(free / (messages.size + 2), _MIN_UNEXPLAINED)
        target_odds = min((targets + 1) / (target_count - targets + 1), 1.0)
    model.ions, model.unexplained, model.target_odds = ions, unexplained, target_odds


@kernel
def _subsets(matches: Records, h: int, messages: Floats, boost: float, skip: int, need: int) -> float:
    """Return the summed weight of keeping `need` or more of a hypothesis's peaks, `skip` aside."""
    none, single, more = 1.0, 0.0, 0.0
    for c in range(matches.shape[1]):
        if c != skip and matches[h, c].peak >= 0:
            keep, drop = boost / (1 + messages[matches[h, c].peak]), matches[h, c].drop
            more = more * (keep + drop) + single * keep
            single = single * drop + none * keep
            none *= drop
    return more + (single if need < 2 else 0.0) + (none if need < 1 else 0.0)


@kernel
def _weigh_all(rows: Records, matches: Records, messages: Floats, odds: Floats) -> None:
    for h in range(rows.size):
        odds[h] = rows[h].weight * _subsets(matches, h, messages, np.float64(1), int64(-1), int64(2))
