"""Runs the `fit` method, which turns a trace's fitted pulse trains into ions.

The constants were chosen on simulated traces.
"""

import numpy as np

from unlap.config.instrument import Instrument
from unlap.decoding.icd.matching_pursuit import MAX_TRAINS, THRESHOLD
from unlap.decoding.icd.pulses import AREA, FADING, PERIOD, STEPS
from unlap.decoding.icd.restore import fit_restored
from unlap.decoding.icd.result import DecodedTrace, TraceIon, trace_setup
from unlap.decoding.icd.scan import Expectation
from unlap.decoding.icd.timing import share_delay, time_train
from unlap.decoding.icd.train import Train
from unlap.model.arguments import checked
from unlap.model.notes import Note
from unlap.model.spectrum import Spectrum
from unlap.peaks.signal import clipping_note

_LONGEST_ECHO_NS = 3000.0  # the round trip in 300 m of cable


@checked
def fit_trace(trace: Spectrum, instrument: Instrument) -> DecodedTrace:
    """Find the ions in a pick-up `trace`, in volts, by fitting a train of pulses for each.

    The `instrument` needs an [icd] section.

    >>> instrument = unlap.load_instrument("multum-icd")
    >>> trace = unlap.simulate_spectra(instrument, {"N2+": 300}, pickup=True)[0].data
    >>> [round(ion.mz, 2) for ion in unlap.fit_trace(trace, instrument).ions]
    [28.01]
    """
    analyzer, icd, periods_us = trace_setup(trace, instrument)
    step_us, clipping = trace.bin_ns * 1e-3, clipping_note(trace.values) + clipping_note(-trace.values)
    periods = (periods_us[0] / step_us, periods_us[1] / step_us)
    start = (analyzer.t0_us - trace.start_us) / step_us
    expect = Expectation(icd.pickup_fraction, icd.tube_fraction, start, 0.0, 1.0)
    longest_echo = int(np.clip(_LONGEST_ECHO_NS / trace.bin_ns, periods[0], len(trace) // 4))
    restored = fit_restored(
        trace.values / abs(icd.volts_per_ion), bool(clipping), periods, expect, longest_echo
    )
    found, electronics = restored.found, restored.electronics
    timings, ions = share_delay([time_train(train, len(trace)) for train in found.trains]), []
    for train, timing in zip(found.trains, timings, strict=True):
        period = float(timing.values[1])
        sigma = float(np.sqrt(timing.covariance[1, 1] + (restored.period_error * period) ** 2))
        mz, resolving = (period * step_us / analyzer.b_us) ** 2, float(len(trace) / 2 / train.width(1))
        # However an amplifier smears a pulse, its area is the ions' number times their time in the tube.
        count, count_sigma = (area / (icd.tube_fraction * period) for area in _first_area(train, len(trace)))
        ions.append(TraceIon(mz, 2 * mz * sigma / period, period * step_us, count, count_sigma, resolving))
    volts = restored.sign * abs(icd.volts_per_ion)
    fitted = trace.values - electronics.redo(found.residual) * volts
    columns = {
        "time_us": trace.tof_us,
        "volts": trace.values,
        "baseline": fitted - electronics.redo(found.pulses) * volts,
        "fit": fitted,
    }
    notes = (*trace.notes, *clipping, *electronics.notes(trace.bin_ns, abs(icd.volts_per_ion)))
    if not restored.is_settled:
        text = "what the electronics add could not be taken off in full, so a weak ion may be missed or false"
        notes += (Note("weak_signal", text),)
    if len(ions) >= MAX_TRAINS:
        notes += (Note("list_truncated", f"only the {MAX_TRAINS} strongest ions were fitted"),)
    pulse = _describe(found.trains[0], timings[0].values[0] - start, trace) if ions else {}
    low, high = ((period_us / analyzer.b_us) ** 2 for period_us in periods_us)
    limit = 2 * THRESHOLD * found.noise / np.sqrt(icd.tube_fraction * len(trace))
    ions.sort(key=lambda ion: ion.mz)
    shared_ppm = 0.0 if electronics.drift else 2e6 * restored.period_error
    return DecodedTrace(ions, columns, notes, pulse, float(limit), (low, high), shared_ppm)


def _first_area(train: Train, size: int) -> tuple[float, float]:
    """Return the first pulse's area and its error, which is doubled if the shape was free."""
    u = float(train.centres(size)[0]) / size
    # The shape's own change over the trace is followed only as far as a straight line.
    whole = float((train.shape[:, 0] + train.shape[:, 1] * (2 * max(u, 0) - 1)).sum()) / STEPS
    area = train.values[AREA] * np.exp(-train.values[FADING] * u) * whole
    return float(area), float(np.sqrt(train.covariance[AREA, AREA]) * (2 if train.detail >= 0 else 1))


def _describe(train: Train, delay: float, trace: Spectrum) -> dict[str, float]:
    passes = len(trace) / train.values[PERIOD]
    return {
        "delay_ns": float(delay * trace.bin_ns),
        "fwhm_ns": float(train.width(0.0) * trace.bin_ns),
        "loss_per_lap": float(1 - np.exp(-train.values[FADING] / passes)),
        "widening_ns_per_lap": float((train.width(1.0) - train.width(0.0)) * trace.bin_ns / passes),
    }
