"""Keeps the switches of a simulated instrument's faults. `unlap.simulate.faults` says what each does."""

from collections.abc import Collection

from unlap.live.bus.client import Bus
from unlap.live.bus.keys import key
from unlap.model.errors import InputError

_KEPT_S = 60
"""The switches go away this long after the simulation does."""

_SWITCH = """
if redis.call('HEXISTS', KEYS[1], ARGV[1]) == 0 then return 0 end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
return 1
"""


def offer_faults(bus: Bus, instrument: str, names: Collection[str]) -> set[str]:
    """Show these switches, and return those that are on. A simulation calls this once a cycle."""
    with bus.guard(), bus.client.pipeline(transaction=False) as batch:
        for name in names:
            batch.hsetnx(key(instrument, "faults"), name, "off")
        batch.expire(key(instrument, "faults"), _KEPT_S).execute()
    return {name for name, on in list_faults(bus, instrument).items() if on and name in names}


def list_faults(bus: Bus, instrument: str) -> dict[str, bool]:
    """Return each fault that can be injected, and whether it is on. Only a running simulation has any."""
    return faults_of(bus, [instrument])[instrument]


def faults_of(bus: Bus, instruments: Collection[str]) -> dict[str, dict[str, bool]]:
    """Return the same for each of many instruments, in one exchange."""
    with bus.guard(), bus.client.pipeline(transaction=False) as batch:
        for instrument in instruments:
            batch.hgetall(key(instrument, "faults"))
        return {
            instrument: {
                name.decode(errors="replace"): state == b"on" for name, state in sorted(switches.items())
            }
            for instrument, switches in zip(instruments, batch.execute(), strict=True)
        }


def set_fault(bus: Bus, instrument: str, name: str, on: bool) -> None:
    with bus.guard():
        done = bus.client.eval(_SWITCH, 1, key(instrument, "faults"), name, "on" if on else "off")
    if not done:
        if names := list_faults(bus, instrument):
            raise InputError(f"{instrument!r} has no fault {name!r}; its faults are {', '.join(names)}")
        raise InputError(f"{instrument!r} is not a running simulation, so it has no faults to inject")
