"""The logic that is there for Windows, as far as any system can run it. checks.py tries the rest."""

import errno
import io
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

import unlap
from helpers import instrument_with, wait_for
from unlap.formats.text import write_text
from unlap.live.history.connection import without_host
from unlap.model import files
from unlap_dashboard.server.uploads import UploadDir
from unlap_services.cli.support import shell
from unlap_services.cli.support.process import SUPERVISED
from unlap_services.launcher import supervisor

WINDOWS = SimpleNamespace(platform="win32")


@pytest.mark.parametrize("path", [r"C:\data", r"C:\Users\lab", r"D:\temp", r"D:\new\runs", r"\\nas\tof"])
def test_a_windows_path_between_double_quotes_is_refused_with_the_remedy(tmp_path, path):
    with pytest.raises(unlap.InputError, match="put a Windows path in single quotes"):
        unlap.load_instrument(instrument_with(tmp_path, f'kind = "folder"\npath = "{path}"'))
    mended = unlap.load_instrument(instrument_with(tmp_path, f"kind = 'folder'\npath = '{path}'"))
    assert mended.source.path == path


def test_wildcards_are_expanded_only_where_no_shell_does_that(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("b[1].csv", "a[1].csv", "a1.csv", "-x.txt"):
        Path(name).touch()
    given = ["?[1].csv", "a[1].csv", "*.lst", "-*.txt", "Is it leaking?"]
    assert shell.expanded(given) == given
    monkeypatch.setattr(shell, "IS_WINDOWS", True)
    assert shell.expanded(given) == ["a[1].csv", "b[1].csv", *given[1:]]


def test_redirected_output_is_utf8_and_a_path_is_quoted_for_the_shell(monkeypatch):
    monkeypatch.setattr(shell, "IS_WINDOWS", True)
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    streams = SimpleNamespace(stdout=io.TextIOWrapper(written := io.BytesIO(), "cp1252"), stderr=None)
    monkeypatch.setattr(shell, "sys", streams)
    shell.prepare_streams()
    print(shell.quoted(r"D:\質量 1"), end="", file=streams.stdout, flush=True)
    assert written.getvalue().decode() == r'"D:\質量 1"'
    assert shell.is_closed_pipe(OSError(errno.EINVAL, "Invalid argument"))
    assert not shell.is_closed_pipe(OSError(errno.EINVAL, "Invalid argument", "a?.csv"))


@pytest.mark.parametrize(("refusals", "content"), [(3, "new"), (99, "old")])
def test_a_file_that_is_held_open_is_waited_for_and_never_lost(tmp_path, monkeypatch, refusals, content):
    pauses, replace = [], Path.replace

    def refusing(draft, target):
        if len(pauses) < refusals:
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(draft, target)

    (path := tmp_path / "ions.csv").write_text("old")
    monkeypatch.setattr(files, "sys", WINDOWS)
    monkeypatch.setattr(files, "time", SimpleNamespace(sleep=pauses.append))
    monkeypatch.setattr(Path, "replace", refusing)
    if content == "new":
        write_text(path, "new")
    else:
        with pytest.raises(unlap.InputError, match="cannot be written: another program holds it open"):
            write_text(path, "new")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], content)


def test_sqlite_takes_the_address_of_a_file_on_a_share(tmp_path):
    share = f"file:/{tmp_path}/history.sqlite"  # as for \\tmp\...
    with pytest.raises(sqlite3.OperationalError, match="authority"):
        sqlite3.connect(share, uri=True)
    with closing(sqlite3.connect(without_host(share), uri=True)):
        assert (tmp_path / "history.sqlite").exists()


def test_an_upload_never_gets_the_name_of_a_device():
    folder = UploadDir()
    names = [folder.place(name, 1).name for name in ("AUX.csv", "com1", "control.csv", "12:00.csv")]
    folder.clear()
    assert names == ["_AUX.csv", "_com1", "control.csv", "12_00.csv"]


def test_a_service_is_stopped_without_a_signal(tmp_path, monkeypatch):
    monkeypatch.setattr(supervisor, "sys", WINDOWS)
    monkeypatch.setattr(supervisor, "_GRACE_S", 60)
    script = "import sys; open(sys.argv[1], 'w').close(); sys.stdin.read(); sys.exit(7)"
    child = supervisor.Child("one", [sys.executable, "-c", script, tmp_path / "up"], {SUPERVISED: "1"})
    (running := supervisor.Supervisor()).start(child)
    process = child.process
    wait_for((tmp_path / "up").exists, "the child")
    running.stop()
    assert process.returncode == 7
