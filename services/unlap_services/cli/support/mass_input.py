"""This module reads the files and the lists that `unlap mass` is given."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from unlap.calibration.masses.inputs import MAX_RUNS, Data, content_of
from unlap.config.instrument import Instrument
from unlap.events.result import SummedRuns
from unlap.formats.read import read
from unlap.formats.tables.target_list import read_targets
from unlap.model.errors import InputError
from unlap.model.isomers import Nubase
from unlap.model.spectrum import Spectrum
from unlap.model.times import parse_time
from unlap_services.cli.support.options import ReadFlags
from unlap_services.cli.support.placing import AS_FOUND, NO_SPECTRA, FitFlags
from unlap_services.cli.support.runs import RunFlags


def read_data(
    files: Sequence[Path],
    instrument: Instrument | None,
    eject_us: list[float] | None,
    has_laps: bool,
    reading: ReadFlags,
    runs: RunFlags,
) -> tuple[Any, list[SummedRuns]]:
    """Return a cycle where ejection times are known, and else each file's content under its name."""
    if len(files) > MAX_RUNS and not runs.sum:
        raise InputError(f"{len(files)} runs are more than the limit of {MAX_RUNS}")
    if instrument and not has_laps:
        try:
            return runs.read_cycle(files, reading, instrument, eject_us)
        except InputError:  # with no ejection time at all, an m/z axis may yet do
            if eject_us or instrument.conditions:
                raise
    elif eject_us:
        raise InputError("--eject-us needs --instrument, which turns it into laps")
    data: dict[str, Data] = {}
    for group in [files] if runs.sum else [[file] for file in files]:
        found = runs.read(group, reading) if runs.are_needed(group) else read(group[0], **reading.keywords())
        parts = (
            {one.condition.name: one for one in found} if isinstance(found, list) else {group[0].name: found}
        )
        data |= {f"{name} ({len(data) + 1})" if name in data else name: part for name, part in parts.items()}
    return data, [part for part in data.values() if isinstance(part, SummedRuns)]


def fit_keywords(data: Any, summed: list[SummedRuns], fitting: FitFlags) -> dict[str, Any]:
    """Return the keywords of `measure_masses` for the placed peaks, and for the error of drift correction."""
    keywords: dict[str, Any] = {"correction_ppm": [one.error_ppm for one in summed]}
    if fitting != AS_FOUND:
        contents = [content_of(item) for item in (data.values() if isinstance(data, dict) else data)]
        if not (spectra := [content for content in contents if isinstance(content, Spectrum)]):
            raise InputError(NO_SPECTRA)
        placed, models = fitting.times_us(spectra)
        keywords |= {"at_us": sorted(set().union(*placed)), "shape_us": sorted(set().union(*models))}
    return keywords


def pointed_targets(text: str, nubase: Nubase | None) -> list[str]:
    """Read --targets, where a formula on the command line may point to its peak."""
    if "@" not in text or {"/", "\\"} & set(text) or text.endswith((".txt", ".csv")):
        return read_targets(text, nubase)
    parts = [part for part in text.split(",") if part.strip()]
    return [ion for part in parts for ion in ([part] if "@" in part else read_targets(part, nubase))]


def times_s(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        return [parse_time(part, "each of --times, unless all are seconds,") for part in text.split(",")]
