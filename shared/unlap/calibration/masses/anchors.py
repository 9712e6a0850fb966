"""Finds in each run one peak whose ion is sure, which gives that run's drift from the law."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unlap.calibration.masses.runs import FittedRun
from unlap.calibration.masses.wanted import TALLEST, WantedIon
from unlap.config.instrument import Analyzer, Instrument
from unlap.config.law_errors import law_sigma, t0_sigma_us
from unlap.identification.isobars.identify import DRIFT_PPM, identify
from unlap.identification.isobars.result import Identification
from unlap.model.constants import TINY
from unlap.model.errors import InputError
from unlap.model.formula import parse_formula

_SURE = 0.9  # the share of the weight that an anchor needs
_FEW_PEAKS, _SURE_OF_LESSER = 3, 0.995  # so few peaks have a spacing that other ions may share
_POINTED = 1e9  # the weight of a peak that the user called the tallest; one with a time has the square
# The scales of Cauchy priors on the drift: since the calibration, of a file's own m/z axis, and between runs.
_DRIFT, _AXIS_DRIFT, RUN_DRIFT = 3e-5, 5e-6, 5e-6
_NO_ION_SCALES = 6.0  # a peak so many scales from a wanted ion is as likely to be another
_UNLISTED = 1e-3  # the probability of an ion that `identify` does not list for a peak, as its mass may be new
_REFUTED = 0.02  # below this probability a peak is no reference, if the other peaks have sure names
_LISTED_ODDS = 10.0  # for a run that also shows another of the ions that are to be measured
_FLANK, _MAX_LEADS = 4.0, 12  # a peak's flanks reach so many widths; so many patterns are tried
_MAX_NAMED_DRIFT = 0.02  # a named peak further off than this has the wrong name or the wrong lap count


@dataclass(frozen=True, slots=True)
class Anchor:
    """The peak `row` is the `wanted` ion, and late by `drift`. Without a row, the drift is another run's."""

    drift: float
    row: int | None = None
    wanted: WantedIon | None = None
    weight: float = 0.0


class Setting:
    """The setting is the law and the wanted ions. `axis_us` is the time of m/z 1 on an m/z axis."""

    def __init__(self, analyzer: Analyzer, wanted: Sequence[WantedIon], axis_us: float | None) -> None:
        self.analyzer, self.wanted, self.axis_us, self.law = analyzer, wanted, axis_us, analyzer.law

    def lap(self, run: FittedRun, one: WantedIon) -> int:
        return run.laps or 0 if run.eject_us is None else int(self.law.lap(one.ion.mz, run.eject_us))

    def drift(self, run: FittedRun, row: int, one: WantedIon) -> float:
        flight_us = self.law.tof_us(one.ion.mz, self.lap(run, one)) - self.law.t0_us
        return float((run.peaks.tof_us[row] - self.law.t0_us) / flight_us - 1)

    def lever(self, run: FittedRun, one: WantedIon, other: tuple[WantedIon, int]) -> float:
        """Return the relative error of an ion's predicted time, once another's flight fixes the drift."""
        own, fixed = (one.ion.mz, self.lap(run, one)), (other[0].ion.mz, other[1])
        first, second = (float(self.law.tof_us(*flight)) for flight in (own, fixed))
        by_t0 = t0_sigma_us(self.analyzer, first) * abs(1 / first - 1 / second)
        by_law = max(by_t0, float(law_sigma(self.analyzer, *own, fixed)))
        return math.hypot(by_law, self.analyzer.lap_sigma_ppm / 2e6 * (own[1] != fixed[1]))

    def width_us(self, run: FittedRun, row: int) -> float:
        width_ns = run.peaks.fwhm_ns[row]
        return (
            float(
                width_ns
                if width_ns > 0
                else max(self.analyzer.peak_fwhm_ns, 10 * self.analyzer.timing_sigma_ns)
            )
            * 1e-3
        )


def find_anchors(runs: Sequence[FittedRun], setting: Setting) -> list[Anchor]:
    """Find the one drift from the law under which all runs together show the wanted ions."""
    for one in setting.wanted:
        if one.place is not None and all(one.peak_in(run, setting.axis_us) is None for run in runs):
            raise InputError(f"there is no peak at {one.place:.10g} for {one.name}; {_listed(runs, setting)}")
    trials = [_trials(run, setting, len(runs) == 1) for run in runs]
    name = setting.wanted[0].name
    advice = f"point to its peak as in {name}@tallest or {name}@{'MZ' if setting.axis_us else 'TIME'}"
    patterns = _patterns(runs, trials, setting)
    if not patterns or not _is_sure(runs, patterns):
        cause = "several peaks could be it" if patterns else "no peak lies where the law puts it"
        listed = _listed(runs, setting)
        raise InputError(f"the reference {name} cannot be told for sure, since {cause}; {advice}; {listed}")
    for run, found in zip(runs, patterns[0][1], strict=True):
        rivals = sum(anchor.weight for anchor in found if anchor.row is not None)
        if found[0].row is not None and found[0].weight < _SURE * rivals:
            raise InputError(f"{run.name}: its peaks fit the named ions in several ways; for one, {advice}")
    return [found[0] for found in patterns[0][1]]


def _is_sure(runs: Sequence[FittedRun], patterns: list[tuple[float, list[list[Anchor]]]]) -> bool:
    """Tell whether the best pattern outweighs the others. It takes more if it rests on a lesser peak."""
    score, anchors = patterns[0]
    share = math.exp(score - np.logaddexp.reduce([score for score, _ in patterns]))
    is_lesser = any(
        found[0].row is not None and run.peaks.intensity[found[0].row] < run.peaks.intensity.max() / 2
        for run, found in zip(runs, anchors, strict=True)
        if found[0].wanted and found[0].wanted.is_reference and len(run.peaks) <= _FEW_PEAKS
    )
    return bool(share >= (_SURE_OF_LESSER if is_lesser else _SURE))


def _patterns(
    runs: Sequence[FittedRun], trials: list[list[Anchor]], setting: Setting
) -> list[tuple[float, list[list[Anchor]]]]:
    """Let each reference's peak lead in turn. Return each pattern's log weight, and its runs' anchors."""
    scale, leads = _AXIS_DRIFT if setting.axis_us else _DRIFT, []
    for i, found in enumerate(trials):
        for lead in (
            one for one in found if one.wanted and (one.wanted.is_reference or one.weight > _POINTED)
        ):
            alike = [lead, *(one for one in found if _agree(runs[i], setting, lead, one))]
            best = max(one.weight for one in alike) * _LISTED_ODDS ** (len({one.wanted for one in alike}) > 1)
            leads.append((best / (1 + (lead.drift / scale) ** 2), i, lead))
    patterns = []
    for weight, at, lead in sorted(leads, key=lambda entry: -entry[0])[:_MAX_LEADS]:
        anchors = [
            [replace(lead, weight=weight)] if i == at else _weighed(run, trials[i], setting, runs[at], lead)
            for i, run in enumerate(runs)
        ]
        patterns.append((sum(math.log(found[0].weight) for found in anchors), anchors))
    distinct: list[tuple[float, list[list[Anchor]]]] = []
    for score, anchors in sorted(patterns, key=lambda pattern: -pattern[0]):
        if not any(_is_same(runs, setting, anchors, other) for _, other in distinct):
            distinct.append((score, anchors))
    return distinct


def _is_same(runs: Sequence[FittedRun], setting: Setting, *both: list[list[Anchor]]) -> bool:
    pairs = [(run, first[0], second[0]) for run, first, second in zip(runs, *both, strict=True)]
    return all((a.row, a.wanted) == (b.row, b.wanted) or _agree(run, setting, a, b) for run, a, b in pairs)


def _pointed(run: FittedRun, setting: Setting) -> list[Anchor]:
    """Return the peak that the user pointed to. A tallest peak may be that of several ions' runs."""
    found = []
    for one in setting.wanted:
        if (row := one.peak_in(run, setting.axis_us)) is None:
            continue
        drift, is_tallest = setting.drift(run, row, one), one.place == TALLEST
        if not is_tallest and abs(drift) > _MAX_NAMED_DRIFT:
            raise InputError(
                f"{run.name}: the peak at {run.peaks.tof_us[row]:.3f} us lies {abs(drift):.0%} from "
                f"where the law puts {one.name}; check the name, the laps and the instrument"
            )
        if not is_tallest:
            return [Anchor(drift, row, one, _POINTED**2)]
        if abs(drift) < _MAX_NAMED_DRIFT:
            found.append(Anchor(drift, row, one, _POINTED))
    return found


def _trials(run: FittedRun, setting: Setting, is_only: bool) -> list[Anchor]:
    """Return each way to put a wanted ion on a peak, weighed by the spacing of all the peaks."""
    trials = _pointed(run, setting)
    if trials and (is_only or trials[0].weight > _POINTED):
        return trials
    scale = _POINTED if trials else 1.0  # one run of several may hold other ions than that which is tallest
    names = found.peaks if len(run.peaks) > 1 and (found := identified(run, setting, None)) else ()
    named = sum(peak.status == "named" for peak in names)
    areas, times_us = np.nan_to_num(run.peaks.intensity, nan=1.0) + TINY, run.peaks.tof_us
    for one in (one for one in setting.wanted if one.place != TALLEST):
        lap = setting.lap(run, one)
        reach = DRIFT_PPM * 1e-6 + 3 * float(law_sigma(setting.analyzer, one.ion.mz, lap))
        for row in np.flatnonzero(
            np.abs(times_us / setting.law.tof_us(one.ion.mz, lap) - 1) < reach
        ).tolist():
            weight = 1.0
            if names:
                weight = sum(
                    c.probability for c in names[row].candidates if parse_formula(c.formula) == one.ion
                )
                if weight < _REFUTED and (names[row].status == "named" or named > 1) and one.is_reference:
                    continue  # the spacing shows that this peak is something else
            # A lab chooses a strong peak as its reference, and a bump on a peak's flank is a poor anchor.
            beside = np.abs(times_us - times_us[row]) < _FLANK * setting.width_us(run, row)
            weight = max(weight, _UNLISTED) * math.sqrt(areas[row] / areas[beside].max())
            weight *= math.sqrt(areas[row] / areas.max()) if one.is_reference else 1.0
            trials.append(Anchor(setting.drift(run, row, one), row, one, scale * weight))
    return trials


def identified(run: FittedRun, setting: Setting, known: dict[str, float] | None) -> Identification | None:
    """Return what `identify` makes of a run's peaks, or None if they are beyond its limits."""
    laps = setting.lap(run, setting.wanted[0]) if setting.law.b_us else 0
    peaks, names = replace(run.peaks, has_nominal_times=False), [one.name for one in setting.wanted]
    try:
        return identify(peaks, Instrument(analyzer=setting.analyzer), laps=laps, known=known, targets=names)
    except InputError:
        return None


def _weighed(
    run: FittedRun, trials: list[Anchor], setting: Setting, lead_run: FittedRun, lead: Anchor
) -> list[Anchor]:
    """Return a run's distinct drifts beside the lead's, the likeliest first. One has no wanted ion at all."""
    found, fixed = [], lead.wanted or setting.wanted[0]
    for trial in trials:
        lever = setting.lever(run, trial.wanted or fixed, (fixed, setting.lap(lead_run, fixed)))
        apart = (trial.drift - lead.drift) / math.hypot(RUN_DRIFT, lever)
        found.append(replace(trial, weight=trial.weight / (1 + apart**2)))
    distinct: list[Anchor] = []
    for trial in sorted(found, key=lambda anchor: -anchor.weight):
        if not any(_agree(run, setting, trial, other) for other in distinct):
            distinct.append(trial)
    # A time that the user gave holds however far the run has drifted.
    best = min(max((trial.weight for trial in trials), default=1.0), _POINTED)
    distinct.append(Anchor(lead.drift, weight=best / (1 + _NO_ION_SCALES**2)))
    return sorted(distinct, key=lambda anchor: -anchor.weight)


def _agree(run: FittedRun, setting: Setting, trial: Anchor, other: Anchor) -> bool:
    """Tell whether two trials belong to one pattern."""
    if (
        trial.row is None
        or trial.wanted is None
        or other.wanted is None
        or trial.wanted == other.wanted
        or trial.row == other.row
    ):
        return False
    lever = setting.lever(run, trial.wanted, (other.wanted, setting.lap(run, other.wanted)))
    width = setting.width_us(run, trial.row) / float(run.peaks.tof_us[trial.row])
    return abs(trial.drift - other.drift) < max(width, 4 * lever)


def _listed(runs: Sequence[FittedRun], setting: Setting) -> str:
    """Say where the strongest peaks lie."""
    tof_us = np.concatenate([run.peaks.tof_us for run in runs])
    strongest = np.sort(tof_us[np.argsort(-np.concatenate([run.peaks.intensity for run in runs]))[:8]])
    if setting.axis_us:
        return f"there are peaks at m/z {', '.join(f'{mz:.5f}' for mz in (strongest / setting.axis_us) ** 2)}"
    return f"there are peaks at {', '.join(f'{time:.3f}' for time in strongest)} us"
