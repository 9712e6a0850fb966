"""Fits a model, by robust least squares, to ions whose peaks and laps are given.

The departures have Gaussian priors, whose widths are learnt by MacKay's fixed-point rule (Neural Computation
4, 415, 1992). The evidence for the fit is Laplace's approximation.
"""

from dataclasses import dataclass, replace

import numpy as np

from unlap.calibration.first_light import priors
from unlap.calibration.first_light.state import AnalyzerModel, MatchedIons, Scatter
from unlap.calibration.first_light.switch import MAX_DELAY, Switch, fit_switch
from unlap.calibration.first_light.tables import PeakArrays
from unlap.model.arrays import Floats, Ints

OUTLIER_Z = 3.0  # a peak further off than so many sigmas has its weight cut by the square of the excess
MAX_PATH_LAPS = 2000  # with more lap counts the path is taken as scatter, since the work grows as their cube
_A, _B, _T0, _SPACE_CHARGE, _EDGE, _FIRST_SCALE = range(6)  # the first columns of the design matrix
_PRIOR_AREAS = 8  # the assumed scatter of ln(area) counts as so many peaks
_MIN_FREEDOM = 1e-3  # of a peak that the fit follows wherever it lies
_RIDGE = 1e-14  # keeps the scaled normal matrix invertible
_PRIOR_POINTS = 2.0  # the assumed scatter counts as so many peaks, lest chance seem exact
_MAX_SCALE_GROWTH = 2.0  # few conditions' scales can mimic any t0, so their spread must not run away with it
_FLAT = 1e-2  # the precision that stands for a flat prior: far below any that a peak gives, but not singular
_HELD_T0_US = 1e-7  # the width of the prior that holds t0
_FIXED = 1e24  # the precision that holds a target's ln sqrt(m/z)


@dataclass(frozen=True, slots=True, eq=False)
class Fit:
    """A fitted model. `error_us`, `z` and `delay` have an entry for each of `ions.flights()`.

    `log_evidence` is that of the times alone, with a flat prior of density 1 on each unknown's ln sqrt(m/z).
    `timing_dof` is the number of peaks that the timing scatter rests on.
    """

    model: AnalyzerModel
    ions: MatchedIons
    error_us: Floats
    z: Floats
    delay: Floats
    log_evidence: float
    timing_dof: float
    edge_sigma_us: float
    path_laps: Ints
    path_us: Floats
    path_sigma_us: Floats


def fit_model(
    tables: PeakArrays,
    model: AnalyzerModel,
    ions: MatchedIons,
    assumed: Scatter,
    *,
    path: bool = False,
    rounds: int = 3,
) -> Fit:
    """Fit the law, each condition's scale and each unknown's mass, and learn the scatter.

    With `path`, each lap count gets a path of its own. Without, the path is part of each peak's scatter.
    """
    ion, condition, peak, lap = ions.flights()
    model = _with_intensities(tables, replace(model, switch=switch_of(tables, model, ions)), ions)
    path_laps, lap_column = np.unique(lap, return_inverse=True)
    path = path and path_laps.size <= MAX_PATH_LAPS
    if not path:
        path_laps, lap_column = path_laps[:1], np.zeros_like(lap)
    scales = slice(_FIRST_SCALE, _FIRST_SCALE + tables.eject_us.size)
    masses = slice(scales.stop, scales.stop + len(ions))
    paths = slice(masses.stop, masses.stop + path_laps.size)
    shared = [np.full(ion.size, column) for column in range(_FIRST_SCALE)]
    columns = np.stack([*shared, scales.start + condition, masses.start + ion, paths.start + lap_column], 1)
    values = np.zeros(paths.stop)
    values[:_FIRST_SCALE] = (
        model.law.a_us,
        model.law.b_us,
        model.law.t0_us,
        model.space_charge_us,
        model.edge_us,
    )
    values[scales] = model.scale
    sqrt_mz, robust = ions.sqrt_mz, np.ones(ion.size)
    # A peak's bias is the same in each repeat of its flight, so the repeats must not average it away.
    _, flight, counts = np.unique(lap * len(ions) + ion, return_inverse=True, return_counts=True)
    repeats = counts[flight]
    blend_variance = ions.blended[ion, condition] * (priors.BLEND_WIDTHS * tables.width_us) ** 2
    for _ in range(rounds):
        s, scatter = sqrt_mz[ion], model.scatter
        delay = model.delay(tables, s, lap, condition)
        expected_us = model.tof_us(s, lap, condition, delay)
        flight_us, by_path = expected_us - model.law.t0_us, s * ((lap > 0) & path)
        by_shared = (s, lap * s, np.ones(s.size), tables.crowding[peak], model.edge_shape(delay))
        jacobian = np.stack((*by_shared, flight_us, flight_us, by_path), axis=1)
        error_us = tables.tof_us[peak] - expected_us - model.space_charge_us * tables.crowding[peak]
        error_us -= values[paths][lap_column] * by_path
        free = scatter.timing_us**2 + (0.0 if path else scatter.path_us * s) ** 2
        bias = model.bias_variance(tables, peak, delay) + blend_variance
        variance = free + tables.sigma_us[peak] ** 2 + repeats * bias

        precision = np.full(values.size, _FLAT)
        precision[_T0], precision[scales] = priors.T0_SIGMA_US**-2, scatter.scale**-2
        means = np.zeros(values.size)  # the priors' means
        if tables.held_t0_us is not None:
            precision[_T0], means[_T0] = _HELD_T0_US**-2, tables.held_t0_us
        precision[_SPACE_CHARGE] = (priors.SPACE_CHARGE_WIDTHS * tables.width_us) ** -2
        precision[_EDGE] = (priors.EDGE_WIDTHS * tables.width_us) ** -2
        precision[masses], precision[paths] = np.where(ions.named, _FIXED, _FLAT), scatter.path_us**-2
        gaussian = np.ones(values.size, bool)
        gaussian[[_A, _B]], gaussian[masses] = False, ions.named
        weight = robust / variance
        pulled = (values - means) * gaussian
        step, covariance, log_det = _solve(columns, jacobian, weight, error_us, precision, pulled)
        error_us -= np.sum(jacobian * step[columns], axis=1)
        sqrt_mz = sqrt_mz * np.exp(np.where(ions.named, 0, step[masses]))
        step[masses] = 0
        values += step

        blocks = covariance[columns[:, :, None], columns[:, None, :]]
        freedom = (1 - weight * np.einsum("ni,nij,nj->n", jacobian, blocks, jacobian)).clip(_MIN_FREEDOM, 1)
        z = error_us / np.sqrt(variance * freedom)
        # Among repeats the path takes up the bias, so what is left of their errors is the timing scatter.
        random = free + tables.sigma_us[peak] ** 2
        share, expected = free / (random + bias), (random + bias * (repeats == 1)) * freedom
        timing_dof = float(np.sum(freedom * share))
        squares = float(np.sum(np.minimum(error_us**2 / expected, OUTLIER_Z**2) * freedom * share))
        robust = 1 / np.maximum((z / OUTLIER_Z) ** 2, 1)
        learnt = (1 - np.diag(covariance) * precision).clip(0)
        timing_us = _pooled(squares * scatter.timing_us**2, timing_dof, assumed.timing_us)
        path_us = assumed.path_us * timing_us / assumed.timing_us
        if path:
            path_us = _pooled(np.sum(values[paths] ** 2), learnt[paths].sum(), assumed.path_us)
        scale = _pooled(np.sum(values[scales] ** 2), learnt[scales].sum(), assumed.scale)
        scale = min(scale, _MAX_SCALE_GROWTH * assumed.scale)
        own = np.array([[_A, _B, _T0, column, _SPACE_CHARGE] for column in range(scales.start, scales.stop)])
        model = replace(
            model,
            law=replace(model.law, a_us=float(values[_A]), b_us=float(values[_B]), t0_us=float(values[_T0])),
            scale=values[scales].copy(),
            covariance=covariance[own[:, :, None], own[:, None, :]],
            scatter=Scatter(timing_us, path_us, scale),
            space_charge_us=float(values[_SPACE_CHARGE]),
            edge_us=float(values[_EDGE]),
        )
    sigma_us = np.sqrt(variance)
    log_likelihood = np.sum(np.log(priors.time_density(error_us / sigma_us, sigma_us)))
    log_prior = 0.5 * np.sum((np.log(precision / (2 * np.pi)) - precision * (values - means) ** 2)[gaussian])
    log_prior -= 2 * np.log(abs(values[_B])) + np.log(np.log(priors.MAX_B_US / priors.MIN_B_US))
    sigmas, fitted_laps = np.sqrt(np.diag(covariance)), slice(None if path else 0)
    return Fit(
        model=model,
        ions=replace(ions, sqrt_mz=sqrt_mz),
        error_us=error_us,
        z=z,
        delay=delay,
        log_evidence=float(log_likelihood + log_prior + 0.5 * (values.size * np.log(2 * np.pi) - log_det)),
        timing_dof=timing_dof,
        edge_sigma_us=float(sigmas[_EDGE]),
        path_laps=path_laps[fitted_laps],
        path_us=values[paths][fitted_laps],
        path_sigma_us=sigmas[paths][fitted_laps],
    )


def switch_of(tables: PeakArrays, model: AnalyzerModel, ions: MatchedIons) -> Switch:
    """Fit the switch to the delays at which these ions were seen and missed."""
    ion, condition, _, lap = ions.flights()
    seen = model.delay(tables, ions.sqrt_mz[ion], lap, condition)
    ion, condition = np.nonzero(ions.missed)
    delay = model.delay(tables, ions.sqrt_mz[ion], ions.lap[ion, condition], condition)
    switched = np.isfinite(delay)
    ion, condition, delay = ion[switched], condition[switched], delay[switched]
    missed = delay % 1 + np.arange(np.ceil(MAX_DELAY))[:, None]
    tof_us = tables.eject_us[condition] + missed * model.law.period_us(ions.sqrt_mz[ion] ** 2)
    start_us, end_us = tables.window_us[condition].T
    return fit_switch(seen[np.isfinite(seen)], missed[(start_us < tof_us) & (tof_us < end_us)])


def _solve(
    columns: Ints, jacobian: Floats, weight: Floats, error: Floats, precision: Floats, values: Floats
) -> tuple[Floats, Floats, float]:
    """Return one Gauss-Newton step, the covariance, and ln det of the normal matrix.

    Row n of the design matrix holds `jacobian[n]` in `columns[n]`. The priors pull `values` toward 0.
    """
    size, weighted = precision.size, jacobian * weight[:, None]
    cells = (columns[:, :, None] * size + columns[:, None, :]).ravel()
    normal = np.bincount(cells, (weighted[:, :, None] * jacobian[:, None, :]).ravel(), size * size)
    normal = normal.reshape(size, size) + np.diag(precision)
    gradient = np.bincount(columns.ravel(), (weighted * error[:, None]).ravel(), size) - precision * values
    norms = np.sqrt(np.diag(normal))
    scaled = normal / np.outer(norms, norms) + _RIDGE * np.eye(size)
    covariance = np.linalg.inv(scaled) / np.outer(norms, norms)
    return covariance @ gradient, covariance, float(np.linalg.slogdet(scaled)[1] + 2 * np.log(norms).sum())


def _pooled(squares: float, dof: float, assumed: float, points: float = _PRIOR_POINTS) -> float:
    """Return a standard deviation from a sum of squares, with the assumed one counted as `points`."""
    return float(np.sqrt((squares + points * assumed**2) / (dof + points)))


def _with_intensities(tables: PeakArrays, model: AnalyzerModel, ions: MatchedIons) -> AnalyzerModel:
    """Fit each condition's gain and the scatter of ln(area), with each ion's own area as a free constant."""
    ion, condition, peak, _ = ions.flights()
    known = np.isfinite(tables.log_intensity[peak])
    ion, condition, log_area = ion[known], condition[known], tables.log_intensity[peak[known]]
    log_gain, counts = model.log_gain, np.bincount(ion, minlength=len(ions))
    limit = OUTLIER_Z * model.log_intensity_sigma
    for _ in range(3):
        excess = log_area - log_gain[condition]
        excess -= (np.bincount(ion, excess, len(ions)) / np.maximum(counts, 1))[ion]
        excess = excess.clip(-limit, limit)
        total, count = (np.bincount(condition, w, log_gain.size) for w in (excess, None))
        log_gain = log_gain + total / (count + _PRIOR_POINTS)
    dof = max(ion.size - int(np.count_nonzero(counts)) - log_gain.size + 1, 0)
    # A difference from another of the ion's peaks has twice the variance of one peak.
    sigma = _pooled(2 * np.sum(excess**2), dof, priors.LOG_INTENSITY_SIGMA, _PRIOR_AREAS)
    return replace(model, log_gain=log_gain, log_intensity_sigma=sigma)
