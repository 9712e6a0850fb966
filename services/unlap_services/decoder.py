"""The decoder: from an acquisition to its spectrum and peaks."""

import threading
from dataclasses import replace

from unlap.bus.client import Bus
from unlap.bus.consumer import Consumer, Delivery
from unlap.bus.frames import decode_acquisition, encode
from unlap.bus.keys import Stream
from unlap.decode import decode
from unlap.model.spectrum import Acquisition
from unlap_services.worker import consume


def run(bus: Bus, service: str, stop: threading.Event) -> None:
    consumer = Consumer(bus, Stream.RAW, service)

    def take(delivery: Delivery) -> None:
        frame = decode_acquisition(delivery.data)
        if frame.peaks is None and frame.spectrum is not None:
            instrument = bus.description(delivery.instrument, frame.header.description)
            spectrum, peaks = decode(
                Acquisition(frame.condition, frame.spectrum, frame.deflected), instrument
            )
            frame = replace(frame, spectrum=spectrum, peaks=peaks, deflected=None)
        consumer.finish([delivery], Stream.SPECTRA, encode(frame))

    consume(consumer, take, stop)
