"""Fits a closure's curve by least squares: a level, a rise that may bend and start late, and steps.

Time is x, the share of the closure's length. The bend is kappa times that length, and 0 for a line.
"""

from dataclasses import dataclass, replace

import numpy as np

from unlap.model.arrays import Bools, Floats

MAX_BEND = 20.0  # a chosen end of the search: such a rise is over within a quarter of the closure
USUAL_BEND = 1.0  # the chosen mean of an exponential prior, for a bend that the points cannot show

_MIN_BEND = 1e-9  # stands in for 0, where the saturating curve is 0 / 0
_BEND_STEP = 1e-3  # for a central difference
_RIDGE = 1e-13  # keeps the normal equations solvable where two columns coincide


def rise(x: Floats, bend: Floats | float) -> Floats:
    """Return (1 - exp(-bend x)) / bend, whose slope is 1 at x = 0."""
    safe = np.where(np.abs(bend) < _MIN_BEND, _MIN_BEND, bend)
    return np.asarray(-np.expm1(-safe * x) / safe)


@dataclass(frozen=True, slots=True, eq=False)
class RiseShape:
    """A shape holds what least squares cannot solve for directly, and which points count."""

    kept: Bools
    bend: float = 0.0
    start: float = 0.0
    steps: tuple[float, ...] = ()
    steps_fade: bool = False

    @property
    def line_freedom(self) -> int:
        """This gives the degrees of freedom that a line of this shape leaves."""
        return int(self.kept.sum()) - 2 - len(self.steps) - (self.start > 0)

    def columns(self, x: Floats, bends: Floats) -> Floats:
        """Return the level, the rise and each step, by bend, column and point."""
        columns = np.ones((bends.size, 2 + len(self.steps), x.size))
        columns[:, 1] = rise(np.maximum(x - self.start, 0), bends[:, None])
        for i, at in enumerate(self.steps, 2):
            fading = np.exp(-bends[:, None] * np.maximum(x - at, 0)) if self.steps_fade else 1.0
            columns[:, i] = (x >= at) * fading
        return columns


@dataclass(frozen=True, slots=True, eq=False)
class Solution:
    """A solution is a shape with its least squares. Its arrays cover only the points that are kept."""

    shape: RiseShape
    sizes: Floats  # the level, the slope at the start, and each step
    residual: Floats
    tangents: Floats  # the curve's derivative by each size, and by the start and bend where they were fitted

    @property
    def slope(self) -> float:
        return float(self.sizes[1])

    @property
    def squares(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def freedom(self) -> int:
        return self.residual.size - len(self.tangents)

    def gains(self) -> Floats:
        """Return each size's derivative by each point."""
        return np.asarray(np.linalg.pinv(self.tangents.T), float)


def scan(x: Floats, y: Floats, shape: RiseShape, bends: Floats) -> tuple[Floats, Floats]:
    """Return the sizes and the residuals for each of the bends."""
    columns, y = shape.columns(x[shape.kept], bends), y[shape.kept]
    normal = columns @ columns.transpose(0, 2, 1)
    normal += _RIDGE * np.eye(normal.shape[1]) * (normal + _RIDGE)
    sizes: Floats = np.linalg.solve(normal, (columns @ y)[..., None]).astype(float)
    return sizes[..., 0], y - (sizes * columns).sum(axis=1)


def fit_line(x: Floats, y: Floats, shape: RiseShape) -> Solution:
    return _solution(x, y, replace(shape, bend=0.0, steps_fade=False), bent=False)


def fit_at(x: Floats, y: Floats, shape: RiseShape, bend: float) -> tuple[Solution, Floats]:
    """Fit with a given bend. Also return the curve's derivative by that bend."""
    solution = _solution(x, y, replace(shape, bend=bend), bent=False)
    less, more = shape.columns(x[shape.kept], bend + np.array([-_BEND_STEP, _BEND_STEP]))
    return solution, solution.sizes @ (more - less) / (2 * _BEND_STEP)


def fit_curve(x: Floats, y: Floats, shape: RiseShape, low: float = 0.0, high: float = MAX_BEND) -> Solution:
    """Fit the bend too, with steps that stay or that fade, whichever fits better."""
    shapes = [replace(shape, steps_fade=fade) for fade in ((False, True) if shape.steps else (False,))]
    return min((fit_bend(x, y, one, low, high) for one in shapes), key=lambda solution: solution.squares)


def fit_bend(x: Floats, y: Floats, shape: RiseShape, low: float = 0.0, high: float = MAX_BEND) -> Solution:
    """Seek the bend on ever finer grids. Where there are too few points for that, fit the line."""
    if shape.line_freedom < 1 or np.unique(x[shape.kept]).size < 3:
        return fit_line(x, y, shape)
    ends = np.arcsinh([low, high])
    for _ in range(4):
        grid = np.linspace(ends[0], ends[1], 21)
        best = int(np.argmin(np.sum(scan(x, y, shape, np.sinh(grid))[1] ** 2, axis=1)))
        ends = grid[[max(best - 1, 0), min(best + 1, grid.size - 1)]]
    return _solution(x, y, replace(shape, bend=float(np.sinh(grid[best]))), bent=True)


def _solution(x: Floats, y: Floats, shape: RiseShape, bent: bool) -> Solution:
    x, y = x[shape.kept], y[shape.kept]
    less, columns, more = shape.columns(x, shape.bend + np.array([-_BEND_STEP, 0, _BEND_STEP]))
    sizes = np.linalg.lstsq(columns.T, y, rcond=None)[0]
    tangents = list(columns)
    if shape.start > 0:
        tangents.append((x > shape.start) * np.exp(-shape.bend * np.maximum(x - shape.start, 0)))
    if bent:
        by_bend = sizes @ (more - less)
        tangents.append(by_bend / (np.linalg.norm(by_bend) or 1.0))
    return Solution(shape, sizes, y - sizes @ columns, np.array(tangents))
