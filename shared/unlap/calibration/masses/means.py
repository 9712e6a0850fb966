"""Gathers each ion's measurements into its mass, mass excess and excitation energy."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unlap.calibration.masses.budget import Budgeter
from unlap.calibration.masses.compare import MassComparison, Slopes, formula_of
from unlap.calibration.masses.result import OTHER_LAPS, ErrorBudget, Mass, Measurement
from unlap.model.formula import ELECTRON_U, KEV_PER_U, Formula
from unlap.published.schury import birge_mean


def measured_masses(budgeter: Budgeter) -> list[Mass]:
    """Return the mass of each ion that is no reference."""
    comparer = budgeter.comparer
    comparisons: dict[Formula | str, list[MassComparison]] = defaultdict(list)
    for row, timing in enumerate(comparer.timings):
        if (ion := formula_of(timing.flight.ion) or timing.flight.ion) not in comparer.references:
            comparisons[ion].append(comparer.compare(row))
    means = {}
    for ion, found in comparisons.items():
        kinds = [[one for one in found if (one.method == OTHER_LAPS) == other] for other in (False, True)]
        means[ion] = min((_mean(used, budgeter) for used in kinds if used), key=lambda mean: mean[0].mz_sigma)
    masses = [_with_excitation(ion, means, budgeter) for ion in means]
    return sorted(masses, key=lambda mass: mass.mz)


def given_masses(rows: Sequence[tuple[str, str, float, float]]) -> list[Mass]:
    """Return the means of masses measured elsewhere, each given as ion, condition, m/z and uncertainty."""
    measurements = defaultdict(list)
    for ion, condition, mz, sigma in rows:
        measurements[ion].append(Measurement(condition, mz, sigma))
    masses = []
    for ion, used in measurements.items():
        mz, sigma, ratio = birge_mean([row.mz for row in used], [row.mz_sigma for row in used])
        charge = _charge(ion, 1)
        masses.append(_mass(ion, charge, mz, ErrorBudget(sigma * abs(charge) * KEV_PER_U), ratio, used, 0.0))
    return masses


def _charge(name: str, sign: int) -> int:
    return ion.charge if (ion := formula_of(name)) else sign


def _mean(used: list[MassComparison], budgeter: Budgeter) -> tuple[Mass, Slopes]:
    comparer, measurements = budgeter.comparer, []
    for one in used:
        flight, own = comparer.timings[one.row].flight, budgeter.budget(one.slopes, 2 * one.mz)
        sigma = math.hypot(own.counting, own.drift)
        measurements.append(
            Measurement(flight.condition, one.mz, sigma, one.method, flight.tof_us, flight.lap, one.c_tof)
        )
    sigmas = np.array([row.mz_sigma for row in measurements])
    mz, _, ratio = birge_mean([row.mz for row in measurements], sigmas)
    weights = (sigmas.min() / sigmas) ** 2 / np.sum((sigmas.min() / sigmas) ** 2)
    slopes = Slopes.sum(zip(weights.tolist(), (one.slopes for one in used), strict=True))
    name = comparer.timings[used[0].row].flight.ion
    charge = _charge(name, 1 if comparer.references[0].charge > 0 else -1)
    budget = _scaled(budgeter.budget(slopes, 2 * mz * abs(charge) * KEV_PER_U), ratio)
    systematic_ppm = budgeter.lap_sigma_ppm if used[0].method == OTHER_LAPS else 0.0
    mass = _mass(name, charge, mz, budget, ratio, measurements, systematic_ppm)
    if used[0].c_tof is not None:
        first, second = (math.sqrt(ion.mz) for ion in comparer.references)
        kev_per_c = 2 * math.sqrt(mz) * abs((first - second) * charge) * KEV_PER_U
        c_tof = (math.sqrt(mz) - (first + second) / 2) / (first - second)
        mass = replace(mass, c_tof=c_tof, c_tof_sigma=replace(budget, reference=0.0).total / kev_per_c)
    return mass, slopes


def _scaled(budget: ErrorBudget, birge_ratio: float | None) -> ErrorBudget:
    factor = max(birge_ratio or 1.0, 1.0)
    return replace(budget, counting=budget.counting * factor, drift=budget.drift * factor)


def _mass(
    name: str,
    charge: int,
    mz: float,
    budget: ErrorBudget,
    ratio: float | None,
    used: list[Measurement],
    systematic_ppm: float,
) -> Mass:
    ion, atoms_u = formula_of(name), mz * abs(charge) + charge * ELECTRON_U
    return Mass(
        ion=name,
        mz=mz,
        mz_sigma=budget.total / abs(charge) / KEV_PER_U,
        birge_ratio=ratio,
        method=" and ".join(sorted({row.method for row in used})),
        systematic_ppm=systematic_ppm,
        error_ppm=(mz / ion.mz - 1) * 1e6 if ion else None,
        measurements=used,
        formula=name if ion else None,
        mass_excess_kev=(atoms_u - (ion.mass_number if ion else round(atoms_u))) * KEV_PER_U,
        mass_excess_sigma_kev=budget.total,
        budget_kev=budget,
        deviation_kev=(atoms_u - ion.mass_u) * KEV_PER_U if ion else None,
        tabulated_sigma_kev=ion.mass_sigma_u * KEV_PER_U if ion else None,
        extrapolated=bool(ion and ion.extrapolated),
    )


def _with_excitation(
    ion: Formula | str, means: dict[Formula | str, tuple[Mass, Slopes]], budgeter: Budgeter
) -> Mass:
    """Set an isomer against its ground state: the measured one or a reference, or else the tabulated one."""
    mass, slopes = means[ion]
    if isinstance(ion, str) or not ion.excitation_kev:
        return mass
    ground, references = replace(ion, excitation_kev=0.0), budgeter.comparer.references
    ground_mz, ratio, ground_sigma_kev = ground.mz, mass.birge_ratio or 1.0, 0.0
    if ground in means:
        measured, ground_slopes = means[ground]
        ground_mz, ratio = measured.mz, max(ratio, measured.birge_ratio or 1.0)
    elif ground in references:
        ground_slopes = Slopes({}, {references.index(ground): 1.0})
    else:
        ground_slopes, ground_sigma_kev = Slopes({}, {}), ground.mass_sigma_u * KEV_PER_U
    kev = abs(ion.charge) * KEV_PER_U
    difference = Slopes.sum([(mass.mz, slopes), (-ground_mz, ground_slopes)])
    sigma_kev = math.hypot(_scaled(budgeter.budget(difference, 2 * kev), ratio).total, ground_sigma_kev)
    return replace(mass, excitation_kev=(mass.mz - ground_mz) * kev, excitation_sigma_kev=sigma_kev)
