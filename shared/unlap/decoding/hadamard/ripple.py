"""Fits the ripple of a beam or of a detector's gain, and notices a beam that flickers at random.

The inverse spreads any change of intensity over all bins, like noise, which buries the weak peaks. In the
record a ripple is a few sinusoids times the known signal, so it can be taken off.
The constants were chosen on simulated records.
"""

from dataclasses import dataclass

import numpy as np

from unlap.decoding.hadamard.circular import convolve
from unlap.decoding.lines import mean_noise_power, periodogram, summit
from unlap.model.arrays import Floats
from unlap.model.constants import TINY
from unlap.model.sequence import GateSequence

_MAX_LINES = 24  # bounds the time
_MIN_SLOTS = 100  # in a shorter sequence a ripple cannot be told from peaks
_MIN_POWER = 14.0  # over the log of the slots' number; noise passes this in about one record of a million
_MIN_DEPTH = 1e-4  # a shallower ripple is an error of rounding
_RCOND = 1e-9  # the forms of a ripple are nearly alike when one peak dominates
_GROUPS, _FLICKER_SHARE = (
    8,
    0.3,
)  # slots are grouped by level, and flicker is this share of the top's variance
_MIN_FLICKER, _FLICKER_SIGMAS = 1.2, 4.0  # a ratio of variances that is flicker, plus so many of its errors


@dataclass(frozen=True, slots=True, eq=False)
class Ripple:
    """This is what a ripple adds to the record. Each of `lines` is a depth, and cycles to a slot."""

    record: Floats
    lines: list[tuple[float, float]]


def fit_ripple(residual: Floats, model: Floats, spectrum: Floats, sequence: GateSequence) -> Ripple:
    """Take sinusoids from the `residual`, strongest first. `model` is the steady record of `spectrum`."""
    slots, left = len(sequence), residual.copy()
    lines: list[tuple[float, float]] = []
    for _ in range(_MAX_LINES if slots >= _MIN_SLOTS else 0):
        power, step = periodogram(_by_slot(left * model, slots))
        at = int(power.argmax())
        if power[at] < (np.log(slots) + _MIN_POWER) * mean_noise_power(power):
            break
        cycles = max(summit(power, at), 0.5) * step
        forms = _forms(cycles, model, spectrum, sequence)
        part = np.linalg.lstsq(forms @ forms.T, forms @ left, rcond=_RCOND)[0] @ forms
        if (depth := float(np.sqrt(2 * (part @ part) / max(model @ model, TINY)))) < _MIN_DEPTH:
            break
        left -= part
        if all(abs(cycles - other) * slots > 1.5 for _, other in lines):  # else it only refines that line
            lines.append((depth, cycles))
    return Ripple(residual - left, lines)


def flickers(residual: Floats, model: Floats, slots: int, counted: bool) -> bool:
    """Tell whether the beam varies at random, by a test that holds at any gain of the detector.

    Slow flicker makes nearby slots err alike. Fast flicker makes the variance grow as the square of the
    level, where that of counting grows in proportion.
    """
    if slots < _MIN_SLOTS:
        return False
    errors, levels = _by_slot(residual, slots), _by_slot(model, slots)
    limit = _MIN_FLICKER + _FLICKER_SIGMAS * np.sqrt(_GROUPS / slots)
    weighted = errors * levels
    runs = weighted[: slots // 8 * 8].reshape(-1, 8).sum(axis=1)
    if runs.var() > 8 * limit**2 * weighted.var():
        return True
    groups = np.argsort(levels)[: slots // _GROUPS * _GROUPS].reshape(_GROUPS, -1)
    variances, means = errors[groups].var(axis=1), levels[groups].mean(axis=1)
    if counted and variances[-1] > limit**2 * max(variances[0] / max(means[0], 1), 1) * means[-1]:
        return True
    if variances.min() <= 0 or means[-1] <= means[0]:
        return False
    sigmas = variances * np.sqrt(2 / groups.shape[1])
    solver = np.linalg.pinv(np.vander((means - means[0]) / np.ptp(means), 3) / sigmas[:, None])
    square = solver[0] @ (variances / sigmas)
    return bool(square > max(_FLICKER_SIGMAS * np.linalg.norm(solver[0]), _FLICKER_SHARE * variances[-1]))


def _by_slot(values: Floats, slots: int) -> Floats:
    return np.asarray(values.reshape(slots, -1) @ np.ones(values.size // slots))


def _forms(cycles: float, model: Floats, spectrum: Floats, sequence: GateSequence) -> Floats:
    """Return what a ripple could add, in both phases, for each place at which it may arise."""
    phases = model.size // len(sequence)
    wave = np.exp(2j * np.pi * cycles / phases * np.arange(model.size))
    gate = np.outer(sequence.open, np.arange(phases) == 0).ravel().astype(float)
    ramp = np.linspace(-1, 1, model.size) * wave
    forms = np.array(
        [
            wave * model.mean(),  # added at the amplifier
            (wave - wave.mean()) * model,  # in the detector's gain
            (ramp - ramp.mean()) * model,  # which allows for an error in the frequency
            # In the beam, so that each ion shows it a flight time later: freely, or with the sequence.
            (wave - wave.mean()) * convolve(spectrum / wave, gate),
            convolve(spectrum, gate * (wave - wave.mean())),
        ]
    )
    forms -= forms.mean(axis=1, keepdims=True)
    return np.concatenate((forms.real, forms.imag))
