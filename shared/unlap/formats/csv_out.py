"""Writes columns of numbers as CSV."""

from collections.abc import Mapping

from unlap.formats.text import PathLike, write_text
from unlap.model.arrays import Floats


def write_columns(path: PathLike, columns: Mapping[str, Floats]) -> None:
    form = ",".join(["%.15g"] * len(columns)) + "\n"
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    write_text(path, ",".join(columns) + "\n" + "".join(form % row for row in rows))
