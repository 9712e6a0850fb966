"""The contract of the bus, on fakeredis, on the embedded Valkey and on Redis."""

import socket
import time
from collections import Counter
from contextlib import closing

import pytest

from helpers import free_port
from unlap import InputError, load_instrument
from unlap.live.bus.client import Bus, BusError
from unlap.live.bus.consumer import Consumer
from unlap.live.bus.frames import FrameError
from unlap.live.bus.keys import SERVICES, Stream, key

LAB = load_instrument("infitof").model_copy(update={"name": "lab {1}"})


def send(bus, *frames, instrument=LAB):
    bus.publish(instrument, "d", frames)


def member(bus, service, stream=Stream.RAW, **options):
    bus.beat(service)
    return Consumer(bus, stream, service, **options)


def drain(consumer):
    """Everything that comes before three polls in a row bring nothing."""
    deliveries, empty = [], 0
    while empty < 3:
        batch = consumer.poll()
        deliveries, empty = deliveries + batch, 0 if batch else empty + 1
    return deliveries


def test_frames_sent_before_any_worker_come_in_order_for_every_instrument(bus):
    send(bus, *(b"%d" % i for i in range(10)))
    send(bus, b"other", instrument=load_instrument("ht-tof"))
    deliveries = drain(member(bus, "decoder:1"))
    assert [one.data for one in deliveries if one.instrument == LAB.name] == [b"%d" % i for i in range(10)]
    assert b"other" in [one.data for one in deliveries[:5]]


def test_an_instruments_keys_share_one_hash_tag(bus):
    send(bus, b"a")
    assert {name for name in bus.client.scan_iter() if b"lab" in name} == {
        b"unlap:{lab%20%7B1%7D}:raw",
        b"unlap:{lab%20%7B1%7D}:descriptions",
    }


def test_workers_learn_the_instrument_from_the_bus(bus):
    send(bus, b"a")
    assert bus.description(LAB.name, "d").document() == LAB.document()
    with pytest.raises(FrameError, match="no description"):
        bus.description(LAB.name, "other")


def test_finishing_twice_publishes_once_and_frees_the_input(bus):
    send(bus, b"a")
    consumer = member(bus, "decoder:1")
    deliveries = drain(consumer)
    assert [consumer.finish(deliveries, Stream.SPECTRA, b"b") for _ in range(2)] == [True, False]
    assert [bus.backlog(LAB.name)[stream] for stream in (Stream.RAW, Stream.SPECTRA)] == [0, 1]


def test_a_failed_publication_leaves_the_input_pending(bus):
    send(bus, b"a")
    bus.client.set(key(LAB.name, Stream.SPECTRA), "not a stream")
    consumer = member(bus, "decoder:1")
    with pytest.raises(BusError):
        consumer.finish(drain(consumer), Stream.SPECTRA, b"b")
    consumer.reset()
    assert [one.data for one in drain(consumer)] == [b"a"]


def test_what_a_worker_holds_is_taken_over_only_when_it_is_dead(bus):
    send(bus, b"a", b"b")
    assert len(drain(member(bus, "decoder:1"))) == 2
    assert drain(member(bus, "decoder:2")) == []
    bus.leave("decoder:1")
    assert [one.data for one in drain(member(bus, "decoder:3"))] == [b"a", b"b"]


def test_one_exclusive_consumer_has_an_instrument_until_it_dies(bus):
    send(bus, b"a")
    assert len(drain(member(bus, "validator:1", exclusive=True))) == 1
    send(bus, b"b")
    assert drain(member(bus, "validator:2", exclusive=True)) == []
    bus.leave("validator:1")
    assert sorted(one.data for one in drain(member(bus, "validator:2", exclusive=True))) == [b"a", b"b"]


def test_results_stay_until_every_group_has_them_and_the_last_one_stays(bus):
    send(bus)
    recorder, other = member(bus, "recorder:1", Stream.RESULTS), member(bus, "other:1", Stream.RESULTS)
    assert drain(other) == []
    for i in range(3):
        bus.client.xadd(key(LAB.name, Stream.RESULTS), {"frame": i})
    left = []
    for consumer in (recorder, other):
        for delivery in drain(consumer):
            consumer.finish([delivery])
        left.append(bus.backlog(LAB.name)[Stream.RESULTS])
    assert left == [3, 1]
    entry, data = bus.latest_result(LAB.name)
    assert (data, bus.latest_result(LAB.name, entry)) == (b"2", None)


def test_work_goes_on_after_the_bus_has_lost_its_data(bus):
    send(bus, b"a")
    consumer = member(bus, "decoder:1")
    drain(consumer)
    bus.client.flushall()
    send(bus, b"b")
    with pytest.raises(BusError):
        drain(consumer)
    consumer.reset()
    assert [one.data for one in drain(consumer)] == [b"b"]


def test_no_error_shows_the_password(valkey_url):
    port = valkey_url.rpartition(":")[2]
    cases = [
        (f"redis://:secret@127.0.0.1:{free_port()}", BusError, "cannot reach"),
        (f"redis://:secret@127.0.0.1:{port}", InputError, "refuses the password"),
        ("redis://:secret/x@127.0.0.1", InputError, "must look like"),
        ("http://:secret@127.0.0.1", InputError, "must look like"),
    ]
    for url, kind, message in cases:
        with pytest.raises(kind, match=message) as caught:
            Bus.connect(url).ping()
        assert "secret" not in str(caught.value)


def test_validators_share_the_instruments_and_a_deposed_one_cannot_publish(bus):
    send(bus, b"a")
    send(bus, b"b", instrument=load_instrument("ht-tof"))
    first = member(bus, "validator:1", exclusive=True)
    held = {one.instrument: one for one in drain(first)}
    second = member(bus, "validator:2", exclusive=True)
    bus.beat("validator:1")
    (taken,) = drain(second)
    assert (taken.data, taken.again) == (b"a", True)
    assert not first.finish([held[LAB.name]], Stream.RESULTS, b"stale")
    assert second.finish([taken], Stream.RESULTS, b"fresh")
    bus.beat("validator:2")
    assert [one.data for one in drain(first)] == [b"b"]
    assert (bus.backlog(LAB.name)[Stream.RESULTS], bus.latest_result(LAB.name)[1]) == (1, b"fresh")


def test_a_flood_of_slow_frames_gets_no_more_time_than_another_instrument(bus):
    bus.announce("idle")
    send(bus, *[b"1.0"] * 20)
    send(bus, *[b"0.125"] * 20, instrument=load_instrument("ht-tof"))
    consumer, spent = member(bus, "decoder:1"), Counter()
    while spent["ht-tof"] < 2.5:
        for one in consumer.poll():
            consumer.fair_share.charge(one.instrument, float(one.data))
            spent[one.instrument] += float(one.data)
    assert spent[LAB.name] in (3, 4)
    assert len(drain(consumer)) == 20 - spent[LAB.name]


@pytest.mark.parametrize("server", ["valkey_url", "redis_url"])
def test_a_full_bus_refuses_new_cycles_and_can_still_be_emptied(server, request):
    with closing(Bus.connect(request.getfixturevalue(server))) as bus:
        bus.client.flushall()
        send(bus, b"a")
        limit = bus.server().memory_limit_bytes
        bus.client.config_set("maxmemory", 1)
        try:
            with pytest.raises(BusError, match="maxmemory"):
                send(bus, b"b")
            consumer = member(bus, "decoder:1")
            assert consumer.finish(drain(consumer), Stream.SPECTRA, b"A")
        finally:
            bus.client.config_set("maxmemory", limit)
        assert [bus.backlog(LAB.name)[stream] for stream in (Stream.RAW, Stream.SPECTRA)] == [0, 1]


def test_a_heartbeat_from_before_the_clock_stepped_back_does_not_live_on(bus):
    bus.client.zadd(SERVICES, {"decoder:old": time.time() + 3600})
    bus.beat("decoder:new")
    assert bus.services() == {"decoder:new"}


def test_of_two_that_see_a_dead_workers_frame_only_one_takes_it(valkey, monkeypatch):
    send(valkey, b"a")
    drain(member(valkey, "decoder:1"))
    rival, taken = member(valkey, "decoder:2"), []
    stream = key(LAB.name, Stream.RAW)
    held = valkey.client.xpending_range(stream, "decoder", "-", "+", 1)[0]["message_id"]
    valkey.client.xclaim(stream, "decoder", "decoder:1", 0, [held], idle=60_000)
    valkey.leave("decoder:1")
    claim = valkey.client.xclaim

    def claim_too_late(*arguments):
        monkeypatch.undo()
        taken.extend(drain(rival))
        return claim(*arguments)

    monkeypatch.setattr(valkey.client, "xclaim", claim_too_late)
    assert drain(member(valkey, "decoder:3")) == []
    assert [one.data for one in taken] == [b"a"]


def test_the_timeout_is_for_each_slice_of_a_large_frame(valkey_url, monkeypatch):
    sizes, send_all = [], socket.socket.sendall
    monkeypatch.setattr(
        socket.socket, "sendall", lambda at, data: sizes.append(len(data)) or send_all(at, data)
    )
    frame = bytes(range(256)) * 4000
    with closing(Bus.connect(valkey_url)) as bus:
        assert bus.client.echo(frame) == frame
    assert max(sizes) == 2**16
