"""Fits a trace behind real electronics: what they added is measured on a first fit, undone, and all refitted.

Interference, reflections and undershoot come first, since they also move the pulses. The drift of the periods
is undone last, by resampling. The constants were chosen on simulated traces.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from unlap.decoding.icd.interference import Interference, fit_interference
from unlap.decoding.icd.matching_pursuit import PulseTrainFit
from unlap.decoding.icd.pulses import PERIOD
from unlap.decoding.icd.response import Gaps, Response, fit_response
from unlap.decoding.icd.scan import Expectation
from unlap.decoding.icd.timing import measure_drift
from unlap.decoding.icd.train import Train
from unlap.decoding.lines import hann, named
from unlap.model.arrays import Floats
from unlap.model.constants import TINY
from unlap.model.notes import Note
from unlap.peaks.signal import median, robust_spread

_MAX_FITS = 7  # bounds the time
_SETTLED = 0.15  # a change of the trace under this share of its noise is not worth another fit
_DRIFT_SIGMAS, _DRIFT_SETTLED = 4.0, 2.0  # a drift's significance, and that of a further step
_DOUBTFUL_SIGMAS = 1.5  # a drift that is not undone widens the errors by what it has beyond this
_CLIPPED_SHIFT = 0.03  # the error of a pulse's time, in widths, if all of it were clipped
_SLOWEST_TONE = 0.02  # in cycles to a pulse's width; the baseline follows anything slower
_GHOST_SHARE = 0.5  # of a train's harmonics' amplitude: the trace has less than this of a ghost's
_NOTED_SHARE = 0.03  # of the greatest reflection: a note leaves out smaller ones
_START_SAMPLES = 2**16  # the start of a longer trace shows its echoes and ghosts well enough, in less memory
_STIFF_KNOTS = 4.0  # the spacing of the gaps' baseline, in pulse widths
_MIN_GAPS = 0.3  # the share of the usable samples that the weaker trains must leave clear
_TALL_SIGMAS = 20.0  # pulses of this height are known better from the trace than from their model
_SKEW_QUANTILE = 0.998  # second differences are clipped here, so that spikes do not decide the polarity


@dataclass(frozen=True, slots=True, eq=False)
class Electronics:
    """This is what stands between the ions and the trace. The periods grow by the share `drift` over it."""

    interference: Interference
    response: Response
    drift: float = 0.0

    def undo(self, trace: Floats) -> Floats:
        undone = self.response.apply(
            trace - self.interference.signal if self.interference.tones else trace, -1
        )
        if not self.drift:
            return undone
        return np.asarray(ndimage.map_coordinates(undone, [self.times(trace.size)], order=5, mode="nearest"))

    def redo(self, pulses: Floats) -> Floats:
        """Return what the fitted pulses look like in the trace."""
        return self.response.apply(self.drifted(pulses))

    def drifted(self, values: Floats) -> Floats:
        if not self.drift:
            return values
        at = np.arange(values.size)
        steady = np.interp(at, self.times(values.size), at)
        return np.asarray(ndimage.map_coordinates(values, [steady], order=5, mode="nearest"))

    def times(self, size: int) -> Floats:
        """Return the time in the trace of each sample of one with no drift."""
        at = np.arange(size)
        return np.asarray(at * (1 + self.drift / 2 * at / size))

    def notes(self, bin_ns: float, volts_per_ion: float) -> tuple[str, ...]:
        notes = []
        if self.interference.tones:
            tones = [
                f"{ions * volts_per_ion * 1e6:.3g} uV at {cycles / bin_ns * 1e3:.4g} MHz"
                for ions, cycles in self.interference.tones
            ]
            notes.append(Note("interference", f"interference of {named(tones)} was taken off"))
        if self.response.echoes.size:
            echoes = sorted(self.response.echoes.tolist(), key=lambda echo: -abs(echo[0]))
            echoes = [echo for echo in echoes if abs(echo[0]) > _NOTED_SHARE * abs(echoes[0][0])]
            listed = named([f"{share:.1%} after {delay * bin_ns:.0f} ns" for share, delay in echoes])
            text = f"a reflection of {listed} was taken off each pulse; check the cable's termination"
            notes.append(Note("reflection", text))
        if droop := self.response.droop:
            rate = droop + self.response.leak
            text = (
                f"the amplifier undershoots by {droop / rate:.0%} of each pulse's area, with a time "
                f"constant of {bin_ns * 1e-3 / rate:.3g} us, which was undone"
            )
            notes.append(Note("undershoot", text))
        if self.drift:
            text = (
                f"the periods drift by {self.drift * 1e6:+.0f} ppm over the trace; each m/z is that at "
                "its start, and its error includes the drift"
            )
            notes.append(Note("period_drift", text))
        return tuple(notes)


@dataclass(frozen=True, slots=True, eq=False)
class RestoredFit:
    """This is the last fit, of the trace times `sign`. Each period is in doubt by a share `period_error`."""

    found: PulseTrainFit
    electronics: Electronics
    sign: int
    period_error: float
    is_settled: bool


def fit_restored(
    trace: Floats, is_clipped: bool, periods: tuple[float, float], expect: Expectation, longest_echo: int
) -> RestoredFit:
    """Fit a trace, in ions of either sign, until what its electronics added no longer changes."""
    noise = robust_spread(np.diff(trace)) / np.sqrt(2)
    strong = fit_interference(trace, np.ones(trace.size), _SLOWEST_TONE / expect.width(periods[0]), noise)
    if (sign := _polarity(trace - strong.signal)) < 0:
        trace, strong = -trace, replace(strong, signal=-strong.signal)
    electronics = Electronics(strong, Response())
    usable = np.where((trace == trace.max()) & is_clipped, 0.0, 1.0)
    undone = electronics.undo(trace)
    for fits in range(1, _MAX_FITS + 1):
        moved = usable
        if electronics.drift:
            moved = np.interp(electronics.times(trace.size), np.arange(trace.size), usable, right=0) // 1
        found = PulseTrainFit(undone, moved, periods, expect)
        if np.ptp(undone) > 0:
            found.run()
        drift, drift_sigma = measure_drift(found.trains, found.residual, found.weights)
        if fits == _MAX_FITS:
            break
        whole, weights = _filled(trace, usable, found, electronics)
        better = _measured(whole, weights, found, electronics, longest_echo)
        change = better.undo(whole) - electronics.undo(whole)
        step = max(round(expect.width(periods[1])), 1)
        if np.std(change[step:] - change[:-step]) < _SETTLED * found.noise:
            if abs(drift) < (_DRIFT_SETTLED if electronics.drift else _DRIFT_SIGMAS) * drift_sigma:
                break
            better = replace(better, drift=electronics.drift + drift)
        electronics, undone = better, better.undo(whole)
    doubt2 = max(drift**2 - (_DOUBTFUL_SIGMAS * drift_sigma) ** 2, 0) / 4
    if electronics.drift:  # the calibration may hold at any time in the trace, so the periods' spread counts
        doubt2 += electronics.drift**2 / 12 + drift_sigma**2 / 4
    if found.trains:
        hidden = np.abs(found.pulses[moved == 0]).sum() / max(np.abs(found.pulses).sum(), TINY)
        doubt2 += (_CLIPPED_SHIFT * hidden * found.trains[0].width(0.5) / trace.size) ** 2
    return RestoredFit(found, electronics, sign, float(np.sqrt(doubt2)), fits < _MAX_FITS)


def _filled(trace: Floats, usable: Floats, found: PulseTrainFit, last: Electronics) -> tuple[Floats, Floats]:
    """Return the trace and its weights. The fit replaces the bad samples, which a filter would spread."""
    is_bad, weights = found.weights == 0, found.weights
    if last.drift:
        at, times = np.arange(trace.size), last.times(trace.size)
        is_bad, weights = np.interp(at, times, is_bad) > 0, np.interp(at, times, weights)
    if is_bad.any():
        filled = np.where(is_bad, trace - last.redo(found.residual * (found.weights == 0)), trace)
        trace = np.where(usable > 0, filled, np.maximum(filled, trace))
    return trace, weights * ~is_bad


def _measured(
    trace: Floats, weights: Floats, found: PulseTrainFit, last: Electronics, longest_echo: int
) -> Electronics:
    """Measure the interference and the response afresh, beside the pulses that were `found` behind `last`.

    The `weights` are set to 0 under those pulses.
    """
    width = found.trains[0].width(0.5) if found.trains else found.expect.width(found.periods[0])
    trains = sorted(found.trains, key=lambda train: -train.drawn.max(initial=0))
    clear, tall, widest = weights > 0, np.zeros(trace.size, bool), width
    lobes, shift = (
        np.zeros(trace.size),
        np.rint(last.times(trace.size)).astype(np.int32).clip(0, trace.size - 1),
    )
    periods = []
    for train, is_ghost in zip(trains, _may_be_ghosts(trace, trains), strict=True):
        lobe = train.lobe()
        at = shift[train.at[lobe]]
        if not is_ghost:
            periods.append(train.values[PERIOD])
            lobes[train.at[lobe]] += train.drawn[lobe]
        if np.count_nonzero(clear) - np.count_nonzero(clear[at]) > _MIN_GAPS * np.count_nonzero(weights):
            clear[at], widest = False, max(widest, train.width(0.5))
            tall[at] |= not is_ghost and train.drawn.max(initial=0) > _TALL_SIGMAS * found.noise
    others, weights = trace - last.redo(lobes), np.multiply(weights, clear, out=weights)
    interference = fit_interference(others, weights, _SLOWEST_TONE / width, found.noise, periods)
    part = slice(_START_SAMPLES)
    if not (lobes[part].any() and clear[part].any()):
        return replace(last, interference=interference)
    gaps, model = Gaps(clear[part], _STIFF_KNOTS * np.sqrt(width * widest)), last.drifted(lobes)[part]
    quiet, longest = trace[part] - interference.signal[part], min(longest_echo, _START_SAMPLES // 4)
    response = fit_response(quiet, gaps, model, tall[part], width, longest, last.response)
    return Electronics(interference, response, last.drift)


def _may_be_ghosts(trace: Floats, trains: list[Train]) -> list[bool]:
    """Mark each train whose harmonics are mostly missing from the trace, less the taller trains.

    A ghost that keeps step with a tone has only that tone.
    """
    start = trace[:_START_SAMPLES]
    size, window = fft.next_fast_len(start.size, real=True), hann(start.size)
    scale = np.ptp(start) or 1.0  # so that single precision, which is twice as fast, holds the values

    def transform(values: Floats) -> NDArray[np.complex64]:
        return np.asarray(fft.rfft((values / scale * window).astype(np.float32), size))

    left, marks = transform(start - start.mean()), []
    for train in trains:
        own, period = transform(train.signal(trace.size)[: start.size]), train.values[PERIOD]
        ranks = np.arange(1, max(period / train.width(0.5) / 2, 2))
        at = np.rint(ranks * size / period).astype(int).clip(0, own.size - 1)
        marks.append(bool(median(np.abs(left[at]) - _GHOST_SHARE * np.abs(own[at])) < 0))
        left = left if marks[-1] else left - own
    return marks


def _polarity(values: Floats) -> int:
    """Return the pulses' sign. Being narrow, they skew the second differences, which a baseline does not."""
    skews = []
    for lag in (3, 9, 27):
        if values.size > 2 * lag:
            bends = 2 * values[lag:-lag] - values[: -2 * lag] - values[2 * lag :]
            rank = round(_SKEW_QUANTILE * (bends.size - 1))
            limit = np.partition(np.abs(bends), rank)[rank]
            if (spread := float(bends.clip(-limit, limit, out=bends).std())) > 0:
                bends /= spread
                skews.append(float(bends * bends @ bends) / bends.size)
    return -1 if sum(skews) < 0 else 1
