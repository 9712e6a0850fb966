"""Checks each peak against the raw record: real ions arrive whenever the gate was open for them.

An echo is made of a stronger peak's ions, so it is missing from the slots in which that peak's gate was
closed. Those slots are also the quietest, so a weak peak is measured best there.
"""

from dataclasses import dataclass

import numpy as np

from unlap.decoding.hadamard.circular import add_copies, less_phases, phase_sums
from unlap.decoding.hadamard.peak_regions import PeakRegion
from unlap.decoding.hadamard.transform import inverse_of
from unlap.model.arrays import Floats, summing_kernel
from unlap.model.constants import TINY
from unlap.model.sequence import GateSequence

# These were chosen on simulated records.
_MIN_SIGMAS, _MIN_SCALE = 4.5, 0.3  # a real peak's significance in the quiet slots, and its `scale` there
_QUIET_QUANTILE = 0.2  # a slot is quiet if stronger peaks put about this little into it
_QUANTILE_SLOTS = 2048  # so many slots give that quantile well enough
_MIN_LEVERAGE = 1e-6  # the share of a pattern's variance that must lie in the quiet slots
_MAX_PHASES = 8  # more bins of a slot rise and fall together, so they are one measurement
_MAX_SLOTS = 2**14  # bounds the time on a long sequence


@dataclass(frozen=True, slots=True)
class CheckedRegion:
    """This is a peak that passed. `scale` is its size in the quiet slots over its size in the spectrum."""

    region: PeakRegion
    scale: float
    scale_sigma: float


def check_regions(
    record: Floats, spectrum: Floats, regions: list[PeakRegion], sequence: GateSequence, fault: Floats
) -> list[CheckedRegion]:
    """Regress the record, less its `fault` and the peaks that have passed, on each peak, tallest first."""
    phases, slots = record.size // len(sequence), min(len(sequence), _MAX_SLOTS)
    gate = np.tile(sequence.open.astype(float), 2)
    residual = (record - fault).reshape(-1, phases)[:slots].T.copy()  # by phase and slot
    load, passed = np.zeros(residual.shape), []
    for region in regions:
        bins = region.bins(record.size)
        lags, phase_of = np.divmod(bins, phases)
        touched = np.unique(phase_of)
        pattern = np.zeros((touched.size, slots))
        for row, phase in zip(pattern, touched.tolist(), strict=True):
            here = phase_of == phase
            add_copies(gate, len(sequence) - lags[here], spectrum[bins[here]], row)
        rows = touched if touched.size < phases else slice(None)  # a slice needs no copy
        scale, sigma = _size_in(residual[rows], pattern, load[rows])
        if scale > max(_MIN_SIGMAS * sigma, _MIN_SCALE):
            passed.append(CheckedRegion(region, scale, sigma))
            residual[rows] -= scale * pattern
            load[rows] += np.abs(pattern)
    return passed


def encode(spectrum: Floats, sequence: GateSequence) -> Floats:
    """Multiply by the S-matrix, as an ideal gate does. That is its inverse's transpose, rescaled."""
    signed = inverse_of(sequence).transposed(spectrum) * ((len(sequence) + 1) / 4)
    return less_phases(signed, -phase_sums(spectrum, len(sequence)) / 2)


def _size_in(residual: Floats, pattern: Floats, load: Floats) -> tuple[float, float]:
    """Return the slope of the record on the pattern, and its sandwich error from the slots' scatter.

    Only the slots that stronger peaks leave quiet count, where no error in those can pass for this one.
    """
    if len(pattern) > _MAX_PHASES:
        share = np.abs(pattern).mean(axis=1)
        share /= max(share.max(), TINY)
        residual, pattern, load = ((share @ values)[None] for values in (residual, pattern, load))
    some = np.sort(load[:, :: load.shape[1] // _QUANTILE_SLOTS + 1])
    limits = some[:, round(_QUIET_QUANTILE * (some.shape[1] - 1))] + 0.5 * max(pattern.max(), -pattern.min())
    x, y = np.empty((2, pattern.size))
    count = _quiet_slots(pattern, residual, load, limits, x, y)
    x, y = x[:count], y[:count]
    spread = float(np.vdot(pattern, pattern) - pattern.sum() ** 2 / pattern.size)
    if (leverage := float(x @ x)) <= _MIN_LEVERAGE * abs(spread):
        return 0.0, 0.0
    scale, slots = float(x @ y) / leverage, count / len(pattern)
    errors = x * (y - scale * x)
    return scale, float(np.sqrt(errors @ errors * slots / max(slots - 3, 0.5))) / leverage


@summing_kernel
def _quiet_slots(
    pattern: Floats, residual: Floats, load: Floats, limits: Floats, x: Floats, y: Floats
) -> int:
    """Gather the quiet slots' pattern in `x` and residual in `y`, less each phase's mean, and count them."""
    count = 0
    for phase in range(limits.size):
        first = count
        for slot in range(load.shape[1]):
            x[count], y[count] = pattern[phase, slot], residual[phase, slot]
            count += load[phase, slot] <= limits[phase]
        for values in (x[first:count], y[first:count]):
            total = 0.0
            for k in range(values.size):
                total += values[k]
            for k in range(values.size):
                values[k] -= total / values.size
    return count
