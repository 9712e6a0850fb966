"""What concentrations and ratios have in common: a value made of several conditions' values."""

from dataclasses import dataclass

import numpy as np

from unlap.model.arrays import Bools, Floats


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    """By cycle and series. `sigma` is the whole uncertainty, and `noise` the part that each cycle has anew.

    `wander` and `tilt` are how the sensitivity may move unseen: its relative variance per s, and per s^2.
    The cycle is `away_s` from the standard that it wanders from, which is `share` of the way to the next.
    """

    value: Floats
    sigma: Floats
    noise: Floats
    limit: Floats
    inconsistent: Bools
    wander: Floats | float = 0.0
    tilt: Floats | float = 0.0
    away_s: Floats | float = 0.0
    share: Floats | float = 0.0
    provisional: Bools | bool = False
    uncalibrated: Bools | bool = False


def beyond_chance(chi2: Floats | float, freedom: Floats | int) -> Bools:
    """At about 1 in 3000."""
    return np.asarray(chi2 > freedom + 5 * np.sqrt(2 * freedom) + 5)


def disagreement(each: Floats, value: Floats, variance: Floats) -> Floats:
    """The conditions' reduced chi-square where it is beyond chance, or else 1."""
    terms = np.where(variance > 0, (each - value[..., None]) ** 2 / variance, np.nan)
    freedom = np.maximum(np.sum(~np.isnan(terms), axis=2) - 1.0, 1)
    total = np.nansum(terms, axis=2)
    return np.where(beyond_chance(total, freedom), total / freedom, 1.0)


def detection_limit(floor: Floats, blank_scatter: Floats, per_count: Floats, noise: Floats) -> Floats:
    """In the best condition, the least peak that is found or 3 sd of the blank. With neither, 3 `noise`."""
    each = np.fmax(floor[:, None], 3 * blank_scatter) * per_count
    best = np.fmin.reduce(np.where(each > 0, each, np.nan), axis=2)
    return np.where(np.isnan(best), np.where(noise > 0, 3 * noise, np.nan), best)
