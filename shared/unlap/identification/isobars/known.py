"""This module holds the peaks that the user has named, and checks those names."""

import math
from dataclasses import replace

import numpy as np

from unlap.identification.isobars.options import NamingSetting
from unlap.identification.isobars.posterior import weigh
from unlap.identification.isobars.report import NamingReport
from unlap.model.errors import InputError
from unlap.model.formula import Formula, parse_formula
from unlap.model.notes import Note
from unlap.model.spectrum import Peaks

_MAX_KNOWN_DRIFT = 0.02  # a known peak further off than this has the wrong name or the wrong lap count
_KNOWN_REACH_US = 0.05  # a time that is written to a tenth of a microsecond still finds its peak
_REFUTED = 0.02  # a name that keeps less of its probability, though it is expected, is set aside
_CLASH_SIGMAS = 8.0  # two known peaks that disagree by more cannot both be right


def known_peaks(
    found: Peaks, setting: NamingSetting, known: dict[Formula, float | None]
) -> dict[int, Formula]:
    """Return the ion of each peak that the user named. A time must lie within a width of its peak."""
    named: dict[int, Formula] = {}
    for ion, tof_us in known.items():
        if tof_us is None and len(found) > 1 and np.isnan(found.intensity).any():
            raise InputError(f"the peaks have no intensities, so give the time of {ion.spelling}")
        at = int(np.argmax(found.intensity) if tof_us is None else np.argmin(abs(found.tof_us - tof_us)))
        gaps_us = np.diff(found.tof_us, prepend=-np.inf, append=np.inf)[at : at + 2]
        reach_us = min(max(np.nan_to_num(found.fwhm_ns[at]) * 1e-3, _KNOWN_REACH_US), gaps_us.min() / 2)
        if tof_us is not None and not abs(found.tof_us[at] - tof_us) <= reach_us:
            nearest = f"the nearest is at {found.tof_us[at]:.3f} us"
            raise InputError(f"there is no peak at {tof_us} us for {ion.spelling}; {nearest}")
        if at in named:
            raise InputError(f"{named[at].spelling} and {ion.spelling} are given to the same peak")
        if abs(setting.known(found.tof_us[at], ion).drift[0]) > _MAX_KNOWN_DRIFT:
            mz = setting.law.mz(found.tof_us[at], setting.laps)
            raise InputError(
                f"the peak at {found.tof_us[at]:.3f} us has m/z {mz:.3f} after {setting.laps} laps, "
                f"so it cannot be {ion.spelling}; check the lap count and the instrument"
            )
        named[at] = ion
    return named


def with_known(
    free: NamingReport, named: dict[int, Formula], limit: float, reach: float
) -> tuple[NamingReport, list[Note]]:
    """Hold the known peaks, unless the spectrum by itself speaks against them."""
    observed, doubts = list(free.observed), []
    for at, ion in named.items():
        options = free.setting.known(free.found.tof_us[at], ion)
        observed[at] = replace(observed[at], options=options, is_known=True)
    (first, *others) = (observed[at] for at in named)
    for other in others:
        miss = other.options.drift[0] - first.options.drift[0]
        if abs(miss) > _CLASH_SIGMAS * math.hypot(first.sigmas(1.0)[0], other.sigmas(1.0)[0]):
            raise InputError(
                f"the known peaks need drifts that differ by {abs(miss) * 1e6:.2g} ppm; one is wrong"
            )
    for at, peak in enumerate(free.peaks(())):
        if at not in named or peak.formula is None:
            continue
        if sum(c.probability for c in peak.candidates if parse_formula(c.formula) == named[at]) < _REFUTED:
            text = (
                f"the spacing of the peaks makes the one at {peak.tof_us:.3f} us {peak.formula} and not "
                f"{named[at].spelling}, so --known was set aside"
            )
            return free, [Note("known_doubted", text)]
    if abs(drift := first.options.drift[0]) > limit:
        text = (
            f"the known peak needs a drift of {math.expm1(drift) * 1e6:+.0f} ppm; check its name and the laps"
        )
        doubts.append(Note("known_doubted", text))
    if (posterior := weigh(observed, limit, reach)).lost > 1 / 2:
        doubts.append(
            Note("known_doubted", "the other peaks fit no pattern with the known one; check its name")
        )
    return replace(free, observed=observed, posterior=posterior), doubts


def parse_known(text: str | None) -> str | dict[str, float] | None:
    """Read the known peaks as a person types them: one formula, or several with their times."""
    if text is None or not {"@", ","} & set(text):
        return text
    try:
        pairs = [part.split("@") for part in text.split(",")]
        known = {formula.strip(): float(tof_us) for formula, tof_us in pairs}
    except ValueError:
        raise InputError(f"--known takes one formula, or several as in 99Ag@23961.8, not {text!r}") from None
    if len(known) < len(pairs):
        raise InputError("--known names an ion twice")
    return known
