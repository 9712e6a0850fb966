"""Every service on a stream runs this loop."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from unlap.live.bus.client import BusError
from unlap.live.bus.consumer import Consumer, Delivery
from unlap.live.bus.dead import attempt, reject
from unlap.live.bus.keys import entry_order
from unlap.live.history.connection import HistoryError
from unlap.model.errors import UnlapError
from unlap_services.heartbeat import Outage, heartbeat_figures

log = logging.getLogger("unlap")

RETRY_S = 0.5  # between tries during an outage
_GROUP_FRAMES = 64  # the most in one group
_READ_BYTES = 32 * 2**20  # about the most that one read brings


def consume(
    consumer: Consumer,
    take: Callable[[Delivery], object],
    stop: threading.Event,
    idle: Callable[[], None] = lambda: None,
    take_group: Callable[[Sequence[Delivery]], object] | None = None,
) -> None:
    """Hand each frame to `take`, and call `idle` between batches, until `stop` is set.

    With `take_group`, frames that wait on the consumer's first stream go to that together. It must be
    harmless to take a frame again after its group has failed.
    """
    outage = Outage()

    def handle(group: Sequence[Delivery], epoch: int) -> None:
        """Work on a group. If that fails, halve it until the frame that is to blame stands alone."""
        if consumer.epoch != epoch:  # the frames come again, to whoever has their instruments
            return
        if take_group is None or len(group) == 1:
            with _counted(consumer, group):
                work_or_reject(consumer, group, lambda: take(group[0]))
            return
        try:
            with _counted(consumer, group):
                take_group(group)
        except (BusError, HistoryError):
            raise
        except Exception:
            handle(group[: len(group) // 2], epoch)
            handle(group[len(group) // 2 :], epoch)

    while not stop.is_set():
        try:
            deliveries, epoch = consumer.poll(), consumer.epoch
            for group in _groups(consumer, deliveries) if take_group else ([one] for one in deliveries):
                handle(group, epoch)
            idle()
            outage.end()
        except (BusError, HistoryError) as error:
            outage.begin(error)
            consumer.reset()
            stop.wait(RETRY_S)


def _groups(consumer: Consumer, deliveries: list[Delivery]) -> list[list[Delivery]]:
    """Gather the frames of the first stream, and have the next read take as many as memory allows.

    A frame that a worker has had before stands alone, so that it can be blamed if this one dies too.
    """
    alone, together = [], []
    for delivery in deliveries:
        if delivery.again or delivery.stream != consumer.streams[0]:
            alone.append([delivery])
        else:
            together.append(delivery)
    if together:
        largest, instruments = max(len(one.data) for one in together), {one.instrument for one in together}
        consumer.batch = min(max(_READ_BYTES // (largest * len(instruments) + 1), 1), _GROUP_FRAMES)
    return alone + [together[at : at + _GROUP_FRAMES] for at in range(0, len(together), _GROUP_FRAMES)]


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
