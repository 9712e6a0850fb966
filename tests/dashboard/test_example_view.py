"""The example of docs/developers/views.md, with its Panel widgets, in Chromium."""

import json
import re
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from urllib.request import urlopen

import pytest
from playwright.sync_api import expect

from browsing import press, visit
from helpers import free_port, wait_for
from results import INSTRUMENT, result_of
from unlap import Peaks
from unlap.live.bus.frames import AcquisitionFrame, Header, ResultFrame, encode
from unlap.live.bus.keys import FIELD, Stream, key


@pytest.fixture
def url(valkey, valkey_url, tmp_path):
    """Serve the example, with one result on the bus. The server's output goes to tmp_path / "log"."""
    name, digest, port = INSTRUMENT.name, INSTRUMENT.digest(), free_port()
    header = Header(instrument=name, run="r", cycle=0, time=time.time(), description=digest)
    frames = tuple(
        AcquisitionFrame(header, condition, 2, peaks=Peaks([])) for condition in INSTRUMENT.conditions
    )
    valkey.publish_described(name, digest, json.dumps(INSTRUMENT.document()), [])
    valkey.client.xadd(
        key(name, Stream.RESULTS), {FIELD: encode(ResultFrame(header, True, frames, result_of()))}
    )

    def answers():
        assert server.poll() is None, (tmp_path / "log").read_text()
        with suppress(OSError), urlopen(f"http://127.0.0.1:{port}/api/instruments", timeout=20):
            return True

    command = [sys.executable, Path(__file__).with_name("example_server.py"), "run", "dashboard"]
    command += ["--redis", valkey_url, "--data", tmp_path, "--port", str(port)]
    with (tmp_path / "log").open("w") as log, subprocess.Popen(command, stdout=log, stderr=log) as server:
        try:
            wait_for(answers, "the dashboard")
            yield f"http://127.0.0.1:{port}/logbook"
        finally:
            server.terminate()
    assert "Traceback" not in (tmp_path / "log").read_text()


def style(locator, name):
    return locator.evaluate("(element, name) => getComputedStyle(element)[name]", name)


def test_a_page_that_loads_slowly_still_finds_its_session(url, page, tmp_path):
    def delay(route):
        time.sleep(18)  # Bokeh's default is to drop a session that has had no connection for 15 s
        route.continue_()

    page.route("**/bokeh.min.js*", delay)
    visit(page, url)
    expect(page.locator("#top h2")).to_contain_text("ions")
    assert "freed" not in (tmp_path / "log").read_text()


def test_widgets_work_keep_what_is_typed_follow_the_theme_and_are_freed(url, page, valkey, tmp_path):
    visit(page, url)  # the fixture fails on any request to another host
    expect(page.locator("nav [aria-current]")).to_have_text("Logbook")
    expect(page.locator("#top h2")).to_have_text(re.compile(r"[1-9]\d* ions"))
    press(page, "Validated")
    expect(page).to_have_url(re.compile("status=validated"))
    press(page, "Add note")
    expect(page.locator("#toast.bad")).to_have_text("The note is empty.")

    note = page.get_by_placeholder("Changed the filament")
    page.locator("#widgets select").select_option("Detector")
    note.click()
    for keys in ("raised the ", "voltage"):
        page.keyboard.type(keys)
        expect(page.locator("#top .quiet")).not_to_have_text(page.locator("#top .quiet").inner_text())
    expect(note).to_have_value("raised the voltage")
    expect(note).to_be_focused()

    backgrounds = set()
    for theme in ("dark", "light"):
        page.emulate_media(color_scheme=theme)
        expect(page.locator("html")).to_have_attribute("data-theme", theme)
        for widget in (note, page.locator("#widgets select")):
            for name in ("color", "background-color", "border-top-color"):
                if widget is not note or name != "border-top-color":  # the focus colours its border
                    expect(widget).to_have_css(name, style(page.get_by_text("All ions"), name))
        backgrounds.add(style(note, "background-color"))
        page.screenshot(path=tmp_path / f"{theme}.png")
    assert len(backgrounds) == 2

    press(page, "Add note")
    expect(page.locator("#toast")).to_have_text("The note is sent.")
    expect(note).to_have_value("")
    streams = valkey.client.scan_iter(_type="stream")
    assert "Detector: raised the voltage" in str([valkey.client.xrange(stream) for stream in streams])

    assert "freed" not in (tmp_path / "log").read_text()
    page.close()
    everything = {"WatchedView", "FlexBox", "Select", "TextInput", "Button"}
    wait_for(lambda: set(re.findall(r"freed (\w+)", (tmp_path / "log").read_text())) == everything, "freeing")
