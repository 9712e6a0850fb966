"""Gives each peak to one ion, and works out what each condition then shows of each ion."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from unlap.laps.compete import Beliefs
from unlap.laps.evidence import Evidence
from unlap.model.arrays import Bools, Floats, Ints, Records
from unlap.model.law import EDGE

LEAST_PROBABILITY = 0.05
"""An unknown that, with its aliases, is less likely than this is not listed."""

_CREDIBLE = 0.9


class Sight(IntEnum):
    OWN = 0  # a peak of its own
    SHARED = 1  # under a peak with another ion
    DISTURBED = 2  # a peak, but the ion met the switching field
    DEAD = 3  # no peak, in the dead zone
    OUTSIDE = 4  # not within the record
    OBSCURED = 5  # too near another peak to tell
    WEAK = 6  # too weak to be expected
    MISSING = 7  # should show plainly, and does not


@dataclass(frozen=True, slots=True, eq=False)
class Sightings:
    """A row for each ion, the targets first, and a column for each condition.

    `hypothesis` is -1 for an ion that has none. `peak` is the peak that the ion lies under, or -1, and
    `owned` says where it was given that peak. `sharers` says which ions count as lying under theirs.
    """

    hypothesis: Ints
    root: Floats
    sight: Ints
    peak: Ints
    owned: Bools
    lap: Ints
    expected_us: Floats
    nearest: Ints
    sharers: Bools


def sight_ions(evidence: Evidence, beliefs: Beliefs, target_roots: Floats) -> Sightings:
    hypothesis, own = _allot(beliefs, target_roots.size, evidence.peaks.size)
    rows, matches = beliefs.hypotheses.rows, beliefs.hypotheses.matches
    has = hypothesis >= 0
    root = np.concatenate((target_roots, rows["root"][hypothesis[target_roots.size :]]))
    own_lap, probability = np.zeros(own.shape, np.int64), np.zeros(root.size)
    own_lap[has], probability[has] = matches["lap"][hypothesis[has]], beliefs.probability[hypothesis[has]]
    root_sigma = np.zeros(root.size)
    root_sigma[has] = np.sqrt(rows["root_variance"][hypothesis[has]])
    ions = (hypothesis, root, root_sigma, own, own_lap, probability)
    seen = _look(evidence, *ions)
    if (lone := _lone_ions(evidence, seen)) is None:
        return seen
    both: list[Records] = [np.concatenate(pair) for pair in zip(ions, lone, strict=True)]
    return _look(evidence, *both)


def _allot(beliefs: Beliefs, target_count: int, peak_count: int) -> tuple[Ints, Ints]:
    """The likeliest hypothesis takes its peaks first. An unknown must still find two."""
    targets, matches = beliefs.hypotheses.rows["target"], beliefs.hypotheses.matches
    listed = np.flatnonzero((beliefs.probability + beliefs.alias_chance > LEAST_PROBABILITY) | (targets >= 0))
    listed = listed[np.argsort(-beliefs.odds[listed], kind="stable")]
    wanted = np.where(beliefs.keeps[listed] > 0.4, matches["peak"][listed], -1).tolist()
    hypothesis, own = [-1] * target_count, [[-1] * matches.shape[1]] * target_count
    taken = [False] * peak_count
    for h, target, peaks in zip(listed.tolist(), targets[listed].tolist(), wanted, strict=True):
        free = [j if j >= 0 and not taken[j] else -1 for j in peaks]
        if target >= 0:
            hypothesis[target], own[target] = h, free
        elif len(free) - free.count(-1) >= 2:
            hypothesis.append(h)
            own.append(free)
        else:
            continue
        for j in free:
            if j >= 0:
                taken[j] = True
    return np.array(hypothesis, np.int64), np.array(own, np.int64).reshape(-1, matches.shape[1])


def _look(
    evidence: Evidence,
    hypothesis: Ints,
    root: Floats,
    root_sigma: Floats,
    own: Ints,
    own_lap: Ints,
    probability: Floats,
) -> Sightings:
    law, conditions = evidence.law, evidence.conditions
    peaks: Records = np.append(evidence.peaks, np.zeros(1, evidence.peaks.dtype))  # index -1 is "no peak"
    peaks["time"][-1], peaks["level"][-1], peaks["width"][-1] = np.inf, np.nan, 1e-9
    mz, owned = root[:, None] ** 2, own >= 0
    usual_lap = law.lap(mz, evidence.ejects_us)
    lap = np.where(owned, own_lap, usual_lap)
    time = law.tof_us(mz, lap) - law.t0_us
    phase = law.phase(mz, evidence.ejects_us, usual_lap)
    dead = (phase < law.dead_fraction) | (lap != usual_lap)
    at_edge = (phase < law.dead_fraction + EDGE / 2) | ((phase > 1 - EDGE) & (usual_lap > 0))

    levels = peaks["level"][own]
    known = ~np.isnan(levels)
    level = np.where(known, levels, 0).sum(axis=1) / np.where(known.any(axis=1), known.sum(axis=1), np.nan)
    slack = 3 * (law.a_us + lap * law.b_us) * root_sigma[:, None]
    before, after, nearest = evidence.neighbours(time)
    off, near = np.abs(peaks["time"][nearest] - time), peaks[nearest]
    timed = off < 3 * np.sqrt(near["variance"])
    too_small = near["level"] < level[:, None] - 3 * evidence.scatter
    under = ~owned & ~dead & ~too_small & ((off < 1.1 * near["width"]) | timed) & (slack < 2 * near["width"])
    obscured = np.zeros(own.shape, bool)
    for side, tail in ((before, 3.0), (after, 0.4)):  # a tall peak hides more, above all behind it
        gap = np.nan_to_num(peaks["level"][side] - level[:, None]).clip(0, 10)
        reach = peaks["width"][side] * (1.3 + tail * gap**2 / 20) + 3 * np.sqrt(peaks["variance"][side])
        obscured |= np.abs(peaks["time"][side] - time) < reach + slack
    margin = near["width"] + slack
    outside = (time - margin < conditions["opens"]) | (time + margin > conditions["closes"])
    weak = level[:, None] - conditions["floor"] < max(np.log(2), 2.5 * evidence.scatter)
    sight = np.select(
        [owned & dead, owned, under, outside, dead | at_edge, obscured, weak],
        [Sight.DISTURBED, Sight.OWN, Sight.SHARED, Sight.OUTSIDE, Sight.DEAD, Sight.OBSCURED, Sight.WEAK],
        Sight.MISSING,
    )

    # An ion spoils another's peak if it is surely there, or if it is a target that fits and may be there.
    refuted = (sight == Sight.MISSING).any(axis=1)
    is_target = root_sigma < 1e-14
    credible = (probability > _CREDIBLE) & owned.any(axis=1)
    sharers = owned | (under & (credible[:, None] | ((is_target & ~refuted)[:, None] & timed)))
    peak = np.where(owned, own, np.where(under & (credible | (is_target & ~refuted))[:, None], nearest, -1))
    crowd = np.bincount(peak[sharers], minlength=peaks.size)
    sight[(sight == Sight.OWN) & (crowd[peak] > 1)] = Sight.SHARED
    sight[(sight == Sight.SHARED) & (peak < 0)] = Sight.OBSCURED
    return Sightings(hypothesis, root, sight, peak, owned, lap, time + law.t0_us, nearest, sharers)


def _lone_ions(evidence: Evidence, seen: Sightings) -> list[Records] | None:
    """An ion for each free peak that can have only one m/z, unless another condition refutes it."""
    peaks = evidence.peaks
    lone = peaks["first_lap"] == peaks["last_lap"]
    lone[seen.peak[seen.peak >= 0]] = False
    if not (which := np.flatnonzero(lone)).size:
        return None
    path, column = (
        evidence.law.a_us + peaks["first_lap"][which] * evidence.law.b_us,
        evidence.condition_of[which],
    )
    own = np.where(column[:, None] == np.arange(evidence.conditions.size), which[:, None], -1)
    laps = np.broadcast_to(peaks["first_lap"][which, None], own.shape)
    # A train of pulses is an ion beyond doubt. A single peak may be anything.
    sure = np.array([float(bool(one.condition.pickup)) for one in evidence.cycle])[column]
    ions = (
        np.full(which.size, -1),
        peaks["time"][which] / path,
        np.sqrt(peaks["variance"][which]) / path,
        own,
        laps,
        sure,
    )
    kept = ~(_look(evidence, *ions).sight == Sight.MISSING).any(axis=1) | (sure > 0)
    return [values[kept] for values in ions]
