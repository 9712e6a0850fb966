"""This module sets up the logs and the signals of a long-running command."""

import atexit
import gc
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from unlap_services.cli.support.logs import LogFormat, start_logging

ARCHIVE = "UNLAP_ARCHIVE"
"""This variable names the folder of an archive that the recorder's machine can read."""
SUPERVISED = "UNLAP_SUPERVISED"
"""With this variable, which the launcher sets, a service stops when its input closes."""

DEMO = "UNLAP_SUPERVISED_DEMO"
"""With this one, a time and an instrument file, the recorder first simulates a history up to that time."""

GUIDED = "UNLAP_SUPERVISED_SETUP"
"""With this one, which it sets too, the dashboard offers the guided set-up until its file is written."""

OWN_GROUP: int = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
"""With these `creationflags` a child on Windows gets no Ctrl-C, as with `start_new_session` elsewhere."""

_PEEK_S = 0.1  # between looks at the input, on Windows
_OBJECTS_BETWEEN_COLLECTIONS = 20_000  # Python's own 700 cost a busy recorder a tenth of its time


def become_service(role: str, log_format: LogFormat) -> threading.Event:
    """Start logging, and return the event that Ctrl-C, SIGTERM, SIGHUP and Windows' Ctrl-Break set."""
    start_logging(role, log_format)
    stop = threading.Event()
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):  # respect nohup
            # Through a thread, since the signal may come while this one holds the event's lock.
            signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    _at_console_keys(stop.set)
    at_end_of_supervision(stop.set)
    return stop


def collect_garbage_seldom() -> None:
    """Spare the collector the modules that are loaded, and the many short-lived objects of each frame."""
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def at_end_of_supervision(action: Callable[[], object]) -> None:
    """In a supervised process, do something once its input closes, as it does however the parent ends."""

    def watch() -> None:
        _wait_for_end_of_input()
        action()

    if os.environ.get(SUPERVISED):
        threading.Thread(target=watch, daemon=True).start()


def _wait_for_end_of_input() -> None:
    if sys.platform == "win32":  # a read would block each library that looks at the input as it loads
        import _winapi
        import msvcrt

        with suppress(OSError):
            while True:
                _winapi.PeekNamedPipe(msvcrt.get_osfhandle(0))
                time.sleep(_PEEK_S)
    else:
        while os.read(0, 64):
            pass


def _at_console_keys(action: Callable[[], object]) -> None:
    """Have Windows call `action` at Ctrl-C and Ctrl-Break. A signal there wakes no thread that waits."""
    if sys.platform == "win32":
        import ctypes

        def handle(event: int) -> bool:
            if is_key := event in (signal.CTRL_C_EVENT, signal.CTRL_BREAK_EVENT):
                action()
            return is_key

        handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(handle)
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
        # This keeps the handler alive, and removes it before the interpreter that it needs is gone.
        atexit.register(ctypes.windll.kernel32.SetConsoleCtrlHandler, handler, False)
