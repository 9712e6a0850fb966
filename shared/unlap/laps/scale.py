"""Finds the scale of the m/z axis from the pattern of known ions as a whole (Eq. 13).

A change of scale moves every condition alike, so agreement between conditions cannot show it, and it is often
larger than the gap between isobars, so the nearest peak cannot either. Every scale that puts a target, or an
ion of air, on a measured ion is therefore scored by how well it places all the others.

An `offset` here is the log of a measured sqrt(m/z) over the true one: the flight times' relative excess.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from unlap.config.instrument import Instrument
from unlap.identification.common import AIR
from unlap.laps.candidates import MAX_DRIFT_PPM
from unlap.laps.departures import DepartureFit, absorbed_drift, scale_slack
from unlap.laps.likelihood import first_after, likeliest_lap, predict
from unlap.laps.numerics import SMALL, ragged_ranges, record_type
from unlap.laps.search import NO_TARGETS, TARGET
from unlap.laps.tables import KernelTables, PeakTables
from unlap.model.arrays import Bools, Floats, Ints, Records, kernel
from unlap.model.formula import ion_mz

MAX_OFFSET = 0.11  # a pattern is sought this far from the calibration: 10% in flight time, to either side
LOCK, OTHER, BACKGROUND = range(3)  # the kinds of reference: locks, other targets and the ions of air
_PRESENCES = np.array([0.97, 0.6, 0.15, 0.0])  # shares of one kind that may be present, and their priors
_PRESENCE_PRIORS = np.array([[0.85, 0.12, 0.02, 0.01], [0.3, 0.3, 0.2, 0.2], [0.05, 0.25, 0.2, 0.5]])
# Known ions may lie so many widths off their pattern, by errors that agreement cannot show.
_SCATTER_WIDTHS, _SCATTER_PRIORS = np.array([0.0, 0.15, 0.5]), np.array([0.8, 0.15, 0.05])
_FAR_CHANCE = 0.02  # so often a calibration is further off than a lock corrects
_NEAR_CHANCE = 0.8  # and so often one with no lock is as good as its stated uncertainty
_LOCK_ODDS = 20.0  # the user vouches for a lock, so these odds against its absence are enough
_MIN_MATCHES, _MIN_FAR_MATCHES = 2, 3  # without a lock; many pairs of ions have masses in a simple ratio
_SHOWS = 0.9  # the chance that a reference which is there gives a peak, outside the dead zone
_MATCH_SIGMAS, _REACH_SIGMAS = 3.5, 3  # how far a reference may miss its peak, and an offset its bound
_SLACK_MARGIN = 1.5  # the bound allows so many times the shift that a wrong t0 may have left
_TRIAL_STEP_WIDTHS = 0.1  # trials closer than this are one trial
_MAX_WORK, _MIN_TRIALS = 20_000, 100  # trials times references
_SHORTLIST = 12  # so many of the best trials are refined
_FAR_SEEDS = 4  # with no sure ions, so many of a condition's strongest peaks propose far scales
_MAX_RATIO = 1e87  # keeps a likelihood ratio finite
_ION = record_type("log_sqrt_mz sigma density")  # a sure ion, and the density of such ions around it


@dataclass(frozen=True, slots=True, eq=False)
class References:
    """The ions whose masses are known: the instrument's targets, and after them the other ions of air."""

    sqrt_mz: Floats
    kind: Ints
    target_count: int

    @staticmethod
    def of(instrument: Instrument) -> "References":
        kinds = {target.mz: LOCK if target.lock else OTHER for target in instrument.targets}
        air = [mz for mz in map(ion_mz, AIR) if mz not in kinds] if instrument.sign > 0 else []
        mz = [target.mz for target in instrument.targets] + air
        kind = np.array([kinds.get(m, BACKGROUND) for m in mz], np.int64)
        return References(np.sqrt(mz), kind, len(instrument.targets))

    @property
    def has_locks(self) -> bool:
        return LOCK in self.kind.tolist()


@dataclass(frozen=True, slots=True, eq=False)
class KnownIons:
    """The ions that a search found beyond doubt, and their peaks.

    `model_variance` is the relative variance that the fit of the departures adds to each one's own.
    """

    sqrt_mz: Floats
    variance: Floats
    peak: Ints
    model_variance: Floats | float = 0.0

    def model_variance_at(self, sqrt_mz: Floats) -> Floats:
        """Return the `model_variance` of the ion nearest to each of these, which may be the same ion."""
        if not self.sqrt_mz.size:
            return np.zeros(sqrt_mz.size)
        nearest = np.abs(sqrt_mz[:, None] - self.sqrt_mz).argmin(axis=1)
        return np.asarray(np.broadcast_to(self.model_variance, self.sqrt_mz.shape)[nearest])

    @staticmethod
    def none() -> "KnownIons":
        return KnownIons(np.zeros(0), np.zeros(0), np.zeros((0, 1), np.int64))


@dataclass(frozen=True, slots=True, eq=False)
class Pattern:
    """A scale at which the references fall on measured ions. Where none is `found`, `failure` says why.

    `scatter` is how far single ions lie off it, and `far` says that it is beyond what a lock corrects.
    `matched` marks the references that it places on peaks, and `reachable` those that some near scale would.
    """

    found: bool
    offset: float = 0.0
    sigma: float = 0.0
    scatter: float = 0.0
    far: bool = False
    matched: Bools = field(default_factory=lambda: np.zeros(0, bool))
    reachable: Bools = field(default_factory=lambda: np.zeros(0, bool))
    failure: str = ""

    def locks(self, references: References) -> bool:
        return self.found and not self.far and LOCK in references.kind[self.matched].tolist()

    def targets(self, references: References, known: KnownIons) -> Records:
        """Return where to seek the targets. After a failed lock or calibration they are not sought."""
        if self.far or (references.has_locks and not self.locks(references)):
            return NO_TARGETS
        targets = np.zeros(references.target_count, TARGET)
        offset = self.offset if self.locks(references) or abs(self.offset) > 2 * self.sigma else 0.0
        targets["sqrt_mz"] = references.sqrt_mz[: targets.size] * math.exp(offset)
        relative = self.sigma**2 + self.scatter**2 + known.model_variance_at(targets["sqrt_mz"])
        targets["variance"] = targets["sqrt_mz"] ** 2 * relative
        return targets


def find_pattern(
    tables: PeakTables, references: References, known: KnownIons, fit: DepartureFit | None
) -> Pattern:
    """Seek the pattern near the calibration first, and if none is there, up to MAX_OFFSET away."""
    scorer, slack = _Scorer(tables, references, known), scale_slack(tables, fit)
    reach, odds = MAX_DRIFT_PPM * 1e-6 + _SLACK_MARGIN * slack, math.log(tables.tuning.pattern_odds)
    absorbed = absorbed_drift(tables, fit)
    trials, reachable = scorer.trials(reach + abs(absorbed), far=False)
    usual = math.hypot((tables.analyzer.scale_sigma_ppm or tables.tuning.scale_ppm) * 1e-6, slack)
    scored = []
    for evidence, pattern in scorer.solutions(trials, 1 if references.target_count else _MIN_MATCHES):
        if (drift := abs(pattern.offset + absorbed)) <= reach + _REACH_SIGMAS * pattern.sigma:
            prior = 1 / (2 * reach)
            if not references.has_locks:  # a lock is trusted anywhere in reach, and other ions only nearby
                near = math.exp(-0.5 * (drift / usual) ** 2) / (math.sqrt(2 * math.pi) * usual)
                prior = _NEAR_CHANCE * near + (1 - _NEAR_CHANCE) * prior
            scored.append((evidence + math.log(prior), pattern))
    if max((score for score, _ in scored), default=-np.inf) < 3 * odds:
        decades = math.log(MAX_OFFSET / reach) if reach < MAX_OFFSET else 1.0
        trials = scorer.trials(MAX_OFFSET, far=True)[0]
        for evidence, pattern in scorer.solutions(trials, _MIN_FAR_MATCHES - 1):
            drift = abs(pattern.offset + absorbed)
            if drift > reach + _REACH_SIGMAS * pattern.sigma and pattern.matched.sum() >= _MIN_FAR_MATCHES:
                prior = _FAR_CHANCE / (2 * drift * decades)
                scored.append((evidence + math.log(prior), replace(pattern, far=True)))
    return _decide(sorted(scored, key=lambda item: -item[0]), references, reachable, odds)


def _decide(
    scored: list[tuple[float, Pattern]], references: References, reachable: Bools, odds: float
) -> Pattern:
    """Take the best solution if it beats chance, whose score is 0, and all other solutions together."""
    failure = f"no peak lies within {MAX_DRIFT_PPM:g} ppm of a lock target"
    if (reachable & (references.kind == LOCK)).any():
        failure = "too few peaks fit the lock targets to rule out chance"
    if scored:
        (score, best), rivals = scored[0], [score for score, _ in scored[1:]]
        needed, matches = (math.log(_LOCK_ODDS), 1) if best.locks(references) else (odds, _MIN_MATCHES)
        if score > needed and best.matched.sum() >= matches:
            if score - np.logaddexp.reduce([-np.inf, *rivals]) > odds:
                failure = "other known ions fit, but no lock target does"
                return replace(best, reachable=reachable, failure=failure)
            both = f"{best.offset * 1e6:+.1f} and {scored[1][1].offset * 1e6:+.1f} ppm"
            failure = f"drifts of {both} fit about as well; name more of the ions as targets"
    return Pattern(False, matched=np.zeros(reachable.size, bool), reachable=reachable, failure=failure)


class _Matching(NamedTuple):
    """The workspace of `_match`. `ion_taken` and `peak_taken` hold the last trial that used each one.

    For each trial, `gains` has the log of what the matches add, by kind of reference and by _PRESENCES.
    """

    ions: Records
    free: Bools
    ion_taken: Ints
    peak_taken: Ints
    matched: Bools
    gains: Floats
    precision: Floats
    pull: Floats


class _Scorer:
    """Scores trial offsets. A sure ion is one piece of evidence, however many peaks it has."""

    def __init__(self, tables: PeakTables, references: References, known: KnownIons) -> None:
        self.tables, self.references = tables, references
        order = np.argsort(known.sqrt_mz, kind="stable")
        self.ions = np.zeros(order.size, _ION)
        logs = self.ions["log_sqrt_mz"] = np.log(known.sqrt_mz[order])
        self.ions["sigma"] = np.sqrt(known.variance / known.sqrt_mz**2 + known.model_variance)[order]
        around = np.searchsorted(logs, logs + MAX_OFFSET) - np.searchsorted(logs, logs - MAX_OFFSET)
        self.ions["density"] = around / (2 * MAX_OFFSET) * tables.tuning.whole_mass_crowding
        self.free = ~tables.echoes.is_echo
        self.free[known.peak[known.peak >= 0]] = False
        measured = tables.measured
        self.relative_width = (
            measured.usual_width_us * measured.flights_us.size / float(measured.flights_us.sum())
        )
        self.order = references.kind.argsort(kind="stable")
        # Each reference is there with some chance, which those of one kind share.
        # `log_presence` is the posterior of that chance where no reference shows.
        absent = np.log(_PRESENCE_PRIORS) + np.bincount(references.kind, minlength=3)[:, None] * np.log1p(
            -_PRESENCES
        )
        self.log_presence = absent - np.logaddexp.reduce(absent, axis=1, keepdims=True)

    def trials(self, reach: float, far: bool) -> tuple[Floats, Bools]:
        """Return the offsets that put a reference on an ion or a free peak, and which have any."""
        tables, logs = self.tables, np.log(self.references.sqrt_mz)
        free = np.flatnonzero(self.free)
        if self.ions.size >= _MIN_FAR_MATCHES and (far or not self.references.target_count):
            free = free[:0]
        elif far:
            free = tables.measured.strongest(tables.conditions.size - 1, _FAR_SEEDS, self.free)
        places = [(self.ions["log_sqrt_mz"], _MATCH_SIGMAS * self.ions["sigma"])]
        if free.size:
            peaks = tables.peaks.take(free)
            counts = np.minimum(np.maximum(peaks["last_lap"] - peaks["first_lap"] + 1, 0), _MAX_WORK)
            (peak, laps), times = ragged_ranges(peaks["first_lap"], counts), np.maximum(peaks["time"], SMALL)
            rungs = np.log(times[peak] / tables.flight.law.path_us(laps))
            places.append((rungs, (_MATCH_SIGMAS * np.sqrt(peaks["variance"]) / times)[peak]))
        offsets, reachable = [], np.zeros(logs.size, bool)
        for values, slacks in places:
            order = values.argsort(kind="stable")
            values, slacks, widest = values[order], slacks[order], reach + slacks.max(initial=0)
            first, last = np.searchsorted(values, logs - widest), np.searchsorted(values, logs + widest)
            reference, near = ragged_ranges(first, last - first)
            offset = values[near] - logs[reference]
            inside = np.abs(offset) <= reach + slacks[near]
            reachable[reference[inside]] = True
            offsets.append(offset[inside][np.argsort(self.references.kind[reference[inside]], kind="stable")])
        trials = np.concatenate(offsets)
        step = _TRIAL_STEP_WIDTHS * self.relative_width
        distinct = np.unique(np.round(trials / step), return_index=True)[1]
        return trials[np.sort(distinct)[: max(_MAX_WORK // max(logs.size, 1), _MIN_TRIALS)]], reachable

    def solutions(self, trials: Floats, min_matches: int) -> list[tuple[float, Pattern]]:
        """Return the distinct maxima, each with its log likelihood ratio integrated over the offset."""
        if not trials.size:
            return []
        scatters = _SCATTER_WIDTHS * self.relative_width
        work = self._match(trials, np.full(trials.size, scatters[1]))
        promising = work.matched.sum(axis=1) >= min_matches
        if not (
            trials := trials[promising][(-self._scores(work)[promising]).argsort(kind="stable")[:_SHORTLIST]]
        ).size:
            return []
        kind = np.arange(trials.size * scatters.size) % scatters.size
        trials, scatter = trials.repeat(scatters.size), scatters[kind]
        for _ in range(2):
            work = self._match(trials, scatter)
            trials = trials + work.pull / work.precision
        work = self._match(trials, scatter)
        sigma = work.precision**-0.5
        scores = self._scores(work) + np.log(math.sqrt(2 * math.pi) * sigma * _SCATTER_PRIORS[kind])
        found: list[tuple[float, Pattern]] = []
        rows = list(zip(trials.tolist(), sigma.tolist(), scatter.tolist(), strict=True))
        order = (-scores).argsort(kind="stable")
        for k in order[work.matched.sum(axis=1)[order] > 0].tolist():
            # Solutions within a peak's width put the same ions on the same peaks.
            offset, error, spread = rows[k]
            own = max(_MATCH_SIGMAS * (error + spread), self.relative_width)
            if all(abs(offset - p.offset) > own + _MATCH_SIGMAS * p.sigma for _, p in found):
                found.append((scores.item(k), Pattern(True, offset, error, spread, matched=work.matched[k])))
        return found

    def _match(self, trials: Floats, scatter: Floats) -> _Matching:
        """Match the references at each trial. Its pull over its precision then leads to a better offset."""
        references = self.references
        work = _Matching(
            self.ions,
            self.free,
            np.zeros(self.ions.size, np.int64) - 1,
            np.zeros(self.free.size, np.int64) - 1,
            np.empty((trials.size, references.kind.size), bool),
            np.zeros((trials.size, *_PRESENCE_PRIORS.shape)),
            np.zeros(trials.size) + MAX_OFFSET**-2,
            np.zeros(trials.size),
        )
        _match(
            self.tables.for_kernels, references.sqrt_mz, references.kind, self.order, trials, scatter, work
        )
        return work

    def _scores(self, work: _Matching) -> Floats:
        """Return each trial's log likelihood ratio (Eq. 13)."""
        return np.asarray(np.logaddexp.reduce(work.gains + self.log_presence, axis=2).sum(axis=1))


@kernel
def _match(
    tables: KernelTables,
    sqrt_mz: Floats,
    kind: Ints,
    order: Ints,
    trials: Floats,
    scatter: Floats,
    work: _Matching,
) -> None:
    """Give each reference its likelihood ratio at each trial, and sum the matches' precisions and pulls."""
    for t in range(trials.size):
        stretch = math.exp(trials[t])
        for k in order:
            expected = sqrt_mz[k] * stretch
            ratio, precision, pull = _match_ion(work, math.log(expected), scatter[t], t)
            if ratio == 0:
                ratio, precision, pull = _match_peaks(tables, work, expected, scatter[t], t)
            for p in range(_PRESENCES.size if ratio > 0 else 0):
                odds = _PRESENCES[p] / (1 - _PRESENCES[p])
                work.gains[t, kind[k], p] += math.log(1 + odds * min(ratio, _MAX_RATIO))
            work.matched[t, k] = ratio > 1
            if ratio > 1:
                work.precision[t] += precision
                work.pull[t] += pull


@kernel
def _match_ion(work: _Matching, expected: float, scatter: float, t: int) -> tuple[float, float, float]:
    """Match a reference's log sqrt(m/z) to a sure ion. Return the likelihood ratio, precision and pull."""
    ions, low, high = work.ions, 0, work.ions.size
    while low < high:
        half = (low + high) // 2
        low, high = (half + 1, high) if ions[half].log_sqrt_mz < expected else (low, half)
    for i in range(max(low - 1, 0), min(low + 1, ions.size)):
        off, variance = ions[i].log_sqrt_mz - expected, ions[i].sigma ** 2 + scatter**2
        if work.ion_taken[i] != t and off**2 < _MATCH_SIGMAS**2 * variance:
            work.ion_taken[i] = t
            density = math.exp(-(off**2) / variance / 2) / math.sqrt(2 * math.pi * variance)
            return density / ions[i].density, 1 / variance, off / variance
    return 0.0, 0.0, 0.0


@kernel
def _match_peaks(
    tables: KernelTables, work: _Matching, sqrt_mz: float, scatter: float, t: int
) -> tuple[float, float, float]:
    """Match a reference to the free peaks of every condition, and return the same three."""
    ratio, precision, pull = 1.0, 0.0, 0.0
    for c in range(tables.conditions.size):
        condition = tables.conditions[c]
        lap, row = likeliest_lap(tables, c, sqrt_mz)
        _, time, model_variance = predict(tables, c, sqrt_mz, lap, row)
        shows = _SHOWS * tables.phases[row].clean if condition.opens < time < condition.closes else 0.0
        model_variance += (scatter * time) ** 2
        reach = condition.reach + _MATCH_SIGMAS * math.sqrt(model_variance)
        unseen, best, best_peak = 1 - shows, 0.0, -1
        j = first_after(tables, c, time - reach)
        while j < condition.stop and tables.peaks[j].time < time + reach:
            peak = tables.peaks[j]
            off, variance = peak.time - time, peak.variance + model_variance
            if not work.free[j] or work.peak_taken[j] == t:
                unseen = 1.0 if abs(off) < peak.width else unseen
            elif off**2 < _MATCH_SIGMAS**2 * variance:
                density = math.exp(-(off**2) / variance / 2) / math.sqrt(2 * math.pi * variance)
                if shows * density / peak.density > best:
                    best, best_peak = shows * density / peak.density, j
            j += 1
        ratio *= unseen + best
        if best > unseen:
            work.peak_taken[best_peak] = t
            weight = time / (tables.peaks[best_peak].variance + model_variance)
            precision += weight * time
            pull += weight * (tables.peaks[best_peak].time - time)
    return (ratio, precision, pull) if precision > 0 else (0.0, 0.0, 0.0)
