"""The loop that every service on a stream runs, and its heartbeat."""

import logging
import os
import secrets
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from unlap.bus.client import HEARTBEAT_S, Bus, BusError
from unlap.bus.consumer import Consumer, Delivery
from unlap.history.store import HistoryError
from unlap.model.errors import UnlapError

log = logging.getLogger("unlap")

RETRY_S = 0.5


@contextmanager
def heartbeat(bus: Bus, role: str) -> Iterator[str]:
    """Yields the service's name. A thread beats, so that a long computation does not look like death."""
    service = f"{role}:{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(2)}"
    done = threading.Event()

    def beat() -> None:
        with suppress(UnlapError):  # the service's own loop reports it
            bus.beat(service)

    def keep_beating() -> None:
        while not done.wait(HEARTBEAT_S):
            beat()

    beat()
    thread = threading.Thread(target=keep_beating, daemon=True)
    thread.start()
    try:
        yield service
    finally:
        done.set()
        thread.join(1)
        with suppress(UnlapError):
            bus.leave(service)


class Outage:
    """Logs a trouble when it begins and when it ends, not at every try."""

    def __init__(self) -> None:
        self._on = False

    def begin(self, trouble: object) -> None:
        if not self._on:
            log.warning("%s; trying again until that is over", str(trouble).rstrip("."))
        self._on = True

    def end(self) -> None:
        if self._on:
            log.info("working again")
        self._on = False


def consume(
    consumer: Consumer,
    take: Callable[[Delivery], object],
    stop: threading.Event,
    idle: Callable[[], None] = lambda: None,
) -> None:
    """Hand each frame to `take`, and call `idle` between batches, until `stop` is set."""
    outage = Outage()
    while not stop.is_set():
        try:
            for delivery in consumer.poll():
                with rejecting(consumer, [delivery]):
                    take(delivery)
            idle()
            outage.end()
        except (BusError, HistoryError) as error:
            outage.begin(error)
            consumer.reset()
            stop.wait(RETRY_S)


@contextmanager
def rejecting(consumer: Consumer, deliveries: Sequence[Delivery]) -> Iterator[None]:
    """Whatever is wrong with these frames costs only them: they go to the dead letters, with the reason."""
    try:
        yield
    except (BusError, HistoryError):
        raise
    except Exception as error:
        reason = str(error) if isinstance(error, UnlapError) else f"{type(error).__name__}: {error}"
        log.error(
            "%r: a frame went to the dead letters: %s", deliveries[0].instrument, " ".join(reason.split())
        )
        consumer.reject(deliveries, reason)
