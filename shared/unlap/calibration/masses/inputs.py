"""Turns the spectra, peaks or acquisitions that the user gave into fitted runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from unlap.calibration.masses.runs import FittedRun
from unlap.config.instrument import Instrument
from unlap.decoding.acquisition import decode
from unlap.events.result import SummedRuns
from unlap.model.condition import Condition, require_distinct
from unlap.model.errors import InputError
from unlap.model.flight import MAX_LAPS
from unlap.model.progress import report_step
from unlap.model.spectrum import Acquisition, Peaks, Spectrum

MAX_RUNS = 200

Data = Spectrum | Peaks | SummedRuns | Acquisition


@dataclass(frozen=True, slots=True, eq=False)
class Inputs:
    """These are the runs, their conditions if those tell the laps, and the time of m/z 1 on an m/z axis."""

    runs: list[FittedRun]
    conditions: list[Condition]
    axis_us: float | None


def read_inputs(
    items: Sequence[Data],
    names: Sequence[str],
    instrument: Instrument | None,
    laps: int | Sequence[int] | None,
    times_s: Sequence[float] | None,
    at_us: Sequence[float],
    shape_us: Sequence[float],
    correction_ppm: Sequence[float],
) -> Inputs:
    if len(items) > MAX_RUNS:
        raise InputError(f"{len(items)} runs are more than the limit of {MAX_RUNS}")
    if len(correction_ppm) not in (0, len(items)):
        raise InputError(f"give correction_ppm for each of the {len(items)} spectra")
    counts, times = _each_laps(laps, len(items)), _each_time(times_s, len(items))
    contents = [content_of(item) for item in items]
    axes = [_axis_us(content) for content in contents]
    if any(axes) and not all(axes):
        raise InputError("a spectrum with an m/z axis cannot be compared with one of flight times")
    conditions = [item.condition for item in items if isinstance(item, Acquisition)]
    require_distinct([] if names else conditions)
    if laps is not None or axes[0] or instrument is None or len(conditions) < len(items):
        if laps is None and len({condition.eject_us for condition in conditions}) > 1:
            raise InputError("peaks at several ejection times need --instrument, which tells their laps")
        if laps is None and instrument and instrument.require_analyzer().b_us and not axes[0]:
            raise InputError("give the lap count with --laps, or the ejection time with --eject-us")
        conditions = []
    if instrument and not axes[0] and not instrument.require_analyzer().b_us and any(counts):
        raise InputError(f"the instrument {instrument.name!r} is a straight tube, which has no laps")
    if (instrument is None or axes[0]) and len(set(counts)) > 1:
        raise InputError("spectra at different lap counts need flight times and --instrument")
    runs, used = [], set[float]()
    for i, (item, content) in enumerate(zip(items, contents, strict=True)):
        name = (
            item.condition.name
            if isinstance(item, Acquisition) and not names
            else names[i]
            if names
            else f"run {i + 1}"
        )
        report_step(f"fitting {name}")
        own_ppm = item.error_ppm if isinstance(item, SummedRuns) else 0.0
        correction = (correction_ppm[i] if correction_ppm else own_ppm) * 1e-6
        eject_us = conditions[i].lapping_us if conditions else None
        run = FittedRun(name, times[i], Peaks([]), None, counts[i], eject_us, correction)
        is_coded = (
            isinstance(item, Acquisition) and instrument and (instrument.hadamard or item.condition.pickup)
        )
        if isinstance(content, Peaks):
            runs.append(replace(run, peaks=content))
        elif is_coded and isinstance(item, Acquisition) and instrument:
            runs.append(replace(run, peaks=decode(item, instrument)[1]))
        else:
            placed, models = (
                [t for t in given if content.start_us <= t <= content.end_us] for given in (at_us, shape_us)
            )
            if len(models) > 1:
                raise InputError(f"{name}: only one of its peaks can be the model of the shape")
            used |= {*placed, *models}
            scale = (axes[0] or 1.0) / (axes[i] or 1.0)  # which puts every m/z axis on the first one's times
            content = replace(
                content,
                start_us=content.start_us * scale,
                bin_ns=content.bin_ns * scale,
                us_per_root_mz=axes[0],
            )
            run = replace(
                run, at_us=tuple(t * scale for t in placed), shape_us=models[0] * scale if models else None
            )
            runs.append(run.fitted(content))
    if unused := {*at_us, *shape_us} - used:
        raise InputError(
            f"no plain spectrum holds {min(unused):.10g} us, so no peak can be placed or named there"
        )
    return Inputs(runs, conditions, axes[0])


def content_of(item: Data) -> Spectrum | Peaks:
    return (
        item.data
        if isinstance(item, Acquisition)
        else item.spectrum
        if isinstance(item, SummedRuns)
        else item
    )


def _axis_us(content: Spectrum | Peaks) -> float | None:
    return (
        content.us_per_root_mz
        if isinstance(content, Spectrum)
        else 1.0
        if content.has_nominal_times
        else None
    )


def _each_laps(laps: int | Sequence[int] | None, runs: int) -> list[int | None]:
    counts: list[int | None] = list(laps) if isinstance(laps, Sequence) else [laps]
    if len(counts) not in (1, runs) or not all(0 <= (count or 0) <= MAX_LAPS for count in counts):
        raise InputError(f"give one lap count of 0 or more, or one for each of the {runs} spectra")
    return counts * (runs // len(counts))


def _each_time(times_s: Sequence[float] | None, runs: int) -> list[float]:
    times = [float(time) for time in (range(runs) if times_s is None else times_s)]
    if len(times) != runs or len(set(times)) != runs or not all(map(math.isfinite, times)):
        raise InputError(f"give each of the {runs} spectra a time of its own")
    return times
