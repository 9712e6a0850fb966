"""Solves a robust Bayesian linear regression in which each ion also has a free mass (Eq. 10 and 11).

    y[i, c] = X[i, c] @ theta + path[i, c] * d_i + noise,        theta[k] ~ Normal(0, tau[group of k]^2)

The masses d_i are projected out. The widths tau and the size of the noise are learnt by MacKay's evidence
framework (1992), so a group of terms that the data do not need shrinks away.
"""

from dataclasses import dataclass

import numpy as np

from unlap.laps.numerics import SMALL, plus_diagonal, propagated_variance
from unlap.laps.tuning import Tuning
from unlap.model.arrays import Floats, Ints
from unlap.model.constants import TINY

MAX_NOISE_FACTOR = 4.0  # peaks that scatter further than this times their errors cannot be told from chance
_MIN_FREEDOM = 0.02  # a peak that the fit follows more closely than this says nothing about the noise
_OUTLIER_POWER = 1.5  # above Huber's 0.5, so that an outlier pulls the less the further off it is


@dataclass(frozen=True, slots=True, eq=False)
class Problem:
    """The data and priors of Eq. 10, by ion and condition. Where there is no peak, `sigma` is infinite."""

    y: Floats
    sigma: Floats
    path: Floats
    design: Floats
    group: Ints
    usual_tau: Floats
    usual_weight: Floats


@dataclass(frozen=True, slots=True, eq=False)
class Posterior:
    """The posterior of theta, with the prior widths and the weights that gave it.

    `weight` is one over each peak's error as used, and `residual` is in units of those errors. `projected` is
    the weighted design, less what the masses explain. `trust` is below 1 for an outlier.
    """

    theta: Floats
    covariance: Floats
    tau: Floats
    noise_factor: float
    trust: Floats
    weight: Floats
    direction: Floats
    projected: Floats
    residual: Floats


def mass_direction(weight: Floats, path: Floats) -> Floats:
    """Return, for each ion, the unit vector along which a change of its mass moves its weighted times."""
    along = weight * path
    return np.asarray(along / np.maximum(np.sqrt((along**2).sum(axis=1, keepdims=True)), TINY))


def without_mass(values: Floats, direction: Floats) -> Floats:
    """Take from weighted values, or from each column of a design, what a change of mass can explain."""
    if values.ndim == 2:
        return np.asarray(values - direction * (direction * values).sum(axis=1, keepdims=True))
    return np.asarray(values - direction[:, :, None] * (direction[:, None, :] @ values))


def solve(problem: Problem, tau: Floats, noise_factor: float, trust: Floats) -> Posterior:
    """Return the posterior of theta for these widths and weights."""
    weight = trust / (problem.sigma * noise_factor)
    direction = mass_direction(weight, problem.path)
    projected = without_mass(problem.design * weight[:, :, None], direction)
    y = without_mass(problem.y * weight, direction)
    widths = tau[problem.group]
    scaled = projected.reshape(y.size, -1) * widths
    covariance = np.asarray(np.linalg.inv(plus_diagonal(scaled.T @ scaled, 1)), np.float64)
    theta = widths * (covariance @ (y.ravel() @ scaled))
    covariance *= widths[:, None] * widths
    residual = y - projected @ theta
    return Posterior(theta, covariance, tau, noise_factor, trust, weight, direction, projected, residual)


def improve(problem: Problem, last: Posterior, tuning: Tuning) -> Posterior:
    """Update the widths, the noise and the outliers' weights from one posterior, and solve again."""
    determined = 1 - last.covariance.diagonal() / last.tau[problem.group] ** 2
    count, nu = last.tau.size, problem.usual_weight
    squares = np.bincount(problem.group, last.theta**2, count) + nu * problem.usual_tau**2
    tau = np.sqrt(squares / (np.bincount(problem.group, np.maximum(determined, 0), count) + nu))
    rows = last.projected.reshape(last.residual.size, -1)
    leverage = propagated_variance(rows, last.covariance).reshape(last.residual.shape)
    freedom = (1 - last.direction**2 - leverage) * (last.weight > 0)
    # A downweighted peak's residual is measured against its own stated error, and the fit's error there.
    variance = freedom * (last.trust**2 * freedom + 1 - freedom)
    z = np.where(freedom > _MIN_FREEDOM, np.abs(last.residual) / np.sqrt(np.maximum(variance, TINY)), 0)
    clipped = np.minimum(z, tuning.outlier_sigmas) ** 2
    noise_factor = last.noise_factor * np.sqrt(((clipped * freedom).sum() + 1) / (freedom.sum() + 1))
    trust = (tuning.outlier_sigmas / np.maximum(z, tuning.outlier_sigmas)) ** _OUTLIER_POWER
    return solve(problem, tau, min(max(float(noise_factor), 1.0), MAX_NOISE_FACTOR), trust)


def leave_one_ion_out(posterior: Posterior) -> tuple[Floats, Floats]:
    """Return each residual's change, and the model's variance, had its ion been left out (Eq. 12)."""
    rows = posterior.projected
    hat = (rows.reshape(-1, rows.shape[2]) @ posterior.covariance).reshape(rows.shape) @ rows.transpose(
        0, 2, 1
    )
    identity = np.eye(hat.shape[1])
    gain = np.linalg.inv(identity - hat * (1 - SMALL)) - identity
    error = 1 / np.where(posterior.weight > 0, posterior.weight, np.inf)
    shift = (gain @ posterior.residual[:, :, None])[:, :, 0] * error
    variance = np.einsum("icc->ic", gain) / (1 - posterior.direction**2).clip(_MIN_FREEDOM) * error**2
    return shift, variance.clip(0)
