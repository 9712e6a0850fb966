"""The extended spectrum: a pick-up trace gives each of the multiplier's peaks its lap."""

from dataclasses import asdict
from typing import Any

import numpy as np

from unlap.decode import as_half_cycle
from unlap.icd.result import DecodedTrace
from unlap.laps.assign import assign
from unlap.model.arrays import Floats
from unlap.model.instrument import Condition, Instrument, make_condition
from unlap.model.law import FlightLaw
from unlap.model.spectrum import Acquisition, Peaks, Spectrum
from unlap.peaks.find import find_peaks

_TRACE, _MULTIPLIER = "pick-up", "multiplier"
_WIDTHS = 3


def extend(
    trace: DecodedTrace, spectrum: Spectrum, eject_us: float, instrument: Instrument
) -> tuple[list[dict[str, Any]], dict[str, Floats]]:
    """The trace's ions, with `lap`, `tof_us` and `status`, and the multiplier's peaks on true m/z.

    An ion that the two validate takes their joint m/z. Any other keeps the trace's.
    """
    periods, peaks = as_half_cycle(trace, instrument)[1], find_peaks(spectrum)
    cycle = [
        Acquisition(Condition(name=_TRACE, pickup=True), periods),
        Acquisition(make_condition(_MULTIPLIER, eject_us), peaks),
    ]
    rows = [asdict(ion) | {"lap": None, "tof_us": None, "status": "unconfirmed"} for ion in trace.ions]
    flights = []
    for ion in assign(cycle, instrument).ions:
        found = {peak.condition: peak for peak in ion.peaks}
        if len(found) == 2:
            row, peak = rows[int(np.searchsorted(periods.tof_us, found[_TRACE].tof_us))], found[_MULTIPLIER]
            row |= {"lap": peak.lap, "tof_us": peak.tof_us, "status": ion.status}
            if ion.status == "validated":
                row |= {"mz": ion.mz, "mz_sigma": ion.mz_sigma}
                flights.append((peak.tof_us, peak.lap))
    return rows, unwrap(spectrum, peaks, flights, instrument.require_analyzer().law)


def unwrap(
    spectrum: Spectrum, peaks: Peaks, flights: list[tuple[float, int]], law: FlightLaw
) -> dict[str, Floats]:
    """The samples of each (tof_us, lap) peak, up to halfway to the next, on the m/z that its lap gives."""
    borders = np.concatenate(([-np.inf], (peaks.tof_us[1:] + peaks.tof_us[:-1]) / 2, [np.inf]))
    times, parts = spectrum.tof_us, [np.zeros((2, 0))]
    for tof_us, lap in flights:
        i = int(np.searchsorted(peaks.tof_us, tof_us))
        reach_us = _WIDTHS * peaks.fwhm_ns[i] * 1e-3
        span = slice(
            *np.searchsorted(
                times, (max(tof_us - reach_us, borders[i]), min(tof_us + reach_us, borders[i + 1]))
            )
        )
        parts.append(np.array([law.mz(times[span], lap), spectrum.values[span]]))
    mz, values = np.hstack(parts)
    order = np.argsort(mz, kind="stable")
    return {"mz": mz[order], "intensity": values[order]}
