"""Fits what the cable and the amplifier add behind each pulse: reflections, and an undershoot.

Both are linear, so one filter describes them for every ion, and its inverse undoes them. It is fitted in the
gaps between the pulses, which should hold only a smooth baseline, and so needs no model of a pulse's shape.
Times are in samples. The constants were chosen on simulated traces.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from unlap.decoding.icd.spline import Spline
from unlap.decoding.lines import summit
from unlap.model.arrays import Bools, Floats, kernel
from unlap.model.constants import TINY
from unlap.peaks.signal import robust_spread

_Complexes = NDArray[np.complex128]

_DAMPING = 2.0  # e-folds over the trace, which keep a filter's tail from wrapping round the transform
_MAX_ECHOES, _MAX_STEPS = 6, 24  # bound the time
_BOUNCES = 4.5  # echoes are also sought up to this many times the delay of the strongest
_MAX_ECHO_SUM = 0.9  # the filter has a stable inverse while its echoes add to under 1
_MIN_ECHO, _MIN_DIP = 5e-4, 1e-3  # of a pulse's height; less is within the errors of the baseline
# The share of an echo's energy that must lie clear of the pulses: if upright, as their tails are, and if not.
_MIN_IN_GAPS = (0.25, 0.03)
_CLOSE, _MIN_CLOSE_ECHO = 1.5, 0.025  # within so many widths, a smaller echo is part of the pulse's shape
_ALIKE, _MAX_ALIKE = 0.6, 4  # delays that score this share of the best are compared exactly, up to so many
_RECOVERIES = (2.0, 8.0, np.inf)  # the undershoots to try, by the pulse widths that they last
_BLOCKS, _MIN_SIGMAS = 16, 8.0  # a term's significance, by its scatter between so many parts of the trace
_SETTLED = 0.02  # the change of the gaps, over their noise, at which the steps stop
_OUTLIER_SIGMAS = 4.0  # samples this far out have half the weight, as under an ion that was not found


@dataclass(frozen=True, slots=True, eq=False)
class Response:
    """The filter is (1 + sum of share exp(-s delay)) (s + leak) / (s + leak + droop), for Laplace's s.

    A coupling capacitor has no `leak`, and its time constant is 1 / `droop`.
    """

    echoes: Floats = field(default_factory=lambda: np.zeros((0, 2)))  # each one's share and delay
    droop: float = 0.0
    leak: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.echoes.size or self.droop)

    def apply(self, values: Floats, power: int = 1) -> Floats:
        """Filter the values, as if they had been steady before. A `power` of -1 undoes the filter."""
        if not self:
            return values
        level, s = values[:16].mean() * (power < 0), _frequencies(values.size)
        gain = self._reflected(s) * (s + self.leak) / (s + self.leak + self.droop)
        return _from_laplace(_to_laplace(values - level) * gain**power, values.size) + float(level)

    def slopes(self, pulses: Floats) -> list[Floats]:
        """Return what each parameter adds to the undone trace, in the order that `moved` takes."""
        s, spectrum = _frequencies(pulses.size), _to_laplace(pulses)
        reflected, gains = self._reflected(s), []
        for share, delay in self.echoes:
            echo = np.exp(-s * delay) / reflected
            gains += [echo, -share * s * echo]
        if self.droop:
            dip = 1 / (s + self.leak + self.droop)
            gains += [-dip, 1 / (s + self.leak) - dip]
        return [_from_laplace(spectrum * gain, pulses.size) for gain in gains]

    def moved(self, step: Floats, width: float) -> "Response":
        """Take a step, within what is physical. No delay moves by over half a pulse's `width`."""
        echoes = self.echoes + step[: self.echoes.size].reshape(-1, 2).clip(-width / 2, width / 2)
        least = np.where(echoes[:, 1] < _CLOSE * width, _MIN_CLOSE_ECHO, _MIN_ECHO / 2)
        echoes = echoes[(np.abs(echoes[:, 0]) > least) & (echoes[:, 1] > width / 2)]
        echoes[:, 0] *= _MAX_ECHO_SUM / max(np.abs(echoes[:, 0]).sum(), _MAX_ECHO_SUM)
        if not self.droop:
            return Response(echoes)
        droop = float(np.clip(self.droop + step[-2], self.droop / 2, min(2 * self.droop, 2 / width)))
        leak = float(np.clip(self.leak + step[-1], 0, 1 / width))
        return Response(echoes, droop, leak) if droop * width > _MIN_DIP / 2 else Response(echoes)

    def _reflected(self, s: _Complexes) -> _Complexes:
        return sum((share * np.exp(-s * delay) for share, delay in self.echoes), np.ones_like(s))


class Gaps:
    """These are the samples between the pulses, with a baseline that is too stiff to follow an echo."""

    def __init__(self, clear: Bools, knot_spacing: float) -> None:
        self.clear, self.weights = clear, clear.astype(float)
        self._in, self._out = np.flatnonzero(clear), np.flatnonzero(~clear)
        spans = max(round(clear.size / knot_spacing), 1)
        self._spline = Spline.even(clear.size, spans)

    def level(self, values: Floats) -> Floats:
        """Return the values less their baseline. A straight line steadies it across each pulse."""
        bridged = values.copy()
        bridged[self._out] = np.interp(self._out, self._in, values[self._in])
        weights = np.maximum(self.weights, 1e-3)
        return values - self._spline(self._spline.fit(bridged, weights, 0.0)[0])

    def regress(self, values: Floats, term: Floats) -> tuple[float, float, float]:
        """Return the size of a `term` in the levelled `values`, its fall in chi-square, and its sigmas."""
        term = self.level(term)
        starts = np.linspace(0, term.size, _BLOCKS, endpoint=False).astype(int)
        seen, energy = (np.add.reduceat(self.weights * term * other, starts) for other in (values, term))
        size = float(seen.sum() / max(energy.sum(), TINY))
        fall, scatter = size * float(seen.sum()), float(np.linalg.norm(seen - size * energy))
        noise = np.sqrt(float(energy.sum()) * float(self.weights * values @ values) / self.weights.sum())
        return size, fall, abs(float(seen.sum())) / max(scatter, noise, TINY)


def fit_response(
    trace: Floats, gaps: Gaps, model: Floats, tall: Bools, width: float, longest: int, start: Response
) -> Response:
    """Add terms to `start` while the gaps show any, and fit them by Gauss-Newton.

    The pulses are the `model`, and the trace itself where they are `tall`. No echo is later than `longest`.
    """
    response, is_settled = start, not start
    for _ in range(_MAX_STEPS):
        left = gaps.level(response.apply(trace, -1))
        pulses = np.where(tall, left, model)
        noise = max(robust_spread(left[gaps.clear]), TINY)
        if is_settled:
            if (larger := _with_best_term(response, left, pulses, gaps, width, longest)) is None:
                break
            response, is_settled = larger, False
            continue
        if not response:
            break
        gaps.weights = gaps.clear / (1 + (left / (_OUTLIER_SIGMAS * noise)) ** 2)
        slopes = np.array([gaps.level(slope) for slope in response.slopes(pulses)])
        weighted = slopes * gaps.weights
        normal, moments = weighted @ slopes.T, weighted @ left
        step = _solve(normal, moments)
        if (
            response.droop and response.leak + step[-1] < 0
        ):  # the leak stops at 0, and the others allow for it
            step = np.append(
                _solve(normal[:-1, :-1], moments[:-1] + response.leak * normal[:-1, -1]), -np.inf
            )
        response = response.moved(step, width)
        is_settled = np.nan_to_num(step, neginf=0) @ moments < (_SETTLED * noise) ** 2 * gaps.weights.sum()
        gaps.weights = gaps.clear.astype(float)
    return response


def _with_best_term(
    response: Response, left: Floats, pulses: Floats, gaps: Gaps, width: float, longest: int
) -> Response | None:
    """Return the response with the one term that explains most of what is `left`, if any is significant."""
    trials = []
    if len(response.echoes) < _MAX_ECHOES:
        if response.echoes.size:  # the strongest echo may bounce on
            bounces = _BOUNCES * response.echoes[np.abs(response.echoes[:, 0]).argmax(), 1]
            longest = max(longest, min(int(bounces), left.size // 4))
        for delay in _echo_delays(left, pulses, gaps, width, longest):
            share, fall, sigmas = gaps.regress(left, np.pad(pulses, (round(delay), 0))[: pulses.size])
            is_new = np.all(np.abs(response.echoes[:, 1] - delay) > width / 2)
            if is_new and sigmas > _MIN_SIGMAS and _MIN_ECHO < abs(share) < _MAX_ECHO_SUM:
                trials.append((fall, replace(response, echoes=np.vstack((response.echoes, (share, delay))))))
    if not response.droop:
        dip = np.empty(pulses.size)
        for rate in 1 / (width * np.array(_RECOVERIES)):
            _undershoot(pulses, np.exp(-rate), dip)
            droop, fall, sigmas = gaps.regress(left, dip)
            if sigmas > _MIN_SIGMAS and droop * width > _MIN_DIP:
                trials.append((fall, replace(response, droop=droop, leak=max(rate - droop, 0.0))))
    for _, trial in sorted(trials, key=lambda trial: -trial[0]):
        allowed = trial.moved(np.zeros(trial.echoes.size + 2), width)
        if len(allowed.echoes) == len(trial.echoes):
            return allowed
    return None


@kernel
def _undershoot(pulses: Floats, kept: float, dip: Floats) -> None:
    """Apply the filter -1 / (s + rate) by the trapezoidal rule. `kept` is exp(-rate)."""
    charge = 0.0
    for k in range(pulses.size):
        charge = charge * kept + pulses[k]
        dip[k] = pulses[k] / 2 - charge


def _echo_delays(left: Floats, pulses: Floats, gaps: Gaps, width: float, longest: int) -> list[float]:
    """Return the delays at which the pulses match the gaps best. A period later they match nearly as well."""
    size = fft.next_fast_len(left.size + longest, real=True)
    seen, energy = (
        fft.irfft(fft.rfft(late, size) * fft.rfft(early, size).conj(), size)[:longest]
        for late, early in ((left * gaps.clear, pulses), (gaps.clear.astype(float), pulses**2))
    )
    least = np.where(seen > 0, *_MIN_IN_GAPS) * float(pulses @ pulses) + TINY
    scores = seen**2 / np.maximum(energy, least)
    best = np.flatnonzero(scores == ndimage.maximum_filter1d(scores, 2 * round(width) + 1))
    best = best[(energy > least)[best] & (scores[best] > _ALIKE * scores[best].max()) & (best < longest - 1)]
    return [summit(scores, at) for at in best[np.argsort(-scores[best])][:_MAX_ALIKE].tolist()]


def _solve(normal: Floats, moments: Floats) -> Floats:
    scale = (normal.diagonal() + TINY) ** -0.5
    return scale * np.linalg.solve(
        normal * np.outer(scale, scale) + 1e-6 * np.eye(scale.size), scale * moments
    )


def _padded(size: int) -> int:
    return 2 * int(fft.next_fast_len(size, real=True))


def _frequencies(size: int) -> _Complexes:
    return np.asarray(_DAMPING / size + 2j * np.pi * fft.rfftfreq(_padded(size)))


def _to_laplace(values: Floats) -> _Complexes:
    padded = np.pad(values, (0, _padded(values.size) - values.size), "linear_ramp")
    return np.asarray(fft.rfft(padded * np.exp(-_DAMPING / values.size * np.arange(padded.size))))


def _from_laplace(spectrum: _Complexes, size: int) -> Floats:
    return np.asarray(fft.irfft(spectrum)[:size] * np.exp(_DAMPING / size * np.arange(size)))
