"""The public simulator: spectra of ions of the user's choice."""

from collections.abc import Mapping, Sequence

import numpy as np

from unlap.config.instrument import Instrument
from unlap.model.arguments import checked
from unlap.model.condition import MAX_CONDITIONS, Condition, require_distinct
from unlap.model.errors import InputError
from unlap.model.spectrum import MAX_PEAKS, Acquisition
from unlap.simulate.acquire import Beam, SimulatedAnalyzer, acquire_cycle
from unlap.simulate.roughness import Roughness, draw_roughness

MAX_COUNTS = 1e15
MAX_ROUGHNESS = 10.0


@checked
def simulate_spectra(
    instrument: Instrument,
    ions: Mapping[str, float] | Mapping[str | float, float],
    *,
    eject_us: Sequence[float] | None = None,
    pickup: bool = False,
    roughness: float = 0.0,
    seed: int = 0,
) -> list[Acquisition]:
    """Simulate one cycle of raw spectra, or of Hadamard records for a multiplexed instrument.

    Args:
        instrument: The instrument whose flight law, peak width and dead zone the ions follow.
        ions: The expected counts of each ion, by its formula or by its m/z in Da/e.
        eject_us: An ejection time for each condition, in microseconds. By default, the instrument's own.
        pickup: Whether to add a pick-up trace as the last acquisition. That needs an [icd] section.
        roughness: 0 is an ideal analyzer. 1 adds all the departures of a real one that
            docs/theory/assignment.md lists.
        seed: The same seed gives the same analyzer and the same noise.

    >>> instrument = unlap.load_instrument("infitof")
    >>> cycle = unlap.simulate_spectra(instrument, {"N2+": 5000, 40.5: 800}, eject_us=[140, 190, 270])
    >>> [round(ion.mz, 2) for ion in unlap.assign(cycle, instrument).ions]
    [28.01, 40.5]
    """
    analyzer, beam = instrument.require_analyzer(), Beam(ions)
    low, high = analyzer.mz_range
    if not 0 < len(ions) <= MAX_PEAKS:
        raise InputError(f"ions must name from 1 to {MAX_PEAKS} ions, not {len(ions)}")
    for (ion, counts), mz in zip(ions.items(), beam.mz.tolist(), strict=True):
        if not low <= mz <= high:
            raise InputError(f"the ion {ion} lies outside the instrument's mz_range of {low:g} to {high:g}")
        if not 0 <= counts <= MAX_COUNTS:
            raise InputError(f"the counts of {ion} must be from 0 to {MAX_COUNTS:g}, not {counts}")
    if not 0 <= roughness <= MAX_ROUGHNESS or seed < 0:
        raise InputError(f"roughness must be from 0 to {MAX_ROUGHNESS:g}, and the seed cannot be negative")
    conditions, rng = _conditions(instrument, eject_us, pickup), np.random.default_rng(seed)
    real = SimulatedAnalyzer(draw_roughness(rng, analyzer, roughness) if roughness else Roughness())
    spectra = acquire_cycle(rng, instrument.model_copy(update={"conditions": conditions}), real, beam)
    return list(map(Acquisition, conditions, spectra))


def _conditions(
    instrument: Instrument, eject_us: Sequence[float] | None, pickup: bool
) -> tuple[Condition, ...]:
    conditions = instrument.conditions if eject_us is None else tuple(map(Condition.at, eject_us))
    if pickup and instrument.icd is None:
        raise InputError(
            f"the instrument {instrument.name!r} has no [icd] section, which a pick-up trace needs"
        )
    if pickup:
        conditions += (Condition(name="pick-up", pickup=True),)
    if not conditions and instrument.require_analyzer().b_us == 0:
        return (Condition.at(0),)
    if not 0 < len(conditions) <= MAX_CONDITIONS:
        raise InputError(f"give from 1 to {MAX_CONDITIONS} ejection times as eject_us")
    require_distinct(conditions)
    return conditions
