"""How many cycles a second one bus carries, with no science to hold them up.

Each service is replaced by a process that reads and acknowledges as the service does, and hands on a real
frame that was computed beforehand. A bridge keeps them all supplied. They run at a low priority, so that the
bus gets a whole core. The arguments may name the servers.
"""

import multiprocessing
import os
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import psutil

from fleet import soil
from measure import report
from rig import SERVERS, Server
from unlap.decoding.acquisition import decode
from unlap.laps.assign import validate_live
from unlap.laps.candidates import list_candidates
from unlap.live.bus.client import Bus
from unlap.live.bus.consumer import Consumer, Delivery
from unlap.live.bus.frames import AcquisitionFrame, Header, Ladders, ResultFrame, encode
from unlap.live.bus.keys import READERS, Stream, key
from unlap.live.bus.scripts import Write, add, remember
from unlap_services.heartbeat import heartbeat

NAMES, UNDER_WAY, WARM_UP_S, RUN_S = [f"site-{at}" for at in range(20)], 100, 2, 6
_DONE = key("all", "done")  # counts the cycles that have come through

Frames = dict[Stream, list[bytes]]


def real_frames() -> Frames:
    """Return what one cycle puts on each stream."""
    instrument, (cycle, *_) = soil()
    header = Header(instrument="site", run="run", cycle=0, time=time.time(), description=instrument.digest())
    raw, decoded, laddered, found = [], [], [], []
    for one in cycle.acquisitions:
        raw.append(AcquisitionFrame(header, one.condition, len(cycle.acquisitions), one.data))
        decoded.append(replace(raw[-1], peaks=decode(one, instrument)[1]))
        found.append(own := list_candidates(one.condition, decoded[-1].peaks, instrument))
        laddered.append(replace(decoded[-1], ladders=Ladders(own.first_lap, own.last_lap, own.fits)))
    result = ResultFrame(header, True, tuple(decoded), validate_live(found, instrument))
    verdict = replace(result, acquisitions=tuple(replace(frame, spectrum=None) for frame in decoded))
    stages = zip(Stream, (raw, decoded, laddered, [result], [verdict]), strict=False)
    return {stream: list(map(encode, frames)) for stream, frames in stages}


def send(url: str, frames: Frames) -> None:
    os.nice(10)
    bus, sent = Bus.connect(url), 0
    while True:
        if sent - int(bus.client.get(_DONE) or 0) > UNDER_WAY:
            time.sleep(0.01)
            continue
        for name in NAMES:
            bus.publish_described(name, "digest", "{}", frames[Stream.RAW], announce=not sent)
        sent += len(NAMES)


def stand_in(url: str, frames: Frames, stream: Stream) -> None:
    os.nice(10)
    bus, held = Bus.connect(url), defaultdict[str, list[Delivery]](list)
    following = dict(zip(Stream, list(Stream)[1:], strict=False))[stream]
    with heartbeat(bus, READERS[stream]) as service:
        consumer = Consumer(bus, stream, service)
        consumer.batch = len(frames[stream])
        while True:
            done = 0
            for delivery in consumer.poll():
                (own := held[delivery.instrument]).append(delivery)
                if len(own) < len(frames[stream]):
                    continue
                writes: list[Write] = []
                if stream in (Stream.RAW, Stream.SPECTRA, Stream.CANDIDATES):
                    writes += [add(following, frame) for frame in frames[following]]
                if stream == Stream.CANDIDATES:
                    writes += [
                        remember("judged", delivery.id.decode()),
                        add(Stream.VERDICTS, *frames[Stream.VERDICTS]),
                    ]
                if stream == Stream.RESULTS:
                    writes.append(remember("settled", delivery.id.decode()))
                    done += 1
                consumer.finish(held.pop(delivery.instrument), writes=writes)
            if done:
                bus.client.incrby(_DONE, done)


def saturate(kind: str, persist: bool, frames: Frames) -> None:
    context = multiprocessing.get_context("fork")
    with tempfile.TemporaryDirectory() as folder, Server(kind, Path(folder), persist=persist) as server:
        jobs = [context.Process(target=send, args=(server.url, frames))]
        jobs += [context.Process(target=stand_in, args=(server.url, frames, stream)) for stream in frames]

        def totals() -> list[float]:
            stats, main = server.bus.client.info("stats"), psutil.Process(server.process.pid).threads()[0]
            moved = stats["total_net_input_bytes"], stats["total_net_output_bytes"]
            return [
                time.monotonic(),
                int(server.bus.client.get(_DONE) or 0),
                main.user_time + main.system_time,
                *moved,
            ]

        try:
            for job in jobs:
                job.start()
            time.sleep(WARM_UP_S)
            before = totals()
            time.sleep(RUN_S)
            taken_s, cycles, busy_s, bytes_in, bytes_out = (
                now - then for now, then in zip(totals(), before, strict=True)
            )
        finally:
            for job in jobs:
                job.kill()
                job.join()
    figures = f"{cycles / taken_s:.0f} cycles/s, its thread {busy_s / taken_s:.0%} busy"
    figures += f", {1e3 * busy_s / cycles:.2f} ms each"
    moved = f"{bytes_in / cycles / 1e3:.0f} kB in and {bytes_out / cycles / 1e3:.0f} kB out"
    report(f"{kind}, appendonly {'yes' if persist else 'no'}", f"{figures}, {moved}")


if __name__ == "__main__":
    made = real_frames()
    for kind in sys.argv[1:] or SERVERS:
        for persist in (True, False):
            saturate(kind, persist, made)
