"""Estimates a gate's fault from a record, and takes its echoes out of the spectrum.

A real gate's transmission in a slot depends on the slots before: it opens slowly, closes slowly, or
depletes the beam. Each such term is a product of shifted copies of the sequence, and for a maximal-length
sequence that inverts to a few spikes at known lags. So every peak has echoes at those lags, in sizes that
the strong peaks reveal. A steady leak only raises the baseline.
"""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy import linalg, ndimage, optimize, sparse

from unlap.decoding.hadamard.circular import convolve
from unlap.decoding.hadamard.copies import Copies, deconvolution
from unlap.decoding.hadamard.transform import inverse_of
from unlap.model.arrays import Bools, Floats, Ints
from unlap.model.constants import TINY
from unlap.model.sequence import GateSequence
from unlap.peaks.signal import median, robust_spread

_KINDS = ("slow_opening", "slow_closing", "depletion")
_OPENING, _CLOSING, _DEPLETION = range(3)

# These were chosen on simulated records.
_DECAYS, _MEMORY = (0.0, 0.25, 0.5, 0.7, 0.85), 24  # what a slot leaves of a fault, and the slots it lasts
_MIN_SPIKE, _CLEAR_SPIKE = 1.5e-3, 0.04  # a term's echoes that are fitted, and that may pass for peaks
_SEGMENTS = 4  # the parts of the gate's pulse that have a fault of their own
_ROUNDS = 12  # the most alternations between the ions and the fault
_SAME_IONS = 0.05  # the normal matrix is kept while the ions change by less than this share
_MIN_SIGMAS, _MIN_SHARE = 3.0, 1e-3  # a term's significance, and its correlation over the best term's
_RIDGE, _JOINT_RIDGE = 1e-4, 1e-9  # relative to the normal matrices' diagonals
_MIN_NOISE = 1e-100  # keeps 1 / noise^2 finite in a record that is all zeros


@dataclass(frozen=True, slots=True, eq=False)
class FaultTerms:
    """A fault is a sum of terms, each of which is a change of the transmission in every slot."""

    patterns: Floats  # by term and slot
    lags: Ints  # in slots
    spikes: Floats  # each pattern's inverse at the lags
    kinds: Ints  # indices of _KINDS


@dataclass(frozen=True, slots=True, eq=False)
class GateCorrection:
    """This is the fitted fault of a gate, and what it does."""

    echoes: Floats  # what it adds to the plain inverse
    record: Floats  # what it adds to the record
    faults: dict[str, float]  # by kind, in shares of one open slot
    rivals: Floats = field(default_factory=lambda: np.zeros(0))  # the sizes of other causes fitted with it


@lru_cache(maxsize=8)
def fault_terms(sequence: GateSequence, pulsed: bool) -> FaultTerms:
    """Build terms that each have the sign of a real fault, and decay from its cause as a real one does.

    Free terms would explain away any true peak that happens to lie at one of their lags. A `pulsed`
    gate closes within its slot, so none of it spills into the next.
    """
    gate = sequence.open.astype(float)
    history = np.array([np.roll(sequence.open, slots) for slots in range(1, min(_MEMORY, len(sequence)))])
    unchanged = np.logical_and.accumulate(history == sequence.open).sum(axis=0)  # slots since it last moved
    patterns, spikes, kinds = [], [], []
    for kept in _DECAYS:
        settling = kept**unchanged
        used = sum((1 - kept) * kept**i * earlier for i, earlier in enumerate(history))
        terms = [(-gate * settling, _OPENING), (-gate * used, _DEPLETION)]
        if not pulsed:
            terms.append(((1 - gate) * settling, _CLOSING))
        if kept:
            terms += [(-gate * (1 - used), _OPENING), (-gate * (1 - settling), _DEPLETION)]
        for pattern, kind in terms:
            inverse = inverse_of(sequence)(pattern)
            inverse -= median(inverse)
            spikes.append(sparse.csr_array(np.where(np.abs(inverse) > _MIN_SPIKE, inverse, 0)[None]))
            patterns.append(pattern.astype(np.float32))
            kinds.append(kind)
    table = sparse.vstack(spikes, "csr")
    lags = np.unique(table.indices).astype(np.int64)
    return FaultTerms(np.array(patterns), lags, table[:, lags].toarray(), np.array(kinds))


def correct(
    plain: Floats,
    sequence: GateSequence,
    pulse_bins: int,
    support: Bools,
    min_noise: float,
    rivals: Floats | None = None,
    guess: Floats | float = 0.0,
) -> GateCorrection:
    """Fit the fault to what lies outside `support`, the bins of the real peaks, and predict its echoes.

    `plain` has no baseline. Near the support a fault cannot be told from a peak's own shape.
    Each row of `rivals` is what another cause would add to `plain`. They are fitted with the gate, and left
    out of its echoes. That fit takes the ions from a `guess` of what all add, which else only saves rounds.
    """
    phases = plain.size // len(sequence)
    terms = fault_terms(sequence, pulse_bins < phases)
    edges = _segments(pulse_bins)
    lengths = np.diff(edges)
    echoes, sizes = np.zeros(plain.size) + guess, np.zeros(len(terms.spikes) * lengths.size)
    far = far_from(support, pulse_bins)
    rivals = np.zeros((0, plain.size)) if rivals is None else rivals
    rival_sizes = np.zeros(len(rivals))
    weight = _echo_noise(plain, support, phases, min_noise) ** -2.0
    starts, deconvolve = deconvolution(support & far.any(), pulse_bins)
    copies = Copies(starts, edges, terms.lags * phases, terms.spikes, far)
    gram, known = np.zeros((0, 0)), np.zeros(starts.size)
    for _ in range(_ROUNDS if starts.size else 0):
        amounts, before = deconvolve(plain - echoes), echoes
        copies.fill(amounts)
        if np.abs(amounts - known).sum() >= _SAME_IONS * np.abs(amounts).sum():
            gram, known = weight * copies.gram(), amounts
            moments = weight * copies.moments(plain)
        else:  # a step from the residual has the same fixed point, even with the last round's matrix
            moments = weight * copies.moments(plain - copies.echoes(sizes)) + gram @ sizes
        if not gram.any():
            break
        if rivals.size:
            weighted, cross = rivals * (weight * far), weight * np.array([*map(copies.moments, rivals)]).T
            own = weighted @ rivals.T
            # Little tells them from the gate's terms, so no penalty may tip the balance.
            joint = np.block([[gram, cross], [cross.T, own]])
            fitted = _non_negative(joint, np.append(moments, weighted @ plain), _JOINT_RIDGE * joint.max())
            sizes, rival_sizes = np.split(fitted, [sizes.size])
        else:
            sizes = _fewest_terms(gram, moments)
        echoes = copies.echoes(sizes) + (rival_sizes @ rivals if rivals.size else 0.0)
        if rivals.size or weight * np.sum((echoes - before) ** 2) < 4:
            break
    each = sizes.reshape(-1, lengths.size)
    faults = {
        name: float(each[terms.kinds == i].sum(axis=0) @ lengths / pulse_bins)
        for i, name in enumerate(_KINDS)
    }
    if not sizes.any():
        return GateCorrection(np.zeros(plain.size), np.zeros(plain.size), faults, rival_sizes)
    # The fit used the larger spikes only. What is taken off is the whole of it, through the real gate.
    gate, ions = np.zeros((len(sequence), phases)), np.zeros(plain.size)
    gate[:, :pulse_bins] = np.repeat(terms.patterns.T @ each.astype(np.float32), lengths, axis=1)
    ions[starts] = deconvolve(plain - echoes)
    record = convolve(ions, gate.ravel())
    echoes = inverse_of(sequence)(record)
    return GateCorrection(echoes - median(echoes), record, faults, rival_sizes)


def far_from(support: Bools, pulse_bins: int) -> Bools:
    """Mark the bins that the flanks of the peaks in `support` do not reach."""
    return np.asarray(~ndimage.maximum_filter1d(support, 4 * pulse_bins + 1, mode="wrap"))


def _echo_noise(plain: Floats, support: Bools, phases: int, min_noise: float) -> float:
    """Return a bin's noise under a filter matched to the tallest peak, in which flicker counts too."""
    near = (int(np.argmax(plain * support)) + np.arange(-(phases // 2), phases - phases // 2)) % plain.size
    shape = (plain * support)[near]
    filtered = np.roll(plain, -near[0]).reshape(-1, phases) @ shape / max(float(np.linalg.norm(shape)), TINY)
    return max(robust_spread(filtered), min_noise, _MIN_NOISE)


def _fewest_terms(gram: Floats, moments: Floats) -> Floats:
    """Choose terms by a non-negative lasso, and then fit those alone with no penalty (a relaxed lasso)."""
    size = gram.diagonal().max()
    sizes, chosen = np.zeros(moments.size), np.arange(moments.size)
    for penalty in (_MIN_SIGMAS * np.sqrt(gram.diagonal()) + _MIN_SHARE * moments.max(), 0 * moments):
        if chosen.size:
            sizes[chosen] = _non_negative(
                gram[np.ix_(chosen, chosen)], (moments - penalty)[chosen], _RIDGE * size
            )
            chosen = np.flatnonzero(sizes)
    return sizes


def _non_negative(gram: Floats, moments: Floats, ridge: float) -> Floats:
    factor = np.linalg.cholesky(gram + ridge * np.eye(moments.size), upper=True)
    target = linalg.blas.dtrsv(factor, moments, trans=1)
    return np.asarray(optimize.nnls(factor, target, maxiter=100 * moments.size)[0])


def echo_zones(sequence: GateSequence, pulse_bins: int, support: Bools) -> Bools:
    """Mark the bins in which the peaks of `support` may have clear echoes."""
    phases, bins = support.size // len(sequence), np.flatnonzero(support)
    zones = np.zeros(support.size, bool)
    terms = fault_terms(sequence, pulse_bins < phases)
    lags = terms.lags[(terms.spikes.max(axis=0) > _CLEAR_SPIKE) & (terms.lags > 0)]
    zones[(bins + phases * lags[:, None]) % support.size] = True
    return zones


def _segments(pulse_bins: int) -> Ints:
    """Divide the gate's pulse into parts, finest at its start, where a slow gate changes most."""
    within = np.geomspace(1, pulse_bins, _SEGMENTS) if pulse_bins > _SEGMENTS else np.arange(pulse_bins + 1)
    return np.unique(np.rint([0, *within]).astype(np.int64))
