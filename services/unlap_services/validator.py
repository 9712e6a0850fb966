"""The validator: joins a cycle's acquisitions, in whatever order they come, and judges them together."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from unlap.bus.client import Bus
from unlap.bus.consumer import Consumer, Delivery
from unlap.bus.frames import AcquisitionFrame, FrameError, ResultFrame, decode_acquisition, encode
from unlap.bus.keys import Stream
from unlap.laps.assign import validate, warm_up
from unlap.laps.candidates import Candidates
from unlap.model.instrument import Instrument
from unlap_services.worker import consume, rejecting

_REMEMBERED = 10_000

_Key = tuple[str, str, int]


@dataclass(slots=True)
class _OpenCycle:
    instrument: Instrument
    deadline: float = 0.0
    members: dict[str, tuple[AcquisitionFrame, Candidates]] = field(default_factory=dict)
    deliveries: dict[bytes, Delivery] = field(default_factory=dict)


class Validator:
    """Acquisitions stay unacknowledged until their cycle is judged, so a validator that dies loses none."""

    def __init__(self, consumer: Consumer, clock: Callable[[], float] = time.monotonic) -> None:
        self._consumer, self._clock = consumer, clock
        self._open: dict[_Key, _OpenCycle] = {}
        self._judged: dict[_Key, None] = {}
        self._epoch = consumer.epoch

    def take(self, delivery: Delivery) -> None:
        self._forget_after_reset()
        frame = decode_acquisition(delivery.data)
        if frame.peaks is None or frame.ladders is None:
            raise FrameError("the frame has no ladders, so it has not been through an assigner")
        if frame.header.instrument != delivery.instrument:
            raise FrameError(f"the frame of {frame.header.instrument!r} is on another instrument's stream")
        key = (delivery.instrument, frame.header.run, frame.header.cycle)
        if key in self._judged:  # a repeat, or too late
            self._consumer.finish([delivery])
            return
        instrument = self._consumer.bus.description(delivery.instrument, frame.header.description)
        ladders = frame.ladders
        candidates = Candidates(
            frame.condition, frame.peaks, ladders.first_lap, ladders.last_lap, ladders.fits
        )
        cycle = self._open.setdefault(key, _OpenCycle(instrument))
        cycle.members.setdefault(frame.condition.name, (replace(frame, ladders=None), candidates))
        cycle.deliveries[delivery.id] = delivery
        cycle.deadline = self._clock() + instrument.cycle_timeout_s
        if len(cycle.members) >= frame.members:
            self._judge(key)

    def judge_overdue(self) -> None:
        self._forget_after_reset()
        for key in [key for key, cycle in self._open.items() if cycle.deadline <= self._clock()]:
            self._judge(key)

    def _forget_after_reset(self) -> None:
        """What was open comes again from the bus, with a new deadline: an outage is not the cycle's fault."""
        if self._epoch != self._consumer.epoch:
            self._open, self._epoch = {}, self._consumer.epoch

    def _judge(self, key: _Key) -> None:
        cycle = self._open.pop(key)
        deliveries = list(cycle.deliveries.values())
        members = sorted(
            cycle.members.values(), key=lambda one: (one[0].condition.eject_us, one[0].condition.name)
        )
        frames = tuple(frame for frame, _ in members)
        with rejecting(self._consumer, deliveries):
            assignment = validate(
                [candidates for _, candidates in members], cycle.instrument, cycle.instrument.fdr
            )
            header = max((frame.header for frame in frames), key=lambda header: header.time)
            result = ResultFrame(header, len(frames) >= frames[0].members, frames, assignment.document())
            if self._consumer.finish(deliveries, Stream.RESULTS, encode(result)):
                self._judged[key] = None
        if len(self._judged) > _REMEMBERED:
            del self._judged[next(iter(self._judged))]


def run(bus: Bus, service: str, stop: threading.Event) -> None:
    warm_up()
    consumer = Consumer(bus, Stream.CANDIDATES, service, exclusive=True)
    validator = Validator(consumer)
    consume(consumer, validator.take, stop, validator.judge_overdue)
