"""Finds the detector's echoes: a share of every peak, repeated after a fixed delay (Eq. 7).

An echo is a cluster in (delay, ratio) over pairs of peaks, with no strong peak that lacks it. An isobar's
distance from its neighbour grows with the flight time, and it follows one peak only.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from unlap.config.instrument import MAX_ECHOES, Analyzer
from unlap.laps.numerics import upper_median
from unlap.laps.peak_list import PeakList
from unlap.laps.tuning import Tuning
from unlap.model.arrays import Bools, Floats, Ints, kernel
from unlap.model.constants import FWHM_PER_SIGMA

MAX_DELAY_US, MAX_DELAY_WIDTHS = 2.0, 30.0  # the longer is the longest delay; JYFLTRAP's is 0.2 us
MAX_RATIO = 0.2  # the largest share of its parent that an echo may have; measured ones have 0.7 to 2%
_PROPOSERS, _TESTERS = 5, 25  # so many of a condition's strongest peaks propose echoes, and so many test them
_MAX_PROPOSALS, _SHORTLIST = 1000, 20  # so many echoes are proposed, and the best so many are tested
_MIN_PARENTS = 3  # an echo is sure if it follows so many peaks of one condition
_STUDENT_PEAK = 0.385  # the density at 0 of Student's t with 7 degrees of freedom
_MISS_CHANCE = 0.1  # an echo that should show is lost so often, in noise or in another peak's tail
_MAX_SUBTRACTED = 0.6  # what is left of a peak after a larger echo is too uncertain to use
_COVER_WIDTHS = 1.3  # a larger peak this near hides an echo
_CLEAR_CHI2 = 9.0  # three sigma


@dataclass(frozen=True, slots=True)
class DetectorEcho:
    """One echo of the detector. `ratio` is NaN with no intensities. If not `sure`, it may be an isobar."""

    delay_us: float
    delay_sigma_us: float
    ratio: float
    pairs: int
    sure: bool


@dataclass(frozen=True, slots=True, eq=False)
class EchoMarks:
    """What the echoes mean for each peak.

    `parent` is the peak of which it may be the echo, or -1, and `density` is the likelihood of that, in the
    units of the density of chance peaks. It is 0 if the echo is not sure. Where an echo only adds to a larger
    peak, `intensity` is the echo's part, and the last four columns describe the peak without it.
    """

    echoes: tuple[DetectorEcho, ...]
    parent: Ints
    density: Floats
    intensity: Floats
    tof_us: Floats
    variance: Floats
    log_intensity: Floats
    log_variance: Floats

    @property
    def is_echo(self) -> Bools:
        return (self.parent >= 0) & (self.density > 0)


@dataclass(frozen=True, slots=True, eq=False)
class _Pairs:
    """Each parent with the peak nearest to its echo's place, and the density that this is its echo."""

    parent: Ints
    child: Ints
    density: Floats
    delay_us: Floats
    variance: Floats


def find_echoes(peaks: PeakList, analyzer: Analyzer, tuning: Tuning) -> EchoMarks:
    """Find the echoes, strongest evidence first, and add those that the instrument file states."""
    count, echoes = peaks.tof_us.size, list[DetectorEcho]()
    columns = (peaks.tof_us, peaks.sigma_us**2, peaks.log_intensity, peaks.log_variance)
    marks = EchoMarks((), np.full(count, -1), np.zeros(count), np.zeros(count), *map(np.copy, columns))
    while len(echoes) < MAX_ECHOES and (echo := _best_echo(peaks, marks.parent < 0, echoes, tuning)):
        echoes.append(echo)
        _mark(peaks, echo, marks, tuning)
    for delay_ns, ratio in analyzer.echoes or ():
        if ratio and all(
            abs(e.delay_us - delay_ns * 1e-3) > peaks.usual_width_us or not e.sure for e in echoes
        ):
            _mark(peaks, DetectorEcho(delay_ns * 1e-3, 0.0, ratio, 0, True), marks, tuning)
    return replace(marks, echoes=tuple(echoes))


def _best_echo(
    peaks: PeakList, free: Bools, found: list[DetectorEcho], tuning: Tuning
) -> DetectorEcho | None:
    """Return the likeliest further echo among the `free` peaks, if its odds are high enough."""
    detected = np.flatnonzero(~peaks.pickup).tolist()
    if not detected:
        return None
    proposers = np.concatenate([peaks.strongest(c, _PROPOSERS, free) for c in detected])
    testers = np.concatenate([peaks.strongest(c, _TESTERS, free) for c in detected])
    delays_us, log_ratios = _proposals(peaks, proposers, free, found)
    if not delays_us.size:
        return None
    proposals = delays_us.size
    scores = _log_odds(peaks, proposers, delays_us, log_ratios, tuning)
    shortlist = np.argsort(-scores, kind="stable")[:_SHORTLIST]
    delays_us, log_ratios = delays_us[shortlist], log_ratios[shortlist]
    scores = _log_odds(peaks, testers, delays_us, log_ratios, tuning)
    best, conditions = int(scores.argmax()), np.count_nonzero(np.bincount(peaks.condition[testers]))
    # The best of many proposals is good by chance, and one of its pairs is the one that proposed it.
    log_odds = float(scores[best]) - math.log(proposals)
    if log_odds < tuning.echo_log_odds:
        return None
    delay_us, log_ratio = float(delays_us[best]), float(log_ratios[best])
    parents = np.flatnonzero(free & ~peaks.pickup[peaks.condition])
    for _ in range(2):
        pairs = _pair_up(peaks, parents, delay_us, log_ratio, tuning)
        if (near := np.flatnonzero(pairs.density > peaks.density[pairs.child])).size < 2:
            return None
        parent, delays, weights = pairs.parent[near], pairs.delay_us[near], 1 / pairs.variance[near]
        delay_us = float(weights @ delays / weights.sum())
        log_ratios = peaks.log_intensity[pairs.child[near]] - peaks.log_intensity[parent]
        log_ratio = upper_median(log_ratios[~np.isnan(log_ratios)], np.nan)
    flights_us = peaks.tof_us[parent]
    isobar_us = flights_us * (weights @ (delays * flights_us)) / (weights @ flights_us**2)
    # The sign says whether a fixed delay fits better than one that grows with the flight time.
    chi2_gain = float(weights @ (delays - isobar_us) ** 2 - weights @ (delays - delay_us) ** 2)
    many = np.bincount(peaks.condition[parent]).max() >= _MIN_PARENTS
    sure = (many and log_odds / conditions > tuning.echo_log_odds) or chi2_gain > _CLEAR_CHI2
    if not sure and (chi2_gain < -_CLEAR_CHI2 / 2 or math.isnan(log_ratio)):
        return None
    return DetectorEcho(delay_us, float(weights.sum() ** -0.5), math.exp(log_ratio), near.size, bool(sure))


def _proposals(
    peaks: PeakList, proposers: Ints, free: Bools, found: list[DetectorEcho]
) -> tuple[Floats, Floats]:
    """Return the delay and the log ratio of each small peak that follows a proposer."""
    reach_us = max(MAX_DELAY_US, MAX_DELAY_WIDTHS * peaks.usual_width_us)
    child = proposers[:, None] + np.arange(1, max(_MAX_PROPOSALS // max(proposers.size, 1), _SHORTLIST) + 1)
    inside = child < peaks.bounds[peaks.condition[proposers] + 1, None]
    parent, child = np.broadcast_to(proposers[:, None], child.shape)[inside], child[inside]
    delays_us = peaks.tof_us[child] - peaks.tof_us[parent]
    log_ratios = peaks.log_intensity[child] - peaks.log_intensity[parent]
    kept = free[child] & (delays_us < reach_us) & ~(log_ratios > math.log(MAX_RATIO))
    for delay_us in (0.0, *(echo.delay_us for echo in found)):
        kept &= np.abs(delays_us - delay_us) > peaks.usual_width_us
    return delays_us[kept], log_ratios[kept]


def _log_odds(
    peaks: PeakList, parents: Ints, delays_us: Floats, log_ratios: Floats, tuning: Tuning
) -> Floats:
    """Return each proposal's log likelihood ratio, summed over the parents, against there being no echo."""
    child = _children(peaks, parents, delays_us)
    delays_us, log_ratios = delays_us[:, None], log_ratios[:, None]
    off_us, excess, density, _ = _compare(peaks, parents, child, delays_us, log_ratios, tuning)
    log_echo = peaks.log_intensity[parents] + log_ratios
    above_limit = log_echo - peaks.log_limits[peaks.condition[parents]]
    shows = np.where(
        np.isnan(above_limit), 0.5, (1 - _MISS_CHANCE) * np.minimum(np.maximum(above_limit / 2 + 0.5, 0), 1)
    )
    shows *= peaks.tof_us[parents] + delays_us < peaks.windows_us[peaks.condition[parents], 1]
    reach_us = _COVER_WIDTHS * peaks.width_us[child]
    covered = (np.abs(off_us) < reach_us) & (excess > 2 * tuning.echo_scatter)
    # In a crowd, an echo often lies under a larger peak, and then shows as neither present nor absent.
    clear = np.exp(-2 * _COVER_WIDTHS * peaks.width_us * peaks.density)
    ratio = np.where(covered, 1, 1 - shows) + shows * density * (clear / peaks.density)[child]
    return np.asarray(np.log(ratio).sum(axis=1))


def _pair_up(peaks: PeakList, parents: Ints, delay_us: float, log_ratio: float, tuning: Tuning) -> _Pairs:
    child = _children(peaks, parents, np.array([delay_us]))[0]
    off_us, _, density, variance = _compare(peaks, parents, child, delay_us, log_ratio, tuning)
    return _Pairs(parents, child, density, off_us + delay_us, variance)


def _children(peaks: PeakList, parents: Ints, delays_us: Floats) -> Ints:
    child = np.empty((delays_us.size, parents.size), np.int64)
    _nearest(peaks.tof_us, peaks.bounds, peaks.condition, parents, delays_us, delays_us.argsort(), child)
    return child


def _compare(
    peaks: PeakList,
    parent: Ints,
    child: Ints,
    delay_us: Floats | float,
    log_ratio: Floats | float,
    tuning: Tuning,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return how far each child is from its parent's echo in time and in log intensity.

    Then come the density that it is that echo, and the variance of its time.
    """
    off_us = peaks.tof_us[child] - peaks.tof_us[parent] - delay_us
    counting = peaks.width_us**2 * (peaks.log_variance / FWHM_PER_SIGMA**2 + tuning.echo_jitter_widths**2)
    variance, log_variance = counting[child], tuning.echo_scatter**2 + peaks.log_variance[child]
    excess = peaks.log_intensity[child] - peaks.log_intensity[parent] - log_ratio
    by_area = _heavy_tailed(excess, log_variance) * peaks.log_range
    density = _heavy_tailed(off_us, variance) * np.where(np.isnan(excess), 1, by_area) * (child != parent)
    return off_us, excess, density, variance


def _heavy_tailed(off: Floats, variance: Floats) -> Floats:
    """Return the density of Student's t with 7 degrees of freedom, since echoes are often blended."""
    return np.asarray(_STUDENT_PEAK / np.sqrt(variance) / np.square(np.square(1 + off * off / variance / 7)))


def _mark(peaks: PeakList, echo: DetectorEcho, marks: EchoMarks, tuning: Tuning) -> None:
    """Mark the peaks that are this echo, and subtract it from larger peaks that it lies under."""
    parents = np.flatnonzero(~peaks.pickup[peaks.condition] & (marks.parent < 0))
    pairs = _pair_up(peaks, parents, echo.delay_us, math.log(echo.ratio), tuning)
    order = np.argsort(pairs.density, kind="stable")  # where two parents meet, the likelier is written last
    parent, child, density = pairs.parent[order], pairs.child[order], pairs.density[order]
    off_us = pairs.delay_us[order] - echo.delay_us
    share = echo.ratio * np.exp(peaks.log_intensity[parent] - peaks.log_intensity[child])
    under = (np.abs(off_us) < tuning.merge_widths * peaks.width_us[child]) & (child != parent)
    pure = (density > peaks.density[child]) | (under & (share >= _MAX_SUBTRACTED) & (share < 2))
    first_hand = ~np.isin(parent, child[pure])  # an echo of an echo, if there is one, is found by itself
    pure, under = pure & first_hand, under & first_hand
    marks.parent[child[pure]] = parent[pure]
    if not echo.sure:
        return
    np.add.at(marks.density, child[pure], np.maximum(density, peaks.density[child])[pure])
    blend = under & (share < _MAX_SUBTRACTED)
    child, share, off_us = child[blend], share[blend], off_us[blend]
    leverage = share / (1 - share)
    marks.intensity[child] += share * peaks.intensity[child]
    marks.tof_us[child] += off_us * leverage
    variance = (tuning.echo_scatter * off_us) ** 2 + pairs.variance[order][blend]
    marks.variance[child] += leverage**2 * variance
    marks.log_intensity[child] += np.log1p(-share)
    marks.log_variance[child] += (leverage * tuning.echo_scatter) ** 2


@kernel
def _nearest(
    tof_us: Floats, bounds: Ints, condition: Ints, parents: Ints, delays_us: Floats, order: Ints, out: Ints
) -> None:
    """For each parent, and each delay in rising `order`, find the peak nearest to their sum."""
    for k in range(parents.size):
        stop = bounds[condition[parents[k]] + 1]
        j = parents[k]
        for d in order:
            time = tof_us[parents[k]] + delays_us[d]
            while j + 1 < stop and tof_us[j + 1] - time < time - tof_us[j]:
                j += 1
            out[d, k] = j
