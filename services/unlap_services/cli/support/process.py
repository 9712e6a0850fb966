"""This module sets up the logs and the signals of a long-running command."""

import gc
import os
import signal
import threading

from unlap_services.cli.support.logs import LogFormat, start_logging

ARCHIVE = "UNLAP_ARCHIVE"
"""This variable names the folder of an archive that the recorder's machine can read."""
SUPERVISED = "UNLAP_SUPERVISED"
"""With this variable, which the launcher sets, a service stops when its input closes."""

GUIDED = "UNLAP_SUPERVISED_SETUP"
"""With this one, which it sets too, the dashboard offers the guided set-up until its file is written."""

_OBJECTS_BETWEEN_COLLECTIONS = 20_000  # Python's own 700 cost a busy recorder a tenth of its time


def become_service(role: str, log_format: LogFormat) -> threading.Event:
    """Start logging, and return the event that Ctrl-C, SIGTERM and SIGHUP set."""
    start_logging(role, log_format)
    stop = threading.Event()
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):  # respect nohup
            # Through a thread, since the signal may come while this one holds the event's lock.
            signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    if os.environ.get(SUPERVISED):
        threading.Thread(target=_stop_at_end_of_input, args=(stop,), daemon=True).start()
    return stop


def collect_garbage_seldom() -> None:
    """Spare the collector the modules that are loaded, and the many short-lived objects of each frame."""
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def _stop_at_end_of_input(stop: threading.Event) -> None:
    while os.read(0, 64):
        pass
    stop.set()
