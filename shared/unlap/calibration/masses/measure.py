"""`measure_masses` takes flights, spectra or a cycle, and hands them to the naming that suits them."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from unlap.calibration.masses.anchors import Setting
from unlap.calibration.masses.budget import USUAL_DRIFT_PPM, Budgeter
from unlap.calibration.masses.compare import Comparer, TimedFlight, formula_of
from unlap.calibration.masses.cycle import NoLockError, assigned_timings
from unlap.calibration.masses.inputs import Data, Inputs, read_inputs
from unlap.calibration.masses.means import measured_masses
from unlap.calibration.masses.naming import named_timings
from unlap.calibration.masses.result import INTERPOLATED, Mass, Masses
from unlap.calibration.masses.rough_law import axis_law, law_from_references, straight_law
from unlap.calibration.masses.runs import FittedRun, usual_sigma_ns
from unlap.calibration.masses.wanted import WantedIon, read_wanted
from unlap.config.instrument import Analyzer, Instrument
from unlap.config.law_errors import law_covariance, t0_sigma_us
from unlap.model.arguments import checked
from unlap.model.errors import InputError
from unlap.model.flight import Flight
from unlap.model.formula import reading_notes
from unlap.model.isomers import Nubase
from unlap.model.notes import Note

_FAR_SIGMAS = 4.0  # a mass so far from AME2020 gets a note


@checked
def measure_masses(
    data: Data | Sequence[Data] | Mapping[str, Data] | Sequence[Flight],
    reference: str | Sequence[str],
    instrument: Instrument | None = None,
    *,
    targets: Sequence[str] | None = None,
    laps: int | Sequence[int] | None = None,
    times_s: Sequence[float] | None = None,
    run_drift_ppm: float | None = None,
    nubase: Nubase | None = None,
    at_us: Sequence[float] = (),
    shape_us: Sequence[float] = (),
    correction_ppm: Sequence[float] = (),
) -> Masses:
    """Measure masses against one or two reference ions, with an itemised error. See docs/theory/masses.md.

    Args:
        data: A spectrum, its peaks or summed runs. Or several in order of time, in a list or by name in a
            dictionary. Or a cycle, or a list of flights.
        reference: One formula or two. Each may point to its peak, as in "85Rb@22201.03" or "85Rb@tallest".
        instrument: Two references, a reference that points to its peak, or an m/z axis need none.
        targets: The ions to measure, in place of the instrument's targets. They may point to their peaks too.
        laps: The lap count of all spectra, or of each. A cycle's ejection times stand in for it.
        times_s: When each spectrum was taken, in seconds. By default they are evenly spaced.
        run_drift_ppm: The drift of flight times from one run to the next. By default the references show it.
        nubase: A table from `read_nubase`, so that isomers may be written as in "101mIn".
        at_us, shape_us: Those of `find_peaks`. A time applies to each spectrum whose span holds it.
        correction_ppm: For each spectrum, the `error_ppm` of its drift correction. Summed runs bring theirs.

    >>> flights = [unlap.Flight(ion, 1000, tof_us, sigma_ns=1.0) for ion, tof_us in
    ...            [("39K", 15039.711), ("85Rb", 22201.359), ("99In", 23963.229)]]
    >>> indium = unlap.measure_masses(flights, "39K,85Rb").masses[0]
    >>> round(indium.c_tof, 5), indium.extrapolated
    (-0.74601, True)
    """
    if isinstance(targets, str):
        raise InputError(f"targets is a list of formulae, such as [{targets!r}]")
    if run_drift_ppm is not None and not 0 <= run_drift_ppm < 1e6:
        raise InputError(f"the drift between runs must be 0 or more, in ppm, not {run_drift_ppm}")
    listed = [target.formula for target in instrument.targets] if instrument and targets is None else targets
    wanted = read_wanted(
        reference.split(",") if isinstance(reference, str) else reference, listed or (), nubase
    )
    references = [one.name for one in wanted if one.is_reference]
    names = list(data) if isinstance(data, Mapping) else []
    given = list(data.values()) if isinstance(data, Mapping) else data
    items: Sequence[Data | Flight] = given if isinstance(given, Sequence) else [given]
    if not items:
        raise InputError("there is nothing to measure")
    own, runs = instrument.require_analyzer() if instrument else None, list[FittedRun]()
    if flights := [item for item in items if isinstance(item, Flight)]:
        if len(flights) < len(items) or laps is not None or times_s is not None or at_us or shape_us:
            raise InputError(
                "flights hold their own laps and times, and cannot be mixed with spectra or fitted"
            )
        flights = [replace(row, ion=_spelt(row.ion, nubase)) for row in flights]
        analyzer, is_timed = own or straight_law(1.0), all(row.time_s is not None for row in flights)
        timings, notes = _table_timings(flights, wanted, analyzer), list[str]()
    else:
        spectra = [item for item in items if not isinstance(item, Flight)]
        inputs = read_inputs(spectra, names, instrument, laps, times_s, at_us, shape_us, correction_ppm)
        is_timed = times_s is not None
        analyzer, runs, timings, notes = _name_peaks(inputs, instrument, wanted)
        notes = [*(note for run in runs for note in run.peaks.notes), *notes]
    comparer = Comparer(timings, references, analyzer.law, analyzer is own)
    covariance = law_covariance(analyzer)
    t0_us = t0_sigma_us(analyzer, float(np.median([timing.flight.tof_us for timing in timings])))
    covariance[2, 2] = t0_us**2
    budgeter = Budgeter(comparer, covariance, analyzer.lap_sigma_ppm, run_drift_ppm)
    masses = measured_masses(budgeter)
    if runs:  # a nameless peak was first called by the m/z that the law gave it
        final = {mass.ion: f"m/z {mass.mz:.5f}" for mass in masses if mass.formula is None}
        masses = [replace(mass, ion=final.get(mass.ion, mass.ion)) for mass in masses]
        timings = [
            replace(one, flight=replace(one.flight, ion=final.get(one.flight.ion, one.flight.ion)))
            for one in timings
        ]
    written = [*(one.name for one in wanted), *(row.ion for row in flights)]
    notes = [*reading_notes(written), *notes, *_mass_notes(masses)]
    notes += _assumptions(masses, budgeter, is_timed, own if analyzer is own else None)
    return Masses(
        tuple(references),
        tuple(masses),
        tuple(dict.fromkeys(notes)),
        tuple(timing.flight for timing in timings),
        {run.name: run.fit.spectrum for run in runs if run.fit},
        {run.name: run.fit.peaks_with_fit() if run.fit else run.peaks for run in runs},
    )


def _spelt(name: str, nubase: Nubase | None) -> str:
    try:
        return nubase.spell(name) if nubase else name
    except InputError:  # an ion of a table may have any name
        return name


def _table_timings(flights: list[Flight], wanted: list[WantedIon], analyzer: Analyzer) -> list[TimedFlight]:
    """Order the flights into runs: by their times, or their conditions, or as rows if a reference repeats."""
    references = [one.ion for one in wanted if one.is_reference]
    order = {condition: i for i, condition in enumerate(dict.fromkeys(row.condition for row in flights))}
    repeats = Counter((ion, row.lap) for row in flights if (ion := formula_of(row.ion)) in references)
    by_rows = len(order) == 1 and max(repeats.values(), default=0) > 1
    stated = [row.time_s for row in flights if row.time_s is not None]
    if 0 < len(stated) < len(flights):
        raise InputError("give a time for every flight, or for none")
    times = stated or [float(i if by_rows else order[row.condition]) for i, row in enumerate(flights)]
    usual_ns = usual_sigma_ns(analyzer)
    return [
        TimedFlight(row, time, row.sigma_ns or usual_ns) for row, time in zip(flights, times, strict=True)
    ]


def _name_peaks(
    inputs: Inputs, instrument: Instrument | None, wanted: list[WantedIon]
) -> tuple[Analyzer, list[FittedRun], list[TimedFlight], list[str]]:
    runs = inputs.runs
    if not any(len(run.peaks) for run in runs):
        raise InputError(f"{runs[0].name}: has no peaks")
    if inputs.axis_us:
        analyzer = axis_law(inputs.axis_us, wanted[0].ion.mz)
    elif instrument is None:
        analyzer = law_from_references(runs, wanted)
    else:
        analyzer = instrument.require_analyzer()
        if inputs.conditions and all(one.place is None for one in wanted):
            known = instrument.with_targets([one.name for one in wanted if not one.is_reference])
            references = [one.name for one in wanted if one.is_reference]
            try:
                return analyzer, runs, *assigned_timings(inputs.conditions, runs, known, references)
            except NoLockError:
                if len({run.eject_us for run in runs}) > 1:
                    raise
    return analyzer, *named_timings(runs, Setting(analyzer, wanted, inputs.axis_us))


def _mass_notes(masses: list[Mass]) -> list[Note]:
    notes = []
    for mass in masses:
        sigma_kev = math.hypot(mass.mass_excess_sigma_kev, mass.tabulated_sigma_kev or 0.0)
        if mass.excitation_kev is None and abs(mass.deviation_kev or 0.0) > _FAR_SIGMAS * sigma_kev:
            text = f"{mass.ion} lies {mass.deviation_kev:+.0f} +- {sigma_kev:.2g} keV from AME2020; "
            notes.append(
                Note("mass_differs", text + "check for another ion, an isomer or an error not budgeted")
            )
    return notes


def _assumptions(masses: list[Mass], budgeter: Budgeter, is_timed: bool, own: Analyzer | None) -> list[Note]:
    """Name each error that was assumed and matters."""
    texts, t0_us = [], math.sqrt(budgeter.covariance[2, 2])
    if not (own and (own.covariance_us2 or own.t0_sigma_ns is not None)) and any(
        mass.budget_kev.t0 > mass.budget_kev.counting / 2 for mass in masses
    ):
        texts.append(
            f"t0 is taken to be known to {t0_us:.2g} us; calibrate, state t0_sigma_ns, or use two references"
        )
    runs = len({timing.time for timing in budgeter.comparer.timings})
    if (
        budgeter.drift_is_assumed
        and runs > 1
        and any(mass.budget_kev.drift > mass.budget_kev.counting / 2 for mass in masses)
    ):
        texts.append(
            f"flight times are taken to drift by {USUAL_DRIFT_PPM:g} ppm from run to run; measure the "
            "reference before and after, or give --run-drift-ppm"
        )
    if not is_timed and any(INTERPOLATED in mass.method for mass in masses):
        texts.append(
            "the runs are taken as evenly spaced in time; --times or a column run_time says otherwise"
        )
    return [Note("error_assumed", text) for text in texts]
