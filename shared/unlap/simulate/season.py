"""Eight simulated weeks at the site of season.toml, with a dose of fertilizer and a few mishaps."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from unlap.config.instrument import Instrument
from unlap.model.spectrum import Acquisition
from unlap.simulate.shortcut import Shortcut
from unlap.simulate.soil import Site

SEASON_FILE = Path(__file__).with_suffix(".toml")
START, DAY_S = datetime(2025, 5, 2, tzinfo=UTC).timestamp(), 86_400
DAYS = range(0, 56, 2)  # on which the chambers close

_FERTILIZED_DAY, _BURST_DAYS = 10, 6.0  # N2O peaks so long after the dose
_POWER_CUT_DAYS = range(33, 37)
_OPEN_LID = (44, 1)  # on this day, the lid of this chamber did not shut
_MOUSE, _MOUSE_CO2 = (18, 1), 3.0  # a mouse sat in this one, and multiplied its CO2 by so much
_CYCLES_S = range(31_950, 34_800, 300)  # after midnight: two in the standard, and four in each closure


def true_flux_umol_m2_s(gas: str, day: int, chamber: int) -> float:
    """Return what the soil gives off. Chamber 0 is fertilized, and the soil warms as the weeks pass."""
    warmth = 1 + day / 100 + 0.15 * math.sin(day / 4)
    since = max(day - _FERTILIZED_DAY, 0) / _BURST_DAYS
    burst = 9 * since * math.exp(1 - since) * (chamber == 0)
    return warmth * {"CO2": 2.5 - 0.4 * chamber, "N2O": 5e-4 * (1 + burst)}.get(gas, 0.0)


class _Meadow(Site):
    def flux_umol_m2_s(self, gas: str, time: float, chamber: int = 0) -> float:
        closure = int((time - START) // DAY_S), chamber
        mouse = _MOUSE_CO2 if closure == _MOUSE and gas == "CO2" else 1.0
        return 0.0 if closure == _OPEN_LID else mouse * true_flux_umol_m2_s(gas, *closure)


def season_cycles(instrument: Instrument) -> Iterator[tuple[float, list[Acquisition]]]:
    """Yield each cycle's time and its peak lists, which hold the targets alone."""
    shortcut = Shortcut(instrument, _Meadow(instrument), np.random.default_rng(0))
    for day in sorted(set(DAYS) - set(_POWER_CUT_DAYS)):
        for second in _CYCLES_S:
            time = START + day * DAY_S + second
            yield time, [Acquisition(*pair) for pair in shortcut.cycle(time)[1]]
