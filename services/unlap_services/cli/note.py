"""`unlap note` adds a note to the history."""

from typing import Annotated

from cyclopts import Parameter

from unlap.model.times import parse_time
from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import plain
from unlap_services.cli.support.running import choose_instrument, running_bus


def note(
    text: Annotated[str, Parameter(help="The text of the note.")],
    /,
    *,
    time: opt.When = None,
    instrument: opt.InstrumentName = None,
    redis: opt.RunningRedis = None,
    data: opt.Data = opt.DATA,
) -> None:
    """Add a note to the history. The trends show it.

    Example: unlap note "Changed the filament" --data field-1
    """
    from unlap.live.bus.marks import send_note

    at = None if time is None else parse_time(time, "--time")
    with running_bus(redis, data) as bus:
        send_note(bus, name := choose_instrument(bus.instruments(), instrument), text, at)
    print(f"Noted for {plain(name)}.")
