"""The baseline is a sigma-clipped mean for each block of bins, joined by straight lines."""

from typing import NamedTuple

import numpy as np

from unlap.model.arrays import Floats, kernel, summing_kernel

WIDTHS_PER_BLOCK = 24  # long enough that most of a block is free of peaks
_CLIP_SIGMAS, _CLIP_COUNTS = 3, 2.5  # the clipping limit is their sum, so sparse counts are not clipped
_CROWDED = 2.0  # a level of so many times what the lowest value allows is one of tails
_MIN_COUNTS_PER_BLOCK = 0.5  # a block that happens to be empty does not mean that no ion can arrive there


class Baseline(NamedTuple):
    """A baseline is given by its level at the middle of each block of `block` bins."""

    levels: Floats
    block: int


def block_levels(means: Floats, per_count: float, noise: float) -> Floats:
    """Return the level of each block of `means`, which are the signal's means over one width each.

    For counts, `per_count` is what one count adds to a mean. For a waveform it is 0, and `noise` is that of
    a mean. A running median of three removes the blocks that peaks have raised.
    """
    per_block = min(WIDTHS_PER_BLOCK, means.size)
    blocks = means[: means.size // per_block * per_block].reshape(-1, per_block)
    ranked = np.sort(blocks, axis=1)
    levels = ranked[:, per_block // 3 if per_count else per_block // 2].copy()
    if per_count:  # where tails fill a block, the gaps in it and beside it show the true level
        lowest = ranked[:, 0].copy()
        lowest[1:-1] = np.minimum(lowest[1:-1], np.maximum(ranked[:-2, 0], ranked[2:, 0]))
        most = lowest + _CLIP_SIGMAS * np.sqrt(lowest * per_count) + _CLIP_COUNTS * per_count
        levels = np.where(levels > _CROWDED * most, lowest, levels)
    _sigma_clip(blocks, levels, per_count, noise)
    before, after = levels[:-2], levels[2:]
    raised = np.minimum(np.maximum(levels[1:-1], np.minimum(before, after)), np.maximum(before, after))
    levels[1:-1] = np.minimum(raised, _CROWDED * most[1:-1]) if per_count else raised
    return np.maximum(levels, _MIN_COUNTS_PER_BLOCK * per_count / per_block) if per_count else levels


@summing_kernel
def _sigma_clip(blocks: Floats, levels: Floats, per_count: float, noise: float) -> None:
    """Move each level, twice, to the mean of the values that lie within the clipping limit of it."""
    for k in range(levels.size):
        level = levels[k]
        for _ in range(2):
            limit = _CLIP_SIGMAS * (np.sqrt(max(level * per_count, 0.0)) + noise) + _CLIP_COUNTS * per_count
            total = count = 0.0
            for i in range(blocks.shape[1]):
                kept = 1.0 if abs(blocks[k, i] - level) <= limit else 0.0
                total, count = total + kept * blocks[k, i], count + kept
            level = total / count if count else level
        levels[k] = level


@kernel
def level_at(baseline: Baseline, at: int) -> float:
    """Interpolate the baseline at a bin. It is flat beyond the middles of the first and last blocks."""
    levels, block = baseline
    position = min(max((at - (block - 1) / 2) * (1 / block), 0.0), levels.size - 1.0)
    k = int(position)
    return float(levels[k] + (levels[min(k + 1, levels.size - 1)] - levels[k]) * (position - k))


@kernel
def subtract_baseline(values: Floats, sign: float, baseline: Baseline, net: Floats) -> None:
    """Fill `net` with `sign * values` less the baseline."""
    block = baseline.block
    for start in range(block // 2 - block, values.size, block):
        first = max(start, 0)
        level = level_at(baseline, first)
        slope = level_at(baseline, first + 1) - level
        part, out = values[first : start + block], net[first : start + block]
        for i in range(part.size):
            out[i] = sign * part[i] - (level + slope * i)
