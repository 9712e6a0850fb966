"""Finds where peaks may be: a window of one width is compared with the windows on either side."""

import numpy as np

from unlap.model.arrays import Floats, Ints, kernel
from unlap.peaks.signal import Signal, merge, robust_spread

THRESHOLD = 5.5
"""In standard deviations. Noise alone passes it less than once in a million widths."""


def detect(signal: Signal) -> list[tuple[float, float]]:
    """The place and width of each candidate. Wider windows add the peaks that the narrow one misses."""
    sums = np.concatenate(([0.0], np.cumsum(signal.values)))
    found = [((first + last) / 2, signal.width) for first, last in signal.flat_tops]
    taken = np.zeros(signal.values.size, bool)
    for first, last in signal.flat_tops:
        taken[max(int(first - signal.width / 2), 0) : int(last + signal.width / 2) + 2] = True
    for scale in (1, 3):
        width = max(1, round(signal.width * scale))
        if signal.values.size < 4 * width:
            break
        noise = 0.0 if signal.counting else window_noise(signal, width)
        score = np.zeros(signal.values.size)
        _contrast(sums, width, signal.counting, noise, signal.gain, score)
        for at in _maxima(score, width).tolist():
            if not taken[at] and not (not signal.counting and rings(signal, at, width)):
                found.append((at - (1 - width % 2) / 2, float(signal.width * (1 + scale) / 2)))
        for place, _ in found:
            taken[max(int(place - 6 * signal.width), 0) : int(place + 9 * signal.width)] = True
    return sorted(found)


def window_noise(signal: Signal, width: int) -> float:
    """The noise of a sum over `width` bins, measured, since a waveform's samples are not independent."""
    noise = signal.noise
    for count in (width, 3 * width):
        if (sums := merge(signal.values, count)).size >= 60:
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


@kernel
def _contrast(sums: Floats, width: int, counting: bool, noise: float, gain: float, score: Floats) -> None:
    """How far, in standard deviations, each window stands above its sides. A slope or a tail gives none."""
    size = sums.size - 1
    side = 2 * width
    for at in range(size):
        low, high = max(at - width // 2, 0), min(at - width // 2 + width, size)
        inside, bins = sums[high] - sums[low], high - low
        for reach in (width, side):
            left, right = max(low - reach, 0), min(high + reach, size)
            outside, others = sums[right] - sums[left] - inside, right - left - bins
            expected = outside * bins / others
            excess = inside - expected
            if excess <= 0:
                continue
            if not counting:
                variance = (noise**2 + gain * max(expected, 0.0)) * (1 + bins / others)
                z = excess / np.sqrt(variance)
            elif excess * excess < 9 * expected or inside < 4:
                continue
            else:  # the likelihood ratio of two Poisson rates, which holds down to a few ions
                rate = (inside + outside) / (bins + others)
                deviance = inside * np.log(inside / (rate * bins))
                if outside > 0:
                    deviance += outside * np.log(outside / (rate * others))
                z = np.sqrt(max(2 * deviance, 0.0))
            score[at] = max(score[at], z)


def _maxima(score: Floats, width: int) -> Ints:
    reach = max(1, round(0.7 * width))
    above = np.flatnonzero(score > THRESHOLD - 1.5)  # the fit, which knows the shape, has the last word
    best = np.ones(above.size, bool)
    padded = np.pad(score, reach)
    for offset in range(1, reach + 1):
        best &= (score[above] > padded[above + reach - offset]) & (
            score[above] >= padded[above + reach + offset]
        )
    return above[best]
