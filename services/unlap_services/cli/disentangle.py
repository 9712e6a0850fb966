"""`unlap disentangle` gets masses from the shifts of peaks between two lap counts."""

from dataclasses import asdict
from typing import Annotated, Any

from cyclopts import Parameter

from unlap.model.errors import InputError
from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import print_json, print_notes, print_table


def disentangle(
    *,
    calibrant: Annotated[str, Parameter(help="The calibrant's m/z or formula.")],
    period_us: Annotated[float, Parameter(help="The time that each added lap adds to the ejection.")],
    laps: Annotated[int, Parameter(help="How many more laps the calibrant flew in the second measurement.")],
    shift_us: Annotated[
        str, Parameter(help="How far each peak moved in the window.", allow_leading_hyphen=True)
    ],
    calibrant_shift_us: Annotated[float, Parameter(help="How far a measured calibrant moved.")] = 0.0,
    extra_laps: Annotated[int, Parameter(help="Also try up to this many laps more and fewer.")] = 1,
    mz_range: Annotated[str | None, Parameter(help="Rule out masses outside LOW,HIGH.")] = None,
    max_defect: Annotated[
        float | None, Parameter(help="Rule out masses further than this from a whole number.")
    ] = None,
    third_laps: Annotated[int | None, Parameter(help="As --laps, for a third measurement.")] = None,
    third_shift_us: Annotated[
        str | None,
        Parameter(help="How far each peak moved in the third measurement.", allow_leading_hyphen=True),
    ] = None,
    targets: Annotated[str | None, Parameter(help="Rule out masses that are not on this list.")] = None,
    tolerance_ppm: Annotated[
        float, Parameter(help="How closely a mass must match the third measurement and --targets.")
    ] = 300.0,
    json: opt.Json = False,
) -> None:
    """Get masses from how far peaks move between two lap counts, with no calibration (Bergmann's method).

    Example: unlap disentangle --calibrant 210.9882 --period-us 45.556 --laps 8 --shift-us 6.83898,-3.50312
    """
    from unlap.formats.tables.target_list import read_targets
    from unlap.model.formula import ion_mz, reading_notes
    from unlap.published.bergmann import candidates

    shifts = opt.numbers(shift_us, "--shift-us") or []
    thirds = opt.numbers(third_shift_us, "--third-shift-us")
    if (third_laps is None) != (thirds is None) or (thirds and len(thirds) != len(shifts)):
        raise InputError("a third measurement needs --third-laps, and one --third-shift-us for each shift")
    if (window := opt.numbers(mz_range, "--mz-range")) and len(window) != 2:
        raise InputError("--mz-range takes LOW,HIGH")
    try:
        calibrant_mz = float(calibrant)
    except ValueError:
        calibrant_mz = ion_mz(calibrant)
    listed = None if targets is None else read_targets(targets)
    print_notes(reading_notes([calibrant, *(listed or ())]))
    tests: dict[str, Any] = {
        "most_extra": extra_laps,
        "calibrant_shift_us": calibrant_shift_us,
        "max_defect": max_defect,
    }
    tests |= {"mz_range": window, "tolerance_ppm": tolerance_ppm}
    tests["library"] = listed and [ion_mz(formula) for formula in listed]
    peaks: list[dict[str, Any]] = []
    for i, shift in enumerate(shifts):
        third = (third_laps, thirds[i]) if third_laps is not None and thirds else None
        found = candidates(shift, calibrant_mz, period_us, laps, third=third, **tests)
        left = [row.mz for row in found if row.ruled_out is None]
        mz = left[0] if len(left) == 1 else None
        peaks.append({"shift_us": shift, "mz": mz, "candidates": list(map(asdict, found))})
    if json:
        print_json({"peaks": peaks})
        return
    rows = (
        (f"{peak['shift_us']}", f"{row['extra_laps']:+d}", f"{row['mz']:.4f}", row["ruled_out"] or verdict)
        for peak in peaks
        for verdict in ["the only one left" if peak["mz"] else "possible"]
        for row in peak["candidates"]
    )
    print_table(("shift_us", "extra laps", "m/z", "verdict"), rows, text=["verdict"])
