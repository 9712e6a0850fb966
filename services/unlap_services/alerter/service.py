"""The alerter runs one thread for the cycles, one for the periodic checks, and one for each receiver."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from unlap.live.alerts.checks import CHECK_S
from unlap.live.alerts.notice import Notice
from unlap.live.bus.alert_states import AlertStateStore
from unlap.live.bus.client import Bus
from unlap.live.bus.consumer import Consumer
from unlap.live.bus.keys import Stream
from unlap.live.bus.outbox import Outbox
from unlap_services.alerter.bus_outage import BusOutage
from unlap_services.alerter.health_monitor import HealthMonitor
from unlap_services.alerter.notifier import Notifier
from unlap_services.alerter.receivers import open_receivers
from unlap_services.alerter.result_consumer import ResultConsumer
from unlap_services.worker import consume

_FRAMES_AT_ONCE = 8  # that one read takes of an instrument
_ENROLLING_S = 0.05  # between asking whether the receivers are enrolled
_SHUTDOWN_S = 3.0
"""How long a message under way may take to finish at a stop, so that it is not sent again."""

log = logging.getLogger("unlap")


def _log(notice: Notice) -> None:
    log.log(logging.WARNING if notice.firing else logging.INFO, "%s", notice.title)


def run(
    bus: Bus,
    service: str,
    stop: threading.Event,
    notify: Sequence[str] = (),
    *,
    data: Path | None = None,
    check_s: float = CHECK_S,
) -> None:
    """Run until stopped. With a `data` folder, the alert on an absent bus outlasts a restart."""
    states = AlertStateStore(bus, _log)
    consumer = Consumer(bus, Stream.VERDICTS, service, exclusive=True, batch=_FRAMES_AT_ONCE)
    receivers = open_receivers(notify)
    outage = BusOutage(data, bus.address, [receiver.id for receiver in receivers])
    notifiers = [Notifier(receiver, Outbox(states, receiver.id, service), outage) for receiver in receivers]
    failures: list[Exception] = []

    def watch(stop: threading.Event) -> None:
        monitor = HealthMonitor(states, _log, check_s, outage=outage)
        while not stop.is_set():
            monitor.check()
            stop.wait(check_s)

    def guarded(work: Callable[[threading.Event], None]) -> None:
        """Stop the service if a thread fails. Otherwise it would seem alive, and tell nobody."""
        try:
            work(stop)
        except Exception as error:
            failures.append(error)
            stop.set()

    jobs = [watch, *(notifier.run for notifier in notifiers)]
    threads = [threading.Thread(target=guarded, args=[job], daemon=True) for job in jobs]
    for thread in threads:
        thread.start()
    try:
        # What fires and resolves before a receiver is enrolled would count as its past.
        while not all(notifier.enrolled.is_set() for notifier in notifiers) and not stop.is_set():
            stop.wait(_ENROLLING_S)
        results = ResultConsumer(consumer, states)
        consume(consumer, results.take, stop, results.judge_overdue)
    finally:
        stop.set()
        deadline = time.monotonic() + _SHUTDOWN_S
        for thread in threads:
            thread.join(max(deadline - time.monotonic(), 0))
        outage.close()
    if failures:
        raise failures[0]
