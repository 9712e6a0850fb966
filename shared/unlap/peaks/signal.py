"""Readies a spectrum for the search: its polarity, its noise, and bins that suit its peaks' width."""

from dataclasses import dataclass

import numpy as np

from unlap.model.arrays import Floats, kernel
from unlap.model.spectrum import Spectrum

BINS_PER_WIDTH = 8
"""Samples are summed until a peak is between this many and twice as many bins wide."""

_SAMPLE = 20_000
_BLOCK = 64


@dataclass(frozen=True, slots=True)
class Signal:
    """A spectrum with its peaks upright, in bins of `merged` samples.

    The variance of a bin is `noise**2 + gain * level`: Poisson's for counts (noise 0, gain 1), and
    for a waveform, whose baseline has been taken off, its noise plus a share of the signal.
    """

    values: Floats
    merged: int
    width: float
    counting: bool
    noise: float
    gain: float
    baseline: Floats
    flat_tops: list[tuple[float, float]]
    inverted: bool


def prepare(spectrum: Spectrum) -> Signal | None:
    """None if nothing stands out of the noise in one direction only."""
    samples = spectrum.values
    least, most = samples.min(), samples.max()
    counting = spectrum.unit != "volts" and _is_counting(samples, least, most)
    found = _survey_counts(samples) if counting else _survey_waveform(samples)
    if found is None:
        return None
    sign, width, height = found
    upright = samples if sign > 0 else -samples
    merged = max(1, int(width / BINS_PER_WIDTH))
    values = merge(upright, merged)
    flat_tops = [
        ((a + 0.5) / merged - 0.5, (b + 0.5) / merged - 0.5)
        for a, b in _flat_tops(upright, most if sign > 0 else -least, counting)
    ]
    width = max(width / merged, 1.0)
    baseline = _baseline(values, width, counting)
    if counting:
        return Signal(values, merged, width, True, 0.0, 1.0, baseline, flat_tops, False)
    values = values - baseline
    # One ion's pulse is not known, so the strongest peak is taken to be good to 1% in each bin.
    gain = 1e-4 * height * merged
    noise = max(robust_spread(values), 1e-5 * height * merged)
    return Signal(values, merged, width, False, noise, gain, np.zeros(values.size), flat_tops, sign < 0)


def robust_spread(values: Floats) -> float:
    """The standard deviation of the noise, which peaks do not raise and coarse steps do not hide."""
    some = _sample(values)
    deviations = np.abs(some - np.median(some))
    spread = 1.4826 * float(np.median(deviations))
    if spread == 0 and np.count_nonzero(deviations) > 0.02 * some.size:
        spread = float(deviations[deviations > 0].min()) / 2
    return float(np.sqrt(np.mean(deviations[deviations <= 3.5 * spread] ** 2)))


def _sample(values: Floats) -> Floats:
    return values[:: (values.size // _SAMPLE) | 1]


def merge(values: Floats, count: int) -> Floats:
    if count == 1:
        return values
    return np.asarray(np.einsum("ij->i", values[: values.size // count * count].reshape(-1, count)))


def _is_counting(samples: Floats, least: float, most: float) -> bool:
    """Whole numbers that scatter as Poisson's law says. A digitizer's codes are whole too, but do not."""
    some = _sample(samples)
    if np.any(some != np.rint(some)) or least < 0 or most % 1:
        return False
    level = float(np.median(some))
    if level < 5:
        return True
    pairs = samples[: _SAMPLE + 1]
    scatter = np.abs(np.diff(pairs)) / np.sqrt(pairs[1:] + pairs[:-1] + 1)
    upright = level - least < max(most - level, 8 * np.sqrt(level))
    return bool(upright and 0.6 < 1.4826 * np.median(scatter) < 1.25)


def _survey_counts(samples: Floats) -> tuple[int, float, float] | None:
    """The tallest peak's width, in the finest bins that hold enough ions to show it."""
    best = (0.0, 0.0, 0.0)
    values, merged = samples, 1
    while values.size >= 8:
        top = int(values.argmax())
        near = values[max(top - 200, 0) : top + 200]
        floor = float(np.mean(np.sort(near)[: near.size * 3 // 4]))
        height = values[top] - floor
        width = width_at_half(values, top, floor)
        found = (height / np.sqrt(values[top] + 3 * floor + 1), width * merged, height / merged)
        if found[0] >= 10 and width <= 2 * BINS_PER_WIDTH:
            return 1, found[1], found[2]
        if found[0] > 1.1 * best[0] or (found[0] > 0.9 * best[0] and width >= 2.5):
            best = found
        elif best[0] > 4:
            break  # coarser bins only add background
        if width >= 2.5 and found[0] > 5 and width <= 6:
            break
        values, merged = merge(values, 2), merged * 2
    return (1, best[1], best[2]) if best[0] > 0 else None


def _survey_waveform(samples: Floats) -> tuple[int, float, float] | None:
    """The sign, width and height of the largest excursions that have no opposite beside them."""
    level, noise = float(np.median(_sample(samples))), robust_spread(samples)
    starts = np.arange(0, samples.size, _BLOCK if samples.size > 64 * _BLOCK else 4)
    size = np.maximum(
        np.maximum.reduceat(samples, starts) - level, level - np.minimum.reduceat(samples, starts)
    )
    block = int(starts[1]) if starts.size > 1 else samples.size
    pulses: list[tuple[int, float, float]] = []
    for _ in range(300):
        at = int(size.argmax())
        if size[at] <= 0 or len(pulses) == 5 or (pulses and size[at] < max(6 * noise, pulses[0][2] / 10)):
            break
        top = starts[at] + int(np.abs(samples[starts[at] : starts[at] + block] - level).argmax())
        sign = 1 if samples[top] > level else -1
        width = width_at_half(samples, top, level)
        low, high = max(int(top - 4 * width), 0), int(top + 4 * width) + 2
        opposite = float(np.max(-sign * (samples[low:high] - level)))
        if opposite < max(0.5 * size[at], 4.5 * noise):
            pulses.append((sign, width, float(size[at])))
        size[low // block : high // block + 1] = 0
    if not pulses:
        return None
    # Areas decide, so that one stray sample sets neither the polarity nor the width.
    sign = 1 if sum(s * min(w, 5 * pulses[0][1]) * h for s, w, h in pulses) >= 0 else -1
    widths, heights = np.array(sorted((w, h) for s, w, h in pulses if s == sign)).T
    weight = np.cumsum(heights * np.minimum(widths, 4))
    return sign, float(widths[np.searchsorted(weight, weight[-1] / 2)]), float(heights.max())


def width_at_half(values: Floats, top: int, floor: float) -> float:
    """The width where the flanks last pass half height, so that a dip of noise does not cut it short."""
    height = values[top] - floor
    if height == 0:
        return 1.0
    halves = []
    for flank in (values[top : top + 100_000], values[top::-1][:100_000]):
        for length in (64, flank.size):
            share = (flank[:length] - floor) / height
            if (low := np.flatnonzero(share < 0.25)).size:
                last = int(np.flatnonzero(share[: low[0]] >= 0.5)[-1])
                halves.append(last + (share[last] - 0.5) / (share[last] - share[last + 1]))
                break
    if not halves:
        return 1.0
    # A neighbour on one flank is not part of the width.
    return float(max(1.0, min(sum(halves) * 2 / len(halves), 3 * min(halves) + 1)))


def _flat_tops(samples: Floats, top: float, counting: bool) -> list[tuple[int, int]]:
    """The first and last sample of each run at the greatest value, where that is too long to be chance."""
    at = np.flatnonzero(samples == top)
    if at.size < 3 or at.size > samples.size // 4:
        return []
    level = float(np.median(_sample(samples)))
    if top - level < (10 * np.sqrt(level + 25) if counting else 10 * robust_spread(samples)):
        return []
    runs = np.split(at, np.flatnonzero(np.diff(at) > 2) + 1)
    return [(int(run[0]), int(run[-1])) for run in runs if run.size >= 3]


def _baseline(values: Floats, width: float, counting: bool) -> Floats:
    """Means of the quiet bins in blocks of 24 widths, joined by straight lines."""
    step = max(1, round(width))
    coarse = merge(values, step) / step
    per_block = min(24, coarse.size)
    blocks = coarse[: coarse.size // per_block * per_block].reshape(-1, per_block)
    level = np.sort(blocks, axis=1)[:, per_block // 3 if counting else per_block // 2]
    spread = 0.0 if counting else robust_spread(np.diff(coarse)) / np.sqrt(2)
    _mean_of_quiet(blocks, level := level.copy(), 1 / step if counting else 0.0, spread)
    if level.size >= 3:
        level[1:-1] = np.clip(
            level[1:-1], np.minimum(level[:-2], level[2:]), np.maximum(level[:-2], level[2:])
        )
    if counting:  # a block that happens to be empty does not mean that no ion can arrive there
        level = np.maximum(level, 0.5 / (per_block * step))
    _join(level, per_block * step, line := np.empty(values.size))
    return line


@kernel
def _mean_of_quiet(blocks: Floats, levels: Floats, ion: float, spread: float) -> None:
    """Twice, move each level to the mean of what is within three sigma. `ion` is what one count adds."""
    for k in range(levels.size):
        for _ in range(2):
            reach, total, count = 3 * (np.sqrt(max(levels[k] * ion, 0.0)) + spread) + 2.5 * ion, 0.0, 0
            for value in blocks[k]:
                if abs(value - levels[k]) <= reach:
                    total, count = total + value, count + 1
            levels[k] = total / count if count else levels[k]


@kernel
def _join(levels: Floats, length: int, line: Floats) -> None:
    """Straight lines between the middles of blocks of that length, and level ones at both ends."""
    half, between = length // 2, (length + 1) % 2 / 2
    line[:half] = levels[0]
    for k in range(levels.size - 1):
        part, slope = line[half + k * length : half + (k + 1) * length], (levels[k + 1] - levels[k]) / length
        for i in range(part.size):
            part[i] = levels[k] + slope * (i + between)
    line[half + (levels.size - 1) * length :] = levels[-1]


def clipping_note(values: Floats) -> tuple[str, ...]:
    """A note if far more samples sit at the greatest value than at those just below, as at a full scale."""
    top = values.max()
    if (clipped := np.count_nonzero(values == top)) < 5:
        return ()
    levels, counts = np.unique(values[:200_000], return_counts=True)
    if levels.size < 20 or counts[-1] < 3 * counts[-4:-1].max() + 2:
        return ()
    return (f"{clipped} samples are clipped at {abs(top):g}, so intensities may be low and echoes remain",)
