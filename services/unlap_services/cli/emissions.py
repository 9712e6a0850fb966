"""`unlap emissions` sums the recorded fluxes over a span of time."""

from typing import Annotated

from cyclopts import Parameter

from unlap.model.errors import InputError
from unlap.model.presentation import digits
from unlap.model.times import iso_time, parse_window
from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import number, print_json, print_notes, print_table
from unlap_services.cli.support.running import choose_instrument, open_history

_HEADINGS = ("chamber", "gas", "emission", "sigma", "bubbles", "unit", "gaps", "closures", "from", "to")


def emissions(
    *,
    start: Annotated[str | None, Parameter(help="An ISO 8601 time. By default, the first closure.")] = None,
    end: Annotated[
        str | None, Parameter(help="An ISO 8601 time. By default, the end of the last closure.")
    ] = None,
    instrument: opt.InstrumentName = None,
    data: opt.Data = opt.DATA,
    json: opt.Json = False,
) -> None:
    """Sum each chamber's fluxes over a span, with the uncertainty and the share of the time that was gaps.

    Example: unlap emissions --data field-1 --start 2026-05-01 --end 2026-06-01
    """
    from unlap.live.emissions import read_emissions
    from unlap_services.cli.support.unfinished import unfinished_notes

    window, history = parse_window(start, end, "--"), open_history(data)
    if not (names := [name for name, _, _ in history.instruments()]):
        raise InputError(f"{history.path}: holds no cycle yet")
    name = choose_instrument(names, instrument)
    print_notes(unfinished_notes(history, data, [name], window))
    found = read_emissions(history, name, *window)
    if json:
        print_json({"emissions": [emission.document() for emission in found]})
    elif not found:
        print("No closure was recorded in that time.")
    else:
        rows = (
            [
                *(total.chamber, total.formula, *digits(total.value, total.sigma)),
                *(number(total.bubbles, ".2g"), total.unit, f"{total.gap_share:.1%}", str(total.closures)),
                *(iso_time(round(time), "seconds") for time in (total.start, total.end)),
            ]
            for total in found
        )
        print_table(_HEADINGS, rows, text=["chamber", "gas", "unit", "from", "to"])
