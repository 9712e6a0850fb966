"""`unlap replay` sends recorded files to the services."""

import itertools
import math
from contextlib import closing
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from unlap.model.errors import InputError, UnlapError
from unlap_services.cli.support import options as opt

_MIN_RATE_HZ = 1e-6  # one cycle in twelve days: a slower rate is taken for a mistake


def replay(
    *files: Annotated[Path, Parameter(help="The files of one cycle, or archives.")],
    instrument: opt.InstrumentOption,
    redis: opt.RunningRedis = None,
    data: opt.Data = opt.DATA,
    eject_us: opt.EjectUs = None,
    targets: opt.Targets = None,
    cycles: Annotated[int, Parameter(help="How many times to send the files.")] = 1,
    rate: Annotated[float | None, Parameter(help="Cycles a second. By default, as fast as it can.")] = None,
    sweeps: Annotated[
        int | None, Parameter(help="Cut event lists or slices into cycles of this many sweeps.")
    ] = None,
    log_format: opt.Logs = "text",
    reading: opt.ReadFlags = opt.AS_STATED,
) -> None:
    """Send recorded files to the services as one cycle of a new run, or an archive's cycles and marks.

    Example: unlap replay $(unlap example) --instrument infitof --data field-1
    """
    from unlap.formats.instrument_file import load_instrument
    from unlap.formats.tables.target_list import read_targets
    from unlap.live.bus.client import Bus
    from unlap.live.bus.events import send_event
    from unlap_services.bridge.loggers import send_logged
    from unlap_services.bridge.publish import Publisher
    from unlap_services.bridge.replay import archived_events, recorded_cycles
    from unlap_services.cli.support.output import counted, print_notes
    from unlap_services.cli.support.process import become_service
    from unlap_services.cli.support.running import bus_url

    if cycles < 1:
        raise InputError(f"--cycles must be 1 or more, not {cycles}")
    if rate is not None and not _MIN_RATE_HZ <= rate < math.inf:
        raise InputError(f"--rate must be a number of cycles a second above 0, not {rate}")
    known = load_instrument(instrument)
    known.require_analyzer()
    if targets is not None:
        known = known.with_targets(read_targets(targets))
    keywords = reading.keywords() | {"eject_us": opt.numbers(eject_us, "--eject-us")}
    sending = recorded_cycles(files, known, cycles, sweeps, keywords)
    first = next(sending)
    print_notes(note for acquisition in first.acquisitions for note in acquisition.data.notes)
    archived = first.origin is not None
    events = archived_events(files, known.name) if archived else []
    with closing(Bus.connect(bus_url(redis, data))) as bus:
        bus.reach()
        stop = become_service("replay", log_format)
        send_logged(bus, known, Path(instrument).parent)
        for event in events:
            send_event(bus, event, archived=True)
        with Publisher(bus, known, stop, "replay") as publisher:
            publisher.publish_all(itertools.chain([first], sending), rate)
            publisher.await_replicas()
    sent = publisher.taken
    if stop.is_set():
        planned = f" of {cycles}" if cycles > 1 else ""
        raise UnlapError(f"stopped after {sent}{planned} cycles")
    print(f"Sent {counted(sent, 'cycle')} of {known.name} as run {publisher.run}.")
    if archived:
        print("Cycles that the history already holds under this name are not added again.")
