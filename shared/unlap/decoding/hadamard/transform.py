"""Inverts the S-matrix by fast Hadamard transform (Harwit & Sloane, Hadamard Transform Optics, 1979).

A record is z[k] = sum_j x[j] s[k - j], and x[j] = 2 / (N + 1) sum_k z[k] (2 s[k - j] - 1). Each s[k - j]
is the parity of the register's state at k under a mask that depends only on j, so the sum is a Walsh-Hadamard
transform between two permutations.
"""

from functools import lru_cache

import numpy as np

from unlap.model.arrays import Floats, Records, kernel
from unlap.model.errors import InputError
from unlap.model.sequence import GateSequence


class Inverse:
    """This is a sequence's inverse S-matrix, to be called on a record. Each phase of a slot is done alone."""

    def __init__(self, sequence: GateSequence) -> None:
        self.slots = len(sequence)
        index = np.uint16 if sequence.bits <= 16 else np.uint32
        self._slot_of = np.zeros(self.slots + 1, index)
        self._slot_of[sequence.states] = np.arange(self.slots)
        backward = sequence.open[::-1].astype(index)
        masks = sum(
            np.roll(backward, int(self._slot_of[1 << bit]) + 1) << bit for bit in range(sequence.bits)
        )
        self._mask_of = np.asarray(masks, index)
        reverse = -np.arange(self.slots) % self.slots
        self._reversed = reverse[self._slot_of.astype(int)].astype(index), self._mask_of[reverse]

    def __call__(self, record: Floats) -> Floats:
        return self._between(record, self._slot_of, self._mask_of)

    def transposed(self, spectrum: Floats) -> Floats:
        """Multiply by the inverse's transpose, which is the inverse with time reversed."""
        return self._between(spectrum, *self._reversed)

    def _between(self, record: Floats, slot_of: Records, mask_of: Records) -> Floats:
        record = np.ascontiguousarray(record, np.float64)
        if record.ndim != 1 or not record.size or record.size % self.slots:
            raise InputError(f"a record of {record.size} bins does not fit a sequence of {self.slots} slots")
        spectrum = np.empty(record.size)
        _invert(record, slot_of, mask_of, np.empty(self.slots + 1), spectrum)
        return spectrum


@lru_cache(maxsize=8)
def inverse_of(sequence: GateSequence) -> Inverse:
    return Inverse(sequence)


@kernel
def _invert(record: Floats, slot_of: Records, mask_of: Records, work: Floats, spectrum: Floats) -> None:
    slots = mask_of.size
    phases, scale = np.uint64(record.size // slots), -2 / (slots + 1)
    for phase in range(phases):
        for state in range(slots + 1):
            work[state] = record[slot_of[state] * phases + phase]
        work[0] = 0  # the register is never all zeros
        _transform(work)
        for j in range(slots):
            spectrum[np.uint64(j) * phases + phase] = scale * work[mask_of[j]]


@kernel
def _transform(work: Floats) -> None:
    """Apply the Walsh-Hadamard transform in place, to 8 or more numbers.

    The first three stages are written out, since their strides are too short for vectors. The others go two
    at a time, which halves the passes over memory.
    """
    for start in range(0, work.size, 8):
        x = work[start : start + 8]
        a, b, c, d = _transform_4(x[0], x[1], x[2], x[3])
        e, f, g, h = _transform_4(x[4], x[5], x[6], x[7])
        x[0], x[1], x[2], x[3] = a + e, b + f, c + g, d + h
        x[4], x[5], x[6], x[7] = a - e, b - f, c - g, d - h
    stride = 8
    while 4 * stride <= work.size:
        for start in range(0, work.size, 4 * stride):
            p, q = work[start:], work[start + stride :]
            r, s = work[start + 2 * stride :], work[start + 3 * stride :]
            for i in range(stride):
                p[i], q[i], r[i], s[i] = _transform_4(p[i], q[i], r[i], s[i])
        stride *= 4
    p, q = work[:stride], work[stride:]
    for i in range(q.size):  # the last stage, if one is left over
        p[i], q[i] = p[i] + q[i], p[i] - q[i]


@kernel
def _transform_4(a: float, b: float, c: float, d: float) -> tuple[float, float, float, float]:
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)
