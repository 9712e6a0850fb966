import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from unlap import Condition, Peaks, Spectrum
from unlap.live.bus.events import decode_event, encode_event, loss
from unlap.live.bus.frames import (
    AcquisitionFrame,
    FrameError,
    Header,
    Ladders,
    ResultFrame,
    decode_acquisition,
    decode_result,
    encode,
)
from unlap.model.assignment import Assignment

HEADER = Header(instrument="lab", run="r", cycle=3, time=1.5e9, description="abc")
PEAKS = Peaks(
    [55000.0001, 55001.0], intensity=[5, np.nan], flags=(("edge",), ()), window_us=(1, 2), detection_limit=3
)
LADDERS = Ladders(np.array([1, 2]), np.array([5, 6]), np.array([[0, 1, 4]]))
FRAME = encode(AcquisitionFrame(HEADER, Condition.at(9), 2, Spectrum(1, 2, np.arange(9.0)), PEAKS, LADDERS))

# Version 1, as in docs/reference/frames.md. Other people's bridges send this, so it must always be read.
VERSION_1 = {
    "version": 1,
    "kind": "acquisition",
    "instrument": "lab",
    "run": "r",
    "cycle": 0,
    "time": 1700000000,
    "description": "d",
    "condition": {"name": "a", "eject_us": 10},
    "members": 1,
    "spectrum": {
        "start_us": 10,
        "bin_ns": 1,
        "unit": "counts",
        "values": {"dtype": "<u4", "data": b"\1\0\0\0\0\1\0\0"},
    },
}


def test_a_frame_written_by_hand_with_a_key_from_the_future():
    frame = decode_acquisition(msgpack.packb(VERSION_1 | {"colour": "blue"}))
    assert (frame.spectrum.values.tolist(), frame.condition.eject_us, frame.header.time) == (
        [1, 256],
        10,
        1.7e9,
    )


def test_a_frame_comes_back_as_it_went():
    frame = decode_acquisition(FRAME)
    assert (frame.header, frame.members, frame.peaks.rows()) == (HEADER, 2, PEAKS.rows())
    assert (frame.peaks.window_us, frame.peaks.detection_limit) == ((1, 2), 3)
    assert frame.ladders.fits.tolist() == [[0, 1, 4]]


@pytest.mark.parametrize("values", [[0, 65535], [-1, 65536], [2**31, 2**40 + 1], [0.5, 0.25], [0.1, 1e90]])
def test_narrowing_a_spectrum_loses_nothing(values):
    data = encode(AcquisitionFrame(HEADER, Condition.at(0), 1, Spectrum(0, 1, np.array([0] * 70 + values))))
    assert decode_acquisition(data).spectrum.values[70:].tolist() == values


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2.*upgrade"),
        ({"kind": "result"}, "kind"),
        ({"cycle": "1"}, "cycle"),
        ({"members": 0}, "members"),
        ({"spectrum": None}, "neither"),
        ({"spectrum": VERSION_1["spectrum"] | {"values": {"dtype": "O", "data": b"12345678"}}}, "dtype"),
        ({"spectrum": VERSION_1["spectrum"] | {"values": {"dtype": "<f8", "data": b"\xff" * 8}}}, "nan"),
    ],
)
def test_a_wrong_frame_says_what_is_wrong(change, message):
    with pytest.raises(FrameError, match=message):
        decode_acquisition(msgpack.packb(VERSION_1 | change))


@given(
    st.lists(st.tuples(st.integers(0, len(FRAME) - 1), st.integers(0, 255)), max_size=4), st.integers(0, 30)
)
def test_damage_gives_a_frame_or_a_frame_error(changes, cut):
    data = bytearray(FRAME)
    for at, byte in changes:
        data[at] = byte
    with pytest.raises(FrameError):
        decode_result(bytes(data))
    try:
        frame = decode_acquisition(bytes(data[: len(data) - max(cut - 25, 0)]))
    except FrameError:
        return
    assert frame.members > 0


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=5,
)
WELL_FORMED = {
    decode_acquisition: FRAME,
    decode_result: encode(ResultFrame(HEADER, True, (decode_acquisition(FRAME),), Assignment(()))),
    decode_event: encode_event(loss("lab", 1.0, "r", 0, 1, "why", "id")),
}


def places(part):
    """Every container in it, with each of its keys."""
    for name in range(len(part)) if isinstance(part, list) else part if isinstance(part, dict) else ():
        yield part, name
        yield from places(part[name])


@settings(max_examples=300)
@given(st.data())
@pytest.mark.parametrize("decode", WELL_FORMED)
def test_any_value_in_any_place_is_taken_or_gives_a_frame_error(decode, data):
    body = msgpack.unpackb(WELL_FORMED[decode])
    found = list(places(body))
    part, name = found[data.draw(st.integers(0, len(found) - 1))]
    part[name] = data.draw(ANYTHING)
    try:
        frame = decode(msgpack.packb(body))
    except FrameError:
        return
    assert getattr(frame, "header", frame).instrument == body["instrument"]


@pytest.mark.parametrize(
    "data", [b"\x91" * 10**6, b"\xdd\x00\x0f\x42\x40" + b"\x80" * 10**6, b"\xc6\xff\xff\xff\xff"], ids=len
)
def test_deep_or_bloated_input_is_refused(data):
    with pytest.raises(FrameError, match="malformed"):
        decode_acquisition(data)
