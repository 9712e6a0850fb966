"""The decoder turns an acquisition into its spectrum and peaks."""

import threading
import time
from dataclasses import replace

from unlap.decoding.acquisition import decode
from unlap.live.bus.client import Bus
from unlap.live.bus.consumer import Consumer, Delivery
from unlap.live.bus.frames import decode_acquisition, encode
from unlap.live.bus.keys import Stream
from unlap.model.spectrum import Acquisition
from unlap_services.worker import relay

_KEEP_RAW_S = 3.0  # between the undecoded frames that are kept of a condition


def run(bus: Bus, service: str, stop: threading.Event) -> None:
    consumer = Consumer(bus, Stream.RAW, service)
    kept: dict[tuple[str, str], float] = {}

    def keep_raw(delivery: Delivery, condition: str) -> None:
        """Keep an undecoded frame now and then, for the dashboard to show."""
        now = time.monotonic()
        for old in [key for key, when in kept.items() if now - when > _KEEP_RAW_S]:
            del kept[old]
        if kept.setdefault((delivery.instrument, condition), now) == now:
            bus.keep_raw(delivery.instrument, condition, delivery.data)

    def decoded(delivery: Delivery) -> bytes:
        frame = decode_acquisition(delivery.data)
        if frame.peaks is None and frame.spectrum is not None:
            instrument = bus.description(delivery.instrument, frame.header.description)
            spectrum, peaks = decode(
                Acquisition(frame.condition, frame.spectrum, frame.deflected), instrument
            )
            if spectrum is not frame.spectrum:
                keep_raw(delivery, frame.condition.name)
            frame = replace(frame, spectrum=spectrum, peaks=peaks, deflected=None)
        return encode(frame)

    relay(consumer, decoded, Stream.SPECTRA, stop)
