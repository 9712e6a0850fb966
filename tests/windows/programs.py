"""unlap as a user starts it on Windows, and files as other programs hold them there."""

import _winapi
import ctypes
import io
import json
import msvcrt
import os
import subprocess
import sys
import threading
import urllib.request
from contextlib import redirect_stderr, redirect_stdout, suppress
from ctypes.wintypes import DWORD, HANDLE, LPCWSTR, LPVOID
from pathlib import Path

from rig import wait_for
from unlap_services.cli.main import main

UNLAP = Path(sys.executable).with_name("unlap.exe")
PATIENCE_S = 600  # the first run compiles the kernels
SHARE_NOTHING, SHARE_READING, SHARE_ALL = 0, 1, 7

_CREATE = ctypes.WINFUNCTYPE(HANDLE, LPCWSTR, DWORD, DWORD, LPVOID, DWORD, DWORD, HANDLE)
_OPEN_ALWAYS = 4


def unlap(*arguments, status=0):
    """Run a command in this process, which is quick. Return its output, or with a `status` its error."""
    ended = 0
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            main([*map(str, arguments)])
        except SystemExit as stop:
            ended = stop.code
    assert ended == status, err.getvalue()
    return (err if status else out).getvalue()


def unlap_exe(*arguments, status=0):
    """The same, as a program of its own."""
    command = [UNLAP, *map(str, arguments)]
    done = subprocess.run(command, input="", capture_output=True, encoding="utf-8", timeout=PATIENCE_S)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
    return done.stderr if status else done.stdout


def held(path, sharing):
    """Open a file for appending as an acquisition program does, which leaves others only `sharing`."""
    create = _CREATE(("CreateFileW", ctypes.windll.kernel32))
    handle = create(str(path), _winapi.GENERIC_WRITE, sharing, None, _OPEN_ALWAYS, 0, None)
    return os.fdopen(msvcrt.open_osfhandle(handle, os.O_WRONLY | os.O_APPEND), "ab", buffering=0)


def get(url):
    with suppress(OSError), urllib.request.urlopen(url, timeout=30) as reply:
        return json.load(reply) if "json" in reply.headers["Content-Type"] else reply.read()
    return None


class Process:
    """A process that someone else started."""

    def __init__(self, pid):
        self._handle = _winapi.OpenProcess(_winapi.PROCESS_ALL_ACCESS, False, pid)

    def status(self, wait_s=60):
        _winapi.WaitForSingleObject(self._handle, 1000 * wait_s)
        return _winapi.GetExitCodeProcess(self._handle)

    def kill(self):
        _winapi.TerminateProcess(self._handle, 1)


class Console:
    """A long-running command in a console of its own."""

    def __init__(self, *arguments):
        self.log = ""
        self.process = subprocess.Popen(
            [UNLAP, *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            creationflags=subprocess.CREATE_NO_WINDOW,
        )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self._reader.join(60)
        print(self.log)
        assert not self._reader.is_alive(), "a process is left behind, and still holds the log open"
        assert "Traceback" not in self.log

    def wait_for(self, condition, what):
        def holds():
            assert self.process.poll() is None, f"it ended before {what}"
            return condition()

        return wait_for(holds, what, PATIENCE_S)

    def press(self, event):
        """Press a key, and return the exit status."""
        press = [sys.executable, Path(__file__).with_name("press.py"), str(self.process.pid), str(event)]
        done = subprocess.run(press, input="", capture_output=True, text=True)
        assert not done.stderr, done.stderr
        return self.process.wait(60)

    def _read(self):
        with self.process.stdout as lines:
            for line in lines:
                self.log += line
