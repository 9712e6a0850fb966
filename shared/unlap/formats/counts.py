"""Ions in their order of arrival, which give one histogram or a histogram for every so many sweeps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from unlap.model.arrays import Floats, Ints
from unlap.model.errors import InputError
from unlap.model.spectrum import Spectrum

MOST_BINS = 2**22

Batch = tuple[Ints, Ints | None, Floats | float]
"""Bins, their sweeps counted from 0 (None if not asked for, or not recorded), and the counts in each."""


def bin_ticks(first: int, last: int, tick_ns: float) -> tuple[int, float]:
    """For ticks in this span: the shift that turns one into its bin, and the first bin's middle in us."""
    shift = ((last - first) // MOST_BINS).bit_length()
    return shift, (first + (2**shift - 1) / 2) * tick_ns * 1e-3


@dataclass(frozen=True, slots=True)
class CountStream:
    """`batches(with_sweeps)` goes through the file again on each call, so that none need fit in memory."""

    place: str
    format: str
    start_us: float
    bin_ns: float
    bins: int
    batches: Callable[[bool], Iterator[Batch]]
    notes: tuple[str, ...]

    def spectrum(self) -> Spectrum:
        counts = np.zeros(self.bins)
        for bins, _, amounts in self.batches(False):
            np.add.at(counts, bins, amounts)
        return self._of(counts)

    def slices(self, sweeps: int) -> Iterator[Spectrum]:
        """Empty ones too, so that time keeps its pace.

        An event that is a little late joins the current one.
        """
        counts, current = np.zeros(self.bins), 0
        for bins, numbers, amounts in self.batches(True):
            if numbers is None:
                raise InputError(f"{self.place}: records no sweeps, so it cannot be cut into cycles")
            slices = np.maximum.accumulate(np.maximum(numbers // sweeps, current))
            for part in (
                np.split(np.arange(bins.size), np.flatnonzero(np.diff(slices)) + 1) if bins.size else ()
            ):
                while current < slices[part[0]]:
                    yield self._of(counts)
                    counts, current = np.zeros(self.bins), current + 1
                np.add.at(counts, bins[part], np.broadcast_to(amounts, bins.shape)[part])
        yield self._of(counts)

    def _of(self, counts: Floats) -> Spectrum:
        return Spectrum(self.start_us, self.bin_ns, counts, "counts", self.format, self.notes)
