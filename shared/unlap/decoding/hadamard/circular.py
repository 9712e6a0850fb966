"""Convolves and takes medians on a record, which is circular and holds each phase of a slot in turn."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from unlap.model.arrays import Floats, Ints, summing_kernel

_BLOCK = 1024  # so many sums stay in the processor's fastest cache
_STRIDE = 1.3  # in sigmas: a Gaussian that is sampled so far apart errs by under 1e-4
_MAX_TAPS = 200  # a longer filter is faster by FFT


def convolve(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """Convolve circularly: directly if `first` is mostly 0, and else by FFT.

    The transforms are padded, since a length of 2^n - 1 has large prime factors and is slow.
    """
    is_real = np.isrealobj(first) and np.isrealobj(second)
    if is_real and (taps := np.flatnonzero(first != 0)).size <= _MAX_TAPS:
        sums = np.zeros(first.size)
        add_copies(np.concatenate((second, second)), first.size - taps, first[taps], sums)
        return sums
    forward, backward = (fft.rfft, fft.irfft) if is_real else (fft.fft, fft.ifft)
    size = fft.next_fast_len(2 * first.size, real=True)
    linear = backward(forward(first, size) * forward(second, size), size)
    return np.asarray(linear[: first.size] + linear[first.size : 2 * first.size])


def smoothed(values: Floats, sigma: float, already: float = 0.0) -> Floats:
    """Apply a Gaussian filter of `sigma` bins to values that have `already` been smoothed by a narrower one.

    Such values change little within that width, so the filter needs only taps that far apart.
    """
    more, stride = np.sqrt(sigma**2 - already**2), max(int(_STRIDE * already), 1)
    reach = int(4 * more / stride + 0.5)
    offsets = np.arange(-reach, reach + 1) * stride
    weights, smooth = np.exp(-0.5 * (offsets / more) ** 2), np.zeros(values.size)
    add_copies(np.concatenate((values, values)), offsets % values.size, weights / weights.sum(), smooth)
    return smooth


def phase_medians(values: Floats, slots: int) -> Floats:
    """Return the median of each phase over the slots, whose number is odd."""
    phases = values.reshape(slots, -1).T.copy()
    phases.partition(slots // 2)
    return phases[:, slots // 2]


def phase_sums(values: Floats, slots: int) -> Floats:
    """Return the sum of each phase over the slots."""
    return np.asarray(np.ones(slots) @ values.reshape(slots, -1))


def less_phases(values: Floats, levels: Floats) -> Floats:
    """Subtract a level from each phase."""
    return values - np.tile(levels, values.size // levels.size)


@summing_kernel
def add_copies(source: Floats, starts: Ints, weights: Floats, sums: Floats) -> None:
    """Add weights[j] source[starts[j] + k] to sums[k], for all j and k."""
    for first in range(0, sums.size, _BLOCK):
        block = sums[first : first + _BLOCK]
        for j in range(starts.size):
            weight, copy = weights[j], source[starts[j] + first :]
            for k in range(block.size):
                block[k] += weight * copy[k]
