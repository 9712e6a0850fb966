"""Counting spectra of given ions: tailing peaks, timing jitter, background and the dead zone."""

import numpy as np

from unlap.model.arrays import Floats
from unlap.model.instrument import Analyzer
from unlap.model.spectrum import Spectrum

_TAIL_SHARE, _TAIL_WIDTHS = 0.06, 0.8
_BACKGROUND_PER_BIN = 0.3
_SURVIVES_SWITCH = 0.15


def counting_spectrum(
    rng: np.random.Generator,
    analyzer: Analyzer,
    eject_us: float,
    mz: Floats,
    counts: Floats,
    drift_ppm: float = 0.0,
    delay_us: float = 0.0,
) -> Spectrum:
    """One record from the ejection until the range's heaviest ion is out, in tenths of a peak's width.

    The switch opens `delay_us` after the record starts.
    """
    law, width_ns = analyzer.law.drifted(drift_ppm), analyzer.peak_fwhm_ns
    bin_ns, heaviest = width_ns / 10, analyzer.mz_range[1]
    length_us = (law.exit_fraction + 1.02) * law.period_us(heaviest) if eject_us else law.tof_us(heaviest, 0)
    expected = np.full(int(length_us * 1e3 / bin_ns), _BACKGROUND_PER_BIN)
    dead = law.meets_switch(mz, eject_us + delay_us)
    shifts_ns = rng.normal(0, analyzer.timing_sigma_ns, mz.size) + dead * rng.normal(0, 2 * width_ns, mz.size)
    places = ((law.arrival_us(mz, eject_us + delay_us) - eject_us) * 1e3 + shifts_ns) / bin_ns
    offsets = np.arange(-60, 300)
    decay = np.exp(-np.arange(offsets.size) / (10 * _TAIL_WIDTHS))
    decay[0] /= 2
    for place, area in zip(places, counts * np.where(dead, _SURVIVES_SWITCH, 1), strict=True):
        bins = int(place) + offsets
        core = np.exp(-4 * np.log(2) * ((bins - place) / 10) ** 2)
        shape = (1 - _TAIL_SHARE) * core + _TAIL_SHARE * np.convolve(core, decay / decay.sum())[: bins.size]
        inside = (bins >= 0) & (bins < expected.size)
        expected[bins[inside]] += (area * shape / shape.sum())[inside]
    return Spectrum(eject_us, bin_ns, rng.poisson(expected).astype(float), "counts", "simulation")
