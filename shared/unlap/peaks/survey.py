"""A first look at the largest excursions gives the polarity and the width of the peaks."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from unlap.model.arrays import Floats
from unlap.peaks.signal import BINS_PER_WIDTH, Record, median, rebin, robust_spread, subsample, width_at_half

CLEAR_SIGMAS = 5.0  # an excursion this far out of the noise shows a width that can be believed
ION_WIDTH = 5.5  # in samples; a digitizer is chosen so that its detector's pulses are narrower than this
_MIN_COARSE_BINS = 8  # fewer cannot show a peak and its surroundings
_BETTER, _AS_GOOD = 1.1, 0.9  # ratios of a peak's significance in coarser bins to that in the best so far
_RESOLVED_BINS = 2.5  # a peak of so many bins shows its width
_OPPOSITE_SIGMAS = 4.5  # a swing against a pulse may be noise up to this
_FILLED_WIDTHS = 12  # a record of fewer widths has too little baseline to show its level and noise
_MAX_RANGE = 1e6  # a pulse this much lower than the tallest is rounding
_SAME_WIDTH = 3.0  # two widths within this factor may both be those of ions
_MAX_VOTER_SHARE = 1 / 30  # of the record; a wider excursion may be a swell of the baseline


class Excursion(NamedTuple):
    """This is a first estimate of a large peak, in samples. `sigmas` is its height over its noise."""

    sign: int
    width: float
    height: float
    top: int
    sigmas: float


def count_excursions(record: Record) -> Iterator[Excursion]:
    """Yield the tallest peak of counts, and then the next that stand clear, each only when asked for."""
    spans: list[tuple[int, int]] = []
    coarse = [record.samples]
    for _ in range(6):
        found = _tallest(record, coarse, spans)
        if found is None or (spans and found.sigmas < CLEAR_SIGMAS):
            return
        low, high = max(int(found.top - 2 * found.width), 0), int(found.top + 2 * found.width) + 2
        if not any(start < high and low < end for start, end in spans):  # or it is the tail of the last
            yield found
        spans.append((max(int(found.top - 3 * found.width), 0), int(found.top + 5 * found.width) + 2))


def _tallest(record: Record, coarse: list[Floats], spans: list[tuple[int, int]]) -> Excursion | None:
    """Measure the tallest peak outside the spans, in the finest bins that hold enough ions to show it."""
    best = None
    for halvings in range(32):
        if halvings and record.samples.size >> halvings < _MIN_COARSE_BINS:
            break
        if halvings == len(coarse):
            coarse.append(rebin(coarse[-1], 2))
        values, merged = coarse[halvings], 2**halvings
        heights, size = (values, merged) if halvings else (record.highs, record.block)
        heights = heights.copy() if spans else heights
        for start, end in spans:
            heights[start // size : end // size + 1] = 0
        if heights[top := int(heights.argmax())] <= 0:
            break
        if not halvings:
            top = top * size + int(values[top * size : (top + 1) * size].argmax())
        near = np.sort(values[max(top - 200, 0) : top + 200])
        floor = float(near[: near.size * 3 // 4].sum()) / (near.size * 3 // 4)
        height, width = values[top] - floor, width_at_half(values, top, floor)
        if near.size < 8 * width:  # the peak fills the window
            floor = float(near[: max(near.size // 4, 1)].mean())
            height, width = values[top] - floor, width_at_half(values, top, floor)
        sigmas = float(height / np.sqrt(values[top] + 3 * floor + 1))
        found = Excursion(1, width * merged, height / merged, top * merged + merged // 2, sigmas)
        if sigmas >= 10 and width <= 2 * BINS_PER_WIDTH:
            return found
        if sigmas > (_AS_GOOD if width >= _RESOLVED_BINS else _BETTER) * (best.sigmas if best else 0):
            best = found
        elif best and best.sigmas > 4:
            break  # coarser bins only add background
        if _RESOLVED_BINS <= width <= 6 and sigmas > 5:
            break
    return best


def pulses_of(record: Record, level: float, noise: float) -> tuple[list[Excursion], list[Excursion]]:
    """Return a waveform's five largest pulses, and the larger excursions that swing both ways, as ringing."""
    samples, block = record.samples, record.block
    heights = np.maximum(record.highs - level, level - record.lows)
    pulses: list[Excursion] = []
    ringing: list[Excursion] = []
    for _ in range(300):
        height = float(heights[at := int(heights.argmax())])
        if (
            height <= 0
            or len(pulses) == 5
            or (pulses and height < max(6 * noise, pulses[0].height / _MAX_RANGE))
        ):
            break
        top = at * block + int(np.abs(samples[at * block : (at + 1) * block] - level).argmax())
        sign, width = 1 if samples[top] > level else -1, width_at_half(samples, top, level)
        low, high = max(int(top - 4 * width), 0), int(top + 4 * width) + 2
        found = Excursion(sign, width, height, top, height / noise if noise else np.inf)
        near = sign * (samples[low:high] - level)
        # A swing that is clipped may have been as large as any.
        rail = record.lows.min() if sign > 0 else record.highs.max()
        clipped = np.count_nonzero(samples[low:high] == rail) >= 3
        if -near.min() > max(height / (10 if clipped else 2), _OPPOSITE_SIGMAS * noise):
            ringing += [] if pulses else [found]
        elif near.max() <= height or not pulses:  # or it is the tail of a larger one
            pulses.append(found)
        heights[low // block : high // block + 1] = 0
    return pulses, ringing


def usual_pulse(pulses: list[Excursion]) -> Excursion:
    """Sum up the tall pulses. Areas decide the polarity, and the width is a weighted median."""
    tall = [pulse for pulse in pulses if pulse.height >= pulses[0].height / 10]
    sign = 1 if sum(p.sign * min(p.width, 5 * tall[0].width) * p.height for p in tall) >= 0 else -1
    tall = [pulse for pulse in tall if pulse.sign == sign]
    _, widths, heights, _, _ = np.array(sorted(tall)).T
    weight = np.cumsum(heights * np.minimum(widths, 4))
    return tall[0]._replace(width=float(widths[np.searchsorted(weight, weight[-1] / 2)]))


def outvoted(first: Excursion, rest: Iterable[Excursion], size: int) -> list[Excursion]:
    """Return the next excursions if they agree with each other and not with the first, and else none.

    One is enough against an excursion that is too narrow to show a width.
    """
    voters = []
    for other in islice(rest, 3):
        if other.sign == first.sign and 1 / _SAME_WIDTH < other.width / first.width < _SAME_WIDTH:
            return []
        if other.width < first.width and (
            other.width < ION_WIDTH
            or other.sigmas < 2 * CLEAR_SIGMAS
            or abs(other.top - first.top) < 10 * first.width
        ):
            continue  # it may be a single ion, or noise on the first one's tail
        unresolved = first.width <= _RESOLVED_BINS + 1 and other.width > _SAME_WIDTH * first.width
        if other.sigmas >= CLEAR_SIGMAS and (
            unresolved or _RESOLVED_BINS < other.width < _MAX_VOTER_SHARE * size
        ):
            voters.append(other)
    if len(voters) < 2:
        return voters if first.width <= _RESOLVED_BINS + 1 else []
    one, two = voters[:2]
    return voters if one.sign == two.sign and 1 / 2 < one.width / two.width < 2 else []


def filling_pulse(record: Record) -> tuple[Excursion, float, float] | None:
    """Return the pulse, the level and the noise per sample of a waveform that is only a few widths long."""
    third = (record.highs.max() - record.lows.min()) / 3
    high, low = record.highs > record.lows.min() + third, record.lows < record.highs.max() - third
    if min(high.mean(), low.mean()) < 1 / _FILLED_WIDTHS:
        return None
    merged = max(record.samples.size // 64, 1)
    means = rebin(record.samples, merged) / merged
    count = max(means.size // 20, 1)
    ends = means[:count].mean(), means[-count:].mean()
    sign = 1 if means.max() + means.min() > sum(ends) else -1
    level = float(sign * min(sign * end for end in ends))
    net = sign * (means - level)
    height, back = float(net[top := int(net.argmax())]), -float(net.min())
    width = width_at_half(net, top, 0.0)
    if back > height / 4 or abs(ends[0] - ends[1]) > height / 2 or net.size > max(_FILLED_WIDTHS * width, 16):
        return None
    noise = robust_spread(np.diff(net, 4)) / np.sqrt(70) if net.size >= 16 else max(back, height / 100)
    if height <= 2 * CLEAR_SIGMAS * noise:
        return None
    return (
        Excursion(sign, width * merged, height, top * merged + merged // 2, np.inf),
        level,
        noise * merged**0.5,
    )


def level_and_noise(samples: Floats) -> tuple[float, float]:
    return median(subsample(samples)), robust_spread(samples)
