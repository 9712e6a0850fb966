"""Fits every gas in every closure of a table."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from unlap.config.monitoring import flux_factor, parse_amount
from unlap.model.arrays import Floats, number_or_none
from unlap.model.closure_table import ClosureRows, GasColumn, amount_per_m3, mole_fraction, plain_unit
from unlap.model.closures import GasPoints
from unlap.model.errors import InputError
from unlap.quantify.flux.air import dry_air_mol_m2, in_dry_air
from unlap.quantify.flux.closure import fit_closure, shared_start
from unlap.quantify.flux.noise import DENSE, neighbour_differences, robust_scatter
from unlap.quantify.flux.result import ClosureFit, Fit, Step

_MIN_POOLED = 20  # differences between neighbours, which fix a precision to about a fifth
_CURVE_POINTS = 60


@dataclass(frozen=True, slots=True)
class Flux:
    """The flux of one `gas` in one `closure`: its `value` and `sigma` in `unit`, which are None for a gap.

    Attributes:
        model: "linear" or "saturating".
        flag: "good", or what is doubtful, as docs/how-to/fluxes.md lists.
        detection_limit: The least detectable flux, in `unit`.
        points: How many points the fit rests on. `r2` is the share of their variance that it explains.
        precision: That of one point, in the concentration's unit.
        kappa_per_s: The rate at which the rise levels off, and 0 for a line.
        start_s: When the rise began. It is above 0 if the lid shut late.
        steps: The jumps, as from bubbles. `bubbles` is their sum as a mean flux over the closure, in `unit`.
        left_out_s: The times of the points that the fit rejected.

    >>> flux = unlap.chamber_fluxes(unlap.example_path("closures"), unit="umol/m2/s").fluxes[4]
    >>> flux.closure, flux.gas, round(flux.value, 1), round(flux.start_s, -1)
    ('late lid', 'CO2', 2.0, 240.0)
    """

    closure: str
    gas: str
    value: float | None
    sigma: float | None
    unit: str
    model: str
    flag: str
    detection_limit: float | None
    points: int
    r2: float | None
    precision: float | None
    kappa_per_s: float
    start_s: float
    bubbles: float
    steps: tuple[Step, ...]
    left_out_s: tuple[float, ...]

    def text(self) -> str:
        """Write the value with its sigma, to two digits of that. A gap gives nothing."""
        if self.value is None or not self.sigma:
            return ""
        digits = max(1 - int(np.floor(np.log10(self.sigma))), 0)
        return f"{self.value:.{digits}f} \u00b1 {self.sigma:.{digits}f}"


def table_fluxes(
    table: ClosureRows,
    units: Mapping[str, str],
    precisions: Mapping[str, str],
    fit: Fit,
    lag_s: float,
    wet: bool,
) -> Iterator[tuple[Flux, GasPoints]]:
    """Yield each flux with its points, in the table's order. Each closure's air must be known."""
    per_mol = {gas.name: _in_unit(gas.name, units[gas.name]) for gas in table.gases}
    sizes = {gas.name: _size(gas.name, gas.unit) for gas in table.gases}
    precision = {gas.name: _precision(table, gas, precisions.get(gas.name), lag_s) for gas in table.gases}
    for name, rows in table.closures.items():
        since_s, water = table.since_s[rows], table.air["water"][rows]
        known = ~np.isnan(water)
        water = np.interp(since_s, since_s[known], water[known]) if known.any() else np.zeros(rows.size)
        volume_l, area_m2, temperature_k, pressure_pa = (
            float(np.nanmean(table.air[key][rows]))
            for key in ("volume_l", "area_m2", "temperature_k", "pressure_pa")
        )
        air = dry_air_mol_m2(
            volume_l, area_m2, temperature_k, pressure_pa, at_closing := float(np.interp(0, since_s, water))
        )
        height_m = volume_l * 1e-3 / area_m2 * (1 - at_closing * wet)
        values, fitters = [], []
        for gas in table.gases:
            raw = gas.values[rows]
            values.append(value := in_dry_air(raw, water) if wet else raw)
            stated = precision[gas.name] if gas.name in precisions or np.isfinite(raw).sum() < DENSE else None
            fitters.append(
                partial(fit_closure, since_s, value, fit=fit, lag_s=lag_s, precision=stated, raw=raw)
            )
        start_s = shared_start(fits := [fitter() for fitter in fitters])
        for gas, value, fitter, alone in zip(table.gases, values, fitters, fits, strict=True):
            found = fitter(start_s=start_s) if start_s and not alone.start_s else alone
            factor = sizes[gas.name] * per_mol[gas.name] * (height_m if amount_per_m3(gas.unit) else air)
            flux = _flux(name, gas.name, units[gas.name], found, factor, since_s)
            yield flux, _points(gas, since_s, value, lag_s, found)


def _flux(closure: str, gas: str, unit: str, found: ClosureFit, factor: float, since_s: Floats) -> Flux:
    stepped = sum(step.size for step in found.steps)
    return Flux(
        closure,
        gas,
        number_or_none(found.value * factor),
        number_or_none(found.sigma * factor),
        unit,
        found.model,
        found.flag,
        number_or_none(found.detection_limit * factor),
        found.points,
        number_or_none(found.r2),
        number_or_none(found.precision),
        found.kappa_per_s,
        found.start_s,
        stepped * factor / (float(since_s[-1]) - found.start_s) if stepped else 0.0,
        found.steps,
        tuple(since_s[list(found.left_out)].tolist()),
    )


def _points(gas: GasColumn, since_s: Floats, value: Floats, lag_s: float, found: ClosureFit) -> GasPoints:
    omitted, shown = np.where(since_s < lag_s, "lag", "").astype(object), ~np.isnan(value)
    omitted[list(found.left_out)] = "rejected"
    corners = [found.start_s, *(step.time_s + side for step in found.steps for side in (-1e-6, 1e-6))]
    curve_s = np.sort(
        [*np.linspace(0, since_s[-1], _CURVE_POINTS), *corners] if np.isfinite(found.value) else []
    )
    measured = since_s[shown].tolist(), value[shown].tolist(), omitted[shown].tolist()
    return GasPoints(gas.name, gas.unit, *measured, curve_s.tolist(), found.curve(curve_s).tolist())


def _precision(table: ClosureRows, gas: GasColumn, text: str | None, lag_s: float) -> float | None:
    """Return the stated precision in the column's unit, or else the one that all closures show together."""
    if text is None:
        counted = ~np.isnan(gas.values) & (table.since_s >= lag_s)
        own = (rows[counted[rows]] for rows in table.closures.values())
        pooled = np.concatenate([neighbour_differences(table.since_s[at], gas.values[at]) for at in own])
        pooled = pooled[pooled != 0]  # as from a frozen reading
        return robust_scatter(pooled) if pooled.size >= _MIN_POOLED else None
    try:
        amount = parse_amount(text)
    except ValueError as error:
        raise InputError(f"the precision of {gas.name}: {error}") from None
    kind = amount_per_m3 if amount_per_m3(gas.unit) else mole_fraction
    if kind(amount.unit) is None:
        raise InputError(
            f"the precision of {gas.name} needs a unit like its column's {gas.unit}, not {text!r}"
        )
    return amount.value * _size(gas.name, amount.unit) / _size(gas.name, gas.unit)


def _size(gas: str, unit: str) -> float:
    """Return one of a concentration's unit in mol/mol, or in mol/m3 if it is an amount in a volume."""
    return mole_fraction(unit) or 1 / _in_unit(gas, f"{amount_per_m3(unit)}/m2/s")


def _in_unit(gas: str, unit: str) -> float:
    """Return one mol/m2/s in `unit`. Counted in moles, a gas needs no formula for a name."""
    try:
        return flux_factor("H+" if "mol/" in unit else f"{gas}+", plain_unit(unit))
    except ValueError as error:
        advice = '. Each gas may have its own, as in "CO2=umol/m2/s,N2O=ug N/m2/h"'
        raise InputError(f"the unit of {gas}: {str(error).replace(f'{gas}+', gas)}{advice}") from None
