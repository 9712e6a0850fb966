"""The views in Chromium, with the soil demo behind them."""

import asyncio
import http.client
import re
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime
from functools import partial
from urllib.parse import parse_qs, urlsplit

import numpy as np
import psutil
import pytest
from bokeh.util.token import generate_jwt_token, generate_session_id
from playwright.sync_api import expect
from tornado.websocket import websocket_connect

import unlap
from browsing import download, drag, drawn, follow, next_cycles, point, press, titles, visit, window
from helpers import EXAMPLE, System, wait_for
from unlap.live.history.reader import HistoryReader
from unlap.model.assignment import Assignment
from unlap.model.presentation import mz_cells
from unlap.model.times import iso_time
from unlap.simulate.scenes import scene_file
from unlap.simulate.soil import Site
from unlap_dashboard.components.formatting import clock
from unlap_dashboard.views.menu import VIEWS
from unlap_services.launcher.demo_history import RUN
from viewer import Viewer
from workbooks import cells_of, write_workbook

CONDITIONS = ("147 laps", "155 laps", "163 laps")
SOIL = unlap.load_instrument(scene_file("soil"))
MARKUP = "<img src=x onerror='throw 1'>"


@pytest.fixture(scope="module")
def soil(tmp_path_factory):
    with System(tmp_path_factory.mktemp("soil"), "demo") as system:
        wait_for(lambda: system.get("/api/assignments")[1].get("run", RUN) != RUN, "more than the history")
        with closing(sqlite3.connect(system.data / "history.sqlite")) as history:
            unsettled = "SELECT 1 FROM unsettled WHERE due = 0"
            wait_for(lambda: not history.execute(unsettled).fetchall(), "the history's amounts", 300)
        yield system
    assert "Traceback" not in system.log.read_text()


@pytest.fixture(scope="module")
def sample(soil):
    """The address of a stored cycle of sample gas, since a blank has no N2O."""

    def latest():
        cycle = soil.get("/api/assignments")[1]
        validated = [ion for ion in cycle["ions"] if ion["formula"] and ion["status"] == "validated"]
        return len(validated) == len(SOIL.targets) and cycle

    cycle = wait_for(latest, "a cycle with every target")
    return f"run={cycle['run']}&cycle={cycle['cycle']}"


def query(page):
    return {
        key: values[0] for key, values in parse_qs(urlsplit(page.evaluate("location.href")).query).items()
    }


def lit(page, title, column="text"):
    return [
        value
        for value, glow in zip(*(drawn(page, title, c, "labels") for c in (column, "glow")), strict=False)
        if glow
    ]


def test_live_lights_up_the_chosen_ion_on_either_axis(soil, sample, page):
    visit(page, f"{soil.url}/?{sample}")
    expect(page.get_by_text("Simulated instrument")).to_be_visible()
    wait_for(
        lambda: [name.split(" · ")[0] for name in titles(page)] == [*CONDITIONS, "Unwrapped spectrum"],
        "plots",
    )
    page.locator(".ions button", has_text="N2O+").click()
    wait_for(lambda: all(lit(page, name) == [f"N2O+ ({name[:3]})"] for name in CONDITIONS), "the glow")
    wait_for(lambda: lit(page, "Unwrapped", "x") == [pytest.approx(44.0005, abs=1e-3)], "the true m/z")
    page.mouse.click(*point(page, "147", float(SOIL.analyzer.law.arrival_us(unlap.ion_mz("O2+"), 744.583))))
    wait_for(lambda: lit(page, "155") == ["O2+ (182)"], "a click on a peak")
    page.locator(".ions button", has_text="CO2+").click()
    press(page, "Apparent m/z")
    press(page, "Linear")
    wait_for(
        lambda: query(page).items() >= {"ion": "CO2+", "axis": "mz", "scale": "linear"}.items(), "the address"
    )
    apparent_mz = 43.9893 * (1 - 41e-6) ** 2  # the scene's flights are 41 ppm short
    wait_for(lambda: lit(page, "163", "x") == [pytest.approx(apparent_mz, abs=2e-3)], "the apparent m/z")
    dead_us = 826.964 + 0.7646 * 43.989**0.5 * np.array([0.095, 0.095 + 0.07])
    dead_mz = pytest.approx(SOIL.analyzer.law.mz(dead_us, 163).tolist(), abs=1e-3)
    # Each of the two switches replaces the figures, which can happen between the two readings.
    wait_for(lambda: drawn(page, "163", "from") + drawn(page, "163", "to") == dead_mz, "the dead zone")


def test_zoom_and_choice_survive_updates_and_can_be_shared(soil, page):
    visit(page, f"{soil.url}/live?ion=N2%2B")
    drag(page, "147", 747.5, 748.0)
    wait_for(lambda: "zoom.time0" in query(page), "the zoom")
    next_cycles(page)
    for _ in ("as it is", "from its address"):
        assert window(page, "147") == pytest.approx([747.5, 748.0], abs=0.02)
        assert "O2+ (172)" not in drawn(page, "147", "text")
        wait_for(lambda: lit(page, "147") == ["N2+ (184)"], "the choice")
        visit(page, page.evaluate("location.href"))
    page.mouse.dblclick(*point(page, "147", 747.55))
    wait_for(lambda: "O2+ (172)" in drawn(page, "147", "text"), "the whole spectrum")
    wait_for(lambda: "zoom.time0" not in query(page), "the address")


def test_pause_and_step_back_to_any_stored_cycle(soil, page):
    visit(page, soil.url)
    press(page, "Pause")
    held = int(wait_for(lambda: query(page).get("cycle"), "the pause"))
    next_cycles(page, 1)
    spectrum = wait_for(lambda: drawn(page, "147", "y", "spectrum"), "the spectrum")
    next_cycles(page)
    for button, cycle in (("Later", held + 1), ("Earlier", held)):
        wait_for(
            lambda: (drawn(page, "147", "y", "spectrum") == spectrum) == (query(page)["cycle"] == str(held)),
            "it",
        )
        press(page, button)
        expect(page.locator(".paused")).to_contain_text(f"at cycle {cycle} of")
    then = datetime.fromtimestamp(time.time() // 60 * 60 - 3570, UTC)
    page.get_by_label("Go to (UTC)").fill(f"{then:%Y-%m-%dT%H:%M:%S}")
    press(page, "Go")
    expect(page.locator(".paused")).to_contain_text(f"{then:%Y-%m-%d %H:%M}")
    stored = int(query(page)["cycle"])
    press(page, "Earlier")
    expect(page.locator(".paused")).to_contain_text(f"at cycle {stored - 1} of")
    page.get_by_role("button", name="Resume").click()
    expect(page.locator(".paused")).to_have_count(0)
    visit(page, f"{soil.url}/live?run=none&cycle=1e9&zoom.time0=x&conditions=-1")
    expect(page.get_by_text("The history does not hold it")).to_be_visible()


def test_assignments_sort_filter_download_and_show_evidence(soil, sample, page):
    visit(page, f"{soil.url}/assignments?{sample}")
    press(page, "Intensity")
    press(page, "Intensity ↑")
    expect(page.locator("tbody tr").first.locator("b").first).to_have_text(re.compile(r"^(N2|CO2)\+$"))
    page.get_by_label("Filter").fill("44.00")
    expect(page.locator("tbody tr")).to_have_count(1)
    page.locator("tbody td.number").first.click()
    expect(page.locator(".evidence h3")).to_have_text(list(CONDITIONS))
    expect(page.locator(".evidence")).to_contain_text(re.compile(r"at 749\.4[4-8]\d+ µs, lap 147.*Rival"))
    (row,) = download(page)
    assert (row["formula"], row["status"], row["lap (155 laps)"]) == ("N2O+", "validated", "155")
    assert float(row["error_ppm"]) == pytest.approx(float(row["error_mda"]) / 0.044, rel=1e-3)


def test_chromatograms_show_each_peak_and_follow_a_mark(soil, page, cli):
    injected = time.time() // 720 * 720 - 1440 + 30  # in a closure of the history
    visit(page, f"{soil.url}/chromatograms?at={injected}")
    expect(page.get_by_text("Sped up ten times")).to_be_visible()
    expect(page.locator("tbody tr", has_text="N2O+")).to_contain_text("validated")
    curve = wait_for(lambda: drawn(page, "CO2+ chromatogram", "y", "curve"), "the chromatogram")
    assert (len(curve), np.argmax(curve), max(drawn(page, "CO2+ chr", "y", "area"))) == (15, 8, max(curve))
    assert [float(row["CO2+ (counts)"]) for row in download(page)] == pytest.approx(curve)
    wait_for(lambda: 8 < np.nanmedian([*drawn(page, "CO2+ retention", "y", "trend"), 0]) < 9, "the retention")
    press(page, "Later")
    expect(page.locator("#top h2")).to_contain_text(clock(injected + 15))
    assert cli("mark", "injection", "--start", iso_time(injected + 11), "--data", soil.data).status == 0
    expect(page.locator("#top h2")).to_contain_text(clock(injected + 11))
    expect(page.locator("tbody tr", has_text="CO2+")).to_contain_text("cut off")
    assert cli("mark", "no-injection", "--start", iso_time(injected + 12), "--data", soil.data).status == 0
    expect(page.locator("#top h2")).to_contain_text(clock(injected))


def test_the_lap_map_accumulates(soil, page):
    def acquisitions():
        return int(re.search(r"mean of ([\d,]+)", page.locator("#controls").inner_text())[1].replace(",", ""))

    visit(page, f"{soil.url}/laps")
    first = acquisitions()
    wait_for(lambda: acquisitions() > first, "the map to grow")
    assert wait_for(lambda: drawn(page, "n-vs-ToF", "dh"), "the map") == [3]
    wait_for(lambda: drawn(page, "Apparent", "y"), "the dots")
    dots = dict(zip(*(drawn(page, "Apparent", column) for column in ("detail", "y")), strict=False))
    assert dots["N2+, lap 184 in 147 laps"] == pytest.approx(28.0056 * (184.7283 / 147.7283) ** 2, abs=0.005)


def test_trends_show_amounts_fluxes_gaps_and_notes(soil, page):
    visit(page, f"{soil.url}/trends?span=1+h")
    values = wait_for(lambda: drawn(page, "CO2+ concentration", "y", "trend"), "the trend")
    assert 380 < np.nanpercentile(values, 2) < 450
    assert np.isnan(values).any()  # a standard leaves a gap
    wait_for(lambda: {"Resolving power", "Mass error"} < set(titles(page)), "the instrument's health")
    page.get_by_label("Note").fill(MARKUP)
    press(page, "Add note")
    expect(page.locator(".event .lines", has_text="onerror")).to_have_text(MARKUP)
    wait_for(lambda: {MARKUP, "standard"} <= set(drawn(page, "CO2+", "text")), "the marks")
    page.mouse.move(
        *point(page, "CO2+", (drawn(page, "CO2+", "start")[-1] + drawn(page, "CO2+", "end")[-1]) / 2)
    )
    expect(page.locator(".bk-tooltip-content").first).to_contain_text(MARKUP)
    press(page, "Fluxes")
    press(page, "6 h")
    wait_for(lambda: len(drawn(page, "N2O+ flux in control", "y", "band")) > 35, "hours of fluxes")
    rows = [row for row in download(page) if row["name"] == "N2O+ in control" and row["value"]]
    stored = {
        row["time"]: row["value"]
        for row in soil.get("/api/trends?formula=N2O+&quantity=flux&chamber=control")[1]["points"]
    }
    assert [float(row["value"]) == stored[row["time"]] for row in rows[:10]] == [True] * 10
    end = window(page, "N2O+")[1]
    drag(page, "N2O+", end - 2 * 3600e3, end - 3600e3)
    wait_for(
        lambda: 7 < len(drawn(page, "CO2+ flux in control", "y", "trend")) < 13, "the other plots to follow"
    )
    page.mouse.dblclick(*point(page, "N2O+", end - 1.5 * 3600e3))
    wait_for(lambda: "zoom.time" not in query(page), "the zoom to be undone, and no cycle opened")
    page.get_by_text("Mark…").click()
    page.get_by_label("What").select_option("standard")
    page.get_by_label("From (UTC)").fill("2020-02-02 02:02")
    page.get_by_label("For", exact=True).fill("90s")
    press(page, "Mark it")
    (mark,) = wait_for(lambda: HistoryReader(soil.data).marks("soil", 0, 1.6e9), "the mark")
    assert (mark.kind, mark.start, mark.end) == ("standard", 1580608920, 1580608920 + 90)
    wait_for(lambda: np.ptp(window(page, "N2O+")) > 5 * 3600e3, "the whole span")
    with page.expect_event("load"):
        page.mouse.click(*point(page, "N2O+", clicked := end - 3600e3))
    paused = page.locator(".paused")
    expect(paused.get_by_role("link", name="Its closure")).to_be_visible()
    opened = datetime.fromisoformat(re.search(r"of (.*) UTC", paused.inner_text())[1] + "Z").timestamp()
    assert (query(page)["ion"], opened) == ("N2O+", pytest.approx(clicked / 1e3, abs=400))


def test_the_history_has_hours_of_true_fluxes_from_both_chambers(soil):
    site, chambers = Site(SOIL), [chamber.name for chamber in SOIL.chambers]
    closures = HistoryReader(soil.data).closures("soil")
    assert ({one.chamber for one in closures}, closures[-1].start - closures[0].start > 6500) == (
        set(chambers),
        True,
    )
    shares = [
        flux.value / site.flux_umol_m2_s("CO2", one.start, chambers.index(one.chamber))
        for one in closures
        for flux in one.fluxes
        if flux.gas == "CO2+" and flux.flag == "good"
    ]
    assert (len(shares) > 30, np.median(shares)) == (True, pytest.approx(1, abs=0.03))


def test_an_injected_fault_raises_an_alert_to_act_on(soil, page):
    visit(page, soil.url)
    expect(page.locator(".ions button").first).to_contain_text(re.compile(r"± .* ppm.*flux .* µmol/m²/s"))
    expect(page.get_by_role("group", name="Faults").get_by_role("button")).to_have_count(4)
    top = page.locator("#top").bounding_box()["y"]
    press(page, "Dead source")
    expect(page.get_by_role("link", name="See Alerts")).to_be_visible()
    expect(page.locator(".verdict")).to_contain_text("✗ No ions")
    expect(page.locator(".notice.bad")).to_contain_text(["Check the source's filament"])
    assert page.locator("#top").bounding_box()["y"] == top
    follow(page, page.get_by_role("link", name="See Alerts"))
    press(page, "Acknowledge")
    expect(page.get_by_text(re.compile("Acknowledged .* ago"))).to_be_visible()
    press(page, "Silence")
    expect(page.get_by_text("Silenced until")).to_be_visible()
    (alert,) = [alert for alert in soil.get("/api/alerts")[1] if alert["state"] == "firing"]
    assert alert["acknowledged_time"] < alert["silenced_until"]
    press(page, "Close")
    press(page, "Dead source")
    expect(page.get_by_text("No open alerts")).to_be_visible()
    page.locator("tbody tr", has_text="Closed by an operator").get_by_role("link").click()
    expect(page.locator(".paused")).to_contain_text(f"at cycle {alert['cycle']} of")
    history = HistoryReader(soil.data)
    around = [partial(history.cycle, "soil", alert["run"], max(alert["cycle"] + i, 0)) for i in range(-4, 3)]
    wait_for(lambda: all(read() and history.spectra(read()) for read in around), "the spectra around it")


def test_plan_and_try_agree_with_the_commands(soil, page, cli, tmp_path):
    visit(page, f"{soil.url}/plan")
    page.get_by_label("Analyzer").select_option("preset:infitof")
    (tmp_path / "targets.txt").write_text("CO2+\n")  # a file on the server is not a visitor's to read
    for targets, outcome in ((str(tmp_path / "targets.txt"), ".notice.bad"), ("CO2+, N2O+ CH4+", "pre")):
        page.get_by_label("Targets").fill(targets)
        page.get_by_label("Latest ejection").fill("600")
        press(page, "Plan")
        expect(page.locator(f"#top {outcome}")).to_be_visible()
    arguments = "--instrument", "infitof", "--targets", "CO2+,N2O+,CH4+", "--conditions", 3, "--max-us", 600
    planned = [str(row["eject_us"]) for row in cli("plan", *arguments, "--json").json["conditions"]]
    assert re.findall(r"eject_us = (.*)", page.locator("pre").inner_text()) == planned

    visit(page, f"{soil.url}/plan?mode=try&with=preset:infitof")
    (tmp_path / "<b>bad.csv").write_text("tof_us,counts\n1,2\n2,x\n3,4\n")
    page.locator("input[type=file]").set_input_files(tmp_path / "<b>bad.csv")
    expect(page.locator("#top .notice.bad")).to_contain_text(re.compile(r"^✗_b_bad.csv, line 3"))
    press(page, "Clear files")
    expect(page.locator("#top .notice")).to_have_count(0)
    rows = [*cells_of(EXAMPLE), ["24 laps", 123.11, 3.5]]
    page.locator("input[type=file]").set_input_files(write_workbook(tmp_path / "air.xlsx", {"Air": rows}))
    expect(page.locator("#top")).to_contain_text(f"24 laps: air.xlsx, sheet 'Air', row {len(rows)}: the peak")
    offline = Assignment.from_document(cli("assign", EXAMPLE, "--instrument", "infitof", "--json").json).ions
    expect(page.locator("tbody td:nth-child(3)")).to_have_text(
        [mz_cells(ion, "unchecked")[0] for ion in offline]
    )
    wait_for(lambda: "CO2+? (24)" in drawn(page, "24 laps", "text"), "the labels")
    for path, status in (
        (page.locator("input[type=file]").get_attribute("data-url"), 413),
        ("/upload/x", 404),
    ):
        connection = http.client.HTTPConnection("127.0.0.1", soil.port, timeout=30)
        connection.request("PUT", path, headers={"Content-Length": str(10**10)})
        assert connection.getresponse().status == status
        connection.close()


def test_system_lists_the_services_and_their_rates(soil, page):
    visit(page, f"{soil.url}/system")
    for role in ("bridge", "decoder", "assigner", "validator", "recorder", "alerter"):
        rate = page.locator("tbody tr", has_text=role).locator("td").nth(2)
        expect(rate).to_have_text(re.compile(r"^(?!0\.0)\d+\.\d$"))
    expect(page.locator("section", has_text="Backlogs").locator("tbody tr")).to_contain_text(["soil"])


def test_standards_lists_each_run_with_its_check(soil, page):
    checks = soil.get("/api/checks")[1]
    assert {(one["kind"], one["used"]) for one in checks} == {("standard", True), ("blank", True)}
    visit(page, f"{soil.url}/standards")
    expect(page.locator("tbody tr").first).to_contain_text("good")
    wait_for(lambda: len(drawn(page, "CO2+ sensitivity", "y", "trend")) > 1, "the runs")
    press(page, "Blank")
    expect(page.get_by_text("Runs of the blank")).to_be_visible()


def test_a_span_is_reprocessed_by_the_recorder_and_undone(soil, page):
    (run,) = (one for one in soil.get("/api/runs")[1] if one["name"] == RUN)
    first = f"/api/trends?formula=Ar+&quantity=signal&end={run['first']}"
    before = soil.get(first)[1]
    visit(page, f"{soil.url}/history")
    page.get_by_label("To", exact=True).fill(run["first"])
    press(page, "Preview")
    expect(page.get_by_text("Every cycle of that span has today's settings")).to_be_visible()
    page.get_by_label("Marks and ejection times").select_option("schedule")
    press(page, "Preview")
    press(page, "Reprocess 1 cycle")
    expect(page.locator("td .state")).to_contain_text("done")
    press(page, "Undo")
    expect(page.locator("td .state")).to_contain_text("undone")
    (correction,) = soil.get("/api/corrections")[1]
    assert (correction["cycles"], soil.get(first)[1]) == (1, before)
    assert soil.get(f"/api/settings?settings={correction['settings']}")[1]["name"] == "soil"
    assert soil.get("/api/settings?settings=x")[0] == 404


def test_every_view_fits_a_phone_in_the_dark(soil, page):
    page.set_viewport_size({"width": 390, "height": 800})
    page.emulate_media(color_scheme="dark")
    visit(page, f"{soil.url}/fleet")
    expect(page.get_by_role("link", name="Trends")).to_be_hidden()
    press(page, "Menu")
    expect(page.locator("nav a:visible")).to_have_count(sum(view.applies_to(SOIL) for view in VIEWS))
    for link in page.locator("nav a").evaluate_all("links => links.map(link => link.href)")[1:]:
        visit(page, link)
        expect(page.get_by_text("Reading the history")).to_have_count(0)
        assert page.evaluate("document.documentElement.scrollWidth") <= 390, link
    expect(page.locator("html")).to_have_attribute("data-theme", "dark")
    page.locator("#theme").click()
    expect(page.locator("html")).to_have_attribute("data-theme", "light")


def test_a_flux_opens_its_closure_where_a_point_or_all_of_it_is_left_out(soil, page):
    chamber = SOIL.chamber.name or ""
    closure = [one for one in soil.get("/api/closures")[1] if one["chamber"] == chamber][5]
    start, gas = datetime.fromisoformat(closure["start"]).timestamp(), closure["fluxes"][0]["gas"]

    def flux():
        window = f"start={closure['start']}&end={closure['start']}"
        return soil.get(f"/api/closures?{window}")[1][0]["fluxes"][0]

    def leave_out():
        page.get_by_label("because").fill(MARKUP)
        press(page, "Leave out")

    around = f"{(start - 600) * 1e3}_{(start + 600) * 1e3}"
    visit(page, f"{soil.url}/fluxes?chamber={chamber}&zoom.time={around}")
    expect(page.get_by_role("heading", name="Cumulative emissions")).to_be_visible()
    page.mouse.click(*point(page, f"{gas} flux", start * 1e3))
    expect(page.get_by_text(f"Closure of {closure['start'][:19].replace('T', ' ')}")).to_be_visible()
    assert wait_for(lambda: drawn(page, f"{gas}:", "y", "fit"), "the fit")
    page.mouse.click(*point(page, f"{gas}:", drawn(page, f"{gas}:", "x", "points")[-1]))
    expect(page.get_by_label("Leave out")).to_have_value(f"point {gas}")
    leave_out()
    expect(page.get_by_text(f"left out: {MARKUP}")).to_be_visible()
    assert flux()["points"] == closure["fluxes"][0]["points"] - 1
    press(page, "Take back in")
    page.get_by_label("Leave out").select_option("closure")
    leave_out()
    wait_for(lambda: flux()["left_out"] == MARKUP, "the gap")
    press(page, "Take the closure back in")
    wait_for(lambda: flux()["value"] == pytest.approx(closure["fluxes"][0]["value"], rel=0.05), "the flux")


def test_a_viewer_that_does_not_keep_up_is_sent_nothing_more(soil):
    async def watch():
        slow, quick = [await Viewer.open(f"{soil.url}/live", acknowledges) for acknowledges in (False, True)]
        await asyncio.to_thread(wait_for, lambda: quick.cycles >= 3, "three cycles")
        slow.close()
        quick.close()
        return slow.updates

    with ThreadPoolExecutor() as pool:  # Playwright has this thread's event loop
        assert pool.submit(asyncio.run, watch()).result() == 1


def test_a_session_that_no_page_began_names_no_other_host(soil):
    """Bokeh makes up such a session for a page from before a restart."""

    async def pull():
        address, token = f"ws://127.0.0.1:{soil.port}/live/ws", generate_jwt_token(generate_session_id())
        socket = await websocket_connect(address, subprotocols=["bokeh", token])
        for _ in "header", "metadata", "content":
            await socket.read_message()
        for part in ('{"msgid": "1", "msgtype": "PULL-DOC-REQ"}', "{}", "{}"):
            await socket.write_message(part)
        while "ImportedStyleSheet" not in (part := await socket.read_message()):
            pass
        socket.close()
        return part

    with ThreadPoolExecutor() as pool:
        assert re.findall(r'"url": ?"(?:https?:)?//[^"]*', pool.submit(asyncio.run, pull()).result(60)) == []


def test_it_answers_only_on_loopback_and_only_to_its_own_name(soil):
    connections = [link for child in soil.children() for link in child.net_connections()]
    assert {link.laddr.ip for link in connections if link.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    assert soil.get("/", {"Host": "rebound.example"})[0] == 403
    for path in ("/api/instruments", "/live/ws"):
        assert soil.get(path, {"Origin": "http://other.example"})[0] == 403
    assert soil.get("/api/instruments", {"Host": f"localhost:{soil.port}"})[0] == 200


def test_the_routes(soil):
    (row,) = soil.get("/api/instruments")[1]
    assert abs((datetime.now(UTC) - datetime.fromisoformat(row["last_seen"])).total_seconds()) < 60
    assert {"instrument", "run", "cycle", "time", "ions", "unassigned"} < soil.get("/api/assignments")[
        1
    ].keys()
    second = [row for row in soil.get("/api/trends?formula=CO2+")[1]["points"] if row["value"]][1]
    one_point = f"/api/trends?formula=CO2%2B&start={second['time']}&end={second['time']}"
    assert soil.get(one_point)[1]["points"] == [second]
    assert (
        soil.get(one_point + "&format=csv")[1]
        .splitlines()[1]
        .startswith(f"{second['time']},{second['value']}")
    )
    wrong = (
        "/api/assignments?instrument=x",
        "/api/trends?formula=Xe+",
        "/api/trends?formula=CO2+&start=then",
    )
    assert [soil.get(path)[0] for path in wrong] == [404, 404, 400]
