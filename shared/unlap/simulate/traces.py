"""Pick-up traces of given ions: fading, widening pulses through a slow amplifier, on a ringing baseline."""

from dataclasses import dataclass

import numpy as np
import scipy  # which loads scipy.signal, a second's work, only on its first use

from unlap.config.instrument import Instrument
from unlap.model.arrays import Floats
from unlap.model.errors import InputError
from unlap.model.spectrum import MAX_BINS, Spectrum
from unlap.simulate.records import INSTANT_NS
from unlap.simulate.roughness import Roughness
from unlap.simulate.spectra import surviving_share

# Round figures for the amplifier's undershoot, the ringing after the injection, and a slow swell under it.
_UNDERSHOOT_NS, _RINGING_DECAY_US, _SWELL_IONS, _SWELL_US = 300.0, 40.0, 10.0, 30.0


@dataclass(frozen=True, slots=True)
class PickUp:
    """A pick-up's response, in ions. A pulse's edges blur by `edge` of the tube and `widening_ns` a lap."""

    step_ns: float = 9.6
    noise: float = 1.0
    loss: float = 0.004
    edge: float = 0.25
    widening_ns: float = 0.3
    amplifier_ns: float = 15.0
    cable_ns: float = 20.0
    undershoot: float = 0.0
    ringing: float = 300.0
    ringing_us: float = 8.0


def pickup_trace(
    rng: np.random.Generator,
    instrument: Instrument,
    length_us: float,
    mz: Floats,
    ions: Floats,
    how: PickUp,
    rough: Roughness | None = None,
    drift_ppm: float = 0.0,
) -> Spectrum:
    """Simulate a trace. With `rough`, the ions also follow its law, its path on each lap and its losses."""
    rough = rough or Roughness()
    law, icd = rough.true_law(instrument.require_analyzer(), drift_ppm), instrument.icd
    assert icd is not None
    step_us, fine = how.step_ns * 1e-3, 4
    if (size := int(length_us / step_us)) > MAX_BINS:
        raise InputError(f"a trace of {size} samples is above the limit of {MAX_BINS}")
    charge, fine_us = np.zeros(size * fine), step_us / fine
    for ion_mz, period_us, count in zip(mz, law.period_us(mz), ions, strict=True):
        first_us = law.t0_us + how.cable_ns * 1e-3 + icd.pickup_fraction * period_us
        laps, tube_us = (
            np.arange(max(int((length_us - first_us) / period_us + 1.5), 1)),
            icd.tube_fraction * period_us,
        )
        centres_us = first_us + laps * period_us
        if rough.path_ns is not None:
            centres_us += rough.path_ns[laps % rough.path_ns.size] * np.sqrt(ion_mz) * 1e-3
        blur_us = np.hypot(how.edge * tube_us, how.widening_ns * 1e-3 * laps)[:, None]
        reach = int(min(tube_us / 2 + 6 * blur_us.max(), period_us / 2) / fine_us)
        near = np.rint(centres_us / fine_us).astype(int)[:, None] + np.arange(-reach, reach + 1)  # by lap
        offset_us = near * fine_us - centres_us[:, None]
        entered, left = (scipy.special.ndtr((offset_us + side * tube_us / 2) / blur_us) for side in (1, -1))
        left_on_lap = count * (1 - how.loss) ** laps * surviving_share(rough, ion_mz, laps)
        inside = (near >= 0) & (near < charge.size)
        charge[near[inside]] += (left_on_lap[:, None] * (entered - left))[inside]
    for share, time_ns in ((1.0, how.amplifier_ns), (-how.undershoot, _UNDERSHOOT_NS)):
        kept = np.exp(-how.step_ns / fine / max(time_ns, INSTANT_NS))
        charge = share * scipy.signal.lfilter([1 - kept], [1, -kept], charge) + charge * (share <= 0)
    times_us, charge = np.arange(size) * step_us, charge[::fine]
    baseline = (
        how.ringing * np.sin(2 * np.pi * times_us / how.ringing_us) * np.exp(-times_us / _RINGING_DECAY_US)
    )
    volts = (
        charge + baseline + _SWELL_IONS * np.sin(times_us / _SWELL_US) + rng.normal(0, how.noise, charge.size)
    ) * icd.volts_per_ion
    return Spectrum(0.0, how.step_ns, volts, "volts", "simulation")
