"""This module opens Excel and OpenDocument workbooks with calamine, and gives each sheet as a text table."""

import json
import re
import subprocess
import sys
from collections.abc import Iterable, Sequence

from unlap.formats.containers import sheet_dump
from unlap.formats.containers.compressed import MAX_MEMBERS, require_small, zip_entries
from unlap.formats.input_file import InputFile, MemoryFile
from unlap.formats.tables.cells import NUMBER, to_number
from unlap.formats.tables.decimal_mark import decimal_mark
from unlap.formats.text import MAX_TEXT_BYTES
from unlap.model.errors import InputError
from unlap.model.notes import Note

MAX_CELLS = 5_000_000  # in all sheets; Excel's longest sheet with four columns has 4,194,304
_MAX_SECONDS = 60  # calamine opens that many cells well within it
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"  # of Microsoft's compound files
_CONTROL = re.compile(r"[\x00-\x1f]")


def is_workbook(file: InputFile) -> bool:
    names = {entry.filename.lower().replace("\\", "/") for entry in zip_entries(file)}
    is_zipped = bool(names & {"xl/workbook.xml", "xl/workbook.bin"}) or names > {"mimetype", "content.xml"}
    return is_zipped or file.head.startswith(_XLS_SIGNATURE)


def sheets_of(file: InputFile) -> list[InputFile]:
    """Return the sheets that are neither hidden nor empty."""
    require_small(file)
    command = [sys.executable, "-P", sheet_dump.__file__, str(MAX_CELLS), str(MAX_TEXT_BYTES)]
    try:
        done = subprocess.run(command, input=file.read_bytes(), capture_output=True, timeout=_MAX_SECONDS)
    except subprocess.TimeoutExpired:
        raise InputError(
            f"{file.place}: takes longer to open than the limit of {_MAX_SECONDS} s; save its table as CSV"
        ) from None
    if b"ModuleNotFoundError" in done.stderr:
        raise InputError(f"{file.place}: is a workbook, and python-calamine is missing; install unlap again")
    if done.returncode:
        raise InputError(
            f"{file.place}: is damaged, or its sheets span more than the limit of {MAX_CELLS} cells; "
            "delete any cell far from the table, or save the table as CSV"
        )
    if "refusal" in (answer := json.loads(done.stdout)):
        raise InputError(f"{file.place}: {answer['refusal']}")
    if not 0 < (count := len(answer["sheets"])) <= MAX_MEMBERS:
        raise InputError(f"{file.place}: shows {count} sheets with cells, and may have 1 to {MAX_MEMBERS}")
    return [
        table_file(f"{file.place}, sheet {name[:80]!r}", name, rows, first_row)
        for name, first_row, rows in answer["sheets"]
    ]


def table_file(place: str, name: str, rows: Sequence[Sequence[object]], first_row: int = 0) -> InputFile:
    """Return rows of cells as a file with tabs, whose line numbers are the rows' numbers.

    Numbers that were typed as text with a comma are converted here, so that their decimal mark cannot
    change the meaning of true numbers such as 1.234.
    """
    mark, assumption = decimal_mark([[cell for row in rows for cell in row if isinstance(cell, str)]])
    lines = "".join(_line(row, mark) for row in rows)
    file = MemoryFile(place, name, ("\n" * first_row + lines).encode(errors="replace"), "row")
    if assumption:
        file.notes.append(Note("decimal_comma_assumed", f"{place}: {assumption}"))
    return file


def _line(cells: Iterable[object], mark: str) -> str:
    return "\t".join(_text(cell, mark) for cell in cells).rstrip("\t") + "\n"


def _text(cell: object, mark: str) -> str:
    if not isinstance(cell, str):
        return str(cell).removesuffix(".0")
    if "," in cell and NUMBER.fullmatch(cell.strip()) and (number := to_number(cell.strip(), mark)) == number:
        return _text(number, mark)
    cell = _CONTROL.sub(" ", cell)
    return '"' + cell.replace('"', '""') + '"' if '"' in cell else cell
