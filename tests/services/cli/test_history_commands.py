"""The commands and routes of the history, as a user meets them."""

import csv
import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from xml.etree import ElementTree

import numpy as np
import pytest
import requests
from pytest import approx  # noqa: PT013

from helpers import System, wait_for
from site_records import MIDNIGHT, against_truth, lab, settle, stated
from unlap import load_instrument
from unlap.formats.instrument_file import format_instrument
from unlap.live.bus.events import decode_event
from unlap.live.bus.keys import FIELD, Stream, key
from unlap.live.history.reader import HistoryReader
from unlap.live.recording.recording import Recording
from unlap.simulate.scenes import scene_file
from unlap.simulate.soil import Site
from unlap_services.launcher.demo_history import fill_history

FORMULA = '=HYPERLINK("x"), é'


@pytest.fixture
def data(tmp_path):
    standard = {"amounts": {"CO2+": "500 ppm"}, "every_s": 3600, "length_s": 5}
    with closing(Recording(tmp_path)) as writer:
        for name in ("lab", FORMULA):
            instrument = lab(name=name, standard=standard)
            for i, area in enumerate((1000, 800, None)):
                writer.record(*stated(instrument, i, MIDNIGHT + 10 * i, {"CO2+": area, "Ar+": 1e4}))
        settle(writer)
    return tmp_path


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_an_export_has_iso_times_units_and_gaps(cli, data):
    options = "--instrument", "lab", "--quantity", "concentration", "--start", "2026-05-01T02:00:10+02:00"
    assert cli("export", "--data", data, "--out", data / "a.csv", *options, "--json").json["points"] == 2
    assert [[row[key] for key in ("time", "value", "unit", "status")] for row in rows_of(data / "a.csv")] == [
        ["2026-05-01T00:00:10.000000Z", "400.0", "ppm", "validated"],
        ["2026-05-01T00:00:20.000000Z", "", "ppm", "absent"],
    ]


def test_an_export_is_whole_and_safe_in_a_spreadsheet(cli, data):
    assert cli("export", "--data", data, "--out", data / "all.csv").status == 0
    with closing(sqlite3.connect(data / "history.sqlite")) as connection:
        assert connection.execute("SELECT count(*) FROM points").fetchone() == (
            len(rows_of(data / "all.csv")),
        )
    assert {row["instrument"] for row in rows_of(data / "all.csv")} == {"lab", f"'{FORMULA}"}
    assert (data / "all.csv").read_bytes().startswith(b"\xef\xbb\xbftime,")


def test_a_backup_exports_what_the_history_does(cli, data):
    assert cli("backup", "--data", data, "--out", data / "copy.sqlite", "--json").json["bytes"] > 0
    for source, out in ((data, "a.csv"), (data / "copy.sqlite", "b.csv")):
        assert cli("export", "--data", source, "--out", data / out).status == 0
    assert rows_of(data / "a.csv") == rows_of(data / "b.csv") != []


def test_mzml_has_a_spectrum_for_each_cycle(cli, data):
    assert cli("export", "--data", data, "--out", data / "a.mzML", "--instrument", FORMULA).status == 0
    spectra = ElementTree.parse(data / "a.mzML").findall(".//{*}spectrum")
    assert [one.get("defaultArrayLength") for one in spectra] == ["2", "2", "1"]
    read_back = [cli("peaks", data / "a.mzML", "--part", part, "--json").json["peaks"] for part in (1, 2, 3)]
    assert list(map(len, read_back)) == [2, 2, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("export --out a.xlsx", ".csv or .mzML"),
        ("export --out a.mzML", "--instrument must be one of"),
        ("export --out a.csv --start yesterday", "--start must be an ISO 8601 time"),
        ("export --out a.csv --start 2026-05-02 --end 2026-05-01", "--end is before --start"),
        ("export --out nowhere/a.csv", "cannot be written"),
        ("backup --out history.sqlite", "is the history itself"),
        ("backup --out nowhere/a.sqlite", "cannot be written"),
        ("mark end --for 5m", "takes no --for"),
        ("mark standard --for 5", "a number and a unit"),
    ],
)
def test_a_wrong_command_is_refused_and_writes_nothing(cli, data, monkeypatch, arguments, message):
    monkeypatch.chdir(data)
    outcome = cli(*arguments.split(), "--data", data)
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err
    assert all(path.name.startswith("history.sqlite") for path in data.iterdir())


@pytest.mark.parametrize("command", [["emissions"], ["export", "--out", "a.csv"]])
def test_a_history_that_is_behind_gets_a_note(cli, data, monkeypatch, valkey, valkey_url, command):
    def notes(*more, name="lab"):
        done = cli(*command, "--data", data, "--instrument", name, *more)
        assert done.status == 0, done.err
        return done.err

    monkeypatch.chdir(data)
    (data / "bus.url").write_text(valkey_url)
    valkey.announce("lab")
    for stream in (Stream.RAW, Stream.EVENTS):
        assert notes() == ""
        valkey.client.xadd(key("lab", stream), {FIELD: b"a frame"})
        assert ("still wait to be recorded" in notes(), notes(name=FORMULA)) == (True, "")
        valkey.client.delete(key("lab", stream))

    (data / "bus.url").write_text("unix://stopped.sock")
    with closing(Recording(data)) as writer:
        with writer.history.transaction():
            writer.history.unsettled.add("lab", MIDNIGHT, MIDNIGHT + 30, 0)
        assert ("amounts again" in notes(), notes("--start", "2026-06-01")) == (True, "")
        settle(writer)
    assert notes() == ""


def test_a_further_standard_is_marked_by_its_name(cli, valkey, valkey_url, monkeypatch):
    high = {"name": "high", "amounts": {"CO2+": "900 ppm"}, "length_s": 70}
    instrument = lab(standard={"amounts": {"CO2+": "500 ppm"}, "length_s": 5, "other": [high]})
    monkeypatch.setattr("unlap.live.bus.marks.latest_description", lambda *_: instrument)
    common = "--instrument", "lab", "--redis", valkey_url, "--start", "2026-05-01T00:00Z"
    done = cli("mark", "standard", "--other", "high", *common)
    assert "the standard high of lab from 2026-05-01T00:00:00Z to 2026-05-01T00:01:10Z" in done.out
    assert "named 'low'" in cli("mark", "standard", "--other", "low", *common).err
    assert "takes no --other" in cli("mark", "blank", "--other", "high", *common).err
    ((_, entry),) = valkey.client.xrange(key("lab", Stream.EVENTS))
    body = {"kind": "standard", "start": MIDNIGHT, "length_s": 70, "chamber": "high"}
    assert decode_event(entry[FIELD]).body == body


def test_the_direct_demo_opens_with_hours_of_true_amounts(tmp_path):
    fill_history(tmp_path, soil := load_instrument(scene_file("direct")))
    with closing(Recording(tmp_path)) as recording:
        while recording.settle():
            pass
    history = HistoryReader(tmp_path)
    first, last, recorded = next(history.cycles("soil")), history.latest("soil"), history.instruments()
    assert (last.time - first.time > 7000, last.simulated) == (True, True)
    for rows in against_truth(tmp_path, soil, Site(soil)).values():
        assert (len(rows) > 100, np.median(rows[:, 0] / rows[:, 2])) == (True, approx(1, abs=0.02))
    fill_history(tmp_path, soil)
    assert history.instruments() == recorded


def test_marks_by_command_give_amounts_through_the_routes(cli, tmp_path):
    """Recorded cycles, marked afterwards through a running system."""
    instrument = lab(standard={"amounts": {"CO2+": "500 ppm"}}, chamber={"volume_l": 20, "area_m2": 0.1})
    (tmp_path / "lab.toml").write_text(format_instrument(instrument))
    with System(tmp_path, "up", tmp_path / "lab.toml") as system:
        with closing(Recording(system.data)) as writer:
            for i, ppm in enumerate([500, 0, *range(400, 700, 5)]):
                writer.record(*stated(instrument, i, MIDNIGHT + 10 * i, {"CO2+": 100 + 1000 * ppm}))

        def command(*words):
            outcome = cli(*words, "--instrument", "lab", "--data", system.data)
            assert outcome.status == 0, outcome.err

        def trend(query=""):
            return system.get(f"/api/trends?formula=CO2+{query}")[1]

        assert trend()["quantity"] == "signal"
        command("mark", "standard", "--start", "2026-05-01T00:00:00Z", "--for", "5s")
        command("mark", "blank", "--start", "2026-05-01T00:00:10Z", "--for", "5s")
        command("mark", "closure", "--start", "2026-05-01T00:00:20Z")
        command("mark", "end", "--start", "2026-05-01T00:05:00Z")
        command("note", "<b>Rain</b>", "--time", "2026-05-01T00:01:00Z")
        assert wait_for(lambda: system.get("/api/notes")[1], "the note")[0]["text"] == "<b>Rain</b>"
        marks = system.get("/api/marks?start=2026-05-01T00:00:12Z")[1]
        assert [(one["kind"], one["end"][14:19]) for one in marks] == [
            ("blank", "00:15"),
            ("closure", "05:00"),
        ]
        wait_for(lambda: trend()["points"][1]["flag"] == "blank", "the revision")
        assert trend()["points"][-1]["value"] == approx(695)
        (flux,) = wait_for(lambda: trend("&quantity=flux").get("points"), "the flux")
        assert (flux["value"], flux["flag"]) == (approx(0.5e3 * 0.2 / 0.0244654, rel=1e-5), "good")
        assert datetime.fromisoformat(flux["time"]) == datetime(2026, 5, 1, 0, 0, 20, tzinfo=UTC)
        assert {"formula": "CO2+", "quantity": "flux", "unit": "nmol/m2/s"} in system.get("/api/series")[1]

        # The air was at 0 C and 1 atm, at which a mole takes 22.414 l.
        (tmp_path / "card.csv").write_text("time,temperature_c\n2026-05-01 00:00:20,0\n")
        command("readings", tmp_path / "card.csv")
        wait_for(lambda: trend("&quantity=flux")["points"][0] != flux, "the logger's temperature")
        assert trend("&quantity=flux")["points"][0]["value"] == approx(0.5e3 * 0.2 / 0.022414, rel=1e-5)
        reading, address = {"time": "2026-05-01T00:00:20Z", "pressure_kpa": 90}, f"{system.url}/api/readings"
        foreign = requests.post(address, json=reading, headers={"Origin": "http://example.org"}, timeout=20)
        replies = [requests.post(address, json=body, timeout=20) for body in ({"time": 1}, reading)]
        assert [reply.status_code for reply in (foreign, *replies)] == [403, 400, 200]
        wait_for(lambda: system.get("/api/closures")[1][0]["air"]["pressure_pa"] == 90e3, "the pressure")
        (total,) = system.get("/api/emissions?formula=CO2+")[1]["emissions"]
        assert total["value"] == approx(280 * 0.5e3 * 0.2 / 0.022414 * 90 / 101.325, rel=1e-5)
        assert cli("mark", "exclude", "--data", system.data).status == 2  # it has no reason
        command("mark", "exclude", "--start", "2026-05-01T00:01:00Z", "--reason", "A mouse")
        wait_for(lambda: trend("&quantity=flux")["points"][0]["flag"] == "left out", "the exclusion")

        whole, thinned = trend(), trend("&points=12")
        assert (whole["unit"], len(whole["points"]), whole["points"][0]["value"]) == ("ppm", 62, None)
        assert (len(thinned["points"]) <= 12, thinned["points"][-1]) == (True, whole["points"][-1])
        table = list(csv.DictReader(trend("&format=csv&start=2026-05-01T02:00:10+02:00").splitlines()))
        assert [(row["value"][:3], row["unit"], row["flag"]) for row in table[:1]] == [("", "ppm", "blank")]
        assert [float(row["value"]) for row in table[1:]] == [one["value"] for one in whole["points"][2:]]
        assert {row["settings"] for row in table} == {whole["points"][2]["settings"]} != {""}
        assert trend("&start=2030-01-01")["points"] == []
        wrong = ("&points=5", "&format=xml", "&end=soon", "&quantity=mass", "&instrument=x")
        assert system.get("/api/trends?formula=12C16O2")[1]["points"]
        assert [system.get(f"/api/trends?formula=CO2+{one}")[0] for one in wrong] == [400, 400, 400, 404, 404]
        assert cli("backup", "--data", system.data, "--out", tmp_path / "history.sqlite").status == 0
    assert [one.text for one in HistoryReader(tmp_path).notes("lab")] == ["<b>Rain</b>"]
