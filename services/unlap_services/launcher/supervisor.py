"""This module keeps child processes running, and leaves none behind."""

import contextlib
import ctypes
import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from unlap_services.cli.support.process import OWN_GROUP

log = logging.getLogger("unlap")

_GRACE_S = 5.0  # between asking a child to stop and killing it
_STEADY_S = 20.0  # a child that ran this long is started again at once
_FIRST_PAUSE_S, _MAX_PAUSE_S = 0.5, 15.0  # of the exponential back-off for one that keeps dying
_PR_SET_PDEATHSIG = 1  # from linux/prctl.h


@dataclass(slots=True)
class Child:
    """A child is one supervised process.

    The bus has `settings`, which are its whole standard input. That of a service stays open while the
    launcher lives.
    """

    name: str
    command: Sequence[str]
    environment: Mapping[str, str]
    settings: str | None = None
    process: "subprocess.Popen[bytes] | None" = None
    started: float = 0.0
    pause_s: float = 0.0
    due: float = 0.0


class Supervisor:
    def __init__(self) -> None:
        self._children: list[Child] = []

    def start(self, child: Child) -> None:
        self._children.append(child)
        _spawn(child)

    def restart_dead(self) -> None:
        """Start again each child that has ended: at once the first time, and later if it keeps dying."""
        now = time.monotonic()
        for child in self._children:
            if child.process is not None and (status := child.process.poll()) is not None:
                _release(child)
                child.pause_s = 0.0 if now - child.started > _STEADY_S else child.pause_s
                log.warning("the %s ended with status %d, and is started again", child.name, status)
                child.due = now + child.pause_s
                child.pause_s = min(2 * child.pause_s + _FIRST_PAUSE_S, _MAX_PAUSE_S)
            if child.process is None and now >= child.due:
                _spawn(child)

    def stop(self) -> None:
        """Stop the services and then the bus, so that they can finish the frame in hand."""
        for is_bus in (False, True):
            running = [child for child in self._children if (child.settings is not None) == is_bus]
            processes = [child.process for child in running if child.process is not None]
            for process in processes:
                _ask_to_stop(process)
            deadline = time.monotonic() + _GRACE_S
            for process in processes:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(max(deadline - time.monotonic(), 0))
                process.kill()
                process.wait()
            for child in running:
                _release(child)


def _spawn(child: Child) -> None:
    """Start a child in its own session, so that Ctrl-C reaches only the launcher, which stops it in turn."""
    child.started = time.monotonic()
    child.process = subprocess.Popen(
        child.command,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        env={**os.environ, **child.environment},
        start_new_session=True,
        creationflags=OWN_GROUP,
        preexec_fn=_die_with_parent if sys.platform == "linux" and child.settings is not None else None,
    )
    if child.settings is not None and child.process.stdin is not None:
        with contextlib.suppress(BrokenPipeError), child.process.stdin as stdin:
            stdin.write(child.settings.encode())


def _ask_to_stop(process: "subprocess.Popen[bytes]") -> None:
    if sys.platform == "win32" and process.stdin is not None:  # where `terminate` would kill
        process.stdin.close()
    else:
        process.terminate()


def _release(child: Child) -> None:
    if child.process is not None and child.process.stdin is not None:
        child.process.stdin.close()
    child.process = None


def _die_with_parent() -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
