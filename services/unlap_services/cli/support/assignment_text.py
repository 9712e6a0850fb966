"""This module prints the result of `unlap assign` for people."""

from collections.abc import Sequence

from unlap.model.assignment import Assignment, Departure
from unlap.model.ion import Ion, Rival
from unlap.model.presentation import (
    UNCHECKED,
    echo_times_by_parent,
    echoes_of,
    ion_summary,
    mz_text,
    presentable,
    rounded,
    scale_of,
    unexplained,
)
from unlap_services.cli.support.output import plain, print_table


def print_assignment(result: Assignment, conditions: Sequence[str]) -> None:
    """Print the ions, why some are in doubt, the echoes, the departures, and what the masses rest on."""
    shown = presentable(result)
    ions, scale = shown.ions, scale_of(result)
    headings, *rows = ion_summary(result, conditions)
    if rows:
        print_table(headings, rows, text=("ion", "status", "laps", "perhaps"))
        print(f"\nLaps are for: {', '.join(conditions)}. * marks a shared peak, ! one from the dead zone.")
    for ion in ions:
        spoilt = any(peak.shared or peak.dead_zone for peak in ion.peaks)
        if ion.status != "validated" or (ion.formula and spoilt):
            print(_reason(ion))
    _print_echoes(shown)
    _print_departures(shown.departures)
    validated = sum(ion.status == "validated" for ion in ions)
    print(
        f"{validated} of {len(ions)} ions are validated at a false discovery rate of "
        f"{result.fdr * 100:g}%; {len(unexplained(shown))} peaks are unassigned."
    )
    for remark in (shown.lock, shown.advice):
        if remark is not None:
            print(plain(remark.message))
    if scale.state != "locked":  # the notes say more, but they do not go where the table goes
        print(plain(scale.message) if scale.state == "off" else UNCHECKED)


def _reason(ion: Ion) -> str:
    def name(candidate: Rival) -> str:
        return str(candidate.formula or f"m/z {rounded(candidate.mz, ion.mz_sigma, 4)}")

    rivals = ", ".join(f"{name(rival)} ({rival.probability:.0%})" for rival in ion.rivals)
    subject = ion.formula or f"m/z {mz_text(ion)}"
    return f"{subject}: {ion.reason}" + (f" Rivals: {rivals}." if rivals else "")


def _print_echoes(shown: Assignment) -> None:
    if times := echo_times_by_parent(echoes_of(shown)):
        print("\nThese peaks are taken for the detector's echoes, and not for ions:")
        rows = ((name, ", ".join(f"{tof_us:.4f}" for tof_us in found)) for name, found in times.items())
        print_table(("echo of", "tof_us"), rows, text=("echo of", "tof_us"))
        print()


def _print_departures(departures: Sequence[Departure]) -> None:
    if departures:
        print("How the analyzer departed from its instrument file:")
        for departure in departures:
            print(plain(f"  {departure.kind}: {departure.message}"))
        print()
