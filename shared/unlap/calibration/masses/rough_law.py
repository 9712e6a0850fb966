"""Stands in for the instrument file: a law that holds at the one lap count of the spectra."""

import math
from collections.abc import Sequence

import numpy as np

from unlap.calibration.masses.runs import FittedRun
from unlap.calibration.masses.wanted import WantedIon
from unlap.config.instrument import Analyzer
from unlap.config.law_errors import ASSUMED_T0_SHARE
from unlap.model.errors import InputError

UNKNOWN_T0_US = 2.0  # the uncertainty of a t0 that is taken as 0; ISOLTRAP's public sheet has 1.7 us
_DRIFT, _MATCH_SIGMAS = 1e-5, 4.0  # between the runs of two references, and how far their ratio may be off
_MAX_TRIED = 30  # so many of a spectrum's strongest peaks may be a reference
_AXIS_SIGMA, _AXIS_FWHM = 5e-4, 5e-3  # in ns per us of flight: 1 ppm of m/z, and a width of ten times that
_PLACE_WIDTHS, _LEAST_PLACE = 0.1, 2e-7  # a peak's chosen error: in widths, and at least this share


def straight_law(a_us: float, t0_sigma_us: float = UNKNOWN_T0_US) -> Analyzer:
    return Analyzer(a_us=a_us, b_us=0.0, t0_sigma_ns=t0_sigma_us * 1e3)


def axis_law(axis_us: float, mz: float) -> Analyzer:
    """Return the law of an m/z axis. Its writer took t0 off, as well as an instrument file would have."""
    flight_us = axis_us * math.sqrt(mz)
    law = straight_law(axis_us, ASSUMED_T0_SHARE * flight_us)
    # A listed peak has no error, and the axis may have no real times, so it is taken to be good to 1 ppm.
    errors = {"timing_sigma_ns": flight_us * _AXIS_SIGMA, "peak_fwhm_ns": flight_us * _AXIS_FWHM}
    return law.model_copy(update=errors)


def law_from_references(runs: Sequence[FittedRun], wanted: Sequence[WantedIon]) -> Analyzer:
    """Take the scale from a peak that the user named, or from the pair that has the references' ratio."""
    for one in wanted:
        for run in runs:
            if (row := one.peak_in(run, None)) is not None:
                return straight_law(float(run.peaks.tof_us[row]) / math.sqrt(one.ion.mz))
    first, second = wanted[0], wanted[1] if len(wanted) > 1 and wanted[1].is_reference else None
    if second is None:
        raise InputError(
            "masses from flight times need --instrument, or two references, or the reference's peak, as in "
            f"--reference {first.name}@tallest"
        )
    rows = []
    for i, run in enumerate(runs):
        areas = np.nan_to_num(run.peaks.intensity, nan=1.0) + 1e-300
        for row in np.argsort(-areas)[:_MAX_TRIED]:
            rows.append(
                (i, run.peaks.tof_us[row], np.nan_to_num(run.peaks.fwhm_ns[row]), areas[row] / areas.max())
            )
    run_of, tof_us, fwhm_ns, strength = np.array(rows).T
    ratio = math.sqrt(second.ion.mz / first.ion.mz)
    own_us = np.maximum(_PLACE_WIDTHS * fwhm_ns * 1e-3, _LEAST_PLACE * tof_us)
    sigma_us = np.hypot(UNKNOWN_T0_US * (1 - ratio), own_us)[:, None]
    sigma_us = np.hypot(sigma_us, _DRIFT * tof_us * (run_of[:, None] != run_of))
    z = (tof_us - ratio * tof_us[:, None]) / sigma_us
    fits = (np.abs(z) < _MATCH_SIGMAS) & (tof_us[:, None] > 0) & ~np.eye(tof_us.size, dtype=bool)
    if not fits.any():
        raise InputError(
            f"no two peaks have the flight times of {first.name} and {second.name} after equal laps; "
            "give --instrument with --laps, or check the names"
        )
    weights = fits * np.exp(-(z**2) / 2) / sigma_us * strength[:, None] * strength
    return straight_law(float(tof_us[np.argmax(weights.max(axis=1))]) / math.sqrt(first.ion.mz))
