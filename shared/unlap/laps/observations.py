"""Gives each peak to one ion, and works out what each condition then shows of each ion."""

from dataclasses import dataclass, fields

import numpy as np

from unlap.laps.inference import Inference
from unlap.laps.intensities import expected_log_intensity
from unlap.laps.numerics import SMALL
from unlap.laps.prediction import predict_ions
from unlap.laps.scale import References
from unlap.laps.tables import PeakTables
from unlap.laps.window import PHASES
from unlap.model.arrays import Bools, Floats, Ints, Records

MIN_LISTED = 0.05  # an unknown that, with its aliases, is less likely than this is not listed

# These decide only what is said of an ion that has no peak of its own. They err towards "cannot tell".
_CREDIBLE = 0.9  # an ion this likely spoils a peak that it lies under
_MIN_KEEPS = 0.4  # an ion is given a peak that it owns with this chance, if no likelier ion has it
_MAY_BE_LOST = 0.05  # an ion this likely to be lost at the switch is not called missing
_SIGMAS = 3.0  # how far off a time or a log intensity may be
_OBSCURED_WIDTHS = 1.3  # an ion this near to a peak may be hidden by it
_TAIL_BEHIND, _TAIL_BEFORE = 0.15, 0.02  # more widths per squared log ratio: 7 behind a 1,000-fold peak
_MAX_LOG_RATIO = 10.0  # a tail reaches no further for a yet taller peak
_MIN_LOG_MARGIN = np.log(2)  # an ion should show only if it is at least twice the detection limit


class Observed:
    """What one condition shows of one ion. These are plain numbers, since numpy is slow with an Enum."""

    OWN = 0  # a peak of its own
    SHARED = 1  # under a peak with another ion
    DISTURBED = 2  # a peak, but the ion met the switching field
    DEAD = 3  # no peak, in the dead zone
    OUTSIDE = 4  # not within the record
    OBSCURED = 5  # too near another peak to tell
    WEAK = 6  # too weak to be expected
    MISSING = 7  # should show plainly, and does not


@dataclass(frozen=True, slots=True, eq=False)
class ListedIons:
    """These are the ions to report, targets first. `hypothesis` is -1 where there is none."""

    hypothesis: Ints
    is_target: Bools
    sqrt_mz: Floats
    variance: Floats
    own: Ints
    own_lap: Ints
    probability: Floats


@dataclass(frozen=True, slots=True, eq=False)
class Observations:
    """What each condition shows of each listed ion.

    Each table has a row for each listed ion and a column for each condition.

    `peak` is the peak that the ion lies under, or -1. `sharers` says which ions count as lying under theirs.
    """

    ions: ListedIons
    predicted: Records
    observed: Ints
    peak: Ints
    nearest: Ints
    sharers: Bools

    @property
    def owned(self) -> Bools:
        return self.ions.own >= 0


def observe_ions(tables: PeakTables, inference: Inference, references: References) -> Observations:
    """List the targets, the likely unknowns and the lone peaks, and say what each condition shows of them."""
    beliefs, count = inference.beliefs, references.target_count
    hypothesis, own = _allot(inference, count)
    has, is_target = hypothesis >= 0, np.arange(hypothesis.size) < count
    found = beliefs.hypotheses[hypothesis[has]]
    sqrt_mz, variance, probability = np.zeros((3, hypothesis.size))
    sqrt_mz[:count] = references.sqrt_mz[:count]
    if sought := inference.targets.size:
        sqrt_mz[:count], variance[:count] = inference.targets["sqrt_mz"], inference.targets["variance"]
    unknowns = beliefs.hypotheses.rows[hypothesis[count:]]
    sqrt_mz[count:], variance[count:] = unknowns["sqrt_mz"], unknowns["variance"]
    own_lap = np.full(own.shape, -1)
    own_lap[has], probability[has] = found.matches["lap"], beliefs.probability[hypothesis[has]]
    ions = ListedIons(hypothesis, is_target & bool(sought), sqrt_mz, variance, own, own_lap, probability)
    observations = _observe(tables, ions, inference)
    if (lone := _lone_ions(tables, observations, inference)) is None:
        return observations
    both = (np.concatenate((getattr(ions, item.name), getattr(lone, item.name))) for item in fields(ions))
    return _observe(tables, ListedIons(*both), inference)


def _allot(inference: Inference, target_count: int) -> tuple[Ints, Ints]:
    """Return each listed ion's hypothesis and peaks. The likeliest chooses first; an unknown needs two."""
    beliefs = inference.beliefs
    targets, matches = beliefs.hypotheses.rows["target"], beliefs.hypotheses.matches
    listed = np.flatnonzero((beliefs.probability + beliefs.alias_chance > MIN_LISTED) | (targets >= 0))
    listed = listed[np.argsort(-beliefs.odds[listed], kind="stable")]
    wanted = np.where(beliefs.keeps[listed] > _MIN_KEEPS, matches["peak"][listed], -1).tolist()
    hypothesis, own = [-1] * target_count, [[-1] * matches.shape[1]] * target_count
    taken: set[int] = set()
    for h, target, peaks in zip(listed.tolist(), targets[listed].tolist(), wanted, strict=True):
        free = peaks if taken.isdisjoint(peaks) else [-1 if j in taken else j for j in peaks]
        if target >= 0:
            hypothesis[target], own[target] = h, free
        elif len(free) - free.count(-1) >= 2:
            hypothesis.append(h)
            own.append(free)
        else:
            continue
        taken.update(free)
        taken.discard(-1)
    return np.array(hypothesis, np.int64), np.array(own, np.int64).reshape(-1, matches.shape[1])


def _observe(tables: PeakTables, ions: ListedIons, inference: Inference) -> Observations:
    conditions, scatter = tables.conditions, tables.intensities.scatter
    peaks: Records = np.zeros(tables.peaks.size + 1, tables.peaks.dtype)  # the last is "no peak"
    peaks[:-1] = tables.peaks
    peaks["time"][-1], peaks["log_intensity"][-1], peaks["width"][-1] = np.inf, np.nan, SMALL
    owned = ions.own >= 0
    predicted = predict_ions(tables, ions.sqrt_mz, np.where(owned, ions.own_lap, -1))
    time, dead = predicted["time"], predicted["disturbed"] > 0.5
    window = tables.flight.window
    if inference.fit is None and abs(window.exit_error) < _SIGMAS * window.exit_sigma:  # the file stands
        phase = np.append(PHASES, np.nan)[predicted["row"]]
        dead |= (phase < tables.analyzer.dead_fraction) | ((phase >= 1) & (predicted["lap"] > 0))
    expected = expected_log_intensity(tables, ions.own, predicted["lap"])
    slack = _SIGMAS * np.sqrt(predicted["path"] ** 2 * ions.variance[:, None] + predicted["variance"])
    nearest, off = predicted["nearest"], predicted["off"]
    near = peaks.take(nearest)
    timed = off < _SIGMAS * np.sqrt(near["variance"] + predicted["variance"])
    merged = off < tables.tuning.merge_widths * near["width"]
    too_small = near["log_intensity"] < expected - _SIGMAS * scatter
    placed = predicted["path"] ** 2 * ions.variance[:, None] < (2 * near["width"] / _SIGMAS) ** 2
    under = ~owned & ~dead & ~too_small & (merged | timed) & placed
    obscured = np.zeros(owned.shape, bool)
    for side, tail in ((predicted["before"], _TAIL_BEHIND), (predicted["after"], _TAIL_BEFORE)):
        gap = np.minimum(np.fmax(peaks["log_intensity"][side] - expected, 0), _MAX_LOG_RATIO)
        reach = peaks["width"][side] * (_OBSCURED_WIDTHS + tail * gap**2)
        reach += _SIGMAS * np.sqrt(peaks["variance"][side])
        obscured |= np.abs(peaks["time"][side] - time) < reach + slack
    margin = near["width"] + slack
    outside = (time - margin < conditions["opens"]) | (time + margin > conditions["closes"])
    weak = expected - conditions["log_limit"] < max(_MIN_LOG_MARGIN, tables.tuning.outlier_sigmas * scatter)
    cases = {
        Observed.DISTURBED: owned & dead,
        Observed.OWN: owned,
        Observed.SHARED: under,
        Observed.OUTSIDE: outside,
        Observed.DEAD: dead | (predicted["lost"] > _MAY_BE_LOST),
        Observed.OBSCURED: obscured,
        Observed.WEAK: weak,
    }
    observed = np.full(owned.shape, Observed.MISSING)
    for kind, holds in reversed(cases.items()):  # the first case that holds counts
        observed[holds] = kind

    # An ion spoils another's peak if it is surely there, or if it is a target that fits and may be there.
    possible = ions.is_target & ~(observed == Observed.MISSING).any(axis=1)
    credible = (ions.probability > _CREDIBLE) & owned.any(axis=1)
    sharers = owned | (under & (credible[:, None] | (possible[:, None] & timed)))
    peak = np.where(owned, ions.own, np.where(under & (credible | possible)[:, None], nearest, -1))
    crowd = np.bincount(peak[sharers], minlength=peaks.size)
    observed[(observed == Observed.OWN) & (crowd[peak] > 1)] = Observed.SHARED
    observed[(observed == Observed.SHARED) & (peak < 0)] = Observed.OBSCURED
    return Observations(ions, predicted, observed, peak, nearest, sharers)


def _lone_ions(tables: PeakTables, observations: Observations, inference: Inference) -> ListedIons | None:
    """List an ion for each free peak that can have only one m/z, unless another condition refutes it."""
    lone = (tables.peaks["first_lap"] == tables.peaks["last_lap"]) & ~tables.echoes.is_echo
    lone[observations.peak[observations.peak >= 0]] = False
    if not (which := np.flatnonzero(lone)).size:
        return None
    peaks, column = tables.peaks[which], tables.measured.condition[which]
    path = tables.flight.law.path_us(peaks["first_lap"])
    own = np.where(column[:, None] == np.arange(tables.conditions.size), which[:, None], -1)
    # A train of pulses is an ion beyond doubt. A single peak may be anything.
    sure = tables.measured.pickup[column]
    ions = ListedIons(
        np.full(which.size, -1),
        np.zeros(which.size, bool),
        peaks["time"].clip(SMALL) / path,
        peaks["variance"] / path**2,
        own,
        np.broadcast_to(peaks["first_lap"][:, None], own.shape),
        sure.astype(float),
    )
    kept = ~(_observe(tables, ions, inference).observed == Observed.MISSING).any(axis=1) | sure
    return ListedIons(*(getattr(ions, item.name)[kept] for item in fields(ions)))
