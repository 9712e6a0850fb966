"""`unlap check` says what is wrong with an instrument file."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from unlap.model.errors import InputError
from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import counted, plain, print_json, print_notes

if TYPE_CHECKING:
    from unlap.config.instrument import Instrument


def check(
    file: Annotated[str, Parameter(help="An instrument file, or a preset.")] = "instrument.toml",
    /,
    *,
    json: opt.Json = False,
) -> None:
    """Say what is wrong with an instrument file, and which targets its schedule cannot validate.

    It also warns of a standard or a blank that is scheduled inside a closure.
    It touches no device. The status is 2 if the file cannot be used, and 0 if there are only warnings.

    Example: unlap check field-1.toml
    """
    from unlap.config.schedules import review_valves
    from unlap.formats.instrument_file import load_instrument
    from unlap.laps.review import review_schedule
    from unlap.model.formula import reading_notes
    from unlap_services.bridge.loggers import review_loggers

    try:
        instrument = load_instrument(file)
        warnings = [
            *_review_source(instrument, file),
            *review_loggers(instrument, Path(file).parent),
            *review_schedule(instrument),
            *review_valves(instrument),
        ]
    except InputError as error:
        if json:
            print_json({"usable": False, "error": str(error), "warnings": []})
        raise
    print_notes(reading_notes(target.formula for target in instrument.targets))
    if json:
        print_json({"usable": True, "error": None, "warnings": warnings})
        return
    for warning in warnings:
        print(f"warning: {plain(warning)}")
    counts = {"condition": len(instrument.conditions), "target": len(instrument.targets)}
    parts = [counted(count, noun) if count else f"no {noun}s" for noun, count in counts.items()]
    parts.append(f"a {instrument.source.kind} source" if instrument.source else "no source")
    print(plain(f"{file} can be used. It describes {instrument.name!r}, with {', '.join(parts)}."))


def _review_source(instrument: "Instrument", file: str) -> list[str]:
    """Return warnings on the folders of the source. A source that cannot work raises an InputError."""
    from unlap.config.source import Folder, GrowingList
    from unlap_services.bridge.folder import FolderSource
    from unlap_services.bridge.service import check_source

    if (source := instrument.source) is None:
        return []
    base, warnings = Path(file).parent, []
    try:  # without the archive, whose folder that would make
        check_source(
            instrument.model_copy(update={"source": source.model_copy(update={"archive": None})}), base
        )
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    if isinstance(source, Folder | GrowingList) and not os.access(base / source.path, os.R_OK):
        warnings.append(
            f"source.path: {base / source.path} is not there or cannot be read; the bridge will wait"
        )
    elif isinstance(source, Folder):
        try:
            warnings += [f"source: {text}" for text in FolderSource(source, instrument, base, []).review()]
        except OSError as error:
            warnings.append(f"source.path: {base / source.path}: {error.strerror}; the bridge will wait")
    if source.archive is not None:
        archive = (base / source.archive).absolute()
        present = (folder for folder in (archive, *archive.parents) if os.access(folder, os.F_OK))
        nearest = next(present, Path(archive.anchor))  # on Windows, the drive itself may be missing
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            warnings.append(f"source.archive: {nearest} is not a folder that you can write to")
    return warnings
