"""This module reads and writes text files, in whatever encoding they were saved."""

import codecs
import locale
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from unlap.model.errors import InputError
from unlap.model.files import open_shared, replace_file
from unlap.model.notes import Note

PathLike = str | os.PathLike[str]

MAX_TEXT_BYTES = 256 * 2**20  # of a file that is read whole
MAX_SETTINGS_BYTES = 4 * 2**20  # of an instrument file or a list of targets

_NON_ASCII = re.compile(r"[^\0-\x7f\ufffd]+")
_MIN_UTF16_NULL_SHARE = 0.7  # in UTF-16, every other byte of mostly ASCII text is 0; chosen by judgement
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def blaming(place: PathLike) -> Iterator[None]:
    """Put a file's name before the InputError of code that sees only its content."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def reading(place: PathLike) -> Iterator[None]:
    """Turn the system's refusal to read a file into an InputError that names it."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{place}: cannot be read: {error.strerror}") from None


def too_large(place: PathLike, limit: int) -> InputError:
    return InputError(f"{place}: is larger than the limit of {limit / 2**20:g} MiB for such a file")


def read_bytes(path: PathLike, limit: int = MAX_TEXT_BYTES) -> bytes:
    with reading(path):
        if Path(path).stat().st_size > limit:
            raise too_large(path, limit)
        with open_shared(Path(path)) as file:
            data = file.read(limit + 1)  # a pipe has no size to look at
    if len(data) > limit:
        raise too_large(path, limit)
    return data


def read_text(path: PathLike, limit: int = MAX_TEXT_BYTES) -> tuple[str, tuple[Note, ...]]:
    return decode_text(read_bytes(path, limit), str(path))


def decode_text(data: bytes, place: str) -> tuple[str, tuple[Note, ...]]:
    """Return a file's text with plain line ends, and a note if its encoding had to be assumed."""
    text, notes = _decode(data, place)
    del data  # a long table should be in memory only once
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{place}: is not text, and not a binary format that unlap reads")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " "), notes


def write_text(path: PathLike, text: str | bytes | Iterable[str]) -> None:
    """Write a text, bytes or pieces. A draft is renamed, so that a full disk cannot cost the old file."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:200]}.draft") if target.is_file() else Path(path)
    try:
        with draft.open("wb") as file:
            pieces = [text] if isinstance(text, str | bytes) else text
            file.writelines(piece if isinstance(piece, bytes) else piece.encode() for piece in pieces)
        if draft != Path(path):
            shutil.copymode(target, draft)
            replace_file(draft, target)
    except OSError as error:
        if draft != Path(path):
            with suppress(OSError):
                draft.unlink()
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def encoded_like(text: str, original: bytes, place: str) -> bytes:
    """Encode a text with the byte-order mark, encoding and line ends of the file that it came from."""
    before = _decode(original, place)[0]
    ends = text.replace("\n", "\r\n") if "\r\n" in before else text
    for mark, encoding in (*_BYTE_ORDER_MARKS, (codecs.BOM_UTF8, "utf-8-sig")):
        if original.startswith(mark):
            return ends.encode(encoding)
    if before.encode() != original:
        with suppress(UnicodeError, LookupError, InputError):
            if decode_text(data := ends.encode(_code_page()), place)[0] == text:
                return data
    return ends.encode()


def _code_page() -> str:
    return os.environ.get("UNLAP_ENCODING") or (locale.getencoding() if os.name == "nt" else "cp1252")


def _decode(data: bytes, place: str) -> tuple[str, tuple[Note, ...]]:
    """Decode by the byte-order mark, or else as UTF-16, UTF-8 or a code page, whichever fits first."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    head = data[:400]
    for nulls, others, name in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if encoding is None and nulls.count(0) > _MIN_UTF16_NULL_SHARE * len(nulls) and 0 not in others:
            encoding = name
    try:
        return data.decode(encoding or "utf-8"), ()
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{place}: byte {error.start} is not valid {encoding}") from None
    mended = data.decode(errors="replace")
    if sum(map(len, _NON_ASCII.findall(mended))) > 2 * mended.count("\ufffd"):
        cause = "has bytes that are not UTF-8, which were replaced"
        return mended, (Note("encoding_assumed", f"{place}: {cause}"),)
    page = _code_page()
    try:
        text = data.decode(page, errors="replace")
    except LookupError:
        raise InputError(
            f"{place}: UNLAP_ENCODING is {page!r}, which is no encoding; try one like cp932"
        ) from None
    note = Note(
        "encoding_assumed",
        f"{place}: is not UTF-8, so it was read as {page}; if names look wrong, set UNLAP_ENCODING",
    )
    return text, () if "UNLAP_ENCODING" in os.environ else (note,)
