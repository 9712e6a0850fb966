"""10,000 cycles through real services while they and the bus are killed 1,000 times, on each server.

The arguments may name the servers, and another number of kills. A kill waits until a new cycle has come
through every service since the last, and then falls amid the work on the next cycles.
"""

import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import redis

from forked import ForkedServices
from measure import report
from rig import SERVERS, WORKERS, Lab, Server, Services, wait_for
from unlap.live.bus.consumer import Consumer
from unlap.live.bus.keys import READERS, Stream, key
from unlap.live.bus.scripts import add
from unlap.live.history.reader import HistoryReader

KILLS, CYCLES_TO_A_KILL = 1000, 10
VICTIMS = ("bridge", *WORKERS, "alerter", "bus", "bus and its data")
PATIENCE_S, AIM_S = 600, 3.0
NAME = "infitof"


def takeover_s(server: Server) -> float:
    """From a worker's last heartbeat until a living decoder has dealt with the frame that it held."""
    bus, name = server.bus, "orphan"
    bus.beat("decoder:doomed")
    died = time.monotonic()
    bus.write(name, add(Stream.RAW, b"not a frame"))
    doomed = Consumer(bus, Stream.RAW, "decoder:doomed")
    bus.instruments = lambda: [name]  # the real decoder learns of it only when it is announced
    wait_for(doomed.poll, "the frame")
    del bus.instruments
    bus.announce(name)
    wait_for(lambda: bus.backlog(name)[Stream.DEAD], "the takeover")
    return time.monotonic() - died


def is_at_work(server: Server, services: Services, victim: str) -> bool:
    """Tell whether a worker holds an unfinished frame. For the others, whether cycles are under way."""
    if victim == "bridge":
        return any(services.data.glob("bridge/*.spool/0*"))
    if victim.startswith("bus"):
        return any(server.bus.waiting(NAME)[stream] for stream in READERS)
    stream = next(stream for stream, reader in READERS.items() if reader == victim)
    with suppress(redis.ResponseError):  # it has yet to make its group
        holders = server.bus.client.xpending(key(NAME, stream), victim)["consumers"]
        return any(f"-{services.processes[victim].pid}-" in one["name"].decode() for one in holders)
    return False


def aim(server: Server, services: Services, victim: str, rng: random.Random) -> bool:
    """Wait for a random moment of the victim's work. Return False if it was never seen at work."""
    deadline = time.monotonic() + AIM_S
    while not (found := is_at_work(server, services, victim)) and time.monotonic() < deadline:
        time.sleep(0.002)
    time.sleep(rng.uniform(0, 0.003 if victim in READERS.values() else 0.1))
    return found


def run(kind: str, folder: Path, kills: int) -> None:
    lab, rng, at_work = Lab(folder), random.Random(1), 0
    victims = [VICTIMS[at % len(VICTIMS)] for at in range(kills)]
    rng.shuffle(victims)
    with Server(kind, folder) as server, ForkedServices(folder, server.url) as services:
        history = HistoryReader(services.data)

        def newest_is_recorded() -> bool:
            return any(one.last == lab.time_of(lab.cycles - 1) for one in history.runs(NAME))

        services.start("bridge", "--instrument", lab.file)
        services.start_all(*WORKERS, "alerter")
        lab.acquire(calm := lab.PERIOD)
        wait_for(lambda: services.count() == calm, "the undisturbed cycles", PATIENCE_S)
        began = time.monotonic()
        for done, victim in enumerate(victims, 1):
            lab.acquire(CYCLES_TO_A_KILL - 1)
            at_work += aim(server, services, victim, rng)
            if victim.startswith("bus"):
                server.kill(wipe=victim != "bus")
                server.start()
            else:
                services.kill(victim)
                services.start(victim)
            lab.acquire(1)
            wait_for(newest_is_recorded, f"a new cycle after the death of the {victim}", PATIENCE_S)
            if done % 50 == 0:
                print(f"{done} kills in {time.monotonic() - began:.0f} s", file=sys.stderr, flush=True)
        wait_for(lambda: services.count() >= lab.cycles, "all cycles", PATIENCE_S)
        wait_for(lambda: not any(server.bus.waiting(NAME)[one] for one in READERS), "an idle bus", PATIENCE_S)
        faults, lost = lab.faults(services.cycles()), services.losses(NAME)
        report(
            f"{kind}: {lab.cycles - calm} cycles, {kills} kills",
            f"{len(faults)} wrong, doubled or missing, {len(lost)} lost, in {time.monotonic() - began:.0f} s",
            "none",
            not faults and not lost,
        )
        report("  killed", ", ".join(f"{name} {count}" for name, count in sorted(Counter(victims).items())))
        report("  kills of a process that was seen at work", str(at_work))
        report("  tracebacks in the log", str(services.log.read_text().count("Traceback")))
        taken_s = takeover_s(server)
        report("  a dead worker's frame is taken over", f"after {taken_s:.1f} s", "15 s", taken_s <= 15)


if __name__ == "__main__":
    counts = [int(word) for word in sys.argv[1:] if word.isdecimal()]
    for kind in [word for word in sys.argv[1:] if word in SERVERS] or SERVERS:
        with tempfile.TemporaryDirectory() as folder:
            run(kind, Path(folder), counts[0] if counts else KILLS)
