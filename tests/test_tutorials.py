"""The tutorials are run, and must print what they show. `make docs-renew` brings their output up to date.

What their text says about that output is checked against the simulation's truth, so that a renewal cannot
leave the text wrong.
"""

import csv
import json
import re
from pathlib import Path

import nbformat
import numpy as np
import pytest

import tutorials
from tutorials import agrees, excerpt
from unlap.simulate.season import DAY_S, DAYS, true_flux_umol_m2_s

STALE = "the tutorial shows other output: run `make docs-renew`, and read the change"


@pytest.fixture(autouse=True)
def terminal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with tutorials.Terminal() as terminal:
        yield terminal


def follow(page, terminal):
    for line, shown in tutorials.steps(page):
        output = tutorials.real_output(terminal, line, shown)
        assert agrees(output, shown), f"{STALE}\n$ {line}\n{output}"


def rows(name):
    return list(csv.DictReader(Path(name).read_text("utf-8-sig").splitlines()))


def test_the_readme(terminal):
    follow(tutorials.README, terminal)
    assert tutorials.README.read_text("utf-8").count("   validated   ") == 8


def test_air(terminal):
    follow(tutorials.AIR, terminal)
    text = tutorials.AIR.read_text("utf-8")
    assert re.findall(r" N2O\+ +\S+ +([a-z]+)  ", text) == ["unconfirmed", "validated"]
    assert re.findall(r" Ne\+ +\S+ +([a-z]+)  ", text) == ["failed", "failed"]
    ions = {row["formula"]: row for row in rows("ions.csv")}
    assert float(ions["CO2+"]["intensity"]) > 1000 * float(ions["N2O+"]["intensity"])


def test_the_chamber_site(terminal):
    follow(tutorials.SITE, terminal)
    gaps = {(row["time"][:10], row["flag"]) for row in rows("fluxes.csv") if not row["value"]}
    assert gaps == {("2025-05-20", "left out"), ("2025-06-15", "open lid")}
    sums = json.loads(terminal.run("unlap emissions --data field --json"))["emissions"]
    assert len(sums) == 4
    for total in sums:
        gas, chamber = total["formula"][:-1], ["fertilized", "control"].index(total["chamber"])
        umol_m2 = np.trapezoid([true_flux_umol_m2_s(gas, day, chamber) for day in DAYS], DAYS) * DAY_S
        truth = umol_m2 * {"CO2": 12.011e-6, "N2O": 28.013e-3}[gas]  # in g C and in mg N
        assert abs(total["value"] - truth) < 3 * total["sigma"] < 0.15 * truth


def test_the_notebook():
    real = tutorials.cell_texts(tutorials.run_notebook())
    for output, shown in zip(real, tutorials.cell_texts(nbformat.read(tutorials.NOTEBOOK, 4)), strict=True):
        assert agrees(output, shown), f"{STALE}\n{output}"
    text = "\n".join(real)
    value, sigma = map(float, re.search(r"99In: (\S+) \+- (\S+) keV", text).groups())
    assert abs(value - -61376) < 2 * sigma < 120  # AME2020's value
    before, after = map(float, re.findall(r"(\d+) ns wide", text))
    assert (text.count(" named "), after < 0.9 * before) == (6, True)


def test_output_that_is_no_longer_true_is_noticed():
    shown = "ion  m/z\n...\nAr+  39.962  46  validated\n...\n"
    output = "ion  m/z\nN2+  28.006  55  validated\nAr+  39.962  46  validated\nDone.\n"
    assert excerpt(output, shown) == shown
    assert agrees(excerpt(output.replace("39.962", "39.963"), shown), shown)
    for old, new in [("39.962", "39.965"), ("46", "47"), ("46  valid", "46  unvalid"), ("ion", "note\nion")]:
        assert not agrees(excerpt(output.replace(old, new), shown), shown)
