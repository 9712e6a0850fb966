"""`unlap mark` marks a standard, a blank or a closure in the history, or leaves one out of the fluxes."""

from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from unlap.model.errors import InputError
from unlap.model.times import iso_time, parse_duration, parse_time
from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import plain
from unlap_services.cli.support.running import choose_instrument, running_bus

if TYPE_CHECKING:
    from unlap.model.marks import Exclusion


def mark(
    kind: Annotated[
        Literal[
            "standard", "blank", "closure", "end", "cancel", "injection", "no-injection", "exclude", "include"
        ],
        Parameter(help="What to mark."),
    ],
    /,
    *,
    start: opt.When = None,
    for_: Annotated[
        str | None, Parameter(help="How long: 90s, 30m. By default its length_s, or until `unlap mark end`.")
    ] = None,
    chamber: Annotated[str | None, Parameter(help="A closure's chamber, if there are several.")] = None,
    other: Annotated[
        str | None, Parameter(help="Which standard, if it is one of [[standard.other]].")
    ] = None,
    reason: Annotated[str | None, Parameter(help="Why it is excluded.")] = None,
    point: Annotated[bool, Parameter(help="Exclude or include the nearest point, not the closure.")] = False,
    gas: Annotated[str | None, Parameter(help="Exclude or include this target only.")] = None,
    instrument: opt.InstrumentName = None,
    redis: opt.RunningRedis = None,
    data: opt.Data = opt.DATA,
) -> None:
    """Mark a standard, a blank or a closure, now or afterwards. `end` and `cancel` act on the one going on.

    `injection` marks one into a chromatograph, and `no-injection` takes back the one going on.
    `exclude` leaves the closure at --start out of the fluxes, or with --point or --for some of its points.
    `include` takes them back.

    Example: unlap mark standard --for 5m --data field-1
    """
    from unlap.live.bus.marks import send_exclusion, send_injection, send_mark
    from unlap.model.marks import MAX_MARK_S, check_reason

    is_exclusion = kind in ("exclude", "include")
    for option, is_misplaced in {
        "--for": for_ is not None and kind in ("end", "cancel", "injection", "no-injection"),
        "--chamber": chamber is not None and kind != "closure",
        "--other": other is not None and kind != "standard",
        "--reason": reason is not None and kind != "exclude",
        "--point": point and not is_exclusion,
        "--gas": gas is not None and not is_exclusion,
    }.items():
        if is_misplaced:
            raise InputError(f"unlap mark {kind} takes no {option}")
    why = check_reason(reason) if kind == "exclude" else ""
    time = None if start is None else parse_time(start, "--start")
    length_s = None if for_ is None else parse_duration(for_, "--for")
    with running_bus(redis, data) as bus:
        name = choose_instrument(bus.instruments(), instrument)
        if kind in ("injection", "no-injection"):
            at = iso_time(send_injection(bus, name, time, kind == "injection"), "seconds")
            print(f"Marked that {plain(name)} had {'an' if kind == 'injection' else 'no'} injection at {at}.")
            return
        if is_exclusion:
            command = send_exclusion(
                bus, name, time, why, gas or "", point or for_ is not None, length_s or 0
            )
            print(plain(_exclusion_text(command, name)))
            return
        sent = send_mark(bus, name, kind, time, length_s, chamber or other)
    at = iso_time(sent.start, "seconds")
    what = f"the standard {plain(other)}" if other else f"a {kind}"
    if kind in ("end", "cancel"):
        print(f"Whatever {plain(name)} had going on at {at} is {'ended' if kind == 'end' else 'cancelled'}.")
    elif for_ is None and sent.length_s == MAX_MARK_S:
        print(f"Marked {what} of {plain(name)} from {at} until `unlap mark end`, or for a day at most.")
    else:
        print(f"Marked {what} of {plain(name)} from {at} to {iso_time(sent.end, 'seconds')}.")


def _exclusion_text(command: "Exclusion", name: str) -> str:
    at = iso_time(command.time, "seconds")
    if command.length_s:
        what = f"The points from {at} to {iso_time(command.time + command.length_s, 'seconds')}"
    else:
        what = f"The point nearest {at}" if command.points else f"Any closure going on at {at}"
    fluxes = f"the {command.gas} fluxes" if command.gas else "the fluxes"
    return f"{what} will be {'left out of' if command.reason else 'used for'} {fluxes} of {name}."
