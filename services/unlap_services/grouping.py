"""Decides how many frames a worker reads at once, and which of them it works on together."""

import math
import time
from collections.abc import Callable, Sequence
from itertools import groupby

from unlap.live.bus.consumer import Consumer, Delivery

_MOST_FRAMES = 64  # in one group
_READ_BYTES = 32 * 2**20  # about the most that one read brings
_NEAR_FRAMES, _NEAR_S = 4, 0.04  # the most frames and work that a worker near the bus keeps from the others
_ROUND_TRIPS = 20  # a worker far from the bus takes work for so many round trips, or it would mostly wait
_FAR_BYTES = 2**18  # but no more than this, since results would come in bursts over a slow line


class Grouping:
    """Forms groups of the frames on a consumer's first stream, as large as memory allows.

    `take` does the work on a group. It must be harmless to take a frame again after its group has failed.
    """

    def __init__(self, consumer: Consumer, take: Callable[[Sequence[Delivery]], object]) -> None:
        self.consumer, self.take = consumer, take

    def groups(self, deliveries: list[Delivery]) -> list[list[Delivery]]:
        """Split a read, and set the size of the next.

        A frame that a worker has had before stands alone, so that it can be blamed if this one dies too.
        """
        alone, together = [], []
        for delivery in deliveries:
            if delivery.again or delivery.stream != self.consumer.streams[0]:
                alone.append([delivery])
            else:
                together.append(delivery)
        if together:
            largest, names = max(len(one.data) for one in together), {one.instrument for one in together}
            self.consumer.batch = min(max(_READ_BYTES // (largest * len(names) + 1), 1), _MOST_FRAMES)
        return alone + self._split(together)

    def _split(self, deliveries: list[Delivery]) -> list[list[Delivery]]:
        return [deliveries[at : at + _MOST_FRAMES] for at in range(0, len(deliveries), _MOST_FRAMES)]


class SharedGrouping(Grouping):
    """Forms groups for a worker that shares its frames with others. Each group is of one instrument.

    They are only as large as the exchanges with the bus make worthwhile, judged by the work on the last read.
    """

    def __init__(self, consumer: Consumer, take: Callable[[Sequence[Delivery]], object]) -> None:
        super().__init__(consumer, take)
        self._frames, self._since = 0, 0.0

    def _split(self, deliveries: list[Delivery]) -> list[list[Delivery]]:
        if deliveries:
            each_s = (time.thread_time() - self._since + 1e-6) / self._frames if self._frames else math.inf
            self._frames, self._since = len(deliveries), time.thread_time()
            near = min(_NEAR_S / each_s, _NEAR_FRAMES)
            far = _ROUND_TRIPS * self.consumer.bus.round_trip_s / each_s
            far = min(far, _FAR_BYTES / (len(deliveries[0].data) + 1))
            self.consumer.batch = min(self.consumer.batch, int(max(near, far, 1)))
        return [list(own) for _, own in groupby(deliveries, lambda delivery: delivery.instrument)]
