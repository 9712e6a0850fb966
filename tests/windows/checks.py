"""What must work on Windows. These tests run there alone, so `make test-windows` runs them under Wine.

UNLAP_TEST_REDIS names a bus of their own, which they empty.
"""

import asyncio
import json
import os
import re
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path
from signal import CTRL_BREAK_EVENT, CTRL_C_EVENT

import numpy as np
import pytest
from tornado.websocket import websocket_connect

from rig import free_port
from unlap import InputError, example_path, load_instrument
from unlap.formats.instrument_file import preset_path
from unlap.formats.text import read_bytes, write_text
from unlap.live.bus.client import Bus
from unlap.live.bus.frames import decode_acquisition
from unlap.live.bus.keys import Stream, key
from unlap.live.bus.status import read_status
from unlap.live.processes import helper_processes
from unlap.model.files import open_shared
from unlap.model.times import iso_time
from unlap_services.bridge.loggers import logger_files
from windows.programs import (
    SHARE_ALL,
    SHARE_NOTHING,
    SHARE_READING,
    UNLAP,
    Console,
    Process,
    get,
    held,
    unlap,
    unlap_exe,
)
from workbooks import cells_of, write_workbook

URL = os.environ["UNLAP_TEST_REDIS"]
ROLES = ["alerter", "assigner", "bridge", "dashboard", "decoder", "recorder", "validator"]


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """The current folder, with a name that has a space and fits no single code page."""
    (folder := tmp_path / "Messung ü 質量 #1").mkdir()
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def bus():
    with closing(Bus.connect(URL)) as bus:
        bus.client.flushall()
        yield bus


def instrument(lab, source, ejections=(123.11,)):
    """An instrument file as Notepad saves it."""
    conditions = "".join(f'[[condition]]\nname = "{time}"\neject_us = {time}\n' for time in ejections)
    text = f"{preset_path('infitof').read_text('utf-8')}{conditions}[source]\n{source}\n"
    (lab / "lab.toml").write_text(text, "utf-8-sig")
    return lab / "lab.toml"


def bridge(lab, source):
    return Console(
        "run", "bridge", "--instrument", instrument(lab, source), "--data", lab / "data", "--redis", URL
    )


def counts(bus):
    frames = bus.client.xrange(key("infitof", Stream.RAW))
    return [decode_acquisition(fields[b"frame"]).spectrum.values.sum() for _, fields in frames]


def services(bus):
    """The process of each living service, by its role."""
    return {
        one.role: int(one.name.split("-")[-2]) for one in read_status(bus).services if one.heartbeat_age_s < 3
    }


def laps_of_co2(result):
    return [peak["lap"] for ion in result["ions"] if ion["formula"] == "CO2+" for peak in ion["peaks"]]


def test_the_kernels_are_compiled():
    assert json.loads(unlap_exe("compile", "--json"))["folder"].startswith(sys.prefix)


def test_the_measured_example_gets_its_published_laps(lab):
    (table := lab / "peaks.csv").write_bytes(example_path().read_bytes())
    assert f'unlap check "{lab}' in unlap("init", "infitof", "--out", lab / "own.toml")
    unlap("check", lab / "own.toml")
    options = ["--instrument", lab / "own.toml", "--targets", "CO2+", "--plot", lab / "ions.html"]
    assert laps_of_co2(json.loads(unlap("assign", table, *options, "--json"))) == [0, 24, 30, 50]
    assert "CO2+" in (lab / "ions.html").read_text("utf-8")
    assert "CO2+" in unlap("mass", table, "--instrument", "infitof", "--reference", "CO2+")


def test_spectra_are_named_by_a_wildcard(lab):
    assert str(lab / "a.csv") in unlap_exe("example", "air", "--out", lab)
    times = "223.7,281.3,352.9,422.7"
    options = ["--instrument", "lab.toml", "--eject-us", times, "--targets", "air", "--json"]
    ions = json.loads(unlap_exe("assign", lab / "*.csv", *options))["ions"]
    assert {"N2+", "O2+", "Ar+"} <= {ion["formula"] for ion in ions if ion["status"] == "validated"}


@pytest.mark.parametrize(
    ("example", "command", "shown"),
    [
        ("air", "info a.csv", "bins"),
        ("air", "peaks a.csv --plot peaks.html", "tof_us"),
        ("flights", "calibrate flights.csv --out lab.toml", "b_us"),
        ("closures", "flux closures.csv --plot closures.html", "CO2"),
        ("events", "events run1.csv run2.csv --correct-drift --out sum.csv", "run2.csv"),
        ("peaks", "disentangle --calibrant 210.9882 --period-us 45.556 --laps 8 --shift-us 6.83898", "lap"),
        ("hadamard", "decode hadamard record.csv --instrument ht-tof --out spectrum.csv", "tof_us"),
        (
            "icd",
            "decode icd trace.csv --instrument multum-icd --multiplier spectrum.csv --eject-us 450.3",
            "lap",
        ),
        ("site", "check soil.toml", "soil"),
        ("peaks", "plan --instrument infitof --targets CO2+,N2O+ --conditions 2 --max-us 600", "eject"),
    ],
)
def test_an_offline_command(lab, example, command, shown):
    unlap("example", example, "--out", lab)
    assert shown in unlap(*command.split())


def test_isobars_are_named(lab):
    unlap("example", "isobars")
    unlap("calibrate", "sheet.ini", "--out", "lab.toml")
    assert "99Ag+" in unlap("identify", "run.csv", "--instrument", "lab.toml", "--laps", 1000)


def test_a_workbook_is_read(lab):
    write_workbook(lab / "peaks.xlsx", {"peaks": cells_of(example_path())})
    result = json.loads(
        unlap("assign", "peaks.xlsx", "--instrument", "infitof", "--targets", "CO2+", "--json")
    )
    assert laps_of_co2(result) == [0, 24, 30, 50]


def test_output_into_a_pipe_that_has_closed_is_no_crash():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([UNLAP, "example"], **pipes) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 1)


def test_time_zones_and_a_loggers_pattern(lab):
    unlap("example", "site")
    (lab / "air 1.dat").write_text("time,temperature_c\n2026-05-01 09:00,20\n")
    with (lab / "soil.toml").open("a", encoding="utf-8") as file:
        file.write(f"[logger]\npath = '{lab}\\*.dat'\ntime_zone = 'Asia/Tokyo'\n")
    assert logger_files(load_instrument("soil.toml").loggers[0], Path("C:/")) == [lab / "air 1.dat"]
    assert iso_time(-86_400, "seconds") == "1969-12-31T00:00:00Z"


def test_a_missing_drive_is_named(lab):
    said = unlap("check", instrument(lab, "kind = 'folder'\npath = 'Q:\\in'\narchive = 'Q:\\raw'"))
    assert "Q:\\in is not there" in said
    assert "Q:\\ is not a folder" in said
    assert "none.csv: cannot be read" in unlap("info", r"Q:\none.csv", status=2)


def test_a_file_that_is_held_open_is_named_as_such_and_stays_whole(lab):
    (path := lab / "ions.csv").write_bytes(b"old")
    with held(path, SHARE_NOTHING):
        assert "ions.csv: cannot be read: another program holds it open" in unlap("info", path, status=2)
    with held(path, SHARE_READING), pytest.raises(InputError, match="another program holds it open"):
        write_text(path, "new")
    assert (list(lab.iterdir()), read_bytes(path)) == ([path], b"old")
    threading.Timer(0.1, held(path, SHARE_READING).close).start()  # as a virus scanner lets go
    write_text(path, "new")
    assert read_bytes(path) == b"new"


def test_a_file_that_unlap_reads_can_be_written_renamed_and_deleted(lab):
    (path := lab / "run.lst").write_bytes(b"old")
    with open_shared(path) as file:
        with held(path, SHARE_READING) as writer:
            writer.write(b" new")
        path.rename(lab / "done.lst").unlink()
        assert file.read() == b"old new"


def test_a_helper_process_loads_numpy():
    with helper_processes(1) as pool:
        assert pool.submit(np.hypot, 3, 4).result(120) == 5


def test_the_bridge_takes_a_file_only_when_its_writer_has_closed_it(lab, bus):
    def wait_for_cycles(expected):
        console.wait_for(lambda: len(counts(bus)) >= len(expected), "a cycle")
        assert counts(bus) == expected

    (folder := lab / "in").mkdir()
    with bridge(lab, f"kind = 'folder'\npath = '{folder}'\nsettle_s = 0.1\npause_s = 3600") as console:
        for done, sharing in enumerate((SHARE_NOTHING, SHARE_READING, SHARE_ALL)):
            with held(folder / f"{done}a.csv", sharing) as file:
                file.write(b"tof_us,counts\r\n160.0,1\r\n160.1,1\r\n160.2,1\r\n")
                time.sleep(0.05)
                (folder / f"{done}b.csv").write_text("tof_us,counts\n160.0,0\n160.1,9\n160.2,0\n160.3,0\n")
                wait_for_cycles([9, 4] * done + [9])
                file.write(b"160.3,1\r\n")
            wait_for_cycles([9, 4] * (done + 1))
        assert console.press(CTRL_BREAK_EVENT) == 0
    assert "passed over" not in console.log


def test_the_bridge_follows_a_list_that_is_held_open_and_goes_on_after_a_stop(lab, bus):
    header = b"[MPA4A] 1\r\nmpafmt=dat\r\n[CHN1]\r\nactive=1\r\ncalfact=0.8\r\ntime_patch=f3\r\n[DATA]\r\n"
    records = np.array([1 | 200_000 << 4 | (sweep + 1) % 128 << 40 for sweep in range(301)], "<u8")
    source = f"kind = 'list'\npath = '{lab / 'run.lst'}'\nsweeps = 100"
    with bridge(lab, source) as console:
        with held(lab / "run.lst", SHARE_NOTHING) as file:
            file.write(header + records[:150].tobytes())
            console.wait_for(
                lambda: "run.lst: cannot be read: another program holds" in console.log, "the report"
            )
        console.wait_for(lambda: counts(bus), "a cycle")
        assert console.press(CTRL_C_EVENT) == 0
    with held(lab / "run.lst", SHARE_READING) as file, bridge(lab, source) as console:
        file.write(records[150:].tobytes())
        console.wait_for(lambda: len(counts(bus)) > 2, "the other cycles")
        assert console.press(CTRL_C_EVENT) == 0
    assert (counts(bus), services(bus)) == ([100, 100, 100], {})


def test_a_port_in_use_and_a_missing_bus_are_explained(lab):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        options = ["--redis", URL, "--port", taken.getsockname()[1]]
        assert "is already in use" in unlap_exe("up", "infitof", *options, status=2)
    assert "unlap up --redis" in unlap_exe("up", "infitof", "--port", free_port(), status=2)


class System(Console):
    def __init__(self, lab, bus):
        (lab / "in").mkdir()
        source = f"kind = 'folder'\npath = '{lab / 'in'}'\narchive = '{lab / 'raw'}'\nsettle_s = 0.1"
        self.file, self.bus, self.url = (
            instrument(lab, source, ()),
            bus,
            f"http://127.0.0.1:{(port := free_port())}",
        )
        super().__init__(
            "up", self.file, "--data", lab / "data", "--redis", URL, "--port", port, "--no-browser"
        )

    def processes(self):
        """Wait for all services, and return their processes."""
        self.wait_for(
            lambda: sorted(services(self.bus)) == ROLES and "is running" in self.log, "all services"
        )
        return {role: Process(pid) for role, pid in services(self.bus).items()}

    def cycles(self):
        return sum(row["cycles"] for row in get(f"{self.url}/api/instruments") or ())


async def first_message_to_a_page(url):
    token = re.search(r'"token":\s*"([^"]+)"', get(url).decode())[1]
    connection = await websocket_connect(f"{url.replace('http', 'ws')}/ws", subprotocols=["bokeh", token])
    message = await connection.read_message()
    connection.close()
    while await connection.read_message() is not None:
        pass
    return message


def end_cleanly(processes):
    return {role: process.status() for role, process in processes.items()} == dict.fromkeys(ROLES, 0)


def test_the_whole_system_records_cycles_and_stops_at_ctrl_c(lab, bus):
    data = ["--data", lab / "data"]
    with System(lab, bus) as system:
        first = system.processes()
        (lab / "in/1.csv").write_bytes(example_path().read_bytes())
        system.wait_for(system.cycles, "a cycle")
        assert len(get(f"{system.url}/api/assignments")["ions"]) >= 8
        assert "ACK" in asyncio.run(first_message_to_a_page(system.url))

        first["validator"].kill()
        system.wait_for(lambda: "the validator ended" in system.log, "a new validator")
        with system.file.open("a") as file:
            file.write('[[target]]\nformula = "CO2+"\n')
        system.wait_for(lambda: "Settings changed" in system.log, "the new target")
        (lab / "in/2.csv").write_bytes(example_path().read_bytes())
        system.wait_for(lambda: system.cycles() == 2, "a second cycle")
        assert laps_of_co2(get(f"{system.url}/api/assignments")) == [0, 24, 30, 50]

        assert "recorder" in unlap("status", "--redis", URL)
        second = ["up", "infitof", *data, "--redis", URL, "--port", free_port()]
        assert "another unlap" in unlap_exe(*second, status=2)
        unlap("backup", *data, "--out", lab / "copy.sqlite")
        unlap("reprocess", *data, "--instrument", system.file)
        processes = system.processes()
        assert system.press(CTRL_C_EVENT) == 0
        assert end_cleanly(processes)
    assert system.log.count("is started again") == 1
    unlap("export", *data, "--out", lab / "ions.csv")
    assert "CO2+" in (lab / "ions.csv").read_text("utf-8")
    unlap_exe("replay", lab / "raw/*.unlap", "--redis", URL, "--instrument", system.file)


def test_the_whole_system_stops_at_ctrl_break(lab, bus):
    with System(lab, bus) as system:
        processes = system.processes()
        assert system.press(CTRL_BREAK_EVENT) == 0
        assert end_cleanly(processes)
    assert "is started again" not in system.log


def test_the_services_stop_when_the_launcher_is_killed(lab, bus):
    with System(lab, bus) as system:
        processes = system.processes()
        system.process.kill()
        assert end_cleanly(processes)
    assert not read_status(bus).services  # each has taken its leave
