"""All that an earlier release stored opens whole. `write_site.py` made each archive with that release."""

import csv
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest

import unlap
from helpers import System, wait_for
from unlap_services.bridge.archive import read_archive

RECORDED, SPOOLED = 10, 2  # cycles
NUMBERS = ("value", "sigma", "detection_limit")


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.tar.xz")), ids=lambda path: path.name)
def site(request, tmp_path):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def exported(cli, data, *options):
    path = data.parent / "now.csv"
    assert cli("export", "--data", data, "--out", path, *options).status == 0
    return table(path)


def by_point(rows):
    points = {(row["time"], row["formula"], row["quantity"]): row for row in rows}
    assert len(points) == len(rows)
    return points


def test_the_history_exports_what_its_own_release_did_and_stays_untouched(site, cli):
    stored = (site / "data/history.sqlite").read_bytes()
    then, now = table(site / "exported.csv"), exported(cli, site / "data")
    assert {row["quantity"] for row in then} >= {"signal", "concentration", "ratio", "flux"}
    assert by_point([{column: row[column] for column in then[0]} for row in now]) == by_point(then)
    assert (site / "data/history.sqlite").read_bytes() == stored


def test_the_archives_hold_every_spectrum(site):
    cycles = [cycle for path in sorted((site / "raw").iterdir()) for cycle in read_archive(path)]
    assert len(cycles) == RECORDED + SPOOLED
    frames = [frame for cycle in cycles for frame in cycle]
    for frame, path in zip(frames, sorted((site / "incoming").iterdir()), strict=True):
        tof_us, counts = np.loadtxt(path, delimiter=",").T
        assert np.array_equal(frame.spectrum.values, counts)
        assert np.allclose(frame.spectrum.tof_us, tof_us, rtol=0, atol=1e-6)


def test_instrument_files_mean_what_they_meant(site):
    def assert_kept(then, now):
        if isinstance(then, dict):
            for key in then:
                assert_kept(then[key], now[key] if isinstance(now, dict) else getattr(now, key))
        elif isinstance(then, list):
            for pair in zip(then, now, strict=True):
                assert_kept(*pair)
        else:
            assert now == then

    paths = list((site / "instruments").glob("*.toml"))
    assert len(paths) == 9
    for path in paths:
        then = json.loads(path.with_suffix(".json").read_text())
        assert_kept(then, unlap.load_instrument(path))


def test_the_system_goes_on_from_the_old_data_folder(site, cli):
    files = sorted((site / "incoming").iterdir())
    for path in files[-3 * SPOOLED :]:  # so that these cycles can come only from the spool
        path.unlink()
    data = (site / "data").rename(site / "data dir")
    with System(site, "up", site / "lab.toml") as system:
        for number, path in enumerate(files[:3]):
            (site / f"incoming/200_{number}.csv").write_bytes(path.read_bytes())
        wait_for(lambda: system.cycles("soil") >= RECORDED + SPOOLED + 1, "the spooled cycles and a new one")
        assert [row["lost"] for row in cli("status", "--data", data, "--json").json["instruments"]] == [{}]

    then, now = by_point(table(site / "exported.csv")), by_point(exported(cli, data))
    assert len({time for time, _, quantity in now if quantity == "signal"}) == RECORDED + SPOOLED + 1
    for point, row in then.items():
        if row["quantity"] in ("signal", "mass_error", "resolving_power"):
            assert [now[point][key] for key in NUMBERS] == [row[key] for key in NUMBERS]
        elif row["value"]:  # the amounts since the last standard are provisional, and are worked out again
            assert abs(float(now[point]["value"]) - float(row["value"])) < float(row["sigma"]) / 4
    marks = [(row["kind"], row["text"]) for row in exported(cli, data, "--table", "marks")]
    assert {("blank", ""), ("note", "Changed the filament")} <= set(marks)
