"""The text header of FAST ComTec files.

It looks like an INI file, but has too many faults to be read as one.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from unlap.model.errors import InputError

SIGNATURE = re.compile(rb"(\xef\xbb\xbf)?\[(MPA\d|MCS\d)")

_MOST_BYTES = 2**20
_BODY = re.compile(
    rb"^\[(DATA|LISTDATA|[TC]DAT\d+,[^\]\r\n]*|DATA\d+,[^\]\r\n]*)\][ \t]*(\r\n|\n|\r)", re.MULTILINE
)


@dataclass(frozen=True, slots=True)
class ComtecHeader:
    """`board` has the keys before any section. A list's body starts at `end`, and spectra at `start`."""

    place: str
    board: dict[str, str]
    channels: dict[int, dict[str, str]]
    comments: list[str]
    time_patch: str | None
    start: int
    end: int

    def number(self, keys: dict[str, str], key: str, default: float | None = None) -> float:
        try:
            value = float(keys[key]) if key in keys or default is None else default
        except (KeyError, ValueError):
            raise InputError(f"{self.place}: its header has no number for {key}") from None
        if not abs(value) < 1e15:
            raise InputError(f"{self.place}: its header has {key}={keys[key]}")
        return value

    def active(self) -> list[int]:
        return [number for number, keys in self.channels.items() if keys.get("active", "0") != "0"]


def read_header(path: Path) -> ComtecHeader:
    with path.open("rb") as file:
        head = file.read(_MOST_BYTES)
    body = _BODY.search(head)
    if b"[MPA3" in head[:10] or (body and body[1] == b"LISTDATA"):
        raise InputError(f"{path}: is from a multi-ADC system, whose layout unlap does not read")
    if not body and b"\r[" in head:
        raise InputError(f"{path}: its lines end in CR alone; save it with LF or CR LF")
    if not body:
        raise InputError(f"{path}: its header is cut short, or it holds only settings")
    return parse_header(str(path), head[: body.start()].decode("latin-1"), body.start(), body.end())


def parse_header(place: str, text: str, start: int = 0, end: int = 0) -> ComtecHeader:
    board: dict[str, str] = {}
    channels: dict[int, dict[str, str]] = {}
    keys, comments, time_patch = board, [], None
    for line in map(str.strip, re.split(r"[\r\n]+", text)):
        key, equals, value = line.partition("=")
        if line.startswith(";"):
            comments.append(line[1:])
        elif section := re.match(r"\[(CHN|MAP)(\d{1,4})", line):
            keys = channels.setdefault(int(section[2]), {}) if section[1] == "CHN" else {}
        elif key == "time_patch":
            time_patch = value.strip().lower()
        elif equals:
            keys.setdefault(key.strip(), value.strip())
    return ComtecHeader(place, board, channels, comments, time_patch, start, end)
