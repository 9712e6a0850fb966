"""A cycle's peaks as flat tables for the compiled search, with what is learnt about them on the way.

Times here count from t0. A `root` is sqrt(m/z), and a `level` is the logarithm of an intensity with its
condition's overall gain taken out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unlap.laps.candidates import Candidates, timing_sigma_us
from unlap.model.arrays import Floats, Ints, Records
from unlap.model.instrument import Analyzer
from unlap.model.law import FlightLaw

MOST_KNOWN = 4
PEAK = np.dtype(
    [(name, float) for name in ("time", "variance", "level", "level_variance", "density", "width")]
    + [(name, np.int64) for name in ("first_lap", "last_lap", "known")]
)
KNOWN = np.dtype([(name, float) for name in ("root", "time", "variance", "amount")])
"""An ion, beyond doubt, that lies under a peak: where it is expected there, and exp(level)."""
CONDITION = np.dtype(
    [(name, float) for name in ("eject", "opens", "closes", "floor", "reach", "index_start", "index_pace")]
    + [(name, np.int64) for name in ("start", "stop", "lapped")]
)
MODEL = np.dtype(
    [(name, float) for name in ("a", "b", "exit", "dead", "root_low", "root_high", "level_range", "miss")]
    + [(name, float) for name in ("ions", "unexplained", "target_odds")]
)


class Tables(NamedTuple):
    """`index[c, slot]` is the first peak at or after each of evenly spaced times. `model` has one row."""

    peaks: Records
    known: Records
    conditions: Records
    index: Records
    model: Records


USUAL_SCATTER = 0.4
"""How much an ion's level differs between conditions, until the cycle shows better."""


class Evidence:
    """The conditions stand longest flight first, so that a search starts from the most precise peak.

    `model` holds the law and the unknowns of the sample: how many `ions` there are, what share of the
    peaks is `unexplained`, the odds that a target is there, and how often an ion that should show does not.
    """

    def __init__(self, cycle: Sequence[Candidates], analyzer: Analyzer, law: FlightLaw) -> None:
        self.law = law
        self.cycle = sorted(cycle, key=lambda one: (-one.condition.lapping_us, one.condition.name))
        sizes = np.array([len(one.peaks) for one in self.cycle])
        self.condition_of: Ints = np.repeat(np.arange(sizes.size), sizes)
        self.ejects_us = np.array([one.condition.lapping_us for one in self.cycle])
        self.tof_us, self.intensity = self._column("tof_us"), self._column("intensity")
        self.intensity_sigma = self._column("intensity_sigma")
        self.sigma_us = np.concatenate(
            [timing_sigma_us(one.condition, one.peaks, analyzer) for one in self.cycle]
        )
        self.log_intensity = np.log(np.where(self.intensity > 0, self.intensity, np.nan))
        self.model: Records = np.zeros(1, MODEL)
        self.peaks: Records = np.zeros(sizes.sum(), PEAK)
        self.known: Records = np.zeros((sizes.sum(), MOST_KNOWN), KNOWN)
        self.conditions: Records = np.zeros(sizes.size, CONDITION)
        self.conditions["stop"] = np.cumsum(sizes)
        self.conditions["start"] = self.conditions["stop"] - sizes
        self.index = np.zeros((sizes.size, 4 * sizes.max() + 2), np.int32)
        self._describe_model(analyzer, sizes)
        self._describe_peaks(analyzer)
        for c in range(sizes.size):
            self._describe_condition(c, analyzer)
        self.scatter = USUAL_SCATTER
        self.gains = self._gains_by_rank()
        self.calibrate(self.gains, USUAL_SCATTER, 1.0)

    @property
    def tables(self) -> Tables:
        return Tables(self.peaks, self.known, self.conditions, self.index, self.model)

    def span(self, c: int) -> slice:
        return slice(self.conditions["start"][c], self.conditions["stop"][c])

    def neighbours(self, time: Floats) -> tuple[Ints, Ints, Ints]:
        """For times with a column for each condition: the peak before, after and nearest, or -1."""
        after = np.empty(time.shape, np.int64)
        for c in range(time.shape[1]):
            after[:, c] = np.searchsorted(self.peaks["time"][self.span(c)], time[:, c])
        after += self.conditions["start"]
        before = np.where(after > self.conditions["start"], after - 1, -1)
        after[after == self.conditions["stop"]] = -1
        times = np.append(self.peaks["time"], np.inf)
        return before, after, np.where(np.abs(time - times[before]) <= times[after] - time, before, after)

    def calibrate(self, gains: Floats, scatter: float, timing_scale: float) -> None:
        """Set each condition's log gain, the scatter of levels, and the factor on the timing errors."""
        self.gains, self.scatter, self.timing_scale = gains, scatter, timing_scale
        self.peaks["level"] = self.log_intensity - gains[self.condition_of]
        self.peaks["level_variance"] = scatter**2 + self.area_variance
        self.peaks["variance"] = (self.sigma_us * timing_scale) ** 2
        self.conditions["floor"] = self._log_limits - gains

    def _column(self, name: str) -> Floats:
        return np.concatenate([getattr(one.peaks, name) for one in self.cycle])

    def _describe_model(self, analyzer: Analyzer, sizes: Ints) -> None:
        known = self.log_intensity[~np.isnan(self.log_intensity)]
        law, roots = self.law, np.sqrt(analyzer.mz_range)
        level_range = max(float(np.ptp(known)) if known.size else 0.0, 3.0) + 0.5
        sample = (max(sizes.mean() / 2, 1), 0.5, 1.0)
        self.model[0] = (
            law.a_us,
            law.b_us,
            law.exit_fraction,
            law.dead_fraction,
            *roots,
            level_range,
            0.02,
            *sample,
        )
        # A peak table does not say what it left out, so its weakest peak stands for the limit.
        weakest = known.min() - np.ptp(known) / known.size if known.size else np.nan
        limits = [one.peaks.detection_limit for one in self.cycle]
        blind = [len(one.peaks) > 0 and bool(np.isnan(one.peaks.intensity).all()) for one in self.cycle]
        self._log_limits = np.where(blind, np.nan, [np.log(limit) if limit else weakest for limit in limits])

    def _describe_peaks(self, analyzer: Analyzer) -> None:
        fwhm_ns, sigma_ns = self._column("fwhm_ns"), self._column("sigma_ns")
        fwhm_ns = np.where(fwhm_ns > 0, fwhm_ns, analyzer.peak_fwhm_ns)
        self.peaks["time"] = self.tof_us - self.law.t0_us
        self.peaks["width"] = fwhm_ns * 1e-3
        self.peaks["first_lap"] = np.concatenate([one.first_lap for one in self.cycle])
        self.peaks["last_lap"] = np.concatenate([one.last_lap for one in self.cycle])
        # N ions fix both the centre, to width / sqrt(N), and the area, to 1 / sqrt(N).
        stated = self.intensity_sigma * np.exp(-self.log_intensity)
        error = np.where(np.isnan(stated), sigma_ns * 2.355 / fwhm_ns, stated)
        self.area_variance = (
            np.minimum(np.where(np.isnan(error), 0, error), np.where(np.isnan(stated), 0.3, 1)) ** 2
        )

    def _describe_condition(self, c: int, analyzer: Analyzer) -> None:
        row, peaks, law = self.conditions[c], self.peaks[self.span(c)], self.law
        window_us = self.cycle[c].peaks.window_us or (-np.inf, np.inf)
        row["eject"] = self.ejects_us[c] - law.t0_us
        row["lapped"] = self.ejects_us[c] > 0 and law.b_us > 0
        row["opens"], row["closes"] = window_us[0] - law.t0_us, window_us[1] - law.t0_us
        if not (count := peaks.size):
            self.index[c] = row["stop"]
            return
        times, width = peaks["time"], float(peaks["width"].max())
        row["reach"] = max(2.5 * width, 12 * float(np.median(self.sigma_us[self.span(c)])))
        row["index_start"] = times[0]
        row["index_pace"] = (self.index.shape[1] - 1) / (times[-1] - times[0] + width)
        starts = times[0] + np.arange(self.index.shape[1]) / row["index_pace"]
        self.index[c] = row["start"] + np.searchsorted(times, starts)
        # Peaks crowd early in the window, and around isobars, so chance is reckoned by the neighbours.
        low, high = np.sqrt(analyzer.mz_range)
        usual_us = law.b_us * np.sqrt(low * high) if row["lapped"] else law.a_us * (high - low)
        rank, neighbours = np.arange(count), max(3, int(np.sqrt(count)))
        left, right = np.maximum(rank - neighbours, 0), np.minimum(rank + neighbours, count - 1)
        local = (right - left) / (times[right] - times[left] + (right - left + 10) * width)
        peaks["density"] = 0.8 * local + (0.2 * count + 0.8 * (count == 1)) / max(
            usual_us, times[-1] - times[0]
        )

    def _gains_by_rank(self) -> Floats:
        """Before any ion is known: the strongest peaks of each condition are mostly the same ions."""
        levels = [self.log_intensity[self.span(c)] for c in range(len(self.cycle))]
        ranked = [np.sort(level[~np.isnan(level)])[::-1] for level in levels]
        count = max(1, min((level.size for level in ranked if level.size), default=0) // 2)
        tops = np.array([level[:count].mean() if level.size else np.nan for level in ranked])
        return np.zeros(tops.size) if np.isnan(tops).all() else np.nan_to_num(tops - np.nanmean(tops))
