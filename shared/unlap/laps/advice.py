"""Which condition to add, when ions stay unconfirmed."""

from collections.abc import Sequence

import numpy as np

from unlap.laps.evidence import Evidence
from unlap.model.assignment import Advice, Ion
from unlap.model.law import EDGE

_TRIALS = 48
_CLEAR_WIDTHS = 2.0


def advise(evidence: Evidence, ions: Sequence[Ion]) -> Advice | None:
    """The ejection time at which the most of them stand clear, on a new lap, and apart from their rivals."""
    law = evidence.law
    doubtful = [i for i, ion in enumerate(ions) if ion.status == "unconfirmed"]
    if law.b_us == 0 or not (doubtful or (not ions and evidence.peaks.size)):
        return None
    longest_us = max(
        float(evidence.ejects_us.max()), 20 * law.b_us * float(evidence.model["root_high"][0]) / 2
    )
    # Uneven steps, since two times in a simple ratio have aliases in common.
    trials_us = np.round(longest_us * (0.6 + 0.7 * (np.arange(1, _TRIALS + 1) * 0.6180339887 % 1)), 2)
    if not doubtful:
        eject_us = float(trials_us[np.abs(trials_us[:, None] - evidence.ejects_us).min(axis=1)[:5].argmax()])
        return Advice(eject_us, f"No ion could be matched. Add a condition, such as eject_us = {eject_us:g}.")
    listed = [ion.exact_mz or ion.mz for ion in ions]
    present = [i for i, ion in enumerate(ions) if ion.status != "absent"]
    rivals = {rival.mz for i in doubtful for rival in ions[i].rivals if rival.formula is None}
    mz = np.array([listed[i] for i in present] + sorted(rivals))
    times = law.arrival_us(mz, trials_us[:, None])
    order = np.argsort(times, axis=1)
    gaps = np.diff(np.take_along_axis(times, order, axis=1), axis=1, prepend=-np.inf, append=np.inf)
    room = np.empty_like(times)
    np.put_along_axis(room, order, np.minimum(gaps[:, :-1], gaps[:, 1:]), axis=1)
    columns = np.searchsorted(present, doubtful)
    width_us = float(np.median(evidence.peaks["width"]))
    settled = room[:, columns] > _CLEAR_WIDTHS * width_us
    settled &= ~law.meets_switch(mz[columns], trials_us[:, None], EDGE)
    laps, flown = law.lap(mz[columns], trials_us[:, None]), law.lap(mz[columns], evidence.ejects_us[:, None])
    settled &= (laps[:, None] != flown).all(axis=1)
    best = int(settled.sum(axis=1).argmax())
    if not (count := int(settled[best].sum())):
        return None
    eject_us = float(trials_us[best])
    return Advice(
        eject_us,
        f"Add a condition with eject_us = {eject_us:g}: there {count} of the {len(doubtful)} unconfirmed "
        "ions would stand clear of the dead zone and of every ion listed.",
    )
