"""Works out how a record's bins lie on the sequence, and inverts it as if the gate were ideal."""

from dataclasses import dataclass

import numpy as np

from unlap.config.instrument import Hadamard
from unlap.decoding.hadamard.circular import less_phases, phase_medians, phase_sums
from unlap.decoding.hadamard.transform import inverse_of
from unlap.model.arrays import Floats
from unlap.model.errors import InputError
from unlap.model.notes import Note
from unlap.model.spectrum import Spectrum
from unlap.peaks.signal import median

_BIN_TOLERANCE = 0.01  # chosen: a file's bins may be this far, relatively, from a whole fraction of a slot


@dataclass(frozen=True, slots=True, eq=False)
class InvertedRecord:
    """This is a record with its plain inverse. Several records in a row are summed first.

    The inverse is linear, so the result is the sum of their spectra.
    """

    record: Floats
    plain: Floats
    variance: Floats  # Poisson's, of the inverse in each phase of a slot; 0 if the record is not counts
    bin_ns: float
    pulse_bins: int  # how long the gate is open in a slot
    offset: float  # an ion whose flight time is j bins is centred on bin j + offset
    notes: tuple[str, ...]


def invert(spectrum: Spectrum, setup: Hadamard, deflected: Spectrum | None) -> InvertedRecord:
    sequence, slots = setup.gate, len(setup.gate)
    phases, notes = _oversampling(spectrum, setup)
    records = spectrum.values.reshape(-1, slots * phases)
    record = total = np.ones(len(records)) @ records
    is_whole = np.array_equal(np.rint(records[0]), records[0])
    counted = spectrum.unit != "volts" and is_whole and min(records[0].min(), record.min()) >= 0
    if deflected is not None:
        if len(deflected) != len(spectrum):
            raise InputError(f"the deflected record has {len(deflected)} bins, and the other {len(spectrum)}")
        # Both detectors together see the whole beam, so their difference is twice the record less the beam.
        other = deflected.values.reshape(records.shape).sum(axis=0)
        beam = phase_sums(record + other, slots) / slots
        record, total = less_phases(record - other, -beam) / 2, (record + other) / 4
    bin_ns = setup.slot_ns / phases
    pulse_bins = max(round((setup.pulse_ns or setup.slot_ns) / bin_ns), 1)
    offset = (pulse_bins - 1) / 2
    if setup.oversampling == "summed":
        record, total = (values.reshape(slots, phases).sum(axis=1) for values in (record, total))
        bin_ns, offset, pulse_bins = setup.slot_ns, (pulse_bins - phases) / 2 / phases, 1
    counts = phase_sums(total, slots)
    variance = counts * (2 / (slots + 1)) ** 2 if counted else np.zeros(counts.size)
    return InvertedRecord(record, inverse_of(sequence)(record), variance, bin_ns, pulse_bins, offset, notes)


def less_baseline(plain: Floats, slots: int) -> Floats:
    """Take off the background, which is the same in every slot, though not always in every phase of it."""
    return less_phases(plain, phase_medians(plain, slots)) if slots > 100 else plain - median(plain)


def _oversampling(spectrum: Spectrum, setup: Hadamard) -> tuple[int, tuple[str, ...]]:
    """Return the bins to a slot, which fill the length unless the time axis shows several records."""
    slots = len(setup.gate)
    most, remainder = divmod(len(spectrum), slots)
    if remainder:
        nearest = " or ".join(str(count * slots) for count in (most, most + 1) if count)
        raise InputError(
            f"a record of {len(spectrum)} bins does not fit a sequence of {slots} slots; "
            f"its length must be a whole multiple of that, such as {nearest}"
        )
    if spectrum.unit_assumed:
        return most, ()
    stated = setup.slot_ns / spectrum.bin_ns
    if round(stated) >= 1 and abs(stated / round(stated) - 1) < _BIN_TOLERANCE and most % round(stated) == 0:
        return round(stated), ()
    step = f"{setup.slot_ns / most:g} ns"
    text = f"the file's bins are {spectrum.bin_ns:g} ns, but slot_ns makes them {step}, which was used"
    return most, (Note("axis_changed", text),)
