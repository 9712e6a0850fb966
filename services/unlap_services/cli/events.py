"""`unlap events` shows the drift of runs and their space charge, and writes their sum."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from unlap.model.presentation import plus_minus
from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import print_json, print_notes, print_table, time_cells
from unlap_services.cli.support.runs import AS_RECORDED, RunFlags, describe_runs

if TYPE_CHECKING:
    from unlap.events.result import SpaceCharge


def events(
    *files: Annotated[Path, Parameter(help="Event lists or histograms, one for each run.")],
    peak_us: Annotated[
        float | None,
        Parameter(help="The peak to check for space charge. By default, the one that is followed."),
    ] = None,
    out: Annotated[Path | None, Parameter(help="Write the spectrum to this CSV file.")] = None,
    runs: RunFlags = AS_RECORDED,
    reading: opt.ReadFlags = opt.AS_STATED,
    json: opt.Json = False,
    plot: opt.FitPlot = None,
) -> None:
    """Show a peak's time against the ions per sweep and its drift, and write the sum of runs.

    Example: unlap events run1.lst run2.lst --correct-drift --max-ions-per-sweep 8 --out sum.csv
    """
    from unlap.formats.writers.csv_file import write_columns
    from unlap.model.errors import InputError

    if out and any(out.resolve() == file.resolve() for file in files):
        raise InputError(f"{out}: is one of the runs, and would be overwritten; give --out another name")
    summed = runs.read(files, reading, peak_us=peak_us)
    spectrum = summed.spectrum
    if out and spectrum.us_per_root_mz:
        raise InputError(f"{out}: would lose the runs' m/z axis; give the runs themselves to peaks or mass")
    if out:
        write_columns(out, {"tof_us": spectrum.tof_us, spectrum.unit: spectrum.values})
    print_notes([*summed.notes, *describe_runs(summed)])
    if plot:
        from unlap.notebook import plot as draw

        draw(summed, title=", ".join(file.name for file in files)).save(plot)
    if json:
        print_json(summed.document())
        return
    rows = ((run.file, f"{run.ions:.9g}", f"{run.ions_left_out:.9g}") for run in summed.runs)
    print_table(("file", "ions", "left out"), rows, text=("file",))
    if summed.space_charge:
        _print_space_charge(summed.space_charge)
    else:
        print(
            "\nThere are too few ions in the peak, or too few kinds of sweep, to set its time against them."
        )


def _print_space_charge(charge: "SpaceCharge") -> None:
    print()
    rows = (
        (f"{row.ions_per_sweep:.3g}", f"{row.ions:.0f}", *time_cells(row.tof_us, row.sigma_ns))
        for row in charge.classes
    )
    print_table(("ions per sweep", "ions in the peak", "tof_us", "sigma_ns"), rows)
    print(
        f"\nThe peak moves by {plus_minus(charge.slope_ns_per_ion, charge.slope_sigma_ns_per_ion)} ns for "
        f"each further ion. An ion that flies alone arrives at {charge.tof_us:.5f} us."
    )
