"""Tells a whole file from a part of one, by what it holds and by the files that came before it."""

import hashlib
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from unlap.model.errors import InputError
from unlap.model.files import open_shared
from unlap.model.spectrum import Acquisition, Spectrum

_NEARLY = 0.98  # of the usual bins; a program that leaves out the empty ones at the end varies so much
_WITNESSES = 3  # later files of other lengths, which show that the length varies
_REMEMBERED = 256  # taken files whose growth would be noticed
_CHUNK_BYTES = 2**20
_MARK = "shape"  # begins a word in a cycle's mark


class PartError(InputError):
    """The file is a part, and stays one until it changes."""


class _Usual(NamedTuple):
    """The last file of a pattern. It is `steady` if the one before had as many bins."""

    bins: int = 0
    lines: int = 0
    size: int = 0
    steady: int = 0
    written_ms: int = 0


@dataclass(frozen=True, slots=True)
class Shape:
    """What a file holds. `bins` is 0 for peaks, and `cut` is its reader's note if it ends too soon.

    `grown` says that it is a file that was taken, with more after it.
    """

    bins: int
    lines: int
    size: int
    last_byte: bytes
    digest: bytes
    cut: str
    empty: bool
    grown: bool


class WholeFiles:
    """Remembers the shapes of the files that were taken. A `slot` is the number of a file's pattern."""

    def __init__(self, marks: Iterable[list[str]]) -> None:
        self._usual: dict[int, _Usual] = {}
        self._short: dict[int, Shape] = {}
        self._taken: dict[str, Shape] = {}
        for word in itertools.chain.from_iterable(marks):
            if word.startswith(_MARK):
                slot, *numbers = map(int, word.split()[1:])
                self._usual[slot] = _Usual(*numbers)

    def shape(self, path: Path, acquisitions: Sequence[Acquisition]) -> Shape:
        digest, lines, size, last, grown = hashlib.sha256(), 0, 0, b"", False
        before = self._taken.get(path.name)
        with open_shared(path) as file:
            end = before.size if before else 0
            while chunk := file.read(min(end - size, _CHUNK_BYTES) if size < end else _CHUNK_BYTES):
                grown |= before is not None and size == end and digest.digest() == before.digest
                digest.update(chunk)
                lines, size, last = lines + chunk.count(b"\n"), size + len(chunk), chunk[-1:]
        data = [acquisition.data for acquisition in acquisitions]
        cut = (note for one in data for note in one.notes if getattr(note, "code", "") == "cut_short")
        bins = sum(len(one) for one in data if isinstance(one, Spectrum))
        return Shape(bins, lines, size, last, digest.digest(), next(cut, ""), not any(map(len, data)), grown)

    def is_like_the_last(self, slot: int, shape: Shape) -> bool:
        """Tell whether a spectrum is whole by its length. A copy may start as zeros of the full size."""
        usual = self._usual.get(slot, _Usual())
        as_long = shape.lines == usual.lines if shape.last_byte == b"\n" else shape.size == usual.size
        return 0 < shape.bins == usual.bins and as_long and shape.last_byte != b"\0"

    def is_short(self, slot: int, shape: Shape) -> bool:
        usual = self._usual.get(slot, _Usual())
        return bool(usual.steady) and 0 < shape.bins < usual.bins

    def shortfall(
        self, path: Path, slot: int, shape: Shape, written: float, later: Iterable[int]
    ) -> str | None:
        """Say why a spectrum that is well short of the usual must wait. Raise if it is a part for certain.

        Only the bins of `later` files, or a new version of this one, tell a part from a new setting.
        """
        if not self.is_short(slot, shape) or shape.bins > _NEARLY * (usual := self._usual[slot]).bins:
            return None
        if (first := self._short.get(slot)) is None or first.bins != shape.bins:
            self._short[slot] = first = shape
        seen = list(itertools.islice(later, _WITNESSES))
        telling = next((bins for bins in seen if bins in (shape.bins, usual.bins)), None)
        text = f"{path}: has {shape.bins} bins where the files before it had {usual.bins}"
        if telling == usual.bins or (not telling and int(1e3 * written) < usual.written_ms):
            raise PartError(f"{text}, as have those after it, so it is only a part")
        return None if telling or first.digest != shape.digest or len(seen) == _WITNESSES else text

    def take(self, path: Path, slot: int, shape: Shape, written: float) -> list[str]:
        """Note a file as taken, and return the words for its cycle's mark."""
        self._short.pop(slot, None)
        self._taken.pop(path.name, None)
        if not shape.empty:
            self._taken[path.name] = shape
        if len(self._taken) > _REMEMBERED:
            del self._taken[next(iter(self._taken))]
        if not shape.bins:
            return []
        steady = shape.bins == self._usual.get(slot, _Usual()).bins
        self._usual[slot] = _Usual(shape.bins, shape.lines, shape.size, int(steady), int(1e3 * written))
        return [" ".join(map(str, (_MARK, slot, *self._usual[slot])))]
