"""Advises which condition to add when ions stay unconfirmed."""

from collections.abc import Sequence

import numpy as np

from unlap.laps.tables import PeakTables
from unlap.model.assignment import Advice
from unlap.model.constants import GOLDEN_FRACTION
from unlap.model.ion import Ion
from unlap.model.law import EDGE

_TRIALS, _BLIND_TRIALS = 48, 5  # so many ejection times are tried, or so many where no ion was matched
_CLEAR_WIDTHS = 2.0  # peaks so many widths apart are resolved
_MIN_LAPS = 10  # the trials give the heaviest ion at least about so many laps
_TRIAL_RANGE = (0.6, 1.3)  # as shares of the longest ejection time so far


def advise(tables: PeakTables, ions: Sequence[Ion]) -> Advice | None:
    """Find the ejection time at which most unconfirmed ions fly a new lap, clear of all other peaks."""
    law, ejects_us = tables.analyzer.law, tables.measured.ejects_us
    doubtful = [i for i, ion in enumerate(ions) if ion.status == "unconfirmed"]
    if law.b_us == 0 or not (doubtful or (not ions and tables.peaks.size)):
        return None
    longest_us = max(float(ejects_us.max()), _MIN_LAPS * float(law.period_us(tables.analyzer.mz_range[1])))
    # Uneven steps, since two times in a simple ratio have aliases in common.
    shares = np.interp(np.arange(1, _TRIALS + 1) * GOLDEN_FRACTION % 1, (0, 1), _TRIAL_RANGE)
    trials_us = np.round(longest_us * shares, 2)
    if not doubtful:
        apart_us = np.abs(trials_us[:_BLIND_TRIALS, None] - ejects_us).min(axis=1)
        eject_us = float(trials_us[apart_us.argmax()])
        return Advice(eject_us, f"No ion could be matched. Add a condition, such as eject_us = {eject_us:g}.")
    listed = [ion.exact_mz or ion.mz for ion in ions]
    present = [i for i, ion in enumerate(ions) if ion.status != "absent"]
    rivals = {rival.mz for i in doubtful for rival in ions[i].rivals if rival.formula is None}
    mz = np.array([listed[i] for i in present] + sorted(rivals))
    times = law.arrival_us(mz, trials_us[:, None])
    order, trial = times.argsort(axis=1), np.arange(_TRIALS)[:, None]
    ordered, gaps = times[trial, order], np.full((_TRIALS, mz.size + 1), np.inf)
    gaps[:, 1:-1] = ordered[:, 1:] - ordered[:, :-1]
    room = np.empty_like(times)
    room[trial, order] = np.minimum(gaps[:, :-1], gaps[:, 1:])
    columns = np.searchsorted(present, doubtful)
    width_us = tables.measured.usual_width_us
    settled = room[:, columns] > _CLEAR_WIDTHS * width_us
    settled &= ~law.meets_switch(mz[columns], trials_us[:, None], EDGE)
    laps, flown = law.lap(mz[columns], trials_us[:, None]), law.lap(mz[columns], ejects_us[:, None])
    settled &= (laps[:, None] != flown).all(axis=1)
    best = int(settled.sum(axis=1).argmax())
    if not (count := int(settled[best].sum())):
        return None
    eject_us = float(trials_us[best])
    text = f"Add a condition with eject_us = {eject_us:g}: there {count} of the {len(doubtful)} unconfirmed "
    return Advice(eject_us, text + "ions would stand clear of the dead zone and of every ion listed.")
