"""Fluxes from a table of a chamber's closures, in a file or in memory."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, get_args

import numpy as np

from unlap.formats.input_file import MemoryFile
from unlap.formats.readers import table_at
from unlap.formats.tables.closure_table import AIR_RANGES, ZERO_CELSIUS_K, holds_closures, read_closure_table
from unlap.formats.tables.table import Table
from unlap.formats.text import PathLike, write_text
from unlap.model.arguments import checked
from unlap.model.closure_table import ClosureRows
from unlap.model.errors import InputError
from unlap.model.notes import Note, note_keys
from unlap.model.tabular import Tabular, data_frame, records_frame
from unlap.plots.closures import closures_page
from unlap.quantify.flux.result import Fit
from unlap.quantify.flux.table import Flux, table_fluxes

_UNIT = "nmol/m2/s"  # as in an instrument file
_USUAL_AIR = {"temperature_k": (298.15, "25 degrees Celsius"), "pressure_pa": (101_325.0, "101.325 kPa")}


@dataclass(frozen=True)
class Fluxes(Tabular):
    """The `fluxes` of a table, closure by closure and gas by gas, with `notes` on what was assumed.

    >>> found = unlap.chamber_fluxes(unlap.example_path("closures"))
    >>> found.to_pandas().query("gas == 'CO2'")["flag"].tolist()
    ['good', 'good', 'good', 'good', 'frozen']
    >>> found.save_plot("closures.html")
    """

    fluxes: tuple[Flux, ...]
    notes: tuple[Note, ...] = ()
    _points: tuple[Any, ...] = field(default=(), repr=False, compare=False)  # each flux's `GasPoints`

    def document(self) -> dict[str, Any]:
        return {"fluxes": [asdict(flux) for flux in self.fluxes], **note_keys(self.notes)}

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row for each flux."""
        return records_frame(Flux, self.fluxes)

    def save_plot(self, path: PathLike) -> None:
        """Draw every closure with its fit, into one HTML file that works offline."""
        panels = zip(self.fluxes, self._points, strict=True)
        write_text(
            path, closures_page((flux.closure, flux.flag, _caption(flux), own) for flux, own in panels)
        )


def _caption(flux: Flux) -> str:
    return f"{flux.text()} {flux.unit}, {flux.model}" if flux.value is not None else "no flux"


@checked
def chamber_fluxes(
    table: Any,
    *,
    volume_l: float | None = None,
    area_m2: float | None = None,
    unit: str | Mapping[str, str] = _UNIT,
    fit: Fit = "auto",
    precision: str | Mapping[str, str] | None = None,
    wet: bool = False,
    lag_s: float = 0.0,
    temperature_c: float | None = None,
    pressure_kpa: float | None = None,
) -> Fluxes:
    """Fit the flux of each gas in each closure of a chamber.

    Args:
        table: A file, a DataFrame or a dictionary of columns: `closure`, `time_s`, and one such as
            `CO2 (ppm)` for each gas. docs/how-to/fluxes.md lists the optional ones.
        volume_l: With `area_m2`, `temperature_c` and `pressure_kpa`, it stands in where the table has none.
        unit: Of all fluxes, such as "umol/m2/s", or of each gas, as in {"N2O": "ug N/m2/h"}.
        fit: "auto", "linear" or "saturating".
        precision: Of one point, as in {"CO2": "0.2 ppm"}. By default, the scatter between neighbours.
        wet: The concentrations are those of moist air, and the column of water corrects them.
        lag_s: The points before this many seconds after the closing are not fitted.

    >>> table = {"closure": ["a"] * 4, "time_s": [0, 1200, 2400, 3600], "N2O (ppb)": [330, 350, 370, 390]}
    >>> found = unlap.chamber_fluxes(table, volume_l=20, area_m2=0.1, unit="ug N/m2/h")
    >>> round(found.fluxes[0].value, 2)
    13.74
    """
    if fit not in get_args(Fit):
        raise InputError(f"fit must be auto, linear or saturating, not {fit!r:.40}")
    if not 0 <= lag_s < np.inf:
        raise InputError(f"the lag must be 0 or more seconds, not {lag_s}")
    given = {
        "volume_l": volume_l,
        "area_m2": area_m2,
        "temperature_k": None if temperature_c is None else temperature_c + ZERO_CELSIUS_K,
        "pressure_pa": None if pressure_kpa is None else pressure_kpa * 1e3,
    }
    rows = _with_air(read_closure_table(_table(table)), given, wet)
    gases = [gas.name for gas in rows.gases]
    units = dict.fromkeys(gases, _UNIT) | _by_gas(unit, gases, "unit")
    precisions = {} if precision is None else _by_gas(precision, gases, "precision")
    fluxes, points = zip(*table_fluxes(rows, units, precisions, fit, lag_s, wet), strict=True)
    return Fluxes(fluxes, tuple(rows.notes), points)


def _table(table: Any) -> Table:
    if isinstance(table, str | os.PathLike):
        if (found := table_at(table, fitness=holds_closures)) is None:
            raise InputError(f"{table}: is no table; it needs the columns closure, time_s and a gas")
        return found
    try:
        text = data_frame(dict(table.items())).to_csv(index=False, lineterminator="\n")
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            "table must be a path, a DataFrame, or a dictionary of equally long columns"
        ) from None
    return MemoryFile("the table", "table.csv", text.encode()).table


def _by_gas(given: str | Mapping[str, str], gases: Sequence[str], what: str) -> dict[str, str]:
    """Read a setting for all gases, or one for each as in "CO2=0.2 ppm,CH4=1.4 ppb"."""
    if isinstance(given, str):
        parts = (part.rpartition("=") for part in given.split(","))
        pairs = sorted(
            ((gas.strip(), text.strip()) for gas, _, text in parts), key=lambda pair: bool(pair[0])
        )
    else:
        pairs = list(given.items())
    known, chosen = {gas.lower(): gas for gas in gases}, dict[str, str]()
    for gas, text in pairs:
        if (name := gas.lower().removesuffix("+")) and name not in known:
            raise InputError(f"the {what} names {gas!r:.40}, but the table's gases are {', '.join(gases)}")
        chosen |= dict.fromkeys([known[name]] if name else gases, text)
    return chosen


def _with_air(rows: ClosureRows, given: Mapping[str, float | None], wet: bool) -> ClosureRows:
    """Fill in what the table does not say of a closure's air, and note what was assumed."""
    air, notes = {key: values.copy() for key, values in rows.air.items()}, list(rows.notes)
    for key, (what, low, high) in AIR_RANGES.items():
        value, option = given.get(key), f"--{key.replace('_', '-')}"
        if value is not None and not low <= value <= high:
            raise InputError(
                f"the {what} that was given is none that a chamber can have; is it in that unit?"
            )
        lacking = [name for name, own in rows.closures.items() if np.isnan(air[key][own]).all()]
        if not lacking:
            if value is not None:
                notes.append(
                    Note("air_assumed", f"{rows.place}: its own {what} was used, and not the one given")
                )
            continue
        none = len(lacking) == len(rows.closures)
        more = f" and {len(lacking) - 1} more" * (len(lacking) > 1)
        lacks = f"{rows.place}: gives no {what}" + f" for the closure {lacking[0]!r:.60}{more}" * (not none)
        if key == "water":
            if wet:
                raise InputError(f"{lacks}, which --wet needs; add a column H2O (mmol/mol)")
            notes += [Note("air_assumed", f"{lacks}, so that air was taken to be dry")] * (not none)
            continue
        if value is None:
            if key not in _USUAL_AIR:
                raise InputError(f"{lacks}; give {option}, or a column {key}")
            value, text = _USUAL_AIR[key]
            notes.append(Note("air_assumed", f"{lacks}, so it was taken as {text}"))
        for name in lacking:
            air[key][rows.closures[name]] = value
    return replace(rows, air=air, notes=notes)
