"""`unlap fault` switches the faults of a simulated instrument."""

from typing import Annotated, Literal

from cyclopts import Parameter

from unlap.model.errors import InputError
from unlap_services.cli.support.options import DATA, Data, RunningRedis
from unlap_services.cli.support.output import print_table
from unlap_services.cli.support.running import running_bus


def fault(
    name: Annotated[str | None, Parameter(help="ejection, voltage, interference or source.")] = None,
    state: Annotated[Literal["on", "off"], Parameter(help="Whether to switch it on or off.")] = "on",
    /,
    *,
    instrument: Annotated[
        str | None, Parameter(help="The instrument's name, if several are simulated.")
    ] = None,
    redis: RunningRedis = None,
    data: Data = DATA,
) -> None:
    """Switch a fault of a running simulation on or off, and list them all.

    Example: unlap fault voltage on
    """
    from unlap.live.bus.faults import list_faults, set_fault
    from unlap.simulate.faults import FAULTS

    with running_bus(redis, data) as bus:
        simulated = [key for key in bus.instruments() if instrument in (None, key) and list_faults(bus, key)]
        if not simulated:
            raise InputError(
                f"no simulation{'' if instrument is None else f' named {instrument!r}'} is running"
            )
        if len(simulated) > 1:
            raise InputError(f"give --instrument, one of {', '.join(simulated)}")
        if name is not None:
            set_fault(bus, simulated[0], name, state == "on")
        switches = list_faults(bus, simulated[0])
    rows = (
        [key, "on" if switches[key] else "off", FAULTS[key].description] for key in FAULTS if key in switches
    )
    print_table(headings := ["fault", "state", "what happens"], rows, text=headings)
