"""Gives each ion its status, and its reason in words, from what each condition shows of it."""

from itertools import compress
from typing import cast

import numpy as np

from unlap.config.instrument import Instrument
from unlap.laps.inference import Inference
from unlap.laps.measure import Measures
from unlap.laps.observations import Observations, Observed
from unlap.laps.tables import PeakTables
from unlap.model.arrays import Bools, Floats
from unlap.model.ion import Ion, IonPeak, Rival, Status
from unlap.model.presentation import rounded

_MIN_RIVAL, _MAX_RIVALS = 0.01, 3  # the rivals that are listed
_MAX_ERROR_PER_FDR = 10  # many sure ions would otherwise carry a few guesses within the rate
_SCALE_SIGMAS = 2.0  # an unknown this near to a target, on an unchecked scale, may be that target


class IonClassifier:
    """Builds the result's Ion for each listed ion i, whose row it reads in the other stages' tables."""

    def __init__(
        self,
        tables: PeakTables,
        inference: Inference,
        observations: Observations,
        measures: Measures,
        instrument: Instrument,
    ) -> None:
        self.tables, self.inference, self.observations = tables, inference, observations
        self.measures, self.targets = measures, instrument.targets
        self.names = [item.condition.name for item in tables.cycle]
        self.checked: list[bool] = _checked(tables, observations, instrument).tolist()
        self.probability = inference.beliefs.probability
        self.contenders: dict[int, list[int]] = {}  # the hypotheses that want each peak
        notable = np.flatnonzero(self.probability > _MIN_RIVAL)
        wanted = inference.beliefs.hypotheses.matches["peak"][notable]
        for h, j in zip(
            notable[np.nonzero(wanted >= 0)[0]].tolist(), wanted[wanted >= 0].tolist(), strict=True
        ):
            self.contenders.setdefault(j, []).append(h)
        self.tof_us: list[float] = tables.measured.tof_us.tolist()
        self.owned: list[list[bool]] = observations.owned.tolist()
        own = observations.observed == Observed.OWN
        behind = np.append(tables.echoes.parent >= 0, False)[observations.peak]
        self.echo_like: list[bool] = ((own & ~behind).sum(axis=1) < 2).tolist()
        self.under: dict[int, list[int]] = {}
        sharers = observations.sharers
        for i, j in zip(sharers.nonzero()[0].tolist(), observations.peak[sharers].tolist(), strict=True):
            self.under.setdefault(j, []).append(i)
        # Lists are far quicker than arrays to read one number at a time.
        self.intensity, self.echo_intensity = (
            _listed(tables.measured.intensity),
            tables.echoes.intensity.tolist(),
        )
        self.mz: list[float] = measures.mz.tolist()
        self.mz_sigma, self.mz_fit_sigma = _listed(measures.mz_sigma), _listed(measures.mz_fit_sigma)
        self.area, self.area_sigma = _listed(measures.intensity), _listed(measures.intensity_sigma)
        self.observed: list[list[int]] = observations.observed.tolist()
        self.peak: list[list[int]] = observations.peak.tolist()
        self.lap: list[list[int]] = observations.predicted["lap"].tolist()
        self.error_ns: list[list[float]] = measures.error_ns.tolist()
        flight = tables.flight
        self.expected_us = (flight.law.t0_us + observations.predicted["time"] * (1 + flight.eps)).tolist()

    def ion(self, i: int, q_value: float, fdr: float) -> Ion:
        target, observed, details = self.targets[i] if i < len(self.targets) else None, self.observed[i], []
        if target and not self.inference.targets.size:
            status, summary = self._unsought_status(i)
        else:
            status, summary = self._status(i, observed, q_value, fdr)
            details = [self._detail(i, c, kind) for c, kind in enumerate(observed) if kind != Observed.OWN]
        return Ion(
            mz=target.mz if target and not any(self.owned[i]) else self.mz[i],
            mz_sigma=self.mz_sigma[i],
            formula=target.formula if target else None,
            exact_mz=target.mz if target else None,
            status=status,
            q_value=q_value if status in ("validated", "unconfirmed") else 1.0,
            intensity=self.area[i],
            intensity_sigma=self.area_sigma[i],
            peaks=self._peaks(i, observed),
            reason=". ".join([summary, *details[::-1]]) + ".",
            rivals=self._rivals(i) if status != "validated" else (),
            mz_fit_sigma=self.mz_fit_sigma[i],
        )

    def _unsought_status(self, i: int) -> tuple[Status, str]:
        pattern = self.inference.pattern
        if pattern.far:
            return "unconfirmed", "The calibration is off, so no peak can be given its name"
        if pattern.reachable[i]:
            return "unconfirmed", "The lock was not found, so a peak near its place may be an isobar's"
        return "absent", "No condition shows it, at any drift that a lock corrects"

    def _status(self, i: int, observed: list[int], q_value: float, fdr: float) -> tuple[Status, str]:
        own, is_target = observed.count(Observed.OWN), i < len(self.targets)
        if is_target and not any(self.owned[i]):
            return self._unseen_status(i, observed)
        if Observed.MISSING in observed and (is_target or own < 2):
            reason = f"{self._seen_in(i)}, but not everywhere that it should be"
            return "failed" if is_target else "unconfirmed", reason
        if own < 2:
            alone = "and there is no other condition" if len(observed) == 1 else "and the others cannot tell"
            return "unconfirmed", f"{self._seen_in(i)}, {alone}"
        agreement = f"Peaks of its own agree in {own} conditions"
        if objection := self._objection(i, q_value, fdr):
            return "unconfirmed", f"{agreement}, but {objection}"
        return "validated", agreement

    def _seen_in(self, i: int) -> str:
        names = list(compress(self.names, self.owned[i]))[::-1]
        return f"Seen in the condition{'s' * (len(names) > 1)} {', '.join(names)}"

    def _objection(self, i: int, q_value: float, fdr: float) -> str | None:
        """Return the reason why an ion whose peaks agree is not validated, if there is one."""
        if not self.checked[i]:
            alike = "flew the same laps" if self.tables.analyzer.b_us else "had the same sequence"
            return f"it {alike} in each, which checks nothing"
        if q_value > fdr:
            return f"chance could do that: q = {q_value:.2g} is above {fdr:g}"
        posterior_error_probability = 1 - self.observations.ions.probability.item(i)
        if posterior_error_probability > min(_MAX_ERROR_PER_FDR * fdr, 0.5):
            return f"other explanations of them have a chance of {posterior_error_probability:.0%}"
        if self.echo_like[i] and i >= len(self.targets):
            return "they follow a much stronger peak at a fixed delay, as a detector echo would"
        if self.inference.pattern.far:
            return "the calibration is off, so this m/z is wrong"
        return None

    def _unseen_status(self, i: int, observed: list[int]) -> tuple[Status, str]:
        if Observed.SHARED in observed:
            return "unconfirmed", "It may be there, but it has no peak of its own"
        if not self.inference.pattern.found:
            mz, count = self.targets[i].mz, len(self.targets)
            likely = self.observations.ions.probability[count:] > self.tables.tuning.likely
            unknowns = self.measures.mz[count:][likely]
            near = unknowns[np.abs(unknowns / mz - 1) < _SCALE_SIGMAS * 2 * self.measures.scale_sigma]
            if near.size:
                reason = f"It may be the ion at m/z {near[0]:.4f}, since no lock checks the scale"
                return "unconfirmed", reason
        blind = "" if Observed.MISSING in observed else ", but none could show it plainly"
        return "absent", f"No condition shows it{blind}"

    def _detail(self, i: int, c: int, observed: int) -> str:
        name, peak, expected_us = self.names[c], self.peak[i][c], self.expected_us[i][c]
        if observed == Observed.SHARED:
            others = " and ".join([self._label(k) for k in self.under.get(peak, []) if k != i])
            return f"{name}: shares the peak at {self.tof_us[peak]:.4f} us with {others or 'another ion'}"
        expected = f"{name}: expected at {expected_us:.4f} us"
        match observed:
            case Observed.DISTURBED:
                return f"{name}: met the switching field (dead zone), so its peak there does not count"
            case Observed.DEAD:
                return f"{expected}, where it meets the switching field (dead zone)"
            case Observed.OUTSIDE:
                return f"{expected}, outside the record"
            case Observed.WEAK:
                return f"{expected}, but too weak to show"
        if (nearest := self.observations.nearest.item(i, c)) < 0:
            return f"{expected}, but there are no peaks"
        off_ns = (self.tof_us[nearest] - expected_us) * 1e3
        distance = f"nearest peak {abs(off_ns):.0f} ns {'later' if off_ns > 0 else 'earlier'}"
        return f"{expected}, {distance}" + (", too close to tell" if observed == Observed.OBSCURED else "")

    def _label(self, i: int) -> str:
        if i < len(self.targets):
            return self.targets[i].formula
        return f"m/z {rounded(self.mz[i], self.mz_sigma[i], 4)}"

    def _peaks(self, i: int, observed: list[int]) -> tuple[IonPeak, ...]:
        peaks, laps, errors_ns = [], self.lap[i], self.error_ns[i]
        for c, j in enumerate(self.peak[i]):
            if j >= 0:
                shared = observed[c] == Observed.SHARED or len(self.under[j]) > 1
                where = self.names[c], self.tof_us[j], laps[c], shared, observed[c] == Observed.DISTURBED
                peaks.append(IonPeak(*where, self.intensity[j], errors_ns[c], self.echo_intensity[j]))
        return tuple(peaks[::-1])

    def _rivals(self, i: int) -> tuple[Rival, ...]:
        ions, rows = self.observations.ions, self.inference.beliefs.hypotheses.rows
        rivals = {h for j in ions.own[i].tolist() for h in self.contenders.get(j, ())} - {
            ions.hypothesis.item(i)
        }
        found = []
        for h in sorted(rivals, key=lambda h: (-self.probability[h], h))[:_MAX_RIVALS]:
            mz, target = (
                self.mz[i] * (rows["sqrt_mz"].item(h) / ions.sqrt_mz.item(i)) ** 2,
                rows["target"].item(h),
            )
            found.append(
                Rival(mz, self.targets[target].formula if target >= 0 else None, self.probability.item(h))
            )
        return tuple(found)


def _listed(values: Floats) -> list[float | None]:
    """Return the values as a list, with None for each that is not known."""
    return cast(list[float | None], np.where(np.isfinite(values), values, cast(float, None)).tolist())


def _checked(tables: PeakTables, observations: Observations, instrument: Instrument) -> Bools:
    """Return whether each ion's own peaks check each other, by flying different laps or no lap.

    Multiplexed ones must differ in their sequence, since a gate's echo stands still in any rotation of one.
    """
    own, setting = observations.observed == Observed.OWN, observations.predicted["lap"]
    if multiplexed := instrument.hadamard is not None:
        gates = [instrument.hadamard_for(item.condition.name).gate for item in tables.cycle]
        setting = setting + np.array([gate.recurrence + 2**gate.bits for gate in gates]) * 2**31
    differ = np.where(own, setting, -1).max(axis=1) > np.where(own, setting, 2**62).min(axis=1)
    unambiguous = (own & (tables.conditions["lapped"] == 0)).any(axis=1) & (not multiplexed)
    return np.asarray((own.sum(axis=1) >= 2) & (differ | unambiguous))
