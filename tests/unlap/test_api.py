import re
import subprocess
import sys
from pathlib import Path

import pytest

import unlap
import unlap.api
from helpers import EXAMPLE, PUBLISHED_LAPS


def test_the_public_names_are_the_listed_ones():
    assert sorted(name for name in vars(unlap.api) if not name.startswith("_")) == sorted(unlap.__all__)
    listed = (Path(__file__).parents[2] / "docs/python.md").read_text().partition("## The public names")[2]
    assert set(re.findall(r"`(\w+)[`(]", listed)) - {"help"} == set(unlap.__all__)


def test_the_library_loads_neither_redis_nor_panel():
    program = (
        "import sys; from unlap import *; print([m for m in ('redis', 'panel', 'bokeh') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def test_the_pandas_table_has_the_published_laps_as_whole_numbers():
    instrument = unlap.load_instrument("infitof")
    cycle = unlap.read_cycle(EXAMPLE, instrument)
    table = unlap.assign(cycle, instrument, targets=["CO2+", "Ne+"]).to_pandas().set_index("formula")
    laps = table[[f"lap ({one.condition.name})" for one in cycle]]
    assert laps.loc["CO2+"].tolist() == PUBLISHED_LAPS["CO2+"]
    assert laps.loc["Ne+"].isna().all()
    assert table.loc[["CO2+", "Ne+"], "status"].tolist() == ["validated", "absent"]
    assert (set(map(str, laps.dtypes)), table["intensity_sigma"].dtype) == ({"Int64"}, float)
    assert unlap.Assignment((), (), 0.01).to_pandas().query("q_value < 1").empty


def test_a_notebook_shows_every_panel_with_its_labels(page, tmp_path):
    instrument = unlap.load_instrument("infitof")
    cycle = unlap.read_cycle(EXAMPLE, instrument)
    result = unlap.assign(cycle, instrument, targets=["CO2+"])
    (plot := unlap.plot(cycle, instrument, result)).save(tmp_path / "ions.html")
    assert "CO2+ (50)" in (tmp_path / "ions.html").read_text()
    page.set_content(plot._repr_html_())
    frame = page.locator("iframe").element_handle().content_frame()
    frame.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
    assert frame.locator(".bk-Figure").count() == len(cycle)
    assert frame.evaluate("document.documentElement.scrollHeight <= innerHeight")
    with pytest.raises(unlap.InputError, match="another cycle"):
        unlap.plot(cycle[:1], instrument, result)
