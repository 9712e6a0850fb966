"""A result's way into JSON or msgpack and back, and the codes of its notes."""

import copy
import json
import pickle
import re
from dataclasses import replace
from pathlib import Path
from typing import get_args

import msgpack
import pytest

import unlap
from helpers import EXAMPLE
from results import result_of
from unlap import Assignment, InputError
from unlap.live.bus.frames import AcquisitionFrame, Header, decode_acquisition, encode
from unlap.model.notes import Note, NoteCode, code_of

CUT = Note("cut_short", "run.csv: is cut short")


@pytest.mark.parametrize(("pack", "unpack"), [(json.dumps, json.loads), (msgpack.packb, msgpack.unpackb)])
def test_a_result_comes_back_equal_and_with_its_codes(pack, unpack):
    result = unlap.assign(unlap.read(EXAMPLE), unlap.load_instrument("infitof"), targets=["CO2+"])
    document = unpack(pack(result.document()))
    again = Assignment.from_document(document)
    assert again == result
    assert "unchecked_calibration" in document["note_codes"]
    assert [note.code for note in again.notes] == document["note_codes"]


def test_a_document_of_another_release_is_read():
    document = replace(result_of(), notes=(CUT, CUT)).document()
    later = Assignment.from_document(document | {"note_codes": ["yet_to_come"], "new_key": 1})
    assert [note.code for note in later.notes] == ["yet_to_come", "other"]
    del document["note_codes"], document["ions"][0]["reason"], document["ions"][0]["peaks"][0]["error_ns"]
    earlier = Assignment.from_document(document)
    assert [(note, note.code) for note in earlier.notes] == [(str(CUT), "other")] * 2
    assert earlier.ions[0] == replace(result_of().ions[0], reason="")


@pytest.mark.parametrize(
    ("change", "place"), [({"status": "sure"}, "status"), ({"mz": "28"}, "mz"), ({"peaks": 3}, "peaks")]
)
def test_a_wrong_document_is_refused_with_the_place(change, place):
    document = result_of().document()
    document["ions"][1] |= change
    with pytest.raises(InputError, match=re.escape(f"ions[1].{place}")):
        Assignment.from_document(document)


def test_a_note_keeps_its_code_in_a_frame_a_pickle_and_a_copy():
    header = Header(instrument="lab", run="r", cycle=0, time=0.0, description="d")
    spectrum, peaks = unlap.Spectrum(0, 1, [1, 2], notes=(CUT, "mine")), unlap.Peaks([1.0], notes=(CUT,))
    frame = decode_acquisition(
        encode(AcquisitionFrame(header, unlap.Condition(name="a"), 1, spectrum, peaks))
    )
    assert [code_of(note) for note in frame.spectrum.notes] == ["cut_short", "other"]
    for note in (frame.peaks.notes[0], pickle.loads(pickle.dumps(CUT)), copy.deepcopy(CUT)):
        assert (note, note.code) == ("run.csv: is cut short", "cut_short")


def test_a_readers_note_reaches_the_json_with_its_code(cli, tmp_path):
    (path := tmp_path / "bare.csv").write_text("".join(f"{100 + i * 1e-3:.3f},0\n" for i in range(200)))
    document = cli("peaks", path, "--json").json
    assert document["note_codes"] == ["time_unit_assumed", "no_peaks"]
    assert len(document["notes"]) == 2


def test_the_manual_lists_every_code():
    table = (
        (Path(__file__).parents[3] / "docs/reference/commands.md").read_text().partition("## Note codes")[2]
    )
    listed = re.findall(r"`(\w+)`", " ".join(row.split("|")[1] for row in table.splitlines() if "|" in row))
    assert sorted(listed) == sorted(get_args(NoteCode))
