"""The demos' instruments and samples. Each scene gives raw spectra, as a digitizer would."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unlap.model.errors import InputError
from unlap.model.formula import ion_mz
from unlap.model.instrument import Instrument
from unlap.model.spectrum import Acquisition
from unlap.simulate.spectra import counting_spectrum

CLOSURE_CYCLES, OPEN_CYCLES = 20, 4

# Each gas's ions in an electron-impact source, for one molecule of it. Round figures, not a library's.
_IONS = {
    "N2": {"N2+": 1.0, "N+": 0.06, "[15N]N+": 7.3e-3, "[15N]+": 2.2e-4},
    "O2": {"O2+": 0.9, "O+": 0.07, "[18O]O+": 3.7e-3, "[17O]O+": 6.8e-4},
    "Ar": {"Ar+": 1.2, "Ar++": 0.15, "[36Ar]+": 4e-3},
    "H2O": {"H2O+": 0.9, "OH+": 0.2},
    "CO2": {"CO2+": 1.3, "[13C]O2+": 0.0145, "C+": 0.08, "O+": 0.1},
    "CH4": {"CH4+": 1.3, "CH3+": 1.1},
    "N2O": {"N2O+": 1.3, "NO+": 0.4},
}
_AIR_PPM = {"N2": 773_000, "O2": 207_400, "Ar": 9_250, "H2O": 10_000, "CO2": 420, "CH4": 1.9, "N2O": 0.336}
_RISE_PPM = {"CO2": 330, "CH4": 1.4, "N2O": 0.3}
_COUNTS_PER_PPM = 4000


@dataclass(frozen=True, slots=True)
class _Moment:
    counts: dict[str, float]
    drift_ppm: float = 0.0


def _soil(cycle: int) -> _Moment:
    """Air in a chamber that closes for 20 cycles and opens for 4."""
    closed = cycle % (CLOSURE_CYCLES + OPEN_CYCLES)
    filled = 1 - np.exp(-closed / 40) if closed < CLOSURE_CYCLES else 0.0
    counts: dict[str, float] = {}
    for gas, ions in _IONS.items():
        ppm = _AIR_PPM[gas] + _RISE_PPM.get(gas, 0) * filled / (1 - np.exp(-CLOSURE_CYCLES / 40))
        for formula, share in ions.items():
            counts[formula] = counts.get(formula, 0) + ppm * share * _COUNTS_PER_PPM
    return _Moment(counts)


def _mrtof(cycle: int) -> _Moment:
    """The ions of Schury et al.'s thermal source, on a supply that wanders by tens of ppm."""
    counts = {"[39K]+": 20000.0, "[41K]+": 1440.0, "NaNH3+": 2500.0, "NaH2O+": 6000.0, "CFN2+": 700.0}
    return _Moment(counts, 25 + 35 * np.sin(cycle / 15))


_SCENES: dict[str, Callable[[int], _Moment]] = {"soil": _soil, "mrtof": _mrtof}


def scene_file(scene: str) -> Path:
    """The scene's instrument file, whose source is this simulation."""
    if scene not in _SCENES:
        raise InputError(f"there is no scene {scene!r}; the scenes are {', '.join(_SCENES)}")
    return Path(__file__).with_name(f"{scene}.toml")


def simulate_cycle(
    scene: str, instrument: Instrument, cycle: int, rng: np.random.Generator
) -> list[Acquisition]:
    scene_file(scene)
    analyzer, moment = instrument.require_analyzer(), _SCENES[scene](cycle)
    mz, counts = np.array([(ion_mz(formula), count) for formula, count in moment.counts.items()]).T
    acquisitions = []
    for condition in instrument.conditions:
        left = counts * 0.999 ** analyzer.law.lap(mz, condition.eject_us) * rng.normal(1, 0.003)
        spectrum = counting_spectrum(rng, analyzer, condition.eject_us, mz, left, moment.drift_ppm)
        acquisitions.append(Acquisition(condition, spectrum))
    return acquisitions
