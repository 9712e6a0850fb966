"""Finds the lines in a periodogram: a beam's ripple in a record, or interference in a trace."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from unlap.model.arrays import Floats
from unlap.model.constants import TINY

_PADDING = 2  # a parabola through points this fine places a line within a fiftieth of a cycle
_MAX_NAMED = 4  # a note names so many lines


def hann(size: int) -> NDArray[np.float32]:
    """Return Hann's window. In single precision it takes a tenth of the time of NumPy's."""
    return np.sin(np.linspace(0, np.pi, size, dtype=np.float32)) ** 2


def periodogram(values: Floats) -> tuple[Floats, float]:
    """Return the power at each frequency, and the step between frequencies in cycles to a sample."""
    size = 2 * fft.next_fast_len(values.size * _PADDING // 2, real=True)
    scale = max(float(np.abs(values).max()), TINY)
    amplitudes = np.abs(fft.rfft((values / scale).astype(np.float32), size))  # which halves the memory
    power = np.multiply(amplitudes, scale, dtype=float)
    return np.square(power, out=power), 1 / size


def mean_noise_power(power: Floats) -> float:
    """Estimate the noise from the median, which lines do not raise. Its power is exponential."""
    return max(float(np.median(power[:: power.size // 2000 + 1]) / np.log(2)), TINY)


def summit(power: Floats, at: int) -> float:
    """Return the place of the maximum at the index `at`, between the points."""
    if not 0 < at < power.size - 1:
        return float(at)
    before, top, after = np.log(power[at - 1 : at + 2] + TINY)
    return at + float(np.clip((before - after) / 2 / min(before - 2 * top + after, -TINY), -0.5, 0.5))


def named(lines: list[str]) -> str:
    """Join the first few descriptions for a note, and count the others."""
    others = len(lines) - _MAX_NAMED
    return ", ".join(lines[:_MAX_NAMED]) + (f" and {others} weaker" if others > 0 else "")
