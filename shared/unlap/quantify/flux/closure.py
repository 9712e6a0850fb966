"""Fits one gas's rise in one closure, gives it an honest sigma, and flags it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unlap.model.arrays import Floats
from unlap.quantify.flux.bends import Kappa
from unlap.quantify.flux.events import RivalEvent, find_events
from unlap.quantify.flux.faults import frozen_points
from unlap.quantify.flux.noise import (
    DENSE,
    ROUNDING,
    Noise,
    learn_noise,
    neighbour_differences,
    robust_scatter,
)
from unlap.quantify.flux.result import ClosureFit, Fit, Step
from unlap.quantify.flux.sensitivity import SensitivityError
from unlap.quantify.flux.shape import (
    MAX_BEND,
    USUAL_BEND,
    RiseShape,
    Solution,
    fit_at,
    fit_curve,
    fit_line,
    scan,
)

_BENDS = (0.0, 4.0)  # the chosen range under `saturating`
_HINTED_ODDS = 0.1  # where the model is prescribed, a less likely event leaves the textbook sigma alone
_LEAST_BEND = 1e-3  # less than this changes no slope by 0.1%, and counts as a line
_AT_BOUND = 0.99  # a bend above this share of MAX_BEND was stopped by that bound, and is no estimate
_UNSEEN_BENDS = np.linspace(0, 2.5, 41) ** 2
_BENT = 0.05  # a line's sigma takes in a bend that noise would give less often than this
_PLAIN = 1e-3  # a flag names a fault that noise would give less often than this
_DETECTED_SIGMAS = 3.0  # the usual (IUPAC) limit of detection
_MAX_FROZEN = 0.25  # a closure with a greater share of frozen readings is a gap
_MAX_UNEXPLAINED = 0.3  # of the variance, beyond the noise: fluxible's default asks for an r2 of 0.7
_MAX_STEEPER = 4.0  # the chosen limit of the curve's slope over the line's, which the field calls g
_MAX_WANDER = 3.0  # the chosen limit of many points' scatter about the curve, in precisions
_NAMED_PRECISIONS = 8.0  # the chosen least size of an event that a flag names, among many points
_MAX_EXPECTED = 0.6  # a bend that is known less well than this chosen limit tells no more than the rule
_OWN_SHARE = 0.9  # points with this chosen share of all that is known of their bend need no help
_SHARED_BEND = 1 / 3  # the chosen share of an expected bend's error that no sum of fluxes averages down
_MAX_MISFIT = 0.02  # of the rise: a chosen limit for few points, whose misfit may hide any event


@dataclass(frozen=True, slots=True, eq=False)
class _Closure:
    """This is a closure scaled to a length and a range of 1, with its events found."""

    x: Floats
    y: Floats
    stated: Floats | None
    curve: Solution
    line: Solution  # with the same events
    noise: Noise
    precision: float
    rivals: list[RivalEvent]

    def doubt(self, slope: float, least_odds: float, bend: float | None) -> float:
        """Return the variance that the rivals with those odds add to a slope. A `bend` holds for all."""
        apart = sum(
            odds
            * ((rival if bend is None else fit_at(self.x, self.y, rival.shape, bend)[0]).slope - slope) ** 2
            for rival, odds in self.rivals
            if odds > least_odds
        )
        return apart / (1 + sum(odds for _, odds in self.rivals))

    def bent(self, chance: float) -> bool:
        return self.noise.shows(self.line.residual - self.curve.residual, chance)


class _Expected(NamedTuple):
    """This is the fit with an expected bend. `of_bend` is the part of its slope's `sigma` from that."""

    solution: Solution
    sigma: float
    of_bend: float


def fit_closure(
    since_s: Floats,
    value: Floats,
    noise: Floats | None = None,
    *,
    fit: Fit = "linear",
    lag_s: float = 0.0,
    precision: float | None = None,
    error: SensitivityError | None = None,
    raw: Floats | None = None,
    start_s: float = 0.0,
    kappa: Kappa | None = None,
) -> ClosureFit:
    """Fit x0 + s t, or x0 + s (1 - exp(-k t)) / k, to the values `since_s` after the closing.

    The values may come in any order. Those that are NaN or before `lag_s` do not count. `noise` is each
    one's standard deviation, and `precision` that of any; either stands in for the other, and the scatter
    between neighbours for both. `error` is the calibration's, for each value. `raw` holds the signals behind
    the values: a frozen reading repeats exactly in those, while a drifting calibration moves the values.
    `start_s` tells that the lid shut so late, as another gas has shown. `kappa` is the bend that other gases
    and closures lead one to expect: `auto` fits with it, and under `linear` it only widens sigma.
    """
    at = np.argsort(since_s, kind="stable")
    at = at[np.isfinite(value[at]) & (since_s[at] >= lag_s)]
    shift_s = start_s if fit == "auto" else 0.0
    since_s = np.maximum(since_s - shift_s, 0)
    if at.size < 3 or np.unique(since_s[at]).size < (4 if fit == "saturating" else 2):
        return ClosureFit(np.nan, np.nan, "few points", points=at.size)
    frozen = frozen_points((value if raw is None else raw)[at])
    if frozen.mean() > _MAX_FROZEN or np.ptp(value[at]) == 0:
        return ClosureFit(np.nan, np.nan, "frozen", points=at.size)

    length_s, level, span = float(since_s[at[-1]]), float(value[at[0]]), float(np.ptp(value[at]))
    x, y = since_s[at] / length_s, (value[at] - level) / span
    stated = np.full(at.size, precision / span) if precision else None
    if noise is not None and np.all(noise[at] > 0):
        stated = noise[at] / span
    closure = _examine(x, y, RiseShape(~frozen), stated, precision / span if precision else None)
    expected = kappa and _as_expected(closure, kappa.value * length_s, kappa.sigma * length_s)
    chosen, sigma, shared = _choose(closure, fit, expected)
    bend = expected.solution.shape.bend if expected and fit != "saturating" else None
    sigma = float(np.sqrt(sigma**2 + closure.doubt(chosen.slope, 0 if fit == "auto" else _HINTED_ODDS, bend)))
    shape, found, per_s = chosen.shape, closure.curve, span / length_s
    if error is not None:
        terms = np.zeros(value.size)
        terms[at[shape.kept]] = chosen.gains()[1] * value[at[shape.kept]] / span
        sigma = float(np.sqrt(sigma**2 + error.variance_of(terms, since_s)))
    limit = closure.precision / (1 - shape.start)
    stepped = chosen if fit == "auto" else found
    steps = zip(found.shape.steps, stepped.sizes[2:], stepped.gains()[2:], strict=False)
    flag = _flag(closure, chosen, fit, limit)
    if fit != "auto":
        hinted = any(rival.shape.start and odds > _HINTED_ODDS for rival, odds in closure.rivals)
        late = start_s or (hinted and flag == "good" and at.size < DENSE)
        flag = "frozen" if frozen.any() else "late lid" if late else flag
    return ClosureFit(
        chosen.slope * per_s,
        sigma * per_s,
        flag,
        "saturating" if shape.bend or fit == "saturating" else "linear",
        points=chosen.residual.size,
        r2=1 - chosen.squares / max(float(np.var(y[shape.kept])) * chosen.residual.size, ROUNDING**2),
        detection_limit=limit * per_s,
        precision=closure.precision * span,
        start_s=start_s + found.shape.start * length_s,
        steps=tuple(
            Step(shift_s + when * length_s, float(size) * span, closure.noise.sigma(gains) * span)
            for when, size, gains in sorted(steps, key=lambda step: step[0])
        ),
        left_out=tuple(sorted(at[~shape.kept].tolist())),
        level=level + float(chosen.sizes[0]) * span,
        kappa_per_s=shape.bend / length_s,
        repaired=fit == "auto",
        steps_fade=shape.steps_fade,
        shared_sigma=shared * per_s,
    )


def shared_start(fits: Iterable[ClosureFit]) -> float:
    """Return the start that a closure's plainest gas shows. A weak gas has the same lid."""
    known = [fit for fit in fits if fit.flag in ("good", "late lid")]
    return max(known, key=lambda fit: abs(fit.value) / fit.detection_limit).start_s if known else 0.0


def _examine(
    x: Floats, y: Floats, shape: RiseShape, stated: Floats | None, precision: float | None
) -> _Closure:
    curve, rivals = find_events(x, y, shape, stated)
    # A step that fades is no bend of the rise, so the line sees it as one that stays.
    fading, staying = curve.shape.columns(x, np.array([curve.shape.bend, 0.0]))[:, 2:]
    line, kept = fit_line(x, y + curve.sizes[2:] @ (staying - fading), curve.shape), curve.shape.kept
    if precision is None and stated is not None:
        precision = float(np.median(stated))
    if precision is None:
        between = neighbour_differences(x[kept], curve.residual)
        precision = max(robust_scatter(between) if between.size else float(np.std(curve.residual)), ROUNDING)
    # A bend of 0 is at the end of its range, where it has used up no freedom.
    curve = curve if curve.shape.bend > _LEAST_BEND else line
    return _Closure(x, y, stated, curve, line, learn_noise(curve, stated), precision, rivals)


def _choose(closure: _Closure, fit: Fit, expected: _Expected | None) -> tuple[Solution, float, float]:
    """Return the fit, its slope's sigma, and the part of that which the chamber's other closures share."""
    if fit == "auto":
        if expected is None:
            return *_by_kappa_max(closure), 0.0
        return expected.solution, expected.sigma, _SHARED_BEND * expected.of_bend
    if fit == "saturating" or expected is None or _disturbed(closure.curve.shape):
        return _as_told(closure, fit)
    line, missed = closure.line, abs(expected.solution.slope - closure.line.slope)
    sigma = learn_noise(line, closure.stated).sigma(line.gains()[1])
    # Where no bend is expected, the line keeps its textbook error.
    return line, float(np.linalg.norm([sigma, missed, min(expected.of_bend, 2 * missed)])), missed


def _by_kappa_max(closure: _Closure) -> tuple[Solution, float]:
    """Take the curve where 0 < k < |linear flux| / (least detectable flux * length), and else the line."""
    curve, line, noise = closure.curve, closure.line, closure.noise
    length = 1 - curve.shape.start
    if 0 < curve.shape.bend < min(abs(line.slope) / closure.precision, _AT_BOUND * MAX_BEND / length):
        return curve, noise.sigma(curve.gains()[1])
    # The rise may bend although the rule takes the line, so each bend counts by how well it fits.
    bends = np.append(_UNSEEN_BENDS, curve.shape.bend)
    sizes, residuals = scan(closure.x, closure.y, curve.shape, bends)
    bow = residuals[10] - residuals[0]
    variance = max(noise.sigma(bow / (np.linalg.norm(bow) or 1.0)), ROUNDING) ** 2
    cost = np.sum(residuals**2, axis=1) / variance / 2 + bends / USUAL_BEND
    weight = np.exp(cost.min() - cost) * np.append(np.gradient(_UNSEEN_BENDS), _LEAST_BEND)
    unseen = weight @ (sizes[:, 1] - line.slope) ** 2 / weight.sum()
    return line, float(np.sqrt(noise.sigma(line.gains()[1]) ** 2 + unseen))


def _as_expected(closure: _Closure, bend: float, error: float) -> _Expected | None:
    """Weigh the expected bend with what the points show. Return None if they need no help, or refute it."""
    x, y, shape, noise = closure.x, closure.y, closure.curve.shape, closure.noise
    if error > _MAX_EXPECTED or shape.start or bend > _BENDS[1]:
        return None
    first, by_bend = fit_at(x, y, shape, max(bend, 0.0))
    bow = by_bend - first.gains() @ by_bend @ first.tangents
    size = float(np.linalg.norm(bow))
    if size < ROUNDING:
        return None
    own_error = max(noise.sigma(bow / size), ROUNDING) / size
    off = first.shape.bend + float(bow @ first.residual) / size**2 - bend
    share = error**2 / (error**2 + own_error**2)
    if share > _OWN_SHARE or abs(off) > noise.sigmas(_PLAIN) * np.hypot(error, own_error):
        return None
    bend += share * off
    chosen, by_bend = fit_at(x, y, shape, bend if bend > _LEAST_BEND else 0.0)
    gains = chosen.gains()[1]
    of_bend = float(abs(gains @ by_bend) * error * np.sqrt(1 - share))
    return _Expected(chosen, float(np.hypot(noise.sigma(gains), of_bend)), of_bend)


def _as_told(closure: _Closure, fit: Fit) -> tuple[Solution, float, float]:
    """Fit all points. Where they show that this is the wrong model, sigma holds the difference."""
    x, y, everything = closure.x, closure.y, RiseShape(np.ones(closure.x.size, bool))
    chosen = fit_line(x, y, everything) if fit == "linear" else fit_curve(x, y, everything, *_BENDS)
    bent = closure.bent(_BENT)
    better, gains = closure.curve if bent or fit != "linear" else closure.line, chosen.gains()[1]
    if _disturbed(better.shape) or (bent and (fit == "linear" or better.shape.bend > _BENDS[1])):
        sigma = closure.noise.sigma(better.gains()[1])
        missed = abs(better.slope - chosen.slope)
        # The next closure may well bend alike, but has no such event.
        is_usual = closure.bent(_PLAIN) and not _disturbed(better.shape)
        return chosen, float(np.hypot(sigma, missed)), missed * is_usual
    return chosen, learn_noise(chosen, closure.stated).sigma(gains), 0.0


def _disturbed(shape: RiseShape) -> bool:
    return bool(shape.steps or shape.start or not shape.kept.all())


def _event(closure: _Closure) -> str:
    """Name the closure's worst event. Among many points, a small one is part of the air's own unrest."""
    curve, kept = closure.curve, closure.curve.shape.kept
    least = _NAMED_PRECISIONS * closure.precision if kept.size >= DENSE else 0.0
    if np.any(np.abs(curve.sizes[2:]) > least):
        return "step"
    if curve.shape.start:
        return "late lid"
    fitted = curve.sizes @ curve.shape.columns(closure.x, np.array([curve.shape.bend]))[0]
    return "bad point" if np.any(np.abs(closure.y - fitted)[~kept] > least) else ""


def _hides_more(closure: _Closure) -> bool:
    """Tell whether few points hint at an event that they cannot pin down."""
    curve = closure.curve
    scattered = closure.stated is not None and closure.noise.chance < _PLAIN
    scattered &= float(np.mean(curve.residual**2)) > (_MAX_MISFIT * closure.line.slope) ** 2
    contrived = _disturbed(curve.shape) and curve.freedom < 3 and curve.shape.bend > 2 * USUAL_BEND
    moved = (abs(rival.slope - curve.slope) for rival, odds in closure.rivals if odds > 1)
    return scattered or contrived or max(moved, default=0.0) > _MAX_MISFIT * abs(closure.line.slope)


def _misfit(closure: _Closure) -> str:
    """Return `poor fit` if no curve fits the points, `curved` if only a sharply bent one does, or else ""."""
    curve, line, points = closure.curve, closure.line, closure.line.residual.size
    white = closure.precision**2 * line.freedom  # the squares that the precision accounts for
    explained = float(np.var(line.tangents[1] * line.slope)) * points
    crooked = line.squares - white > _MAX_UNEXPLAINED * (line.squares - white + explained)
    if (crooked and curve.squares > _MAX_WANDER**2 * white) if points >= DENSE else _hides_more(closure):
        return "poor fit"
    return "curved" if crooked and (closure.bent(_PLAIN) or line.squares > _MAX_WANDER * white) else ""


def _flag(closure: _Closure, chosen: Solution, fit: Fit, limit: float) -> str:
    curve, line, event, misfit = closure.curve, closure.line, _event(closure), _misfit(closure)
    # No bubble takes gas away, so `auto` cannot vouch for a step down.
    if event and (fit != "auto" or (event == "step" and curve.sizes[2:].min() < 0)):
        return event
    if misfit == "poor fit":
        return misfit
    if line.residual.size < 4:
        return "few points"
    if abs(chosen.slope) < limit:
        return "below limit"
    noise = closure.noise if closure.bent(_BENT) else learn_noise(line, closure.stated)
    if abs(line.slope) < _DETECTED_SIGMAS * noise.sigma(line.gains()[1]):
        return "noisy"
    if misfit or (closure.bent(_PLAIN) and abs(curve.slope) > _MAX_STEEPER * abs(chosen.slope)):
        return "curved"
    return "few points" if chosen.freedom < 2 and not closure.noise.as_stated else "good"
