"""The validator joins a cycle's acquisitions, in whatever order they come, and judges them together."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from unlap.config.instrument import Instrument
from unlap.laps.assign import validate_live, warm_up
from unlap.laps.candidates import Candidates
from unlap.live.bus.client import Bus
from unlap.live.bus.consumer import Consumer, Delivery
from unlap.live.bus.drain import Drain
from unlap.live.bus.events import for_alerter
from unlap.live.bus.frames import AcquisitionFrame, FrameError, ResultFrame, decode_acquisition, encode
from unlap.live.bus.keys import Stream, receipt
from unlap.live.bus.scripts import remember
from unlap_services.worker import consume, work_or_reject

_FRAMES_AT_ONCE = 4  # of one instrument, so that one read brings a usual cycle

_Key = tuple[str, str, int]


@dataclass(slots=True)
class _OpenCycle:
    instrument: Instrument
    deadline: float = 0.0
    members: dict[str, tuple[AcquisitionFrame, Candidates]] = field(default_factory=dict)
    deliveries: dict[bytes, Delivery] = field(default_factory=dict)


class Validator:
    """Holds acquisitions unacknowledged until their cycle is judged, so that its death loses none."""

    def __init__(self, consumer: Consumer, clock: Callable[[], float] = time.monotonic) -> None:
        self._consumer, self._clock = consumer, clock
        self._open: dict[_Key, _OpenCycle] = {}
        self._drains: dict[str, tuple[float, Drain]] = {}
        self._epoch = consumer.epoch

    def take(self, delivery: Delivery) -> None:
        self._forget_after_reset()
        frame = decode_acquisition(delivery.data)
        if frame.peaks is None or frame.ladders is None:
            raise FrameError("the frame has no ladders, so it has not been through an assigner")
        if frame.header.instrument != delivery.instrument:
            raise FrameError(f"the frame of {frame.header.instrument!r} is on another instrument's stream")
        key = (delivery.instrument, frame.header.run, frame.header.cycle)
        bus = self._consumer.bus
        if key not in self._open and bus.remembers(delivery.instrument, "judged", [receipt(*key[1:])])[0]:
            self._consumer.finish([delivery])  # a repeat, or too late
            return
        instrument = bus.description(delivery.instrument, frame.header.description)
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
        """Judge the overdue cycles, unless a missing member may still be waiting for a worker."""
        self._forget_after_reset()
        now = self._clock()
        for (instrument, *_), cycle in self._open.items():
            if cycle.deadline <= now and instrument not in self._drains:
                self._drains[instrument] = now, Drain(self._consumer, instrument)
        for instrument, (since, drain) in list(self._drains.items()):
            if drain.is_over():
                del self._drains[instrument]
                for key in [
                    key
                    for key, cycle in self._open.items()
                    if key[0] == instrument and cycle.deadline <= since
                ]:
                    self._judge(key)

    def _forget_after_reset(self) -> None:
        """Drop the open cycles after an outage. They come again from the bus, with new deadlines."""
        if self._epoch != self._consumer.epoch:
            self._open, self._drains, self._epoch = {}, {}, self._consumer.epoch

    def _judge(self, key: _Key) -> None:
        cycle = self._open.pop(key)
        work_or_reject(self._consumer, list(cycle.deliveries.values()), lambda: self._publish(key, cycle))

    def _publish(self, key: _Key, cycle: _OpenCycle) -> None:
        members = sorted(
            cycle.members.values(),
            key=lambda member: (member[0].condition.eject_us, member[0].condition.name),
        )
        frames = tuple(frame for frame, _ in members)
        assignment = validate_live([found for _, found in members], cycle.instrument)
        header = max((frame.header for frame in frames), key=lambda header: header.time)
        result = ResultFrame(header, len(frames) >= frames[0].members, frames, assignment)
        brief = replace(result, acquisitions=tuple(replace(frame, spectrum=None) for frame in frames))
        writes = remember("judged", receipt(*key[1:])), for_alerter(encode(brief), self._consumer.alive)
        self._consumer.finish(list(cycle.deliveries.values()), Stream.RESULTS, encode(result), writes=writes)


def run(bus: Bus, service: str, stop: threading.Event) -> None:
    warm_up()
    consumer = Consumer(bus, Stream.CANDIDATES, service, exclusive=True, batch=_FRAMES_AT_ONCE)
    validator = Validator(consumer)
    consume(consumer, validator.take, stop, validator.judge_overdue)
