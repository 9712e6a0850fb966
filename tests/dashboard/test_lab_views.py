"""The views in Chromium behind a password, with several instruments, and while things fail."""

import re
import time
import urllib.request
from contextlib import closing

import numpy as np
import pytest
from playwright.sync_api import expect

import unlap
from browsing import drag, drawn, follow, loaded, press, titles, visit, window
from helpers import EXAMPLE, PUBLISHED_LAPS, System, free_port, wait_for
from rig import Server, Services
from unlap.live.bus.client import Bus
from unlap.live.bus.frames import AcquisitionFrame, Header, encode
from unlap.model.condition import make_condition
from unlap.simulate.scenes import scene_file, simulate_cycle

MARKUP = "<img src=x onerror='throw 1'>$$x$$"
PASSWORD = "open sesame"
INFITOF = unlap.load_instrument("infitof")


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with System(
        tmp_path_factory.mktemp("lab"), "up", "infitof", environment={"UNLAP_PASSWORD": PASSWORD}
    ) as system:
        yield system
    assert "Traceback" not in system.log.read_text()


@pytest.fixture
def page(page, lab):
    assert page.request.post(f"{lab.url}/login", form={"password": PASSWORD}, max_redirects=0).status == 303
    return page


def publish(lab, name, instrument, cycle, age_s=0):
    instrument = instrument.model_copy(update={"name": name, "source": None})
    header = Header(
        instrument=name, run="test", cycle=0, time=time.time() - age_s, description=instrument.digest()
    )
    key = "peaks" if isinstance(cycle[0].data, unlap.Peaks) else "spectrum"
    frames = [AcquisitionFrame(header, acq.condition, len(cycle), **{key: acq.data}) for acq in cycle]
    with closing(Bus.connect(lab.bus_url)) as bus:
        bus.publish(instrument, header.description, list(map(encode, frames)))


def publish_scene(lab, scene):
    instrument = unlap.load_instrument(scene_file(scene))
    publish(lab, scene, instrument, simulate_cycle(scene, instrument, 0, np.random.default_rng(1)))


def is_listening(port):
    try:
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/api/instruments", timeout=20):
            return True
    except OSError:
        return False


def test_a_password_closes_everything_and_the_log_in_keeps_the_address(lab, page):
    paths = ("/", "/trends", "/ws", "/live/ws", "/api/instruments", "/metrics", "/upload/x", "/assets/app.js")
    for headers in ({}, {"Authorization": "Bearer no"}):
        assert {lab.get(path, headers)[0] for path in (*paths, "/static/js/bokeh.min.js")} == {401}
    assert lab.get("/api/instruments", {"Authorization": f"Bearer {PASSWORD}"})[0] == 200
    form = {"password": PASSWORD, "next": "//other.example/"}
    assert page.request.post(f"{lab.url}/login", form=form, max_redirects=0).headers["location"] == "/"
    page.context.clear_cookies()
    page.goto(f"{lab.url}/plan?mode=try")
    for guess, outcome in (("wrong", "not the password"), (PASSWORD, "Drop files here")):
        page.get_by_label("Password").fill(guess)
        press(page, "Log in")
        expect(page.get_by_text(outcome)).to_be_visible()


def test_a_replayed_file_shows_the_published_laps(lab, page):
    visit(page, f"{lab.url}/assignments?instrument=infitof")
    expect(page.locator(".empty")).to_be_visible()
    lab.replay(EXAMPLE, "--instrument", "infitof")
    laps = [re.compile(r"\W+".join(map(str, row))) for row in PUBLISHED_LAPS.values()]
    expect(page.locator("tbody td:last-child")).to_have_text(laps)
    expect(page.get_by_text("Simulated")).to_have_count(0)
    follow(page, page.get_by_role("link", name="Live"))
    wait_for(lambda: "O2+? (59)*" in drawn(page, "50 laps", "text"), "the labels")
    assert "diamond" in drawn(page, "50 laps", "marker")


def test_the_fleet_shows_stale_data_as_stale_and_names_as_text(lab, page):
    *cycle, last = unlap.read_cycle(EXAMPLE, INFITOF)
    cycle.append(unlap.Acquisition(make_condition(MARKUP, last.condition.eject_us), last.data))
    publish(lab, MARKUP, INFITOF, cycle, age_s=7300)
    publish(lab, "second", INFITOF, cycle)
    visit(page, f"{lab.url}/fleet")
    expect(page.locator("tbody tr", has_text="second")).to_contain_text(re.compile(r"\d+ s ago"))
    visit(page, lab.url)
    rows = page.locator("tbody tr")
    expect(rows.first).to_contain_text("✗ Stale: the data is 2 h old")
    page.get_by_label("Find").fill("SECOND")
    expect(rows.locator("td:first-child")).to_have_text(["second"])
    page.get_by_label("Find").fill("stale onerror")
    expect(rows.locator("td:first-child")).to_have_text([MARKUP])
    follow(page, page.get_by_role("link", name=MARKUP, exact=True))
    expect(page.get_by_text("was taken 2 h ago")).to_be_visible()
    expect(page.locator("#plots")).to_have_css("filter", re.compile("grayscale"))
    wait_for(lambda: any(title.startswith(MARKUP) for title in titles(page)), "the condition's name")
    page.locator(".ions button", has_text="31.990").click()
    follow(page, page.get_by_role("link", name="Evidence"))
    expect(page.locator(".evidence figure h3").last).to_have_text(MARKUP)
    for view in ("Laps", "System", "Plan and try"):
        follow(page, page.get_by_role("link", name=view, exact=True))
        expect(page.locator("main")).to_contain_text(MARKUP)
        expect(page.locator("img")).to_have_count(0)
    visit(page, f"{lab.url}/live?instrument=second")
    page.get_by_label("Instrument").select_option(MARKUP)
    expect(page).to_have_title(f"✗ {MARKUP} · Live · unlap")


def test_a_spike_among_a_million_samples_shows_and_a_zoom_brings_every_sample(lab, page):
    values = np.zeros(1_000_000)
    values[612_345] = 900
    publish(
        lab, "wide", INFITOF, [unlap.Acquisition(make_condition("wide", 0), unlap.Spectrum(0, 0.1, values))]
    )
    visit(page, f"{lab.url}/live?instrument=wide")
    shown = wait_for(lambda: drawn(page, "wide", "y", "spectrum"), "the spectrum")
    assert (max(shown), len(shown) < 3000) == (900, True)
    for reach in (1.0, 0.05):
        drag(page, "wide", 61.2345 - reach, 61.2345 + reach)
        wait_for(lambda reach=reach: np.ptp(drawn(page, "wide", "x", "spectrum")) < 3 * reach, "the zoom")
    times, shown = (np.array(drawn(page, "wide", column, "spectrum")) for column in "xy")
    assert np.allclose(np.diff(times), 1e-4)
    assert times[shown == 900] == pytest.approx([61.2345])


def test_the_decoder_shows_a_record_before_and_after_correction(lab, page):
    publish_scene(lab, "hadamard")
    visit(page, f"{lab.url}/decoder?instrument=hadamard")
    raw, before, after = (
        min(wait_for(lambda title=title: drawn(page, title, "y"), title))
        for title in ("Raw record", "Spectrum before", "Spectrum after")
    )
    assert before < 2 * after < 0 <= raw
    page.get_by_label("Condition").select_option("12 bits")
    expect(page.get_by_text("4,095 slots")).to_be_visible()


def test_the_decoder_shows_a_trace_with_its_fit_and_spectra(lab, page):
    publish_scene(lab, "icd")
    visit(page, f"{lab.url}/decoder?instrument=icd")
    wait_for(lambda: "C4F9+" in drawn(page, "Extended", "text"), "the decoding")
    assert drawn(page, "Convolved", "x")[np.argmax(drawn(page, "Convolved", "y"))] == pytest.approx(
        69, abs=0.5
    )
    trace, fit, baseline = (
        np.ptp(drawn(page, "Pick-up", "y", name)) for name in ("trace", "fit", "baseline")
    )
    assert baseline < fit == pytest.approx(trace, rel=0.2)


def test_a_page_comes_back_as_it_was_after_a_restart(lab, page):
    publish(lab, "kept", INFITOF, unlap.read_cycle(EXAMPLE, INFITOF))
    tab, errors = page.context.new_page(), []  # the browser itself logs each refused connection
    tab.on("pageerror", lambda error: errors.append(str(error)))
    tab.on(
        "console",
        lambda entry: entry.type == "error" and "net::ERR_" not in entry.text and errors.append(entry.text),
    )
    visit(tab, f"{lab.url}/live?instrument=kept&zoom.unwrapped=30_45&ion=43.9896")
    expect(tab.locator(".chosen")).to_contain_text("43.990")
    with tab.expect_event("load", timeout=90_000):
        lab.child("dashboard").kill()
        expect(tab.get_by_text("The connection to the dashboard is lost")).to_be_visible()
    loaded(tab)
    expect(tab.locator(".chosen")).to_contain_text("43.990")
    assert (window(tab, "Unwrapped"), errors) == ([30, 45], [])


def test_a_page_says_what_is_missing_and_outlives_the_bus(tmp_path, page):
    port = free_port()
    with Server("valkey", tmp_path / "bus") as server, Services(tmp_path, server.url) as services:
        services.start("dashboard", "--port", port)
        wait_for(lambda: is_listening(port), "the dashboard")
        visit(page, f"http://127.0.0.1:{port}/")
        expect(page.get_by_text("Waiting for the first cycle")).to_be_visible()
        expect(page.locator("#troubles")).to_contain_text("unlap run decoder")
        server.kill()
        expect(page.locator("#troubles")).to_contain_text(re.compile(r"Cannot reach the bus.*Start the bus"))
        server.start()
        expect(page.locator("#troubles")).to_contain_text("unlap run decoder")
        page.close()
