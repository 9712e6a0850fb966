"""`unlap flux`, on tables as users keep them and on the measured series of three R packages."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

import unlap

SINCE_S = np.arange(0, 1501, 150.0)
CHAMBER = ("--volume-l", 20, "--area-m2", 0.1)
AIR = 101_325 * 0.2 / (8.314462618 * 298.15)  # mol/m2
RISE = "closure,time_s,CO2 (ppm)\na,0,400\na,60,430.1\na,120,459.9\na,180,490\n"


@pytest.fixture
def flux(cli, tmp_path):
    def run(table, *options):
        text = table if isinstance(table, str) else pd.DataFrame(table).to_csv(index=False)
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return cli("flux", tmp_path / "table.csv", *options, "--json")

    return run


def test_the_example_gives_its_true_fluxes_a_gap_and_a_plot_of_each_closure(cli, tmp_path):
    files = "--plot", tmp_path / "a.html", "--out", tmp_path / "a.csv"
    done = cli("flux", unlap.example_path("closures"), "--unit", "co2=umol/m2/s", *files)
    table = pd.read_csv(tmp_path / "a.csv")
    assert (np.abs(table["value"] - [2, 1] * 5) < 2 * table["sigma"]).tolist() == [True] * 8 + [False] * 2
    assert table["flag"].tolist() == ["good"] * 8 + ["frozen"] * 2
    assert table["bubbles"].max() == approx(300 / 1500 * 8.097, rel=0.02)
    assert "start at 236 s" in done.out
    assert (tmp_path / "a.html").read_text().count("<svg") == 10


def test_rising_water_is_no_uptake_of_oxygen(flux):
    water = 0.028 - 0.013 * np.exp(-SINCE_S / 500)
    dry = {"CO2 (ppm)": 420 + 2 / (AIR * 0.985) * SINCE_S, "O2 (%)": 20.95 + 1e-5 * (-1) ** np.arange(11)}
    table = {"closure": "a", "time_s": SINCE_S, "H2O (mmol/mol)": 1e3 * water}
    wet = {name: value * (1 - water) for name, value in dry.items()}
    for found in (flux(table | wet, *CHAMBER, "--wet"), flux(table | dry, *CHAMBER)):
        co2, o2 = found.json["fluxes"]
        assert (co2["value"], o2["flag"]) == (approx(2000, rel=1e-4), "below limit")


def test_a_weak_gas_takes_the_start_that_a_strong_one_shows(flux):
    shut_s, wobble = np.maximum(SINCE_S - 400, 0), 0.01 * (-1) ** np.arange(11)
    table = {"closure": 1, "time_s": SINCE_S, "CO2_ppm": 420 + shut_s + wobble, "N2O_ppb": 330 + shut_s / 50}
    options = *CHAMBER, "--precision", "CO2=1 ppm", "--precision", "N2O=0.003 ppm"
    n2o = flux(table, *options).json["fluxes"][1]
    assert (n2o["value"], n2o["start_s"]) == (approx(AIR / 50, rel=0.01), approx(400, abs=3))
    assert n2o["detection_limit"] == approx(3 / 1100 * AIR, rel=0.01)
    assert flux(table, *options, "--fit", "linear").json["fluxes"][1]["flag"] == "late lid"


def test_a_lid_that_never_shuts_is_not_good(flux):
    table = {"closure": 1, "time_s": SINCE_S, "CO2 (ppm)": np.random.default_rng(1).normal(420, 1, 11)}
    assert flux(table, *CHAMBER).json["fluxes"][0]["flag"] in ("noisy", "below limit")


@pytest.mark.parametrize(
    "text",
    [
        "Site 4\n\nClosure;Time (min);CO\u2082 [\u00b5mol mol-1];T (\u00b0C);remark\n"
        "a;3;490;25;\na;0;400;;windy\na;1;430,1;25;\na;2;459,9;25;\na;2;459,9;25;\na;2,5;NA;25;\n",
        RISE.replace("time_s,CO2 (ppm)", "time,CO2\n,s,ppm"),
        "closure,time_s,CO2dry_ppb,pressure_hpa,RH (%),water_table\n"
        + "".join(
            f"a,{1.7e9 + 60 * i},{ppb},1013.25,80,3\n" for i, ppb in enumerate((4e5, 430100, 459900, 490e3))
        ),
    ],
)
def test_a_table_as_people_keep_it_gives_the_same(flux, text):
    (found,), (clean,) = (flux(table, *CHAMBER).json["fluxes"] for table in (text, RISE))
    assert (found["gas"], found["points"], found["value"]) == ("CO2", 4, approx(clean["value"], rel=1e-6))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (RISE, (), "gives no volume; give --volume-l"),
        (RISE, (*CHAMBER, "--wet"), "add a column H2O"),
        (RISE, (*CHAMBER, "--precision", "CH4=1 ppb"), "the table's gases are CO2"),
        (RISE, (*CHAMBER, "--precision", "CO2=1 V"), "needs a unit like"),
        (RISE, (*CHAMBER, "--unit", "ug N/m2/h"), "CO2 has no N"),
        (RISE, ("--volume-l", "nan", "--area-m2", 1), "the volume that was given"),
        (RISE.replace(" (ppm)", ""), CHAMBER, "write it as in CO2 (ppm)"),
        (RISE.replace("430.1", "high"), CHAMBER, "line 3: CO2 (ppm) is 'high'"),
        (RISE.replace("a,60", "a,"), CHAMBER, "line 3: the time is empty"),
        (RISE.replace(")\na,0,400", "),temperature_k\na,0,400,20"), CHAMBER, "line 2: temperature_k is no"),
        (RISE.replace(")\na,0,400", "),temperature_c\na,0,400,293"), CHAMBER, "line 2: temperature_c is no"),
        (RISE, (*CHAMBER, "--temperature-c", 293.15), "the temperature that was given"),
    ],
)
def test_bad_input_is_named(flux, text, options, message):
    done = flux(text, *options)
    assert (done.status, message in done.err) == (2, True), done.err


def test_names_stay_text_and_assumptions_are_noted(flux, tmp_path):
    files = "--plot", tmp_path / "a.html", "--out", tmp_path / "a.csv"
    assert flux(RISE.replace("a,", "=<script>,"), *CHAMBER, *files).json["note_codes"] == ["air_assumed"] * 2
    assert "<script>" not in (tmp_path / "a.html").read_text()
    assert "\n'=<script>," in (tmp_path / "a.csv").read_text()


@pytest.fixture
def measured(reference):
    return lambda name: pd.read_csv(reference / "files/chambers" / f"{name}.csv")


def test_gofluxs_closure(measured):
    names = [
        "closure",
        "time_s",
        "CO2 (ppm)",
        "CH4 (ppb)",
        "H2O (ppm)",
        "area_cm2",
        "volume_l",
        "temperature_c",
    ]
    table = measured("goflux-series").iloc[:, :9].set_axis([*names, "pressure_kpa"], axis=1)
    options = {"unit": {"CO2": "umol/m2/s"}, "precision": "CO2=0.2 ppm,CH4=1.4 ppb"}
    for fit, answers in (("linear", [3.5177, -0.7327]), ("saturating", [3.6298, -0.7375])):
        found = unlap.chamber_fluxes(table, fit=fit, **options).to_pandas()
        assert found["value"].tolist() == approx(answers, rel=0.001 if fit == "linear" else 0.01)
        assert found["detection_limit"].tolist() == approx([0.0091, 0.064], rel=0.01)
        assert found["flag"].tolist() == ["good", "good"]


def test_fluxibles_closures_have_its_fluxes_and_flags_that_separate(measured):
    answers, table = measured("fluxible-answers"), measured("fluxible-series")
    table.columns = ["closure", "time_s", "CO2 (ppm)"]
    table["temperature_c"] = table["closure"].map(answers.set_index("f_fluxid")["f_temp_air_ave"])
    options = {"volume_l": 24.575, "area_m2": 0.0625, "unit": "umol/m2/s", "fit": "linear"}
    found = unlap.chamber_fluxes(table, **options).to_pandas()
    assert found["value"].tolist() == approx(answers["f_flux"].tolist(), rel=0.005)
    good = (found["flag"] == "good").groupby(answers["f_quality_flag"]).mean()
    assert good["ok"] > 0.75 > 0.15 > max(good["zero"], good["discard"])


def test_gasfluxes_closures_get_its_models_and_its_sum(measured):
    """Its detection limit is one flux for all chambers, so each is scaled to a height of 1 m."""
    answers, series = measured("gasfluxes-answers").iloc[::3], measured("gasfluxes-series")
    series = series[series["serie"].isin(answers["serie"])]
    table = {"closure": series["serie"], "time_h": series["time"], "N2O (mg N/m3)": series["C"] * series["V"]}
    options = {"volume_l": 1000, "area_m2": 1, "unit": "mg N/m2/h", "precision": "0.031 mg N/m3"}
    found = unlap.chamber_fluxes(table, **options).to_pandas()
    assert np.mean((found["model"] == "saturating") == (answers["method"] == "HMR").to_numpy()) > 0.95
    assert found["value"].sum() == approx(answers["flux"].sum(), rel=0.03)
