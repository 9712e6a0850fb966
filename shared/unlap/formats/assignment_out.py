"""Writes an assignment in the format that the file's name asks for."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

from unlap.formats.csv_out import write_rows
from unlap.formats.mzml import Scan, write_mzml
from unlap.formats.text import write_text
from unlap.model.assignment import Assignment, perhaps
from unlap.model.errors import InputError
from unlap.model.instrument import Instrument

_KEYS = ("mz", "mz_sigma", "formula", "exact_mz", "status", "q_value", "intensity", "intensity_sigma")


def write_assignment(
    path: Path, result: Assignment, conditions: Sequence[str], instrument: Instrument
) -> None:
    ending = path.suffix.lower()
    if ending == ".csv":
        write_rows(path, _rows(result, conditions))
    elif ending == ".json":
        write_text(path, json.dumps(result.document(), indent=1, allow_nan=False) + "\n")
    elif ending == ".mzml":
        ions = [ion for ion in result.ions if ion.status == "validated"]
        scan = Scan(0.0, [ion.mz for ion in ions], [ion.intensity for ion in ions])
        write_mzml(path, [scan], instrument.name, instrument.sign)
    else:
        raise InputError(f"{path}: its name must end in .csv, .json or .mzML, to tell the format")


def _rows(result: Assignment, conditions: Sequence[str]) -> Iterator[list[object]]:
    each = [f"{key} ({name})" for name in conditions for key in ("lap", "tof_us")]
    yield [*_KEYS, *each, "perhaps", "reason"]
    for ion in result.ions:
        peaks = {peak.condition: (peak.lap, peak.tof_us) for peak in ion.peaks}
        cells = [cell for name in conditions for cell in peaks.get(name, (None, None))]
        yield [*(getattr(ion, key) for key in _KEYS), *cells, perhaps(asdict(ion)), ion.reason]
