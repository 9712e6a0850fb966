import threading

import unlap
from helpers import EXAMPLE, wait_for
from unlap.bus.frames import decode_acquisition
from unlap.bus.keys import Stream, key
from unlap_services.bridge import publish


def test_a_bridge_waits_for_slow_workers_and_drops_nothing(fake_bus, monkeypatch, caplog):
    monkeypatch.setattr(publish, "MAX_BACKLOG_BYTES", 1)
    publisher = publish.Publisher(fake_bus, unlap.load_instrument("infitof"), threading.Event())
    thread = threading.Thread(
        target=publisher.publish_all, args=([publish.Cycle(unlap.read(EXAMPLE))] * 2, None)
    )
    thread.start()
    wait_for(lambda: "1 cycles behind" in caplog.text, "the bridge to wait")
    assert publisher.published == 1
    fake_bus.client.delete(key("infitof", Stream.RAW))
    thread.join()
    entries = fake_bus.client.xrange(key("infitof", Stream.RAW))
    assert [decode_acquisition(fields[b"frame"]).header.cycle for _, fields in entries] == [1] * 4
