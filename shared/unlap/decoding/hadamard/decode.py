"""Decodes a Hadamard record into a spectrum free of echoes, and its checked peaks.

The instrument is that of Brock, Rodriguez & Zare, Anal. Chem. 70, 3735 (1998).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from unlap.config.instrument import Instrument
from unlap.decoding.hadamard.check import CheckedRegion, check_regions, encode
from unlap.decoding.hadamard.circular import phase_medians
from unlap.decoding.hadamard.gate import GateCorrection, correct, echo_zones
from unlap.decoding.hadamard.peak_regions import MAX_REGIONS, PeakRegion, find_regions, support_of
from unlap.decoding.hadamard.record import InvertedRecord, invert, less_baseline
from unlap.decoding.hadamard.restore import restore, steady_model
from unlap.decoding.hadamard.ripple import flickers
from unlap.model.arguments import checked
from unlap.model.arrays import Floats
from unlap.model.constants import SIGMA_PER_MAD, TINY
from unlap.model.notes import Note, code_of
from unlap.model.sequence import GateSequence
from unlap.model.spectrum import Peaks, Spectrum
from unlap.model.tabular import Tabular
from unlap.peaks.signal import clipping_note, robust_spread

# These were chosen on simulated records.
_PASSES = 3  # the most alternations between the gate's fault and the list of real peaks
_RESTORATIONS = 3  # the same, between that list and the ripple and compression
_ECHO_ERROR = 0.15  # the share of an echo that its correction may leave
_EARLY = 0.25  # bins: a peak at time 0 may come out this far before it
_LEFTOVER_SHARE = 1 / 8  # of the deepest echo left: a lower peak is only noted
_MIN_NOISE = 1e-7  # of the tallest peak, for a record that has none
_CLOSED_SHARE = 0.01  # of a peak's full rate: below it, the gate counts as closed for that peak
_EXCESS_NOISE = 1.15  # the scatter replaces Poisson's noise above this ratio, plus three standard errors
_OUTSTANDING_SIGMAS = 3.5  # a bin so far out is more than noise
_CENTROID_REACH = 1.1  # in widths
_MIN_RESOLVED_BINS = 1.5  # a narrower peak may lie anywhere in its bin


@dataclass(frozen=True, slots=True, eq=False)
class DecodedRecord(Tabular):
    """The `spectrum` that a Hadamard record decodes to, and its `peaks`.

    Attributes:
        sigma: Each bin's standard uncertainty.
        gains: Each peak's multiplex gain. It is NaN unless the record is in counts.
        faults: The gate's slow opening, slow closing and depletion, as shares of one open slot. `leak` is
            the share of ions, dark counts included, that come whatever the gate does.

    >>> instrument = unlap.load_instrument("ht-tof")
    >>> record = unlap.simulate_spectra(instrument, {"Cs+": 50})[0].data
    >>> len(unlap.decode_hadamard(record, instrument).spectrum)
    16382
    """

    spectrum: Spectrum
    sigma: Floats
    peaks: Peaks
    gains: Floats
    faults: dict[str, float]

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row for each peak."""
        return self.peaks.to_pandas().assign(multiplex_gain=self.gains)

    def _remarks(self) -> tuple[str, ...]:
        return self.peaks.notes


@checked
def decode_hadamard(
    record: Spectrum,
    instrument: Instrument,
    *,
    condition: str | None = None,
    deflected: Spectrum | None = None,
    correction: bool = True,
) -> DecodedRecord:
    """Demultiplex a Hadamard record, take the echoes of a faulty gate out, and find the peaks.

    Args:
        record: One record, or several in a row.
        instrument: An instrument with a [hadamard] section.
        condition: The name of a condition that has a gate sequence of its own.
        deflected: A second detector's record of the ions that the gate turned aside.
        correction: Without it the spectrum is the plain inverse, and its peaks are not checked.

    >>> instrument = unlap.load_instrument("ht-tof")
    >>> record = unlap.simulate_spectra(instrument, {"Cs+": 50})[0].data
    >>> unlap.decode_hadamard(record, instrument).peaks.tof_us.round(1).tolist()
    [88.1]
    """
    setup = instrument.hadamard_for(condition)
    inverted, sequence = invert(record, setup, deflected), setup.gate
    net = less_baseline(inverted.plain, len(sequence))
    poisson_noise = float(np.sqrt(inverted.variance.mean()))
    min_noise = max(poisson_noise, _MIN_NOISE * float(np.abs(inverted.plain).max()))
    raw, restored, clipping = inverted, None, clipping_note(record.values)
    if correction:
        fault, checked = _corrected(inverted, net, sequence, min_noise)
        for _ in range(_RESTORATIONS):
            support = support_of([peak.region for peak in checked], net.size, 1)
            if (better := restore(raw, restored, fault, support, sequence, min_noise)) is None:
                break
            restored, inverted = better, better.inverted
            net, count = less_baseline(inverted.plain, len(sequence)), len(checked)
            fault, checked = _corrected(inverted, net, sequence, min_noise)
            if len(checked) == count and all(support[peak.region.apex % net.size] for peak in checked):
                break
    else:
        fault = GateCorrection(np.zeros(net.size), np.zeros(net.size), {})
        checked = [CheckedRegion(region, 1.0, 0.0) for region in find_regions(net, min_noise)]
    net = net - fault.echoes
    is_full = len(checked) > MAX_REGIONS // 2 and len(find_regions(net, min_noise)) == MAX_REGIONS
    checked, faint = _above_leftovers(checked, net, inverted) if correction else (checked, ())
    sigma = _noise(net, inverted, min_noise, len(sequence))
    rows = np.array(sorted(_measure(peak, net, sigma, inverted) for peak in checked)).reshape(-1, 6)
    position, position_sigma, width, area, area_sigma, gains = rows.T
    reach = 2 * float(np.median(width)) if width.size else 4.0
    is_flickering = correction and _is_flickering(inverted, net, checked, fault, sequence, sigma)
    if is_flickering or (restored and restored.ripple.lines):  # neighbouring bins then err alike
        in_sums = robust_spread(ndimage.uniform_filter1d(net, round(reach), mode="wrap")) * np.sqrt(reach)
        excess = max(in_sums / max(float(sigma.mean()), TINY), 1.0)
    else:
        excess = 1.0
    limit, bin_us = float(8 * excess * sigma.mean() * np.sqrt(reach)), inverted.bin_ns * 1e-3
    area_sigma, position_sigma = excess * area_sigma, excess * position_sigma
    mended: list[str] = []
    if restored:
        area_sigma = np.hypot(area_sigma, restored.area_error * area)
        position_sigma = np.hypot(position_sigma, restored.time_error * width)
        mended += restored.notes(setup.slot_ns, limit)
    if is_flickering:
        text = f"the signal flickers, which raises the noise; an area under {limit:.3g} may be missed"
        mended.append(Note("weak_signal", text))
    notes = (*record.notes, *inverted.notes, *mended, *faint, *clipping)
    if is_full:
        notes += (Note("list_truncated", f"only the {MAX_REGIONS} highest peaks are listed"),)
    peaks = Peaks(
        position * bin_us,
        sigma_ns=position_sigma * inverted.bin_ns,
        fwhm_ns=width * inverted.bin_ns,
        intensity=area,
        intensity_sigma=area_sigma,
        flags=(("saturated",) if clipping else (),) * position.size,
        window_us=(0.0, net.size * bin_us),
        detection_limit=limit or None,
        notes=tuple(note for note in notes if code_of(note) != "time_unit_assumed"),
    )
    leak = {"leak": _leak(inverted, net, checked, sequence)} if correction and checked else {}
    decoded = Spectrum(
        -inverted.offset * bin_us, inverted.bin_ns, inverted.plain - fault.echoes, "intensity", "hadamard"
    )
    return DecodedRecord(decoded, sigma, peaks, gains, fault.faults | leak)


def _corrected(
    inverted: InvertedRecord, net: Floats, sequence: GateSequence, min_noise: float
) -> tuple[GateCorrection, list[CheckedRegion]]:
    """Fit the fault and check the peaks in turn. A peak where an echo may lie starts out as an echo."""
    real: list[PeakRegion] = []
    suspect = np.zeros(net.size, bool)
    for region in find_regions(net, min_noise):
        if not suspect[region.apex % net.size] or (real and region.height > 0.5 * real[0].height):
            real.append(region)
            suspect |= echo_zones(sequence, inverted.pulse_bins, support_of([region], net.size))
    for _ in range(_PASSES):
        support = support_of(real, net.size, 1)
        fault = correct(net, sequence, inverted.pulse_bins, support, min_noise)
        corrected = net - fault.echoes
        near = np.arange(-2 * inverted.pulse_bins, 2 * inverted.pulse_bins + 1)
        regions = [
            region
            for region in find_regions(corrected, min_noise)
            if region.height > _ECHO_ERROR * np.abs(fault.echoes[(region.apex + near) % net.size]).max()
        ]
        checked = check_regions(inverted.record, corrected, regions, sequence, fault.record)
        same = len(checked) == len(real) and all(support[peak.region.apex % net.size] for peak in checked)
        real = [peak.region for peak in checked]
        if same:
            break
    return fault, checked


def _above_leftovers(
    checked: list[CheckedRegion], net: Floats, inverted: InvertedRecord
) -> tuple[list[CheckedRegion], tuple[str, ...]]:
    """Turn peaks into a note if they are far below the echoes that remain, as from a flickering source."""
    support = support_of([peak.region for peak in checked], net.size, 2 * inverted.pulse_bins + 2)
    limit = -_LEFTOVER_SHARE * float(net[~support].min(initial=0))
    faint = [peak.region.apex % net.size for peak in checked if peak.region.height < limit]
    if not faint:
        return checked, ()
    times = ", ".join(f"{apex * inverted.bin_ns * 1e-3:.6g}" for apex in faint)
    text = f"signal at {times} us is far below the echoes that remain, and is not listed as a peak"
    return [peak for peak in checked if peak.region.height >= limit], (Note("weak_signal", text),)


def _is_flickering(
    inverted: InvertedRecord,
    net: Floats,
    checked: list[CheckedRegion],
    fault: GateCorrection,
    sequence: GateSequence,
    sigma: Floats,
) -> bool:
    """Tell whether the beam varies in a way that could not be taken off."""
    if np.array_equal(sigma[: inverted.variance.size], np.sqrt(inverted.variance)):
        return False  # the noise is that of counting
    spectrum = net * support_of([peak.region for peak in checked], net.size, 1)
    model, residual = steady_model(inverted.record, spectrum, fault, sequence)
    # What stands out in the spectrum, such as the remains of an echo, is not noise.
    rest = net - spectrum
    residual -= encode(np.where(np.abs(rest) > _OUTSTANDING_SIGMAS * sigma, rest, 0), sequence)
    return flickers(residual, model, len(sequence), bool(inverted.variance.any()))


def _leak(
    inverted: InvertedRecord, net: Floats, checked: list[CheckedRegion], sequence: GateSequence
) -> float:
    """Return the share of the beam that arrives, beyond the peaks, while the strongest one is shut out."""
    regions = [peak.region for peak in checked]
    strongest, beam = (encode(net * support_of(some, net.size), sequence) for some in (regions[:1], regions))
    closed = strongest <= strongest.min() + _CLOSED_SHARE * np.ptp(strongest)
    return max(float((inverted.record - beam) @ closed / np.count_nonzero(closed) / (2 * beam.mean())), 0.0)


def _noise(net: Floats, inverted: InvertedRecord, min_noise: float, slots: int) -> Floats:
    """Return each bin's noise, which depends only on its phase: Poisson's, or the scatter if clearly more."""
    scatter = SIGMA_PER_MAD * phase_medians(np.abs(net), slots)
    scatter = np.sqrt(ndimage.uniform_filter1d(scatter**2, 3 if slots < 100 else 1, mode="wrap").clip(0))
    poisson = np.sqrt(inverted.variance)
    noise = np.where(scatter > poisson * (_EXCESS_NOISE + 3 / np.sqrt(slots)), scatter, poisson)
    return np.tile(noise if poisson.any() else np.maximum(noise, min_noise), slots)


def _measure(
    checked: CheckedRegion, net: Floats, sigma: Floats, inverted: InvertedRecord
) -> tuple[float, ...]:
    """Return a peak's time, its error and the width, in bins; its area and error; and its multiplex gain."""
    region = checked.region
    offsets = np.arange(region.start, region.stop) - region.apex
    bins = region.bins(net.size)
    values, errors = net[bins], sigma[bins]
    height = float(values.max())
    width = max(float(((values / height - 0.5) * 2 + 0.5).clip(0, 1).sum()), 1.0)
    centre = 0.0
    for _ in range(4):  # the centroid of the core, so that neither a tail nor far noise pulls it
        window = np.minimum(np.maximum(_CENTROID_REACH * width + 0.5 - np.abs(offsets - centre), 0), 1)
        core = max(float(window @ values), height)
        centre = float(window * offsets @ values) / core
    centre_sigma = float(np.linalg.norm(window * (offsets - centre) * errors)) / core
    if width < _MIN_RESOLVED_BINS:
        centre_sigma = max(centre_sigma, (_MIN_RESOLVED_BINS - width) / np.sqrt(12))
    area, area_sigma = max(float(values.sum()), height), float(np.linalg.norm(errors))
    if 0 < checked.scale_sigma * area < area_sigma / 2:
        area, area_sigma = checked.scale * area, checked.scale_sigma * area
    # Brock's Eq. 3, sqrt(x / 2 mean(x)), is the ratio of x / sigma here to sqrt(x) with no multiplexing.
    variance = inverted.variance[region.apex % inverted.variance.size]
    gain = float(np.sqrt(height / variance)) if variance else np.nan
    position = (region.apex + centre - inverted.offset + _EARLY) % net.size - _EARLY
    return position, centre_sigma, width, area, area_sigma, gain
