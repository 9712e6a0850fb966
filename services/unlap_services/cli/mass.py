"""`unlap mass` measures precise masses against one or two reference ions."""

from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from unlap.model.errors import InputError
from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import print_json, print_notes
from unlap_services.cli.support.placing import AS_FOUND, NO_SPECTRA, FitFlags
from unlap_services.cli.support.runs import AS_RECORDED, RunFlags, describe_runs, runs_keys


def mass(
    *files: Annotated[Path, Parameter(help="Spectra in order of time, or a table.")],
    instrument: opt.OptionalInstrument = None,
    reference: Annotated[
        str | None,
        Parameter(help="One or two ions of known mass. Point to a peak with 85Rb@22201.03 or 85Rb@tallest."),
    ] = None,
    laps: opt.Laps = None,
    eject_us: opt.EjectUs = None,
    targets: opt.Targets = None,
    nubase: opt.Nubase = None,
    times: Annotated[
        str | None,
        Parameter(help="When each file was taken, in seconds or ISO 8601. By default, at even steps."),
    ] = None,
    run_drift_ppm: Annotated[
        float | None,
        Parameter(help="The drift of flight times from run to run. By default the references show it."),
    ] = None,
    reading: opt.ReadFlags = opt.AS_STATED,
    runs: RunFlags = AS_RECORDED,
    fitting: FitFlags = AS_FOUND,
    json: opt.Json = False,
    plot: opt.FitPlot = None,
) -> None:
    """Measure masses and mass excesses against one or two reference ions, with an itemised error.

    Takes spectra in order of time, a peak table, or a table of ion,lap,tof_us,sigma_ns,condition,run_time.
    Two references, or a file with an m/z axis, need no instrument. Of a table of ion,mz,mz_sigma it gives
    the means alone.

    Example: unlap mass $(unlap example) --instrument infitof --reference CO2+
    """
    from dataclasses import replace

    from unlap.calibration.masses.means import given_masses
    from unlap.calibration.masses.measure import measure_masses
    from unlap.calibration.masses.result import Masses
    from unlap.formats.instrument_file import load_instrument
    from unlap.formats.nubase import read_nubase
    from unlap.formats.tables.flight_table import flights_of, identified_table, masses_of
    from unlap_services.cli.support import mass_input
    from unlap_services.cli.support.mass_text import print_masses

    if not files:
        raise InputError("name at least one file")
    table = identified_table(files[0], reading.part) if len(files) == 1 else None
    if table and (fitting != AS_FOUND or runs != AS_RECORDED):
        cause = NO_SPECTRA if runs == AS_RECORDED else "a table cannot be corrected, cut or summed"
        raise InputError(f"{files[0]}: {cause}")
    summed: list[Any] = []
    if table and table.find("tof") is None:
        result = Masses((reference,) if reference else (), tuple(given_masses(masses_of(table))), ())
    elif reference is None:
        raise InputError("masses from flight times need --reference, the ion whose mass is known")
    else:
        known, states = (
            load_instrument(instrument) if instrument else None,
            read_nubase(nubase) if nubase else None,
        )
        counts, data, fitted = opt.lap_counts(laps, eject_us), [], {}
        if table:
            data = flights_of(table, formulae=False, needs_laps=False)
        else:
            ejects_us = opt.numbers(eject_us, "--eject-us")
            data, summed = mass_input.read_data(files, known, ejects_us, counts is not None, reading, runs)
            fitted = mass_input.fit_keywords(data, summed, fitting)
        result = measure_masses(
            data,
            reference,
            known,
            targets=None if targets is None else mass_input.pointed_targets(targets, states),
            laps=counts,
            times_s=None if times is None else mass_input.times_s(times),
            run_drift_ppm=run_drift_ppm,
            nubase=states,
            **fitted,
        )
    result = replace(result, notes=(*(table.notes if table else ()), *result.notes))
    print_notes([*result.notes, *describe_runs(*summed)])
    if plot:
        from unlap.notebook import plot as draw

        draw(result, runs=summed).save(plot)
    if json:
        print_json(result.document() | runs_keys(summed))
    else:
        print_masses(result)
