import itertools
import resource
import shutil
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from helpers import wait_for
from site_records import MIDNIGHT, lab, points_of, settle, stated
from unlap import InputError, Spectrum
from unlap.config.instrument import Instrument
from unlap.live.history.blocks import Stored
from unlap.live.history.connection import HistoryError
from unlap.live.history.packing.results import Kept
from unlap.live.history.reader import HistoryReader
from unlap.live.history.rows import StoredCycle
from unlap.live.history.schema import VERSION
from unlap.live.recording.recording import Recording
from unlap.model.assignment import Assignment
from unlap.model.errors import UnlapError
from unlap.model.marks import MarkCommand

FIXTURES = Path(__file__).parent / "histories"


def cycle(number, time, run="r", status="validated", instrument="lab"):
    ion = {"formula": "CO2+", "status": status, "intensity": 100.0 + number, "intensity_sigma": 3.0}
    ion |= {"intensity": None} if status == "failed" else {}
    ion |= {"peaks": [], "mz": 43.99, "exact_mz": 43.99}
    return StoredCycle(
        instrument, run, number, time, "d", False, True, Assignment.from_document({"ions": [ion]}), ()
    )


def record(folder, *cycles):
    with closing(Recording(folder)) as history:
        return [bool(history.record(one, Instrument(name=one.instrument), [])) for one in cycles]


def is_sound(path):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def tables(path):
    with closing(sqlite3.connect(path)) as connection:
        return sorted(connection.execute("SELECT name, sql FROM sqlite_master"))


def test_a_cycle_is_recorded_once_and_counted_over_all_runs(tmp_path):
    assert record(tmp_path, cycle(0, 10), cycle(0, 10), cycle(1, 11)) == [True, False, True]
    record(tmp_path, cycle(0, 20, run="later"), cycle(0, 5, instrument="x'; DROP TABLE runs; --"))
    assert HistoryReader(tmp_path).instruments() == [("lab", 3, 20), ("x'; DROP TABLE runs; --", 1, 5)]


def test_the_latest_cycle_survives_overtaking_and_a_clock_that_steps_back(tmp_path):
    record(tmp_path, cycle(7, 500), cycle(1, 101, run="new"), cycle(0, 100, run="new"))
    assert HistoryReader(tmp_path).latest("lab") == cycle(1, 101, run="new")


def test_a_failed_point_is_a_gap(tmp_path):
    record(tmp_path, cycle(0, 10), cycle(1, 11, status="failed"), cycle(2, 12))
    history = HistoryReader(tmp_path)
    series = history.find_series("lab", "CO2+")
    assert [point.value for point in next(history.points(series))] == [100, None, 102]
    assert [point.time for point in next(history.points(series, 10.5, 11.5))] == [11]
    assert history.find_series("lab", "Ar+") is None


def test_reading_makes_no_file(tmp_path):
    assert HistoryReader(tmp_path).instruments() == []
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("pragma", "message"), [("user_version = 99", "version 99"), ("application_id = 5", "another")]
)
def test_a_newer_or_foreign_file_is_refused_untouched(tmp_path, pragma, message):
    record(tmp_path, cycle(0, 10))
    with closing(sqlite3.connect(path := tmp_path / "history.sqlite")) as connection:
        connection.execute(f"PRAGMA {pragma}")
    before = path.read_bytes()
    for attempt in (Recording, lambda folder: HistoryReader(folder).instruments()):
        with pytest.raises(InputError, match=message):
            attempt(tmp_path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("dump", sorted(FIXTURES.glob("*.sql")), ids=lambda path: path.stem)
def test_the_history_of_every_release_opens_whole(tmp_path, dump):
    """Each dump holds two cycles of the example, with CO2+ as a target."""
    with closing(sqlite3.connect(path := tmp_path / "history.sqlite")) as connection:
        connection.executescript(dump.read_text())
    history, before = HistoryReader(tmp_path), path.read_bytes()

    def check():
        latest, series = history.latest("infitof"), history.find_series("infitof", "CO2+")
        assert history.instruments()[0][:2] == ("infitof", 2)
        assert [peak.lap for peak in latest.result.ions[-1].peaks] == [0, 24, 30, 50]
        assert history.description(latest).targets[0].formula == "CO2+"
        assert history.window(series).value.tolist() == [1387, 1387]
        assert history.losses("infitof") == history.marks("infitof") == history.alerts("infitof") == []
        return latest

    latest = check()
    assert path.read_bytes() == before
    assert record(tmp_path, latest, cycle(0, 10)) == [False, True]
    check()
    (tmp_path / "new").mkdir()
    record(tmp_path / "new")
    assert tables(path) == tables(tmp_path / "new" / "history.sqlite")


def test_version_2_keeps_its_amounts_and_can_work_them_out_again(tmp_path):
    with closing(sqlite3.connect(tmp_path / "history.sqlite")) as connection:
        connection.executescript((FIXTURES / "version-2.sql").read_text())
    history = HistoryReader(tmp_path)
    assert [one.value for one in points_of(tmp_path, "CO2+", "flux", "site")] == [
        pytest.approx(4087.4, abs=0.1)
    ]
    assert history.spectra(history.cycle("site", "r", 0))["c0"].values.tolist() == [1, 5, 2]
    assert [one.kind for one in history.marks("site")] == ["standard", "closure"]
    assert (history.notes("site")[0].text, history.alerts("site")[0].subject) == ("Rain", "CO2+")
    assert history.losses("site")[0].cycles == 2
    with closing(Recording(tmp_path)) as writer:
        writer.record_mark(
            "site", "3", MarkCommand(kind="blank", start=MIDNIGHT + 10, length_s=5.0), MIDNIGHT
        )
        settle(writer)
    # That blank was the sample, so it is checked and not used, and its cycle is a gap from now on.
    assert [one.verdict for one, _ in history.checks("site")] == ["first", "air"]
    values = [one.value for one in points_of(tmp_path, "CO2+", None, "site")]
    assert values[1:] == pytest.approx([None, 405, 410, 415])


def test_there_is_a_fixture_of_each_version():
    names = [f"version-{number}.sql" for number in range(1, VERSION + 1)]
    assert sorted(path.name for path in FIXTURES.iterdir()) == names


def test_a_newer_file_is_left_alone_after_a_crash_and_while_recording(tmp_path):
    (crashed := tmp_path / "crashed").mkdir()
    with closing(Recording(tmp_path)) as writer, closing(sqlite3.connect(writer.history.path)) as newer:
        newer.execute("PRAGMA user_version = 99")
        files = [Path(shutil.copy(f"{writer.history.path}{ending}", crashed)) for ending in ("", "-wal")]
        with pytest.raises(HistoryError, match="version 99"):
            writer.history.record_note("lab", "1", 0.0, "too late")
    before = [path.read_bytes() for path in files]
    with pytest.raises(InputError, match="version 99"):
        Recording(crashed)
    assert [path.read_bytes() for path in files] == before


def test_an_old_sqlite_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with pytest.raises(InputError, match=r"needs SQLite 3\.35"):
        Recording(tmp_path)


@pytest.mark.parametrize("damage", ["no database", "cut short", "a page", "a value"])
def test_a_damaged_file_is_named_and_left_as_it_is(tmp_path, damage):
    record(tmp_path, cycle(0, 10))
    data = (path := tmp_path / "history.sqlite").read_bytes()
    packed = Stored.of(Kept(cycle(0, 10).document(), {})).data
    at = data.index(packed) // 4096 * 4096
    damaged = {
        "no database": b"time,value\n" * 1000,
        "cut short": data[:10_000],
        "a page": data[:at] + bytes(4096) + data[at + 4096 :],
        "a value": data.replace(packed, packed[:10] + bytes(len(packed) - 10)),
    }[damage]
    path.write_bytes(damaged)
    with pytest.raises(InputError, match=r"history\.sqlite: is damaged .*backup"):
        HistoryReader(tmp_path).latest("lab")
    if damage != "a value":
        with pytest.raises(UnlapError, match="is damaged"):
            record(tmp_path, cycle(1, 11))
    assert path.read_bytes() == damaged


def test_a_full_disk_costs_nothing_that_was_recorded(tmp_path):
    """A limit on the size of files fails SQLite's writes as a full disk does, at a new place each time."""
    instrument = lab(standard={"amounts": {"CO2+": "1 ppm"}, "every_s": 50, "length_s": 10})
    cycles = [stated(instrument, i, MIDNIGHT + 10 * i, {"CO2+": 1000}) for i in range(20)]
    limits, failures = resource.getrlimit(resource.RLIMIT_FSIZE), 0
    with closing(Recording(tmp_path)) as writer:
        for i, one in enumerate(cycles):
            room = Path(f"{writer.history.path}-wal").stat().st_size + 6000 * i
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
            try:
                writer.record(*one)
                settle(writer)
            except HistoryError:
                failures += 1
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            assert i <= len(list(HistoryReader(tmp_path).cycles("lab"))) <= i + 1
            writer.record(*one)
        settle(writer)
    assert (failures >= 5, is_sound(writer.history.path)) == (True, True)
    assert [one.value for one in points_of(tmp_path, "CO2+")] == [None, *[pytest.approx(1)] * 4] * 4


def test_a_clock_that_steps_back_overwrites_nothing(tmp_path):
    instrument = lab(standard={"amounts": {"CO2+": "1 ppm"}, "every_s": 3600, "length_s": 10})
    with closing(Recording(tmp_path)) as writer:
        for i, second in enumerate([0, 10, 20, 30, 10, 20, 30, 40]):
            writer.record(*stated(instrument, i, MIDNIGHT + second, {"CO2+": 1000 * (i + 1)}))
            settle(writer)
    assert [one.value for one in points_of(tmp_path, "CO2+")][1:] == pytest.approx([2, 5, 3, 6, 4, 7, 8])
    assert (HistoryReader(tmp_path).latest("lab").number, is_sound(writer.history.path)) == (7, True)


def test_spectra_are_kept_at_their_interval_and_exactly(tmp_path):
    instrument, values = lab(history={"spectra_every_s": 60}), np.array([0.1, 2**40 + 1, 3])
    with closing(Recording(tmp_path)) as writer:
        for i in range(7):
            one, _, [(condition, peaks, _)] = stated(instrument, i, MIDNIGHT + 25 * i, {"CO2+": 100})
            writer.record(one, instrument, [(condition, peaks, Spectrum(100.0, 1.0, values, "counts", ""))])
    history = HistoryReader(tmp_path)
    assert [one.number for one in history.cycles("lab") if history.spectra(one)] == [0, 3, 5]
    kept = history.cycle_near("lab", MIDNIGHT + 50, with_spectra=True)
    assert (kept.number, history.spectra(kept)["c0"].values.tolist()) == (3, values.tolist())
    assert history.peaks(kept)["c0"].intensity.tolist() == [100]


def test_a_backup_while_recording_is_whole_as_of_one_moment(tmp_path):
    record(tmp_path, cycle(0, 0))
    history, stop = HistoryReader(tmp_path), threading.Event()

    def keep_recording():
        with closing(Recording(tmp_path)) as writer:
            for number in itertools.takewhile(lambda _: not stop.is_set(), itertools.count(1)):
                writer.record(cycle(number, number), Instrument(name="lab"), [])

    with ThreadPoolExecutor() as pool:
        recording = pool.submit(keep_recording)
        try:
            for least in (10, 30, 50):
                wait_for(lambda least=least: history.instruments()[0][1] >= least, "cycles")
                (folder := tmp_path / str(least)).mkdir()
                history.back_up(folder / "history.sqlite")
                count = HistoryReader(folder).instruments()[0][1]
                assert (count >= least, is_sound(folder / "history.sqlite")) == (True, True)
                assert [one.time for one in points_of(folder, "CO2+")] == list(range(count))
                assert record(folder, cycle(0, 0), cycle(count, count)) == [False, True]
        finally:
            stop.set()
        recording.result()


def test_a_backup_that_does_not_fit_spares_the_last_one(tmp_path):
    record(tmp_path, cycle(0, 0))
    (copy := tmp_path / "copies" / "last.sqlite").parent.mkdir()
    copy.write_text("the last one")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, limits[1]))
    try:
        with pytest.raises(InputError, match=r"last\.sqlite: cannot be written"):
            HistoryReader(tmp_path).back_up(copy)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.read_text() for path in copy.parent.iterdir()] == ["the last one"]
