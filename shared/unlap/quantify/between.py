"""Interpolation between the runs of a standard or a blank."""

from dataclasses import dataclass

import numpy as np

from unlap.model.arrays import Bools, Floats, Ints


@dataclass(frozen=True, slots=True, eq=False)
class Between:
    """For each series and condition, the runs on either side of some cycles, and the later one's share.

    Where only one side has a usable run, both are that run. `share` is also by cycle.
    """

    earlier: Ints
    later: Ints
    share: Floats
    apart_s: Floats
    from_earlier_s: Floats
    usable: Bools
    followed: Bools

    def sides(self, by_run: Floats) -> tuple[Floats, Floats]:
        earlier, later = (np.take_along_axis(by_run, side[None], 0)[0] for side in (self.earlier, self.later))
        return np.where(self.usable, earlier, np.nan), np.where(self.usable, later, np.nan)

    def mix(self, earlier: Floats, later: Floats) -> Floats:
        return (1 - self.share) * earlier + self.share * later

    def mix_variances(self, earlier: Floats, later: Floats) -> Floats:
        return (1 - self.share) ** 2 * earlier + self.share**2 * later


def between(time: Floats, run_time: Floats, usable: Bools) -> Between:
    """All of `time` must lie between the same two runs. `usable` is by run, series and condition."""
    index = np.arange(run_time.size)[:, None, None]
    past = (run_time <= time[0])[:, None, None]
    last = np.where(usable & past, index, -1).max(axis=0)
    first = np.where(usable & ~past, index, run_time.size).min(axis=0)
    followed = first < run_time.size
    earlier = np.where(last >= 0, last, np.where(followed, first, 0))
    later = np.where(followed, first, earlier)
    apart_s, since_s = run_time[later] - run_time[earlier], time[:, None, None] - run_time[earlier]
    share = since_s / np.where(apart_s > 0, apart_s, np.inf)
    return Between(earlier, later, share, apart_s, since_s, followed | (last >= 0), followed)


def mean_where(values: Floats, axis: int | tuple[int, ...], weights: Floats | float = 1.0) -> Floats:
    """The weighted mean of what is not NaN, and NaN where nothing is."""
    weighted = values * weights
    known = ~np.isnan(weighted)
    with np.errstate(divide="ignore", invalid="ignore"):
        total = np.sum(np.broadcast_to(weights, weighted.shape), axis, where=known)
        return np.asarray(np.sum(weighted, axis, where=known) / total)
