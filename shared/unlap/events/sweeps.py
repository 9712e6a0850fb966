"""This module goes through a run in whole sweeps, counts the ions of each, and cuts on that number."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from unlap.model.arrays import Bools, Floats, Ints
from unlap.model.counts import CountStream

_OPEN_SWEEPS = 16  # a card may write an event some sweeps late, so the last ones wait for the next batch
_MAX_WAITING = 2**20  # events; more in so few sweeps means that the sweep counter stands still
# In a list with no sweep counter, so many events stand for a sweep. That keeps a pulse's two edges together.
EVENTS_PER_GROUP = 16


@dataclass(frozen=True, slots=True)
class SweepCounts:
    """Each entry is a bin, its count in one sweep, that sweep's number, and all the ions of that sweep.

    In a sliced histogram, `per_sweep` is the mean over the slice.
    """

    bins: Ints
    counts: Floats
    sweeps: Ints
    per_sweep: Floats

    def __getitem__(self, chosen: Bools) -> "SweepCounts":
        return SweepCounts(
            self.bins[chosen], self.counts[chosen], self.sweeps[chosen], self.per_sweep[chosen]
        )


def whole_sweeps(run: CountStream) -> Iterator[SweepCounts]:
    """Yield a run's ions in order of time, in batches that split no sweep."""
    bins, counts, sweeps, seen = np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64), 0
    for new, numbers, amounts in run.batches(True):
        if numbers is None:
            numbers = (seen + np.arange(new.size)) // EVENTS_PER_GROUP * (run.order == "event")
        seen += new.size
        if not new.size:
            continue
        order = np.argsort(sweeps := np.concatenate((sweeps, numbers)), kind="stable")
        bins, sweeps = np.concatenate((bins, new))[order], sweeps[order]
        counts = np.concatenate((counts, np.broadcast_to(amounts, new.shape)))[order]
        ready = int(np.searchsorted(sweeps, sweeps[-1] - _OPEN_SWEEPS))
        if ready := ready if run.sweeps_per_slice > 1 or sweeps.size - ready < _MAX_WAITING else sweeps.size:
            yield _counted(run, bins[:ready], counts[:ready], sweeps[:ready])
            bins, counts, sweeps = bins[ready:], counts[ready:], sweeps[ready:]
    if bins.size:
        yield _counted(run, bins, counts, sweeps)


def _counted(run: CountStream, bins: Ints, counts: Floats, sweeps: Ints) -> SweepCounts:
    index = np.cumsum(np.diff(sweeps, prepend=sweeps[0]) > 0)
    ions = SweepCounts(bins, counts, sweeps, np.bincount(index, counts)[index] / run.sweeps_per_slice)
    return ions if counts.all() else ions[counts != 0]
