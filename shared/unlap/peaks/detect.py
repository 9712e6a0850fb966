"""Finds where peaks may be: a window of one width is compared with the windows on either side."""

import numpy as np

from unlap.model.arrays import Bools, Floats, Ints, kernel
from unlap.peaks.signal import Signal, merge, robust_spread

THRESHOLD = 5.5
"""In standard deviations. Noise alone passes it less than once in a million widths."""
_WORTH_A_FIT = THRESHOLD - 1.5
"""The fit, which knows the shape, has the last word."""
_OVER_BASELINE = THRESHOLD - 1.0
"""A window is nearly as keen as a fit, so it must also stand this far over the baseline."""
_BLOCK = 4096


def detect(signal: Signal) -> list[tuple[float, float]]:
    """The place and width of each candidate. Wider windows add the peaks that the narrow one misses."""
    found = [((first + last) / 2, signal.width) for first, last in signal.flat_tops]
    taken = np.zeros(signal.values.size, bool)
    for first, last in signal.flat_tops:
        taken[max(int(first - signal.width / 2), 0) : int(last + signal.width / 2) + 2] = True
    widths = [max(1, round(signal.width * scale)) for scale in (1, 3)]
    widths = [width for width in widths if signal.values.size >= 4 * width]
    noises = [0.0 if signal.counting else window_noise(signal, width) for width in widths]
    for scale, width, places in zip((1, 3), widths, _standing_out(signal, widths, noises), strict=False):
        for at in places:
            if not taken[at] and not (not signal.counting and rings(signal, at, width)):
                found.append((at - (1 - width % 2) / 2, float(signal.width * (1 + scale) / 2)))
        for place, _ in found:
            taken[max(int(place - 6 * signal.width), 0) : int(place + 9 * signal.width)] = True
    return sorted(found)


def window_noise(signal: Signal, width: int) -> float:
    """The noise of a sum over `width` bins, measured, since a waveform's samples are not independent."""
    noise, narrow = signal.noise, merge(signal.values, width)
    for count, sums in ((width, narrow), (3 * width, merge(narrow, 3))):
        if sums.size >= 60:
            noise = max(noise, robust_spread(np.diff(sums, 2)) / np.sqrt(6 * count))
    return float(noise * np.sqrt(width))


def rings(signal: Signal, at: int, width: int) -> bool:
    """Whether the waveform swings at least half as far the other way close by, as no pulse of ions does."""
    start = max(at - 5 * width, 0)
    near = signal.values[start : at + 5 * width + 1]
    for count in {1, max(1, min(width, near.size) // 2)}:  # fast ringing shows in single bins, faint in sums
        sums = np.convolve(near, np.ones(count), "same")
        height = sums[max(at - start - width, 0) : at - start + width + 1].max()
        if -sums.min() > max(0.5 * height, 3.5 * signal.noise * np.sqrt(count)):
            return True
    return False


def _standing_out(signal: Signal, widths: list[int], noises: list[float]) -> list[list[int]]:
    """For each width, the windows that score higher than any near them."""
    if not widths:
        return []
    size, margin = signal.values.size, 4 * widths[-1] + 1
    block = max(_BLOCK, 4 * margin)
    sums, eights = np.zeros(block + 2 * margin + 1), np.zeros((block + 2 * margin) // 8 + 1, np.int64)
    places, counts = np.empty((len(widths), size), np.int64), np.zeros(len(widths), np.int64)
    rules = np.array(
        [(width, noise, signal.gain) for width, noise in zip(widths, noises, strict=True)], float
    )
    _search(
        signal.values, signal.baseline, rules, block, margin, sums, eights.view(bool), eights, places, counts
    )
    return [row[:count].tolist() for row, count in zip(places, counts, strict=True)]


@kernel
def _search(
    values: Floats,
    baseline: Floats,
    rules: Floats,
    block: int,
    margin: int,
    sums: Floats,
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
        total = 0.0
        for i in range(part.size):
            total += part[i]
            sums[i + 1] = total
        for rule in range(rules.shape[0]):
            width, noise, gain = int(rules[rule, 0]), rules[rule, 1], rules[rule, 2]
            own, end = sums[: part.size + 1], min(start - first + block, part.size)
            _mark(own, width, noise, marks[: part.size])
            for k in range(eights.size):
                if not eights[k]:
                    continue
                for at in range(max(8 * k, start - first), min(8 * k + 8, end)):
                    if marks[at] and _is_candidate(own, at, width, noise, gain, baseline[first + at]):
                        places[rule, counts[rule]] = first + at
                        counts[rule] += 1


@kernel
def _mark(sums: Floats, width: int, noise: float, marks: Bools) -> None:
    """The few windows that a bound, which the compiler vectorises, does not rule out."""
    lead = 2 * width + width // 2
    marks[:] = True
    inner = marks[lead : lead + max(marks.size - 5 * width + 1, 0)]
    s1, s2, s3 = sums[width:], sums[2 * width :], sums[3 * width :]
    s4, s5 = sums[4 * width :], sums[5 * width :]
    least, poisson = (_WORTH_A_FIT * noise) ** 2, _WORTH_A_FIT**2 * (noise == 0)
    least += 0.3 * poisson
    for i in range(inner.size):
        inside = s3[i] - s2[i]
        near, far = (s4[i] - s1[i] - inside) * 0.5, (s5[i] - sums[i] - inside) * 0.25
        inner[i] = ((inside - near) * abs(inside - near) > least + poisson * near) | (
            (inside - far) * abs(inside - far) > least + poisson * far
        )


@kernel
def _is_candidate(sums: Floats, at: int, width: int, noise: float, gain: float, level: float) -> bool:
    score = _contrast(sums, at, width, noise, gain)
    if score <= _WORTH_A_FIT:
        return False
    low, high = max(at - width // 2, 0), min(at - width // 2 + width, sums.size - 1)
    if score <= THRESHOLD and _excess(sums[high] - sums[low], level * (high - low), noise) <= _OVER_BASELINE:
        return False
    for step in range(1, max(1, round(0.7 * width)) + 1):
        if at >= step and _contrast(sums, at - step, width, noise, gain) >= score:
            return False
        if at + step < sums.size - 1 and _contrast(sums, at + step, width, noise, gain) > score:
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
def _excess(seen: float, expected: float, noise: float) -> float:
    """Over a known level, in standard deviations."""
    if noise or seen <= expected:
        return (seen - expected) / noise if noise else 0.0
    return float(np.sqrt(2 * (seen * np.log(seen / expected) - seen + expected)))
