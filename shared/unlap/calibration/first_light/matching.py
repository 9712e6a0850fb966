"""Finds the ions that a model explains: the listed ones, and unknown ones from the ladders of the peaks.

An ion's odds are its prior odds times, over the conditions,

    P(missed) + P(seen) * p(time) * p(area) / (the density of unrelated peaks in time and area).

Ions are accepted in order of their odds, and each peak goes to one ion.
"""

import heapq
from dataclasses import dataclass

import numpy as np

from unlap.calibration.first_light import priors
from unlap.calibration.first_light.state import UNKNOWN, AnalyzerModel, MatchedIons
from unlap.calibration.first_light.tables import PeakArrays
from unlap.laps.numerics import ragged_ranges
from unlap.model.arrays import Bools, Floats, Ints

MIN_LOG_ODDS = 2.0  # an ion is accepted at 7 to 1; the few false ones let in hardly move a robust fit
MAX_CELLS = 300_000  # so many pairs of a candidate mass and a condition are tried, from the strongest peaks
_MIN_SQRT_MZ = 0.99  # the proton
_HIDDEN = 0.7  # the likelihood ratio of an ion whose place is under another's peak: nearly no news
_MIN_MISSED = 0.05  # the chance of missing an ion that should plainly show
_CLEAR_WIDTHS = 1.5  # an ion this far from the nearest peak would have shown as a peak of its own
_LATE_PHASE = 0.7  # the latest peaks are taken to be the heaviest ions, this far through their lap
_MIN_DELAY = 1e-3  # in laps; a delay of 0 would allow any period
_DETECTION_MARGIN = 1.0  # in ln(area): an ion this near to a condition's weakest peak may well go unnoticed


@dataclass(frozen=True, slots=True, eq=False)
class Matches:
    """The best peak of each candidate ion in each condition.

    `seen` and `unseen` are the likelihood ratios with that peak and with none. `support` is the part of
    ln(`seen`) that depends neither on the time nor on the switch.
    """

    peak: Ints
    lap: Ints
    error_us: Floats
    variance: Floats
    seen: Floats
    unseen: Floats
    support: Floats
    noticeable: Bools

    @property
    def log_ratio(self) -> Floats:
        return np.asarray(np.log(self.seen + self.unseen).sum(axis=1))


def match(tables: PeakArrays, model: AnalyzerModel, sqrt_mz: Floats, slack: Floats | None = None) -> Matches:
    """Look for each ion in each condition. `slack` is the relative uncertainty of each sqrt(m/z)."""
    shape = (sqrt_mz.size, tables.eject_us.size)
    ion, condition = (index.ravel() for index in np.indices(shape))
    s, eject_us, switch = sqrt_mz[ion], tables.eject_us[condition], model.switch
    law = model.law
    first_lap = law.lap(s**2, eject_us + (switch.min_delay - law.exit_fraction) * law.period_us(s**2))
    first_lap *= eject_us > 0
    peak, lap = np.zeros(shape, np.int64), first_lap.reshape(shape).copy()
    error_us, variance = np.full(shape, np.inf), np.ones(shape)
    seen, visible = np.zeros(shape), np.zeros(shape)
    rows = np.flatnonzero((eject_us > 0) | model.counts_laps)
    for extra in range(3):  # while the exit fraction is in doubt, an ion may leave on either of two laps
        laps = first_lap[rows] + extra
        delay = model.delay(tables, s[rows], laps, condition[rows])
        if extra:
            possible = delay < switch.max_delay
            rows, laps, delay = rows[possible], laps[possible], delay[possible]
        at, s_at = condition[rows], s[rows]
        expected_us = model.tof_us(s_at, laps, at, delay)
        chance = np.where(np.isfinite(delay), switch.seen(delay), priors.SEEN)
        recorded = (tables.window_us[at, 0] < expected_us) & (expected_us < tables.window_us[at, 1])
        visible.ravel()[rows] += chance * recorded
        nearest = tables.nearest(at, expected_us)
        errors_us = tables.tof_us[nearest] - expected_us - model.space_charge_us * tables.crowding[nearest]
        variances = model.scatter.timing_us**2 + (model.scatter.path_us * s_at) ** 2
        variances += tables.sigma_us[nearest] ** 2 + model.bias_variance(tables, nearest, delay)
        variances += model.law_variance(s_at, laps, at, tables.crowding[nearest])
        if slack is not None:
            variances += (slack[ion[rows]] * expected_us) ** 2
        z = errors_us / np.sqrt(variances)
        ratio = chance * priors.time_density(z, np.sqrt(variances)) / tables.density_per_us[nearest]
        ratio *= np.abs(z) < priors.MAX_Z
        nearer = (seen.take(rows) == 0) & (np.abs(errors_us) < np.abs(error_us.take(rows)))
        better, found = (ratio > seen.take(rows)) | nearer, (nearest, laps, errors_us, variances, ratio)
        for column, values in zip((peak, lap, error_us, variance, seen), found, strict=True):
            column.put(rows[better], values[better])
    by_area, strong = _areas(tables, model, peak, seen)
    noticeable = strong & (np.abs(error_us) > _CLEAR_WIDTHS * tables.width_us) & np.isfinite(error_us)
    unseen = np.maximum(1 - visible, np.where(noticeable, _MIN_MISSED, _HIDDEN * ~strong + _MIN_MISSED))
    support = np.log(by_area / tables.density_per_us[peak])
    return Matches(peak, lap, error_us, variance, seen * by_area, unseen, support, noticeable)


def find_ions(
    tables: PeakArrays,
    model: AnalyzerModel,
    targets: Floats,
    *,
    seeds: Ints | None = None,
    unknowns: Floats | None = None,
) -> MatchedIons:
    """Accept the likeliest ions among the `targets`, the `unknowns` and the ladders of the peaks `seeds`."""
    sqrt_mz = np.empty(0) if unknowns is None else unknowns
    if seeds is not None:
        sqrt_mz = np.append(sqrt_mz, _ladder_candidates(tables, model, seeds, float(targets.max())))
    target = np.append(np.arange(targets.size), np.full(sqrt_mz.size, UNKNOWN))
    sqrt_mz = np.append(targets, sqrt_mz)
    found = match(tables, model, sqrt_mz)
    own = found.seen > found.unseen
    information = own * (tables.tof_us[found.peak] - model.law.t0_us) ** 2 / found.variance
    log_density = np.log(unknown_density(tables, model, sqrt_mz))
    gain, loss = np.log(found.seen + found.unseen), np.log(np.maximum(found.unseen, _HIDDEN))

    def log_odds(i: int, free: Bools) -> float:
        if np.count_nonzero(free) < 2:
            return -np.inf
        total = float(np.where(own[i] & ~free, loss[i], gain[i]).sum())
        if target[i] != UNKNOWN:
            return total
        # An unknown's mass was fitted, so it pays for the share of all masses that would fit as well.
        return total + float(log_density[i] + 0.5 * np.log(2 * np.pi / information[i, free].sum()))

    hopeful = np.flatnonzero((own.sum(axis=1) >= 2) & (gain.sum(axis=1) > MIN_LOG_ODDS)).tolist()
    queue = [(-log_odds(i, own[i]), i) for i in hopeful]
    heapq.heapify(queue)
    taken, accepted = np.zeros(tables.tof_us.size, bool), []
    while queue and -queue[0][0] > MIN_LOG_ODDS:
        promised, i = heapq.heappop(queue)
        free = own[i] & ~taken[found.peak[i]]
        if (odds := log_odds(i, free)) < -promised:
            heapq.heappush(queue, (-odds, i))
            continue
        taken[found.peak[i, free]] = True
        accepted.append((i, free))
    accepted.sort(key=lambda entry: sqrt_mz[entry[0]])
    rows = np.array([i for i, _ in accepted], np.int64)
    kept = np.array([free for _, free in accepted], bool).reshape(rows.size, tables.eject_us.size)
    hidden = ~kept & (np.abs(found.error_us[rows]) < tables.width_us)
    return MatchedIons(
        sqrt_mz=sqrt_mz[rows],
        target=target[rows],
        peak=np.where(kept, found.peak[rows], UNKNOWN),
        lap=found.lap[rows],
        missed=found.noticeable[rows] & ~own[rows],
        blended=kept & np.isin(found.peak[rows], found.peak[rows][hidden]),
        support=np.sum(found.support[rows] * kept, axis=1),
    )


def unknown_density(tables: PeakArrays, model: AnalyzerModel, sqrt_mz: Floats) -> Floats:
    """Return the expected number of unknown ions per unit of ln sqrt(m/z).

    There are about as many as a condition has peaks, spread evenly in period over the window.
    """
    longest_us = tables.span_us / (model.switch.exit_fraction + _LATE_PHASE)
    ions = tables.tof_us.size / tables.eject_us.size
    share = model.law.period_us(sqrt_mz**2) / longest_us
    return np.asarray(ions * np.minimum(share, share**-2))


def _areas(tables: PeakArrays, model: AnalyzerModel, peak: Ints, seen: Floats) -> tuple[Floats, Bools]:
    """Return each peak's likelihood ratio by its area, and whether the ion is strong enough to show there.

    The ion's own area is the median of its peaks', which therefore says nothing itself.
    """
    log_area = tables.log_intensity[peak] - model.log_gain
    weight = np.isfinite(log_area) * seen / (seen + 1)
    order, rows = np.argsort(-log_area, axis=1), np.arange(len(peak))
    running = np.cumsum(np.take_along_axis(weight, order, axis=1), axis=1)
    median = order[rows, np.argmax(running >= running[:, -1:] / 2, axis=1)]
    own = log_area[rows, median, None]
    ratio = priors.intensity_ratio(log_area - own, model.log_intensity_sigma, tables.log_intensity_span)
    ratio[rows, median] = 1
    log_limit = np.minimum(tables.min_log_intensity, np.fmin.reduce(tables.min_log_intensity) + 1)
    return np.nan_to_num(ratio, nan=1), ~(own + model.log_gain < log_limit + _DETECTION_MARGIN)


def _ladder_candidates(tables: PeakArrays, model: AnalyzerModel, seeds: Ints, heaviest: float) -> Floats:
    """Return the sqrt(m/z) on the ladders of these peaks that other conditions bear out, fitted to them."""
    law, switch = model.law, model.switch
    seeds = seeds[tables.eject_us[tables.condition[seeds]] > 0]
    seeds = seeds[np.argsort(-tables.log_intensity[seeds], kind="stable")]
    condition = tables.condition[seeds]
    flight_us = tables.tof_us[seeds] - model.space_charge_us * tables.crowding[seeds] - law.t0_us
    tof_us = law.t0_us + flight_us / (1 + model.scale[condition])
    delay_us = tof_us - tables.eject_us[condition]
    shortest_us = np.maximum(delay_us / switch.max_delay, law.period_us(_MIN_SQRT_MZ**2))
    limit_us = max(2 * tables.span_us, float(law.period_us(heaviest**2)))
    longest_us = np.maximum(np.minimum(delay_us / max(switch.min_delay, _MIN_DELAY), limit_us), shortest_us)
    first = np.ceil(flight_us / longest_us - law.a_us / law.b_us).clip(1).astype(np.int64)
    rungs = (np.floor(flight_us / shortest_us - law.a_us / law.b_us).astype(np.int64) - first + 1).clip(0)
    rungs *= np.cumsum(rungs) * tables.eject_us.size <= MAX_CELLS
    seed, lap = ragged_ranges(first, rungs)
    sqrt_mz = np.sqrt(law.mz(tof_us[seed], lap))
    slack = np.hypot(model.scatter.timing_us, model.scatter.path_us * sqrt_mz) / flight_us[seed]
    found = match(tables, model, sqrt_mz, slack)
    own = found.seen > found.unseen
    cost = np.log(unknown_density(tables, model, sqrt_mz) * slack * np.sqrt(2 * np.pi))
    hopeful = (own.sum(axis=1) >= 2) & (found.log_ratio + cost > MIN_LOG_ODDS - 2)
    flights_us = tables.tof_us[found.peak[hopeful]] - law.t0_us
    weight = own[hopeful] * flights_us / found.variance[hopeful]
    errors_us = np.where(own[hopeful], found.error_us[hopeful], 0)
    return np.asarray(sqrt_mz[hopeful] * (1 + np.sum(weight * errors_us, 1) / np.sum(weight * flights_us, 1)))
