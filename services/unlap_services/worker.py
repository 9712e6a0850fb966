"""Every service on a stream runs this loop."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from unlap.live.bus.client import BusError
from unlap.live.bus.consumer import Consumer, Delivery
from unlap.live.bus.dead import attempt, reject
from unlap.live.bus.keys import Stream, entry_order
from unlap.live.bus.scripts import add
from unlap.live.history.connection import HistoryError
from unlap.model.errors import UnlapError
from unlap_services.grouping import Grouping, SharedGrouping
from unlap_services.heartbeat import Outage, heartbeat_figures

log = logging.getLogger("unlap")

RETRY_S = 0.5  # between tries during an outage


def consume(
    consumer: Consumer,
    take: Callable[[Delivery], object],
    stop: threading.Event,
    idle: Callable[[], None] = lambda: None,
    grouping: Grouping | None = None,
) -> None:
    """Hand each frame to `take`, and call `idle` between batches, until `stop` is set.

    With a `grouping`, frames that wait are taken together.
    """
    outage = Outage()

    def handle(group: Sequence[Delivery], epoch: int) -> None:
        """Work on a group. If that fails, halve it until the frame that is to blame stands alone."""
        if consumer.epoch != epoch:  # the frames come again, to whoever has their instruments
            return
        if grouping is None or len(group) == 1:
            with _counted(consumer, group):
                work_or_reject(consumer, group, lambda: take(group[0]))
            return
        try:
            with _counted(consumer, group):
                grouping.take(group)
        except (BusError, HistoryError):
            raise
        except Exception:
            handle(group[: len(group) // 2], epoch)
            handle(group[len(group) // 2 :], epoch)

    while not stop.is_set():
        try:
            deliveries, epoch = consumer.poll(), consumer.epoch
            for group in grouping.groups(deliveries) if grouping else ([one] for one in deliveries):
                handle(group, epoch)
            idle()
            outage.end()
        except (BusError, HistoryError) as error:
            outage.begin(error)
            consumer.reset()
            stop.wait(RETRY_S)


def relay(
    consumer: Consumer, convert: Callable[[Delivery], bytes], output: Stream, stop: threading.Event
) -> None:
    """Turn each frame into one for the `output` stream, until `stop` is set."""

    def take(group: Sequence[Delivery]) -> None:
        consumer.finish(group, writes=[add(output, convert(delivery)) for delivery in group])

    consume(consumer, lambda delivery: take([delivery]), stop, grouping=SharedGrouping(consumer, take))


@contextmanager
def _counted(consumer: Consumer, group: Sequence[Delivery]) -> Iterator[None]:
    """Enter the work on some frames in the heartbeat's figures, and in their instruments' shares."""
    heartbeat_figures.busy_since = started = time.monotonic()
    try:
        yield
    finally:
        heartbeat_figures.busy_since = None
    each_s, now = (time.monotonic() - started) / len(group), consumer.bus.now()
    for delivery in group:
        consumer.fair_share.charge(delivery.instrument, each_s)
        heartbeat_figures.count(now - entry_order(delivery.id)[0] / 1e3)


def work_or_reject(consumer: Consumer, deliveries: Sequence[Delivery], work: Callable[[], object]) -> None:
    """Do the work. If these frames make it fail, they go to the dead letters with the reason."""
    try:
        with attempt(consumer, deliveries):
            work()
    except (BusError, HistoryError):
        raise
    except Exception as error:
        reason = str(error) if isinstance(error, UnlapError) else f"{type(error).__name__}: {error}"
        if reject(consumer, deliveries, reason):
            heartbeat_figures.dead_letters += len(deliveries)
            log.error("%r: a frame went to the dead letters: %s", deliveries[0].instrument, reason)
