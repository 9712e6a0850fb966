"""Packs the results and the peaks of many cycles together.

Each entry of a result, such as an ion, becomes a template of JSON with slots for its numbers and sentences.
Cycles share templates, and the values of one slot form a column. A peak's time and area are not repeated:
their slots point to the peak. So a new field of the result needs no code here.
"""

import itertools
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from unlap.live.history.packing.numbers import (
    expanded,
    from_digits,
    from_steps,
    in_digits,
    in_steps,
    pack_integers,
    squeezed,
    unpack_integers,
)
from unlap.live.history.packing.peaks import Place, UnpackedPeaks, pack_peaks
from unlap.model.arrays import Floats, Ints
from unlap.model.notes import note_keys, read_notes
from unlap.model.spectrum import Peaks

_Slot = tuple[Any, ...]  # its kind, and for a peak's time or area, that peak's place
_Listed = dict[tuple[str, float], tuple[Place, float]]  # each peak's place and area, by condition and time
_Uses = tuple[int, list[list[Any]]]  # a template's number, and the values of each entry that has it

_ACQUISITIONS = "acquisitions"  # the entries that hold what the peaks' columns do not
_EXACT = frozenset({"exact_mz", "fdr", "eject_us", "window_us"})  # these seldom change
_ERRORS, _ERROR_POWER = "errors", -2  # in ns or mDa, to two decimals
_DIGITS = {"intensity": 5, "echo_intensity": 4, "detection_limit": 4, "q_value": 3, "probability": 3}
_SIGMA_DIGITS, _USUAL_DIGITS, _MASS_DIGITS = 2, 6, 9
_SENTENCES, _TEXT = ("message", "reason", "notes"), ("text",)  # those with a figure get a slot
_MAP, _LIST, _LITERAL = object(), object(), object()  # the marks in a shape
_FIGURE = re.compile(r"\d\.\d")


class Kept(NamedTuple):
    """What the history keeps of a cycle: the document of its result, and its peaks by condition."""

    document: dict[str, Any]
    peaks: dict[str, Peaks]


def describe_peaks(name: str, peaks: Peaks) -> dict[str, Any]:
    """Return what belongs to a condition's peaks besides their columns."""
    flags = [[i, *words] for i, words in enumerate(peaks.flags) if words]
    window_us, limit = peaks.window_us and list(map(float, peaks.window_us)), peaks.detection_limit
    facts = {"name": name, "flags": flags, "window_us": window_us, "detection_limit": limit and float(limit)}
    return facts | note_keys(peaks.notes)


def described_peaks(facts: dict[str, Any], columns: dict[str, Floats]) -> Peaks:
    flagged = {i: tuple(words) for i, *words in facts["flags"]}
    return Peaks(
        **columns,
        flags=tuple(flagged.get(i, ()) for i in range(columns["tof_us"].size)),
        window_us=facts["window_us"] and tuple(facts["window_us"]),
        detection_limit=facts["detection_limit"],
        notes=read_notes(facts),
        has_nominal_times=False,
    )


def pack_cycles(cycles: Sequence[Kept]) -> bytes:
    peaks, places = pack_peaks([item for cycle in cycles for item in cycle.peaks.items()])
    each_places = iter(places)
    templates: dict[tuple[str, bool, str, tuple[_Slot, ...]], _Uses] = {}
    by_shape: dict[tuple[Any, ...], _Uses] = {}
    entries = []
    for document, by_condition in cycles:
        listed: _Listed = {}
        for name, found in by_condition.items():
            rows = zip(found.tof_us.tolist(), next(each_places), found.intensity.tolist(), strict=True)
            listed |= {(name, tof_us): (place, area) for tof_us, place, area in rows}
        acquisitions = [describe_peaks(*item) for item in by_condition.items()]
        entries.append(own := list[int]())
        for key, value in (document | {_ACQUISITIONS: acquisitions}).items():
            is_list = isinstance(value, list) and bool(value)
            for entry in value if is_list else [value]:
                shape, values = [key, is_list], list[Any]()
                _split({key: entry}, listed, shape, values)
                if (uses := by_shape.get(known := tuple(shape))) is None:
                    slots = list[_Slot]()
                    text = _template(iter(shape[4:]), slots)
                    uses = templates.setdefault((key, is_list, text, tuple(slots)), (len(templates), []))
                    by_shape[known] = uses
                number, rows_of_values = uses
                own.append(number)
                rows_of_values.append(values)
    columns: dict[str | int, list[Any]] = {}
    for (*_, kinds), (_, rows_of_values) in templates.items():
        for (kind,), column in zip(_stored(kinds), zip(*rows_of_values, strict=True), strict=True):
            columns.setdefault(kind, []).extend(column)
    texts = columns.pop("text", [])
    numbers = {kind: pack_integers(_coded(np.array(column), kind)) for kind, column in columns.items()}
    return squeezed([list(templates), entries, texts, numbers, peaks])


class UnpackedCycles:
    """Gives back the cycles of `pack_cycles`, each only when it is asked for."""

    def __init__(self, data: bytes) -> None:
        self._templates, self._entries, texts, numbers, peaks = expanded(data)
        self._peaks = UnpackedPeaks(peaks)
        self._columns = {kind: _decoded(unpack_integers(one), kind).tolist() for kind, one in numbers.items()}
        self._columns["text"] = [json.dumps(text) for text in texts]
        uses = [0] * len(self._templates)
        self._ranks: list[list[int]] = []  # of each entry among those of its template
        self._first_acquisitions = [0]
        for own in self._entries:
            self._ranks.append([])
            for number in own:
                self._ranks[-1].append(uses[number])
                uses[number] += 1
            count = sum(self._templates[number][:2] == [_ACQUISITIONS, True] for number in own)
            self._first_acquisitions.append(self._first_acquisitions[-1] + count)
        taken = dict.fromkeys(self._columns, 0)
        for (*_, slots), count in zip(self._templates, uses, strict=True):
            for slot in _stored(slots):
                slot.append(taken[slot[0]])  # where its column begins
                taken[slot[0]] += count

    def __getitem__(self, i: int) -> Kept:
        acquisitions = [self._peaks.of(j) for j in range(*self._first_acquisitions[i : i + 2])]
        listed = {
            (key, *place): value
            for columns, places in acquisitions
            for key in ("tof_us", "intensity")
            for place, value in zip(places, columns[key].tolist(), strict=True)
        }
        document: dict[str, Any] = {}
        for number, rank in zip(self._entries[i], self._ranks[i], strict=True):
            key, is_list, text, slots = self._templates[number]
            values = [
                listed[tuple(slot)] if len(slot) == 3 else self._columns[slot[0]][slot[1] + rank]
                for slot in slots
            ]
            entry = json.loads(text % tuple(values))
            if is_list:
                document.setdefault(key, []).append(entry)
            else:
                document[key] = entry
        described = zip(document.pop(_ACQUISITIONS), acquisitions, strict=True)
        peaks = {facts["name"]: described_peaks(facts, columns) for facts, (columns, _) in described}
        return Kept(document, peaks)


def _split(
    entry: dict[str, Any] | list[Any], listed: _Listed, shape: list[Any], values: list[Any], key: str = ""
) -> None:
    """Append the numbers and sentences of an entry to `values`, and all the rest to its flat `shape`.

    A shape has a mark and the keys or the length for each map or list, and then what stands for each item.
    Entries of one shape share a template, which is written only once. Most of packing's time is spent here.
    """
    items: Iterable[tuple[str, Any]]
    if isinstance(entry, dict):
        shape += _MAP, tuple(entry)
        items = (entry | _pointers(entry, listed) if "tof_us" in entry else entry).items()
    else:
        shape += _LIST, len(entry)
        items = zip(itertools.repeat(key), entry)
    for name, value in items:
        if isinstance(value, float):
            if value and name not in _EXACT:
                shape.append(_kind(name))
                values.append(value)
            else:
                shape += _LITERAL, repr(float(value))  # as text, since 0.0, -0.0 and 0 count as one key
        elif value is None or value is False or value is True:
            shape.append(value)
        elif isinstance(value, str):
            if name in _SENTENCES and _FIGURE.search(value):
                shape.append(_TEXT)
                values.append(value)
            else:
                shape.append(value)
        elif isinstance(value, int):
            shape += _LITERAL, str(value)
        elif isinstance(value, tuple):  # a pointer
            shape.append(value)
        elif value:
            _split(value, listed, shape, values, name)
        else:
            shape += _LITERAL, str(value)


def _template(shape: Iterator[Any], slots: list[_Slot]) -> str:
    """Return the next value of a shape as JSON with slots, and append their kinds."""
    part = next(shape)
    if part is _MAP:
        return "{" + ",".join([f"{_literal(name)}:{_template(shape, slots)}" for name in next(shape)]) + "}"
    if part is _LIST:
        return "[" + ",".join([_template(shape, slots) for _ in range(next(shape))]) + "]"
    if isinstance(part, tuple):
        slots.append(part)
        return "%s"
    return str(next(shape)) if part is _LITERAL else _literal(part)


def _pointers(peak: dict[str, Any], listed: _Listed) -> dict[str, _Slot]:
    pointers, condition = dict[str, _Slot](), peak.get("condition", "")
    if own := listed.get((condition, peak["tof_us"])):
        pointers["tof_us"] = ("tof_us", *own[0])
        if own[1] == peak.get("intensity"):
            pointers["intensity"] = ("intensity", *own[0])
    if parent := listed.get((condition, peak.get("echo_of_us", 0.0))):
        pointers["echo_of_us"] = ("tof_us", *parent[0])
    return pointers


@lru_cache(maxsize=4096, typed=True)
def _literal(value: object) -> str:
    return json.dumps(value).replace("%", "%%")


@lru_cache(maxsize=256)
def _kind(key: str) -> _Slot:
    """Return the column for a key's numbers: that of the errors, or that for so many significant digits."""
    if key.startswith("error_"):
        return (_ERRORS,)
    if "sigma" in key:
        return (_SIGMA_DIGITS,)
    return (_DIGITS.get(key, _MASS_DIGITS if key.endswith(("mz", "mass", "_us")) else _USUAL_DIGITS),)


def _stored(slots: Sequence[Any]) -> Iterator[Any]:
    return (slot for slot in slots if len(slot) == 1)


def _coded(values: Floats, kind: str | int) -> Ints:
    return in_digits(values, kind) if isinstance(kind, int) else in_steps(values, _ERROR_POWER)


def _decoded(codes: Ints, kind: str | int) -> Floats:
    return from_digits(codes, kind) if isinstance(kind, int) else from_steps(codes, _ERROR_POWER)
