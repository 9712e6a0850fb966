"""The ends of a record are put right: empty bins that a file omits are added, and filler is cut off."""

import numpy as np

from unlap.model.arrays import Floats
from unlap.model.notes import code_of
from unlap.model.spectrum import Spectrum

_MIN_EMPTY_SHARE = 0.25  # of its bins; a file that omits fewer has lost rows, and not left out zeros
_MIN_MISSING = 20  # a run of equal samples is filler if the background would have changed so many of them
_PARTS, _MIN_PART = 40, 5  # the rest is judged in so many parts, of at least so many samples


def recorded_samples(spectrum: Spectrum) -> tuple[Floats, int]:
    """Return the samples to search, and the place of their first in the spectrum, which may be negative."""
    values = spectrum.values
    omits = "samples_filled" in map(code_of, spectrum.notes) and spectrum.unit != "volts"
    if omits and values.min() >= 0 and np.mean(values == 0) >= _MIN_EMPTY_SHARE:
        return np.pad(values, padding := max(values.size // 8, 16)), -padding
    before, after = _equal_run(values), _equal_run(values[::-1])
    inner = values[before : values.size - after]
    if max(before, after) < _MIN_MISSING or inner.size < _PARTS * _MIN_PART:
        return values, 0
    first, cut = (
        before * _is_filler(values[0], before, inner),
        after * _is_filler(values[-1], after, inner[::-1]),
    )
    return values[first : values.size - cut], first


def _equal_run(values: Floats) -> int:
    """Return how many samples at the start equal the first."""
    for length in (256, values.size):  # most runs are short
        if run := int((values[:length] != values[0]).argmax()):
            return run
    return values.size


def _is_filler(value: float, run: int, inner: Floats) -> bool:
    """Tell whether a run ends at an even background, and not at the foot of a peak."""
    if run * np.mean(inner[: inner.size // _PARTS] != value) < _MIN_MISSING:
        return False
    parts = np.abs(inner[: inner.size // _PARTS * _PARTS] - value).reshape(_PARTS, -1).mean(axis=1)
    return bool(
        np.ptp(parts) > 0 and np.median(parts) / 2 < parts[0] and parts[:4].min() < 2 * np.median(parts)
    )
