"""A spool's folder holds a file for each cycle, and the list of lost ones.

docs/reference/frames.md gives the layout.
"""

import json
import os
import re
import struct
import zlib
from contextlib import suppress
from dataclasses import astuple, dataclass
from pathlib import Path
from urllib.parse import quote, unquote

import msgpack

from unlap.model.errors import InputError
from unlap.model.files import replace_file

VERSION = 1

_NAME = re.compile(r"(\d+)-(\d+)-(.+)\.(?:waiting|sent)")
_CHECKSUM = struct.Struct("<I")


@dataclass(frozen=True, slots=True)
class Contents:
    """A cycle's frames, with their description, as the instrument file may change before they are sent."""

    digest: str
    description: str
    frames: list[bytes]

    def packed(self) -> bytes:
        data: bytes = msgpack.packb([self.digest, self.description, self.frames])
        return _CHECKSUM.pack(zlib.crc32(data)) + data


def unpacked(data: bytes) -> Contents | None:
    """Read a cycle's file, or return None if it is damaged, as by a power cut."""
    body = memoryview(data)[_CHECKSUM.size :]
    if not body or _CHECKSUM.pack(zlib.crc32(body)) != data[: _CHECKSUM.size]:
        return None
    return Contents(*msgpack.unpackb(body))


def is_sent(path: Path) -> bool:
    return path.suffix == ".sent"


def marked(path: Path, *, sent: bool) -> Path:
    """Rename a cycle's file as sent or waiting.

    If that fails or a power cut undoes it, the cost is a repeat.
    """
    try:
        return path.rename(path.with_suffix(".sent" if sent else ".waiting"))
    except OSError:
        return path


@dataclass(frozen=True, slots=True)
class Loss:
    run: str
    first: int
    last: int
    reason: str

    @property
    def id(self) -> str:
        return f"lost {self.first}-{self.last} {self.run}"


class SpoolFolder:
    """The files of one spool.

    `losses` are as the last bridge left them, and `bus` names the bus that it met.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._index = path, path / "spool.json"
        path.mkdir(exist_ok=True)
        try:
            index = json.loads(self._index.read_bytes())
            version = int(index["version"])
            self.losses = [Loss(*row) for row in index["lost"]] if version <= VERSION else []
            self.bus = str(index.get("bus"))
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            version, self.losses, self.bus = VERSION, [], ""
            self.save_index([], "")
        if version > VERSION:
            raise InputError(f"{self._index}: has version {version}, newer than this unlap reads; upgrade")
        for draft in path.glob("*.new"):
            draft.unlink()

    def cycles(self) -> list[tuple[int, str, int, Path]]:
        """List each file's serial number, run, cycle and path, in order."""
        found = ((_NAME.fullmatch(path.name), path) for path in self.path.iterdir())
        return sorted((int(name[1]), unquote(name[3]), int(name[2]), path) for name, path in found if name)

    def save(self, serial: int, run: str, cycle: int, data: bytes) -> Path:
        return self._write(self._place(serial, run, cycle), data)

    def absorb(self, other: "SpoolFolder") -> None:
        """Take over its cycles and losses. A crash half-way costs a repeat at most."""
        if other.losses:
            self.losses += other.losses
            self.save_index(self.losses, self.bus)
            other.save_index([], "")
        last = max((serial for serial, *_ in self.cycles()), default=0)
        for serial, (_, run, cycle, path) in enumerate(other.cycles(), last + 1):
            path.rename(self._place(serial, run, cycle))

    def save_index(self, losses: list[Loss], bus: str) -> None:
        """Write the index. On a full disk losses stay in memory; the recorder still sees the gap."""
        with suppress(OSError):
            self._write(
                self._index,
                json.dumps({"version": VERSION, "bus": bus, "lost": [*map(astuple, losses)]}).encode(),
            )

    def _place(self, serial: int, run: str, cycle: int) -> Path:
        return self.path / f"{serial:012d}-{cycle}-{quote(run, safe='')}.waiting"

    def _write(self, path: Path, data: bytes) -> Path:
        draft = path.with_suffix(".new")
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            replace_file(draft, path)
        except OSError:
            with suppress(OSError):
                draft.unlink()
            raise
        with suppress(OSError):  # not every system can do this to a folder
            folder = os.open(self.path, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
        return path
