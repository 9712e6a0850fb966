"""Finds the drift of the time scale from the pattern of the targets as a whole.

Drift moves every condition alike, so agreement between conditions cannot show it, and it is often larger
than the gap between isobars, so the nearest peak cannot either. Every drift that puts a lock target on a
peak is therefore scored by how well it places all the targets, and one is taken only if it stands alone.
"""

from collections.abc import Sequence

import numpy as np

from unlap.laps.candidates import MAX_DRIFT_PPM
from unlap.laps.evidence import Evidence
from unlap.model.arrays import Floats
from unlap.model.assignment import Lock
from unlap.model.instrument import Target

_SURE = 0.99
_MOST_TRIALS = 400
_PRESENT_LOCK, _PRESENT_OTHER, _SHOWS = 0.9, 0.5, 0.9


def find_lock(evidence: Evidence, targets: Sequence[Target]) -> Lock:
    law, locks = evidence.law, np.array([target.lock for target in targets])
    mz = np.array([target.mz for target in targets])
    fits = np.concatenate(
        [np.add(one.fits, (0, evidence.span(c).start, 0)) for c, one in enumerate(evidence.cycle)]
    )
    dead = law.meets_switch(mz[:, None], evidence.ejects_us)
    fits = fits[~dead[fits[:, 0], evidence.condition_of[fits[:, 1]]]]
    target, peak, lap = fits.T
    if not locks[target].any():
        return _not_found(f"no peak lies within {MAX_DRIFT_PPM:g} ppm of a lock target")
    flight_us = law.tof_us(mz[target], lap) - law.t0_us
    drift = (evidence.peaks["time"][peak] / flight_us - 1) * 1e6
    sigma = evidence.sigma_us[peak] / flight_us * 1e6
    pattern = _Pattern(evidence, fits, drift, sigma, flight_us, locks, dead)

    trials = drift[np.argsort(sigma, kind="stable")[:_MOST_TRIALS]]
    for _ in range(3):
        trials, spread = pattern.refine(trials, np.ones(locks.size, bool))
    inside = np.abs(trials) <= MAX_DRIFT_PPM + 3 * spread
    trials, spread = trials[inside], spread[inside]
    # Each solution's share of the evidence is its height times its width, over the range of drifts.
    scores = pattern.score(trials) + np.log(np.minimum(np.sqrt(2 * np.pi) * spread / (2 * MAX_DRIFT_PPM), 1))
    solutions: list[int] = []
    for i in np.argsort(-scores, kind="stable").tolist():
        if all(abs(trials[i] - trials[k]) > 3 * max(spread[i], spread[k]) for k in solutions):
            solutions.append(i)
    if not solutions:
        return _not_found(f"the targets fit no drift within {MAX_DRIFT_PPM:g} ppm")
    nothing = float(pattern.score(np.array([1e6]))[0])
    best, others = solutions[0], [nothing, *scores[solutions[1:]]]
    if scores[best] - np.logaddexp.reduce(others) < np.log(_SURE / (1 - _SURE)):
        if max(others) > nothing:
            both = f"{trials[best]:+.1f} and {trials[solutions[1]]:+.1f} ppm"
            return _not_found(f"drifts of {both} fit about as well; name more of the ions as targets")
        return _not_found("too few peaks fit the lock targets to rule out chance")
    fitted, error = pattern.refine(trials[[best]], locks)
    if not pattern.matches(trials[[best]])[0, locks[target]].any():
        return _not_found("other targets fit, but no lock target does")
    message = f"locked: flight times are {fitted[0]:+.2f} +- {error[0]:.2f} ppm from the calibration"
    return Lock(True, float(fitted[0]), float(error[0]), message)


def _not_found(why: str) -> Lock:
    return Lock(False, None, None, f"lock not found: {why}")


class _Pattern:
    """Every pairing of a target with a peak in reach, and the drift that it would mean."""

    def __init__(
        self,
        evidence: Evidence,
        fits: np.ndarray,
        drift: Floats,
        sigma: Floats,
        flight_us: Floats,
        locks: np.ndarray,
        dead: np.ndarray,
    ) -> None:
        self.drift, self.sigma, self.target, self.peak = drift, sigma, fits[:, 0], fits[:, 1]
        self.cell = self.target * dead.shape[1] + evidence.condition_of[self.peak]
        self.chance = evidence.peaks["density"][self.peak] * flight_us * 1e-6  # peaks to the ppm
        self.present = np.where(locks, _PRESENT_LOCK, _PRESENT_OTHER)
        self.unseen = np.where(dead, 1.0, 1 - _SHOWS)

    def matches(self, trials: Floats) -> np.ndarray:
        return np.abs(self.drift - trials[:, None]) < 3.5 * self.sigma

    def refine(self, trials: Floats, targets: np.ndarray) -> tuple[Floats, Floats]:
        weight = self.matches(trials) * targets[self.target] / self.sigma**2
        total = weight.sum(axis=1) + MAX_DRIFT_PPM**-2
        return (weight @ self.drift + trials * MAX_DRIFT_PPM**-2) / total, total**-0.5

    def score(self, trials: Floats) -> Floats:
        """The log likelihood ratio of the targets' pattern at each drift, against unrelated peaks."""
        scores = np.empty(trials.size)
        for i, trial in enumerate(trials):
            z = np.minimum(np.abs(self.drift - trial) / self.sigma, 30)
            ratio = (0.95 * np.exp(-(z**2) / 2) + 0.025 * np.exp(-(z**2) / 8)) / (
                2.507 * self.sigma * self.chance
            )
            # Targets that fall on one peak are one piece of evidence, not several.
            ratio **= 1 / np.maximum(np.bincount(self.peak, z < 3.5)[self.peak], 1)
            cells = self.unseen + _SHOWS * np.bincount(self.cell, ratio, self.unseen.size).reshape(
                self.unseen.shape
            )
            there = np.log(self.present) + np.log(cells).sum(axis=1)
            scores[i] = np.logaddexp(there, np.log(1 - self.present)).sum()
        return scores
