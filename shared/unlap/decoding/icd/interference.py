"""Fits the steady interference in a trace, as sinusoids whose amplitude and phase may wander.

An ion's narrow pulses make a comb of many lines of like height in the periodogram, so a line counts as
interference only if it stands far above the others. The constants were chosen on simulated traces.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from unlap.decoding.icd.spline import Spline
from unlap.decoding.lines import hann, mean_noise_power, periodogram, summit
from unlap.model.arrays import Floats
from unlap.model.constants import TINY

_MAX_TRIES, _MIXING = 40, 2  # these bound the time
_MIN_MEAN = 40  # the baseline under a tone is a mean over about so many samples, or one cycle
_COMB_LINES, _ABOVE_COMB = 10, 9.0  # a tone has so many times the power of the line of that rank
_LINE_POINTS = 17  # of the periodogram: a line is the greatest of so many
_NEARBY_POINTS, _ABOVE_NEARBY = (
    300,
    25.0,
)  # it also has so many times the power of the noise within that reach
_ABOVE_HARMONICS = 25.0  # on a harmonic of an ion, it has so many times the power of those to either side
_MIN_CYCLES = 20  # over the trace; anything slower is baseline
_MIN_STEADINESS = 0.2  # the last third's amplitude over the first's; the injection's ringing falls further
_SPANS, _PRICE = (1, 4, 16, 64), 6.0  # the envelopes to try, and the chi-square that each span must gain
_LAPS_TO_A_SPAN = 4  # the least length of a span
_MIN_AMPLITUDE = 0.1  # of the noise; less can neither make a ghost nor move an ion


@dataclass(frozen=True, slots=True, eq=False)
class Interference:
    """This is the sum of the tones, and each one's amplitude and cycles to a sample, strongest first."""

    signal: Floats
    tones: list[tuple[float, float]]


def fit_interference(
    values: Floats, weights: Floats, slowest: float, noise: float, periods: Sequence[float] = ()
) -> Interference:
    """Find the tones over `slowest` cycles to a sample, beside the remains of ions of these `periods`."""
    left, window = values - values.mean(), hann(values.size)
    slowest = max(slowest, _MIN_CYCLES / values.size)
    # An envelope that changed within a few laps would take up the strongest ion's harmonics.
    max_spans = values.size / (_LAPS_TO_A_SPAN * periods[0]) if periods else _SPANS[1]
    tones: list[tuple[float, Floats]] = []
    passed_over: list[float] = []
    power, step = periodogram(left * window)
    for _ in range(_MAX_TRIES):
        known = [cycles / step for cycles, _ in tones]
        if (at := _next_line(power, round(slowest / step), known, passed_over)) is None:
            break
        passed_over.append(at)
        if 4 * np.sqrt(power[round(at)]) / values.size < _MIN_AMPLITUDE * noise:
            break
        if not any(_is_in_comb(power, at, 1 / period / step) for period in periods) and _is_steady(
            left, at * step
        ):
            tones.append((at * step, np.zeros(values.size)))
            # The gaps mix the tones, so the first ones are fitted again once this one is out of their way.
            left = _refit(left, weights, max_spans, [tones[-1], *tones[:-1][:_MIXING], tones[-1]])
            power = periodogram(left * window)[0]
    left = _refit(left, weights, max_spans, tones)
    found = [(float(np.sqrt(2) * tone.std()), cycles) for cycles, tone in tones]
    return Interference(sum((tone for _, tone in tones), np.zeros(values.size)), sorted(found, reverse=True))


def _refit(left: Floats, weights: Floats, max_spans: float, tones: list[tuple[float, Floats]]) -> Floats:
    """Fit each of the tones again, in place, and return what is then left."""
    for cycles, tone in tones:
        values = left + tone
        tone[:] = _fit_tone(values - _slower(left, cycles), weights, cycles, max_spans)
        left = values - tone
    return left


def _slower(values: Floats, cycles: float) -> Floats:
    """Return the baseline under a tone, by means over whole cycles. What these miss is smoothed once more."""
    length, fast = round(max(round(_MIN_MEAN * cycles), 1) / cycles), values
    for _ in range(2):
        fast = fast - ndimage.uniform_filter1d(ndimage.uniform_filter1d(fast, length), length)
    return values - fast


def _next_line(power: Floats, first: int, known: list[float], passed_over: list[float]) -> float | None:
    """Return the place of the highest line that stands alone, or that is a harmonic of a `known` tone."""
    lines = np.flatnonzero(power == ndimage.maximum_filter1d(power, _LINE_POINTS))
    lines = lines[lines >= first]
    for place in passed_over:
        lines = lines[np.abs(lines - place) > _LINE_POINTS / 2]
    lines = lines[np.argsort(-power[lines])[:_COMB_LINES]]
    for at in lines.tolist():
        is_harmonic = any(abs(at - round(at / place) * place) < 1 for place in known)
        if is_harmonic or power[at] > _ABOVE_COMB * power[lines[-1]]:
            nearby = power[max(at - _NEARBY_POINTS, 0) : at + _NEARBY_POINTS]
            if power[at] > _ABOVE_NEARBY * mean_noise_power(nearby):
                return summit(power, at)
    return None


def _is_in_comb(power: Floats, place: float, spacing: float) -> bool:
    """Tell whether a line is one of a comb with this `spacing`, as the echoes of an ion's pulses make."""
    rank, reach = round(place / spacing), _LINE_POINTS // 4
    if rank < 1 or abs(place - rank * spacing) > reach:
        return False
    sides = [round(side * spacing) for side in (rank - 1, rank + 1, rank + 2) if side]
    beside = max(power[max(side - reach, 0) : side + reach + 1].max(initial=0) for side in sides)
    return bool(power[round(place)] < _ABOVE_HARMONICS * beside)


def _is_steady(values: Floats, cycles: float) -> bool:
    third = values.size // 3
    window = hann(third)
    first, last = (periodogram((part - part.mean()) * window) for part in (values[:third], values[-third:]))
    at = round(cycles / first[1])
    near = slice(max(at - _LINE_POINTS, at * 3 // 4), at + _LINE_POINTS)
    return bool(last[0][near].max() > _MIN_STEADINESS**2 * first[0][near].max())


def _fit_tone(fast: Floats, weights: Floats, cycles: float, max_spans: float) -> Floats:
    """Fit a sinusoid with as free an envelope as the trace supports. `fast` has no baseline."""
    phase = 2 * np.pi * cycles * np.arange(fast.size)
    waves, weights = np.array((np.cos(phase), np.sin(phase))), weights / max(weights.max(), TINY)
    total, fits = float(weights * fast @ fast), []
    for spans in (spans for spans in _SPANS if spans == 1 or spans <= min(max_spans, cycles * fast.size / 4)):
        spline = Spline.even(fast.size, spans)
        coefficients, fall = spline.fit_envelopes(fast, weights, waves, 1e-6)
        fits.append(
            (fall - _PRICE * spans * (total - fall) / np.count_nonzero(weights), spline, coefficients)
        )
    _, spline, coefficients = max(fits, key=lambda fit: fit[0])
    return np.asarray(spline(coefficients[:, :1]) * waves[0] + spline(coefficients[:, 1:]) * waves[1])
