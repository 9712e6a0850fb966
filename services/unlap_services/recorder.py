"""The recorder: every result into the history, once."""

import threading
from contextlib import closing
from pathlib import Path

from unlap.bus.client import Bus
from unlap.bus.consumer import Consumer, Delivery
from unlap.bus.frames import decode_result
from unlap.bus.keys import Stream
from unlap.history.store import Cycle, HistoryWriter
from unlap_services.worker import consume


def run(bus: Bus, service: str, stop: threading.Event, folder: Path) -> None:
    consumer = Consumer(bus, Stream.RESULTS, service)

    def take(delivery: Delivery) -> None:
        frame = decode_result(delivery.data)
        header = frame.header
        result = frame.assignment | {"conditions": [one.condition.brief() for one in frame.acquisitions]}
        identity = (header.instrument, header.run, header.cycle, header.time, header.description)
        unit = next((one.spectrum.unit for one in frame.acquisitions if one.spectrum), "intensity")
        description = bus.description(header.instrument, header.description).document()
        history.record(Cycle(*identity, header.simulated, frame.complete, result), description, unit)
        consumer.finish([delivery])

    with closing(HistoryWriter(folder)) as history:
        consume(consumer, take, stop)
