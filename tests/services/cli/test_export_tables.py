"""The exports that a spreadsheet can hold."""

from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from site_records import MIDNIGHT, lab, settle, stated
from unlap.live.recording.recording import Recording


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """A standard, and then CO2 that rises by 1 ppm/s from 400 ppm, under a chamber shut at 60 s."""
    chamber = {"volume_l": 20, "area_m2": 0.1, "every_s": 3600, "offset_s": 60, "length_s": 60}
    instrument = lab(
        standard={"amounts": {"CO2+": "500 ppm"}, "every_s": 3600, "length_s": 5}, chamber=chamber
    )
    with closing(Recording(folder := tmp_path_factory.mktemp("data"))) as writer:
        for i, since_s in enumerate((0, *range(60, 130, 10))):
            area = 680 + 2 * since_s if since_s else 1000
            writer.record(*stated(instrument, i, MIDNIGHT + since_s, {"CO2+": area, "Ar+": 1e4}))
        writer.history.record_note(instrument.name, "1", MIDNIGHT + 30, "=Gewitter, 20 \u00b0C")
        settle(writer)
    return folder


@pytest.fixture
def export(cli, data):
    def run(*options):
        _, count = cli("export", "--data", data, "--out", data / "a.csv", *options, "--json").json.values()
        table = pd.read_csv(data / "a.csv")
        assert len(table) == count
        return table

    return run


def test_wide_has_a_row_for_each_cycle_and_a_column_for_each_gas(export):
    table = export("--wide")
    assert table["CO2+ concentration (ppm)"].tolist() == approx([np.nan, *range(400, 470, 10)], nan_ok=True)
    assert (table["CO2+ concentration flag"][0], table["Ar+ signal status"][3]) == ("standard", "validated")
    assert table["CO2+ flux (nmol/m2/s)"].dropna().to_dict() == {1: approx(8175, rel=1e-3)}
    (settings,) = set(export()["settings"])
    assert (table.columns[-1], table["settings"].tolist()) == ("settings", [settings] * 8)


def test_means_leave_out_gaps(export):
    table = export("--every", "1m", "--quantity", "concentration")
    assert (table["time"][1], table["flag"][0]) == ("2026-05-01T00:01:00.000000Z", "standard")
    assert table["value"].tolist() == approx([np.nan, 425, 460], nan_ok=True)
    assert (table["points"].tolist(), table["sd"][1]) == ([0, 6, 1], approx(350**0.5))
    assert export("--every", "1h", "--wide")["CO2+ concentration (ppm)"].tolist() == approx([430])


def test_a_closure_is_a_row(export):
    (row,) = export("--table", "closures").to_dict("records")
    assert (row["end"], row["CO2+ flux (nmol/m2/s)"]) == (
        "2026-05-01T00:02:00.000000Z",
        approx(8175, rel=1e-3),
    )
    assert (row["volume_l"], row["CO2+ model"], row["CO2+ points"], row["CO2+ r2"]) == (
        20,
        "linear",
        6,
        approx(1),
    )


def test_marks_come_with_the_notes_as_text(export):
    table = export("--table", "marks")
    assert (table["kind"].tolist(), table["text"][1]) == (
        ["standard", "note", "closure"],
        "'=Gewitter, 20 \u00b0C",
    )


@pytest.mark.parametrize(
    "options",
    [("a.mzML", "--wide"), ("a.csv", "--every", "0"), ("a.csv", "--table", "marks", "--every", "1h")],
)
def test_options_that_do_not_go_together_are_refused(cli, data, options):
    done = cli("export", "--data", data, "--out", data / options[0], *options[1:])
    assert (done.status, "--" in done.err) == (2, True)
