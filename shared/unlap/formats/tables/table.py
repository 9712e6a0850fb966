"""This module holds a text table, whose columns are found by their meaning and read as checked numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from unlap.formats.tables.cells import split, to_number, trim
from unlap.formats.tables.decimal_mark import decimal_mark, may_have_thousands_points
from unlap.formats.tables.headings import TIME_UNITS_US, Heading, parse_heading
from unlap.model.arrays import Bools, Floats
from unlap.model.errors import InputError
from unlap.model.notes import Note

_EMPTY = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}  # what programs write for a missing value
_SAMPLE_ROWS = 50  # of each column, so many whole numbers and so many others show how they are written


@dataclass(slots=True)
class Table:
    """A table holds rows of text that are not yet converted. `headings` is empty if it has no header."""

    place: str
    headings: list[Heading]
    separator: str
    lines: list[str]
    line_numbers: Sequence[int]
    notes: list[Note]
    row_word: str = "line"
    _cells: list[list[str]] = field(default_factory=list)
    _decimal: str = ""

    @property
    def width(self) -> int:
        return len(self.headings) or len(trim(split(self.lines[0], self.separator)))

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
        """Return the microseconds in one unit of a column of times."""
        heading = self.headings[column]
        if (unit := heading.unit or default) is None or unit not in TIME_UNITS_US:
            raise InputError(
                f"{self.place}: the column {heading.text!r} names no unit of time; "
                f"write it as in {heading.quantity}_us or {heading.quantity}_ns"
            )
        return TIME_UNITS_US[unit]

    def name_row(self, row: int) -> str:
        """Return what the user's editor calls a row: "line 5" in a text, and "row 5" in a sheet."""
        return f"{self.row_word} {self.line_numbers[row]}"

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.place}, {self.name_row(row)}: {cause}")

    def texts(self, column: int) -> list[str]:
        if not self._cells:
            self._cells = [self.cells(row) for row in range(len(self.lines))]
        return [cells[column] for cells in self._cells]

    def numbers(self, column: int, *, optional: bool = False) -> Floats:
        """Return a column of finite numbers. With `optional`, an empty cell gives NaN."""
        name = self.headings[column].text if self.headings else f"column {column + 1}"
        cells = self.texts(column)
        self._decimal = self._decimal or self._find_decimal_mark()
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if optional and cell.lower() in _EMPTY:
                continue
            values[row] = to_number(cell, self._decimal)
            if not np.isfinite(values[row]):
                cause = f"is {cell[:40]!r}, which is not a finite number" if cell else "is empty"
                raise self.error(row, f"{name} {cause}")
        return values

    def times_us(self, column: int) -> Floats:
        return self.numbers(column) * self.unit_us(column)

    def optional(self, quantity: str, *, signed: bool = False) -> Floats:
        """Return a column that may be missing or have gaps, and only if `signed` is negative.

        Widths are in ns.
        """
        if (column := self.find(quantity)) is None:
            return np.full(len(self.lines), np.nan)
        values = self.numbers(column, optional=True)
        self.refuse((values < 0) & (not signed), f"{self.headings[column].text} is negative")
        return values * (self.unit_us(column) / 1e-3) if quantity in ("sigma", "fwhm") else values

    def without_rows(self, rows: Sequence[int]) -> "Table":
        kept = np.delete(np.arange(len(self.lines)), rows).tolist()
        numbers = [self.line_numbers[row] for row in kept]
        return replace(self, lines=[self.lines[row] for row in kept], line_numbers=numbers, _cells=[])

    def refuse(self, wrong: Bools, cause: str) -> None:
        """Raise an InputError that names the first row for which `wrong` is true, if there is one."""
        if wrong.any():
            raise self.error(int(wrong.argmax()), cause)

    def number_columns(self, *columns: int) -> list[Floats]:
        """Return columns as `numbers` does, but many times faster on a long table of plain numbers."""
        try:
            separator = None if self.separator == " " else self.separator
            block = np.loadtxt(self.lines, delimiter=separator, comments=None, ndmin=2)
            if block.shape[1] == self.width and np.isfinite(block).all() and self._has_plain_points(block):
                return [block[:, column] for column in columns]
        except ValueError:
            pass
        return [self.numbers(column) for column in columns]

    def cells(self, row: int) -> list[str]:
        cells, width = trim(split(self.lines[row], self.separator)), self.width
        if len(cells) > width and not cells[width] and self.separator != ",":
            return cells[:width]  # a remark that stands apart from the table
        if len(cells) > width:
            hint = "; decimal commas need another separator" if self.separator == "," else ""
            raise self.error(row, f"has {len(cells)} cells, but the table has {width} columns{hint}")
        return cells + [""] * (width - len(cells))

    def replace_cell(self, row: int, column: int, text: str) -> None:
        cells = self.cells(row)
        cells[column] = text
        self.lines[row] = self.separator.join(
            f'"{cell}"' if self.separator in cell else cell for cell in cells
        )

    @property
    def _allows_thousands_points(self) -> bool:
        """A sheet holds true numbers. A program that gives thousands a point puts no comma between cells."""
        return self.separator != "," and self.row_word == "line"

    def _has_plain_points(self, block: Floats) -> bool:
        """Tell whether the points in a table, whose numbers are in `block`, are surely decimal marks."""
        if not self._allows_thousands_points:
            return True
        whole, rows = block == np.rint(block), set[int]()
        for chosen in (*(whole & (block != 0)).T, *~whole.T):
            rows.update(np.flatnonzero(chosen)[:_SAMPLE_ROWS].tolist())
        return not may_have_thousands_points(list(zip(*map(self.cells, rows), strict=True)), self.headings)

    def _find_decimal_mark(self) -> str:
        columns = [self.texts(column) for column in range(self.width)]
        # With no header, the last column is the signal.
        headings = self.headings or [*[parse_heading("")] * (self.width - 1), parse_heading("counts")]
        mark, assumption = decimal_mark(columns, headings, thousands_points=self._allows_thousands_points)
        if assumption:
            self.notes.append(Note("decimal_comma_assumed", f"{self.place}: {assumption}"))
        return mark
