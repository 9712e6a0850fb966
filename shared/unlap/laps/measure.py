"""Measures each listed ion's m/z, with an uncertainty that holds the calibration's own (Eq. 14 and 15)."""

import math
from dataclasses import dataclass

import numpy as np

from unlap.config.law_errors import law_covariance, law_slopes
from unlap.laps.candidates import MAX_DRIFT_PPM
from unlap.laps.departures import Flights, absorbed_drift, build_problem, scale_slack, unfitted_variance
from unlap.laps.inference import Inference
from unlap.laps.numerics import SMALL, at_peaks, propagated_variance
from unlap.laps.observations import Observations, Observed
from unlap.laps.scale import LOCK, References
from unlap.laps.tables import PeakTables
from unlap.model.arrays import Bools, Floats, Ints
from unlap.model.constants import TINY

_SPOILT_WIDTHS = 0.25  # a shared or disturbed peak may lie so far from its ion
_EVIDENT_SIGMAS = 2.0  # scatter must exceed chance by this before it widens an error
_MIN_OUTVOTING = 4  # among so many known ions, the others can overrule one
_RIDGE = 1e-12  # of the scale's prior variance; it keeps the locks' covariance invertible


@dataclass(frozen=True, slots=True, eq=False)
class Measures:
    """The measured m/z and intensities, and the scale that they rest on.

    Each array has a row for each listed ion, and `error_ns` a column for each condition.

    `offset` is the relative excess of the known ions' flight times over the calibration's, if any were
    recognised, and `scale_sigma` is the relative uncertainty of the flight times that all masses share.
    """

    mz: Floats
    mz_sigma: Floats
    mz_fit_sigma: Floats
    intensity: Floats
    intensity_sigma: Floats
    error_ns: Floats
    offset: float | None
    offset_sigma: float
    scale_sigma: float


@dataclass(frozen=True, slots=True, eq=False)
class _Masses:
    """The log of each sqrt(m/z). Its errors are its own, and `jacobian` times those of the departures."""

    log_sqrt_mz: Floats
    own_variance: Floats
    jacobian: Floats
    covariance: Floats
    error_us: Floats

    def shared_variance(self, jacobian: Floats) -> Floats:
        return propagated_variance(jacobian, self.covariance).clip(0)


def measure_ions(
    tables: PeakTables, inference: Inference, observations: Observations, references: References
) -> Measures:
    """Measure the ions, on a scale that the locks fix if they were found, and on the file's otherwise."""
    own = observations.observed == Observed.OWN
    used = np.where(own.any(axis=1, keepdims=True), own, observations.owned)
    masses, pattern = _fit_masses(tables, inference, observations, own, used), inference.pattern
    count, seen = references.target_count, used.sum(axis=1) > 0
    known = np.flatnonzero(seen[:count] & (observations.ions.probability[:count] > 0.5))
    errors = masses.log_sqrt_mz[known] - np.log(references.sqrt_mz[known])
    common = masses.jacobian[seen].mean(axis=0) if seen.any() else np.zeros(masses.covariance.shape[0])
    fit_variance = masses.own_variance + masses.shared_variance(masses.jacobian - common)
    known, errors, excess = _check_known(masses, known, errors)
    fit_variance += excess
    log_sqrt_mz, offset, offset_sigma = masses.log_sqrt_mz, pattern.offset, pattern.sigma
    if pattern.locks(references) and (held := references.kind[known] == LOCK).any():
        locks, errors = known[held], errors[held]
        log_sqrt_mz, variance, offset, offset_sigma = _hold_locks(masses, locks, errors, excess, offset)
        scale_sigma, variance = offset_sigma, variance + masses.own_variance + excess
        fit_variance = np.minimum(fit_variance, variance)
    elif pattern.locks(references):
        log_sqrt_mz, scale_sigma = log_sqrt_mz - offset, math.hypot(offset_sigma, pattern.scatter)
        variance = fit_variance + scale_sigma**2
    else:
        scale_sigma = _unchecked_sigma(tables, inference, references)
        variance = masses.own_variance + excess + masses.shared_variance(masses.jacobian) + scale_sigma**2
    mz = np.exp(2 * log_sqrt_mz)
    mz_sigma, mz_fit_sigma = (np.where(seen, 2 * mz * np.sqrt(v), np.nan) for v in (variance, fit_variance))
    return Measures(
        mz,
        mz_sigma,
        mz_fit_sigma,
        *_intensities(tables, observations, own),
        masses.error_us * 1e3,
        math.expm1(offset + absorbed_drift(tables, inference.fit)) if pattern.found else None,
        offset_sigma,
        scale_sigma,
    )


def _fit_masses(
    tables: PeakTables, inference: Inference, observations: Observations, own: Bools, used: Bools
) -> _Masses:
    """Take the weighted mean over an ion's own peaks, or failing those, over its shared or disturbed ones."""
    fit, predicted, sqrt_mz = inference.fit, observations.predicted, observations.ions.sqrt_mz
    flights = Flights(sqrt_mz, observations.peak, predicted["lap"], predicted["row"])
    problem = build_problem(tables, flights, fit.basis if fit else None)
    theta = fit.posterior.theta if fit else np.zeros(0)
    covariance = fit.posterior.covariance if fit else np.zeros((0, 0))
    spoilt = np.where(own, 0, _SPOILT_WIDTHS * at_peaks(tables.peaks["width"], observations.peak, 0))
    variance = (problem.sigma * tables.flight.noise_factor) ** 2 + spoilt**2
    variance += unfitted_variance(fit, flights.lap) * sqrt_mz[:, None] ** 2 if fit else predicted["variance"]
    y, path = problem.y - problem.design @ theta, problem.path
    # A peak that the fit did not see may lie on a lap whose path is less well known.
    fitted = at_peaks(tables.peaks["held_lap"], observations.peak, -1) == flights.lap
    weight = used / (variance + np.where(fitted | (fit is None), 0, predicted["variance"]))
    for _ in range(2):
        gain = weight * path / (weight * path**2).sum(axis=1, keepdims=True).clip(TINY)
        change = (gain * y).sum(axis=1)
        error_us = y - path * change[:, None]
        chi2 = weight * error_us**2
        # Of three peaks or more, the worst loses weight if it is far off, since it may be an unknown blend.
        worst = (chi2 == chi2.max(axis=1, keepdims=True)) & (used.sum(axis=1, keepdims=True) > 2)
        weight = np.where(worst, weight / np.maximum(chi2 / _EVIDENT_SIGMAS**2, 1), weight)
    freedom = np.maximum(used.sum(axis=1) - 1, 1)
    reduced_chi2 = chi2.sum(axis=1) / freedom
    # Peaks that scatter more than chance allows widen the error by the Birge ratio; chance itself must not.
    widen = np.where(reduced_chi2 > 1 + _EVIDENT_SIGMAS * np.sqrt(2 / freedom), reduced_chi2, 1)
    sqrt_mz = (sqrt_mz + change).clip(SMALL)
    own_variance = widen * (gain**2 * np.where(used, variance, 0)).sum(axis=1) / sqrt_mz**2
    jacobian = -(gain[:, None, :] @ problem.design)[:, 0] / sqrt_mz[:, None]
    if (stated := tables.analyzer.covariance_us2) is not None:  # the calibration's errors join the cycle's
        slopes = law_slopes(tables.analyzer, sqrt_mz[:, None] ** 2, flights.lap)
        jacobian = np.hstack((jacobian, -((gain * path)[:, :, None] * slopes).sum(axis=1)))
        covariance = np.pad(covariance, (0, len(stated)))
        covariance[-3:, -3:] = law_covariance(tables.analyzer)
    return _Masses(np.log(sqrt_mz), own_variance, jacobian, covariance, error_us)


def _check_known(masses: _Masses, known: Ints, errors: Floats) -> tuple[Ints, Floats, float]:
    """Return the known ions to trust, their errors, and the variance by which they miss their pattern.

    Such a miss shows an error that the fit cannot. But if just one misses, an isobar probably lies under it.
    """
    jacobian = masses.jacobian[known]
    covariance = jacobian @ masses.covariance @ jacobian.T + np.diag(masses.own_variance[known])
    excess = _excess_variance(errors, covariance)
    if excess and known.size >= _MIN_OUTVOTING:
        precision = _precision_about_mean(covariance)
        others = np.arange(known.size) != ((precision @ errors) ** 2 / np.diag(precision)).argmax()
        if not _excess_variance(errors[others], covariance[np.ix_(others, others)]):
            return known[others], errors[others], 0.0
    return known, errors, excess


def _excess_variance(errors: Floats, covariance: Floats) -> float:
    """Return the errors' variance about their mean beyond their covariance (DerSimonian & Laird 1986)."""
    if errors.size < 2:
        return 0.0
    precision, freedom = _precision_about_mean(covariance), errors.size - 1
    chi2 = float(errors @ precision @ errors)
    evident = chi2 > freedom + _EVIDENT_SIGMAS * math.sqrt(2 * freedom)
    return (chi2 - freedom) / float(np.trace(precision)) if evident else 0.0


def _precision_about_mean(covariance: Floats) -> Floats:
    """Return the inverse of a covariance to which any common offset may be added."""
    inverse = np.linalg.inv(covariance)
    return np.asarray(inverse - np.outer(inverse.sum(axis=1), inverse.sum(axis=0)) / inverse.sum())


def _hold_locks(
    masses: _Masses, locks: Ints, errors: Floats, excess: float, guess: float
) -> tuple[Floats, Floats, float, float]:
    """Condition the scale and the departures on the locks' true masses, as a Kalman update.

    Return the corrected log masses, the variance that they share, and the scale's offset with its error.
    """
    jacobian, free = masses.jacobian, (MAX_DRIFT_PPM * 1e-6) ** 2
    own = masses.own_variance[locks] + excess + free * _RIDGE
    cross = jacobian @ masses.covariance @ jacobian[locks].T + free
    inverse = np.linalg.inv(cross[locks] + np.diag(own))
    shifts = guess + cross @ inverse @ (errors - guess)
    variance = masses.shared_variance(jacobian) + free - np.einsum("ik,ik->i", cross @ inverse, cross)
    weight = 1 / own
    offset, sigma = float(weight @ errors / weight.sum()), float(np.sqrt(variance[locks].clip(0).mean()))
    return masses.log_sqrt_mz - shifts, variance.clip(0), offset, sigma


def _unchecked_sigma(tables: PeakTables, inference: Inference, references: References) -> float:
    """Return the uncertainty of a scale that no lock has fixed. It covers any offset that the cycle shows."""
    stated, pattern = tables.analyzer.scale_sigma_ppm, inference.pattern
    sigma = (tables.tuning.scale_ppm if stated is None else stated) * 1e-6
    if pattern.found:  # m/z goes as the square, so the larger of the two directions must be covered
        return max(sigma, math.expm1(2 * abs(pattern.offset)) / 2)
    if references.has_locks:  # a failed lock suggests a drift anywhere in its range
        sigma = max(sigma, MAX_DRIFT_PPM * 1e-6 / math.sqrt(3))
    return math.hypot(sigma, scale_slack(tables, inference.fit), absorbed_drift(tables, inference.fit))


def _intensities(tables: PeakTables, observations: Observations, own: Bools) -> tuple[Floats, Floats]:
    """Return the mean area of each ion's own peaks, less any echo in them, and its error."""
    measured = tables.measured
    areas = at_peaks(measured.intensity - tables.echoes.intensity, observations.peak, np.nan)
    known = own & ~np.isnan(areas)
    counted = known & ~measured.pickup  # a pick-up's areas are in other units
    used = np.where(counted.any(axis=1, keepdims=True), counted, known)
    count = np.where(used.any(axis=1), used.sum(axis=1), np.nan)
    variances = np.where(used, at_peaks(measured.intensity_sigma, observations.peak, 0) ** 2, 0)
    return np.where(used, areas, 0).sum(axis=1) / count, np.sqrt(variances.sum(axis=1)) / count
