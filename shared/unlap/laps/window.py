"""Learns the ejection window: at which phases an ion comes out clean, comes out disturbed, or is lost.

Phases here are those of the instrument file. The real switch may lie elsewhere, so the window is a posterior
over a grid of exit fractions, dead fractions and shares of ions that survive the switching field.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from unlap.model.arrays import Floats, Ints

ROWS_PER_LAP = 200  # of every table by phase, which is finer than any switch is known
FIRST_PHASE = -1.0  # the rows cover the usual lap and one to either side
PHASES = FIRST_PHASE + (np.arange(3 * ROWS_PER_LAP) + 0.5) / ROWS_PER_LAP
FREE_ROW = PHASES.size  # one more row is for an ion that no switch can disturb

_EXIT_ERRORS = np.arange(-20, 21) / 100  # the grid of errors in exit_fraction, and next in dead_fraction
_DEAD_ERRORS, _DEAD_PRIOR = np.arange(-2, 3) * 0.025, np.array([0.03, 0.07, 0.8, 0.07, 0.03])
_SURVIVALS = np.array([0.05, 0.3, 0.6])  # the grid of shares of ions that survive the switching field
_NEGLIGIBLE = 1e-4  # a window this much less likely than the best is left out of the mean
_TRUE_FILE_SIGMA = 0.008  # a true file is right to about this: Ar+ shows at phase 0.001 in Hondo's table
_WRONG_FILE_CHANCE = 0.05  # so often the switch is off although all else follows the file
_SLIP_CHANCE = 0.03  # an ion that meets the switching field comes out a lap late so often
_MISTAKE_CHANCE = 0.03  # no single ion may rule a window out


@dataclass(frozen=True, slots=True, eq=False)
class Window:
    """The posterior of the switch. `clean` and `disturbed` are the chances of either peak at each phase."""

    clean: Floats
    disturbed: Floats
    exit_error: float
    exit_sigma: float
    dead_fraction: float
    dead_sigma: float

    @property
    def opens(self) -> float:
        """The phase at which the dead zone ends."""
        return self.exit_error + self.dead_fraction


@dataclass(frozen=True, slots=True, eq=False)
class _Grid:
    """The possible windows. Each has four `edges`, as rows of PHASES, which part three spans.

    In these an ion meets the switching field, comes out clean, and comes out a lap late. `shows` is the
    chance of a peak in each span, and the logarithms say what a peak there, or a miss in the first, adds.
    """

    exit_error: Floats
    dead_fraction: Floats
    dead_prior: Floats
    edges: Ints
    shows: Floats
    log_seen: Floats
    log_missed: Floats


def phase_rows(phase: Floats) -> Ints:
    """Return the row of each phase. NaN stands for an ion that no switch can disturb."""
    rows = np.floor((phase - FIRST_PHASE) * ROWS_PER_LAP).clip(0, PHASES.size - 1)
    return np.where(np.isnan(rows), FREE_ROW, rows).astype(np.int64)


@lru_cache(maxsize=16)
def prior_window(dead_fraction: float, exit_sigma: float, trusted: bool) -> Window:
    """Return the window before any ion is known."""
    return learn_window(dead_fraction, exit_sigma, trusted, np.zeros(0, np.int64), np.zeros(0, np.int64))


def learn_window(dead_fraction: float, exit_sigma: float, trusted: bool, seen: Ints, missed: Ints) -> Window:
    """Return the posterior window, given the rows at which known ions showed and plainly did not.

    `trusted` says that the analyzer follows its file in all else, so that it probably does here too.
    """
    grid = _grid(dead_fraction)
    seen_before = np.bincount(seen + 1, minlength=FREE_ROW + 1).cumsum()[grid.edges]
    by_phase = np.bincount(
        missed[missed < FREE_ROW] % ROWS_PER_LAP, minlength=ROWS_PER_LAP
    )  # a miss has no lap
    missed_before = np.concatenate(([0], by_phase, by_phase, by_phase)).cumsum()[grid.edges[:2]]
    log_p = (
        _log_prior(dead_fraction, exit_sigma, trusted)
        + (missed_before[1] - missed_before[0]) * grid.log_missed
    )
    log_p += ((seen_before[1:] - seen_before[:-1]) * grid.log_seen).sum(axis=0)
    p = np.exp(log_p - log_p.max())
    p /= p.sum()
    exit_error, dead = float(p @ grid.exit_error), float(p @ grid.dead_fraction)
    kept = (p > _NEGLIGIBLE * p.max()).nonzero()[0]
    edges, shows = grid.edges[:, kept], grid.shows[:, kept] * (p[kept] / p[kept].sum())
    return Window(
        _sum_of_spans(edges[1], edges[2], shows[1]),
        _sum_of_spans(edges[::2].ravel(), edges[1::2].ravel(), shows[::2].ravel()),
        exit_error,
        math.sqrt(p @ (grid.exit_error - exit_error) ** 2 + (_EXIT_ERRORS[1] - _EXIT_ERRORS[0]) ** 2 / 12),
        dead,
        math.sqrt(p @ (grid.dead_fraction - dead) ** 2 + (_DEAD_ERRORS[1] - _DEAD_ERRORS[0]) ** 2 / 12),
    )


def _sum_of_spans(first: Ints, end: Ints, heights: Floats) -> Floats:
    """Return, for each row of PHASES, the sum of the heights of the spans that hold it."""
    steps = np.bincount(first, heights, FREE_ROW + 1) - np.bincount(end, heights, FREE_ROW + 1)
    sums: Floats = steps[:FREE_ROW].cumsum()
    return np.abs(sums.round(12))  # the arithmetic leaves a trace where the spans have ended


@lru_cache(maxsize=16)
def _log_prior(dead_fraction: float, exit_sigma: float, trusted: bool) -> Floats:
    grid = _grid(dead_fraction)
    narrow = np.exp(-0.5 * (grid.exit_error / _TRUE_FILE_SIGMA) ** 2)
    wide = (1 + (grid.exit_error / exit_sigma) ** 2 / 4) ** -2.5  # Student's t with 4 degrees of freedom
    share = _WRONG_FILE_CHANCE if trusted else 1 - _WRONG_FILE_CHANCE
    return np.asarray(
        np.log(grid.dead_prior * ((1 - share) * narrow / narrow.sum() + share * wide / wide.sum()))
    )


def lost_chance(shows: Floats) -> Floats:
    """Return, for each phase, the chance that the ion shows neither on that lap nor on a neighbouring one."""
    lost = np.maximum(1 - shows.reshape(3, ROWS_PER_LAP).sum(axis=0), 0)
    return np.concatenate((lost, lost, lost))


@lru_cache(maxsize=16)
def _grid(dead_fraction: float) -> _Grid:
    axes = np.meshgrid(_EXIT_ERRORS, np.arange(_DEAD_ERRORS.size), _SURVIVALS)
    exits, errors, survivals = (axis.ravel() for axis in axes)
    dead = (dead_fraction + _DEAD_ERRORS[errors]).clip(0, 1)
    edges = np.searchsorted(PHASES, [exits, exits + dead, exits + 1, exits + 1 + dead])
    shows = np.array([survivals, np.ones(exits.size), np.full(exits.size, _SLIP_CHANCE)])
    log_seen = np.log(shows / _MISTAKE_CHANCE**2)
    log_missed = np.log((1 - survivals - _SLIP_CHANCE) / _MISTAKE_CHANCE)
    return _Grid(exits, dead, _DEAD_PRIOR[errors], edges, shows, log_seen, log_missed)
