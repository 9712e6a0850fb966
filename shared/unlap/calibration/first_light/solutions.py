"""Grows trial laws into solutions, and weighs each against its rivals and against chance.

Two things can be wrong with a solution. Its peaks may line up by chance, which the evidence for its ions
tells. Or its ions may be real and misnamed: scaling a, b and every sqrt(m/z) together moves no peak, so only
the pattern of the targets' periods fixes b.
"""

from dataclasses import dataclass, replace
from math import lgamma, log

import numpy as np

from unlap.calibration.first_light import priors
from unlap.calibration.first_light.fit import Fit, fit_model
from unlap.calibration.first_light.matching import find_ions, match, unknown_density
from unlap.calibration.first_light.search import Trial, rough_log_gain, trial_laws
from unlap.calibration.first_light.state import UNKNOWN, AnalyzerModel, MatchedIons, Scatter
from unlap.calibration.first_light.switch import fit_switch
from unlap.calibration.first_light.tables import PeakArrays
from unlap.model.arrays import Floats, Ints
from unlap.model.law import FlightLaw
from unlap.model.progress import report_step

MIN_TARGETS = 3  # two fix b and check it once, which a sample with many ions passes by chance
MIN_LOG_EVIDENCE = log(1e4)  # the odds that a solution needs against peaks that line up by chance
MIN_LOG_NAMING = log(1e3)  # and against the same ions with none of them a target
MIN_LOG_MARGIN = log(1e2)  # and against the next best law
MAX_LAPS_IN_A = 30  # the longest flight with no lap that is looked for, in laps
_TRIALS, _GROWN, _RENAMED = 40, 5, 4  # how many laws each stage passes on to the next, dearer one
_TIMING_SHARE, _PATH_SHARE = 0.5, 0.6  # of the assumed scatter, of which the path gives the larger part
_NEIGHBOURHOOD = 0.15  # in ln sqrt(m/z): the density of ions around a target is taken this far to either side
_RENAMING_SIGMAS = 3  # an ion may lie so far from the target that it is renamed as
_WHOLE_MASS_CROWDING = 3.0  # real masses lie near whole numbers, so they meet more often than even ones would
_NEAR_EXPECTED = 0.1  # a preset's b may be some percent off
_LOG_PREFERENCE = log(3000)  # 99 to 1 that b is that near the file's, which is 3% of the range of ln b
_HOPELESS = 25.0  # in ln odds, behind the best: several times what the stages' scores differ by
_SATURATIONS = (0.3, 0.1, 0.03)  # of the strongest peak's area, at which the space charge may level off
_SAME_LAW = 1e-3  # in ln b: the next alias lies a lap in some hundreds away


@dataclass(frozen=True, slots=True)
class Pass:
    """One search: the scatter it assumes, as a multiple of the usual, and how many lookups it may make."""

    scatter: float
    lookups: float


# Most analyzers yield to the first pass. The others search deeper, then for a rougher and a finer analyzer.
PASSES = (Pass(1, 1e7), Pass(1, 1.5e8), Pass(3, 6e7), Pass(0.35, 6e7))
_USUAL_TIMING_US, _USUAL_TIMING_WIDTHS = 0.005, 0.25  # Schury's paths differ by 6 ns from lap to lap
_USUAL_SCALE = 5e-6  # a run at ISOLTRAP wanders by 2.7 ppm


@dataclass(frozen=True, slots=True, eq=False)
class LawSolution:
    """A fit with its ln odds against chance, and the scatter that was assumed in finding it.

    `merit` also favours the b of an instrument file. It ranks solutions, and makes none more certain.
    """

    fit: Fit
    assumed: Scatter
    log_evidence: float
    merit: float

    @property
    def targets(self) -> int:
        return int(self.fit.ions.named.sum())


@dataclass(frozen=True, slots=True, eq=False)
class LawRanking:
    """The best solution, the best one with another law, and the ln odds that the best has the right names."""

    best: LawSolution | None
    rival: LawSolution | None = None
    log_naming: float = -np.inf

    @property
    def lines_up(self) -> bool:
        return self.best is not None and self.best.log_evidence > MIN_LOG_EVIDENCE

    @property
    def is_named(self) -> bool:
        return self.best is not None and self.best.targets >= MIN_TARGETS and self.log_naming > MIN_LOG_NAMING

    @property
    def log_margin(self) -> float:
        return self.best.merit - self.rival.merit if self.best and self.rival else np.inf

    @property
    def is_decided(self) -> bool:
        return self.lines_up and self.is_named and self.log_margin > MIN_LOG_MARGIN


class Solver:
    """Finds the law of these peaks. `targets` holds sqrt(m/z), and `expected` is a file's law, if any."""

    def __init__(self, tables: PeakArrays, targets: Floats, expected: FlightLaw | None) -> None:
        self.tables, self.targets, self.expected = tables, targets, expected

    def solve(self) -> LawRanking:
        solutions: list[LawSolution] = []
        ranking = LawRanking(None)
        for number, search in enumerate(PASSES, 1):
            report_step(f"searching for the flight law, pass {number} of at most {len(PASSES)}")
            timing_us = search.scatter * max(_USUAL_TIMING_US, _USUAL_TIMING_WIDTHS * self.tables.width_us)
            scale = search.scatter * _USUAL_SCALE
            path_us = _PATH_SHARE * timing_us / float(np.median(self.targets))
            assumed = Scatter(_TIMING_SHARE * timing_us, path_us, scale)
            trials = trial_laws(self.tables, self.targets, timing_us, scale, search.lookups, _TRIALS)
            trials = [trial for trial in trials if trial.score > trials[0].score - _HOPELESS]
            started = _ranked([self._start(trial, assumed) for trial in trials])
            started = [solution for solution in started if solution.merit > started[0].merit - _HOPELESS]
            grown = [self._grow(solution.fit, assumed, unknowns=True) for solution in started[:_GROWN]]
            if not (solutions := _ranked([*solutions, *grown])):
                continue
            solutions = _ranked([*solutions, *self._renamed(solutions[0])])
            best, *rivals = solutions
            ranking = LawRanking(best, rivals[0] if rivals else None, self._log_naming(best))
            if ranking.is_decided:
                break
        return ranking

    def with_saturation(self, solution: LawSolution) -> tuple[PeakArrays, LawSolution]:
        """Try space charges that level off, and return the tables and the solution that fit best.

        In air two ions are far stronger than the rest, and a delay in step with the area may miss both.
        """
        best, bar = (self.tables, solution), solution.log_evidence + MIN_LOG_MARGIN
        for share in _SATURATIONS:
            solver = Solver(self.tables.saturating(share), self.targets, self.expected)
            fit = fit_model(solver.tables, solution.fit.model, solution.fit.ions, solution.assumed)
            grown = solver._grow(fit, solution.assumed, unknowns=True)
            if grown and grown.log_evidence > bar and _is_same(grown.fit, solution.fit):
                best, bar = (solver.tables, grown), grown.log_evidence
        return best

    def _start(self, trial: Trial, assumed: Scatter) -> LawSolution | None:
        """Fit a trial law to its two tracks, and add the other targets that it explains."""
        tables, law, sqrt_mz = self.tables, trial.law, self.targets[trial.targets]
        mz = sqrt_mz[:, None] ** 2
        lap = np.rint((tables.tof_us[trial.peaks] - law.tof_us(mz, 0)) / law.period_us(mz)).astype(np.int64)
        nowhere = np.zeros(lap.shape, bool)
        ions = MatchedIons(sqrt_mz, trial.targets, trial.peaks, lap, nowhere, nowhere, np.zeros(2))
        conditions = tables.eject_us.size
        model = AnalyzerModel(
            law,
            scale=np.zeros(conditions),
            covariance=np.zeros((conditions, 5, 5)),
            scatter=assumed,
            switch=fit_switch(np.empty(0), np.empty(0)),
            log_gain=rough_log_gain(tables),
        )
        fit = fit_model(tables, model, ions, assumed, rounds=1)
        return self._grow(replace(fit, model=replace(fit.model, scatter=assumed)), assumed, unknowns=False)

    def _grow(self, fit: Fit, assumed: Scatter, *, unknowns: bool) -> LawSolution | None:
        """Match and fit in turn, until the ions keep their peaks."""
        tables, seeds = self.tables, np.arange(self.tables.tof_us.size) if unknowns else None
        for step in range(4):
            model = fit.model
            if tables.eject_us[0] == 0 and not model.counts_laps:
                choices = laps_in_a(tables, model, fit.ions.sqrt_mz)
                if choices.size == 1:
                    model = replace(model.renumbered(int(choices[0])), counts_laps=True)
            ions = find_ions(tables, model, self.targets, seeds=seeds)
            if not ions.named.any() or len(ions) < 2:
                return None
            if step and np.array_equal(ions.peak, fit.ions.peak):
                break
            fit = fit_model(tables, model, ions, assumed, rounds=2)
            if not priors.MIN_B_US / 2 < fit.model.law.b_us < 2 * priors.MAX_B_US:
                return None
        log_evidence = self._log_evidence(fit)
        expected_us = self.expected.b_us if self.expected else 0.0
        near = abs(fit.model.law.b_us - expected_us) < _NEAR_EXPECTED * expected_us
        return LawSolution(fit, assumed, log_evidence, log_evidence + (_LOG_PREFERENCE if near else 0.0))

    def _log_evidence(self, fit: Fit) -> float:
        """Return the ln odds of these ions against peaks that lie at random."""
        ions, model = fit.ions, fit.model
        density = unknown_density(self.tables, model, ions.sqrt_mz[~ions.named])
        log_ratio = fit.log_evidence + model.switch.log_evidence + ions.support.sum() + np.log(density).sum()
        return float(log_ratio) + self._log_prior(fit)

    def _log_prior(self, fit: Fit) -> float:
        """Return the ln prior of just these targets being present, if any share of the list is as likely."""
        listed, found = self.targets.size, int(fit.ions.named.sum())
        return lgamma(found + 1) + lgamma(listed - found + 1) - lgamma(listed + 2)

    def _log_naming(self, solution: LawSolution) -> float:
        """Return the ln odds of the solution against its ions with no name but one, which only sets b."""
        fit, ions = solution.fit, solution.fit.ions
        anchor = np.argmax(ions.named * (ions.peak != UNKNOWN).sum(axis=1))
        nameless = replace(ions, target=np.where(np.arange(len(ions)) == anchor, ions.target, UNKNOWN))
        named = fit_model(self.tables, fit.model, ions, solution.assumed, rounds=1)
        unnamed = fit_model(self.tables, fit.model, nameless, solution.assumed, rounds=1)
        log_sqrt_mz = np.log(ions.sqrt_mz)
        neighbours = np.sum(np.abs(log_sqrt_mz[ions.named, None] - log_sqrt_mz) < _NEIGHBOURHOOD, axis=1)
        density = _WHOLE_MASS_CROWDING * neighbours / (2 * _NEIGHBOURHOOD)
        chance = np.log(density).sum() - np.log(density).min() + np.log(len(ions))
        return float(named.log_evidence - unnamed.log_evidence - chance + self._log_prior(fit))

    def _renamed(self, solution: LawSolution) -> list[LawSolution | None]:
        """Grow the other values of b at which the solution's ions best match the list."""
        fit, model = solution.fit, solution.fit.model
        log_sqrt_mz, log_targets = np.log(fit.ions.sqrt_mz), np.log(self.targets)
        scatter_us = np.hypot(model.scatter.timing_us, model.scatter.path_us * fit.ions.sqrt_mz.mean())
        tolerance = _RENAMING_SIGMAS * scatter_us / self.tables.eject_us.max()
        differences = (log_sqrt_mz[:, None] - log_targets).ravel()
        order = np.argsort(differences)
        shifts = differences[order]
        ends = np.searchsorted(shifts, shifts + 2 * tolerance)
        votes = (ends - np.arange(shifts.size)) * (np.abs(shifts) > _SAME_LAW)
        renamed: list[LawSolution | None] = []
        while len(renamed) < _RENAMED and votes.max() >= 2:
            first = int(np.argmax(votes))
            shift = float(np.median(shifts[first : ends[first]]))
            ion, target = np.divmod(order[first : ends[first]], self.targets.size)
            votes[np.abs(shifts - shift) < 4 * tolerance] = 0
            names, sqrt_mz = np.full(log_sqrt_mz.size, UNKNOWN), np.exp(log_sqrt_mz - shift)
            names[ion], sqrt_mz[ion] = target, self.targets[target]
            scaled = replace(model, law=model.law.drifted(float(np.expm1(shift)) * 1e6))
            ions = replace(fit.ions, sqrt_mz=sqrt_mz, target=names)
            refit = fit_model(self.tables, scaled, ions, solution.assumed)
            hopeful = self._log_evidence(refit) > solution.log_evidence - _HOPELESS
            renamed.append(self._grow(refit, solution.assumed, unknowns=True) if hopeful else None)
        return renamed


def laps_in_a(tables: PeakArrays, model: AnalyzerModel, sqrt_mz: Floats) -> Ints:
    """Return the numbers of whole laps that the peaks allow to be part of a.

    Only an ion that flies no lap tells: in the half-cycle mode, or after a very early ejection.
    """
    law = model.law
    first = int(np.floor(-law.a_us / law.b_us)) + 1
    choices = np.arange(first, first + MAX_LAPS_IN_A)
    if tables.eject_us.min() == 0:
        latest_us = tables.tof_us[tables.eject_us[tables.condition] == 0].max()
        choices = choices[(choices == first) | (law.tof_us(sqrt_mz.min() ** 2, choices - 1) < latest_us)]
    models = [replace(model.renumbered(laps), counts_laps=True) for laps in choices.tolist()]
    log_ratio = np.array([match(tables, choice, sqrt_mz).log_ratio.sum() for choice in models])
    if tables.eject_us.min() == 0:  # a half-cycle spectrum that fits no choice tells nothing
        unused = match(tables, replace(model, counts_laps=False), sqrt_mz).log_ratio.sum()
        if log_ratio.max() < unused + MIN_LOG_MARGIN:
            return np.arange(first, first + MAX_LAPS_IN_A)
    return np.asarray(choices[log_ratio > log_ratio.max() - MIN_LOG_MARGIN])


def _ranked(solutions: list[LawSolution | None]) -> list[LawSolution]:
    """Return the solutions with distinct laws, the likeliest first."""
    distinct: list[LawSolution] = []
    for solution in sorted(filter(None, solutions), key=lambda solution: -solution.merit):
        if not any(_is_same(solution.fit, other.fit) for other in distinct):
            distinct.append(solution)
    return distinct


def _is_same(first: Fit, second: Fit) -> bool:
    """Say whether two fits have one b, and give most of the smaller one's targets' peaks the same names."""
    if abs(log(first.model.law.b_us / second.model.law.b_us)) > _SAME_LAW:
        return False
    named = [
        {(fit.ions.target[i], p) for i, _, p, _ in zip(*fit.ions.flights(), strict=True) if fit.ions.named[i]}
        for fit in (first, second)
    ]
    return 2 * len(named[0] & named[1]) > min(map(len, named))
