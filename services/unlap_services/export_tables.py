"""This module writes the history as tables that a spreadsheet can hold."""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, fields
from typing import Any

from unlap.live.history.reader import HistoryReader
from unlap.live.history.rows import Point, Series
from unlap.model.closures import ChamberAir
from unlap.model.errors import InputError
from unlap.model.signals import STATUSES
from unlap.model.times import iso_time
from unlap.quantify.flux.result import USABLE

MAX_WIDE_SERIES = 1000  # each is read a page at a time, and a spreadsheet has 16,384 columns

Window = tuple[float, float]
Row = Sequence[object]

_DIAGNOSTICS = (
    "sigma",
    "flag",
    "status",
    "detection_limit",
    "model",
    "points",
    "r2",
    "start_s",
    "bubbles",
    "left_out",
)


def chosen_series(history: HistoryReader, instrument: str, quantities: Sequence[str]) -> list[Series]:
    return [series for series in history.series(instrument) if series.quantity in quantities]


def mean_rows(
    history: HistoryReader,
    instruments: Sequence[str],
    window: Window,
    quantities: Sequence[str],
    every_s: float,
) -> Iterator[Row]:
    """Yield the headings, and a row for each series in each interval."""
    yield (
        "time",
        "instrument",
        "formula",
        "quantity",
        "value",
        "sigma",
        "unit",
        "status",
        "flag",
        "sd",
        "points",
    )
    for name in instruments:
        for series in chosen_series(history, name, quantities):
            for time, value, sigma, *rest in _cells(history, series, window, every_s):
                yield iso_time(time), name, series.name, series.quantity, value, sigma, series.unit, *rest


def wide_rows(
    history: HistoryReader, instrument: str, window: Window, quantities: Sequence[str], every_s: float | None
) -> Iterator[Row]:
    """Yield the headings, and a row for each cycle or interval, with columns for each series.

    A cycle's row ends with the settings behind its points. A flux may rest on later ones than the rest.
    """
    if len(chosen := chosen_series(history, instrument, quantities)) > MAX_WIDE_SERIES:
        raise InputError(f"--wide takes {MAX_WIDE_SERIES} series at most, not {len(chosen)}; give --quantity")
    extras = ("sigma", "status", "flag", *(("sd", "points") if every_s else ()))
    headings = ["time"]
    for series in chosen:
        name = f"{series.name} {series.quantity}".strip()
        headings += [
            f"{name} ({series.unit})" if series.unit else name,
            *(f"{name} {more}" for more in extras),
        ]
    yield headings if every_s else [*headings, "settings"]

    def placed(place: int) -> Iterator[tuple[float, int, int, tuple[Any, ...]]]:
        """Two cycles may have one time, so each point also has its rank at that time."""
        for time, cells in itertools.groupby(_cells(history, chosen[place], window, every_s), lambda c: c[0]):
            yield from ((time, rank, place, own) for rank, own in enumerate(cells))

    width = 1 + len(extras)
    for (time, _), found in itertools.groupby(heapq.merge(*map(placed, range(len(chosen)))), lambda p: p[:2]):
        row: list[object] = [None] * (width * len(chosen))
        points = list(found)
        for _, _, place, cells in points:
            row[place * width : (place + 1) * width] = cells[1 : 1 + width]
        if not every_s:
            row.append("; ".join(dict.fromkeys(cells[-1] for *_, cells in points if cells[-1])))
        yield iso_time(time), *row


def _cells(
    history: HistoryReader, series: Series, window: Window, every_s: float | None
) -> Iterator[tuple[Any, ...]]:
    """Yield points or means: the time, value, sigma, status and flag.

    A point goes on with its limit and its settings, and a mean with its sd and count.
    """
    pages = history.points(series, *window)
    if every_s is None:
        for page in pages:
            yield from history.with_settings(series, page)
        return
    points = itertools.chain.from_iterable(pages)
    for interval, own in itertools.groupby(points, lambda point: point.time // every_s):
        yield interval * every_s, *_mean(own, series.quantity == "flux")


def _mean(points: Iterable[Point], is_flux: bool) -> Row:
    """Average the points that have a usable value, in one pass.

    Sigma is the mean of theirs, which holds also if all their error is the calibration's and so shared.
    """
    count, mean, squares, sigmas, worst = 0, 0.0, 0.0, list[float](), 0
    used, unused = set[str](), set[str]()
    for point in points:
        if point.value is None or (is_flux and point.flag not in USABLE):
            unused.add(point.flag or point.status)
            continue
        count, change = count + 1, point.value - mean
        mean += change / count
        squares += change * (point.value - mean)
        sigmas += [] if point.sigma is None else [point.sigma]
        worst = max(worst, STATUSES.index(point.status) if point.status in STATUSES else 0)
        used.add(point.flag)
    if not count:
        return None, None, "", "; ".join(sorted(unused)), None, 0
    sd = math.sqrt(squares / (count - 1)) if count > 1 else None
    sigma = sum(sigmas) / len(sigmas) if sigmas else None
    return mean, sigma, STATUSES[worst], "; ".join(sorted(used - {""})), sd, count


def closure_rows(history: HistoryReader, instruments: Sequence[str], window: Window) -> Iterator[Row]:
    """Yield the headings, and a row for each closure, with its air and columns for each gas."""
    closures = [(name, closure) for name in instruments for closure in history.closures(name, *window)]
    gases = list(dict.fromkeys((flux.gas, flux.unit) for _, closure in closures for flux in closure.fluxes))
    air = [field.name for field in fields(ChamberAir)]
    headings = ["start", "end", "instrument", "chamber", "fault", *air]
    for gas, unit in gases:
        headings += [f"{gas} flux ({unit})", *(f"{gas} {key}" for key in _DIAGNOSTICS)]
    yield headings
    for name, closure in closures:
        row: list[object] = [
            iso_time(closure.start),
            iso_time(closure.end),
            name,
            closure.chamber,
            closure.fault,
        ]
        cells = astuple(closure.air) if closure.air else [None] * len(air)
        row += ["; ".join(cell) if isinstance(cell, tuple) else cell for cell in cells]
        fluxes = {(flux.gas, flux.unit): flux for flux in closure.fluxes}
        for gas_in_unit in gases:
            row += [getattr(fluxes.get(gas_in_unit), key, None) for key in ("value", *_DIAGNOSTICS)]
        yield row


def mark_rows(history: HistoryReader, instruments: Sequence[str], window: Window) -> Iterator[Row]:
    """Yield the headings, and a row for each mark, note, and command to leave something out."""
    yield "start", "end", "instrument", "kind", "subject", "text"
    for name in instruments:
        events: list[tuple[float, float | None, str, str, str]] = [
            (mark.start, mark.end, mark.kind, mark.chamber, "scheduled" if mark.scheduled else "")
            for mark in history.marks(name, *window)
        ]
        events += [(note.time, None, "note", "", note.text) for note in history.notes(name, *window)]
        for order in history.exclusions(name, *window):
            kind = f"{'points' if order.points else 'closure'} {'left out' if order.reason else 'taken back'}"
            end = order.time + order.length_s if order.length_s else None
            events.append((order.time, end, kind, order.gas, order.reason))
        for start, end, *rest in sorted(events, key=lambda event: event[0]):
            yield iso_time(start), None if end is None else iso_time(end), name, *rest
