"""This module weighs every peak's options at once, by summing over the one drift that they share.

Given the drift, the peaks are independent. The sum also runs over what is not known of the spectrum as a
whole: which kinds of ion prevail, on which side of the valley of stability they lie, how many are in no list,
and how far the peaks scatter.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy  # which loads each of its parts only on the first use

from unlap.identification.isobars.options import EXPECTED_GROUP, Options
from unlap.model.arrays import Floats, Ints, kernel
from unlap.model.nuclides import KEV_PER_U

# Each has its prior probability first. A beam's factors are on nuclides, compounds, organic molecules and
# doubly charged ions: as from a mass separator, from a dirty source or trap, and from a helium gas cell.
_BEAMS = ((0.55, (1, 1, 0.3, 1)), (0.33, (1, 8, 15, 1)), (0.12, (1, 2, 3, 40)))
# A reaction mostly fills one side of the valley. The factors are on natural, proton-rich and neutron-rich
# nuclides.
_SIDES = ((0.33, (1, 1.9, 0.1)), (0.33, (1, 0.1, 1.9)), (0.34, (1.5, 0.8, 0.8)))
_UNKNOWN_SHARES = ((0.4, 0.02), (0.35, 0.12), (0.25, 0.5))
_LISTS = ((0.8, 1.0), (0.2, 0.03))  # the factor on expected species: the list may be of another run
_SCATTERS = ((0.3, 0.35), (0.55, 1.0), (0.15, 3.0))  # factors on the stated timing scatter
_LOST = 0.03  # the prior probability that the law, the laps or the drift are far from what was stated
_BEYOND, _FAR_PPM, _FAR_FACTOR = 0.04, 1500.0, 3.0  # the share of drifts beyond the limit, and their reach
_SMALL_DRIFT = 0.2  # half of the others are normal with this share of the limit, and half are uniform
_BLUR_KEV = 4000.0  # unlisted ions lie about where listed ones do: some MeV from one
_ANYWHERE_PER_U = 0.5  # and this weight of them is spread evenly over each mass unit
_MAX_NODES, _MAX_CELLS = 200_000, 3_000_000  # the second, of nodes times peaks, bounds the memory
_STEP_SIGMAS = 1.8  # a sum at this step gives the integral of a Gaussian to 0.5%
_T_PEAK, _T_REACH = 0.38499, 6.0  # the height of Student's t with 7 degrees of freedom, and where it is cut

_CASES = list(product(_BEAMS, _SIDES, _UNKNOWN_SHARES, _LISTS))
_PRIOR = np.array([math.prod(part[0] for part in case) for case in _CASES])
_MIX = np.array([np.append(np.outer(beam[1], side[1]), listed[1]) for beam, side, _, listed in _CASES])
_SHARE = np.array([unknown[1] for _, _, unknown, _ in _CASES])
_MEAN_MIX = _PRIOR @ _MIX
_NEGLIGIBLE = 1e-6  # nodes so far below the best, at the mean of all cases, are left out of the sum


def reach_of(limit: float) -> float:
    """Return how far drifts are searched, so that one beyond the limit shows as such."""
    return max(_FAR_PPM * 1e-6, _FAR_FACTOR * limit)


@dataclass(frozen=True, slots=True, eq=False)
class ObservedPeak:
    """A peak with its options. Its counting error and timing scatter are shares of its flight time."""

    mz: float
    sigma: float
    scatter: float
    options: Options
    is_known: bool = False

    def sigmas(self, factor: float) -> Floats:
        return np.sqrt(self.sigma**2 + (factor * self.scatter) ** 2 + self.options.own_sigma**2)

    @property
    def blur(self) -> float:
        return max(_BLUR_KEV / KEV_PER_U / self.mz / 2, 3 * self.sigma, 6 * self.scatter)


@dataclass(frozen=True, slots=True, eq=False)
class NamingPosterior:
    """For each peak, each option's probability. What they lack of 1 is that of none of them.

    `drift` and `mass` are the nodes of the sum within the limit and their probabilities, and `mix` has the
    factors on the groups to expect at each. `beyond` is the probability of a larger drift, whose likeliest
    value is `far_drift`, and `lost` that nothing fits.
    """

    probabilities: list[Floats]
    drift: Floats
    mass: Floats
    mix: Floats
    beyond: float
    far_drift: float
    lost: float


@dataclass(frozen=True, slots=True)
class _Grid:
    start: float
    step: float
    size: int

    @classmethod
    def over(cls, span: tuple[float, float], sigmas: list[float], least_nodes: int = 50) -> "_Grid":
        width = span[1] - span[0]
        step = _STEP_SIGMAS / np.sqrt(np.sum(np.power(sigmas, -2.0)))
        size = int(np.clip(width / step, least_nodes, min(_MAX_NODES, _MAX_CELLS / len(sigmas))))
        return cls(span[0] + width / size / 2, width / size, size)

    @property
    def nodes(self) -> Floats:
        return self.start + self.step * np.arange(self.size)

    def resolved(self, sigmas: Floats) -> Floats:
        return np.maximum(sigmas, self.step / _STEP_SIGMAS)

    def density(self, options: Options, sigmas: Floats) -> Floats:
        """Return the weighted density of each group's options at each node, and a spare last row."""
        rows: Floats = np.zeros((_MEAN_MIX.size + 1, self.size), np.float32)
        centres = (options.drift - self.start) / self.step
        _spread(centres, self.resolved(sigmas) / self.step, options.weight / self.step, options.group, rows)
        return rows

    def sums(self, options: Options, sigmas: Floats, rows: Floats) -> Floats:
        """Return the sum over the nodes of each option's weighted density times the row of its group."""
        sums, centres = np.zeros(options.row.size), (options.drift - self.start) / self.step
        _gather(centres, self.resolved(sigmas) / self.step, options.group, rows, sums)
        return sums * options.weight / self.step


class _Likelihood:
    """One peak's likelihood against the drift. In each case it is `mix` times the rows of `densities`."""

    def __init__(self, peak: ObservedPeak, coarse: _Grid, reach: float) -> None:
        self.peak, self.coarse, options = peak, coarse, peak.options
        anywhere = _ANYWHERE_PER_U * 2 * peak.mz  # dm/m is twice dt/t
        weights = np.bincount(options.group, options.weight, _MEAN_MIX.size)
        own = slice(EXPECTED_GROUP)  # the groups of the library, beside which the unlisted ions lie
        blurred = _MEAN_MIX[own] @ coarse.density(options, np.full(options.row.size, peak.blur))[own]
        self.vague = (blurred + anywhere) / (_MEAN_MIX[own] @ weights[own] + anywhere * 2 * reach)
        others = _MIX[:, own] @ weights[own] + anywhere * 2 * reach
        expected = _MIX[:, EXPECTED_GROUP]
        self.mix = np.column_stack((_MIX[:, own] * (1 - _SHARE)[:, None], expected, _SHARE * others))
        self.mix /= (others + expected * weights[EXPECTED_GROUP])[:, None]
        if peak.is_known:
            self.mix[:] = np.arange(self.mix.shape[1]) == EXPECTED_GROUP

    def densities(self, grid: _Grid, factor: float) -> Floats:
        rows = grid.density(self.peak.options, self.peak.sigmas(factor))
        rows[-1] = np.interp(grid.nodes, self.coarse.nodes, self.vague)
        return rows


def weigh(peaks: list[ObservedPeak], limit: float, reach: float) -> NamingPosterior:
    """Return the posterior for drifts up to `limit`. A known peak fixes the drift, wherever that lies."""
    span = (-reach, reach)
    if known := [peak for peak in peaks if peak.is_known]:
        centre, half = known[0].options.drift[0], _T_REACH * known[0].sigmas(_SCATTERS[-1][1])[0]
        span, limit = (centre - half, centre + half), np.inf
    coarse = _Grid.over(span, [peak.blur / 2 for peak in peaks], least_nodes=200)
    likelihoods = [_Likelihood(peak, coarse, reach) for peak in peaks]
    # If the law is far off, the peaks still lie about where ions do, but none of the names holds.
    lost = _log(_LOST * _drift_prior(coarse, limit, reach))
    for each in likelihoods:
        held = _PRIOR @ each.mix @ each.densities(coarse, _SCATTERS[-1][1]) if each.peak.is_known else None
        lost += _log(each.vague if held is None else held)
    sums = []
    for share, factor in _SCATTERS:
        grid = _Grid.over(span, [float(np.hypot(peak.sigma, factor * peak.scatter)) for peak in peaks])
        prior = share * (1 - _LOST) * _drift_prior(grid, limit, reach)
        sums.append(_Sum(likelihoods, grid, factor, prior, limit))
    logsumexp = scipy.special.logsumexp
    log_total = logsumexp([logsumexp(lost), *(logsumexp(each.log_mass) for each in sums)])
    probabilities = [
        np.ones(1) if peak.is_known else np.sum([each.probabilities(at, log_total) for each in sums], axis=0)
        for at, peak in enumerate(peaks)
    ]
    nodes = np.concatenate([each.grid.nodes[each.kept] for each in sums])
    by_case = np.hstack([np.exp(each.log_mass - log_total) for each in sums])
    mass, far = by_case.sum(axis=0), abs(nodes) > limit
    inside = np.flatnonzero(~far)[np.argsort(nodes[~far])]
    mix = by_case[:, inside].T @ _MIX / np.maximum(mass[inside, None], 1e-300)
    far_drift, lost_mass = float(nodes[np.argmax(mass * far)]), float(np.exp(lost - log_total).sum())
    return NamingPosterior(
        probabilities, nodes[inside], mass[inside], mix, float(mass[far].sum()), far_drift, lost_mass
    )


class _Sum:
    """The sum over drifts and cases at one scatter. `log_mass` has a row for each case."""

    def __init__(
        self, likelihoods: list[_Likelihood], grid: _Grid, factor: float, prior: Floats, limit: float
    ) -> None:
        self.likelihoods, self.grid, self.factor = likelihoods, grid, factor
        self.densities, rough = [], _log(prior)
        for each in likelihoods:
            self.densities.append(each.densities(grid, factor))
            rough += _log((_PRIOR @ each.mix).astype(np.float32) @ self.densities[-1])
        self.kept = np.flatnonzero(rough >= rough.max() + np.log(_NEGLIGIBLE))
        self.densities = [rows[:, self.kept] for rows in self.densities]
        self.inside = np.flatnonzero(abs(grid.nodes[self.kept]) <= limit)
        self.log_mass = _log(np.outer(_PRIOR, prior[self.kept]))
        for each, rows in zip(likelihoods, self.densities, strict=True):
            self.log_mass += _log(each.mix @ rows)

    def probabilities(self, at: int, log_total: float) -> Floats:
        """Return what this scatter adds to the probability of each option of one peak."""
        each = self.likelihoods[at]
        if not (nodes := self.kept[self.inside]).size:
            return np.zeros(each.peak.options.row.size)
        own = _log(each.mix @ self.densities[at][:, self.inside])
        inner = _Grid(self.grid.nodes[nodes[0]], self.grid.step, int(nodes[-1] - nodes[0]) + 1)
        rows = np.zeros((each.mix.shape[1], inner.size))
        rows[:, nodes - nodes[0]] = each.mix.T @ np.exp(self.log_mass[:, self.inside] - own - log_total)
        return inner.sums(each.peak.options, each.peak.sigmas(self.factor), rows)


def _log(values: Floats) -> Floats:
    return np.log(np.maximum(values, 1e-30))


def likeliest_at(peak: ObservedPeak, drift: float, drift_sigma: float, mix: Floats) -> int | None:
    """Return the peak's likeliest option at that drift, or None if it is likelier none of them.

    `mix` has the factor on each group.
    """
    sigmas = np.hypot(peak.sigmas(1.0), drift_sigma)
    weight = peak.options.weight * mix[peak.options.group]
    density = weight * student(peak.options.drift - drift, sigmas)
    nearby = (weight * (peak.options.group != EXPECTED_GROUP)) @ student(
        peak.options.drift - drift, np.array(peak.blur)
    )
    unknown = (nearby + _ANYWHERE_PER_U * 2 * peak.mz) * _UNKNOWN_SHARES[0][1] * (not peak.is_known)
    return int(np.argmax(density)) if density.size and density.max() > unknown else None


def student(miss: Floats, sigma: Floats) -> Floats:
    """Return the density of a miss. Its tails are heavier than a Gaussian's, as those of real peaks are."""
    return _T_PEAK / sigma / np.square(np.square(1 + np.square(miss / sigma) / 7))


def _drift_prior(grid: _Grid, limit: float, reach: float) -> Floats:
    if limit == np.inf:
        return np.full(grid.size, grid.step)
    sigma = _SMALL_DRIFT * limit
    small = np.exp(-0.5 * (grid.nodes / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
    within = (1 - _BEYOND) * (small + 1 / (2 * limit)) / 2
    return grid.step * np.where(abs(grid.nodes) <= limit, within, _BEYOND / (2 * (reach - limit)))


@kernel
def _spread(centres: Floats, sigmas: Floats, weights: Floats, groups: Ints, out: Floats) -> None:
    """Add each option's `student` density to the row of its group. Places and widths are in steps."""
    for i in range(centres.size):
        centre, scale, height = centres[i], 1 / (7 * sigmas[i] ** 2), weights[i] * _T_PEAK / sigmas[i]
        first = max(int(centre - _T_REACH * sigmas[i]), 0)
        row = out[groups[i], first : max(int(centre + _T_REACH * sigmas[i]) + 1, 0)]
        start, narrow, tall = np.float32(first - centre), np.float32(scale), np.float32(height)
        for node in range(row.size):  # in single precision, which the processor does eight at a time
            miss = start + np.float32(np.int32(node))
            base = np.float32(1) + miss * miss * narrow
            row[node] += tall / ((base * base) * (base * base))


@kernel
def _gather(centres: Floats, sigmas: Floats, groups: Ints, values: Floats, out: Floats) -> None:
    """Sum the row of each option's group under its `student` density."""
    for i in range(centres.size):
        centre, scale = centres[i], 1 / (7 * sigmas[i] ** 2)
        first = max(int(centre - _T_REACH * sigmas[i]), 0)
        row = values[groups[i], first : max(int(centre + _T_REACH * sigmas[i]) + 1, 0)]
        for node in range(row.size):
            base = (1 + (first + node - centre) ** 2 * scale) ** 2
            out[i] += row[node] * _T_PEAK / (sigmas[i] * base * base)
