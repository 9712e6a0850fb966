"""A bridge's sender, consumers and alert states on real servers whose slots move and whose primaries fail."""

import shutil
import threading
from contextlib import ExitStack, closing, suppress

import pytest

import unlap
from failovers import PASSWORD, Cluster, OneAddress, Sentinels, fail_over
from helpers import EXAMPLE, run_unlap, skip_unless
from rig import free_port, wait_for
from unlap.live.alerts.notice import Notice
from unlap.live.bus import router
from unlap.live.bus.alert_states import AlertStateStore
from unlap.live.bus.client import Bus, BusError
from unlap.live.bus.consumer import Consumer
from unlap.live.bus.dead import dead_letters, reject
from unlap.live.bus.keys import INSTRUMENTS, Stream, key, receipt
from unlap.live.bus.outbox import Outbox
from unlap.live.bus.scripts import Write, remember
from unlap_services import heartbeat
from unlap_services.bridge.publish import Publisher, SourceCycle
from unlap_services.bridge.sender import Sender
from unlap_services.bridge.spool import Spool
from unlap_services.bridge.spool_files import Contents


@pytest.fixture
def stack(monkeypatch):
    monkeypatch.setattr(router, "LOOK_S", 0.3)
    with ExitStack() as stack:
        yield stack


class Line:
    """A sender, a worker and a recorder, each with its own connections. A frame is its cycle's number."""

    def __init__(self, url, stack):
        url += f"{'&' if '?' in url else '?'}socket_timeout=600"  # no timeout frees them from a hung server
        self.bus, *others = (stack.enter_context(closing(Bus.connect(url))) for _ in range(3))
        self.spool, self.recorded = Spool(10**6), set()
        self.sender = Sender(self.bus, "lab", self.spool)
        self.worker = Consumer(others[0], Stream.RAW, "decoder:1")
        self.recorder = Consumer(others[1], Stream.SPECTRA, "recorder:1", exclusive=True)

    def send(self, *cycles, description="first"):
        for cycle in cycles:
            self.spool.add("run", cycle, Contents(description, "{}", [b"%d" % cycle]).packed())
        wait_for(lambda: self.step(self.sender.send_some) and not len(self.spool), "the cycles to be sent")

    def work(self):
        for one in self.worker.poll():
            self.worker.finish([one], Stream.SPECTRA, one.data)

    def record(self):
        for one in self.recorder.poll():
            self.recorded.add(cycle := int(one.data))
            writes = remember("settled", receipt("run", cycle)), Write("RPUSH", "finished", (cycle,))
            self.recorder.finish([one], writes=writes)

    def step(self, work, consumer=None):
        try:
            work()
        except BusError:
            if consumer:
                consumer.reset()
            return False
        return True

    def finish(self):
        """Work until the spool is empty, and return the cycles as often as the bus has seen each finished."""

        def is_empty():
            self.step(self.work, self.worker)
            self.step(self.record, self.recorder)
            return self.step(self.sender.send_some) and not self.spool.sent(1) and not len(self.spool)

        wait_for(is_empty, "every receipt")
        assert self.spool.losses == []
        return sorted(map(int, patiently(lambda: self.bus.call("LRANGE", key("lab", "finished"), 0, -1))))


def patiently(work):
    def attempt():
        with suppress(BusError):
            return [work()]
        return None

    return wait_for(attempt, "the bus")[0]


def notify(states, title):
    def change(state):
        state.silenced_until = (state.silenced_until or 0) + 1
        return [Notice(title, True, title, "")] if title else []

    return states.update("lab", change).silenced_until


@pytest.mark.parametrize(
    ("start", "how"),
    [(Cluster, "killed"), (Sentinels, "hangs")]
    + [(OneAddress, how) for how in ("killed", "hangs", "demoted", "forgotten")],
)
def test_a_replica_that_missed_the_last_writes_takes_over_with_no_cycle_or_notice_lost_or_doubled(
    start, how, tmp_path, stack, monkeypatch
):
    monkeypatch.setattr("unlap.live.bus.alert_states._UNFETCHED_S", 600)
    servers = stack.enter_context(start("valkey", tmp_path))
    line, primary, replica = Line(servers.url, stack), servers.primary("lab"), servers.replica("lab")
    outbox = Outbox(states := AlertStateStore(line.bus), "receiver", "alerter:1")
    line.send(0, 1)
    held = wait_for(line.worker.poll, "a frame")
    notify(states, "kept")
    replica.fall_behind(primary)
    # The replica misses an acknowledgement, a group, a description, two cycles and two changes of the alerts.
    assert line.worker.finish(held, Stream.SPECTRA, held[0].data)
    wait_for(line.recorder.poll, "a group to be made")
    line.send(2, 3, description="second")
    notify(states, "fetched")
    told = outbox.fetch()
    notify(states, "not fetched")
    fail_over(servers, primary, how)
    assert replica.ask("XPENDING", key("lab", "raw"), "decoder")["pending"] == 1
    assert not replica.ask("EXISTS", key("lab", "spectra"))
    wait_for(
        lambda: replica.direct.info()["run_id"] == patiently(lambda: line.bus.server("lab").started), "it"
    )
    line.send(4)
    assert (line.finish(), line.recorded) == ([0, 1, 2, 3, 4], {0, 1, 2, 3, 4})
    assert replica.direct.hkeys(key("lab", "descriptions")) == [b"first", b"second"]
    assert patiently(lambda: notify(states, "")) == 4
    told += patiently(outbox.fetch)
    assert [one.notice.title for one in told] == ["kept", "fetched", "not fetched"]


@pytest.mark.parametrize("kind", ["valkey", "redis"])
def test_work_follows_a_slot_onto_a_node_that_has_no_slot_and_no_script(kind, tmp_path, stack, monkeypatch):
    skip_unless(kind == "valkey" or shutil.which("redis-server"), "redis-server is not installed")
    monkeypatch.setattr(router, "LOOK_S", 600)
    cluster = stack.enter_context(Cluster(kind, tmp_path, replicated=False))
    line, source = Line(cluster.url, stack), cluster.primary("lab")
    line.send(0)
    assert line.finish() == [0]
    line.send(1, 2)
    held = wait_for(line.worker.poll, "a frame")
    moving = cluster.move("lab", cluster.spare)
    while key("lab", "raw").encode() not in next(moving):
        pass
    assert line.bus.backlog("lab")[Stream.RAW] == 2
    assert line.bus.call("XLEN", key("lab", "raw")) == 2
    with monkeypatch.context() as patch:
        patch.setattr(router, "_MOVING_S", 0.05)
        with pytest.raises(BusError, match="still being moved"):
            reject(line.worker, held, "it is bad")
    list(moving)
    assert dead_letters(line.bus, "lab") == []
    line.send(3)
    line.worker.reset()
    assert line.finish() == [0, 1, 2, 3]
    refusals = {*source.direct.info("errorstats"), *cluster.spare.direct.info("errorstats")}
    assert refusals >= {f"errorstat_{name}" for name in ("ASK", "MOVED", "TRYAGAIN", "NOSCRIPT")}


def test_frames_of_an_instrument_that_the_list_has_lost_are_still_read(valkey_url, valkey, stack):
    line = Line(valkey_url, stack)
    line.send(0, 1)
    wait_for(line.worker.poll, "a frame")
    valkey.client.delete(INSTRUMENTS)
    line.worker.reset()
    assert wait_for(line.worker.poll, "the frame again")[0].data == b"0"


def test_a_replay_ends_only_when_the_replica_has_its_cycles(tmp_path, stack):
    pair = stack.enter_context(OneAddress("valkey", tmp_path))
    bus = stack.enter_context(closing(Bus.connect(pair.url)))
    pair.new.hang()
    with Publisher(bus, unlap.load_instrument("infitof"), threading.Event(), "replay") as publisher:
        publisher.publish(SourceCycle(unlap.read(EXAMPLE)))
        (waiting := threading.Thread(target=publisher.await_replicas, daemon=True)).start()
        waiting.join(0.5)
        assert waiting.is_alive()
        pair.new.resume()
        waiting.join(90)
        assert (waiting.is_alive(), pair.new.ask("XLEN", key("infitof", "raw"))) == (False, 4)


def test_a_server_that_is_too_old_is_refused_by_services_and_commands(tmp_path, stack, cli, monkeypatch):
    monkeypatch.setattr(heartbeat, "HEARTBEAT_S", 0.05)
    pair, stop = stack.enter_context(OneAddress("valkey", tmp_path)), threading.Event()
    bus = stack.enter_context(closing(Bus.connect(pair.url)))
    with pytest.raises(unlap.InputError, match="too old"), heartbeat.heartbeat(bus, "dashboard", stop):  # noqa: PT012
        pair.edit = lambda data: data.replace(b"redis_version:7", b"redis_version:6")
        stop.wait(90)
    service, command = run_unlap("run", "assigner", "--redis", pair.url), cli("status", "--redis", pair.url)
    assert (service.returncode, command.status) == (2, 2)
    assert all("is too old: it is Redis 6.2" in text for text in (service.stderr, command.err))


def test_mistakes_in_a_sentinels_address_are_named(tmp_path, stack, cli):
    servers = stack.enter_context(Sentinels("valkey", tmp_path))
    host = f"127.0.0.1:{servers.ports[0]}"
    cases = {
        servers.url.replace(host, f"127.0.0.1:{free_port()},{host}"): "",
        servers.url.replace("/lab", "/other"): "watches no primary 'other', but 'lab'",
        servers.url.replace("/lab", ""): "must look like",
        servers.url.replace("=watchword", "=wrong"): "refuses the password",
        f"redis://:watchword@{host}": "is a Sentinel",
        f"redis+sentinel://:{PASSWORD}@127.0.0.1:{servers.old.port}/lab": "is not a Sentinel",
    }
    for url, message in cases.items():
        outcome = cli("status", "--redis", url)
        assert (bool(outcome.status), message in outcome.err) == (bool(message), True), outcome.err
        assert not any(secret in outcome.err for secret in (PASSWORD, "watchword"))
