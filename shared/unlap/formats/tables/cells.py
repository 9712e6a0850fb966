"""This module splits a line into cells, and reads the number in a cell however it is written."""

import csv
import re

import numpy as np

# With any decimal mark.
NUMBER = re.compile(r"[-+\u2212]?(?:[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?|inf(?:inity)?|nan)", re.IGNORECASE)

# Digits in groups of three, as in 1,234.5.
GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[.,]\d*)?") for mark in ".,"}
_SPACED_DIGITS = re.compile(r"(?<=\d)[ \u202f'\u2019](?=\d{3}(?!\d))")  # as in 1 234


def split(line: str, separator: str) -> list[str]:
    if '"' in line:
        line = line.strip() if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]


def trim(cells: list[str]) -> list[str]:
    """Return the cells without the empty ones at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def plain(cell: str) -> str:
    """Return a cell with an ordinary minus sign, and with no spaces between its groups of digits."""
    return _SPACED_DIGITS.sub("", cell).replace("\u2212", "-")


def to_number(cell: str, decimal: str) -> float:
    """Return a cell's number, or NaN if it holds none. `decimal` is the decimal mark."""
    grouping = "," if decimal == "." else "."
    cell = plain(cell)
    if grouping in cell:
        if not GROUPED[grouping].fullmatch(cell):
            return np.nan
        cell = cell.replace(grouping, "")
    try:
        return np.nan if "_" in cell else float(cell.replace(",", "."))
    except ValueError:
        return np.nan
