"""Counts are recognised, and recovered where they were scaled or had a baseline taken off.

Such values still lie on a ladder whose step is one count. A digitizer's codes lie on a ladder too, but do
not scatter by Poisson's law.
"""

import numpy as np

from unlap.model.arrays import Floats
from unlap.model.constants import SIGMA_PER_MAD
from unlap.peaks.signal import SUBSAMPLE, Record, median, rebin, robust_spread, subsample

_POISSON_SCATTER = (0.6, 1.25)  # the range of the scatter of counts, against what Poisson's law gives
_FEW_COUNTS = 5  # under this median, whole numbers are too coarse to show their scatter
_LOW_RUNGS = 40  # the lowest distinct values give the step, since rounding blurs the high ones
_MIN_RUNGS, _MIN_SINGLE_STEPS = 5, 10  # either so many distinct values show a ladder, or so many single steps
_MAX_MISS, _MAX_MISS_OF_FEW, _FEW_RUNGS = 0.25, 0.03, 12  # in steps: how far rounding may move a value
_MAX_FLANKS = 6  # in a window that its peaks fill; noise in 32 parts of it crosses its median 16 times
_MAX_SMOOTHNESS = 1.4  # counts two bins apart differ no more than neighbours do, unless they were smoothed
_MAX_AT_LOWEST = 0.1  # on a background of several counts, the lowest value is rarer than this
_MOST = 2**21  # samples that are looked at
_MAX_COUNTS = 1e10  # in one bin; a finer ladder is that of the arithmetic


def as_counts(record: Record) -> tuple[Record, float] | None:
    """Return the counts behind the samples and the value of one count, or None if they are not counts."""
    samples, lowest = record.samples, float(record.lows.min())
    some = np.concatenate((subsample(samples), record.highs))
    whole = lowest >= 0 and not np.count_nonzero(some != np.rint(some))
    step = (
        1.0
        if whole and np.count_nonzero(some == lowest + 1)
        else _ladder_step(samples, some, lowest) or float(whole)
    )
    if step and lowest >= 0 and abs(lowest / step - round(lowest / step)) < _MAX_MISS:
        counts = record if whole and step == 1 else Record.of(np.rint(samples / step))
        if _is_poisson(counts):
            return counts, step
    if step and (restored := _with_background(np.rint((samples - lowest) / step))):
        return restored, step
    if not whole and (step := _step_on_a_slope(samples)):
        rungs = np.cumsum(np.rint(np.diff(samples, prepend=samples[0]) / step))
        if restored := _with_background(rungs - rungs.min()):
            return restored, step
    return None


def excess_variance(counts: Floats) -> float:
    """Return the variance of wide peaks over Poisson's, where their bins go up and down as noise does."""
    wide = np.flatnonzero(counts[:_MOST] > 0)
    wide = wide[:-8][wide[8:] - wide[:-8] == 8] + 4  # these have four filled bins on either side
    if wide.size < 6:
        return 1.0
    near = counts[wide[:, None] + np.arange(-2, 4)]
    rough = np.diff(near, 4) / np.sqrt(70 * near.mean(axis=1, keepdims=True))
    return float(np.mean(rough**2)) if np.mean(rough[:, 0] * rough[:, 1] < 0) > 0.65 else 1.0


def _is_poisson(record: Record) -> bool:
    """Tell whether whole numbers scatter as counts do, with their peaks upright."""
    samples, some = record.samples, subsample(record.samples)
    if 2 * np.count_nonzero(some < _FEW_COUNTS) > some.size:
        return True
    level, lowest, highest = median(some), record.lows.min(), record.highs.max()
    if level - lowest >= max(highest - level, 8 * np.sqrt(level)) and max(samples[0], samples[-1]) >= level:
        return False
    pairs = samples[: SUBSAMPLE + 1]
    near, far = (
        SIGMA_PER_MAD * median(np.abs(pairs[lag:] - pairs[:-lag]) / np.sqrt(pairs[lag:] + pairs[:-lag] + 1))
        for lag in (1, 2)
    )
    if _POISSON_SCATTER[0] < near < _POISSON_SCATTER[1] and far < _MAX_SMOOTHNESS * max(near, 1):
        return True
    # In a window that its peaks fill, the slopes hide the scatter.
    merged = max(samples.size // 32, 1)
    rises = np.count_nonzero(np.diff(rebin(samples, merged) > level * merged))
    filled = (
        rises <= _MAX_FLANKS
        and lowest < level / 2
        and (samples.size < 30 or 0.4 < _roughness(pairs, lowest) < 1.6)
    )
    return bool(filled and max(samples[0], samples[-1]) < (level + highest) / 2)


def _roughness(counts: Floats, above: float) -> float:
    """Return the scatter of the counts above a level against Poisson's, by fourth differences, or 0."""
    middle = counts[2:-2]
    if np.count_nonzero(high := middle > above) < 6:
        return 0.0
    return SIGMA_PER_MAD * median(np.abs(np.diff(counts, 4)[high]) / np.sqrt(70 * middle[high]))


def _ladder_step(samples: Floats, some: Floats, lowest: float) -> float:
    """Return the step of the ladder on which the values lie, or 0 if there is none."""
    rungs = np.unique(np.append(some, lowest)) - lowest
    gaps = np.diff(rungs[:_LOW_RUNGS])
    if not gaps.size or rungs[-1] > _MAX_COUNTS * gaps.min():
        return 0.0
    step = float(gaps[gaps < 1.6 * gaps.min()].mean())
    gaps = gaps[: np.argmax(np.append(gaps, np.inf) > 50 * step)]  # a longer gap cannot be counted yet
    if not gaps.size:
        return 0.0
    numbers, low = np.cumsum(np.rint(gaps / step)), rungs[1 : gaps.size + 1]
    step = float(numbers @ low / (numbers @ numbers))
    if np.abs(low / step - numbers).max() > (_MAX_MISS if gaps.size >= _FEW_RUNGS else _MAX_MISS_OF_FEW):
        return 0.0
    if gaps.size + 1 < _MIN_RUNGS:
        single_steps = np.count_nonzero(np.abs(np.abs(np.diff(samples)) / step - 1) < _MAX_MISS_OF_FEW)
        if single_steps < _MIN_SINGLE_STEPS or rungs.size > 2 * _MIN_RUNGS:
            return 0.0
    for reach in numbers[-1] * 4.0 ** np.arange(1, 6):  # each pass makes the step good for higher values
        numbers = np.rint((low := rungs[rungs < reach * step]) / step)
        step = float(numbers @ low / (numbers @ numbers))
    return float(f"{step:.12g}")


def _step_on_a_slope(samples: Floats) -> float:
    """Return the step if neighbours differ by whole steps and the slight change of a baseline, or else 0."""
    sizes = np.sort(np.abs(subsample(samples[1:]) - subsample(samples[:-1])))
    jumps = np.flatnonzero(sizes[1:] > sizes[:-1] / (_MAX_MISS / 2))
    jumps = jumps[(jumps > sizes.size / 200) & (jumps < sizes.size - _MIN_SINGLE_STEPS)]
    if not jumps.size or np.ptp(samples) > _MAX_COUNTS * sizes[jumps[-1] + 1]:
        return 0.0
    sizes = sizes[jumps[-1] + 1 :]
    step = float(sizes[sizes < 1.5 * sizes[0]].mean())
    for reach in (10, 100, 1000):  # each pass makes the step good for larger differences
        numbers = np.rint((low := sizes[sizes < reach * step]) / step)
        step = float(numbers @ low / (numbers @ numbers))
    steps = np.diff(samples) / step
    return step if np.abs(steps - np.rint(steps)).max() < _MAX_MISS else 0.0


def _with_background(rungs: Floats) -> Record | None:
    """Add the background that makes the variance equal the mean, if the peaks then scatter as counts do."""
    if (level := median(some := subsample(rungs))) == 0:
        return Record.of(rungs) if rungs.any() else None
    mean = float(some[some <= level + 4 * (spread := robust_spread(np.diff(rungs[:SUBSAMPLE])))].mean())
    missing = spread**2 / 2 - mean
    if abs(missing) < mean / 4 and mean < 2 * _FEW_COUNTS:
        return Record.of(rungs)
    if robust_spread(rungs[2:SUBSAMPLE] - rungs[:SUBSAMPLE][:-2]) > _MAX_SMOOTHNESS * spread:
        return None
    if np.mean(some == 0) > _MAX_AT_LOWEST:
        return None
    counts = rungs + max(round(missing), 0)
    rough = 0.5 < _roughness(counts, 3 * (mean + missing) + 10) < 1.7
    return Record.of(counts) if missing > -mean / 4 and rough else None
