"""A spectrum is prepared for the search: we find its kind, polarity and noise, and bins that suit it."""

from dataclasses import replace

import numpy as np

from unlap.model.arrays import Floats, summing_kernel
from unlap.peaks import ions as single
from unlap.peaks import survey
from unlap.peaks.baseline import WIDTHS_PER_BLOCK, Baseline, block_levels, subtract_baseline
from unlap.peaks.detect import MIN_IONS, detect
from unlap.peaks.flat_tops import flat_tops
from unlap.peaks.ions import Ions
from unlap.peaks.scaling import as_counts, excess_variance
from unlap.peaks.signal import BINS_PER_WIDTH, Record, Signal, median, rebin, robust_spread
from unlap.peaks.spikes import Artefact, bridged, burst, find_spikes, tallest_spike
from unlap.peaks.survey import CLEAR_SIGMAS, Excursion

_MIN_SAMPLES = 3  # fewer cannot rise and fall
_FIRST_GAIN = 0.01**2  # per height of the strongest peak, which is taken to be good to 1% in each bin
_MIN_NOISE = 1e-5  # per height of the strongest peak, for a waveform that has no noise
_MIN_WIDTH_BESIDE_SPIKES = 3.0  # in samples; among narrower peaks, one sample may be a peak too
_MAX_SPIKES = 4  # so many that outweigh the tallest peak are the peaks themselves
_MIN_CODES_PER_ION = 1.6  # whole numbers with less variance than this per mean are taken as counts
_PAIRS = 8000  # so many pairs of neighbours tell whether they are independent
_LEVEL_SAMPLES = 1000  # so many tell the usual level of counts
_PEDESTAL = 0.03  # of its height: about what is left of a peak at one and a half widths, with its tail
_BURST_RATIO = 4.0  # no ion's peak is this much narrower than those of the others at its time
_MAX_STRAY_IONS = 10.0  # in a sample; a denser background is as Gaussian as a waveform's noise


def prepare(samples: Floats, volts: bool, first_sample: float) -> tuple[Signal | None, list[Artefact]]:
    """Return the signal, or None if nothing stands out in one direction only, and what no ions made.

    `first_sample` is the time of the first sample, counted in samples.
    """
    if samples.size < _MIN_SAMPLES:
        return None, []
    record = Record.of(samples)
    if counts := None if volts else as_counts(record):
        record, scale = counts
        if not _are_plain_counts(
            record
        ):  # they may be sums over a few bins, or codes with the baseline set to 0
            ions = single.ions_above_zero(record, whole=True)
            area = ions.area if ions else excess_variance(record.samples)
            if area > _MIN_CODES_PER_ION * (1 if ions else 2):
                record, scale = Record.of(record.samples / area), scale * area
        return _prepare_counts(record, scale, first_sample)
    level, noise = survey.level_and_noise(samples)
    spikes, least = find_spikes(record, noise), _MIN_WIDTH_BESIDE_SPIKES
    rest = bridged(record, spikes) if spikes else record
    if wider := tallest_spike(rest, level):
        spikes, least, rest = [*spikes, wider[0]], _BURST_RATIO * wider[1], bridged(rest, [wider[0]])
    if spikes:  # they are foreign if the rest has peaks that are much wider
        signal, artefacts = _prepare_uncounted(rest, volts, level, noise, first_sample)
        if signal and signal.width * signal.merged >= least and detect(signal):
            ion = signal.scale if signal.counting else signal.ion
            return signal, [one for one in spikes if abs(one.area) > MIN_IONS * ion] + artefacts
    return _prepare_uncounted(record, volts, level, noise, first_sample)


def _prepare_uncounted(
    record: Record, volts: bool, level: float, noise: float, first_sample: float
) -> tuple[Signal | None, list[Artefact]]:
    # Ions alone leave most samples at 0, or make a noise that is not much larger than its mean.
    from_zero = abs(level) < 1e-12 * record.highs.max() or noise / 4 <= level <= (
        3 * noise if volts else np.inf
    )
    ions = single.ions_above_zero(record) if from_zero else None
    if ions and ions.variance < _MAX_STRAY_IONS * ions.area**2:
        return _prepare_counts(Record.of(record.samples.clip(0) / ions.area), ions.area, first_sample)
    return _prepare_waveform(record, level, noise, ions, first_sample)


def _are_plain_counts(record: Record) -> bool:
    """Tell whether many blocks hold single counts on the usual level, in bins that are independent."""
    samples, highs = record.samples, record.highs
    level = median(samples[:: samples.size // _LEVEL_SAMPLES | 1])
    most = level + 4 * level**0.5 + 4
    if 4 * np.count_nonzero(highs > most) > 3 * np.count_nonzero(highs):
        return False
    return _are_independent(samples, samples.size // _PAIRS + 1, most)


@summing_kernel
def _are_independent(counts: Floats, every: int, most: float) -> bool:
    """Tell whether the squared steps from bins up to `most` pass their sum, which counts do twice over."""
    excess = 0.0
    for i in range(0, counts.size - 1, every):
        excess += (counts[i] <= most) * ((counts[i] - counts[i + 1]) ** 2 - counts[i])
    return excess > 0


def _prepare_counts(
    record: Record, scale: float, first_sample: float
) -> tuple[Signal | None, list[Artefact]]:
    if artefacts := find_spikes(record, None):
        without = bridged(record, artefacts)
        clear = _are_foreign(artefacts, next(survey.count_excursions(without), None))
        record, artefacts = (without, artefacts) if clear else (record, [])
    excursions = survey.count_excursions(record)
    if (tallest := next(excursions, None)) is None:
        return None, artefacts
    usual = tallest
    if voters := survey.outvoted(tallest, excursions, record.samples.size):
        usual, (record, stray) = voters[0], _set_aside(record, tallest, voters[0], first_sample)
        tallest, artefacts = usual if stray.area else tallest, [*artefacts, stray]
    merged, width, step = _bins_for(usual)
    values = rebin(record.samples, merged)
    levels = block_levels(rebin(values, step) / step, 1 / step, 0.0)
    if values.size < 8 * width:  # the peaks fill the window, and the fit raises the baseline as it must
        levels = np.minimum(levels, max(min(values[0], values[-1]), 1 / values.size))
    baseline, tops = Baseline(levels, WIDTHS_PER_BLOCK * step), _flat_bins(record, tallest, merged, True)
    signal = Signal(values, merged, width, True, 0.0, 1.0, (0.0, 0.0), baseline, tops, scale)
    return signal, [artefact._replace(area=artefact.area * scale) for artefact in artefacts]


def _prepare_waveform(
    record: Record, level: float, noise: float, ions: Ions | None, first_sample: float
) -> tuple[Signal | None, list[Artefact]]:
    if filling := survey.filling_pulse(record):
        return _short_waveform(record, *filling), []
    artefacts = []
    pulses, ringing = survey.pulses_of(record, level, noise)
    if ringing and ringing[0].sigmas > 2 * CLEAR_SIGMAS:
        artefacts.append(Artefact("switching transient", top := ringing[0].top, top, top, 0.0))
    if not pulses:
        return None, artefacts
    signal = _waveform(record, survey.usual_pulse(pulses), ions)
    if with_ions := _with_single_ions(record, level, noise, signal):
        return with_ions, artefacts
    if voters := survey.outvoted(pulses[0], pulses[1:], record.samples.size):
        record, stray = _set_aside(record, pulses[0], voters[0], first_sample)
        signal, artefacts = _waveform(record, survey.usual_pulse(voters), ions), [*artefacts, stray]
    ion = 0.0 if ions else single.area_from_skew(signal.values, signal.width)
    return replace(signal, gain=max(signal.gain, ion), ion=ion), artefacts


def _are_foreign(spikes: list[Artefact], tallest: Excursion | None) -> bool:
    """Tell whether the rest has a peak that is too wide for the spikes to be peaks as well."""
    if tallest is None or tallest.sigmas < CLEAR_SIGMAS - 1 or tallest.width < _MIN_WIDTH_BESIDE_SPIKES:
        return False
    areas = sorted(abs(spike.area) for spike in spikes)
    return len(areas) < _MAX_SPIKES or sum(areas[:-1]) < tallest.height * tallest.width


def _set_aside(
    record: Record, odd: Excursion, usual: Excursion, first_sample: float
) -> tuple[Record, Artefact]:
    """Bridge an excursion that is too narrow for ions, though widths may grow in proportion to the time."""
    earlier = np.clip((first_sample + odd.top) / max(first_sample + usual.top, 1.0), 1 / 3, 1)
    if _BURST_RATIO * odd.width < earlier * usual.width:
        return bridged(record, [stray := burst(record, odd.top, odd.width)]), stray
    return record, Artefact("signal", odd.top, odd.top, odd.top, 0.0)


def _bins_for(usual: Excursion) -> tuple[int, float, int]:
    """Return the samples in a bin, and the width in such bins, also as a whole number."""
    merged = max(1, int(usual.width / BINS_PER_WIDTH))
    return merged, (width := max(usual.width / merged, 1.0)), round(width)


def _flat_bins(record: Record, tallest: Excursion, merged: int, counting: bool) -> list[tuple[float, float]]:
    tops = flat_tops(record, tallest, counting)
    return [((first + 0.5) / merged - 0.5, (last + 0.5) / merged - 0.5) for first, last in tops]


def _waveform(record: Record, usual: Excursion, ions: Ions | None) -> Signal:
    (merged, width, step), sign = _bins_for(usual), usual.sign
    values = rebin(record.samples, merged)
    means, block = rebin(values, step) * (sign / step), WIDTHS_PER_BLOCK * step
    levels = block_levels(means, 0.0, robust_spread(np.diff(means)) / np.sqrt(2) if means.size > 1 else 0.0)
    subtract_baseline(values, float(sign), Baseline(levels, block), net := np.empty(values.size))
    subtract_baseline(means, 1.0, Baseline(levels, WIDTHS_PER_BLOCK), means)
    noise = max(robust_spread(net), _MIN_NOISE * usual.height * merged)
    short, middle, long = (_noise_in_sums(rebin(means, count), count) * step**0.5 for count in (1, 3, 9))
    gain, least = _FIRST_GAIN * usual.height * merged, noise
    if ions:
        gain, least = max(gain, ions.area), max(noise, np.sqrt(ions.variance * merged))
    noises = max(least, short, middle), max(least, middle, long)
    zero, tops = Baseline(np.zeros(1), block), _flat_bins(record, usual, merged, False)
    return Signal(net, merged, width, False, noise, gain, noises, zero, tops, float(sign))


def _short_waveform(record: Record, pulse: Excursion, level: float, noise: float) -> Signal:
    """Prepare a waveform that has too little baseline to show its noise there."""
    merged, width, step = _bins_for(pulse)
    height = pulse.height * merged
    noise, gain = max(noise * merged**0.5, _MIN_NOISE * height), _FIRST_GAIN * height
    # A fit cannot take a baseline below 0, so this pedestal keeps it near the level of the ends.
    baseline = Baseline(np.full(1, _PEDESTAL * height + 3 * noise), WIDTHS_PER_BLOCK * step)
    values = pulse.sign * (rebin(record.samples, merged) - level * merged) + baseline.levels
    tops, scale = _flat_bins(record, pulse, merged, False), float(pulse.sign)
    return Signal(values, merged, width, False, noise, gain, (noise, noise), baseline, tops, scale)


def _with_single_ions(record: Record, level: float, noise: float, signal: Signal) -> Signal | None:
    """Prepare a waveform again if its small pulses are single ions, which may have set the width so far."""
    if (found := single.ions_in_noise(signal)) is None:
        return None
    ions, areas, widths = found
    upright = signal.scale * (record.samples - level)
    peaks = single.peaks_of_ions(upright, ions.area)
    if not single.are_single(upright, peaks, ions.area, areas, widths * signal.merged, noise):
        return None
    ions = ions._replace(variance=(ions.variance + signal.noise**2) / signal.merged)
    usual = Excursion(int(signal.scale), signal.width * signal.merged, ions.area, 0, 0.0)
    if peaks:
        usual = peaks[0]._replace(sign=int(signal.scale), height=peaks[0].height * ions.area)
    return replace(_waveform(record, usual, ions), ion=ions.area)


def _noise_in_sums(sums: Floats, count: int) -> float:
    """Return the noise of each of a sum's `count` terms, from second differences, or 0 for too few sums."""
    return robust_spread(np.diff(sums, 2)) / (6 * count) ** 0.5 if sums.size >= 60 else 0.0
