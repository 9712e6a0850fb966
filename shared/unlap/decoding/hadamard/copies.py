"""Builds the least-squares problem of a gate's fault, from the few bins that the ions and their echoes fill.

A term of the fault adds copies of the ions to the spectrum: one at each lag, scaled by the term's spike
there, and smeared over the part of the gate's pulse that the term acts in.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from unlap.model.arrays import Bools, Floats, Ints, kernel

_RIDGE = 1e-3  # of the deconvolution, relative to its normal matrix's diagonal; chosen on simulated records


class _Landed(NamedTuple):
    """These are linked lists of the entries of `Copies.places` that lie in each bin."""

    last: Ints  # by bin; -1 for none
    earlier: Ints  # by entry, with its lag and its source in the next two columns


class Copies:
    """This is the design matrix, with a column for each term and part. Only the `far` bins are fitted.

    The ions lie in the bins `starts`. `edges` divide the pulse into parts, and `shifts` are the lags in bins.
    """

    def __init__(self, starts: Ints, edges: Ints, shifts: Ints, spikes: Floats, far: Bools) -> None:
        self.spikes, self.far, self.parts = spikes, far, edges.size - 1
        sources, source_of = np.unique(
            (starts[:, None] + np.arange(edges[-1])) % far.size, return_inverse=True
        )
        self._cells = source_of * self.parts + np.repeat(np.arange(self.parts), np.diff(edges))
        self.places = (shifts[:, None] + sources) % far.size  # by lag and source
        self.smeared = np.zeros((sources.size, self.parts))

    def fill(self, amounts: Floats) -> None:
        """Set the amount of ions at each of the starts."""
        each = np.repeat(amounts, self._cells.shape[1])
        self.smeared[:] = np.bincount(self._cells.ravel(), each, self.smeared.size).reshape(-1, self.parts)

    def gram(self) -> Floats:
        """Return the product of each column with each."""
        (terms, lags), parts = self.spikes.shape, self.parts
        half = np.zeros((parts, parts, lags, lags))
        landed = _Landed(np.full(self.far.size, -1), np.empty((self.places.size, 3), np.int64))
        _overlaps(self.places, self.smeared, self.far, landed, half)
        gram = (self.spikes @ half @ self.spikes.T).transpose(2, 0, 3, 1).reshape(terms * parts, -1)
        return np.asarray(gram + gram.T)

    def moments(self, spectrum: Floats) -> Floats:
        """Return the product of each column with the spectrum."""
        return np.ravel(self.spikes @ ((spectrum * self.far)[self.places] @ self.smeared))

    def echoes(self, sizes: Floats) -> Floats:
        """Return the sum of the columns times their sizes, in all bins."""
        added = self.spikes.T @ sizes.reshape(-1, self.parts) @ self.smeared.T
        return np.asarray(np.bincount(self.places.ravel(), added.ravel(), self.far.size), float)


def deconvolution(support: Bools, pulse_bins: int) -> tuple[Ints, Callable[[Floats], Floats]]:
    """Return the flight times that the peaks may hold, and a function from a spectrum to the ions at each.

    It undoes the smearing over the gate's pulse, by ridge regression. The `support` must leave a gap.
    """
    size, starts = support.size, np.flatnonzero(support)
    starts = starts[support[(starts + pulse_bins // 2) % size] & support[(starts + pulse_bins - 1) % size]]
    if not starts.size:
        return starts, np.asarray
    # Counted from the widest gap, only neighbours in the list overlap, so the normal matrix is banded.
    starts = np.roll(starts, -int(np.diff(starts, prepend=starts[-1] - size).argmax()))
    following = np.arange(min(pulse_bins, starts.size))[:, None] + np.arange(starts.size)
    apart = (starts.take(following, mode="clip") - starts) % size
    bands = np.maximum(pulse_bins - apart, 0.0)
    bands[0] += _RIDGE * pulse_bins
    factor = linalg.cholesky_banded(bands, lower=True, check_finite=False)
    covered = (starts[:, None] + np.arange(pulse_bins)) % size
    return starts, lambda spectrum: linalg.lapack.dpbtrs(factor, spectrum[covered].sum(axis=1), lower=1)[0]


@kernel
def _overlaps(places: Ints, smeared: Floats, far: Bools, landed: _Landed, half: Floats) -> None:
    """Sum the products of copies that land in the same far bin. `half` and its transpose add up to all."""
    last, earlier, count = landed.last, landed.earlier, 0
    for lag in range(places.shape[0]):
        for source in range(places.shape[1]):
            place = places[lag, source]
            if not far[place]:
                continue
            earlier[count, 0], earlier[count, 1], earlier[count, 2] = last[place], lag, source
            last[place] = other = count
            share = 0.5  # of a copy's product with itself
            while other >= 0:
                for p in range(smeared.shape[1]):
                    for q in range(smeared.shape[1]):
                        product = share * smeared[source, p] * smeared[earlier[other, 2], q]
                        half[p, q, lag, earlier[other, 1]] += product
                other, share = earlier[other, 0], 1.0
            count += 1
