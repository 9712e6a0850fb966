"""This module decides whether a table's decimal mark is the point or the comma. The other marks thousands.

1.234 and 1,234 may each be read either way. A cell such as 1,5 or 2.000.000 settles it. Where a table has
no such cell, its columns tell: 980, 1.200 and 1.450 are whole numbers, and times in us are not.
"""

import re
from collections.abc import Sequence

from unlap.formats.tables.cells import GROUPED, NUMBER, plain
from unlap.formats.tables.headings import Heading

Column = Sequence[str]

_OTHER, _NAMES = {".": ",", ",": "."}, {".": "point", ",": "comma"}
_WHOLE = re.compile(r"[-+]?[1-9]\d*")
_COUNTED = ("counts", "intensity", "channel", "sweep")  # quantities that are mostly whole numbers
_COARSE_UNITS = ("s", "ms", "us")  # a flight time in these has decimals
_MANY = 5  # so many different whole numbers in a column are no accident of rounding


def decimal_mark(
    columns: Sequence[Column], headings: Sequence[Heading] = (), *, thousands_points: bool = False
) -> tuple[str, str | None]:
    """Return the decimal mark, and if it is in doubt, a sentence that says what was assumed.

    A table with no comma in its numbers has decimal points, unless `thousands_points` allows otherwise.
    """
    commas = [_marked(column, ",") for column in columns]
    if not all(GROUPED[","].fullmatch(cell) for cells in commas for cell in cells):
        return ",", None
    if not (thousands_points or any(commas)) or any(map(_has_decimal_point, columns)):
        return ".", None
    points = [_marked(column, ".") for column in columns]
    doubtful = [
        (mark, cells, columns[i], headings[i] if headings else None)
        for mark, found in ((".", points), (",", commas))
        for i, cells in enumerate(found)
        if cells
    ]
    for mark, cells, column, _ in doubtful:
        if any(cell.count(mark) > 1 or _OTHER[mark] in cell for cell in cells):
            return _OTHER[mark], None
        # A program that leaves the decimals off whole numbers would leave off a final 0 too.
        if len(_wholes_below_1000(column)) >= _MANY and any(cell.endswith("0") for cell in cells):
            return _OTHER[mark], None
    both = any(points) and any(commas)
    for mark, cells, _, heading in doubtful:
        if heading and heading.quantity == "tof" and heading.unit in _COARSE_UNITS:
            return mark, None if both or mark == "." else _assumption(mark, cells, "a decimal mark")
    for mark, cells, column, heading in doubtful:
        highest = max(int(cell.partition(mark)[0]) for cell in cells)
        if heading and heading.quantity in _COUNTED and max(_wholes_below_1000(column), default=0) > highest:
            return _OTHER[mark], _assumption(mark, cells, "a mark of thousands")
    if not (any(commas) or _has_fine_times(points, headings)):
        return ".", None
    mark, cells, _, _ = doubtful[0]
    return mark, _assumption(mark, cells, "a decimal mark")


def may_have_thousands_points(columns: Sequence[Column], headings: Sequence[Heading]) -> bool:
    """Tell from a sample of a table's rows whether `decimal_mark` must see them all."""
    points = [_marked(column, ".") for column in columns]
    mixed = any(cells and _wholes_below_1000(column) for cells, column in zip(points, columns, strict=True))
    return (mixed or _has_fine_times(points, headings)) and not any(map(_has_decimal_point, columns))


def _has_fine_times(points: Sequence[Column], headings: Sequence[Heading]) -> bool:
    """Tell whether any of these cells is a flight time in ns or ps, which may well be a whole number."""
    pairs = zip(points, headings, strict=False)
    return any(cells and one.quantity == "tof" and one.unit in ("ns", "ps") for cells, one in pairs)


def _marked(column: Column, mark: str) -> list[str]:
    return list(filter(NUMBER.fullmatch, (plain(cell) for cell in column if mark in cell)))


def _has_decimal_point(column: Column) -> bool:
    numbers = filter(NUMBER.fullmatch, (plain(cell) for cell in column if "." in cell))
    return not all(map(GROUPED["."].fullmatch, numbers))


def _wholes_below_1000(column: Column) -> set[int]:
    """Return the whole numbers other than 0, or none if one of them has thousands with no mark."""
    wholes = {cell.lstrip("+-") for cell in column if _WHOLE.fullmatch(cell)}
    return set(map(int, wholes)) if all(len(cell) <= 3 for cell in wholes) else set()


def _assumption(mark: str, cells: list[str], meaning: str) -> str:
    return f"the {_NAMES[mark]} in {cells[0]} was taken as {meaning}"
