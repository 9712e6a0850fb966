"""`unlap readings` sends a logger's file to the running system."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from unlap.model.times import iso_time
from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import counted, plain, print_notes
from unlap_services.cli.support.running import choose_instrument, running_bus


def readings(
    file: Annotated[Path, Parameter(help="The logger's table.")],
    /,
    *,
    chamber: Annotated[
        str | None, Parameter(help="The chamber that the readings are from. By default, all.")
    ] = None,
    instrument: opt.InstrumentName = None,
    redis: opt.RunningRedis = None,
    data: opt.Data = opt.DATA,
) -> None:
    """Send a logger's table of temperature, pressure and water. The fluxes of its time are revised.

    Example: unlap readings card.csv --data field-1
    """
    from unlap.formats.logger_file import read_handed_in
    from unlap.formats.text import read_bytes
    from unlap.live.bus.readings import send_readings
    from unlap.live.descriptions import current_description
    from unlap.live.history.reader import HistoryReader

    content = read_bytes(file)
    with running_bus(redis, data) as bus:
        name = choose_instrument(bus.instruments(), instrument)
        batch = read_handed_in(
            content, str(file), current_description(bus, HistoryReader(data), name), chamber
        )
        send_readings(bus, name, batch.readings)
    print_notes(filter(None, [batch.remark]))
    times = [time for sensor in batch.readings for time in sensor.times]
    quantities = ", ".join(dict.fromkeys(sensor.quantity for sensor in batch.readings))
    span = f"from {iso_time(min(times), 'seconds')} to {iso_time(max(times), 'seconds')}"
    print(f"Sent {counted(batch.count, 'reading')} of {quantities} for {plain(name)}, {span}.")
