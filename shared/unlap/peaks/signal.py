"""A signal is a spectrum made ready for the search. This also has the plain measures of samples."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unlap.model.arrays import Floats, kernel, summing_kernel
from unlap.model.constants import SIGMA_PER_MAD
from unlap.model.notes import Note
from unlap.peaks.baseline import Baseline

BINS_PER_WIDTH = 8  # samples are summed until a peak is between this many and twice as many bins wide
SUBSAMPLE = 20_000  # about so many samples give a median well enough
_BLOCK = 64  # samples whose extremes are kept, so that later searches need not read them all
_CLIP_SIGMAS = 3.5  # values further from the median are not noise
_MIN_STEP_SHARE = 0.02  # if this share of values is off the median, a digitizer's steps hide the noise
_PLATEAU = 0.75  # a flank that stays above this share of the height for most of its length is a flat top
_LONGEST_FLANK = 100_000  # samples
_FLANK_END = 0.25  # the share of a peak's height at which its flank has surely passed half height


@dataclass(frozen=True, slots=True)
class Signal:
    """A signal is a spectrum with its peaks upright, in bins of `merged` samples.

    The variance of a bin is `noise**2 + gain * level`: Poisson's for counts (noise 0, gain 1), and
    for a waveform, whose baseline has been subtracted, its noise plus a share of the signal.
    Its samples are not independent, so `window_noises` gives the noise that a bin adds to a sum over one
    width and over three. `flat_tops` has the first and last bin of each saturated peak.

    One unit of `values` is `scale` in the spectrum, which is negative for falling pulses. `ion` is the area
    of one ion where single ions show in a waveform, and else 0.
    """

    values: Floats
    merged: int
    width: float
    counting: bool
    noise: float
    gain: float
    window_noises: tuple[float, float]
    baseline: Baseline
    flat_tops: list[tuple[float, float]]
    scale: float
    ion: float = 0.0


class Record(NamedTuple):
    """These are samples, with the lowest and the highest of each `block` of them."""

    samples: Floats
    lows: Floats
    highs: Floats
    block: int

    @classmethod
    def of(cls, samples: Floats) -> "Record":
        block = _BLOCK if samples.size > 64 * _BLOCK else 4
        lows, highs = np.empty((2, -(-samples.size // block)))
        _extremes(samples, block, lows, highs)
        return cls(samples, lows, highs, block)


@kernel
def _extremes(samples: Floats, block: int, lows: Floats, highs: Floats) -> None:
    for k in range(lows.size):
        part = samples[k * block : (k + 1) * block]
        low = high = part[0]
        for i in range(part.size):
            low = part[i] if part[i] < low else low
            high = part[i] if part[i] > high else high
        lows[k], highs[k] = low, high


def robust_spread(values: Floats) -> float:
    """Return the sigma-clipped standard deviation, which peaks do not raise and coarse steps do not hide."""
    some = np.ascontiguousarray(subsample(values))
    deviations = np.abs(some - median(some))
    spread = SIGMA_PER_MAD * median(deviations)
    if spread == 0 and np.count_nonzero(deviations) > _MIN_STEP_SHARE * some.size:
        spread = float(deviations[deviations > 0].min()) / 2
    return float(np.sqrt(np.mean(deviations[deviations <= _CLIP_SIGMAS * spread] ** 2)))


def median(values: Floats) -> float:
    """Return the median eight times faster than np.median, which asks for several ranks at once."""
    middle = values.size // 2
    parted = values.copy()
    parted.partition(middle)
    return float(parted[middle] if values.size % 2 else (parted[middle] + parted[:middle].max()) / 2)


def subsample(values: Floats) -> Floats:
    return values[:: (values.size // SUBSAMPLE) | 1]


def rebin(values: Floats, count: int) -> Floats:
    if count == 1:
        return values
    _sum_runs(values, count, sums := np.empty(values.size // count))
    return sums


@summing_kernel
def _sum_runs(values: Floats, count: int, sums: Floats) -> None:
    for k in range(sums.size):
        part, total = values[k * count : (k + 1) * count], 0.0
        for i in range(part.size):
            total += part[i]
        sums[k] = total


@kernel
def width_at_half(values: Floats, top: int, floor: float) -> float:
    """Return the FWHM from where the flanks last pass half height, so that a dip of noise does not cut it."""
    height, flanks, total, shortest, dips = values[top] - floor, 0, 0.0, np.inf, False
    for side, room in ((1, values.size - top), (-1, top + 1)):
        last, dip = 0, _LONGEST_FLANK  # the last step at half height or more, and the first off the plateau
        for step in range(min(room, _LONGEST_FLANK) if height else 0):
            share = (values[top + side * step] - floor) / height
            last, dip = step if share >= 0.5 else last, min(dip, step) if share < _PLATEAU else dip
            if share < _FLANK_END:
                inner, outer = values[top + side * last] - floor, values[top + side * (last + 1)] - floor
                half = last + (inner - height / 2) / (inner - outer)
                flanks, total, shortest = flanks + 1, total + half, min(shortest, half)
                dips |= dip <= last * 3 // 4
                break
    if not flanks:
        return 1.0
    # A neighbour on one flank is not part of the width, but the rest of a flat top is.
    most = min(3 * shortest + 1 if dips else np.inf, values.size / 2 + 1 if flanks == 1 else np.inf)
    return max(1.0, min(total * 2 / flanks, most))


def clipping_note(values: Floats) -> tuple[str, ...]:
    """Return a note if far more samples sit at the greatest value than just below it, as at a full scale."""
    start = values[:200_000]  # which spares a long row of records that is not clipped
    if np.count_nonzero(start == start.max()) < 5:
        return ()
    levels, counts = np.unique(start, return_counts=True)
    if levels.size < 20 or counts[-1] < 3 * counts[-4:-1].max() + 2:
        return ()
    if (clipped := np.count_nonzero(values == (top := values.max()))) < 5:
        return ()
    text = f"{clipped} samples are clipped at {abs(top):g}, so intensities may be low and echoes remain"
    return (Note("clipped", text),)
