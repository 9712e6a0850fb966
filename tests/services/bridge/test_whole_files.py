"""No part of a file becomes a cycle. The folder is listed step by step, on a clock that the test moves."""

import ctypes
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import unlap
from helpers import instrument_with
from unlap_services.bridge import folder, folder_files, open_files
from unlap_services.heartbeat import heartbeat_figures

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells of a file's writer")
NOBODY, CAP_LEASE = 65534, 28


def rows(first, end, count=1):
    return ("" if first else "tof_us,counts\n") + "".join(f"160.{i},{count}\n" for i in range(first, end))


class Watcher:
    def __init__(self, tmp_path, monkeypatch):
        self.base, self.path, self.now, self.marks, self.files = tmp_path, tmp_path / "in", 0.0, [], 0
        self.path.mkdir()
        clock = SimpleNamespace(monotonic=lambda: self.now, time=lambda: 0.0)
        monkeypatch.setattr(folder, "time", clock)
        monkeypatch.setattr(folder_files, "time", clock)

    def start(self, patterns=("*.csv",)):
        source = f'kind = "folder"\npath = "in"\npatterns = {list(patterns)}'
        instrument = unlap.load_instrument(
            instrument_with(self.base, source, (123.11, 153.03)[: len(patterns)])
        )
        self.source = folder.FolderSource(instrument.source, instrument, self.base, self.marks)

    def run(self, *steps):
        """Do each step before a listing: a function, or seconds to pass. Return the cycles by step."""
        steps, taken = [*steps], []

        def wait(_):
            if not steps:
                return True
            taken.append([])
            step = steps.pop(0)
            self.now += step if isinstance(step, int) else 0
            if callable(step):
                step()
            return False

        for cycle in self.source.cycles(SimpleNamespace(wait=wait)):
            self.marks.append(cycle.mark)
            data = [one.data for one in cycle.acquisitions]
            taken[-1].append([one.values.sum() if hasattr(one, "values") else len(one) for one in data])
        return {step: cycles for step, cycles in enumerate(taken) if cycles}

    def write(self, name, text, mode="w"):
        def step():
            with (self.path / name).open(mode) as file:
                file.write(text)
            self.files += 1
            os.utime(self.path / name, (self.files, self.files))  # as a share whose clock is far behind

        return step

    @property
    def problems(self):
        return heartbeat_figures.facts["files"]


@pytest.fixture
def watcher(tmp_path, monkeypatch):
    yield Watcher(tmp_path, monkeypatch)
    heartbeat_figures.facts.pop("files", None)


@pytest.fixture
def _share(monkeypatch):
    """Like sshfs, it grants a lease whatever other computers do. Their closing of a file goes unseen."""
    monkeypatch.setattr(open_files, "_file_system", lambda _: "fuse.sshfs")


@pytest.fixture
def theirs(watcher):
    """Opens a file that another user owns. This thread gives up root's right to lease any file."""
    if os.geteuid():
        pytest.skip("only root can give a file to another user")

    def create(name):
        file = (watcher.path / name).open("w", buffering=1)
        os.chown(file.name, NOBODY, NOBODY)
        assert open_files._asked(watcher.path / name) == "unknown"
        return file

    libc, version, sets = ctypes.CDLL(None), (ctypes.c_uint32 * 2)(0x20080522), (ctypes.c_uint32 * 6)()
    assert libc.capget(version, sets) == 0
    effective, sets[0] = sets[0], sets[0] & ~(1 << CAP_LEASE)
    assert libc.capset(version, sets) == 0
    yield create
    sets[0] = effective
    libc.capset(version, sets)


def test_another_users_file_is_taken_when_it_is_closed_and_no_sooner(watcher, theirs):
    watcher.start()
    said = {}
    with theirs("1.csv") as file:
        steps = 0, lambda: file.write(rows(0, 3)), 6, 600, lambda: said.update(watcher.problems)
        assert watcher.run(*steps, lambda: file.write(rows(3, 8)), 6, file.close) == {7: [[8]]}
    assert said["unfinished"].endswith("1.csv: is still open for writing")
    assert watcher.problems == {}


def test_another_users_file_waits_if_it_is_older_than_the_bridge_but_not_if_renamed_in(watcher, theirs):
    watcher.start()
    with theirs("1.csv") as file, theirs("2.tmp") as draft:
        file.write(rows(0, 4))
        assert watcher.run(0, 6, 50) == {}
        file.write(rows(4, 8))
        draft.write(rows(0, 9))
    steps = 0, 59, 1, lambda: Path(draft.name).rename(watcher.path / "2.csv"), 3
    assert watcher.run(*steps) == {2: [[8]], 4: [[9]]}


@pytest.mark.usefixtures("_share")
def test_on_a_share_a_spectrum_waits_unless_it_is_as_long_as_the_last(watcher):
    write = watcher.write
    watcher.start()
    assert watcher.run(write("1.csv", rows(0, 4)), 6, write("1.csv", rows(4, 8), "a"), 59, 1) == {4: [[8]]}
    assert watcher.run(write("2.csv", rows(0, 8, 2)), 3) == {1: [[16]]}
    cut = rows(0, 8, 12)[:-2]  # within its last number
    assert watcher.run(write("3.csv", cut), 30, write("3.csv", "2\n", "a"), 3) == {3: [[96]]}


@pytest.mark.usefixtures("_share")
def test_on_a_share_a_peak_table_waits_and_one_that_never_rests_is_reported(watcher):
    write, table = watcher.write, "condition,eject_us,tof_us\nx,150,160\n"
    watcher.start()
    assert watcher.run(write("1.csv", table), 6, write("1.csv", "x,150,161\n", "a"), 6, 54) == {4: [[2]]}
    assert watcher.run(*[write("2.csv", table), 50] * 3) == {}
    assert "2.csv: is not left unchanged for 60 s" in watcher.problems["unfinished"]


@pytest.mark.usefixtures("_share")
@pytest.mark.parametrize("written", [5, len(rows(0, 4))])
def test_a_cycle_stays_together_while_one_of_its_files_waits(watcher, written):
    write, text = watcher.write, rows(0, 8, 2)
    watcher.start(["*a.csv", "*b.csv"])
    steps = write("1a.csv", rows(0, 8)), 60, write("1b.csv", text[:written]), 3, 50
    assert watcher.run(*steps, write("1b.csv", text[written:], "a"), 3, 57) == {7: [[8, 16]]}


def test_a_file_that_stays_open_is_overtaken_and_joins_no_other_cycle(watcher):
    write = watcher.write
    watcher.start(["*a.csv", "*b.csv"])
    with (watcher.path / "1b.csv").open("w", buffering=1) as file:
        file.write(rows(0, 4, 9))
        os.utime(file.name, (0, 0))
        steps = (
            write("2a.csv", rows(0, 4)),
            3,
            write("2b.csv", rows(0, 4, 2)),
            3,
            write("3a.csv", rows(0, 4, 3)),
        )
        cycles = watcher.run(*steps, 3, file.close, write("3b.csv", rows(0, 4, 4)), 3)
    assert cycles == {3: [[4, 8]], 6: [[36]], 8: [[12, 16]]}


def test_what_a_crash_left_is_never_taken_but_a_new_setting_is(watcher):
    write = watcher.write
    watcher.start()
    assert len(watcher.run(write("1.csv", rows(0, 8)), write("2.csv", rows(0, 8)), 3)[2]) == 2
    assert watcher.run(write("3.csv", rows(0, 4)), 600) == {}
    assert "has 4 bins where the files before it had 8" in watcher.problems["unfinished"]
    assert watcher.run(write("4.csv", rows(0, 8, 2)), 3) == {1: [[16]]}
    watcher.start()
    assert watcher.run(write("5.csv", rows(0, 8) + "160.8"), 3, 600) == {}
    assert watcher.problems["unreadable"].count("only a part") == 2
    assert watcher.run(write("6.csv", rows(0, 5)), write("7.csv", rows(0, 5, 2)), 60) == {2: [[5], [10]]}


def test_a_writer_that_closes_its_file_between_pieces_is_reported_and_then_waited_for(watcher):
    write = watcher.write
    watcher.start()
    watcher.run(write("1.csv", rows(0, 4)), 3, write("1.csv", rows(4, 8), "a"), 3, 60)
    assert "1.csv grew at " in watcher.problems["grown"]
    assert watcher.run(write("2.csv", rows(0, 4)), 6, write("2.csv", rows(4, 8), "a"), 3) == {3: [[8]]}


def test_the_kind_of_a_file_system_is_that_of_the_innermost_mount():
    assert open_files._file_system(Path("/proc/self/mounts")) == "proc"
