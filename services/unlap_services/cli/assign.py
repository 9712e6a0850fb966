"""`unlap assign` gives each peak of a cycle its lap and m/z."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from unlap.model.errors import InputError
from unlap_services.cli.support import options as opt
from unlap_services.cli.support.assignment_text import print_assignment
from unlap_services.cli.support.output import print_json, print_notes
from unlap_services.cli.support.runs import AS_RECORDED, RunFlags, describe_runs, runs_keys


def assign(
    *files: Annotated[Path, Parameter(help="A peak table, or one spectrum for each condition.")],
    instrument: opt.InstrumentOption,
    eject_us: opt.EjectUs = None,
    laps: opt.Laps = None,
    targets: opt.Targets = None,
    fdr: Annotated[
        float | None, Parameter(help="The false discovery rate to accept. 0.01 by default.")
    ] = None,
    elements: Annotated[
        str | None, Parameter(help="Suggest formulae from these: CHNO, or C9H20N2O4.")
    ] = None,
    out: Annotated[
        Path | None, Parameter(help="Also write the ions to this .csv, .json or .mzML file.")
    ] = None,
    reading: opt.ReadFlags = opt.AS_STATED,
    runs: RunFlags = AS_RECORDED,
    json: opt.Json = False,
    plot: opt.Plot = None,
) -> None:
    """Give each peak its lap and m/z, from one peak table or from one spectrum for each condition.

    Example: unlap assign $(unlap example) --instrument infitof --targets CO2+,Ar+
    """
    from unlap.decoding.acquisition import decode
    from unlap.formats.instrument_file import load_instrument
    from unlap.formats.tables.target_list import read_targets
    from unlap.laps.assign import assign as assign_cycle
    from unlap.laps.stated_laps import at_laps
    from unlap.model.spectrum import Acquisition

    known = load_instrument(instrument)
    formulae = None if targets is None else read_targets(targets)
    times_us = opt.numbers(eject_us, "--eject-us")
    if counts := opt.lap_counts(laps, eject_us):  # the ejection times follow once the peaks are known
        counts *= len(files) if len(counts) == 1 and not runs.sum else 1
        times_us = [0.0] * len(counts)
    try:
        cycle, summed = runs.read_cycle(files, reading, known, times_us)
    except InputError as error:
        raise InputError(str(error).replace("--eject-us", "--laps") if counts else str(error)) from None
    decoded = [decode(item, known) for item in cycle]
    as_peaks = [Acquisition(item.condition, peaks) for item, (_, peaks) in zip(cycle, decoded, strict=True)]
    if counts:
        as_peaks, known = at_laps(as_peaks, known, counts)
    names = [item.condition.name for item in as_peaks]
    read_notes = dict.fromkeys(note for _, listed in decoded for note in listed.notes)
    print_notes([*read_notes, *describe_runs(*summed)])
    result = assign_cycle(as_peaks, known, targets=formulae, fdr=fdr, elements=elements)
    own_notes = [note for note in result.notes if note not in read_notes]
    if out:
        from unlap_services.cli.support.assignment_file import write_assignment

        write_assignment(out, result, [item.condition for item in as_peaks], known)
    if plot:
        from unlap.formats.text import write_text
        from unlap.plots.page import assignment_layout, html_page

        write_text(plot, html_page(assignment_layout(names, decoded, result), "unlap assign"))
    print_notes(own_notes)
    if json:
        print_json(result.document() | runs_keys(summed))
    else:
        print_assignment(result, names)
