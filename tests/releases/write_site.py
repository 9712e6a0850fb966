"""Runs a release on a simulated chamber site, and packs all that it stored as a fixture for later releases.

Run it with that release installed, or on PYTHONPATH: `python write_site.py 0.1.0.tar.xz`. It is written for
commit f514a38, and a later release may need other imports.
"""

import os
import signal
import socket
import sqlite3
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

import unlap
from unlap.simulate.scenes import scene_file, site_spectra
from unlap.simulate.soil import Site

UNLAP = [sys.executable, "-m", "unlap_services"]
START = (
    1_777_636_800  # 2026-05-01 at noon. The standard runs from 41 to 54 s, and a closure from 60 to 100 s.
)
RECORDED_S = (45, 48, 51, 64, 70, 76, 82, 88, 94, 104)
SPOOLED_S = (110, 114)
SOURCE = 'kind = "folder"\npath = "incoming"\npatterns = ["*_0.csv", "*_1.csv", "*_2.csv"]\narchive = "raw"\n'


def write_cycles(seconds):
    instrument = unlap.load_instrument("lab.toml")
    for second in seconds:
        spectra = site_spectra(Site(instrument), instrument, START + second, np.random.default_rng(second))
        for number, spectrum in enumerate(spectra):
            path = Path(f"incoming/{second:03}_{number}.csv")
            np.savetxt(path, np.c_[spectrum.tof_us, spectrum.values], "%.10g", ",", header="tof_us,counts")
            os.utime(path, (START + second,) * 2)


@contextmanager
def running(*arguments):
    with subprocess.Popen([*UNLAP, *arguments, "--data", "data"]) as process:
        try:
            yield
        finally:
            process.send_signal(signal.SIGTERM)


def wait_for(condition):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.5)


def rows(table):
    try:
        with closing(sqlite3.connect("file:data/history.sqlite?mode=ro", uri=True)) as history:
            return history.execute(f"SELECT count(*) FROM {table}").fetchone()[0]
    except sqlite3.OperationalError:
        return 0


def command(*arguments):
    subprocess.run([*UNLAP, *arguments], check=True)


def record():
    write_cycles(RECORDED_S)
    with running("up", "lab.toml", "--no-browser", "--port", "5791"):
        wait_for(lambda: rows("cycles") == len(RECORDED_S))
        command("note", "Changed the filament", "--data", "data")
        command("mark", "blank", "--start", "2026-05-01T11:00Z", "--for", "5m", "--data", "data")
        wait_for(lambda: rows("notes"))
        time.sleep(20)  # for the receipts, and the revision of the amounts
    command("export", "--data", "data", "--out", "exported.csv")


def spool():
    """Leave cycles in the spool, by running the bridge with an address at which no bus listens."""
    write_cycles(SPOOLED_S)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"redis://127.0.0.1:{closed.getsockname()[1]}"
        with running("run", "bridge", "--instrument", "lab.toml", "--redis", url):
            wait_for(lambda: len(list(Path("data/bridge").rglob("*.waiting"))) == len(SPOOLED_S))
            time.sleep(2)


def write_instrument_files():
    """Write each scene's and preset's file, beside what the release reads from it."""
    folder = Path("instruments")
    folder.mkdir()
    command("init", "infitof", "--out", "instruments/template.toml")
    package = Path(unlap.__file__).parent
    for path in (*package.glob("simulate/*.toml"), *package.glob("presets/*.toml")):
        (folder / path.name).write_bytes(path.read_bytes())
    for path in folder.glob("*.toml"):
        path.with_suffix(".json").write_text(unlap.load_instrument(path).model_dump_json(exclude_unset=True))


def anonymous(member):
    """Leave out the owners, and the bus's address and log."""
    if member.name.endswith(("bus.url", ".log")):
        return None
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def main():
    packed = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        Path("incoming").mkdir()
        scene = scene_file("soil").read_text()
        Path("lab.toml").write_text(scene.replace('kind = "simulation"\nscene = "soil"\n', SOURCE))
        record()
        spool()
        write_instrument_files()
        with tarfile.open(packed, "w:xz") as archive:
            archive.add(".", filter=anonymous)


if __name__ == "__main__":
    main()
