"""Fits the terms of terms.py to the flights of one cycle's ions (Eq. 2 and 10)."""

from dataclasses import dataclass, replace

import numpy as np

from unlap.laps import regression
from unlap.laps.flight_model import FlightModel, HeldOut
from unlap.laps.numerics import at_peaks, plus_diagonal, propagated_variance
from unlap.laps.regression import Posterior, Problem
from unlap.laps.tables import PeakTables
from unlap.laps.terms import (
    CONDITION_SCALE,
    KNOT_LAPS,
    LAP_PATH,
    SMOOTH_PATH,
    T0,
    WIDE_START,
    A,
    Basis,
    Part,
    Term,
)
from unlap.laps.window import PHASES, Window
from unlap.model.arrays import Bools, Floats, Ints
from unlap.model.constants import TINY

MAX_FITTED_PEAKS = 2400  # more add time, and no precision that matters
_MAX_LAP_TERMS = 1000  # with more lap counts the path has no terms, since the work grows as their cube
_FIRST_STEPS, _LATER_STEPS, _STEPS_PER_WAVE = 6, 3, 2  # updates of Eq. 11: afresh, from a fit, after a wave
_FIRST_NOISE_FACTOR = 1.5  # a fresh fit widens the errors so much, until it has learnt them
_MIN_WAVE_LAPS = 12  # fewer lap counts cannot show a wave
_FALSE_WAVE_CHANCE = 0.01  # the significance level of Fisher's test
_PERIODOGRAM_OVERSAMPLING = 16  # frequencies tried for each independent one
_EVIDENT_SIGMAS = 4.0  # so an ideal analyzer is taken for a rough one in about one cycle of 1,000
_TOLERATED_VARIANCE = 1.3  # blends that nobody knows of add so much on an ideal analyzer


@dataclass(frozen=True, slots=True, eq=False)
class Flights:
    """Ions and their peaks, with a column for each condition. `peak` is -1 where the ion has none to use."""

    sqrt_mz: Floats
    peak: Ints
    lap: Ints
    row: Ints


@dataclass(frozen=True, slots=True, eq=False)
class DepartureFit:
    """The fitted terms. `group` gives each coefficient's term, as an index into `basis.terms`."""

    basis: Basis
    flights: Flights
    group: Ints
    posterior: Posterior

    def coefficients(self, term: Term) -> tuple[Floats, Floats]:
        """Return the coefficients of one of TERMS, and their covariance."""
        k = self.basis.terms.index(term)
        own = slice(*self.group.searchsorted((k, k + 1)).tolist())
        return self.posterior.theta[own], self.posterior.covariance[own, own]

    def tau(self, term: Term) -> float:
        """Return the width that was learnt for the prior of one of TERMS."""
        return float(self.posterior.tau[self.basis.terms.index(term)])

    def values(self, tables: PeakTables, part: Part, index: Ints) -> Floats:
        """Return the sum of all terms of one part of the law at each index."""
        shapes, chosen = self._shapes(tables, part, index)
        return shapes @ self.posterior.theta[chosen]

    def curve(self, tables: PeakTables, part: Part, index: Ints) -> tuple[Floats, Floats]:
        """Return those `values`, and their variances."""
        shapes, chosen = self._shapes(tables, part, index)
        covariance = self.posterior.covariance.take(chosen, axis=0).take(chosen, axis=1)
        return shapes @ self.posterior.theta[chosen], propagated_variance(shapes, covariance)

    def _shapes(self, tables: PeakTables, part: Part, index: Ints) -> tuple[Floats, Ints]:
        terms = self.basis.terms
        shapes = [term.shapes(tables, self.basis, index) for term in terms if term.part == part]
        return np.concatenate(shapes, axis=1), np.array([term.part == part for term in terms])[
            self.group
        ].nonzero()[0]


def build_problem(tables: PeakTables, flights: Flights, basis: Basis | None) -> Problem:
    """Linearise the model about the instrument file's. With no basis, the model has no terms."""
    stated, sqrt_mz = tables.file_model, flights.sqrt_mz[:, None]
    path = stated.law.path_us(flights.lap) + stated.delta_us.take(flights.lap, mode="clip")
    expected_us = stated.law.t0_us + path * sqrt_mz + np.append(stated.edge_us, 0)[flights.row]
    y = np.where(flights.peak >= 0, at_peaks(tables.echoes.tof_us, flights.peak, 0) - expected_us, 0)
    sigma = np.sqrt(at_peaks(tables.echoes.variance, flights.peak, np.inf))
    if basis is None:
        return Problem(y, sigma, path, np.zeros((*y.shape, 0)), np.zeros(0, int), np.zeros(0), np.zeros(0))
    detected = ~tables.measured.pickup  # a pick-up's periods know neither t0 nor a
    condition, ones = np.arange(detected.size), np.ones(y.shape)
    # Each part of the law has an index that its shapes take, and a derivative of the time.
    parts: dict[Part, tuple[Ints, Floats]] = {
        "scale": (condition, path * sqrt_mz),
        "t0": (condition, detected * ones),
        "a": (condition, detected * sqrt_mz),
        "path": (flights.lap, sqrt_mz),
        "phase": (flights.row, ones),
        "peak": (flights.peak, ones),
    }
    terms, blocks = basis.terms, []
    for term in terms:
        index, derivative = parts[term.part]
        blocks.append(term.shapes(tables, basis, index) * derivative[:, :, None])
    group = np.arange(len(terms)).repeat([block.shape[-1] for block in blocks])
    usual = np.array([term.usual(tables) for term in terms])
    weights = np.array([term.firmness * tables.tuning.prior_weight for term in terms])
    return Problem(y, sigma, path, np.concatenate(blocks, axis=-1), group, usual, weights)


def follows_file(tables: PeakTables, flights: Flights) -> bool:
    """Test whether the flights scatter no more than their errors allow, and show no trend with any term.

    The file has the benefit of the doubt only if these ions were found under it.
    """
    window, trusted = tables.flight.window, not tables.flight.delta_variance.any()
    problem, limit = build_problem(tables, flights, Basis(window)), tables.tuning.outlier_sigmas
    weight = 1 / problem.sigma
    direction = regression.mass_direction(weight, problem.path)
    z = regression.without_mass(problem.y * weight, direction).clip(-limit, limit).ravel()
    freedom = max(int((flights.peak >= 0).sum()) - flights.sqrt_mz.size, 1)
    allowance = _EVIDENT_SIGMAS * np.sqrt(2 / freedom) if trusted else 0.0
    if (variance := z @ z / freedom) > _TOLERATED_VARIANCE + allowance:
        return False
    design = regression.without_mass(problem.design * weight[:, :, None], direction).reshape(z.size, -1)
    design *= problem.usual_tau[problem.group] * WIDE_START
    score, terms = z @ design, design.shape[1]
    explained = score @ np.linalg.solve(plus_diagonal(design.T @ design, 1), score) / max(variance, 1)
    return bool(explained < terms + _EVIDENT_SIGMAS * np.sqrt(2 * terms))


def fit_departures(
    tables: PeakTables, flights: Flights, window: Window, earlier: DepartureFit | None
) -> DepartureFit:
    """Fit all departures at once. An `earlier` fit to much the same ions gives the start."""
    tuning, laps = tables.tuning, np.unique(flights.lap[(flights.peak >= 0) & (flights.lap > 0)])
    laps = laps[: 0 if laps.size > _MAX_LAP_TERMS else None]
    knots = np.union1d(laps // KNOT_LAPS, -(-laps // KNOT_LAPS)) * KNOT_LAPS
    conditions = np.flatnonzero((flights.peak >= 0).any(axis=0))
    basis = Basis(window, conditions, laps, knots, earlier.basis.waves if earlier else ())
    problem = build_problem(tables, flights, basis)
    if earlier:
        tau, noise_factor, steps = earlier.posterior.tau, earlier.posterior.noise_factor, _LATER_STEPS
    else:
        tau = problem.usual_tau * [term.start for term in basis.terms]
        noise_factor, steps = _FIRST_NOISE_FACTOR, _FIRST_STEPS
    posterior = regression.solve(problem, tau, noise_factor, np.ones(problem.y.shape))
    while True:
        for _ in range(steps):
            posterior = regression.improve(problem, posterior, tuning)
        if len(basis.waves) >= tuning.max_waves or (omega := _next_wave(flights, posterior, basis)) is None:
            return DepartureFit(basis, flights, problem.group, posterior)
        basis, steps = replace(basis, waves=(*basis.waves, omega)), _STEPS_PER_WAVE
        problem = build_problem(tables, flights, basis)
        tau = np.append(posterior.tau, problem.usual_tau[-1])
        posterior = regression.solve(problem, tau, posterior.noise_factor, posterior.trust)


def _next_wave(flights: Flights, posterior: Posterior, basis: Basis) -> float | None:
    """Return the strongest frequency in the residuals' periodogram, if it passes Fisher's g-test (1929)."""
    if basis.laps.size < _MIN_WAVE_LAPS or (span := int(np.ptp(basis.laps)) + 1) > _MAX_LAP_TERMS * 10:
        return None
    used = (flights.peak >= 0) & (flights.lap > 0)
    scores = (posterior.residual * posterior.weight * flights.sqrt_mz[:, None])[used]
    by_lap = np.bincount(flights.lap[used] - basis.laps[0], scores, span)
    size = 1 << (_PERIODOGRAM_OVERSAMPLING * span).bit_length()
    share = np.abs(np.fft.rfft(by_lap, size)) ** 2 / max(by_lap @ by_lap, TINY) / (basis.laps.size / 2)
    best = int(share.argmax())
    chance = span * (1 - min(float(share[best]), 1.0)) ** (basis.laps.size / 2 - 1)
    return 2 * np.pi * best / size if chance < _FALSE_WAVE_CHANCE else None


def fitted_model(tables: PeakTables, fit: DepartureFit) -> FlightModel:
    """Return the instrument file's model with the fitted departures added."""
    stated, posterior, flights = tables.file_model, fit.posterior, fit.flights
    conditions = np.arange(tables.conditions.size)
    t0_us, a_us = fit.values(tables, "t0", conditions)[0], fit.values(tables, "a", conditions)[0]
    edge_us, edge_variance = fit.curve(tables, "phase", np.arange(PHASES.size))
    laps = np.arange(stated.delta_us.size)
    delta_us, delta_variance = fit.curve(tables, "path", laps)
    has = flights.peak >= 0
    shift_us, variance = regression.leave_one_ion_out(posterior)
    return FlightModel(
        law=replace(stated.law, t0_us=stated.law.t0_us + t0_us, a_us=stated.law.a_us + a_us),
        window=fit.basis.window,
        eps=fit.values(tables, "scale", conditions),
        condition_variance=_condition_variance(tables, fit, variance),
        delta_us=stated.delta_us + delta_us,
        delta_variance=delta_variance + unfitted_variance(fit, laps),
        edge_us=stated.edge_us + edge_us,
        edge_variance=edge_variance,
        peak_delay_us=fit.values(tables, "peak", np.arange(tables.peaks.size)),
        noise_factor=posterior.noise_factor,
        held_out=HeldOut(flights.peak[has], flights.lap[has], shift_us[has], variance[has]),
    )


def unfitted_variance(fit: DepartureFit, laps: Ints) -> Floats:
    """Return the variance of the path at those lap counts for which the fit has no term."""
    own = fit.tau(LAP_PATH) ** 2 * _lacks(fit.basis.laps, laps)
    knot = (laps + KNOT_LAPS // 2) // KNOT_LAPS * KNOT_LAPS
    return np.asarray((own + fit.tau(SMOOTH_PATH) ** 2 * _lacks(fit.basis.knots, knot)) * (laps > 0))


def _lacks(ordered: Ints, values: Ints) -> Bools:
    return np.asarray(ordered.searchsorted(values) == ordered.searchsorted(values, "right"))


def _condition_variance(tables: PeakTables, fit: DepartureFit, held_variance: Floats) -> Floats:
    """Return the variance of each condition's times against the others'. With no peak, it is the prior's."""
    posterior, flights_us = fit.posterior, tables.measured.flights_us
    precision = (posterior.weight**2 / (1 + held_variance * posterior.weight**2)).sum(axis=0)
    lever = 1 - flights_us / (flights_us @ (precision + TINY) / (precision + TINY).sum())
    prior = (2 * max(fit.tau(CONDITION_SCALE), CONDITION_SCALE.usual(tables)) * flights_us) ** 2
    from_a = fit.coefficients(A)[1][0, 0] * float(np.max(fit.flights.sqrt_mz)) ** 2
    prior += lever**2 * (fit.coefficients(T0)[1][0, 0] + from_a)
    return np.asarray(1 / (1 / prior + precision))


def mass_variance(tables: PeakTables, fit: DepartureFit, flights: Flights) -> Floats:
    """Return the relative variance that the fit leaves in each ion's sqrt(m/z), less what all share."""
    problem = build_problem(tables, flights, fit.basis)
    weight = problem.path / problem.sigma**2
    gain = weight / ((weight * problem.path).sum(axis=1) * flights.sqrt_mz)[:, None]
    jacobian = (gain[:, None, :] @ problem.design)[:, 0]
    jacobian -= jacobian.mean(axis=0)
    return propagated_variance(jacobian, fit.posterior.covariance).clip(0)


def absorbed_drift(tables: PeakTables, fit: DepartureFit | None) -> float:
    """Return the relative delay of all flights that the fit put into terms which mimic a drift."""
    if fit is None:
        return 0.0
    flight_us = float(tables.measured.flights_us.max())
    drift = float(fit.coefficients(CONDITION_SCALE)[0].mean())
    for term, size in ((T0, 1.0), (A, float(fit.flights.sqrt_mz.mean()))):
        value, covariance = fit.coefficients(term)
        if value[0] ** 2 < _EVIDENT_SIGMAS**2 * covariance[0, 0]:
            drift += float(value[0]) * size / flight_us
    return drift


def scale_slack(tables: PeakTables, fit: DepartureFit | None) -> float:
    """Return how far an evident error of t0 may have moved the scale, had b been set to make up for it."""
    if fit is None:
        return 0.0
    t0_us, covariance = fit.coefficients(T0)
    evident = t0_us[0] ** 2 >= _EVIDENT_SIGMAS**2 * covariance[0, 0]
    return float(abs(t0_us[0]) / tables.measured.flights_us.max()) if evident else 0.0
