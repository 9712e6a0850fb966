"""Frames are versioned msgpack maps, with arrays as little-endian bytes. See docs/reference/frames.md."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any

import msgpack
import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from unlap.model.arrays import Records
from unlap.model.assignment import Assignment
from unlap.model.condition import MAX_CONDITIONS, Condition
from unlap.model.errors import UnlapError
from unlap.model.fields import Name
from unlap.model.notes import Note, note_keys, read_notes
from unlap.model.origin import Origin
from unlap.model.spectrum import MAX_PEAKS, PEAK_COLUMNS, Peaks, Spectrum

VERSION = 1
MAX_FRAME_BYTES = 256 * 2**20  # half of Redis's default limit on a value
MAX_TIME = 2**37  # Unix seconds, in the year 6325, so that any time can be written as a date

_MAX_NOTES, _MAX_NOTE_LENGTH = 20, 500  # further notes, and further characters, are dropped
_BLOCK = 2**15  # samples that are converted and compared while they are in the processor's cache
_DTYPES = ("|u1", "|i1", "<u2", "<i2", "<u4", "<i4", "<i8", "<f4", "<f8")


class FrameError(UnlapError):
    """A frame that cannot be used, however often it is tried."""


class Header(BaseModel):
    """A header names a frame's cycle.

    `time` is in Unix seconds, and `description` is the instrument's hash. `injected` is the time of the last
    injection into a chromatograph, if the source knows it.
    """

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, strict=True)

    instrument: Name
    run: Name
    cycle: Annotated[int, Field(ge=0, lt=2**63)]
    time: Annotated[float, Field(ge=0, lt=MAX_TIME)]
    description: Name
    simulated: bool = False
    replayed: bool = False
    injected: Annotated[float, Field(ge=0, lt=MAX_TIME)] | None = None
    origin: Origin | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Ladders:
    """Each peak's range of laps and the targets that fit, as in `unlap.laps.candidates.Candidates`."""

    first_lap: Records
    last_lap: Records
    fits: Records


@dataclass(frozen=True, slots=True, eq=False)
class AcquisitionFrame:
    """One acquisition of a cycle that has `members`. The decoder adds peaks, and the assigner ladders."""

    header: Header
    condition: Condition
    members: int
    spectrum: Spectrum | None = None
    peaks: Peaks | None = None
    ladders: Ladders | None = None
    deflected: Spectrum | None = None


@dataclass(frozen=True, slots=True, eq=False)
class ResultFrame:
    """A judged cycle: its acquisitions, and the ions that explain them."""

    header: Header
    complete: bool
    acquisitions: tuple[AcquisitionFrame, ...]
    assignment: Assignment


def encode(frame: AcquisitionFrame | ResultFrame) -> bytes:
    if isinstance(frame, ResultFrame):
        members = [_pack_acquisition(member) for member in frame.acquisitions]
        body = {"kind": "result", "complete": frame.complete, "acquisitions": members}
        body["assignment"] = frame.assignment.document()
    else:
        body = {"kind": "acquisition"} | _pack_acquisition(frame)
    return pack(frame.header.model_dump(exclude_none=True) | body)


def pack(body: dict[str, Any]) -> bytes:
    data: bytes = msgpack.packb({"version": VERSION} | body)
    _check_size(data)
    return data


def decode_acquisition(data: bytes) -> AcquisitionFrame:
    with parsing_frame():
        body = unpack(data, "acquisition")
        return _unpack_acquisition(Header.model_validate(body), body)


def decode_result(data: bytes) -> ResultFrame:
    with parsing_frame():
        return result_from(unpack(data, "result"))


def result_from(body: dict[str, Any]) -> ResultFrame:
    header = Header.model_validate(body)
    members = tuple(_unpack_acquisition(header, member) for member in typed(body, "acquisitions", list))
    assignment = Assignment.from_document(body["assignment"])
    return ResultFrame(header, typed(body, "complete", bool), members, assignment)


def cycle_of(data: bytes) -> tuple[str, int] | None:
    """Return the run and the cycle of a frame that may be unusable otherwise, if it names them."""
    try:
        with parsing_frame():
            header = Header.model_validate(_unpack_map(data))
    except FrameError:
        return None
    return header.run, header.cycle


@contextmanager
def parsing_frame() -> Iterator[None]:
    """Turn whatever a malformed frame raises into a FrameError."""
    try:
        yield
    except ValidationError as error:
        problem = error.errors()[0]
        raise FrameError(f"malformed frame: {'.'.join(map(str, problem['loc']))}: {problem['msg']}") from None
    except KeyError as error:
        raise FrameError(f"malformed frame: {error} is missing") from None
    except (ValueError, TypeError, AttributeError, OverflowError) as error:
        raise FrameError(f"malformed frame: {str(error)[:200] or type(error).__name__}") from None


def _check_size(data: bytes) -> None:
    if len(data) > MAX_FRAME_BYTES:
        raise FrameError(f"a frame of {len(data)} bytes is above the limit of {MAX_FRAME_BYTES}")


def _unpack_map(data: bytes) -> dict[str, Any]:
    _check_size(data)
    body: dict[str, Any] = msgpack.unpackb(data, max_array_len=MAX_CONDITIONS * MAX_PEAKS, max_map_len=64)
    if not isinstance(body, dict):
        raise ValueError("it is not a map")
    return body


def unpack(data: bytes, *kinds: str) -> dict[str, Any]:
    body = _unpack_map(data)
    if typed(body, "version", int) != VERSION:
        raise FrameError(f"the frame has version {body['version']}, and this unlap reads {VERSION}; upgrade")
    if body["kind"] not in kinds:
        raise ValueError(f"its kind is {body['kind']!r:.40}, where {kinds[0]!r} belongs")
    return body


def typed(body: dict[str, Any], key: str, kind: type | tuple[type, ...]) -> Any:
    if not isinstance(body[key], kind):
        raise TypeError(f"{key} cannot be of type {type(body[key]).__name__}")
    return body[key]


def _pack_acquisition(frame: AcquisitionFrame) -> dict[str, Any]:
    body: dict[str, Any] = {"condition": frame.condition.brief(), "members": frame.members}
    for name, spectrum in (("spectrum", frame.spectrum), ("deflected", frame.deflected)):
        if spectrum is not None:
            body[name] = {"start_us": float(spectrum.start_us), "bin_ns": float(spectrum.bin_ns)}
            body[name] |= {"unit": spectrum.unit, "values": _pack_array(_narrowed(spectrum.values))}
            body[name] |= note_keys(spectrum.notes) if spectrum.notes else {}
    if (peaks := frame.peaks) is not None:
        body["peaks"] = {name: _pack_array(getattr(peaks, name)) for name in PEAK_COLUMNS}
        body["peaks"] |= {
            name: getattr(peaks, name) for name in ("flags", "window_us", "detection_limit", "notes")
        }
        body["peaks"] |= note_keys(peaks.notes) if peaks.notes else {}
    if (ladders := frame.ladders) is not None:
        body["ladders"] = {name: _pack_array(getattr(ladders, name)) for name in Ladders.__slots__}
    return body


def _unpack_acquisition(header: Header, body: dict[str, Any]) -> AcquisitionFrame:
    if not 0 < (members := typed(body, "members", int)) <= MAX_CONDITIONS:
        raise ValueError(f"members must be from 1 to {MAX_CONDITIONS}")
    known = body["condition"]
    condition = _condition(
        typed(known, "name", str), typed(known, "eject_us", (int, float)), known.get("pickup")
    )
    spectrum, deflected = _unpack_spectrum(body.get("spectrum")), _unpack_spectrum(body.get("deflected"))
    peaks = ladders = None
    if (part := body.get("peaks")) is not None:
        peaks = _unpack_peaks(part)
    if spectrum is None and peaks is None:
        raise ValueError("it has neither spectrum nor peaks")
    if (part := body.get("ladders")) is not None:
        first, last, fits = (_unpack_array(part[name]).astype(np.int64) for name in Ladders.__slots__)
        ladders = Ladders(first, last, fits.reshape(-1, 3))
        count = -1 if peaks is None else len(peaks)
        if not first.size == last.size == count or np.any(ladders.fits[:, 1] >= count):
            raise ValueError("its ladders do not fit its peaks")
        if np.any(first < 0) or np.any(fits < 0):
            raise ValueError("its ladders hold a negative number")
    return AcquisitionFrame(header, condition, members, spectrum, peaks, ladders, deflected)


@lru_cache(maxsize=1024, typed=True)
def _condition(name: str, eject_us: float, pickup: bool | None) -> Condition:
    """Check a condition only once, since every cycle of an instrument repeats it."""
    return Condition(name=name, eject_us=eject_us, pickup=pickup)


def _unpack_spectrum(part: dict[str, Any] | None) -> Spectrum | None:
    if part is None:
        return None
    start_us, bin_ns = (float(typed(part, key, (int, float))) for key in ("start_us", "bin_ns"))
    values, unit = _unpack_array(part["values"]), typed(part, "unit", str)
    return Spectrum(start_us, bin_ns, values, unit, "frame", _unpack_notes(part))


def _unpack_notes(part: dict[str, Any]) -> tuple[str, ...]:
    if "notes" not in part or part["notes"] == []:
        return ()
    return tuple(Note(note.code, note[:_MAX_NOTE_LENGTH]) for note in read_notes(part)[:_MAX_NOTES])


def _unpack_peaks(part: dict[str, Any]) -> Peaks:
    columns: dict[str, Any] = {name: _unpack_array(part[name]) for name in PEAK_COLUMNS[1:] if name in part}
    if (window := part.get("window_us")) is not None:
        start_us, end_us = window
        columns["window_us"] = float(start_us), float(end_us)
    if (limit := part.get("detection_limit")) is not None and float(limit) > 0:
        columns["detection_limit"] = float(limit)
    if (flags := part.get("flags")) is not None:
        columns["flags"] = tuple([tuple(map(str, words)) if words != [] else () for words in flags])
    columns["notes"] = _unpack_notes(part)
    return Peaks(_unpack_array(part["tof_us"]), **columns)


def _narrowed(values: Records) -> Records:
    """Convert to the smallest type that holds every value exactly."""
    with np.errstate(invalid="ignore", over="ignore"):
        for dtype in ("|u1", "<u2", "<i4", "<f4"):
            if np.array_equal(values[:64].astype(dtype), values[:64]):
                narrow = np.empty(values.size, dtype)
                for start in range(0, values.size, _BLOCK):
                    block = slice(start, start + _BLOCK)
                    narrow[block] = values[block]
                    if not (narrow[block] == values[block]).all():
                        break
                else:
                    return narrow
    return values


def _pack_array(values: Records) -> dict[str, Any]:
    flat = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).ravel()
    return {"dtype": flat.dtype.str, "data": flat.data}


def _unpack_array(part: dict[str, Any]) -> Records:
    if part["dtype"] not in _DTYPES:
        raise ValueError(f"an array's dtype must be one of {', '.join(_DTYPES)}")
    values: Records = np.frombuffer(typed(part, "data", bytes), part["dtype"])
    if part["dtype"] == "<f4":
        with np.errstate(invalid="ignore"):
            return values.astype(float)
    return values.astype(float) if part["dtype"] == "<f8" else values
