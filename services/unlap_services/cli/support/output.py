"""This module prints tables for people, JSON for programs, and notes on standard error."""

import itertools
import json
import re
import shutil
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from unlap.model.assignment import Scale
from unlap.model.presentation import digits, rounded, scale_sigma

_GAP = "   "  # between columns


def print_json(document: dict[str, Any]) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def print_notes(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        print(f"note: {plain(note)}", file=sys.stderr)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], *, text: Sequence[str] = ()) -> None:
    """Print a table. The columns named in `text` are aligned to the left, and the others to the right."""
    cells = [list(headings), *([plain(cell) for cell in row] for row in rows)]
    width = max(shutil.get_terminal_size().columns, 100) if sys.stdout.isatty() else 400
    widths = [max(map(len, column)) for column in itertools.zip_longest(*cells, fillvalue="")]
    needed = sum(widths) + len(_GAP) * (len(widths) - 1)
    if needed > width or not all(cell.isascii() for row in cells for cell in row):
        _print_folded(cells, text, width)
        return
    aligned = [str.ljust if heading in text else str.rjust for heading in headings]
    lines = [
        _GAP.join(align(cell, size) for align, cell, size in zip(aligned, row, widths, strict=False)).rstrip()
        for row in cells
    ]
    rule = "─" if (sys.stdout.encoding or "utf").lower().startswith("utf") else "-"
    print(lines[0], rule * needed, *lines[1:], sep="\n")


def _print_folded(cells: list[list[str]], text: Sequence[str], width: int) -> None:
    """rich folds long cells and knows wide letters, but loading it takes as long as assigning a cycle."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for heading in cells[0]:
        table.add_column(Text(heading), justify="left" if heading in text else "right", overflow="fold")
    for row in cells[1:]:
        table.add_row(*map(Text, row))  # as Text, or rich would take [15N] for markup
    console = Console(width=width)
    with console.capture() as capture:
        console.print(table)
    print("\n".join(line.rstrip() for line in capture.get().splitlines()))


def print_peaks(rows: Sequence[dict[str, Any]], scale: Scale | None = None) -> None:
    """Print peaks, without a column for which none has a value. `scale` is what the m/z rests on."""
    cells = [_peak_cells(row, scale.sigma_ppm if scale else 0.0) for row in rows]
    optional = [key for key in ("mz", "multiplex_gain") if any(row.get(key) for row in rows)]
    keys = ["tof_us", "sigma_ns", "fwhm_ns", "intensity", *optional, "flags"]
    print_table(keys, ([row[key] for key in keys] for row in cells), text=["flags"])
    if scale:
        print(f"\n{scale.message}")


def _peak_cells(row: dict[str, Any], scale_ppm: float) -> dict[str, str]:
    cells = dict(zip(("tof_us", "sigma_ns"), time_cells(row["tof_us"], row["sigma_ns"]), strict=True))
    if mz := row.get("mz"):
        cells["mz"] = rounded(mz, row.get("mz_sigma") or scale_sigma(mz, scale_ppm), 6, 2)
    return {
        "mz": "",
        "fwhm_ns": number(row["fwhm_ns"], ".2f"),
        "intensity": digits(row["intensity"], row.get("intensity_sigma"))[0],
        "multiplex_gain": number(row.get("multiplex_gain"), ".1f"),
        "flags": ", ".join(row["flags"]),
    } | cells


def time_cells(tof_us: float, sigma_ns: float | None) -> tuple[str, str]:
    """Write a flight time in microseconds and its uncertainty in nanoseconds, to the same last digit."""
    if not sigma_ns:
        return f"{tof_us:.5f}", ""
    return rounded(tof_us, sigma_ns * 1e-3, 7, 2), rounded(sigma_ns, sigma_ns, 4, 2)


def number(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 cycle" and "2 cycles"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def without_secrets(text: str) -> str:
    """Hide the password of any address in a text."""
    secret = r"(?<=://)\S*@|(?<=[?&]password=)[^&\s]*"
    return re.sub(secret, lambda found: "***@" if found[0].endswith("@") else "***", text)


def plain(text: str) -> str:
    """Escape the control characters in a user's text, so that it cannot steer the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)
