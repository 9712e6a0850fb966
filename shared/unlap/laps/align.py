"""Finds a first few ions where the conditions disagree too much for the search.

One ion's times lie on a straight line against its laps, whatever t0 and a / b are. So each pair of strong
peaks, with each number of laps between them, gives a track with an intercept, and each further condition
gives that track a residual. True tracks share all of these, and a Hough transform finds their cluster.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from unlap.laps.departures import Flights
from unlap.laps.numerics import ragged_ranges, upper_median
from unlap.laps.tables import PeakTables
from unlap.laps.window import phase_rows
from unlap.model.arrays import Bools, Floats, Ints

# These are the largest errors found in t0, in one condition's scale against the others', and in the exit.
MAX_T0_ERROR_US, MAX_CONDITION_PPM, MAX_EXIT_ERROR = 3.5, 200.0, 0.2
_ZETA_ERRORS = (-0.015, 0.015, -0.03, 0.03, -0.05, 0.05, -0.07, 0.07)  # of a / b, tried if the file's fails
_WRONG_ZETA_CHANCE = 0.01  # for each of those
_BOX_SIGMAS = (2.0, 3.5, 8.0)  # boxes are sized for small errors, for usual ones, and for much larger ones
_BACKGROUND_BOXES = 10  # the rate of chance votes is taken from so many boxes to either side
_INTENSITY_SIGMAS = 2.0  # peaks that differ by more in log intensity are not paired
_REACH_WIDTHS = 10  # a further condition's peak may lie so far off, beside its scale's error
_MAX_BLIND_PEAKS = 120  # so many vote where no peak is known to be stronger than another
_MAX_REFERENCES, _MAX_TRACKS, _MAX_STARTS = 60, 200_000, 3  # these bound the time that a failure takes
_KEY_BITS = 21  # a box's key has so many bits for each axis, and three axes fit into 63
_KEY_ZERO, _MAX_CENTRE = 2 ** (_KEY_BITS - 1), 2 ** (_KEY_BITS - 2)


@dataclass(frozen=True, slots=True, eq=False)
class _Tracks:
    """Series of peaks that lie whole periods apart. `errors_us` holds each one's intercept and residuals."""

    peak: Ints
    lap: Ints
    period_us: Floats
    errors_us: Floats


@dataclass(frozen=True, slots=True, eq=False)
class _Axes:
    """The Hough space. Each axis has the scatter of true tracks, their usual mean, and the largest mean."""

    sigma_us: Floats
    usual_us: Floats
    reach_us: Floats


def aligned_ions(tables: PeakTables) -> Iterator[tuple[Flights, bool]]:
    """Yield sets of ions that would align the conditions, and whether each is convincing by itself."""
    measured, sizes = tables.measured, np.diff(tables.measured.bounds)
    usable = np.flatnonzero((tables.conditions["lapped"] > 0) & (sizes >= 2))
    usable = usable[np.unique(measured.ejects_us[usable], return_index=True)[1]]
    spaced = np.linspace(0, usable.size - 1, min(usable.size, 4)).round().astype(int)
    chosen = usable[np.unique(spaced)].tolist()
    half_cycles = np.flatnonzero((measured.ejects_us == 0) & ~measured.pickup & (sizes >= 2)).tolist()
    chosen = (chosen + half_cycles[:1])[:4] if len(chosen) >= 2 else []
    count, starts, needed = tables.tuning.align_peaks, 0, np.log(tables.tuning.align_odds)
    doubtful: list[tuple[float, Flights]] = []
    if np.isnan(measured.log_intensity).all():
        count = _MAX_BLIND_PEAKS
    # Any one condition may have gone wrong, and few ions may show in all of them.
    for conditions in (
        *itertools.combinations(chosen, 4),
        *itertools.combinations(chosen, 3),
        *itertools.pairwise(c for c in chosen if c not in half_cycles),
    ):
        tracks = _find_tracks(tables, conditions, count if len(conditions) == 4 else count * 2 // 3)
        for log_odds, members in _clusters(tables, tracks, conditions):
            flights = _as_flights(tables, tracks, members, conditions)
            if log_odds > needed:
                yield flights, True
                if (starts := starts + 1) == _MAX_STARTS:
                    return
            elif len(conditions) > 2:
                doubtful.append((log_odds, flights))
    for _, flights in sorted(doubtful, key=lambda item: -item[0])[: _MAX_STARTS - starts]:
        yield flights, False


def aligned_references(tables: PeakTables, sqrt_mz: Floats) -> Flights | None:
    """Return those of the known ions that fit as a pattern in two conditions, each with its own delay."""
    measured, law, tuning = tables.measured, tables.analyzer.law, tables.tuning
    mz = sqrt_mz[:_MAX_REFERENCES, None] ** 2
    peak, lap = np.full((mz.size, measured.ejects_us.size), -1), law.lap(mz, measured.ejects_us)
    expected_us, total = law.tof_us(mz, lap), 0.0
    for c in np.flatnonzero(tables.conditions["lapped"]).tolist():
        peaks = measured.strongest(c, _MAX_BLIND_PEAKS, ~tables.echoes.is_echo)
        delays_us = tables.echoes.tof_us[peaks] - expected_us[:, c, None]
        ion, j = np.nonzero(np.abs(delays_us) < MAX_T0_ERROR_US)
        if ion.size < 2:
            continue
        order = np.argsort(delays_us[ion, j], kind="stable")
        ion, j, delays_us = ion[order], peaks[j[order]], delays_us[ion, j][order]
        size_us = _BOX_SIGMAS[1] * _scatter_us(tables, c, upper_median(sqrt_mz, 0))
        count = np.searchsorted(delays_us, delays_us + size_us) - np.arange(ion.size)
        side_us = _BACKGROUND_BOXES * size_us
        around = np.diff(np.searchsorted(delays_us, [delays_us - side_us, delays_us + side_us]), axis=0)[0]
        even = ion.size * size_us / (2 * MAX_T0_ERROR_US)
        chance = np.maximum((around - count + 1) / (2 * _BACKGROUND_BOXES), even)
        usual_us = tuning.scale_ppm * 1e-6 * measured.flights_us[c]
        log_odds = _log_excess(count, chance) + np.log(_prior(delays_us, size_us, usual_us, MAX_T0_ERROR_US))
        if log_odds[best := int(log_odds.argmax())] > 0:
            inside = best + np.unique(j[best : best + count[best]], return_index=True)[1]
            peak[ion[inside], c], total = j[inside], total + log_odds[best]
    kept = (peak >= 0).sum(axis=1) >= 2
    if kept.sum() < 2 or total < 2 * np.log(tuning.align_odds):
        return None
    rows = phase_rows(law.phase(mz, measured.ejects_us))
    return Flights(np.sqrt(mz[kept, 0]), peak[kept], lap[kept], rows[kept])


def _find_tracks(tables: PeakTables, conditions: tuple[int, ...], count: int) -> _Tracks:
    """Return the tracks through the `count` strongest peaks of each of these conditions."""
    measured, law, tof_us = tables.measured, tables.analyzer.law, tables.echoes.tof_us
    logs = tables.echoes.log_intensity - measured.gains_by_rank()[measured.condition]
    first, second, *others = (measured.strongest(c, count, ~tables.echoes.is_echo) for c in conditions)

    def alike(i: Ints, j: Ints) -> Bools:
        return np.asarray(~(np.abs(logs[i] - logs[j]) > _INTENSITY_SIGMAS * tables.tuning.intensity_scatter))

    i, j = np.nonzero(alike(first[:, None], second))
    tracks = _from_pairs(tables, np.column_stack((first[i], second[j])), conditions[:2])
    for c, peaks in zip(conditions[2:], others, strict=True):
        last_us = tof_us[tracks.peak[:, -1]]
        period_us = (last_us - tof_us[tracks.peak[:, 0]]) / (tracks.lap[:, -1] - tracks.lap[:, 0])
        further = np.ceil((measured.ejects_us[c] - last_us) / period_us + law.exit_fraction).astype(np.int64)
        expected_us = last_us + further * period_us
        if not measured.ejects_us[c]:  # the half-cycle mode is too far back to extrapolate to
            further = -tracks.lap[:, -1]
            expected_us = law.tof_us(law.mz(last_us, tracks.lap[:, -1]), 0)
        positions = np.searchsorted(tof_us[peaks], expected_us)[:, None] + [-2, -1, 0, 1]
        near = np.append(peaks, 0)[positions.clip(-1, peaks.size)]
        residual_us = tof_us[near] - expected_us[:, None]
        fits = (positions >= 0) & (positions < peaks.size) & (np.abs(residual_us) < _reach_us(tables, c))
        track, column = np.nonzero(fits & alike(tracks.peak[:, -1:], near))
        tracks = _Tracks(
            np.column_stack((tracks.peak[track], near[track, column])),
            np.column_stack((tracks.lap[track], tracks.lap[track, -1] + further[track])),
            tracks.period_us[track],
            np.column_stack((tracks.errors_us[track], residual_us[track, column])),
        )
    return tracks


def _from_pairs(tables: PeakTables, pairs: Ints, conditions: tuple[int, ...]) -> _Tracks:
    """Give each pair a track for each number of laps between its peaks that leaves both in their windows."""
    law, times_us = tables.analyzer.law, tables.echoes.tof_us[pairs]
    apart_us, waited_us = np.diff(times_us)[:, 0], times_us - tables.measured.ejects_us[list(conditions)]
    low, high = law.period_us(tables.analyzer.mz_range)
    shortest_us = np.maximum(low, waited_us.max(axis=1) / (1 + law.exit_fraction + MAX_EXIT_ERROR))
    fewest = np.maximum(np.ceil(apart_us / high), 1).astype(np.int64)
    counts = (np.floor(apart_us / shortest_us).astype(np.int64) - fewest + 1).clip(0)
    counts *= np.cumsum(counts) <= _MAX_TRACKS
    pair, more_laps = ragged_ranges(fewest, counts)
    period_us = apart_us[pair] / more_laps
    turns = (times_us[pair, 0] - law.t0_us) / period_us - law.a_us / law.b_us
    lap = np.round(turns).astype(np.int64)[:, None] + [0, -1, 1]  # t0 may be off by over half a short period
    intercept_us = (turns[:, None] - lap) * period_us[:, None]
    late_enough = waited_us.min(axis=1)[pair] / period_us > law.exit_fraction - MAX_EXIT_ERROR
    track, column = np.nonzero((np.abs(intercept_us) < MAX_T0_ERROR_US) & (lap >= 0) & late_enough[:, None])
    laps = lap[track, column, None] + np.outer(more_laps[track], [0, 1])
    return _Tracks(pairs[pair[track]], laps, period_us[track], intercept_us[track, column, None])


def _scatter_us(tables: PeakTables, c: int, sqrt_mz: float) -> float:
    """Return how far a strong peak usually lies from the ideal law, apart from what its condition shares."""
    measured, tuning = tables.measured, tables.tuning
    crowding_us = tuning.space_charge_widths * measured.usual_width_us / 3  # few are nearly the strongest
    return math.hypot(measured.usual_sigmas_us[c], tuning.path_ns * 1e-3 * sqrt_mz, crowding_us)


def _reach_us(tables: PeakTables, c: int) -> float:
    measured = tables.measured
    if not measured.ejects_us[c]:
        return MAX_T0_ERROR_US
    return float(MAX_CONDITION_PPM * 1e-6 * measured.flights_us[c] + _REACH_WIDTHS * measured.usual_width_us)


def _axes(tables: PeakTables, tracks: _Tracks, conditions: tuple[int, ...]) -> _Axes:
    measured, tuning = tables.measured, tables.tuning
    flights_us = measured.flights_us[list(conditions)]
    sqrt_mz = upper_median(tracks.period_us, 0) / tables.analyzer.b_us
    sigma_us = _scatter_us(tables, conditions[0], sqrt_mz)
    # An error in one time grows by these factors in the intercept and in each residual.
    beyond_us = (flights_us[1:] - flights_us[0]).clip(tracks.period_us.min())
    lever = beyond_us[1:] / beyond_us[:-1]
    growth = np.append(np.hypot(*flights_us[:2]) / beyond_us[0], np.sqrt(1 + lever**2 + (lever - 1) ** 2))
    usual_us = tuning.condition_ppm * 1e-6 * flights_us[1:] * growth
    usual_us[0] = np.hypot(usual_us[0], tuning.t0_ns * 1e-3)
    if not measured.ejects_us[conditions[-1]]:
        growth[-1], usual_us[-1] = 1.0, tuning.t0_ns * 1e-3
    reach_us = np.array([MAX_T0_ERROR_US, *(_reach_us(tables, c) for c in conditions[2:])])
    return _Axes(sigma_us * growth, usual_us, reach_us)


def _clusters(
    tables: PeakTables, tracks: _Tracks, conditions: tuple[int, ...]
) -> Iterator[tuple[float, Ints]]:
    """Yield the log odds and the tracks of each cluster that may be true, the best first."""
    if tracks.period_us.size < 2:
        return
    axes, needed = _axes(tables, tracks, conditions), np.log(tables.tuning.align_odds)
    found = [_best_box(tracks, 0.0, axes, sigmas) for sigmas in _BOX_SIGMAS]
    if max(log_odds for log_odds, _ in found) < needed and len(conditions) > 2:
        wrong = (_best_box(tracks, zeta, axes, _BOX_SIGMAS[1]) for zeta in _ZETA_ERRORS)
        found += [(log_odds + np.log(_WRONG_ZETA_CHANCE), members) for log_odds, members in wrong]
    taken = np.zeros(tracks.period_us.size, bool)
    for log_odds, members in sorted(found, key=lambda item: -item[0]):
        if log_odds > -needed and not taken[members].any():
            taken[members] = True
            yield log_odds, members


def _best_box(tracks: _Tracks, zeta: float, axes: _Axes, sigmas: float) -> tuple[float, Ints]:
    """Return the log odds against chance of the most surprising box of errors, and the tracks in it."""
    size_us, errors_us = sigmas * axes.sigma_us, tracks.errors_us.copy()
    errors_us[:, 0] -= zeta * tracks.period_us
    # The boxes overlap by half, so on each axis a track lies in two. Their centres count half boxes.
    places = 2 ** (_KEY_BITS * np.arange(size_us.size))
    below = np.floor(errors_us * (2 / size_us)).clip(-_MAX_CENTRE, _MAX_CENTRE).astype(np.int64)
    corners = np.array(list(itertools.product((0, 1), repeat=size_us.size))) + _KEY_ZERO
    keys = ((corners @ places)[:, None] + below @ places).ravel()
    ordered = np.sort(keys)
    starts = np.concatenate(([True], ordered[1:] != ordered[:-1], [True])).nonzero()[0]
    count = starts[1:] - starts[:-1]
    if not (full := np.flatnonzero(count >= max(count.max() // 2, 2))).size:
        return -np.inf, full
    boxes, count = ordered[starts[full]], count[full]
    # Evenly spaced ejection times put aliases at one residual too, so chance is reckoned within each strip.
    strips, shares = boxes >> _KEY_BITS << _KEY_BITS, np.minimum(size_us / (2 * axes.reach_us), 1)
    in_strip = (np.searchsorted(ordered, strips + 2**_KEY_BITS) - np.searchsorted(ordered, strips)) / 2
    chance = (np.maximum(in_strip - count, errors_us.shape[0] * shares[1:].prod()) + 1) * shares[0]
    centres_us = (boxes[:, None] // places % 2**_KEY_BITS - _KEY_ZERO) * (size_us / 2)
    prior = _prior(centres_us, size_us, axes.usual_us, axes.reach_us).prod(axis=1)
    best = int((_log_excess(count, chance) + np.log(prior)).argmax())
    inside = np.flatnonzero(keys == boxes[best]) % errors_us.shape[0]
    # A peak votes once, for the track that lies nearest to the others.
    spread = (((errors_us[inside] - errors_us[inside].mean(axis=0)) / size_us) ** 2).sum(axis=1)
    members = inside[np.argsort(spread, kind="stable")]
    for peaks in tracks.peak.T:
        members = members[np.sort(np.unique(peaks[members], return_index=True)[1])]
    log_ratio = _log_excess(np.array([members.size]), chance[[best]] * members.size / inside.size)[0]
    return float(log_ratio + np.log(prior[best])) if members.size > 1 else -np.inf, members


def _prior(centre: Floats, size: Floats | float, usual: Floats | float, reach: Floats | float) -> Floats:
    """Return a box's prior, for an error that is as likely in each decade from `usual` to `reach`."""
    return np.asarray(np.minimum(size / (2 * (np.abs(centre) + usual) * np.log1p(reach / usual)), 1))


def _log_excess(count: Ints, chance: Floats) -> Floats:
    """Return the log likelihood ratio of a Poisson count, at its own mean against that of chance."""
    mean = np.maximum(count, chance)
    return np.asarray(count * np.log(mean / chance) - mean + chance)


def _as_flights(tables: PeakTables, tracks: _Tracks, members: Ints, conditions: tuple[int, ...]) -> Flights:
    law, shape, columns = (tables.analyzer.law, (members.size, tables.conditions.size), list(conditions))
    peak, lap, phase = np.full(shape, -1), np.zeros(shape, np.int64), np.full(shape, np.nan)
    peak[:, columns], lap[:, columns] = tracks.peak[members], tracks.lap[members]
    waited_us = tables.echoes.tof_us[tracks.peak[members]] - tables.measured.ejects_us[columns]
    phase[:, columns] = waited_us / tracks.period_us[members, None] - law.exit_fraction
    phase[:, tables.measured.ejects_us == 0] = np.nan
    return Flights(tracks.period_us[members] / law.b_us, peak, lap, phase_rows(phase))
