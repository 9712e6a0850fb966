"""Finds what disturbed a closure: a lid that shut late, steps as from bubbles, and bad points."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # which loads each of its parts only on the first use

from unlap.model.arrays import Floats
from unlap.quantify.flux.noise import (
    DENSE,
    ROUNDING,
    Noise,
    learn_noise,
    neighbour_differences,
    robust_scatter,
)
from unlap.quantify.flux.shape import (
    MAX_BEND,
    USUAL_BEND,
    RiseShape,
    Solution,
    fit_bend,
    fit_curve,
    fit_line,
    rise,
)

_FALSE_EVENT = 1e-3  # the chosen chance that noise passes for an event of one kind in a closure
_EVENT_ODDS = 0.01  # the chosen prior odds of an event of one kind, for one that is not plain
_MAX_EVENTS = 3  # that are sought one by one, beyond the jumps of a dense closure
_MAX_STEPS = 12  # more jumps than this are the closure's noise
_JUMP_SIGMAS, _EDGE_SIGMAS = 6.0, 3.0  # a jump reaches the first, and lasts while it exceeds the second
_LATEST_START = 0.75  # of the closure's length
_BENDS = np.sinh(np.linspace(0, np.arcsinh(MAX_BEND), 16))


class RivalEvent(NamedTuple):
    """A rival explains the points by another event. `odds` compare it with the explanation that was taken."""

    solution: Solution
    odds: float


def find_events(
    x: Floats, y: Floats, shape: RiseShape, stated: Floats | None
) -> tuple[Solution, list[RivalEvent]]:
    """Return the curve with those events that the points plainly show, and its rivals.

    The event that explains most is added in turn. One may hide behind the next, so the search goes on past
    an event that is not plain, unless the rest is already as quiet as the noise.
    """
    if shape.kept.sum() >= DENSE:
        shape = _with_jumps(x, y, shape)
    if np.unique(x[shape.kept]).size < 4:
        return fit_line(x, y, shape), []
    plain = last = fit_curve(x, y, shape)
    rivals: list[RivalEvent] = []
    for _ in range(_MAX_EVENTS):
        if not (trials := sorted(_with_one_more(x, y, last.shape), key=lambda trial: trial.squares)):
            break
        noise = learn_noise(best := trials[0], stated)
        # Of four points, one can always be blamed.
        if best.freedom > 0 and last.residual.size > 4 and _is_plain(last, best, stated, noise):
            worse = [(trial.squares - best.squares) / noise.point_variance for trial in trials[1:]]
            rivals = [
                RivalEvent(trial, 1 / noise.odds(by)) for trial, by in zip(trials[1:], worse, strict=True)
            ]
            plain = last = best
            continue
        if last is plain:
            rivals += [
                _rival(x, y, last, trial, stated) for trial in trials if trial.freedom or stated is not None
            ]
        if last is not plain or noise.as_stated or best.residual.size >= DENSE:
            break
        last = best
    return plain, rivals + _other_steps(x, y, plain, stated)


def _other_steps(x: Floats, y: Floats, taken: Solution, stated: Floats | None) -> list[RivalEvent]:
    """Return the other reading of a bubble: that it fades if it was taken to stay, and the reverse.

    A first point that lies too low may be one from before a bubble, which would then fade unseen.
    """
    shape, rivals = taken.shape, []
    if shape.steps:
        other = fit_bend(x, y, replace(shape, steps_fade=not shape.steps_fade))
        noise = learn_noise(taken, stated)
        rivals.append(
            RivalEvent(other, 1 / noise.odds(max(other.squares - taken.squares, 0) / noise.point_variance))
        )
    if x.size < DENSE and not shape.kept[0] and y[0] < y[shape.kept][0]:
        early = replace(shape, kept=np.r_[True, shape.kept[1:]], steps=(*shape.steps, float(x[:2].mean())))
        rivals.append(RivalEvent(fit_bend(x, y, replace(early, steps_fade=True)), 1.0))
    return rivals


def _rival(x: Floats, y: Floats, taken: Solution, trial: Solution, stated: Floats | None) -> RivalEvent:
    """Weigh an event that is not plain. It gains where it explains away a sharp bend that the points need."""
    noise, variance = learn_noise(trial, stated), learn_noise(taken, stated).point_variance
    needed = min(
        taken.shape.bend / USUAL_BEND, (fit_line(x, y, taken.shape).squares - taken.squares) / variance / 2
    )
    prior = _EVENT_ODDS * float(np.exp(needed - trial.shape.bend / USUAL_BEND))
    worse = max(trial.squares - taken.squares, 0) / variance
    return RivalEvent(trial, prior * noise.odds(_gain(taken, trial, stated, noise)) / noise.odds(worse))


def _gain(before: Solution, after: Solution, stated: Floats | None, noise: Noise) -> float:
    """Return by how many variances of the noise an event lowers the squares."""
    if (gain := before.squares - after.squares) < ROUNDING * before.residual.size:
        return 0.0
    if (dropped := before.shape.kept & ~after.shape.kept).any():
        own = 0.0 if stated is None else float(stated[dropped][0]) ** 2
        return gain / max(noise.point_variance, own)
    change = before.residual - after.residual
    return gain / noise.variance(change / np.linalg.norm(change))


def _is_plain(before: Solution, after: Solution, stated: Floats | None, noise: Noise) -> bool:
    if len(after.shape.steps) > len(before.shape.steps) and before.residual.size >= DENSE:
        noise = learn_noise(before, stated)  # or a step could hide the very wander that feigned it
    return _gain(before, after, stated, noise) > noise.sigmas(_FALSE_EVENT / before.residual.size) ** 2


def _with_one_more(x: Floats, y: Floats, shape: RiseShape) -> Iterator[Solution]:
    """Yield the best fit with one more bad point, with one more step, and with a late start."""
    if shape.line_freedom < 2 or np.unique(x[shape.kept]).size < 4:
        return
    bends, at = _BENDS if shape.line_freedom > 2 else np.zeros(1), np.flatnonzero(shape.kept)
    basis = np.linalg.qr(shape.columns(x[at], bends).transpose(0, 2, 1))[0]
    residual = y[at] - (basis @ (y[at] @ basis)[..., None])[..., 0]
    squares = np.sum(residual**2, axis=1, keepdims=True)

    left = squares - residual**2 / np.maximum(1 - np.sum(basis**2, axis=2), ROUNDING)
    worst = int(np.argmin(left.min(axis=0)))
    for bad in sorted({worst, 0 if at.size < DENSE else worst}):  # of few points, the first decides the bend
        kept = shape.kept & (np.arange(x.size) != at[bad])
        yield fit_curve(x, y, _refit_start(x, y, replace(shape, kept=kept)))

    # A step has two points on each side, since one alone is a bad point.
    own = np.arange(1, at.size + 1) - np.sum(np.cumsum(basis, axis=1) ** 2, axis=2)
    left = (squares - np.cumsum(residual, axis=1) ** 2 / np.maximum(own, ROUNDING)).min(axis=0)
    before = 1 + int(np.argmin(left[1:-2]))
    stepped = replace(shape, steps=(*shape.steps, float(x[at[before : before + 2]].mean())))
    yield fit_curve(x, y, _refit_start(x, y, stepped))

    if shape.start == 0 and x[at[0]] < min(x[at[-3]], _LATEST_START):
        yield fit_curve(x, y, _with_start(x, y, shape))


def _refit_start(x: Floats, y: Floats, shape: RiseShape) -> RiseShape:
    return _with_start(x, y, shape) if shape.start > 0 else shape


def _with_start(x: Floats, y: Floats, shape: RiseShape) -> RiseShape:
    """Seek the start on ever finer grids, between the first point and the last but two."""
    x, y, bends = x[shape.kept], y[shape.kept], _BENDS
    fixed = np.linalg.qr(np.array([x**0, *(x >= at for at in shape.steps)]).T)[0]
    low, high, y = max(x[0], ROUNDING), min(x[-3], _LATEST_START), y - fixed @ (y @ fixed)
    for _ in range(6):
        starts = np.linspace(low, high, 11)
        rises = rise(np.maximum(x - starts[:, None], 0), bends[:, None, None])
        own = np.sum(rises**2, axis=2) - np.sum((rises @ fixed) ** 2, axis=2)
        gain = (rises @ y) ** 2 / np.maximum(own, ROUNDING**2)
        row, best = divmod(int(np.argmax(gain)), starts.size)
        low, high = starts[max(best - 1, 0)], starts[min(best + 1, starts.size - 1)]
        bends = np.linspace(bends[max(row - 2, 0)], bends[min(row + 2, bends.size - 1)], 9)
    return replace(shape, start=float(starts[best]))


def _with_jumps(x: Floats, y: Floats, shape: RiseShape) -> RiseShape:
    """Leave out the points within each sudden change, and make it a step if the level does not come back.

    A bubble takes a while to mix, and a spike may last several points, so neither is one point's fault.
    """
    at = np.flatnonzero(shape.kept)
    at = at[np.unique(x[at], return_index=True)[1]]
    if at.size < DENSE:
        return shape
    apart, window = np.diff(x[at]), min(at.size // 6 * 2 + 1, 301)
    rate = np.diff(y[at]) / apart
    excess = (rate - scipy.ndimage.median_filter(rate, window, mode="nearest")) * apart
    scatter = max(robust_scatter(excess), 2**0.5 * robust_scatter(neighbour_differences(x[at], y[at])))
    # The usual rate has its own error, which tells across a gap in the record.
    sigmas = np.abs(excess) / max(scatter, ROUNDING**0.5) / np.maximum(apart / np.median(apart), 1) ** 0.5
    edges, kept, steps = np.flatnonzero(sigmas > _EDGE_SIGMAS), shape.kept.copy(), []
    for run in np.split(edges, np.flatnonzero(np.diff(edges) > 3) + 1):
        if not run.size or sigmas[run].max() < _JUMP_SIGMAS:
            continue
        first, last = int(run[0]), int(run[-1]) + 1
        net = abs(excess[first:last].sum())
        stays = net > max(_JUMP_SIGMAS * scatter, np.abs(np.cumsum(excess[first:last])).max() / 2)
        if stays:
            last += last - first - 1  # the end of the mixing is lost in the noise
        if first < 1 or last > at.size - 2:  # no level beyond it is known
            kept[at[:last] if first < 1 else at[first + 1 :]] = False
            continue
        kept[at[first + 1 : last]] = False
        if stays:
            steps.append(float(x[at[first : first + 2]].mean()))
    if len(steps) > _MAX_STEPS or kept.sum() < shape.kept.sum() / 2:
        return shape
    return replace(shape, kept=kept, steps=tuple(steps))
