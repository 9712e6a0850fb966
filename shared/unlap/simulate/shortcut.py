"""A site's cycles as the pipeline would judge them, written straight from the truth.

No spectrum is searched and no peak assigned, which makes hours of history in seconds.
"""

import math
from typing import Any

import numpy as np

from unlap.model.assignment import Assignment, Ion, IonPeak
from unlap.model.instrument import Condition, Instrument
from unlap.model.spectrum import Peaks
from unlap.simulate.scenes import GAIN_SCATTER, KEPT_PER_LAP
from unlap.simulate.soil import Site

_LEAST_AREA = 25.0
_REASON = "Simulated history, written from the simulator's truth and not from a spectrum."


class Shortcut:
    """For an instrument whose conditions give each target a peak of its own."""

    def __init__(self, instrument: Instrument, site: Site, rng: np.random.Generator) -> None:
        self._instrument, self._site, self._rng = instrument, site, rng
        self._analyzer = instrument.require_analyzer()
        self._targets = sorted(instrument.targets, key=lambda target: target.mz)
        law, mz = self._analyzer.law, np.array([target.mz for target in self._targets])[:, None]
        self._laps = law.lap(mz, np.array([one.eject_us for one in instrument.conditions]))
        self._tof_us = law.tof_us(mz, self._laps)
        peak = IonPeak("", 0.0, 0, False, False, None, 0.0)
        ions = (
            Ion(one.mz, None, one.formula, one.mz, "absent", 1.0, None, None, (peak,), _REASON)
            for one in self._targets
        )
        self._document = Assignment(tuple(ions), (), instrument.fdr).document()
        self._document["conditions"] = [one.brief() for one in instrument.conditions]

    def cycle(self, time: float) -> tuple[dict[str, Any], list[tuple[Condition, Peaks]]]:
        """The assign document, and the targets' peaks."""
        rng, analyzer, conditions = self._rng, self._analyzer, self._instrument.conditions
        counts = self._site.counts(time, self._site.inlet_ppm(time))
        expected = np.array([counts.get(one.formula, 0.0) for one in self._targets])[:, None]
        area = rng.poisson(expected * KEPT_PER_LAP**self._laps * rng.normal(1, GAIN_SCATTER, len(conditions)))
        sigma_ns = analyzer.peak_fwhm_ns / 2.355 / np.sqrt(area + 1)
        late_ns = rng.normal(0, np.hypot(sigma_ns, analyzer.timing_sigma_ns))
        tof_us, seen = self._tof_us + late_ns * 1e-3, (area >= _LEAST_AREA).all(axis=1)
        peaks = [
            Peaks(
                tof_us[seen, c],
                sigma_ns=sigma_ns[seen, c],
                fwhm_ns=analyzer.peak_fwhm_ns * rng.normal(1.01, 0.002),
                intensity=area[seen, c],
                intensity_sigma=np.sqrt(area[seen, c]),
                detection_limit=_LEAST_AREA,
            )
            for c in range(len(conditions))
        ]
        columns = (part.tolist() for part in (tof_us, self._laps, area.astype(float), late_ns))
        ions = [
            self._validated(ion, *rows) if shown else ion | {"peaks": []}
            for ion, shown, *rows in zip(self._document["ions"], seen, *columns, strict=True)
        ]
        return self._document | {"ions": ions}, list(zip(conditions, peaks, strict=True))

    def _validated(
        self,
        ion: dict[str, Any],
        tof_us: list[float],
        laps: list[int],
        areas: list[float],
        late_ns: list[float],
    ) -> dict[str, Any]:
        count, keys = len(areas), ("condition", "tof_us", "lap", "intensity", "error_ns")
        mean_ns, mz_per_ns = sum(late_ns) / count, 2e-3 * ion["mz"] * count / sum(tof_us)
        names = [one.name for one in self._instrument.conditions]
        rows = zip(names, tof_us, laps, areas, (one - mean_ns for one in late_ns), strict=True)
        return ion | {
            "mz": ion["mz"] + mean_ns * mz_per_ns,
            "mz_sigma": self._analyzer.timing_sigma_ns * mz_per_ns / math.sqrt(count),
            "status": "validated",
            "q_value": 0.0,
            "intensity": sum(areas) / count,
            "intensity_sigma": math.sqrt(sum(areas)) / count,
            "peaks": [ion["peaks"][0] | dict(zip(keys, row, strict=True)) for row in rows],
        }
