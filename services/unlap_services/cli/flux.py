"""`unlap flux` fits the fluxes of a closure table."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import number, print_json, print_notes, print_table

if TYPE_CHECKING:
    from unlap.quantify.flux.table import Flux

_Air = Annotated[
    float | None, Parameter(help="The chamber's value, for closures where the table gives none.")
]


def flux(
    table: Annotated[
        Path,
        Parameter(help="A table with the columns closure, time_s, and one such as CO2 (ppm) for each gas."),
    ],
    /,
    *,
    volume_l: _Air = None,
    area_m2: _Air = None,
    temperature_c: _Air = None,
    pressure_kpa: _Air = None,
    unit: Annotated[
        list[str] | None,
        Parameter(help='The unit of all fluxes, or of one as in "N2O=ug N/m2/h". By default, nmol/m2/s.'),
    ] = None,
    fit: Annotated[
        Literal["auto", "linear", "saturating"],
        Parameter(help="The shape of the rise. With auto, the points decide."),
    ] = "auto",
    precision: Annotated[
        list[str] | None,
        Parameter(
            help='The standard deviation of one point, as in "CO2=0.2 ppm". By default, from the scatter.'
        ),
    ] = None,
    wet: Annotated[
        bool, Parameter(help="The gases are given in moist air, so correct them for water.")
    ] = False,
    lag_s: Annotated[float, Parameter(help="Fit only the points from this time after the closing on.")] = 0.0,
    out: Annotated[Path | None, Parameter(help="Also write the fluxes to this CSV file.")] = None,
    json: opt.Json = False,
    plot: opt.Plot = None,
) -> None:
    """Fit the flux of each gas in each closure of a chamber, and say which can be used.

    Example: unlap flux $(unlap example closures) --unit CO2=umol/m2/s --plot closures.html
    """
    from unlap.closures import chamber_fluxes
    from unlap.formats.writers.csv_file import write_rows

    found = chamber_fluxes(
        table,
        volume_l=volume_l,
        area_m2=area_m2,
        unit=",".join(unit) if unit else {},
        fit=fit,
        precision=",".join(precision) if precision else None,
        wet=wet,
        lag_s=lag_s,
        temperature_c=temperature_c,
        pressure_kpa=pressure_kpa,
    )
    print_notes(found.notes)
    if plot:
        found.save_plot(plot)
    if out:
        rows = found.document()["fluxes"]
        counts = ({"steps": len(row["steps"]), "left_out": len(row.pop("left_out_s"))} for row in rows)
        rows = [row | count for row, count in zip(rows, counts, strict=True)]
        write_rows(out, [rows[0].keys(), *(row.values() for row in rows)])
    if json:
        print_json(found.document())
        return
    headings = ("closure", "gas", "flux", "unit", "limit", "model", "points", "r2", "flag", "found")
    print_table(headings, map(_row, found.fluxes), text=("closure", "gas", "unit", "model", "flag", "found"))


def _row(flux: "Flux") -> list[str]:
    found = [f"start at {flux.start_s:.0f} s"] * bool(flux.start_s)
    found += [f"step of {step.size:+.4g} at {step.time_s:.0f} s" for step in flux.steps]
    found += [f"{len(flux.left_out_s)} left out"] * bool(flux.left_out_s)
    model = "" if flux.value is None else flux.model
    fit = [number(flux.detection_limit, ".2g"), model, str(flux.points), number(flux.r2, ".3f")]
    return [flux.closure, flux.gas, flux.text(), flux.unit, *fit, flux.flag, ", ".join(found)]
