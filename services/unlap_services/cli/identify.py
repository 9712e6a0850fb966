"""`unlap identify` names the isobars of one spectrum."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from unlap.model.errors import InputError
from unlap.model.presentation import plus_minus, rounded, signed
from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import number, print_json, print_notes, print_table
from unlap_services.cli.support.placing import AS_FOUND, NO_SPECTRA, FitFlags
from unlap_services.cli.support.runs import AS_RECORDED, RunFlags, describe_runs, runs_keys

if TYPE_CHECKING:
    from unlap.identification.isobars.result import Identification

_SHOWN, _LEAST_SHOWN = 4, 0.02  # the table's candidates for one peak; the JSON has more


def identify(
    *files: Annotated[Path, Parameter(help="A spectrum, a peak table, or several runs to add.")],
    instrument: opt.OptionalInstrument = None,
    laps: Annotated[int | None, Parameter(help="The lap count of the isobars.")] = None,
    known: Annotated[
        str | None,
        Parameter(help="The tallest peak's formula, or formulae with their peaks' times: 99Ag@23961.8."),
    ] = None,
    targets: opt.Targets = None,
    elements: Annotated[
        str | None, Parameter(help="The elements of the production target and the buffer gas: La,C,He.")
    ] = None,
    nubase: opt.Nubase = None,
    drift_ppm: Annotated[
        float, Parameter(help="How far the flight times may have drifted since the calibration.")
    ] = 200.0,
    reading: opt.ReadFlags = opt.AS_STATED,
    runs: RunFlags = AS_RECORDED,
    fitting: FitFlags = AS_FOUND,
    json: opt.Json = False,
    plot: opt.FitPlot = None,
) -> None:
    """Rank the nuclides, molecules and ions from other laps that each peak of a spectrum could be.

    Several files are runs, which are aligned and added. A file with an m/z axis needs no instrument.
    --targets lists the species that you expect, and others stay possible.

    Example: unlap identify run455.csv --instrument isoltrap.toml --laps 1000
    """
    from unlap.formats.instrument_file import load_instrument
    from unlap.formats.nubase import read_nubase
    from unlap.formats.read import read
    from unlap.formats.tables.target_list import read_targets
    from unlap.identification.isobars.identify import identify as name_peaks
    from unlap.identification.isobars.known import parse_known
    from unlap.model.spectrum import Spectrum

    described = load_instrument(instrument) if instrument else None
    table = read_nubase(nubase) if nubase else None
    expected = None if targets is None else read_targets(targets, table)
    summed = [runs.read(files, reading)] if runs.are_needed(files) else []
    spectrum = summed[0].spectrum if summed else read(files[0], **reading.keywords())
    if isinstance(spectrum, list):
        if len(spectrum) > 1:
            raise InputError(f"{files[0]}: has {len(spectrum)} conditions, and naming takes one spectrum")
        spectrum = spectrum[0].data
    if not isinstance(spectrum, Spectrum) and fitting != AS_FOUND:
        raise InputError(f"{files[0]}: {NO_SPECTRA}")
    result = name_peaks(
        spectrum,
        described,
        laps=laps,
        known=parse_known(known),
        targets=expected,
        elements=elements,
        nubase=table,
        drift_ppm=drift_ppm,
        peaks=fitting.find_peaks([spectrum])[0] if isinstance(spectrum, Spectrum) else None,
    )
    print_notes([*result.notes, *describe_runs(*summed)])
    if plot:
        from unlap.notebook import plot as draw

        draw(result, runs=summed, title=", ".join(file.name for file in files)).save(plot)
    if json:
        print_json(result.document() | runs_keys(summed))
    else:
        _print_names(result)


def _print_names(result: "Identification") -> None:
    rows = []
    for peak in result.peaks:
        shown = [
            c for at, c in enumerate(peak.candidates[:_SHOWN]) if c.probability >= _LEAST_SHOWN or not at
        ]
        lines: list[tuple[str, ...]] = [
            (
                *(c.formula, _probability(c.probability), str(c.lap), f"{c.mz:.6f}"),
                *(signed(c.error_kev, c.sigma_kev), rounded(c.sigma_kev, c.sigma_kev, 3, 2)),
                "extrapolated mass" if c.extrapolated else "",
            )
            for c in shown
        ]
        if peak.unknown_probability >= _LEAST_SHOWN or not lines:
            at = sum(c.probability > peak.unknown_probability for c in shown)
            lines.insert(at, ("not listed", _probability(peak.unknown_probability), *[""] * 5))
        own = (f"{peak.tof_us:.4f}", number(peak.intensity, ".0f"), peak.status)
        rows += [(*(own if at == 0 else [""] * len(own)), *line) for at, line in enumerate(lines)]
    headings = ("tof_us", "intensity", "status", "ion", "probability", "lap", "m/z", "error keV", "+-", "")
    print_table(headings, rows, text=("status", "ion", ""))
    if result.tie:
        print("\nThese patterns tie. The errors above are under the first.\n")
        patterns = (
            (
                _probability(p.probability),
                f"{p.drift_ppm:+.1f}",
                "  ".join(_names(p.formulae, p.laps, result.laps)),
            )
            for p in result.patterns
        )
        print_table(
            ("probability", "drift ppm", "peaks in order of time"), patterns, text=["peaks in order of time"]
        )
    elif result.patterns:
        drift = plus_minus(result.patterns[0].drift_ppm, result.patterns[0].drift_sigma_ppm)
        print(f"\nThe errors are for a drift of {drift} ppm in flight time.")


def _names(formulae: tuple[str | None, ...], laps: tuple[int | None, ...], stated: int) -> list[str]:
    pairs = zip(formulae, laps, strict=True)
    return [(formula or "?") + ("" if lap in (stated, None) else f"(lap {lap})") for formula, lap in pairs]


def _probability(value: float) -> str:
    return f"{value:.3f}" if value < 0.9995 else ">0.999"
