"""Turns an injection's chromatograms into one row of signals, and validates each gas on its whole peak."""

import math
from dataclasses import dataclass, field

import numpy as np

from unlap.config.instrument import Instrument
from unlap.model.arrays import Bools, Floats, Records, number_or_none
from unlap.model.chromatograms import (
    HIDDEN,
    LOCKED,
    MISSING,
    NEAR_SWITCH,
    PARTIAL,
    PLAIN_SIGMAS,
    SATURATED,
    UNLISTED,
    Chromatograms,
    ElutedPeak,
    PeakFlag,
)
from unlap.model.constants import FWHM_PER_SIGMA
from unlap.model.signals import STATUSES, Signals
from unlap.quantify.injections.shape import GAP_STEPS, Gaussian, Integral, filled, find, integral, under_limit

# All of these are choices. tests/unlap/quantify/test_injections.py tries them on simulated peaks.
FOUND_SIGMAS = 4.0  # noise does that in about one window of 1,000
_SHOWN_SIGMAS = 2.0  # with which one condition bears out a peak that all together show
_LEAST_TRANSMISSION = 0.1  # a condition with less of the best one's area has lost the ion
_MAX_OFF_WIDTHS = 0.5  # how far the counts may centre from the target's place in the spectrum
_MAX_OUTSIDE = 0.05  # the share of a peak that may lie outside its window
_MIN_LOST, _MAX_LOST = 1e-4, 0.35  # shares of a peak in lost cycles: to be flagged, and to give no value
_MAX_GAP_SIGMAS = 1.5  # the longest gap in a peak that the Gaussian may bridge
_LOST_ERROR, _UNLISTED_ERROR = 0.2, 0.5  # how well the Gaussian stands in for either, as a share
_FOOT_SHARE, _UNSEEN_TAIL = 0.0014, 0.02  # if the cycles end within 3 sigmas, so much may follow in a tail
_CORE_SIGMAS = 2.5  # a condition must be clear for so long on either side of the apex
_BLIND_STEPS = 2  # a longer gap may hide a whole peak
_MIN_CYCLES = 5  # a Gaussian on a line has five parameters
_MEDIAN_CHI2 = 0.455  # the median of chi-square with one degree of freedom
_FLANK = (0.1, 0.8)  # a cycle between these chosen shares of the top lies on a flank
_TOP, _MIN_TOP, _FLAT_SHARE = 0.93, 4, 0.65
"""A top is flat if 4 cycles lie above 93% of it, and are 65% of those above half. A Gaussian has 32%."""


@dataclass(slots=True, eq=False)
class _Areas:
    """One target's areas by condition, with what is known of its peak."""

    peak: ElutedPeak
    value: Floats
    sigma: Floats
    floor: Floats = field(default_factory=lambda: np.array(np.nan))


@dataclass(frozen=True, slots=True, eq=False)
class _Fit:
    """A peak's shape, its cycles with the unlisted ones filled in, and the shape's area by condition."""

    shape: Gaussian
    values: Floats
    variances: Floats
    area: Floats
    sigma: Floats


@dataclass(frozen=True, slots=True, eq=False)
class _Trace:
    """One target's slices, by cycle and condition. `limit` is the least area that is listed."""

    name: str
    time: Floats
    slices: Records
    limit: Floats
    step: float
    is_locked: bool

    def has(self, bits: int) -> Bools:
        return np.asarray(self.slices["state"] & bits != 0)

    def core(self, shape: Gaussian) -> Bools:
        return np.abs(self.time - shape.centre) <= _CORE_SIGMAS * shape.sigma + self.step

    @property
    def values(self) -> Floats:
        return np.asarray(self.slices["value"], float)

    def variances(self, values: Floats) -> Floats:
        """Return the stated variances. Where none is stated, the scatter of neighbouring cycles stands in."""
        stated = np.where(self.has(UNLISTED | MISSING), np.nan, self.slices["sigma"].astype(float) ** 2)
        if not np.isnan(stated).any():
            return stated
        counted = (self.limit == np.rint(self.limit)) & (self.values == np.rint(self.values)).all(axis=0)
        scatter = np.zeros(values.shape[1])
        if len(values) > 2:  # a second difference has 6 times the variance of a value
            scatter = np.median(np.diff(values, 2, axis=0) ** 2, axis=0) / (6 * _MEDIAN_CHI2)
        unknown = np.where(counted, values.clip(0), np.maximum(scatter, self.limit**2 / 12))
        return np.where(np.isnan(stated), unknown, stated)

    def without_value(self, status: str, flag: PeakFlag = "") -> _Areas:
        nothing = np.full(self.limit.size, np.nan)
        return _Areas(ElutedPeak(self.name, status, flag), nothing, nothing)


def integrate(
    time: float, chromatograms: Chromatograms, instrument: Instrument
) -> tuple[Signals, tuple[ElutedPeak, ...]]:
    """Return the signals of the injection at `time`, and its peaks.

    A target with a window gives its peak's area, in the slices' unit times seconds. One without gives its
    mean over the chromatogram.
    """
    injection = instrument.injection
    assert injection is not None
    after_s, slices = chromatograms.time - time, chromatograms.slices
    step = float(np.median(np.diff(after_s))) if after_s.size > 1 else injection.length_s
    locked = (slices["state"] & LOCKED != 0).any(axis=(1, 2))
    locks = [target.formula for target in instrument.targets if target.lock]
    kept = (slices["state"] & PARTIAL == 0).all(axis=(1, 2)) & ~np.isnan(slices["value"]).any(axis=(1, 2))
    if set(locks) - injection.windows.keys() and locked.size and (locked[0] or locked[-1]):
        kept &= locked  # a steady lock is missed only when the source or the analyzer fails
    limit, found = _limits(slices), []
    for i, name in enumerate(chromatograms.names):
        start, end = injection.reach(name) if name in injection.windows else (0, injection.length_s)
        which = kept & (after_s >= start) & (after_s < end)
        trace = _Trace(name, after_s[which], slices[which, i], limit, step, not locks or bool(locked.any()))
        with np.errstate(divide="ignore", invalid="ignore"):
            found.append(
                _eluted(trace, injection.windows[name]) if name in injection.windows else _steady(trace)
            )
    floor = np.fmin.reduce([np.broadcast_to(areas.floor, limit.shape) for areas in found])
    signals = Signals(
        chromatograms.names,
        chromatograms.conditions,
        np.array([time]),
        np.array([[areas.value for areas in found]]),
        np.array([[areas.sigma for areas in found]]),
        floor[None],
        np.array([[STATUSES.index(areas.peak.status) for areas in found]], np.int64),
        np.array([[areas.peak.flag == "saturated" for areas in found]]),
    )
    return signals, tuple(areas.peak for areas in found)


def _limits(slices: Records) -> Floats:
    """Return the least area that each condition lists: the peak finder's limit, or else the least seen."""
    unlisted, values = slices["state"] & UNLISTED != 0, slices["value"].astype(float)
    stated = np.where(unlisted, slices["sigma"], np.inf).astype(float)
    seen = np.where(~unlisted & (values > 0), values, np.inf).min(axis=(0, 1), initial=np.inf)
    limit = np.fmin.reduce(stated, axis=(0, 1), initial=np.inf)
    return np.where(np.isfinite(limit), limit, np.where(np.isfinite(seen), seen, 1.0))


def _eluted(trace: _Trace, window: tuple[float, float]) -> _Areas:
    """Look for a target's peak in its window, and measure it if it stands out."""
    time, step = trace.time, trace.step
    if time.size < _MIN_CYCLES:
        return trace.without_value("unconfirmed", "lost cycles")
    clear = np.asarray(~(trace.has(MISSING).all(axis=0) | trace.has(HIDDEN).all(axis=0)))
    values = trace.values * clear
    shape = find(time, values.sum(axis=1), window, step)
    if not (clear := clear & ~trace.has(HIDDEN)[trace.core(shape)].any(axis=0)).any():
        return trace.without_value("unconfirmed")
    if (unlisted := trace.has(UNLISTED | MISSING) & clear & (trace.limit != 1)).any():
        shape, values = filled(shape, time, values, unlisted, trace.limit, window, step)
    variances, fitting = trace.variances(values), shape.fitting(time)
    fit = _Fit(shape, values, variances, fitting @ values, np.sqrt(fitting**2 @ variances))
    if (height := _sigmas(fit.area[clear].sum(), (fit.sigma[clear] ** 2).sum())) >= FOUND_SIGMAS:
        areas = _measured(trace, window, fit, clear)
        fwhm_s = shape.sigma * FWHM_PER_SIGMA
        areas.peak = areas.peak._replace(height=height, retention_s=shape.centre, fwhm_s=fwhm_s)
    elif any(end - start > _BLIND_STEPS * step for start, end in _gaps(time, window, step)):
        areas = trace.without_value("unconfirmed", "lost cycles")
    else:
        areas = trace.without_value("absent")
    noise = np.sqrt(fitting @ fitting * np.median(variances, axis=0))
    areas.floor = FOUND_SIGMAS * noise + trace.limit * step
    return areas


def _measured(trace: _Trace, window: tuple[float, float], fit: _Fit, clear: Bools) -> _Areas:
    """Integrate a peak in the conditions that show it `clear`, unless it is cut, lost or saturated."""
    shape, gaps = fit.shape, _gaps(trace.time, window, trace.step)
    lost, total = sum(shape.share(*gap) for gap in gaps), integral(shape, trace.time)
    flag: PeakFlag = "lost cycles" if lost > _MIN_LOST or (total is None and gaps) else ""
    # Beside a long gap, the foot of a large peak can pass for the whole of a small one.
    near = (shape.centre - _CORE_SIGMAS * shape.sigma, shape.centre + _CORE_SIGMAS * shape.sigma)
    if lost > _MAX_LOST or any(
        end - start > _MAX_GAP_SIGMAS * shape.sigma and start < near[1] and end > near[0]
        for start, end in gaps
    ):
        return trace.without_value(_status(trace, clear, fit.area, fit.sigma), "lost cycles")
    if total is None or 1 - shape.share(*window) > _MAX_OUTSIDE:
        return trace.without_value(_status(trace, clear, fit.area, fit.sigma), flag or "cut off")
    weights = total.weights
    area = weights @ fit.values + fit.area * (1 - weights @ shape.at(trace.time))
    counting = np.sqrt(weights**2 @ fit.variances)
    # Counts that centre far from the place are another ion's, whose flank reaches in.
    clear = clear & (
        np.abs(weights @ trace.slices["moment"]) <= _MAX_OFF_WIDTHS * np.abs(area) + 3 * counting
    )
    status = _status(trace, clear, fit.area, fit.sigma)
    sigma = np.hypot(counting, _assumed(trace, fit, total, area, lost))
    full = trace.has(SATURATED)[trace.core(shape)].any(axis=0) | _is_flat(fit.values)
    if clear.any() and full[clear].all():
        flag = "saturated"
    area, sigma = np.where(clear & ~full & (status != "failed"), [area, sigma], np.nan)
    first, last = total.levels @ trace.values[:, clear if clear.any() else slice(None)].mean(axis=1)
    baseline = total.ends[0], float(first), total.ends[1], float(last)
    return _Areas(ElutedPeak(trace.name, status, flag, *_mean(area, sigma), baseline=baseline), area, sigma)


def _assumed(trace: _Trace, fit: _Fit, total: Integral, area: Floats, lost: float) -> Floats:
    """Return the error that an area has from what its cycles do not show."""
    shape, time, rest = fit.shape, trace.time, fit.values - np.outer(fit.shape.at(trace.time), fit.area)
    # A Gaussian that is sampled at steps of d sums to its area within 2 exp(-2 (pi sigma / d)^2).
    coarse = math.sqrt(2) * math.exp(-2 * (math.pi * shape.sigma / trace.step) ** 2)
    unseen = _UNSEEN_TAIL * (shape.share(total.ends[1], math.inf) > _FOOT_SHARE)
    unlisted = _UNLISTED_ERROR * total.weights @ (fit.values - trace.values)
    on_tail = np.maximum((total.doubt @ rest) ** 2 - 4 * total.doubt**2 @ fit.variances, 0)  # beyond chance
    # What the Gaussian leaves is drawn straight across a gap, and half of that may be wrong.
    waits, misfit = np.diff(time), np.abs(rest - np.median(rest, axis=0))
    bridged = (waits > GAP_STEPS * trace.step) & (time[:-1] >= total.ends[0]) & (time[1:] <= total.ends[1])
    across = (waits - trace.step) * bridged @ (misfit[:-1] + misfit[1:]) / 4
    share = math.hypot(coarse, _LOST_ERROR * lost, unseen)
    return np.asarray(np.sqrt((share * area) ** 2 + unlisted**2 + on_tail + across**2))


def _steady(trace: _Trace) -> _Areas:
    """Return the mean of a target that has no window, over the cycles that show it clear."""
    used = ~trace.has(HIDDEN)
    clear = (2 * used.sum(axis=0) > trace.time.size) & ~trace.has(MISSING).all(axis=0)
    if not clear.any():
        return trace.without_value("unconfirmed", "" if trace.time.size else "lost cycles")
    weights, values = used / np.maximum(used.sum(axis=0), 1), trace.values
    if (unlisted := trace.has(UNLISTED | MISSING)).any():
        values = np.where(unlisted, under_limit((weights * values).sum(axis=0), trace.limit), values)
    mean, sigma = (weights * values).sum(axis=0), np.sqrt((weights**2 * trace.variances(values)).sum(axis=0))
    if (height := _sigmas(mean[clear].sum(), (sigma[clear] ** 2).sum())) < FOUND_SIGMAS:
        return trace.without_value("absent")
    status, full = _status(trace, clear, mean, sigma), trace.has(SATURATED).any(axis=0)
    flag: PeakFlag = "" if (clear & ~full).any() else "saturated"
    mean, sigma = np.where(clear & ~full & (status != "failed"), [mean, sigma], np.nan)
    return _Areas(ElutedPeak(trace.name, status, flag, *_mean(mean, sigma), height), mean, sigma)


def _status(trace: _Trace, clear: Bools, area: Floats, sigma: Floats) -> str:
    """Judge a peak as a cycle's ion is judged: conditions with different laps must bear each other out."""
    heights = np.where(clear, area / np.maximum(sigma, 1e-100), 0)
    best, sure = heights.argmax(), clear & ~trace.has(NEAR_SWITCH).any(axis=0)
    if heights[best] >= PLAIN_SIGMAS and (area + 3 * sigma < _LEAST_TRANSMISSION * area[best])[sure].any():
        return "failed"
    laps = np.where(trace.has(MISSING), -1, trace.slices["lap"]).max(axis=0)[heights >= _SHOWN_SIGMAS]
    is_checked = laps.size > 1 and (np.ptp(laps) > 0 or laps[0] == 0)
    return "validated" if is_checked and trace.is_locked else "unconfirmed"


def _gaps(time: Floats, window: tuple[float, float], step: float) -> list[tuple[float, float]]:
    """Return the stretches of the window that lost cycles would have covered."""
    edges = np.concatenate(([min(window[0], time[0]) - step], time, [max(window[1], time[-1]) + step]))
    waits = np.diff(edges)
    waits[[0, -1]] -= step / 2  # the first and the last cycle may lie a whole step inside
    lost = np.flatnonzero(waits > GAP_STEPS * step).tolist()
    spans = ((max(edges[i] + step / 2, window[0]), min(edges[i + 1] - step / 2, window[1])) for i in lost)
    return [(float(start), float(end)) for start, end in spans if start < end]


def _is_flat(values: Floats) -> Bools:
    """Tell which conditions' peaks have a flat top between sloping flanks, as a clipped detector gives."""
    height = (values - values.min(axis=0)) / np.ptp(values, axis=0)
    top, sloping = (height > _TOP).sum(axis=0), ((height > _FLANK[0]) & (height < _FLANK[1])).sum(axis=0) >= 2
    equal = ((height == 1).sum(axis=0) >= 3) & (values.max(axis=0) > PLAIN_SIGMAS**3)
    return np.asarray(
        sloping & (equal | (top >= np.maximum(_MIN_TOP, _FLAT_SHARE * (height > 0.5).sum(axis=0))))
    )


def _sigmas(value: float, variance: float) -> float:
    return min(float(value / max(math.sqrt(variance), 1e-300)), 1e9) if value > 0 else 0.0


def _mean(value: Floats, sigma: Floats) -> tuple[float | None, float | None]:
    count = np.sum(~np.isnan(value))
    return number_or_none(np.nansum(value) / count), number_or_none(np.sqrt(np.nansum(sigma**2)) / count)
