"""How much a worker that shares its frames takes at once."""

from types import SimpleNamespace

import pytest

from unlap.live.bus.consumer import Delivery
from unlap.live.bus.keys import Stream
from unlap_services import grouping


@pytest.mark.parametrize(
    ("work_s", "round_trip_s", "size", "batch"),
    [(0.3, 1e-4, 100, 1), (0.002, 1e-4, 100, 4), (0.005, 0.6, 100, 64), (0.005, 0.6, 6_000_000, 2)],
)
def test_a_worker_takes_much_only_if_it_is_far_and_the_frames_are_small(
    monkeypatch, work_s, round_trip_s, size, batch
):
    consumer = SimpleNamespace(streams=[Stream.RAW], bus=SimpleNamespace(round_trip_s=round_trip_s))
    read = [
        Delivery(name, Stream.RAW, b"1-0", bytes(size), name == "again") for name in ("a", "a", "b", "again")
    ]
    shared = grouping.SharedGrouping(consumer, print)
    for now, expected in ((0.0, 1), (3 * work_s, batch)):
        monkeypatch.setattr(grouping, "time", SimpleNamespace(thread_time=lambda now=now: now))
        groups = [[one.instrument for one in group] for group in shared.groups(read)]
        assert (groups, consumer.batch) == ([["again"], ["a", "a"], ["b"]], expected)
