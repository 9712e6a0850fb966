"""Restores the record that a steady beam and a linear detector would have given, and says what it mended.

The constants were chosen on simulated records.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import hypot

import numpy as np

from unlap.decoding.hadamard.check import encode
from unlap.decoding.hadamard.circular import less_phases, phase_sums
from unlap.decoding.hadamard.compression import Compression, ghost_places, shows_ghosts
from unlap.decoding.hadamard.gate import GateCorrection, correct, far_from
from unlap.decoding.hadamard.record import InvertedRecord, less_baseline
from unlap.decoding.hadamard.ripple import Ripple, fit_ripple
from unlap.decoding.hadamard.transform import inverse_of
from unlap.decoding.lines import named
from unlap.model.arrays import Bools, Floats
from unlap.model.notes import Note
from unlap.model.sequence import GateSequence
from unlap.peaks.signal import robust_spread

_ROUNDS, _SETTLED = 8, 0.05  # the most refits, and the change, over the noise, at which they stop
_MIN_COMPRESSION = 0.003  # of the top; less is within the errors of the gate's model
_CURVE_ERROR, _CURVE_SHIFT = 0.3, 0.02  # what undoing compression leaves of it: in areas, and in widths
_NEAR_ZERO = 0.3  # of the top: a record that comes this low is taken to have no offset
_SURE_COMPRESSION = 0.02  # once this much is found, it is not tested again
_MIN_FALL = 40.0  # what compression must gain in chi-square over the gate alone


@dataclass(frozen=True, slots=True, eq=False)
class Restored:
    """This is a restored record, with what was taken out of it."""

    inverted: InvertedRecord
    compression: Compression
    ripple: Ripple

    @property
    def area_error(self) -> float:
        """Return an area's relative error: from the curve, and from the part cycles of the ripple."""
        partial_cycles = (depth / max(np.pi * cycles * self.slots, 1) for depth, cycles in self.ripple.lines)
        return hypot(_CURVE_ERROR * self.compression.share, *partial_cycles)

    @property
    def time_error(self) -> float:
        """Return the error that the curve leaves in a peak's time, in widths."""
        return _CURVE_SHIFT * self.compression.share

    @property
    def slots(self) -> int:
        return self.inverted.plain.size // self.inverted.variance.size

    def notes(self, slot_ns: float, limit: float) -> tuple[str, ...]:
        """Say what was mended. `limit` is the least area that would have been found."""
        notes = []
        if share := self.compression.share:
            text = (
                f"the detector compresses the greatest signal by about {share:.1%}; this was undone, and the "
                "errors allow for it, but a lower gain or a weaker beam would be safer"
            )
            notes.append(Note("compressed", text))
        if self.ripple.lines:
            lines = [
                f"{depth:.2%} at {cycles / slot_ns * 1e6:.4g} kHz" for depth, cycles in self.ripple.lines
            ]
            text = (
                f"the signal ripples by {named(lines)}; with that taken off, "
                f"an area under {limit:.3g} may be missed"
            )
            notes.append(Note("ripple", text))
        return tuple(notes)


def steady_model(
    record: Floats, spectrum: Floats, fault: GateCorrection, sequence: GateSequence
) -> tuple[Floats, Floats]:
    """Return the record of the peaks in `spectrum` on their background, and the residual from it."""
    model = encode(spectrum, sequence) + fault.record
    model = less_phases(model, phase_sums(model - record, len(sequence)) / len(sequence))
    return model, record - model


def restore(
    raw: InvertedRecord,
    last: Restored | None,
    fault: GateCorrection,
    support: Bools,
    sequence: GateSequence,
    min_noise: float,
) -> Restored | None:
    """Fit the ripple, the compression and the gate in turn, or return None if the record shows neither.

    `fault` and `support`, the bins of the peaks, are those of the `last` restored record, or else of `raw`.
    """
    slots, far = len(sequence), far_from(support, raw.pulse_bins)
    low, high = float(raw.record.min()), float(raw.record.max())
    low = 0.0 if 0 < low < _NEAR_ZERO * high else low
    linear = Compression(low, high - low)
    if linear.span == 0:
        return None
    now = last or Restored(raw, linear, Ripple(np.zeros(support.size), []))
    for _ in range(_ROUNDS):
        net = less_baseline(now.inverted.plain, slots) - fault.echoes
        model, residual = steady_model(now.inverted.record, net * support, fault, sequence)
        ripple = fit_ripple(residual + now.ripple.record, model, net * support, sequence)
        compression, noise = now.compression, max(robust_spread(net[:: 1 + net.size // 4000]), min_noise)
        clear = far & (np.abs(fault.echoes) < noise)  # of the gate's errors
        is_suspect = compression.share > 0 or shows_ghosts(net, model, clear, sequence, noise)
        if not (is_suspect or ripple.lines):
            return None
        steady = less_baseline(inverse_of(sequence)(raw.record - ripple.record), slots)
        if is_suspect:
            support = support & ~ghost_places(net, support, sequence)
        fit_gate = partial(
            correct, sequence=sequence, pulse_bins=raw.pulse_bins, support=support, min_noise=min_noise
        )
        if is_suspect:
            compression, fault = _fit_curve(
                steady,
                model + ripple.record,
                compression,
                fault,
                fit_gate,
                far_from(support, raw.pulse_bins),
                sequence,
            )
        else:
            fault = fit_gate(steady, guess=fault.echoes)
        if not (compression.share or ripple.lines):
            return None
        before, now = now, Restored(_mended(raw, compression, ripple, sequence), compression, ripple)
        if np.std(now.inverted.plain - before.inverted.plain) < _SETTLED * noise:
            break
    return now


def _fit_curve(
    plain: Floats,
    model: Floats,
    last: Compression,
    fault: GateCorrection,
    fit_gate: Callable[..., GateCorrection],
    far: Bools,
    sequence: GateSequence,
) -> tuple[Compression, GateCorrection]:
    """Fit the curve together with the gate, and keep it if the gate alone does clearly worse."""
    ghosts = np.array([less_baseline(ghost, len(sequence)) for ghost in last.ghosts(model, sequence)])
    sizes = fit_gate(plain, rivals=ghosts, guess=fault.echoes + last.sizes @ ghosts).rivals
    curve, undone = replace(last, sizes=sizes), plain - sizes @ ghosts
    with_curve = fit_gate(undone, guess=fault.echoes)
    if min(curve.share, last.share) > _SURE_COMPRESSION:
        return curve, with_curve
    alone = fit_gate(plain, guess=fault.echoes)
    worse, better = (np.sum(left[far] ** 2) for left in (plain - alone.echoes, undone - with_curve.echoes))
    if curve.share > _MIN_COMPRESSION and (worse - better) * far.sum() > _MIN_FALL * better:
        return curve, with_curve
    return Compression(last.low, last.span), alone


def _mended(
    raw: InvertedRecord, compression: Compression, ripple: Ripple, sequence: GateSequence
) -> InvertedRecord:
    record = compression.undo(raw.record) - ripple.record
    more_ions = record.sum() / raw.record.sum() if raw.variance.any() else 1.0
    return replace(raw, record=record, plain=inverse_of(sequence)(record), variance=raw.variance * more_ions)
