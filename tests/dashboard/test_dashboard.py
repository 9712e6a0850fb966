"""The page in Chromium and the routes over HTTP, with the whole system behind them."""

from datetime import UTC, datetime

import psutil
import pytest
from playwright.sync_api import expect

from helpers import EXAMPLE, PUBLISHED_LAPS, System, wait_for
from unlap.formats.instrument_file import format_instrument, load_instrument

expect.set_options(timeout=60_000)

PLOTTED = """(column) => [...Bokeh.documents[0].all_models]
    .filter(model => model.type == "ColumnDataSource").flatMap(source => [...(source.data[column] ?? [])])"""
MARKUP = "<img src=x onerror='throw 1'>"


@pytest.fixture(scope="module")
def soil(tmp_path_factory):
    with System(tmp_path_factory.mktemp("soil"), "demo") as system:
        wait_for(lambda: system.cycles("soil") >= 3, "three cycles")
        yield system


def test_a_replayed_file_shows_its_ions_in_the_browser(tmp_path, page, cli):
    with System(tmp_path, "up", "infitof") as system:
        assert (system.get("/api/instruments"), system.get("/api/assignments")[0]) == ((200, []), 404)
        page.goto(system.url)
        expect(page.get_by_text("Waiting for the first cycle")).to_be_visible()
        system.replay(EXAMPLE, "--instrument", "infitof")
        rows = page.locator("tbody tr")
        expect(rows).to_have_count(len(PUBLISHED_LAPS))
        offline = cli("assign", EXAMPLE, "--instrument", "infitof", "--json").json["ions"]
        for text, ion, laps in zip(rows.all_inner_texts(), offline, PUBLISHED_LAPS.values(), strict=True):
            assert all(part in text for part in (f"{ion['mz']:.5f}", "validated", ", ".join(map(str, laps))))
        wait_for(lambda: {"31.990 (59)*", "43.990 (24)"} < set(page.evaluate(PLOTTED, "text")), "the labels")
        expect(rows.last).to_contain_text("unknown CO2+?")
        expect(page.get_by_text("Simulated")).to_have_count(0)
        wait_for(lambda: system.cycles("infitof") == 1, "the record")
        assert system.get("/api/assignments?instrument=infitof")[1]["ions"] == offline

        marked = load_instrument("infitof").model_copy(update={"name": MARKUP})
        (tmp_path / "marked.toml").write_text(format_instrument(marked))
        (tmp_path / "marked.csv").write_text(EXAMPLE.read_text().replace("\n50 laps", f"\n{MARKUP}"))
        system.replay(tmp_path / "marked.csv", "--instrument", tmp_path / "marked.toml")
        page.get_by_label("Instrument").select_option(MARKUP)
        expect(page.locator(".name")).to_have_text(MARKUP)
        expect(page.locator("td.reason").nth(4)).to_contain_text(f"{MARKUP}: shares")
        wait_for(lambda: system.cycles(MARKUP) == 1, "the second instrument")
        assert system.get("/api/assignments")[0] == 400
        expect(page.get_by_text("No new cycle for")).to_be_visible()
        page.close()


def test_the_demo_says_that_it_is_simulated_and_keeps_a_zoom(soil, page):
    page.goto(soil.url)
    expect(page.get_by_text("Simulated instrument")).to_be_visible()
    for formula in ("CO2+", "N2O+", "CH4+"):
        expect(page.locator("tbody tr", has=page.get_by_text(formula, exact=True))).to_contain_text(
            "validated"
        )
    assert "N2O+ (147)" in page.evaluate(PLOTTED, "text")
    box = page.locator(".bk-Figure").first.bounding_box()
    page.mouse.move(box["x"] + 1100, box["y"] + 150)
    page.mouse.down()
    page.mouse.move(box["x"] + 1200, box["y"] + 150, steps=5)
    page.mouse.up()
    wait_for(lambda: "N2+ (184)" not in page.evaluate(PLOTTED, "text"), "the zoom")
    points = len(page.evaluate(PLOTTED, "value"))
    wait_for(lambda: len(page.evaluate(PLOTTED, "value")) >= points + 12, "the trends to grow")
    labels = page.evaluate(PLOTTED, "text")
    assert ("N2O+ (147)" in labels, "N2+ (184)" in labels) == (True, False)


def test_a_phone_needs_no_sideways_scrolling(soil, page):
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto(soil.url)
    cycle = page.locator(".quiet").first.inner_text()
    expect(page.locator(".quiet").first).not_to_have_text(cycle)
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_the_routes(soil):
    (row,) = soil.get("/api/instruments")[1]
    assert abs((datetime.now(UTC) - datetime.fromisoformat(row["last_seen"])).total_seconds()) < 60
    latest = soil.get("/api/assignments")[1]
    assert {"instrument", "run", "cycle", "time", "ions", "unassigned"} < latest.keys()
    trend = soil.get("/api/trends?formula=CO2+")[1]
    assert (trend["unit"], trend["points"][0]["value"] < trend["points"][2]["value"]) == ("counts", True)
    second = trend["points"][1]
    window = f"/api/trends?formula=CO2%2B&start={second['time']}&end={second['time']}"
    assert soil.get(window)[1]["points"] == [second]
    assert (
        soil.get(window + "&format=csv")[1].splitlines()[1].startswith(f"{second['time']},{second['value']}")
    )
    wrong = (
        "/api/assignments?instrument=x",
        "/api/trends?formula=Xe+",
        "/api/trends?formula=CO2+&start=then",
    )
    assert [soil.get(path)[0] for path in wrong] == [404, 404, 400]


def test_it_answers_only_on_loopback_and_only_to_its_own_name(soil):
    connections = [one for child in soil.children() for one in child.net_connections()]
    assert {one.laddr.ip for one in connections if one.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    assert soil.get("/", {"Host": "rebound.example"})[0] == 403
    assert soil.get("/api/instruments", {"Origin": "http://other.example"})[0] == 403
    assert soil.get("/api/instruments", {"Host": f"localhost:{soil.port}"})[0] == 200


def test_a_password_closes_everything_but_health(tmp_path, page):
    with System(tmp_path, "up", "infitof", environment={"UNLAP_PASSWORD": "open sesame"}) as system:
        for path in ("/", "/ws", "/api/instruments", "/api/trends", "/static/js/bokeh.min.js"):
            assert [system.get(path, headers)[0] for headers in ({}, {"Authorization": "Bearer no"})] == [
                401,
                401,
            ]
        assert system.get("/api/instruments", {"Authorization": "Bearer open sesame"}) == (200, [])
        page.goto(system.url)
        for guess, outcome in (("wrong", "not the password"), ("open sesame", "Waiting for the first cycle")):
            page.get_by_label("Password").fill(guess)
            page.get_by_role("button").click()
            expect(page.get_by_text(outcome)).to_be_visible()
        page.close()
