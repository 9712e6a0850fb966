"""Reads the references and targets, each of which may point to its peak: `85Rb@22201.03`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from unlap.calibration.masses.runs import FittedRun
from unlap.config.instrument import MAX_TARGETS
from unlap.model.errors import InputError
from unlap.model.formula import Formula, parse_formula
from unlap.model.isomers import Nubase

TALLEST = math.inf  # stands for the place of the tallest peak
_REACH_US = 0.05  # a time that is written to a tenth of a microsecond still finds its peak
_REACH_MZ = 5e-4  # and so does an m/z with three decimals


@dataclass(frozen=True, slots=True)
class WantedIon:
    """This is an ion that the user named. `place` is its peak's time in us, or its m/z on an m/z axis."""

    name: str
    ion: Formula
    place: float | None
    is_reference: bool

    def peak_in(self, run: FittedRun, axis_us: float | None) -> int | None:
        """Return the index of the peak at `place`. `axis_us` is the time of m/z 1 on an m/z axis."""
        peaks = run.peaks
        if self.place is None or not len(peaks):
            return None
        if self.place == TALLEST:
            if len(peaks) > 1 and np.isnan(peaks.intensity).any():
                raise InputError(
                    f"{run.name}: the peaks have no intensities, so give the time of {self.name}"
                )
            return int(np.argmax(peaks.intensity))
        tof_us, reach_us = self.place, _REACH_US
        if axis_us and abs(self.place / self.ion.mz - 1) < 0.5:
            tof_us = axis_us * math.sqrt(self.place)
            reach_us = tof_us * _REACH_MZ / self.place / 2
        row = int(np.argmin(np.abs(peaks.tof_us - tof_us)))
        reach_us = max(reach_us, np.nan_to_num(peaks.fwhm_ns[row]) * 1e-3)
        return row if abs(peaks.tof_us[row] - tof_us) <= reach_us else None


def read_wanted(references: Iterable[str], targets: Iterable[str], nubase: Nubase | None) -> list[WantedIon]:
    """Return one or two references, and then the targets that are no reference."""
    first = [_read(text, True, nubase) for text in references]
    if not 1 <= len(first) <= 2 or len({one.ion.mz for one in first}) < len(first):
        raise InputError("give one reference, or two of different mass, as in --reference 85Rb,133Cs")
    wanted: dict[Formula, WantedIon] = {}
    for one in (*first, *(_read(text, False, nubase) for text in targets)):
        wanted.setdefault(one.ion, one)
    if len(wanted) > MAX_TARGETS:
        raise InputError(f"{len(wanted)} targets are more than the limit of {MAX_TARGETS}")
    return list(wanted.values())


def _read(text: str, is_reference: bool, nubase: Nubase | None) -> WantedIon:
    name, at, where = (part.strip() for part in text.partition("@"))
    name, place = nubase.spell(name) if nubase else name, None
    if at:
        try:
            place = TALLEST if where.lower() == "tallest" else float(where)
        except ValueError:
            place = math.nan
        if not place > 0:
            raise InputError(f"point to a peak as in {name}@22201.03 or {name}@tallest, not {text!r:.80}")
    return WantedIon(name, parse_formula(name), place, is_reference)
