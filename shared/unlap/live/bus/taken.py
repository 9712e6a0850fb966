"""Keeps on the bus which cycles it has taken, so that a bridge can tell exactly which a failover has lost.

A cycle's bit is set by the script that adds its frames, in the same hash slot. A replica or a journal has
either all of a script or none, so wherever the bit is, the frames are too, or what was made of them.
"""

import time
from collections.abc import Sequence

from unlap.live.bus.client import Bus
from unlap.live.bus.keys import key
from unlap.live.bus.scripts import Write

_CYCLES = 8192  # whose bits share a key
_KEPT_S = 7 * 86400  # a cycle that has no receipt after this time is sent once more
_CONFIRM_S, _POLL_S = 2.0, 0.05  # a replica confirms what it has once a second


def note_taken(run: str, cycle: int) -> list[Write]:
    name = _name(run, cycle)
    return [Write("SETBIT", name, (cycle % _CYCLES, 1)), Write("EXPIRE", name, (_KEPT_S,))]


def were_taken(bus: Bus, instrument: str, cycles: Sequence[tuple[str, int]]) -> list[bool]:
    """Tell for each run and cycle whether the bus, as it is now, has taken it."""
    with bus.guard():
        names = {_name(*cycle) for cycle in cycles}
        bits = {name: bus.client.get(key(instrument, name)) or b"" for name in names}
    return [_is_set(bits[_name(run, cycle)], cycle % _CYCLES) for run, cycle in cycles]


def is_replicated(bus: Bus, instrument: str, cycles: Sequence[tuple[str, int]]) -> bool:
    """Tell whether the bus has taken these cycles, and all its connected replicas soon confirm them."""
    breaks, deadline = bus.client.breaks, time.monotonic() + _CONFIRM_S
    if not all(were_taken(bus, instrument, cycles)):
        return False
    wanted = progress = bus.replication()
    while any(confirmed < written for (written, _), (_, confirmed) in zip(wanted, progress, strict=False)):
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_S)
        progress = bus.replication()
    return bool(breaks == bus.client.breaks)


def _name(run: str, cycle: int) -> str:
    return f"taken:{cycle // _CYCLES}:{run}"


def _is_set(bits: bytes, at: int) -> bool:
    return at // 8 < len(bits) and bool(bits[at // 8] & 0x80 >> at % 8)
