"""Does the work of the guided set-up: looks into a folder, learns the analyzer, and writes the file."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unlap.config.instrument import Instrument, parse_instrument
from unlap.formats.file_patterns import is_ignored, slots_of
from unlap.formats.instrument_file import format_sections, load_instrument, preset_path
from unlap.formats.text import reading, write_text
from unlap.model.assignment import Assignment
from unlap.model.errors import InputError
from unlap.model.spectrum import Acquisition, Spectrum
from unlap_dashboard.server.proposals import known_ions, short

_TRIED = 3  # of a pattern's newest files, since the last may still be written
_HEADING = "# Written by the guided set-up. Once saved, an edit holds from the next cycle.\n"


@dataclass(frozen=True, slots=True)
class Listing:
    """These are the names in a folder. The files are in the order of their times."""

    path: Path
    folders: tuple[str, ...]
    files: tuple[str, ...]

    def matching(self, patterns: Sequence[str]) -> list[list[str]]:
        """Return the files that the bridge would take for each pattern, and then all others."""
        groups: list[list[str]] = [[] for _ in range(len(patterns) + 1)]
        for name in self.files:
            groups[min(slots_of(name, patterns), default=-1)].append(name)
        return groups


@dataclass(frozen=True, slots=True)
class NewestFiles:
    """These are the newest files of each pattern, the newest first, and the options to read them."""

    files: tuple[tuple[Path, ...], ...]
    options: tuple[tuple[str, Any], ...]

    @staticmethod
    def of(listing: Listing, patterns: Sequence[str], options: Mapping[str, Any]) -> "NewestFiles":
        groups = listing.matching(patterns)[:-1]
        newest = (tuple(listing.path / name for name in group[::-1][:_TRIED]) for group in groups)
        return NewestFiles(tuple(newest), tuple(options.items()))


@dataclass(frozen=True, slots=True)
class Learnt:
    """This is the instrument with the targets to offer, what it makes of the sample, and remarks on both."""

    instrument: Instrument
    assignment: Assignment
    remarks: list[str]


def list_folder(text: str) -> Listing:
    try:
        path = Path(text).expanduser().resolve()
    except (ValueError, RuntimeError, OSError):
        raise InputError(f"{text!r:.200} is not the path of a folder") from None
    folders, files = [], []
    with reading(path), os.scandir(path) as entries:
        for entry in entries:
            with suppress(OSError):  # it has just gone
                if is_ignored(entry.name) or not entry.name.isprintable():
                    continue
                if entry.is_dir():
                    folders.append(entry.name)
                elif entry.is_file():
                    files.append((entry.stat().st_mtime, entry.name))
    return Listing(path, tuple(sorted(folders, key=str.lower)), tuple(name for _, name in sorted(files)))


def contents(sample: NewestFiles) -> list[tuple[str, str]]:
    """Say for each pattern what its files hold: "table", "spectrum" or "error", and then in words."""
    found = []
    for files in sample.files:
        try:
            content = _read(files, sample)[1]
        except InputError as error:
            found.append(("error", str(error)))
            continue
        if isinstance(content, list):
            found.append(("table", f"Peaks of {len(content)} conditions"))
        elif isinstance(content, Spectrum):
            found.append(("spectrum", f"A spectrum from {content.start_us:.3f} to {content.end_us:.3f} µs"))
        else:
            found.append(("spectrum", f"{len(content)} peaks"))
    return found


def learn(sample: NewestFiles, eject_us: Sequence[str], ions: str, preset: str) -> Learnt:
    """Run first light on the sample's known `ions`, or take the analyzer of a `preset` as it is."""
    from unlap.calibration.first_light.learn import first_light
    from unlap.calibration.safeguards import objections
    from unlap.decoding.acquisition import decode
    from unlap.formats.conditions import as_cycle
    from unlap.laps.assign import assign

    instrument = load_instrument(preset_path(preset)) if preset else Instrument()
    paths, found = zip(*(_read(files, sample) for files in sample.files), strict=True)
    if any(isinstance(content, list) for content in found):
        if len(found) > 1:
            raise InputError(
                "a peak table is a whole cycle, so give one pattern that matches only such tables"
            )
        times = None
    else:
        straight = instrument.analyzer is not None and instrument.analyzer.b_us == 0
        times = [_time(text or ("0" if straight else "")) for text in eject_us]
    cycle = as_cycle(paths, found, instrument, times)
    instrument = instrument.model_copy(update={"conditions": tuple(one.condition for one in cycle)})
    cycle = [Acquisition(one.condition, decode(one, instrument)[1]) for one in cycle]
    if preset:
        remarks = [f"the analyzer is that of the preset {preset}; calibrate it later, under Settings"]
    else:
        light = first_light(cycle, known_ions(ions))
        if reasons := objections(light, {}):
            raise InputError(f"the law cannot be trusted, because {', and '.join(reasons)}")
        instrument, remarks = light.applied_to(instrument), list(light.warnings)
        remarks += [f"not found: {', '.join(light.absent)}"] if light.absent else []
    return Learnt(instrument, assign(cycle, instrument), remarks)


def file_text(instrument: Instrument, name: str, targets: list[Any], source: dict[str, Any]) -> str:
    document = short(instrument.document()) | {"name": name, "target": targets, "source": source}
    parse_instrument(document, "the set-up")
    return _HEADING + format_sections(document)


def go_live(path: Path, text: str) -> None:
    """Write the file, for which `unlap up` waits."""
    if path.exists():
        raise InputError(f"{path}: is there already; change it under Settings")
    write_text(path, text)


def _read(files: Sequence[Path], sample: NewestFiles) -> tuple[Path, Any]:
    from unlap.formats.read import read

    errors = []
    for path in files:
        try:
            return path, read(path, **dict(sample.options))
        except InputError as error:
            errors.append(error)
    raise errors[0] if errors else InputError("no file matches this pattern")


def _time(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError("each pattern needs its ejection time, under Files; 0 stands for no laps") from None
