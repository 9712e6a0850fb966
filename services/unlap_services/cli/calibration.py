"""Commands that set an instrument up: calibrate and plan."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from unlap_services.cli import options as opt
from unlap_services.cli.output import number, print_json, print_notes, print_table

if TYPE_CHECKING:
    from unlap.masses.calibrate import Calibration

Out = Annotated[Path | None, Parameter(help="Write the instrument file, with the result in it, here.")]


def calibrate(
    file: Path,
    /,
    *,
    instrument: opt.OptionalInstrument = None,
    out: Out = None,
    json: opt.Json = False,
) -> None:
    """Fit the flight law to a table with the columns formula,lap,tof_us.

    Example: unlap calibrate $(unlap example flights) --instrument infitof --out lab.toml
    """
    from unlap.formats.find_table import read_table
    from unlap.formats.flight_table import flights_of
    from unlap.formats.instrument_file import load_instrument, save_instrument
    from unlap.masses.calibrate import calibrate as fit

    known, table = load_instrument(instrument) if instrument else None, read_table(file)
    flights = flights_of(table, formulae=True)
    with opt.blaming(file):
        result = fit(flights, known)
    print_notes([*table.notes, *result.warnings])
    if out:
        named = result.applied_to(known).model_copy(update={"name": known.name if known else out.stem[:80]})
        guessed = result.b_us > 0 and (known is None or known.analyzer is None)
        remark = "exit_fraction, dead_fraction and peak_fwhm_ns are guesses: set them for your analyzer"
        save_instrument(out, named, remark if guessed else "")
        print_notes([f"{out}: {remark}"] * guessed)
    if json:
        print_json(result.document())
    else:
        _print_calibration(result)


def plan(
    *,
    instrument: opt.InstrumentOption,
    conditions: Annotated[int, Parameter(help="How many ejection times to choose.")],
    max_us: Annotated[float, Parameter(help="The latest ejection time to allow.")],
    targets: opt.Targets = None,
    out: Out = None,
    json: opt.Json = False,
    plot: opt.Plot = None,
) -> None:
    """Choose ejection times at which every target stands clear of the others and of the dead zone.

    Example: unlap plan --instrument infitof --targets CO2+,N2O+,CH4+,O+ --conditions 3 --max-us 600
    """
    from unlap.formats.instrument_file import format_sections, load_instrument, save_instrument
    from unlap.formats.target_list import read_targets
    from unlap.laps.plan import plan as choose

    known = load_instrument(instrument)
    if targets is not None:
        known = known.with_targets(read_targets(targets))
    result = choose(known, conditions=conditions, max_us=max_us)
    planned = result.applied_to(known)
    if out:
        save_instrument(out, planned)
    if plot:
        from unlap_services.cli.plots import plot_plan

        plot_plan(plot, result)
    if json:
        print_json(result.document())
        return
    for one in result.conditions:
        print(f"{one.name}: ejection at {one.eject_us} us")
        rows = (
            (
                t.formula,
                str(t.lap),
                f"{t.tof_us:.4f}",
                f"{t.apparent_mz:.4f}",
                t.nearest or "",
                number(t.nearest_ns, "+.0f"),
            )
            for t in one.targets
        )
        print_table(("ion", "lap", "tof_us", "apparent m/z", "nearest", "ns"), rows, text=("ion", "nearest"))
        print()
    print(f"{result.aliases} other masses in the range would fall on a target in every condition.\n")
    print(format_sections({"condition": planned.document()["condition"]}), end="")


def _print_calibration(result: "Calibration") -> None:
    for name in ("a_us", "b_us", "t0_us"):
        sigma = getattr(result, f"{name}_sigma")
        print(f"{name:5} = {getattr(result, name):.9f} +- {'unknown' if sigma is None else f'{sigma:.2g}'}")
    if result.voltage_v:
        print(f"equivalent voltage: {result.voltage_v:.2f} V")
    elif result.volts_per_m2:
        print(f"equivalent voltage: {result.volts_per_m2:.2f} V times (lap_length_m)^2, a key of [analyzer]")
    rows = (
        (
            one.formula,
            str(one.lap),
            f"{one.tof_us:.4f}",
            f"{one.error_ns:+.2f}",
            f"{one.error_mda:+.3f}",
            "outlier" * one.outlier,
        )
        for one in result.residuals
    )
    print()
    print_table(("ion", "lap", "tof_us", "error ns", "error mDa", ""), rows, text=["ion"])
