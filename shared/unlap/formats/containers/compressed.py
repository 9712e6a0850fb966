"""This module opens gzip and zip files. No name inside them is ever used as a path on disk."""

import gzip
import io
import re
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from unlap.formats.input_file import CHUNK_BYTES, InputFile
from unlap.formats.text import MAX_TEXT_BYTES
from unlap.model.errors import InputError
from unlap.model.files import open_shared

MAX_MEMBERS = 256  # files in a zip; four for each condition of the largest cycle
# A list may unpack to more than a text may hold, if it shrank by no more than this factor. Deflate reaches
# 1000 on a bomb, and about 50 on a list that is 96% padding.
MAX_RATIO, MAX_UNPACKED_BYTES = 100, 4 * 2**30

_IN_MEMORY_BYTES = 16 * 2**20  # a larger file is unpacked into a temporary one
_DAMAGE = (OSError, EOFError, ValueError, NotImplementedError, zlib.error, zipfile.BadZipFile)
_CLUTTER = re.compile(r"(?i)(^|/)(__MACOSX/|\.[^./]|~\$|thumbs\.db$|desktop\.ini$)")  # what desktops add
_ENCRYPTED = 1  # the flag of a zip's member


class PackedFile(InputFile):
    """A packed file is unpacked as it is read. Only a reader that seeks needs all of it at once."""

    def __init__(self, place: str, name: str, outer: InputFile, chunks: Callable[[], Iterator[bytes]]):
        super().__init__(place, name)
        self._outer, self._chunks = outer, chunks

    def chunks(self) -> Iterator[bytes]:
        with _undamaged(self.place):
            yield from self._chunks()

    @property
    def stored_bytes(self) -> int:
        return self._outer.stored_bytes

    def open(self) -> BinaryIO:
        return io.BytesIO(whole) if isinstance(whole := self._whole, bytes) else open_shared(whole)

    @cached_property
    def _whole(self) -> bytes | Path:
        """The bytes, or if they are many a temporary file that lasts as long as this object."""
        limit = min(max(MAX_RATIO * self.stored_bytes, MAX_TEXT_BYTES), MAX_UNPACKED_BYTES)
        if len(data := self.first_bytes(_IN_MEMORY_BYTES)) < _IN_MEMORY_BYTES:
            return data
        handle, name = tempfile.mkstemp(prefix="unlap-")
        remove = weakref.finalize(self, Path(name).unlink, missing_ok=True)
        try:
            with open(handle, "wb") as file:  # noqa: PTH123 (a handle is no path)
                for chunk in self.chunks():
                    if file.tell() + len(chunk) > limit:
                        raise InputError(
                            f"{self.place}: unpacks to more than the limit of {limit / 2**20:.0f} MiB; "
                            "unpack it first"
                        )
                    file.write(chunk)
        except BaseException:
            remove()
            raise
        return Path(name)


def is_gzip(file: InputFile) -> bool:
    return file.head.startswith(b"\x1f\x8b")


def gzip_content(file: InputFile) -> list[InputFile]:
    def chunks() -> Iterator[bytes]:
        with file.open() as packed, gzip.GzipFile(fileobj=packed) as stream:
            yield from iter(partial(stream.read, CHUNK_BYTES), b"")

    def beside(name: str) -> InputFile | None:
        other = file.beside(name) or file.beside(f"{name}.gz")
        return gzip_content(other)[0] if other and is_gzip(other) else other

    content = PackedFile(file.place, re.sub(r"(?i)\.gz$", "", file.name), file, chunks)
    content.beside = beside
    return [content]


def is_zip(file: InputFile) -> bool:
    return file.head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def zip_entries(file: InputFile) -> list[zipfile.ZipInfo]:
    """Return the directory of a zip, which is empty for a file of another kind."""
    if not is_zip(file):
        return []
    with _undamaged(file.place), file.open() as packed, zipfile.ZipFile(packed) as archive:
        return [entry for entry in archive.infolist() if not entry.filename.endswith("/")]


def zip_members(file: InputFile) -> list[InputFile]:
    """Return the files of a zip in the order of their names, in which 2 comes before 10."""
    entries = [entry for entry in zip_entries(file) if not _CLUTTER.search(entry.filename)]
    if not 0 < len(entries) <= MAX_MEMBERS:
        raise InputError(f"{file.place}: holds {len(entries)} files, and a zip may hold 1 to {MAX_MEMBERS}")
    entries.sort(key=lambda entry: re.sub(r"\d+", lambda digits: digits[0].zfill(20), entry.filename.lower()))
    members = [zip_member(file, entry) for entry in entries]
    for member, entry in zip(members, entries, strict=True):
        member.beside = partial(_in_folder, file, entries, PurePosixPath(entry.filename).parent)
    return members


def zip_member(file: InputFile, entry: zipfile.ZipInfo) -> InputFile:
    place = f"{file.place}, member {entry.filename[-120:]!r}"

    def chunks() -> Iterator[bytes]:
        if entry.flag_bits & _ENCRYPTED:
            raise InputError(f"{place}: is locked with a password; unpack it first")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # no other can be bounded
            raise InputError(f"{place}: is packed by another method than deflate; unpack it first")
        with file.open() as packed, zipfile.ZipFile(packed) as archive, archive.open(entry) as stream:
            yield from iter(partial(stream.read, CHUNK_BYTES), b"")

    return PackedFile(place, entry.filename, file, chunks)


def require_small(file: InputFile, limit: int = MAX_TEXT_BYTES) -> None:
    """Refuse a zip that is read whole, such as a workbook, if its directory promises too much."""
    if sum(entry.file_size for entry in zip_entries(file)) > limit:
        raise InputError(f"{file.place}: unpacks to more than the limit of {limit / 2**20:.0f} MiB")


def _in_folder(
    file: InputFile, entries: list[zipfile.ZipInfo], folder: PurePosixPath, name: str
) -> InputFile | None:
    found = (entry for entry in entries if PurePosixPath(entry.filename) == folder / name)
    return next((zip_member(file, entry) for entry in found), None)


@contextmanager
def _undamaged(place: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or str(error)[:120]
        raise InputError(f"{place}: is cut short or damaged, and cannot be unpacked: {cause}") from None
