"""Names the peaks of runs whose laps are given, starting from each run's anchor."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from unlap.calibration.masses.anchors import RUN_DRIFT, Anchor, Setting, find_anchors, identified
from unlap.calibration.masses.compare import TimedFlight, formula_of
from unlap.calibration.masses.runs import DISTORTED, FittedRun
from unlap.calibration.masses.wanted import TALLEST, WantedIon
from unlap.identification.isobars.result import NamedPeak
from unlap.model.errors import InputError
from unlap.model.formula import parse_formula
from unlap.model.notes import Note, code_of
from unlap.peaks.find import MAX_PLACED

_MATCH_SIGMAS = (
    4.0  # a peak is an ion's within so many sigmas, or within one width, since its mass may be new
)
_SHAPE_WIDTHS = 0.03  # how far shape and space charge may move a peak, for telling which ion it is
_PLACED_SIGMAS = 3.0  # the significance that a peak needs if it was fitted only because an ion was expected
_MAX_POINTED_MISS = 1e-3  # a tallest peak that lies further from an ion, in flight time, is not that ion's
_DOUBTFUL_WIDTHS = 0.1  # a peak that its shape may move so far stands mostly on another

Named = dict[int, tuple[str, int]]  # a peak's index gives its name and lap


def named_timings(
    runs: Sequence[FittedRun], setting: Setting
) -> tuple[list[FittedRun], list[TimedFlight], list[str]]:
    """Return the runs as finally fitted, a timing for each peak, and notes."""
    anchors = find_anchors(runs, setting)
    lead = max(zip(anchors, runs, strict=True), key=lambda pair: (pair[0].row is not None, pair[0].weight))
    fitted, timings, notes = [], [], list[str]()
    unknown: list[float] = []
    for run, anchor in zip(runs, anchors, strict=True):
        namer = _Namer(run, setting, anchor, lead)
        named = namer.with_weak_peaks()
        first = next((row for row, (name, _) in named.items() if name == setting.wanted[0].name), None)
        notes += [*namer.name_others(named, unknown), *namer.doubts]
        rows = [(row, *named[row]) for row in sorted(named)]
        fitted.append(namer.run)
        timings += (own := namer.run.timings(rows, setting.analyzer, first))
        for (row, name, _), timing in zip(rows, own, strict=True):
            if DISTORTED & set(namer.run.peaks.flags[row]):
                notes.append(Note("peak_doubtful", f"{run.name}: the peak of {name} is saturated or cut off"))
            elif "blend" in namer.run.peaks.flags[row]:
                notes.append(Note("peak_doubtful", f"{run.name}: the peak of {name} is too wide for one ion"))
            elif formula_of(name) and timing.shape_ns > _DOUBTFUL_WIDTHS * namer.run.peaks.fwhm_ns[row] > 0:
                text = f"{run.name}: the peak of {name} may be no more than a bump on a neighbour's tail"
                notes.append(Note("peak_doubtful", text))
    seen = {timing.flight.ion for timing in timings}
    for one in (one for one in setting.wanted if one.name not in seen):
        text = f"{one.name} has no peak where its mass puts it; to name one, write {one.name}@TIME"
        if one.is_reference:
            raise InputError(f"the reference {text}")
        notes.append(Note("ion_left_out", text))
    if unknown:
        text = "a peak with no name is taken for a singly charged ion that flew the same laps"
        notes.append(Note("laps_unchecked", text))
    return fitted, timings, notes


class _Namer:
    """A namer gives the peaks of one run to the wanted ions, and then names the rest."""

    def __init__(
        self, run: FittedRun, setting: Setting, anchor: Anchor, lead: tuple[Anchor, FittedRun]
    ) -> None:
        self.run, self.setting, self.anchor = run, setting, anchor
        self.law = setting.law.drifted(anchor.drift * 1e6)
        held, held_run = (anchor, run) if anchor.wanted else lead
        fixed = held.wanted or setting.wanted[0]
        self.laps = np.array([setting.lap(run, one) for one in setting.wanted])
        self.expected_us = self.law.tof_us([one.ion.mz for one in setting.wanted], self.laps)
        own = (
            2 * RUN_DRIFT
            if anchor.row is None
            else np.nan_to_num(run.peaks.sigma_ns[anchor.row]) * 1e-3 / run.peaks.tof_us[anchor.row]
        )
        levers = [setting.lever(run, one, (fixed, setting.lap(held_run, fixed))) for one in setting.wanted]
        self.sigma_us = np.hypot(levers, own) * self.expected_us
        self.first, self.doubts = run, list[Note]()  # the anchor's row is one of this first fit

    def with_weak_peaks(self) -> Named:
        """Match the wanted ions, and fit again with a peak at the place of each that has none."""
        named, fit = self._match(), self.run.fit
        if fit is None or self.anchor.row is None:
            return named
        width_us, taken = (
            self.setting.width_us(self.run, self.anchor.row),
            {name for name, _ in named.values()},
        )
        missing = {
            one.name: float(tof_us)
            for one, tof_us, sigma_us in zip(
                self.setting.wanted, self.expected_us, self.sigma_us, strict=True
            )
            if one.name not in taken
            and sigma_us < width_us / 2
            and fit.spectrum.start_us + width_us < tof_us < fit.spectrum.end_us - width_us
            and np.abs(self.first.peaks.tof_us - tof_us).min() > width_us / 3
        }
        first = self.first
        while 0 < len(missing) <= MAX_PLACED - len(first.at_us):
            self.run = first.fitted(fit.spectrum, list(missing.values()))
            peaks, again = self.run.peaks, self._match()
            clear = {
                name
                for row, (name, _) in again.items()
                if peaks.intensity[row] >= _PLACED_SIGMAS * peaks.intensity_sigma[row]
            }
            if clear >= {*missing, *taken}:
                return again
            kept = {name: tof_us for name, tof_us in missing.items() if name in clear}
            missing = kept if len(kept) < len(missing) else {}
        self.run = first
        return named

    def _pairs(self, k: int) -> Iterator[tuple[float, int, int]]:
        """Yield the miss, `k` and the index of each peak that a wanted ion may have. A pointed one has -1."""
        run, setting, one = self.run, self.setting, self.setting.wanted[k]
        if (row := one.peak_in(run, setting.axis_us)) is not None:
            apart = abs(setting.drift(run, row, one) - self.anchor.drift)
            is_alone = self.anchor.row is not None and apart < _MAX_POINTED_MISS and not self._is_anchor(row)
            if one.place != TALLEST or one == self.anchor.wanted or is_alone:
                yield -1.0, k, row
                return
        misses_us = np.abs(run.peaks.tof_us - self.expected_us[k])
        for row in np.argsort(misses_us)[:3].tolist():
            width_us, own_us = setting.width_us(run, row), np.nan_to_num(run.peaks.sigma_ns[row]) * 1e-3
            sigmas = misses_us[row] / math.hypot(self.sigma_us[k], own_us, _SHAPE_WIDTHS * width_us)
            is_near = sigmas < _MATCH_SIGMAS or (misses_us[row] < width_us and not one.is_reference)
            if is_near and not self._is_other(row, one, sigmas):
                yield float(misses_us[row]), k, row

    def _is_anchor(self, row: int) -> bool:
        times_us = self.run.peaks.tof_us
        return row == np.argmin(np.abs(times_us - self.first.peaks.tof_us[self.anchor.row]))

    def _match(self) -> Named:
        """Give each wanted ion its own peak, the best fitting pairs first."""
        run, setting = self.run, self.setting
        pairs = [pair for k in range(len(setting.wanted)) for pair in self._pairs(k)]
        named: Named = {}
        for miss_us, k, row in sorted(pairs):
            name = setting.wanted[k].name
            if miss_us < 0 and row in named:
                raise InputError(f"{run.name}: {named[row][0]} and {name} point to the same peak")
            if row not in named and all(name != other for other, _ in named.values()):
                named[row] = name, int(self.laps[k])
        return named

    @cached_property
    def _names(self) -> tuple[NamedPeak, ...]:
        """What `identify` makes of the first fit's peaks, unless it speaks against the anchor."""
        anchor, run = self.anchor, self.first
        if anchor.row is None or anchor.wanted is None:
            return ()
        result = identified(run, self.setting, {anchor.wanted.name: float(run.peaks.tof_us[anchor.row])})
        if result and any(code_of(note) == "known_doubted" for note in result.notes):
            text = (
                f"{run.name}: the law or the spacing of the peaks speaks against that of {anchor.wanted.name}"
            )
            self.doubts.append(Note("peak_doubtful", f"{text}; see what unlap identify makes of them"))
            return ()
        return result.peaks if result else ()

    def _identified(self, row: int) -> tuple[str, int] | None:
        """Return the name and lap of which `identify` is sure for a peak."""
        if not self._names:
            return None
        at = int(np.argmin(np.abs(self.first.peaks.tof_us - self.run.peaks.tof_us[row])))
        peak, near = self._names[at], self.setting.width_us(self.run, row) / 4
        if peak.status != "named" or abs(peak.tof_us - self.run.peaks.tof_us[row]) > near:
            return None
        best = peak.candidates[0]
        return best.formula, best.lap if self.law.b_us else int(self.laps[0])

    def _is_other(self, row: int, one: WantedIon, sigmas: float) -> bool:
        """Tell whether a peak that misses a well-known mass is surely another ion's."""
        tabulated_us = one.ion.mass_sigma_u / one.ion.mass_u / 2 * self.run.peaks.tof_us[row]
        is_known = tabulated_us < _SHAPE_WIDTHS * self.setting.width_us(self.run, row)
        if sigmas < _MATCH_SIGMAS or one.ion.excitation_kev or not is_known:
            return False
        other = self._identified(row)
        return bool(other and parse_formula(other[0]) != one.ion and other[1] == self.laps[0])

    def name_others(self, named: Named, unknown: list[float]) -> list[Note]:
        """Name the other peaks as `identify` does, or by their m/z, which `unknown` gathers over runs."""
        peaks, guessed = self.run.peaks, []
        spelt = {one.ion: one.name for one in self.setting.wanted}
        taken = {(parse_formula(name), lap) for name, lap in named.values()}
        for row in (
            row for row in range(len(peaks)) if row not in named and peaks.tof_us[row] > self.law.t0_us
        ):
            if (
                peaks.intensity[row] < _PLACED_SIGMAS * peaks.intensity_sigma[row]
                and "placed" in peaks.flags[row]
            ):
                continue
            if (found := self._identified(row)) and (ion := parse_formula(found[0]), found[1]) not in taken:
                named[row] = spelt.get(ion, found[0]), found[1]
                taken.add((ion, found[1]))
                guessed += [] if ion in spelt else [found[0]]
                continue
            mz = float(self.law.mz(peaks.tof_us[row], self.laps[0]))
            reach = mz * self.setting.width_us(self.run, row) / peaks.tof_us[row]
            own = {name for name, _ in named.values()}
            same = [other for other in unknown if abs(other - mz) < reach and f"m/z {other:.5f}" not in own]
            unknown += [] if same else [mz]
            named[row] = f"m/z {same[0] if same else mz:.5f}", int(self.laps[0])
        text = f"{self.run.name}: the spacing of the peaks gave the names {', '.join(guessed)}"
        return [Note("peaks_named", text)] if guessed else []
