import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from unlap import InputError
from unlap.history.reader import HistoryReader
from unlap.history.rows import Cycle
from unlap.history.store import HistoryWriter
from unlap.model.instrument import Instrument

FIXTURES = Path(__file__).parent / "histories"


def cycle(number, time, run="r", status="validated", instrument="lab"):
    ion = {"formula": "CO2+", "status": status, "intensity": 100.0 + number, "intensity_sigma": 3.0}
    ion |= {"intensity": None} if status == "failed" else {}
    ion |= {"peaks": [], "mz": 43.99, "exact_mz": 43.99}
    return Cycle(instrument, run, number, time, "d", False, True, {"ions": [ion], "unassigned": []})


def record(folder, *cycles):
    with closing(HistoryWriter(folder)) as history:
        return [bool(history.record(one, Instrument(name=one.instrument), [])) for one in cycles]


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
    for attempt in (HistoryWriter, lambda folder: HistoryReader(folder).instruments()):
        with pytest.raises(InputError, match=message):
            attempt(tmp_path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("dump", sorted(FIXTURES.glob("*.sql")), ids=lambda path: path.stem)
def test_the_history_of_every_release_opens_whole(tmp_path, dump):
    """Each dump holds two cycles of the example, with CO2+ as a target."""
    with closing(sqlite3.connect(tmp_path / "history.sqlite")) as connection:
        connection.executescript(dump.read_text())
    record(tmp_path, cycle(0, 10))
    history = HistoryReader(tmp_path)
    assert [row[:2] for row in history.instruments()] == [("infitof", 2), ("lab", 1)]
    assert [peak["lap"] for peak in history.latest("infitof").result["ions"][-1]["peaks"]] == [0, 24, 30, 50]
    assert [point.value for point in next(history.points(history.find_series("infitof", "CO2+")))] == [
        1387,
        1387,
    ]
