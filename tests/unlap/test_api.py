"""The public names: their list, their docstrings and examples, their tables, and wrong arguments."""

import dataclasses
import doctest
import inspect
import pickle
import re
import subprocess
import sys
import tomllib
import typing
from pathlib import Path

import numpy as np
import pytest

import unlap
import unlap.api
from helpers import PUBLISHED_LAPS
from unlap.published import bergmann, hondo, schury

ROOT = Path(__file__).parents[2]
NAMES = [name for name in unlap.__all__ if name != "__version__"]
PUBLIC = [getattr(unlap, name) for name in NAMES]
PUBLIC += [getattr(paper, name) for paper in (bergmann, hondo, schury) for name in paper.__all__]
each_public = pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)

INFITOF, HT_TOF, ICD = map(unlap.load_instrument, ("infitof", "ht-tof", "multum-icd"))
CYCLE = unlap.example_cycle()
SPECTRUM = unlap.simulate_spectra(INFITOF, {"Ar+": 500}, eject_us=[140])[0].data


def test_the_public_names_are_the_listed_ones():
    assert sorted(name for name in vars(unlap.api) if not name.startswith("_")) == sorted(NAMES)


def test_the_version_is_the_packages():
    assert unlap.__version__ == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {unlap.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_library_loads_neither_redis_nor_panel():
    heavy = ("redis", "panel", "bokeh", "pandas")
    program = f"import sys; from unlap import *; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def own_types(hint):
    if isinstance(hint, type) and hint.__module__.startswith("unlap"):
        yield hint
        for inner in typing.get_type_hints(hint).values() if dataclasses.is_dataclass(hint) else ():
            yield from own_types(inner)
    for part in typing.get_args(hint):
        yield from own_types(part)


def test_every_type_that_a_function_returns_is_public_and_a_function_can_be_sent_to_a_process():
    functions = [public for public in PUBLIC if inspect.isfunction(public)]
    returned = {
        kind for function in functions for kind in own_types(typing.get_type_hints(function)["return"])
    }
    assert unlap.IonPeak in returned
    assert returned <= set(PUBLIC)
    assert pickle.loads(pickle.dumps(functions)) == functions


@each_public
def test_the_docstring_names_the_parameters_and_its_example_is_true(public, tmp_path, monkeypatch):
    parameters = inspect.signature(public).parameters if inspect.isfunction(public) else ()
    prose = public.__doc__.partition(">>>")[0]
    assert [name for name in parameters if not re.search(rf"\b{name}\b", prose)] == []
    monkeypatch.chdir(tmp_path)
    names = {
        "unlap": unlap,
        **vars(inspect.getmodule(public) if "published" in public.__module__ else doctest),
    }
    example = doctest.DocTestParser().get_doctest(public.__doc__, names, public.__name__, None, None)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert (failed, tried > 0) == (0, True)


WRONG = (None, 3.5, "nonsense", object(), [object()], {"a": object()})
CALLS = {
    unlap.assign: {
        "acquisitions": CYCLE,
        "instrument": INFITOF,
        "targets": ["Ar+"],
        "fdr": 0.01,
        "elements": "CN",
    },
    unlap.calibrate: {"flights": unlap.example_flights(), "instrument": INFITOF},
    unlap.chamber_fluxes: {
        "table": {"closure": [1, 1, 1], "time_s": [0, 1, 2], "CO2 (ppm)": [4, 6, 7]},
        "volume_l": 20.0,
        "area_m2": 0.1,
        "unit": "umol/m2/s",
        "fit": "linear",
        "precision": {"CO2": "1 ppm"},
        "lag_s": 0.0,
        "temperature_c": 20.0,
    },
    unlap.convolve_trace: {"trace": SPECTRUM, "instrument": ICD},
    unlap.decode_hadamard: {"record": SPECTRUM, "instrument": HT_TOF},
    unlap.example_path: {"kind": "peaks"},
    unlap.find_peaks: {"spectrum": SPECTRUM, "at_us": [142.0]},
    unlap.first_light: {"acquisitions": CYCLE[:1], "targets": ["N+", "Ar+", "CO2+"], "instrument": INFITOF},
    unlap.fit_trace: {"trace": SPECTRUM, "instrument": ICD},
    unlap.identify: {
        "spectrum": SPECTRUM,
        "instrument": INFITOF,
        "laps": 29,
        "targets": ["Ar+"],
        "elements": "He",
        "drift_ppm": 10.0,
    },
    unlap.ion_mz: {"formula": "Ar+"},
    unlap.load_instrument: {"file_or_preset": "infitof"},
    unlap.measure_masses: {
        "data": [unlap.Flight("85Rb", 5, 100.0), unlap.Flight("87Rb", 5, 101.0)],
        "reference": "85Rb",
        "instrument": INFITOF,
        "targets": ["87Rb"],
        "run_drift_ppm": 1.0,
    },
    unlap.plan: {"instrument": INFITOF.with_targets(["Ar+"]), "conditions": 2, "max_us": 200.0},
    unlap.plot: {
        "acquisitions": [unlap.Acquisition(CYCLE[1].condition, SPECTRUM)],
        "instrument": INFITOF,
        "result": unlap.Assignment(()),
    },
    unlap.read: {"path": unlap.example_path(), "time_unit": "us", "bin_ns": 1.0, "channel": 1, "tag": 1},
    unlap.read_accumulated: {"data": "nowhere", "instrument": "lab", "ion": "99In", "laps": 1},
    unlap.read_cycle: {"paths": unlap.example_path(), "instrument": INFITOF, "eject_us": [1.0]},
    unlap.read_flights: {"path": unlap.example_path("flights")},
    unlap.read_runs: {"paths": unlap.example_path(), "correct_drift": True, "max_ions_per_sweep": 3},
    unlap.read_slices: {"path": unlap.example_path(), "sweeps": 10},
    unlap.simulate_spectra: {
        "instrument": INFITOF,
        "ions": {"Ar+": 9},
        "eject_us": [140],
        "seed": 1,
        "roughness": 1,
    },
    unlap.Spectrum: {"start_us": 0, "bin_ns": 1, "values": [1, 2], "unit": "counts"},
    unlap.Peaks: {"tof_us": [1.0], "sigma_ns": [1.0], "flags": ((),)},
    unlap.Condition: {"name": "a", "eject_us": 1.0},
    unlap.Analyzer: {"a_us": 1.0, "b_us": 0.0, "mz_range": (1, 9)},
    unlap.Target: {"formula": "Ar+", "lock": True},
    unlap.Instrument: {"analyzer": INFITOF.analyzer, "targets": []},
    INFITOF.with_targets: {"formulae": ["Ar+"]},
    INFITOF.analyzer.law.lap: {"mz": 28.0, "eject_us": 140.0},
}


@pytest.mark.parametrize("function", CALLS, ids=lambda function: function.__name__)
@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")  # the law takes None for NaN
def test_a_wrong_argument_raises_input_error_and_nothing_else(function):
    for name in CALLS[function]:
        refused = 0
        for wrong in WRONG:
            try:
                function(**CALLS[function] | {name: wrong})
            except unlap.InputError:
                refused += 1
        assert refused >= 3, name


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: unlap.assign(CYCLE, "infitof"),
            r"assign: instrument must be .* unlap.load_instrument\('infitof'\)",
        ),
        (
            lambda: unlap.assign([SPECTRUM], INFITOF),
            r"acquisitions\[0\] must be an unlap.Acquisition, not of type Spec",
        ),
        (
            lambda: unlap.assign(CYCLE, INFITOF, targets="CO2+"),
            "targets must be a list in which each is a string",
        ),
        (
            lambda: unlap.assign([unlap.Acquisition("a", SPECTRUM)], INFITOF),
            r"\[0\].condition must be an unlap.Cond",
        ),
        (lambda: unlap.assign(CYCLE, INFITOF, targets=["Xx+"]), "Xx is not an element"),
        (lambda: unlap.read(unlap.example_path(), chanel=2), "chanel"),
        (lambda: unlap.Analyzer(a_us=-1, b_us=0), "Analyzer: a_us: should be greater than 0"),
        (lambda: unlap.Target("Ar+"), "by name, which are formula, lock"),
        (
            lambda: unlap.simulate_spectra(INFITOF, {"Xe+": 1}, eject_us=[140]),
            "outside the instrument's mz_range",
        ),
        (lambda: unlap.simulate_spectra(INFITOF, {"Ar+": 1}), "ejection times as eject_us"),
    ],
)
def test_the_error_names_the_argument(call, message):
    with pytest.raises(unlap.InputError, match=message):
        call()


def test_what_behaves_like_the_annotated_type_is_taken():
    result = unlap.assign(tuple(CYCLE), INFITOF, targets=(name for name in ["CO2+"]), fdr=np.float64(0.01))
    assert result == unlap.example_result()


def test_the_pandas_table_has_the_published_laps_as_whole_numbers():
    table = unlap.assign(CYCLE, INFITOF, targets=["CO2+", "Ne+"]).to_pandas().set_index("formula")
    laps = table[[f"lap ({acquisition.condition.name})" for acquisition in CYCLE]]
    assert laps.loc["CO2+"].tolist() == PUBLISHED_LAPS["CO2+"]
    assert laps.loc["Ne+"].isna().all()
    assert table.loc[["CO2+", "Ne+"], "status"].tolist() == ["validated", "absent"]
    assert (set(map(str, laps.dtypes)), table["intensity_sigma"].dtype) == ({"Int64"}, float)
    assert unlap.Assignment((), (), 0.01).to_pandas().query("q_value < 1").empty


@pytest.mark.parametrize(
    ("make", "column", "rows"),
    [
        (unlap.example_result, "status", 8),
        (lambda: SPECTRUM, "counts", len(SPECTRUM)),
        (lambda: unlap.find_peaks(SPECTRUM), "fwhm_ns", 1),
        (lambda: unlap.calibrate(unlap.example_flights()), "error_mda", len(unlap.example_flights())),
        (lambda: unlap.plan(INFITOF.with_targets(["Ar+", "N2+"]), conditions=2, max_us=200), "lap", 4),
        (
            lambda: unlap.decode_hadamard(unlap.simulate_spectra(HT_TOF, {"Cs+": 50})[0].data, HT_TOF),
            "multiplex_gain",
            1,
        ),
        (
            lambda: unlap.fit_trace(unlap.simulate_spectra(ICD, {"N2+": 300}, pickup=True)[0].data, ICD),
            "period_us",
            1,
        ),
    ],
)
def test_each_result_is_a_table(make, column, rows):
    result = make()
    assert result.to_pandas()[column].size == rows
    assert f"<th>{column}</th>" in result._repr_html_()


def test_a_notebooks_table_keeps_names_as_text_and_says_what_the_masses_rest_on():
    cycle = [
        dataclasses.replace(CYCLE[1], condition=unlap.Condition(name="<b>a", eject_us=123.11)),
        *CYCLE[2:],
    ]
    shown = unlap.assign(cycle, INFITOF)._repr_html_()
    assert "<b>" not in shown
    assert "&lt;b&gt;a" in shown
    assert "m/z (unchecked)" in shown
    assert "unchecked calibration" in shown
