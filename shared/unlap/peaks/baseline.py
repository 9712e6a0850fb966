"""What lies under the peaks: a level for each block of 24 widths, joined by straight lines."""

import numpy as np

from unlap.model.arrays import Floats, kernel, summing_kernel

WIDTHS_PER_BLOCK = 24


def block_levels(means: Floats, ion: float, spread: float) -> Floats:
    """The mean of each block's quiet `means`, which are one to a width.

    For counts `ion` is what one count adds to a mean. For a waveform it is 0, and `spread` is their noise.
    """
    per_block = min(WIDTHS_PER_BLOCK, means.size)
    blocks = means[: means.size // per_block * per_block].reshape(-1, per_block)
    levels = np.sort(blocks, axis=1)[:, per_block // 3 if ion else per_block // 2].copy()
    _mean_of_quiet(blocks, levels, ion, spread)
    if levels.size >= 3:
        before, after = levels[:-2], levels[2:]
        levels[1:-1] = np.clip(levels[1:-1], np.minimum(before, after), np.maximum(before, after))
    # A block that happens to be empty does not mean that no ion can arrive there.
    return np.maximum(levels, 0.5 * ion / per_block) if ion else levels


@summing_kernel
def _mean_of_quiet(blocks: Floats, levels: Floats, ion: float, spread: float) -> None:
    """Twice, move each level to the mean of what is within three sigma."""
    for k in range(levels.size):
        level = levels[k]
        for _ in range(2):
            reach, total, count = 3 * (np.sqrt(max(level * ion, 0.0)) + spread) + 2.5 * ion, 0.0, 0.0
            for i in range(blocks.shape[1]):
                quiet = 1.0 if abs(blocks[k, i] - level) <= reach else 0.0
                total, count = total + quiet * blocks[k, i], count + quiet
            level = total / count if count else level
        levels[k] = level


@kernel
def level_at(levels: Floats, length: int, at: int) -> float:
    """On the line between the middles of blocks of that length, which is level at both ends."""
    place = min(max((at - (length - 1) / 2) / length, 0.0), levels.size - 1.0)
    k = int(place)
    return float(levels[k] + (levels[min(k + 1, levels.size - 1)] - levels[k]) * (place - k))


@kernel
def take_off(values: Floats, sign: float, levels: Floats, length: int, net: Floats) -> None:
    """Fill `net` with `sign * values` less the baseline."""
    for start in range(length // 2 - length, values.size, length):
        first = max(start, 0)
        level = level_at(levels, length, first)
        slope = level_at(levels, length, first + 1) - level
        part, out = values[first : start + length], net[first : start + length]
        for i in range(part.size):
            out[i] = sign * part[i] - (level + slope * i)
