"""Finds where peaks may be: a window of one width is compared with the windows on either side."""

import numpy as np

from unlap.model.arrays import Bools, Floats, Ints, kernel, summing_kernel
from unlap.peaks.baseline import level_at
from unlap.peaks.signal import Signal

THRESHOLD = 5.5
"""In standard deviations. Noise alone passes it less than once in a million widths."""
_WORTH_A_FIT = THRESHOLD - 1.5
"""The fit, which knows the shape, has the last word."""
_OVER_BASELINE = THRESHOLD - 1.0
"""A window is nearly as keen as a fit, so it must also stand this far over the baseline."""
_BLOCK = 2048


def detect(signal: Signal) -> list[tuple[float, float]]:
    """The place and width of each candidate. Wider windows add the peaks that the narrow one misses."""
    found = [((first + last) / 2, signal.width) for first, last in signal.flat_tops]
    taken = np.zeros(signal.values.size, bool)
    for first, last in signal.flat_tops:
        taken[max(int(first - signal.width / 2), 0) : int(last + signal.width / 2) + 2] = True
    widths = [max(1, round(signal.width * scale)) for scale in (1, 3)]
    widths = [width for width in widths if signal.values.size >= 4 * width]
    noises = [noise * width**0.5 for noise, width in zip(signal.window_noises, widths, strict=False)]
    for scale, width, places in zip((1, 3), widths, _standing_out(signal, widths, noises), strict=False):
        for at in places:
            if not taken[at] and (signal.counting or not rings(signal.values, signal.noise, at, width)):
                found.append((at - (1 - width % 2) / 2, float(signal.width * (1 + scale) / 2)))
        for place, _ in found if scale == 1 else ():
            taken[max(int(place - 6 * signal.width), 0) : int(place + 9 * signal.width)] = True
    return sorted(found)


@kernel
def rings(values: Floats, noise: float, at: int, width: int) -> bool:
    """Whether the waveform swings at least half as far the other way close by, as no pulse of ions does."""
    start = max(at - 5 * width, 0)
    near = values[start : at + 5 * width + 1]
    for count in (1, max(1, min(width, near.size) // 2)):  # fast ringing shows in single bins, faint in sums
        height, depth = -np.inf, -np.inf
        for i in range(near.size):
            total = 0.0
            for j in range(max(i - count // 2, 0), min(i - count // 2 + count, near.size)):
                total += near[j]
            depth = max(depth, -total)
            if abs(start + i - at) <= width:
                height = max(height, total)
        if depth > max(0.5 * height, 3.5 * noise * np.sqrt(count)):
            return True
    return False


def _standing_out(signal: Signal, widths: list[int], noises: list[float]) -> list[list[int]]:
    """For each width, the windows that score higher than any near them."""
    if not widths:
        return []
    size, margin = signal.values.size, 4 * widths[-1] + 1
    block = max(_BLOCK, 8 * margin)
    work, eights = np.zeros((2, block + 2 * margin + 1)), np.zeros((block + 2 * margin) // 8 + 1, np.int64)
    places, counts = np.empty((len(widths), size), np.int64), np.zeros(len(widths), np.int64)
    rules = np.array([(width, noise, signal.gain) for width, noise in zip(widths, noises, strict=True)])
    baseline, marks = (signal.levels, signal.block), (eights.view(bool), eights)
    _search(signal.values, *baseline, rules, block, margin, work, *marks, places, counts)
    return [row[:count].tolist() for row, count in zip(places, counts, strict=True)]


@kernel
def _search(
    values: Floats,
    levels: Floats,
    length: int,
    rules: Floats,
    block: int,
    margin: int,
    work: Floats,
    marks: Bools,
    eights: Ints,
    places: Ints,
    counts: Ints,
) -> None:
    """A block at a time, which stays in the cache. A rule is a width, its noise (0 for counts) and a gain.

    `eights` is the memory of `marks`, for passing over eight of them at once.
    """
    for start in range(0, values.size, block):
        first = max(start - margin, 0)
        part = values[first : start + block + margin]
        sums, scores = work[0][: part.size + 1], work[1][: part.size]
        _accumulate(part, sums)
        low, high = start - first, min(start - first + block, part.size)
        for rule in range(rules.shape[0]):
            width, noise, gain = int(rules[rule, 0]), rules[rule, 1], rules[rule, 2]
            _mark(sums, width, noise, marks[: part.size])
            for k in range(max(low - width, 0) // 8, min((high + width) // 8 + 1, eights.size)):
                if eights[k]:
                    for at in range(8 * k, min(8 * k + 8, part.size)):
                        scores[at] = _contrast(sums, at, width, noise, gain) if marks[at] else 0.0
            for k in range(low // 8, high // 8 + 1):
                if not eights[k]:
                    continue
                for at in range(max(8 * k, low), min(8 * k + 8, high)):
                    if _is_highest(scores, marks, at, width) and (
                        scores[at] > THRESHOLD
                        or _excess(sums, at, width, noise, level_at(levels, length, first + at))
                        > _OVER_BASELINE
                    ):
                        places[rule, counts[rule]] = first + at
                        counts[rule] += 1


@kernel
def _accumulate(values: Floats, sums: Floats) -> None:
    """Four at a time, so that only one addition in four waits for the last."""
    total, whole = 0.0, values.size // 4
    for k in range(whole):
        part, out = values[4 * k :], sums[4 * k :]
        two = part[0] + part[1]
        three = two + part[2]
        out[1], out[2], out[3] = total + part[0], total + two, total + three
        out[4] = total = total + (three + part[3])
    for i in range(4 * whole, values.size):
        sums[i + 1] = total = total + values[i]


@summing_kernel
def _mark(sums: Floats, width: int, noise: float, marks: Bools) -> None:
    """The few windows that a bound on `_contrast`, which the compiler vectorises, does not rule out.

    A window with a share p of the bins, and d more than its sides predict, scores at most
    d sqrt((1 - p) / variance). For counts that is Pearson's statistic, whose square the deviance
    passes by under a tenth at p = 1/3, and never at p = 1/5.
    """
    lead = 2 * width + width // 2
    inner = marks[lead : lead + max(marks.size - 5 * width + 1, 0)]
    marks[:lead], marks[lead + inner.size :] = True, True
    s1, s2, s3 = sums[width:], sums[2 * width :], sums[3 * width :]
    s4, s5 = sums[4 * width :], sums[5 * width :]
    least, poisson = (_WORTH_A_FIT * noise) ** 2, _WORTH_A_FIT**2 * (noise == 0)
    near_least, near_each = 6 * least, 2 * poisson / 1.1
    far_least, far_each = 20 * least, 4 * poisson
    for i in range(inner.size):
        inside, three, five = s3[i] - s2[i], s4[i] - s1[i], s5[i] - sums[i]
        near, far = 3 * inside - three, 5 * inside - five
        inner[i] = (near * abs(near) > near_least + near_each * three) | (
            far * abs(far) > far_least + far_each * five
        )


@kernel
def _is_highest(scores: Floats, marks: Bools, at: int, width: int) -> bool:
    if scores[at] <= _WORTH_A_FIT:
        return False
    for step in range(1, max(1, round(0.7 * width)) + 1):
        if at >= step and marks[at - step] and scores[at - step] >= scores[at]:
            return False
        if at + step < scores.size and marks[at + step] and scores[at + step] > scores[at]:
            return False
    return True


@kernel
def _contrast(sums: Floats, at: int, width: int, noise: float, gain: float) -> float:
    """How far, in standard deviations, a window stands above its sides. A slope or a tail gives nothing."""
    size, best = sums.size - 1, 0.0
    low, high = max(at - width // 2, 0), min(at - width // 2 + width, size)
    inside, bins = sums[high] - sums[low], high - low
    for reach in (width, 2 * width):
        left, right = max(low - reach, 0), min(high + reach, size)
        outside, others = sums[right] - sums[left] - inside, right - left - bins
        expected = outside * bins / others
        excess = inside - expected
        if excess <= 0:
            continue
        if noise:
            best = max(best, excess / np.sqrt((noise**2 + gain * max(expected, 0.0)) * (1 + bins / others)))
        elif excess * excess >= 9 * expected and inside >= 4:
            # The likelihood ratio of two Poisson rates, which holds down to a few ions.
            rate = (inside + outside) / (bins + others)
            deviance = inside * np.log(inside / (rate * bins))
            if outside > 0:
                deviance += outside * np.log(outside / (rate * others))
            best = max(best, np.sqrt(max(2 * deviance, 0.0)))
    return best


@kernel
def _excess(sums: Floats, at: int, width: int, noise: float, level: float) -> float:
    """A window over a known level, in standard deviations."""
    low, high = max(at - width // 2, 0), min(at - width // 2 + width, sums.size - 1)
    seen, expected = sums[high] - sums[low], level * (high - low)
    if noise or seen <= expected:
        return (seen - expected) / noise if noise else 0.0
    return float(np.sqrt(2 * (seen * np.log(seen / expected) - seen + expected)))
