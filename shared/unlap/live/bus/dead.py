"""Dead letters are frames that could not be used. They are kept with the reason."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from unlap.live.bus import scripts
from unlap.live.bus.client import Bus, BusError
from unlap.live.bus.consumer import Consumer, Delivery
from unlap.live.bus.events import encode_event, loss
from unlap.live.bus.frames import MAX_FRAME_BYTES, FrameError, cycle_of
from unlap.live.bus.keys import FIELD, READERS, Stream, entry_order, key, receipt
from unlap.live.bus.scripts import Write

MAX_DEATHS = 3
"""A frame is taken for the cause if so many workers took it over and died while they worked on it."""

_DEATHS_KEPT_S = 7 * 86400  # how long the deaths on a frame are remembered
_REASON_LENGTH = 500  # in characters


@dataclass(frozen=True, slots=True)
class DeadLetter:
    instrument: str
    id: str
    time: float
    stream: str
    size_bytes: int
    reason: str


def reject(consumer: Consumer, deliveries: Sequence[Delivery], reason: str) -> bool:
    """Move frames of one cycle to the dead letters. It counts as lost, until the rest of it is recorded."""
    first, reason = deliveries[0], " ".join(reason.split())[:_REASON_LENGTH]
    reason = reason.encode(errors="backslashreplace").decode()
    writes = [
        Write("DEAD_LETTER", Stream.DEAD, (FIELD, data, "stream", first.stream, "reason", reason))
        for data in (
            delivery.data if len(delivery.data) <= MAX_FRAME_BYTES else b"" for delivery in deliveries
        )
    ]
    if first.stream not in (Stream.VERDICTS, Stream.EVENTS) and (cycle := cycle_of(first.data)):
        run, number = cycle
        why = f"dead letter: {reason}"
        event = loss(first.instrument, consumer.bus.now(), run, number, number, why, receipt(run, number))
        writes.append(scripts.add(Stream.EVENTS, encode_event(event)))
    return consumer.finish(deliveries, writes=writes)


@contextmanager
def attempt(consumer: Consumer, deliveries: Sequence[Delivery]) -> Iterator[None]:
    """Register this worker on a redelivered frame while it works on it, so that its death is counted.

    Redis's count of deliveries would also blame a frame for outages, and for its neighbours in a batch.
    """
    if (first := next((delivery for delivery in deliveries if delivery.again), None)) is None:
        yield
        return
    name = f"deaths:{first.stream}:{first.id.decode()}:{len(deliveries)}"
    signing = Write("SADD", name, (consumer.service,)), Write("EXPIRE", name, (_DEATHS_KEPT_S,))
    signed = consumer.bus.write(first.instrument, *signing, Write("SMEMBERS", name))
    dead = {service.decode(errors="replace") for service in signed} - {consumer.service, *consumer.alive}
    try:
        if len(dead) >= MAX_DEATHS:
            raise FrameError(f"{len(dead)} {consumer.group}s died while they worked on it")
        yield
    except BusError:
        raise
    except Exception:
        consumer.bus.write(first.instrument, Write("DEL", name))
        raise
    consumer.bus.write(first.instrument, Write("DEL", name))


def dead_letters(bus: Bus, instrument: str) -> list[DeadLetter]:
    letters = []
    for entry_id, parts in bus.run(scripts.LIST_DEAD, [key(instrument, Stream.DEAD)]):
        fields = dict(zip(parts[::2], parts[1::2], strict=True))
        stream, reason = (fields.get(name, b"").decode(errors="replace") for name in (b"stream", b"reason"))
        time = entry_order(entry_id)[0] / 1e3
        letters.append(DeadLetter(instrument, entry_id.decode(), time, stream, parts[1], reason))
    return letters


def retry(bus: Bus, letter: DeadLetter) -> bool:
    """Put it back where it came from. False if it is gone, or its frame was too large to keep."""
    return bool(letter.size_bytes) and letter.stream in READERS and _remove(bus, letter, letter.stream)


def discard(bus: Bus, letter: DeadLetter) -> bool:
    return _remove(bus, letter)


def _remove(bus: Bus, letter: DeadLetter, *back: str) -> bool:
    keys = [key(letter.instrument, name) for name in (Stream.DEAD, "dead-tally", *back)]
    return bool(bus.run(scripts.REQUEUE, keys, [letter.id]))
