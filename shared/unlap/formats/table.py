"""From text to columns: finds the header, the separator and the decimal mark."""

import csv
import re
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from unlap.formats.headings import TIME_UNITS_US, Heading, parse_heading
from unlap.formats.text import PathLike, read_text
from unlap.model.arrays import Bools, Floats
from unlap.model.errors import InputError

MAX_TITLE_LINES = 200
MAX_LINE_LENGTH = 10_000

_SEPARATORS = ("\t", ";", ",", "|", " ")
_EMPTY = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_NUMBER = re.compile(r"[-+\u2212]?(?:[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?|inf(?:inity)?|nan)", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[.,]\d*)?") for mark in ".,"}
_UNIT_CELL = re.compile(r"[(\[].*[)\]]|-?|[munp\u00b5\u03bc]?[sV]|counts|a\.u\.")
_SPACED_DIGITS = re.compile(r"(?<=\d)[ \u202f'\u2019](?=\d{3}(?!\d))")


@dataclass(slots=True)
class Table:
    """The rows of a text table, not yet converted. `headings` is empty if it has no header."""

    place: str
    headings: list[Heading]
    separator: str
    lines: list[str]
    line_numbers: Sequence[int]
    notes: list[str]
    _cells: list[list[str]] = field(default_factory=list)
    _decimal: str = ""

    @property
    def width(self) -> int:
        return len(self.headings) or len(_trim(_split(self.lines[0], self.separator)))

    def find(self, quantity: str) -> int | None:
        found = [i for i, heading in enumerate(self.headings) if heading.quantity == quantity]
        if len(found) > 1:
            first, second = (self.headings[i].text for i in found[:2])
            raise InputError(f"{self.place}: the columns {first!r} and {second!r} mean the same; keep one")
        return found[0] if found else None

    def require(self, quantity: str, name: str) -> int:
        if (column := self.find(quantity)) is None:
            found = ", ".join(heading.text for heading in self.headings) or "no header"
            raise InputError(f"{self.place}: the column {name} is missing (found: {found})")
        return column

    def unit_us(self, column: int, default: str | None = None) -> float:
        """Microseconds in one unit of a column of times."""
        heading = self.headings[column]
        if (unit := heading.unit or default) is None or unit not in TIME_UNITS_US:
            raise InputError(
                f"{self.place}: the column {heading.text!r} names no unit of time; "
                f"write it as in {heading.quantity}_us or {heading.quantity}_ns"
            )
        return TIME_UNITS_US[unit]

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.place}, line {self.line_numbers[row]}: {cause}")

    def texts(self, column: int) -> list[str]:
        if not self._cells:
            self._cells = [self.cells(row) for row in range(len(self.lines))]
        return [cells[column] for cells in self._cells]

    def numbers(self, column: int, *, optional: bool = False) -> Floats:
        """Finite numbers, or with `optional` NaN for an empty cell."""
        name = self.headings[column].text if self.headings else f"column {column + 1}"
        cells = self.texts(column)
        self._decimal = self._decimal or self._find_decimal_mark()
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if optional and cell.lower() in _EMPTY:
                continue
            values[row] = _to_number(cell, self._decimal)
            if not np.isfinite(values[row]):
                cause = f"is {cell[:40]!r}, which is not a finite number" if cell else "is empty"
                raise self.error(row, f"{name} {cause}")
        return values

    def times_us(self, column: int) -> Floats:
        return self.numbers(column) * self.unit_us(column)

    def optional(self, quantity: str) -> Floats:
        """A column that may be missing or have gaps, and is never negative. Widths and errors are in ns."""
        if (column := self.find(quantity)) is None:
            return np.full(len(self.lines), np.nan)
        values = self.numbers(column, optional=True)
        self.refuse(values < 0, f"{self.headings[column].text} is negative")
        return values * (self.unit_us(column) / 1e-3) if quantity in ("sigma", "fwhm") else values

    def without_rows(self, rows: Sequence[int]) -> "Table":
        kept = np.delete(np.arange(len(self.lines)), rows).tolist()
        numbers = [self.line_numbers[row] for row in kept]
        return Table(
            self.place, self.headings, self.separator, [self.lines[row] for row in kept], numbers, self.notes
        )

    def refuse(self, wrong: Bools, cause: str) -> None:
        if wrong.any():
            raise self.error(int(wrong.argmax()), cause)

    def number_columns(self, *columns: int) -> list[Floats]:
        """As `numbers`, but many times faster on a long table of plain numbers."""
        try:
            separator = None if self.separator == " " else self.separator
            block = np.loadtxt(self.lines, delimiter=separator, comments=None, ndmin=2)
            if block.shape[1] == self.width and np.isfinite(block).all():
                return [block[:, column] for column in columns]
        except ValueError:
            pass
        return [self.numbers(column) for column in columns]

    def cells(self, row: int) -> list[str]:
        cells, width = _trim(_split(self.lines[row], self.separator)), self.width
        if len(cells) > width:
            hint = "; decimal commas need another separator" if self.separator == "," else ""
            raise self.error(row, f"has {len(cells)} cells, but the table has {width} columns{hint}")
        return cells + [""] * (width - len(cells))

    def replace_cell(self, row: int, column: int, text: str) -> None:
        cells = self.cells(row)
        cells[column] = text
        self.lines[row] = self.separator.join(f'"{one}"' if self.separator in one else one for one in cells)

    def _find_decimal_mark(self) -> str:
        """1,234 may be either; a cell such as 1,5 or 0.25 anywhere in the table settles it."""
        with_commas = (_SPACED_DIGITS.sub("", cell) for cells in self._cells for cell in cells if "," in cell)
        marked = list(filter(_NUMBER.fullmatch, with_commas))
        if not marked:
            return "."
        if any(not _GROUPED[","].fullmatch(cell) for cell in marked):
            return ","
        if any("." in cell and _NUMBER.fullmatch(cell) for cells in self._cells for cell in cells):
            return "."
        self.notes.append(f"{self.place}: the comma in {marked[0]} was taken as a decimal mark")
        return ","


def read_table(path: PathLike) -> Table:
    text, notes = read_text(path)
    lines, ends_open = text.rstrip("\n").split("\n"), not text.endswith("\n")
    del text  # a long table should be in memory only once
    return parse_table(str(path), lines, [*notes], ends_open=ends_open)


def parse_table(path: str, lines: list[str], notes: list[str], *, ends_open: bool) -> Table:
    """`ends_open` says that the last line had no line end, and so may be cut."""
    if max(map(len, lines)) > MAX_LINE_LENGTH:
        number = next(i for i, line in enumerate(lines, 1) if len(line) > MAX_LINE_LENGTH)
        raise InputError(f"{path}, line {number}: is longer than {MAX_LINE_LENGTH} characters")
    filled = array("l", (i for i, line in enumerate(lines, 1) if line.strip(' \t,;|"`')))
    if not filled:
        raise InputError(f"{path}: is empty")
    start, separator, headings = _find_start([lines[i - 1] for i in filled[:MAX_TITLE_LINES]], path)
    header = lines[filled[start - 1] - 1] if headings else None
    rows = array(
        "l",
        (i for i in filled[start:] if lines[i - 1] != header and not _is_comment(lines[i - 1], separator)),
    )
    table = Table(path, headings, separator, [lines[i - 1] for i in rows], rows, notes)
    if table.lines and headings:
        _take_unit_row(table)
    elif table.lines and start and _is_damaged_row(lines[filled[start - 1] - 1], table):
        notes.append(f"{path}, line {filled[start - 1]}: is not all numbers, and was left out")
    if table.lines and _split(table.lines[-1], separator)[0].lower().rstrip(":") in ("total", "sum"):
        _drop_last_row(table, "is a total")
    elif len(table.lines) > 2 and rows[-1] == len(lines) and ends_open:
        _drop_cut_row(table)
    return table


def _find_start(lines: list[str], place: str) -> tuple[int, str, list[Heading]]:
    """The index of the first row, the separator, and the headings."""
    for i, line in enumerate(lines):
        options = [
            (separator, [parse_heading(cell) for cell in _trim(_split(line.lstrip("#% "), separator))])
            for separator in _SEPARATORS
        ]
        separator, headings = max(options, key=lambda option: _likeness(option[1]))
        below = next((row for row in lines[i + 1 :] if not _is_comment(row, separator)), "")
        is_prose = separator == " " and 3 * _known(headings) < len(headings) != len(below.split())
        if not is_prose and _is_header(headings, _split(below, separator)):
            return i + 1, separator, headings
    for i, line in enumerate(lines):
        for separator in _SEPARATORS:
            if _numeric_width(line, separator) > 1:
                above = _trim(_split(lines[i - 1], separator)) if i else []
                if len(above) == _numeric_width(line, separator) and not _is_comment(above[0], separator):
                    return i, separator, [parse_heading(cell) for cell in above]
                return i, separator, []
    raise InputError(
        f"{place}: holds no table that unlap knows. It looks for a header such as tof_us,counts or "
        f"condition,eject_us,tof_us, or for columns of numbers, and found {lines[0][:60]!r}"
    )


def _known(headings: list[Heading]) -> int:
    return sum(heading.quantity is not None for heading in headings)


def _likeness(headings: list[Heading]) -> tuple[int, bool]:
    return _known(headings), sum(heading.is_channel for heading in headings if heading.quantity is None) > 1


def _is_header(headings: list[Heading], below: list[str]) -> bool:
    """A title may hold the word "time" too, but then it is mostly other words, or has no numbers below."""
    has_numbers = not any(below) or any(
        _NUMBER.fullmatch(cell) or (cell and _UNIT_CELL.fullmatch(cell)) for cell in below
    )
    fits = not any(below) or (len(_trim(below)) <= len(headings) and len(below) >= min(2, len(headings)))
    if _known(headings) >= 2:
        return has_numbers or _known(headings) == len(headings)
    timed = any(heading.quantity == "tof" for heading in headings)
    is_scope = len(below) == len(headings) and (_are_units(below) or any(one.is_channel for one in headings))
    return (
        timed
        and (len(headings) <= 2 or is_scope)
        and has_numbers
        and fits
        and not _NUMBER.match(headings[-1].text)
    )


def _are_units(cells: list[str]) -> bool:
    """Two units or more and no number, though a column of remarks may stand beside them."""
    units = [cell for cell in cells if cell.strip("-") and _UNIT_CELL.fullmatch(cell)]
    return len(units) > 1 and not any(map(_NUMBER.fullmatch, cells))


def _numeric_width(line: str, separator: str) -> int:
    cells = _trim(_split(line, separator))
    return len(cells) if all(_NUMBER.fullmatch(cell) for cell in cells) else 0


def _is_comment(line: str, separator: str) -> bool:
    """A row may start with # too, as a condition's name or a spreadsheet's error: then a number follows."""
    if "#" not in line or not line.lstrip(' \t"').startswith("#"):
        return False
    cells = _split(line, separator)
    is_row = re.match(r"#(\d|N/A|[A-Z/0]+[!?])", cells[0]) and any(map(_NUMBER.fullmatch, cells[1:]))
    return separator == " " or not is_row


def _is_damaged_row(line: str, table: Table) -> bool:
    cells = _split(line, table.separator)
    return len(cells) == table.width and sum(map(bool, map(_NUMBER.fullmatch, cells))) == len(cells) - 1


def _take_unit_row(table: Table) -> None:
    cells = _split(table.lines[0], table.separator)
    if all(_UNIT_CELL.fullmatch(cell) for cell in cells) or _are_units(cells):
        for i, (heading, cell) in enumerate(zip(table.headings, cells, strict=False)):
            unit = parse_heading(f"({cell.strip('()[]-')})").unit
            table.headings[i] = replace(heading, unit=unit or heading.unit)
        table.lines, table.line_numbers = table.lines[1:], table.line_numbers[1:]


def _drop_cut_row(table: Table) -> None:
    counts = [len(_split(line, table.separator)) for line in table.lines[-50:]]
    if counts[-1] < min(counts[:-1]):
        _drop_last_row(table, "is cut short")


def _drop_last_row(table: Table, why: str) -> None:
    table.notes.append(f"{table.place}, line {table.line_numbers[-1]}: {why}, and was left out")
    table.lines, table.line_numbers = table.lines[:-1], table.line_numbers[:-1]


def _split(line: str, separator: str) -> list[str]:
    if '"' in line:
        line = line.strip() if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]


def _trim(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _to_number(cell: str, decimal: str) -> float:
    grouping = "," if decimal == "." else "."
    cell = _SPACED_DIGITS.sub("", cell).replace("\u2212", "-")
    if grouping in cell:
        if not _GROUPED[grouping].fullmatch(cell):
            return np.nan
        cell = cell.replace(grouping, "")
    try:
        return np.nan if "_" in cell else float(cell.replace(",", "."))
    except ValueError:
        return np.nan
