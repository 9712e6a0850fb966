"""`unlap accumulate` starts, stops and shows the spectrum that accumulates over a live run."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import App, Parameter

from unlap.model.presentation import digits, plus_minus
from unlap.model.times import iso_time, parse_time
from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import counted, plain, print_json, print_notes, print_table
from unlap_services.cli.support.running import choose_instrument, open_history, running_bus

if TYPE_CHECKING:
    from unlap.live.accumulation.result import Accumulated

app = App(
    name="accumulate",
    help="Sum a live run's spectra with the drift corrected, for ions too rare to show in one cycle.\n\n"
    "Example: unlap accumulate start --data beamtime",
)
_Bound = Annotated[str | None, Parameter(help="An ISO 8601 time, in place of the accumulation's own.")]


@app.command
def start(
    *,
    time: opt.When = None,
    instrument: opt.InstrumentName = None,
    redis: opt.RunningRedis = None,
    data: opt.Data = opt.DATA,
) -> None:
    """Start the accumulated spectrum anew. The counts of earlier ones are kept.

    Example: unlap accumulate start --data beamtime
    """
    print(f"The spectrum of {_send('start', time, instrument, redis, data, 'from')}.")


@app.command
def stop(
    *,
    time: opt.When = None,
    instrument: opt.InstrumentName = None,
    redis: opt.RunningRedis = None,
    data: opt.Data = opt.DATA,
) -> None:
    """Stop adding cycles. The spectrum can still be shown.

    Example: unlap accumulate stop --data beamtime
    """
    print(f"The spectrum of {_send('stop', time, instrument, redis, data, 'until')}.")


def _send(
    kind: Literal["start", "stop"],
    time: str | None,
    instrument: str | None,
    redis: str | None,
    data: Path,
    word: str,
) -> str:
    from unlap.live.bus.marks import send_accumulate

    at = None if time is None else parse_time(time, "--time")
    with running_bus(redis, data) as bus:
        sent = send_accumulate(bus, name := choose_instrument(bus.instruments(), instrument), kind, at)
    return f"{plain(name)} accumulates {word} {iso_time(sent, 'seconds')}"


@app.command
def show(
    *,
    ion: Annotated[
        str | None, Parameter(help="The ion to weigh. By default, the rarest with a name.")
    ] = None,
    reference: Annotated[
        str | None, Parameter(help="The reference ion. By default, the tallest peak with a name.")
    ] = None,
    known: Annotated[str | None, Parameter(help="The formula of the tallest peak.")] = None,
    laps: Annotated[int | None, Parameter(help="The isobars' lap count, if nothing else tells it.")] = None,
    condition: Annotated[
        str | None, Parameter(help="The condition to show. By default, the one with the latest ejection.")
    ] = None,
    start: _Bound = None,
    end: _Bound = None,
    out: Annotated[Path | None, Parameter(help="Write the spectrum to this CSV file.")] = None,
    instrument: opt.InstrumentName = None,
    data: opt.Data = opt.DATA,
    json: opt.Json = False,
) -> None:
    """Show the named peaks with their counts and rates, and one ion's mass. --data may be a backup.

    Example: unlap accumulate show --data beamtime --ion 99In --reference 80Sr19F
    """
    from unlap.formats.writers.csv_file import write_columns
    from unlap.live.accumulation.read import read_accumulated
    from unlap.model.errors import InputError

    open_history(data)
    if out and out.suffix.lower() != ".csv":
        raise InputError(f"{out}: its name must end in .csv")
    result = read_accumulated(
        data,
        instrument,
        condition=condition,
        start=start,
        end=end,
        ion=ion,
        reference=reference,
        known=known,
        laps=laps,
    )
    if out:
        write_columns(out, {"tof_us": result.spectrum.tof_us, "counts": result.spectrum.values})
    print_notes(result.notes)
    if json:
        print_json(result.document())
    else:
        _print(result)


def _print(result: "Accumulated") -> None:
    span = f"from {iso_time(result.first, 'seconds')} to {iso_time(result.last, 'seconds')}"
    print(plain(f"{result.instrument}, {result.condition}: {counted(result.cycles, 'cycle')} {span}") + "\n")
    rows = (
        (
            *(f"{peak.tof_us:.4f}", peak.formula or "", peak.status),
            *(f"{peak.counts:.0f}", f"{peak.counts_sigma:.0f}"),
            *digits(peak.per_minute, peak.per_minute_sigma),
        )
        for peak in result.peaks
    )
    print_table(("tof_us", "ion", "status", "counts", "+-", "per minute", "+-"), rows, text=("ion", "status"))
    if result.mass:
        now = result.progress[-1]
        excess = f"{plus_minus(now.mass_excess_kev, now.sigma_kev)} keV"
        print("\n" + plain(f"The mass excess of {result.ion} against {result.reference} is {excess}."))
