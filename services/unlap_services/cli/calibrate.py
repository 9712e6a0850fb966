"""`unlap calibrate` finds the flight law."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import print_json, print_notes


def calibrate(
    *files: Annotated[Path, Parameter(help="Spectra, peak tables, a table of flights, or a sheet.")],
    targets: Annotated[
        str | None,
        Parameter(help="Ions that the sample holds: air, formulae separated by commas, or a file of them."),
    ] = None,
    eject_us: opt.EjectUs = None,
    instrument: opt.OptionalInstrument = None,
    t0_us: Annotated[float | None, Parameter(help="Hold t0 at this value.")] = None,
    t0_sigma_ns: Annotated[
        float | None, Parameter(help="The uncertainty of that t0. By default it is estimated.")
    ] = None,
    out: opt.InstrumentOut = None,
    force: Annotated[
        bool, Parameter(help="Write a law even if it misses its points or lies far from the old one.")
    ] = False,
    reading: opt.ReadFlags = opt.AS_STATED,
    json: opt.Json = False,
    plot: opt.Plot = None,
) -> None:
    """Find the flight law from peaks of known ions, a table of formula,lap,tof_us, or a two-reference sheet.

    With --targets it takes three or more ejection times, and needs no instrument file and no laps.

    Example: unlap calibrate $(unlap example) --targets air --out lab.toml
    """
    from unlap.formats.instrument_file import load_instrument
    from unlap_services.cli.support.calibration_input import calibration_of
    from unlap_services.cli.support.calibration_output import Destination, print_calibration

    known = load_instrument(instrument) if instrument else None
    destination = Destination.at(out, instrument, known, force) if out else None
    result = calibration_of(
        files,
        targets,
        opt.numbers(eject_us, "--eject-us"),
        known,
        destination.existing if destination else None,
        reading,
        {"t0_us": t0_us, "t0_sigma_ns": t0_sigma_ns},
    )
    print_notes(result.warnings)
    if plot:
        from unlap.formats.text import write_text
        from unlap.plots.calibration import calibration_page

        write_text(plot, calibration_page(result))
    try:
        if destination:  # first, so that a closed pipe cannot lose the file
            destination.write(result)
    finally:  # a law that may not be written is still shown
        if json:
            print_json(result.document())
        else:
            print_calibration(result)
