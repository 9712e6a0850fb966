"""A bridge's spool and its sender: order, limits, restarts and damage."""

import shutil
import threading
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import Mock

import pytest

import unlap
from helpers import EXAMPLE
from unlap.live.bus.client import BusError
from unlap.live.bus.events import decode_event
from unlap.live.bus.keys import Stream, key, receipt
from unlap.live.bus.scripts import add, remember
from unlap_services.bridge import publish, sender, service
from unlap_services.bridge.sender import Sender
from unlap_services.bridge.spool import Spool
from unlap_services.bridge.spool_files import Contents, Loss, SpoolFolder

BLOCK = 4096


def opened(path, blocks=100):
    return Spool(blocks * BLOCK, SpoolFolder(path / "spool"))


def fill(spool, *cycles, size=1):
    for cycle in cycles:
        spool.add("run/1", cycle, Contents("d", "{}", [b"%d" % cycle + b" " * size]).packed())
    return spool


def on_bus(bus, stream=Stream.RAW, read=int):
    return [read(fields[b"frame"]) for _, fields in bus.client.xrange(key("lab", stream))]


def record(bus, *cycles):
    bus.write("lab", *(remember("settled", receipt("run/1", cycle)) for cycle in cycles))


def test_cycles_go_in_order_after_a_restart_and_stay_until_they_are_recorded(tmp_path, bus):
    fill(opened(tmp_path), *range(12))
    sending = Sender(bus, "lab", fill(opened(tmp_path), 12))
    sending.send_some()
    assert on_bus(bus) == list(range(13))
    assert len(list(tmp_path.glob("spool/*.sent"))) == 13
    record(bus, *range(12))
    sending = Sender(bus, "lab", opened(tmp_path))
    sending.send_some()
    assert on_bus(bus) == list(range(13))
    assert [path.name for path in tmp_path.glob("spool/0*")] == ["000000000012-12-run%2F1.sent"]


def test_a_bus_that_lost_its_data_gets_what_was_not_recorded(tmp_path, bus):
    sending = Sender(bus, "lab", fill(opened(tmp_path), 0, 1, 2))
    record(bus, 1)
    sending.send_some()
    bus.client.flushall()
    sending.send_some()
    assert on_bus(bus) == [0, 2]


def test_a_full_spool_drops_the_oldest_and_reports_them_after_a_restart(tmp_path, bus, caplog):
    fill(opened(tmp_path, 3), *range(8))
    assert caplog.text.count("the spool is full") == 1
    sending = Sender(bus, "lab", spool := opened(tmp_path, 3))
    sending.send_some()
    sending.send_some()
    (event,) = on_bus(bus, Stream.EVENTS, decode_event)
    assert on_bus(bus) == [5, 6, 7]
    assert event.body == {"run": "run/1", "first": 0, "last": 4, "reason": "the spool was full"}
    bus.write("lab", remember("settled", event.id))
    sending.send_some()
    assert spool.losses == opened(tmp_path).losses == []


def test_copies_make_room_first_and_are_counted_if_the_bus_then_loses_them(tmp_path, fake_bus):
    sending = Sender(fake_bus, "lab", spool := fill(opened(tmp_path, 2), 0, 1))
    sending.send_some()
    assert (len(fill(spool, 2)), spool.losses) == (1, [])
    fake_bus.client.flushall()
    sending.send_some()
    assert on_bus(fake_bus) == [1, 2]
    assert [(one.first, one.last, "no room" in one.reason) for one in spool.losses] == [(0, 0, True)]


def test_a_damaged_file_costs_one_cycle_which_is_counted(tmp_path, fake_bus):
    fill(opened(tmp_path), 0, 1, 2)
    path = sorted(tmp_path.glob("spool/0*"))[1]
    path.write_bytes(path.read_bytes()[:-1] + b"!")
    Sender(fake_bus, "lab", spool := opened(tmp_path)).send_some()
    assert on_bus(fake_bus) == [0, 2]
    assert spool.losses == [Loss("run/1", 1, 1, "its file in the spool was damaged")]


def test_a_cycle_that_someone_deletes_from_the_bus_is_sent_again_and_at_last_counted(
    tmp_path, fake_bus, monkeypatch
):
    monkeypatch.setattr(sender, "VANISHED_S", -1)
    sending, seen = Sender(fake_bus, "lab", spool := fill(opened(tmp_path), 0)), []
    while not spool.losses:
        sending.send_some()
        seen += on_bus(fake_bus)
        fake_bus.client.delete(key("lab", Stream.RAW))
    assert (seen, "vanished" in spool.losses[0].reason) == ([0, 0, 0], True)


def test_slow_workers_hold_the_sender_back(tmp_path, bus, monkeypatch):
    monkeypatch.setattr(sender, "MAX_BACKLOG_BYTES", 2500)
    sending = Sender(bus, "lab", fill(opened(tmp_path), *range(5), size=1000))
    assert (sending.send_some(), on_bus(bus)) == (False, [0, 1, 2])
    bus.client.xtrim(key("lab", Stream.RAW), 1, approximate=False)
    assert (sending.send_some(), on_bus(bus)) == (True, [2, 3, 4])


def test_waiting_cycles_share_an_exchange_as_far_as_they_fit(tmp_path, fake_bus, monkeypatch):
    monkeypatch.setattr(fake_bus, "publish_described", watched := Mock(wraps=fake_bus.publish_described))
    Sender(fake_bus, "lab", fill(opened(tmp_path, 1000), *range(8), size=60_000)).send_some()
    assert ([len(call.args[3]) for call in watched.call_args_list], on_bus(fake_bus)) == (
        [1, 4, 3],
        [*range(8)],
    )


def test_a_lost_reply_repeats_a_cycle_and_skips_none(tmp_path, fake_bus, monkeypatch):
    def without_reply(*arguments, **options):
        monkeypatch.undo()
        fake_bus.publish_described(*arguments, **options)
        raise BusError("no reply")

    monkeypatch.setattr(fake_bus, "publish_described", without_reply)
    sending = Sender(fake_bus, "lab", fill(opened(tmp_path), 0, 1))
    with pytest.raises(BusError):
        sending.send_some()
    sending.send_some()
    assert on_bus(fake_bus) == [0, 0, 1]


def test_a_spool_of_version_1_opens_and_a_newer_one_is_left_alone(tmp_path):
    shutil.copytree(Path(__file__).parent / "spools/version-1", tmp_path / "spool")
    spool = opened(tmp_path)
    assert spool.losses == [Loss("run/1", 0, 0, "the spool was full")]
    assert [(one.run, one.cycle) for one in spool.sent(9) + spool.waiting(9)] == [("run/1", 1), ("run/1", 2)]
    assert spool.open(spool.waiting(1)[0]) == Contents("d", "{}", [b"2 "])
    (index := tmp_path / "spool/spool.json").write_text('{"version": 2}')
    with pytest.raises(unlap.InputError, match=r"version 2.*upgrade"):
        opened(tmp_path)
    assert (index.read_text(), len(list(index.parent.iterdir()))) == ('{"version": 2}', 3)


def test_a_clock_that_steps_back_is_named_and_the_numbers_go_on(fake_bus, monkeypatch, caplog):
    publisher = publish.Publisher(fake_bus, unlap.load_instrument("infitof"), threading.Event(), "live")
    for now in (5000, 1400):
        monkeypatch.setattr(publish.time, "time", lambda now=now: now)
        publisher.publish(publish.SourceCycle(unlap.read(EXAMPLE)))
    assert "stepped back by 3600 s" in caplog.text
    assert [one.cycle for one in publisher.spool.waiting(9)] == [0, 1]


def test_what_a_second_bridge_left_in_its_spool_is_sent_by_the_next(tmp_path, fake_bus):
    with ExitStack() as stack:
        first, second = (service._open_spool(tmp_path, "lab", 10**6, stack) for _ in range(2))
        fill(first, 0, 1)
        fill(second, 2, 3).lose("run/1", 4, "why")
        assert len(service._open_spool(tmp_path, "lab", 10**6, stack)) == 0
    with ExitStack() as stack:
        Sender(fake_bus, "lab", service._open_spool(tmp_path, "lab", 10**6, stack)).send_some()
    assert on_bus(fake_bus) == [0, 1, 2, 3]
    assert [one.body["first"] for one in on_bus(fake_bus, Stream.EVENTS, decode_event)] == [4]


def test_a_slow_alerter_holds_the_sender_back_and_a_stopped_one_does_not(tmp_path, fake_bus, monkeypatch):
    monkeypatch.setattr(sender, "_MAX_VERDICTS", 2)
    fake_bus.write("lab", *[add(Stream.VERDICTS, b"")] * 5)
    sending = Sender(fake_bus, "lab", fill(opened(tmp_path), 0))
    fake_bus.beat("alerter:1")
    assert not sending.send_some()
    fake_bus.leave("alerter:1")
    assert sending.send_some()
    assert on_bus(fake_bus) == [0]


@pytest.mark.parametrize("limit", ["proto-max-bulk-len", "client-query-buffer-limit"])
def test_a_cycle_too_large_for_the_server_is_counted_and_the_rest_goes_on(tmp_path, valkey, limit):
    before = valkey.client.config_get(limit)[limit]
    valkey.client.config_set(limit, "1mb")
    try:
        spool = fill(fill(opened(tmp_path, 1000), 0, size=2**21), 1)
        Sender(valkey, "lab", spool).send_some()
    finally:
        valkey.client.config_set(limit, before)
    assert on_bus(valkey) == [1]
    assert [(one.first, limit in one.reason) for one in spool.losses] == [(0, True)]
