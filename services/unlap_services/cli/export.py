"""`unlap export` writes the history as CSV or mzML."""

from pathlib import Path
from typing import Annotated, Literal, get_args

from cyclopts import Parameter

from unlap.model.errors import InputError
from unlap.model.times import parse_duration, parse_window
from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import plain, print_json, print_notes
from unlap_services.cli.support.running import choose_instrument, open_history

Quantity = Literal["signal", "concentration", "ratio", "flux", "drift", "resolving_power", "mass_error"]
_SPREADSHEET_ROWS = 2**20  # the most that Excel and LibreOffice take
_From = Annotated[str | None, Parameter(help="An ISO 8601 time, in UTC unless it has a zone.")]


def export(
    *,
    out: Annotated[Path, Parameter(help="A .csv for the trends, or a .mzML for each cycle's ions.")],
    data: opt.Data = opt.DATA,
    instrument: Annotated[str | None, Parameter(help="Only the instrument with this name.")] = None,
    start: _From = None,
    end: _From = None,
    quantity: Annotated[Quantity | None, Parameter(help="Write only this quantity to a .csv.")] = None,
    wide: Annotated[bool, Parameter(help="A row for each time, with columns for each gas.")] = False,
    every: Annotated[str | None, Parameter(help="Means over this interval, such as 10m or 1h.")] = None,
    table: Annotated[
        Literal["points", "closures", "marks"],
        Parameter(help="What a row is: a point, a closure with its diagnostics, or a mark or note."),
    ] = "points",
    json: opt.Json = False,
) -> None:
    """Write the history as CSV or mzML, also while it is being recorded. --data may be a backup.

    Example: unlap export --data field-1 --out fluxes.csv --quantity flux
    """
    from unlap_services import export_tables as tables
    from unlap_services.cli.support.unfinished import unfinished_notes
    from unlap_services.export import export_csv, export_mzml, export_rows

    if (ending := out.suffix.lower()) not in (".csv", ".mzml"):
        raise InputError(f"{out}: its name must end in .csv or .mzML, to tell the format")
    given = {
        "--quantity": quantity,
        "--wide": wide,
        "--every": every is not None,
        "--table": table != "points",
    }
    option = next((name for name, value in given.items() if value), None)
    if option and ending != ".csv":
        raise InputError(f"{option} is for a .csv; a .mzML holds each cycle's ions")
    if table != "points" and option != "--table":
        raise InputError(f"{option} is for the points, and not for --table {table}")
    every_s = None if every is None else parse_duration(every, "--every")
    if every_s == 0:
        raise InputError("--every must be longer than 0")
    history, window = open_history(data), parse_window(start, end, "--")
    if window[0] > window[1]:
        raise InputError("--end is before --start")
    names = [name for name, _, _ in history.instruments()]
    if not names:
        raise InputError(f"{history.path}: holds no cycle yet")
    chosen = names if instrument is None else [choose_instrument(names, instrument)]
    print_notes(unfinished_notes(history, data, chosen, window))
    if ending == ".csv":
        quantities = [quantity] if quantity else get_args(Quantity)
        if table != "points":
            rows = (tables.closure_rows if table == "closures" else tables.mark_rows)(history, chosen, window)
            what, count = str(table), export_rows(out, rows)
        elif wide:
            rows = tables.wide_rows(
                history, choose_instrument(names, instrument), window, quantities, every_s
            )
            what, count = "rows", export_rows(out, rows)
        elif every_s:
            what, count = (
                "means",
                export_rows(out, tables.mean_rows(history, chosen, window, quantities, every_s)),
            )
        else:
            what, count = "points", export_csv(history, out, chosen, window, quantities)
        if count >= _SPREADSHEET_ROWS:
            print_notes([f"a spreadsheet holds only {_SPREADSHEET_ROWS} rows; --wide or --every gives fewer"])
    else:
        what, count = "cycles", export_mzml(history, out, choose_instrument(names, instrument), window)
    if json:
        print_json({"file": str(out), what: count})
    else:
        print(f"Wrote {count} {what} to {plain(str(out))}.")
