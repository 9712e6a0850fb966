"""The assigner lists, for each peak, the laps that it could have flown and the targets that fit."""

import threading
from dataclasses import replace

from unlap.laps.candidates import list_candidates
from unlap.live.bus.client import Bus
from unlap.live.bus.consumer import Consumer, Delivery
from unlap.live.bus.frames import FrameError, Ladders, decode_acquisition, encode
from unlap.live.bus.keys import Stream
from unlap_services.worker import relay


def run(bus: Bus, service: str, stop: threading.Event) -> None:
    consumer = Consumer(bus, Stream.SPECTRA, service)

    def with_ladders(delivery: Delivery) -> bytes:
        frame = decode_acquisition(delivery.data)
        if frame.peaks is None:
            raise FrameError("the frame has no peaks, so it has not been through a decoder")
        instrument = bus.description(delivery.instrument, frame.header.description)
        found = list_candidates(frame.condition, frame.peaks, instrument)
        ladders = Ladders(found.first_lap, found.last_lap, found.fits)
        return encode(replace(frame, ladders=ladders))

    relay(consumer, with_ladders, Stream.CANDIDATES, stop)
