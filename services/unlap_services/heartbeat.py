"""A service's heartbeat shows that it is alive, and carries its figures and troubles."""

import logging
import os
import secrets
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from unlap.live.bus.client import ALIVE_S, HEARTBEAT_S, Bus
from unlap.live.bus.errors import UnfitError
from unlap.live.status import WARM_UP_S
from unlap.model.errors import UnlapError

STUCK_S = 600.0
"""A worker that takes this long over one frame ends itself, so that another can have the rest."""

_RATE_WINDOW = 10  # heartbeats over which the rate is taken
_PROMPT_S, _PROMPT_FRAMES = 2.0, 10  # a worker is warm once it has finished so many frames within that time
_LATENCIES = 200  # frames over which the percentile is taken

log = logging.getLogger("unlap")


class HeartbeatFigures:
    """The counts and troubles that a heartbeat reports. `more` and `facts` are a role's own figures."""

    def __init__(self) -> None:
        self.frames = self.dead_letters = 0
        self._prompt, self._started = 0, time.monotonic()
        self.busy_since: float | None = None
        self.troubles: dict[object, str] = {}
        self.more: Callable[[], dict[str, Any]] = dict
        self.facts: dict[str, Any] = {}
        self._latencies_s: deque[float] = deque(maxlen=_LATENCIES)
        self._counts: deque[tuple[float, int]] = deque(maxlen=_RATE_WINDOW + 1)

    def count(self, latency_s: float) -> None:
        self.frames += 1
        self._prompt += latency_s < _PROMPT_S
        self._latencies_s.append(max(latency_s, 0.0))

    def report(self) -> dict[str, Any]:
        """Return the figures. Call this once for each heartbeat."""
        now, latencies = time.monotonic(), sorted(self._latencies_s.copy())
        self._counts.append((now, self.frames))
        then, before = self._counts[0]
        return (
            self.more()
            | self.facts.copy()
            | {
                "frames": self.frames,
                "rate_hz": (self.frames - before) / max(now - then, HEARTBEAT_S),
                "latency_ms": 1e3 * latencies[len(latencies) * 95 // 100] if latencies else None,
                "dead_letters": self.dead_letters,
                "cold": self._prompt < _PROMPT_FRAMES and now - self._started < WARM_UP_S,
                "trouble": "; ".join(self.troubles.copy().values()) or None,
            }
        )


heartbeat_figures = HeartbeatFigures()
"""One instance is enough, since a process is one service."""


class Outage:
    """Logs a trouble when it begins and when it ends, not at every try, and shows it in between."""

    def __init__(self, remedy: str = "trying again until that is over") -> None:
        self._remedy = remedy

    def begin(self, trouble: object) -> None:
        text = str(trouble).rstrip(".")
        if self not in heartbeat_figures.troubles:
            log.warning("%s; %s", text, self._remedy)
        heartbeat_figures.troubles[self] = text

    def end(self) -> bool:
        """End the outage, and return whether there was one."""
        if (text := heartbeat_figures.troubles.pop(self, None)) is not None:
            log.info("working again, after: %s", text)
        return text is not None


@contextmanager
def repeating(work: Callable[[], None], every_s: float, *, at_end: bool = False) -> Iterator[None]:
    """Do some work in a thread: at once, at intervals until the block ends, and if asked `at_end`."""
    done = threading.Event()

    def repeat() -> None:
        work()
        while not done.wait(every_s):
            work()
        if at_end:
            work()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(1)


@contextmanager
def heartbeat(bus: Bus, role: str, stop: threading.Event | None = None) -> Iterator[str]:
    """Yield the service's name, and beat from a thread, so that a long computation does not seem a death.

    A server that cannot be the bus is refused at once. If it answers only later, `stop` is set first.
    """
    service = f"{role}:{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(2)}"
    done, refusals = threading.Event(), []
    heard, is_silent = time.monotonic(), False

    def beat() -> None:
        nonlocal heard, is_silent
        try:
            bus.beat(service, heartbeat_figures.report())
        except UnfitError as error:
            refusals.append(error)
            (stop or done).set()
        except UnlapError as error:
            if not is_silent and (is_silent := time.monotonic() - heard > ALIVE_S):
                log.warning("the heartbeat does not get through, so this service counts as dead: %s", error)
        else:
            if is_silent:
                log.info("the heartbeat gets through again")
            heard, is_silent = time.monotonic(), False

    def keep_beating() -> None:
        while not done.wait(HEARTBEAT_S):
            if (since := heartbeat_figures.busy_since) is not None and time.monotonic() - since > STUCK_S:
                log.error("one frame has taken %.0f s, so this service ends", STUCK_S)
                os._exit(1)
            beat()

    beat()
    if refusals:
        raise refusals[0]
    thread = threading.Thread(target=keep_beating, daemon=True)
    thread.start()
    try:
        yield service
    finally:
        done.set()
        thread.join(1)
        with suppress(UnlapError):
            bus.leave(service)
    if refusals:
        raise refusals[0]
