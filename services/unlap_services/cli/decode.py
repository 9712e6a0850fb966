"""`unlap decode` decodes a Hadamard record or a pick-up trace."""

from dataclasses import asdict
from math import hypot
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import App, Parameter

from unlap.formats.text import blaming, write_text
from unlap.model.errors import InputError
from unlap.model.notes import note_keys
from unlap.model.presentation import UNCHECKED, rounded, scale_sigma
from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import number, print_json, print_notes, print_peaks, print_table

Out = Annotated[Path | None, Parameter(help="Write the decoded spectrum, or the fit, to this CSV file.")]


def hadamard(
    file: Annotated[Path, Parameter(help="The multiplexed record.")],
    /,
    *,
    instrument: opt.InstrumentOption,
    out: Out = None,
    no_correction: Annotated[
        bool, Parameter(help="Do not correct for the gate, so its echoes stay.")
    ] = False,
    deflected: Annotated[Path | None, Parameter(help="The second detector's record.")] = None,
    condition: Annotated[
        str | None, Parameter(help="Use the sequence of the condition of this name.")
    ] = None,
    reading: opt.ReadFlags = opt.AS_STATED,
    json: opt.Json = False,
    plot: opt.Plot = None,
) -> None:
    """Demultiplex a record, correct it for the gate's fault, and find its peaks.

    Example: unlap decode hadamard record.csv --instrument ht-tof --out spectrum.csv
    """
    from unlap.decoding.hadamard.decode import decode_hadamard
    from unlap.formats.instrument_file import load_instrument
    from unlap.formats.read import read_spectrum
    from unlap.formats.writers.csv_file import write_columns
    from unlap.laps.candidates import fixed_mz
    from unlap.model.arrays import number_or_none
    from unlap_services.cli.support.scales import calibration_scale

    known, record = load_instrument(instrument), read_spectrum(file, **reading.keywords())
    if condition is not None and condition not in (entry.name for entry in known.conditions):
        raise InputError(f"{instrument}: has no condition named {condition!r}")
    known.hadamard_for(condition)
    other = read_spectrum(deflected, **reading.keywords()) if deflected else None
    with blaming(file):
        found = decode_hadamard(
            record, known, condition=condition, deflected=other, correction=not no_correction
        )
    rows = zip(found.peaks.rows(), fixed_mz(found.peaks, known), found.gains, strict=True)
    peaks = [row | {"mz": mz, "multiplex_gain": number_or_none(gain)} for row, mz, gain in rows]
    scale = calibration_scale(known, peaks) if any(peak["mz"] for peak in peaks) else None
    print_notes(found.peaks.notes)
    if out:
        write_columns(
            out, {"tof_us": found.spectrum.tof_us, record.unit: found.spectrum.values, "sigma": found.sigma}
        )
    if plot:
        from unlap_services.cli.support.plots import plot_peaks

        plot_peaks(plot, file.name, found.spectrum, found.peaks)
    if json:
        notes = note_keys(found.peaks.notes)
        print_json({"peaks": peaks, "gate": found.faults, **notes, "scale": scale and asdict(scale)})
        return
    print_peaks(peaks, scale)
    if found.faults:
        faults = (f"{name.replace('_', ' ')} {share:.1%}" for name, share in found.faults.items())
        print(f"\nThe gate: {', '.join(faults)}")


def icd(
    file: Annotated[Path, Parameter(help="The pick-up trace.")],
    /,
    *,
    instrument: opt.InstrumentOption,
    method: Annotated[
        Literal["fit", "convolve"], Parameter(help="fit is unlap's method, and convolve the published one.")
    ] = "fit",
    out: Out = None,
    multiplier: Annotated[
        Path | None,
        Parameter(help="The detector's spectrum of the same shots, whose peaks then get their laps."),
    ] = None,
    eject_us: Annotated[float | None, Parameter(help="The ejection time of --multiplier.")] = None,
    references: Annotated[
        str | None, Parameter(help="For convolve, two ions that fix the mass axis.")
    ] = None,
    window_ns: Annotated[float, Parameter(help="For convolve, half the window of the integral.")] = 288.0,
    step_ns: Annotated[float | None, Parameter(help="For convolve, the step between trial periods.")] = None,
    discriminator_v: Annotated[
        float | None, Parameter(help="For convolve, the threshold in volts. By default, the noise.")
    ] = None,
    reading: opt.ReadFlags = opt.AS_STATED,
    json: opt.Json = False,
    plot: opt.Plot = None,
) -> None:
    """Turn a pick-up trace into ions.

    Example: unlap decode icd trace.csv --instrument multum-icd --multiplier spectrum.csv --eject-us 450.3
    """
    from unlap.formats.instrument_file import load_instrument
    from unlap.formats.read import read_spectrum
    from unlap.formats.tables.target_list import read_targets
    from unlap.formats.writers.csv_file import write_columns
    from unlap_services.cli.support.scales import calibration_scale

    known, trace = load_instrument(instrument), read_spectrum(file, **reading.keywords())
    if (multiplier is None) != (eject_us is None):
        raise InputError("--multiplier and --eject-us go together")
    if method == "fit" and (references or step_ns or discriminator_v is not None):
        raise InputError("--references, --step-ns and --discriminator-v are for --method convolve")
    reference_ions = read_targets(references) if references else ()
    with blaming(file):
        if method == "fit":
            from unlap.decoding.icd.fit import fit_trace

            found = fit_trace(trace, known)
        else:
            from unlap.decoding.icd.convolve import convolve_trace

            found = convolve_trace(
                trace,
                known,
                references=reference_ions,
                window_ns=window_ns,
                step_ns=step_ns,
                discriminator_v=discriminator_v,
            )
    document, columns = found.document(), found.columns
    scale = calibration_scale(known)
    sigma_ppm = scale.sigma_ppm
    if multiplier is not None and eject_us is not None:
        from unlap.laps.extend import extend

        spectrum = read_spectrum(multiplier, **reading.keywords())
        document["ions"], columns, shown = extend(found, spectrum, eject_us, known)
        scale = shown or scale
        # An ion that is not validated keeps the trace's m/z, which no lock has corrected.
        sigma_ppm = max(sigma_ppm, scale.sigma_ppm, abs(scale.offset_ppm or 0.0))
    document["scale"] = None if references else asdict(scale)
    if not references:
        document["ions"] = [_with_total_sigma(ion, sigma_ppm) for ion in document["ions"]]
    print_notes(found.notes)
    if out:
        write_columns(out, columns)
    if plot:
        from unlap.plots.page import curves_page

        remark = scale.message if scale.state == "off" else UNCHECKED  # no lock corrects them
        write_text(
            plot, curves_page(file.name, columns, remark if "mz" in columns and not references else "")
        )
    if json:
        print_json(document)
        return
    _print_trace_ions(document["ions"], extended=multiplier is not None)
    if not references:
        others = "; an ion that is not validated rests on an unchecked one" if scale.state == "locked" else ""
        print(f"\n{scale.message}{others}")
    if found.pulse:
        shape = ", ".join(f"{key} {value:.3g}" for key, value in found.pulse.items())
        print(f"\nThe strongest ion's pulses: {shape}")


def _with_total_sigma(ion: dict[str, Any], sigma_ppm: float) -> dict[str, Any]:
    """Add the calibration's uncertainty to a period's. An ion that was validated has it already."""
    if ion.get("status") == "validated":
        return ion
    whole = hypot(ion["mz_sigma"], scale_sigma(ion["mz"], sigma_ppm))
    return ion | {"mz_sigma": whole, "mz_fit_sigma": ion["mz_sigma"]}


def _print_trace_ions(ions: list[dict[str, Any]], *, extended: bool) -> None:
    forms = {"intensity": ".1f"}
    if extended:
        forms |= {"lap": "d", "tof_us": ".4f", "status": "s"}
    rows = (
        [rounded(ion[key], ion["mz_sigma"], 6, 2) for key in ("mz", "mz_sigma")]
        + [rounded(ion["period_us"], ion["period_us"] * _fit_share(ion) / 2, 6, 2)]
        + [number(ion[key], form) for key, form in forms.items()]
        for ion in ions
    )
    print_table(["mz", "mz_sigma", "period_us", *forms], rows)


def _fit_share(ion: dict[str, Any]) -> float:
    return float(ion.get("mz_fit_sigma") or ion["mz_sigma"] or 0) / float(ion["mz"])


app = App(
    name="decode",
    help="Decode a Hadamard record or a pick-up trace.\n\n"
    "Example: unlap decode hadamard record.csv --instrument ht-tof",
)
app.command(hadamard)
app.command(icd)
