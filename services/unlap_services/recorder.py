"""The recorder: every result and every loss into the history, once, with a receipt for the bridge."""

import threading
import time
from contextlib import closing
from pathlib import Path

from unlap.bus.client import Bus
from unlap.bus.consumer import Consumer, Delivery
from unlap.bus.events import Event, decode_event
from unlap.bus.frames import FrameError, Reading, decode_result
from unlap.bus.keys import Stream, receipt
from unlap.bus.scripts import remember
from unlap.bus.status import report_losses
from unlap.history.losses import Lost, by_reason
from unlap.history.store import Cycle, HistoryWriter
from unlap_services.worker import consume

_REPORT_S = 2.0


class Recorder:
    def __init__(self, consumer: Consumer, history: HistoryWriter) -> None:
        self._consumer, self._history = consumer, history
        self._reported = -_REPORT_S

    def take(self, delivery: Delivery) -> None:
        if delivery.stream == Stream.EVENTS:
            self._take_event(delivery, decode_event(delivery.data))
        else:
            self._take_result(delivery)

    def report(self) -> None:
        """Again and again, since the bus may lose its copy, and a gap becomes a loss with time."""
        if time.monotonic() - self._reported >= _REPORT_S:
            for instrument in self._consumer.instruments:
                report_losses(self._consumer.bus, instrument, by_reason(self._history.losses(instrument)))
            self._reported = time.monotonic()

    def _take_result(self, delivery: Delivery) -> None:
        frame = decode_result(delivery.data)
        header = frame.header
        result = frame.assignment | {"conditions": [one.condition.brief() for one in frame.acquisitions]}
        identity = (header.instrument, header.run, header.cycle, header.time, header.description)
        unit = next((one.spectrum.unit for one in frame.acquisitions if one.spectrum), "intensity")
        description = self._consumer.bus.description(header.instrument, header.description).document()
        self._history.record(Cycle(*identity, header.simulated, frame.complete, result), description, unit)
        self._consumer.finish([delivery], writes=[remember("settled", receipt(header.run, header.cycle))])

    def _take_event(self, delivery: Delivery, event: Event) -> None:
        if event.kind != "loss":
            raise FrameError(f"this unlap knows no event {event.kind!r:.40}; upgrade")
        with Reading():
            lost = Lost.model_validate(event.body | {"time": event.time})
        self._history.record_loss(delivery.instrument, lost)
        self._consumer.finish([delivery], writes=[remember("settled", event.id)])


def run(bus: Bus, service: str, stop: threading.Event, folder: Path) -> None:
    consumer = Consumer(bus, (Stream.RESULTS, Stream.EVENTS), service)
    with closing(HistoryWriter(folder)) as history:
        recorder = Recorder(consumer, history)
        consume(consumer, recorder.take, stop, recorder.report)
