"""`unlap peaks` finds the peaks of a spectrum."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from unlap.model.errors import InputError
from unlap.model.notes import note_keys
from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import print_json, print_notes, print_peaks
from unlap_services.cli.support.placing import AS_FOUND, NO_SPECTRA, FitFlags
from unlap_services.cli.support.runs import AS_RECORDED, RunFlags, describe_runs, runs_keys


def peaks(
    *files: Annotated[Path, Parameter(help="A spectrum, or several runs to add.")],
    instrument: opt.OptionalInstrument = None,
    reading: opt.ReadFlags = opt.AS_STATED,
    fitting: FitFlags = AS_FOUND,
    runs: RunFlags = AS_RECORDED,
    json: opt.Json = False,
    plot: opt.FitPlot = None,
) -> None:
    """Find the peaks of a spectrum, or of the sum of several runs.

    Example: unlap peaks spectrum.csv --plot peaks.html
    """
    from unlap.formats.content import Centroids
    from unlap.formats.instrument_file import load_instrument
    from unlap.formats.read import read_spectrum_or_centroids
    from unlap.laps.candidates import fixed_mz
    from unlap_services.cli.support.scales import calibration_scale, with_mz_sigmas

    known = load_instrument(instrument) if instrument else None
    summed = [runs.read(files, reading)] if runs.are_needed(files) else []
    file = files[0]
    content = summed[0].spectrum if summed else read_spectrum_or_centroids(file, **reading.keywords())
    if isinstance(content, Centroids):
        if fitting != AS_FOUND:
            raise InputError(f"{file}: {NO_SPECTRA}")
        found, own_mz = content.peaks, content.mz
    else:
        found = fitting.find_peaks([content])[0]
        own_mz = (found.tof_us / content.us_per_root_mz) ** 2 if content.us_per_root_mz else None
    masses = fixed_mz(found, known) if own_mz is None else own_mz.tolist()
    rows: list[dict[str, Any]] = [row | {"mz": mz} for row, mz in zip(found.rows(), masses, strict=True)]
    by_law = known if own_mz is None else None  # a file's own m/z axis does not rest on the instrument
    rows = with_mz_sigmas(by_law, rows)
    mz_scale = calibration_scale(known, rows if by_law else ()) if any(masses) else None
    print_notes([*found.notes, *describe_runs(*summed)])
    if plot:
        from unlap.notebook import plot as draw

        draw(found, runs=summed, title=", ".join(file.name for file in files)).save(plot)
    if json:
        print_json(
            {"peaks": rows, **note_keys(found.notes), "scale": mz_scale and asdict(mz_scale)}
            | runs_keys(summed)
        )
    else:
        print_peaks(rows, mz_scale)
