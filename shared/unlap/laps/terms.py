"""Defines the terms by which an analyzer may depart from its instrument file (Eq. 2).

A term that stands in TERMS is tested for, fitted in each cycle, used in the next search, counted in the
errors of the masses, and reported as a Departure if it has a TermReport.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from unlap.laps.flight_model import edge_shapes
from unlap.laps.numerics import at_peaks
from unlap.laps.tables import PeakTables
from unlap.laps.window import Window, phase_rows
from unlap.model.arrays import Floats, Ints

KNOT_LAPS = 5  # the smooth part of the path is linear between knots so many laps apart
STORE_ADVICE = "`unlap calibrate FILE... --targets LIST` stores it"  # for what outlasts a cycle
WIDE_START = 30.0  # the first step allows the scales, t0 and a / b so many times their usual errors
_FIRM_PRIOR = 8.0  # for terms that t0 could mimic, and with too few coefficients to show their usual size
_EDGE_REPORT_PHASE = 0.02  # the edge's shift is reported so many laps past the dead zone

Part = Literal["scale", "t0", "a", "path", "phase", "peak"]
"""The part of Eq. 2 that a term adds to, which sets the index that its shapes are given.

"scale" (relative), "t0" (us) and "a" (us per sqrt(m/z)) get the condition, and the last two must be the same
for all. "path" (us per sqrt(m/z)) gets the lap count. "phase" (us) gets the row of PHASES, or FREE_ROW.
"peak" (us) gets the peak, or -1 for none.
"""


@dataclass(frozen=True, eq=False)
class Basis:
    """What the terms' shapes depend on in one fit: the window, and the `conditions` and `laps` with peaks.

    `knots` are the lap counts at which the smooth path may bend, and `waves` are in radians per lap.
    """

    window: Window
    conditions: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    laps: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    knots: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    waves: tuple[float, ...] = ()

    @cached_property
    def terms(self) -> tuple["Term", ...]:
        return (*TERMS, *map(_wave, self.waves))


@dataclass(frozen=True, slots=True, eq=False)
class TermReport:
    """How a term is shown. Its value in `unit` is its coefficients times `weights`, and fills {} in `text`.

    It becomes a note above `limit`, about the most that real analyzers show, in `unit` or in peak widths.
    """

    kind: str
    unit: str
    weights: Callable[[PeakTables, Basis, Floats], Floats | list[float]]
    limit: float
    text: str
    limit_in_widths: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class Term:
    """A sum of shapes with fitted coefficients, which share one Gaussian prior (Eq. 10 and 11).

    `shapes` gives one value for each coefficient, along a new last axis of the index. `usual` is the prior's
    usual width. The fit starts from `start` times that, and `firmness` multiplies the weight that it has.
    """

    part: Part
    shapes: Callable[[PeakTables, Basis, Ints], Floats]
    usual: Callable[[PeakTables], float]
    report: TermReport | None = None
    start: float = 2.0
    firmness: float = 1.0


def _widest_contrast_ppm(tables: PeakTables, basis: Basis, scales: Floats) -> Floats:
    used, unit = basis.conditions, np.eye(scales.size)
    return np.asarray((unit[used[scales[used].argmax()]] - unit[used[scales[used].argmin()]]) * 1e6)


def _edge_at_opening_ns(tables: PeakTables, basis: Basis, values: Floats) -> Floats:
    row = phase_rows(np.array(basis.window.opens + _EDGE_REPORT_PHASE))
    return np.asarray(edge_shapes(basis.window)[row] * 1e3)


def _wave(omega: float) -> Term:
    """Return a periodic term of the path. Its second pair of shapes lets frequency and amplitude drift."""

    def shapes(tables: PeakTables, basis: Basis, lap: Ints) -> Floats:
        n = lap[..., None]
        pair = np.concatenate((np.cos(omega * n), np.sin(omega * n)), axis=-1) * (n > 0)
        laps = basis.laps  # they are in order
        centred = (n - laps.sum() / laps.size) / max(laps[-1] - laps[0], 1) if laps.size else 0 * n
        return np.concatenate((pair, pair * centred), axis=-1)

    return Term("path", shapes, lambda tables: tables.tuning.path_ns * 1e-3)


CONDITION_SCALE = Term(
    "scale",
    shapes=lambda tables, basis, condition: np.eye(tables.conditions.size)[condition],
    usual=lambda tables: tables.tuning.condition_ppm * 1e-6,
    report=TermReport(
        "condition scale",
        "ppm",
        _widest_contrast_ppm,
        limit=25.0,
        text="the conditions' scales differ by up to {} ppm, which was corrected; "
        "a steadier supply, or a shorter cycle, lessens it",
    ),
    start=WIDE_START,
    firmness=_FIRM_PRIOR,
)
T0 = Term(
    "t0",
    shapes=lambda tables, basis, condition: np.ones((*condition.shape, 1)),
    usual=lambda tables: tables.tuning.t0_ns * 1e-3,
    report=TermReport(
        "t0", "ns", lambda *_: [1e3], 100.0, "t0_us is off by {} ns, which was corrected; " + STORE_ADVICE
    ),
    start=WIDE_START,
)
A = Term(
    "a",
    shapes=T0.shapes,
    usual=lambda tables: tables.tuning.zeta * tables.analyzer.b_us,
    report=TermReport(
        "a / b",
        "laps",
        lambda tables, *_: [1 / (tables.analyzer.b_us or 1)],
        limit=0.002,
        text="a / b is off by {}, which was corrected; " + STORE_ADVICE,
    ),
    start=WIDE_START,
)
SPACE_CHARGE = Term(
    "peak",
    shapes=lambda tables, basis, peak: at_peaks(tables.measured.charge, peak, 0)[..., None],
    usual=lambda tables: tables.tuning.space_charge_widths * tables.measured.usual_width_us,
    report=TermReport(
        "space charge",
        "ns",
        lambda *_: [1e3],
        limit=2.0,
        text="crowding delays the strongest peak by {} ns, which was corrected; "
        "fewer ions in a shot lessen it",
        limit_in_widths=True,
    ),
    firmness=_FIRM_PRIOR,
)
# The path's form is not known, so each lap count has a term, a smooth curve joins them, and waves may follow.
LAP_PATH = Term(
    "path",
    shapes=lambda tables, basis, lap: (lap[..., None] == basis.laps).astype(float),
    usual=lambda tables: tables.tuning.path_ns * 1e-3 / 2,
)
SMOOTH_PATH = Term(
    "path",
    shapes=lambda tables, basis, lap: (
        np.maximum(KNOT_LAPS - np.abs(lap[..., None] - basis.knots), 0) * ((lap[..., None] > 0) / KNOT_LAPS)
    ),
    usual=LAP_PATH.usual,
)
SOFT_EDGE = Term(
    "phase",
    shapes=lambda tables, basis, row: edge_shapes(basis.window).take(row, axis=0),
    usual=lambda tables: tables.tuning.edge_widths * tables.measured.usual_width_us,
    report=TermReport(
        "edge",
        "ns",
        _edge_at_opening_ns,
        limit=3.5,
        text="ions just past the dead zone are shifted by {} ns, which was corrected; "
        "`unlap plan` keeps targets clear of it",
        limit_in_widths=True,
    ),
)

TERMS = (CONDITION_SCALE, T0, A, SPACE_CHARGE, LAP_PATH, SMOOTH_PATH, SOFT_EDGE)  # in the order of the report
