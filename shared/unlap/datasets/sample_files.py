"""The sets of sample files that `unlap example` writes. Each simulated file says so in its first line."""

from collections.abc import Callable
from functools import partial

import numpy as np

from unlap.formats.instrument_file import load_instrument, preset_path
from unlap.model.condition import Condition
from unlap.model.formula import ion_mz
from unlap.model.law import FlightLaw
from unlap.model.spectrum import Spectrum
from unlap.simulate.scenes import scene_file, simulate_cycle

_MIRRORS, _LAPS = FlightLaw(a_us=3.7317, b_us=2.405422, t0_us=0.13), 1000  # as in the scene `isobars`
_ISOBARS = {"80Sr19F": 12000, "99Ag": 450, "99Ru": 150, "99Rh": 70, "99Pd": 70, "99In": 50}  # ions in the run
_SWEEPS, _TICK_NS, _SIGMA_NS = 4000, 0.8, 40.0
_TAIL_SHARE, _TAIL_NS = 0.15, 45.0  # so many ions come late, by this much on average
_OFFSET_PPM, _DRIFT_PPM = 4.0, 6.0  # the supply has moved since the sheet, and goes on moving during a run


def _spectra(scene: str, preset: str, what: str, **ejections_us: float) -> dict[str, str]:
    conditions = [
        Condition(name=name, eject_us=time_us, pickup=name == "trace")
        for name, time_us in ejections_us.items()
    ]
    instrument = load_instrument(preset).model_copy(update={"conditions": tuple(conditions)})
    files = {}
    for one in simulate_cycle(scene, instrument, 0, np.random.default_rng(1)):
        assert isinstance(one.data, Spectrum)
        eject_us = one.condition.eject_us
        title = f"# Simulated: {what} on the preset {preset}" + f", ejected at {eject_us} us" * bool(eject_us)
        rows = map("{:.10g},{:.9g}\n".format, one.data.tof_us.tolist(), one.data.values.tolist())
        files[f"{one.condition.name}.csv"] = f"{title}.\ntof_us,{one.data.unit}\n{''.join(rows)}"
    return files


def _air() -> dict[str, str]:
    spectra = _spectra("soil", "infitof", "air", a=223.7, b=281.3, c=352.9, d=422.7)
    return spectra | {"lab.toml": preset_path("infitof").read_text("utf-8")}


def _run(seed: int) -> str:
    """Return an event list of the isobars, whose masses are those of AME2020."""
    rng = np.random.default_rng(seed)
    centres_ns = [1e3 * float(_MIRRORS.tof_us(ion_mz(ion), _LAPS)) for ion in _ISOBARS]
    times_ns = rng.permutation(np.repeat(centres_ns, list(_ISOBARS.values())))
    sweeps = np.sort(rng.integers(0, _SWEEPS, times_ns.size))
    times_ns *= 1 + 1e-6 * (_OFFSET_PPM + _DRIFT_PPM * np.sin(2.5 * sweeps / _SWEEPS))
    times_ns += rng.normal(0, _SIGMA_NS, times_ns.size)
    times_ns += (rng.random(times_ns.size) < _TAIL_SHARE) * rng.exponential(_TAIL_NS, times_ns.size)
    rows = map("{:.1f},{}\n".format, (np.rint(times_ns / _TICK_NS) * _TICK_NS).tolist(), sweeps.tolist())
    title = f"# Simulated: isobars of mass 99 after {_LAPS} laps on a drifting supply. Times are in ns."
    return f"{title}\ntof,sweep\n{''.join(rows)}"


def _isobars() -> dict[str, str]:
    times_us = [_MIRRORS.tof_us(ion_mz(ion), laps) for laps in (0, _LAPS) for ion in ("39K", "85Rb")]
    lines = [
        "; Simulated: flight times in us with no lap (tof1, tof2) and after revsn laps (tof3, tof4).",
        "[RefMasses]\nmass1 = 39K\nmass2 = 85Rb\n\n[RefTofs]",
        *(f"tof{number} = {time_us:.4f}" for number, time_us in enumerate(times_us, 1)),
        f"revsn = {_LAPS}\n",
    ]
    return {"sheet.ini": "\n".join(lines), "run.csv": _run(0)}


SAMPLE_FILES: dict[str, Callable[[], dict[str, str]]] = {
    "air": _air,
    "hadamard": partial(_spectra, "hadamard", "ht-tof", "CsCl clusters and cytochrome c", record=0),
    "icd": partial(_spectra, "icd", "multum-icd", "PFTBA", trace=450.3, spectrum=450.3),
    "events": lambda: {"run1.csv": _run(1), "run2.csv": _run(2)},
    "isobars": _isobars,
    "site": lambda: {"soil.toml": scene_file("soil").read_text("utf-8")},
}
"""For each set, a function that returns the text of each file by its name."""
