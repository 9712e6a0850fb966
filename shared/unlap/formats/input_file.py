"""This module holds what a format's test and its reader are given."""

import io
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import BinaryIO

from unlap.formats.tables.find_table import parse_table, peek_headings
from unlap.formats.tables.headings import Heading
from unlap.formats.tables.table import Table
from unlap.formats.text import MAX_TEXT_BYTES, PathLike, decode_text, read_bytes, reading, too_large
from unlap.model.files import open_shared
from unlap.model.notes import Note

CHUNK_BYTES = 2**16  # of each step through a file
_HEAD_BYTES = 40_000  # enough for the longest signature, JYFLTRAP's 20,000 characters, in UTF-16


class InputFile:
    """An input file lies on disk, in memory, or inside another file. Its reader need not know which.

    `place` is what messages call it, and `name` is its file name. `notes` say how it was chosen, and
    `row_word` is what a row of its table is called.
    """

    def __init__(self, place: str, name: str, row_word: str = "line") -> None:
        self.place, self.name, self.row_word = place, name, row_word
        self.notes: list[Note] = []
        self.beside: Callable[[str], InputFile | None] = lambda name: None  # finds a file of the same folder

    def open(self) -> BinaryIO:
        """Open the file for reading at any position."""
        raise NotImplementedError

    def chunks(self) -> Iterator[bytes]:
        """Yield the bytes from the start. A packed file is unpacked only as far as they are taken."""
        with reading(self.place), self.open() as file:
            yield from iter(partial(file.read, CHUNK_BYTES), b"")

    @property
    def stored_bytes(self) -> int:
        """The size of the file that the user gave, which is this one or holds it."""
        with self.open() as file:
            return file.seek(0, io.SEEK_END)

    def first_bytes(self, count: int) -> bytes:
        data = io.BytesIO()
        for chunk in self.chunks():
            data.write(chunk[: count - data.tell()])
            if data.tell() == count:
                break
        return data.getvalue()

    def read_bytes(self, limit: int = MAX_TEXT_BYTES) -> bytes:
        if len(data := self.first_bytes(limit + 1)) > limit:
            raise too_large(self.place, limit)
        return data

    def read_text(self, limit: int = MAX_TEXT_BYTES) -> tuple[str, tuple[Note, ...]]:
        """Return the text with plain line ends, and a note if its encoding had to be assumed."""
        return decode_text(self.read_bytes(limit), self.place)

    @cached_property
    def head(self) -> bytes:
        """The first bytes, which tell the format."""
        return self.first_bytes(_HEAD_BYTES)

    @cached_property
    def head_text(self) -> str:
        """The ASCII characters of `head`, which are the same for any encoding and line ends."""
        text = self.head.replace(b"\0", b"").replace(b"\xa0", b" ").decode("ascii", errors="ignore")
        return text.replace("\r\n", "\n").replace("\r", "\n")

    @cached_property
    def headings(self) -> list[Heading] | None:
        """The headings of the table that starts within `head`, or None if no table does."""
        return peek_headings(self.head_text.split("\n"))

    @cached_property
    def table(self) -> Table:
        """The file is parsed as a text table, once. One that holds no table raises an InputError."""
        text, notes = self.read_text()
        lines, ends_open = text.rstrip("\n").split("\n"), not text.endswith("\n")
        del text  # a long table should be in memory only once
        return parse_table(self.place, lines, [*notes], ends_open=ends_open, row_word=self.row_word)


class DiskFile(InputFile):
    """A disk file is opened anew for each reading, so it may be of any length."""

    def __init__(self, path: Path) -> None:
        super().__init__(str(path), path.name)
        self._path = path
        self.beside = lambda name: DiskFile(other) if (other := path.with_name(name)).is_file() else None

    def open(self) -> BinaryIO:
        return open_shared(self._path)

    def read_bytes(self, limit: int = MAX_TEXT_BYTES) -> bytes:
        return read_bytes(self._path, limit)


class MemoryFile(InputFile):
    """A memory file holds what came through a pipe, or the text that a sheet was turned into."""

    def __init__(self, place: str, name: str, data: bytes, row_word: str = "line") -> None:
        super().__init__(place, name, row_word)
        self._data = data

    def open(self) -> BinaryIO:
        return io.BytesIO(self._data)


def file_at(path: PathLike) -> InputFile:
    """Return the file at a path. A pipe can be read only once, so it is read whole."""
    with reading(path):
        on_disk = Path(path).is_file()
    return DiskFile(Path(path)) if on_disk else MemoryFile(str(path), Path(path).name, read_bytes(path))
