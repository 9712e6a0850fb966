"""From what each condition shows of an ion to its status, its m/z and its reason in words."""

from dataclasses import dataclass

import numpy as np

from unlap.laps.compete import Beliefs
from unlap.laps.evidence import Evidence
from unlap.laps.sightings import Sight, Sightings
from unlap.model.arrays import Bools, Floats, number_or_none
from unlap.model.assignment import Ion, IonPeak, Lock, Rival, Status
from unlap.model.instrument import Instrument

_LEAST_RIVAL = 0.01
_MOST_RIVALS = 3


@dataclass(frozen=True, slots=True)
class _Measures:
    mz: list[float]
    mz_sigma: list[float]
    intensity: list[float]
    intensity_sigma: list[float]


class Judge:
    def __init__(
        self,
        evidence: Evidence,
        beliefs: Beliefs,
        seen: Sightings,
        instrument: Instrument,
        lock: Lock | None,
        scale_sigma_ppm: float,
    ) -> None:
        self.evidence, self.beliefs, self.seen, self.targets = evidence, beliefs, seen, instrument.targets
        self.unlocked = lock is not None and not lock.found
        self.names = [one.condition.name for one in evidence.cycle]
        self.measures = _measure(evidence, seen, scale_sigma_ppm)
        self.checked: list[bool] = _checked(evidence, seen, instrument).tolist()
        self.alike = "flew the same laps" if evidence.law.b_us else "had the same sequence"
        self.probability = beliefs.probability
        self.contenders = np.flatnonzero(self.probability > _LEAST_RIVAL)
        self.contended = beliefs.hypotheses.matches["peak"][self.contenders]
        self.tof_us: list[float] = evidence.tof_us.tolist()
        self.under: dict[int, list[int]] = {}
        for i, c in np.argwhere(seen.sharers).tolist():
            self.under.setdefault(int(seen.peak[i, c]), []).append(i)

    def ion(self, i: int, q_value: float, fdr: float) -> Ion:
        target = self.targets[i] if i < len(self.targets) else None
        sights = self.seen.sight[i].tolist()
        status, summary = self._status(i, sights, q_value, fdr)
        details = [
            self._detail(i, c, sights[c]) for c in reversed(range(len(sights))) if sights[c] != Sight.OWN
        ]
        return Ion(
            mz=target.mz if target and not self.seen.owned[i].any() else self.measures.mz[i],
            mz_sigma=number_or_none(self.measures.mz_sigma[i]),
            formula=target.formula if target else None,
            exact_mz=target.mz if target else None,
            status=status,
            q_value=q_value if status in ("validated", "unconfirmed") else 1.0,
            intensity=number_or_none(self.measures.intensity[i]),
            intensity_sigma=number_or_none(self.measures.intensity_sigma[i]),
            peaks=self._peaks(i, sights),
            reason=". ".join([summary, *details]) + ".",
            rivals=self._rivals(i) if status != "validated" else (),
        )

    def _status(self, i: int, sights: list[int], q_value: float, fdr: float) -> tuple[Status, str]:
        own, is_target = sights.count(Sight.OWN), i < len(self.targets)
        shown = [self.names[c] for c in reversed(range(len(sights))) if self.seen.owned[i, c]]
        if is_target and not shown:
            if Sight.SHARED in sights:
                return "unconfirmed", "It may be there, but it has no peak of its own"
            blind = "" if Sight.MISSING in sights else ", but none could show it plainly"
            return "absent", f"No condition shows it{blind}"
        if is_target and Sight.MISSING in sights:
            return "failed", f"Seen in {', '.join(shown)}, but not everywhere that it should be"
        if own < 2 and Sight.MISSING in sights:
            return "unconfirmed", f"Seen in {', '.join(shown)}, but not everywhere that it should be"
        if own < 2:
            alone = "and there is no other condition" if len(sights) == 1 else "and the others cannot tell"
            return "unconfirmed", f"Seen in {', '.join(shown)}, {alone}"
        agreement = f"Peaks of its own agree in {own} conditions"
        if not self.checked[i]:
            return "unconfirmed", f"{agreement}, but it {self.alike} in each, which checks nothing"
        if q_value > fdr:
            return "unconfirmed", f"{agreement}, but chance could do that: q = {q_value:.2g} is above {fdr:g}"
        # Many sure ions would otherwise carry a few that are little better than a guess within the rate.
        if (doubt := 1 - self.probability[self.seen.hypothesis[i]]) > min(10 * fdr, 0.5):
            return "unconfirmed", f"{agreement}, but other explanations of them have a chance of {doubt:.0%}"
        if is_target and self.unlocked:
            return "unconfirmed", f"{agreement}, but the lock was not found, so they may be an isobar's"
        return "validated", agreement

    def _detail(self, i: int, c: int, sight: int) -> str:
        expected = f"{self.names[c]}: expected at {self.seen.expected_us[i, c]:.4f} us"
        peak, nearest = int(self.seen.peak[i, c]), int(self.seen.nearest[i, c])
        match sight:
            case Sight.SHARED:
                others = " and ".join(self._label(k) for k in self.under.get(peak, []) if k != i)
                shares = f"shares the peak at {self.tof_us[peak]:.4f} us with {others or 'another ion'}"
                return f"{self.names[c]}: {shares}"
            case Sight.DISTURBED:
                return (
                    f"{self.names[c]}: met the switching field (dead zone), so its peak there does not count"
                )
            case Sight.DEAD:
                return f"{expected}, where it meets the switching field (dead zone)"
            case Sight.OUTSIDE:
                return f"{expected}, outside the record"
            case Sight.WEAK:
                return f"{expected}, but too weak to show"
        if nearest < 0:
            return f"{expected}, but there are no peaks"
        off_ns = (self.tof_us[nearest] - self.seen.expected_us[i, c]) * 1e3
        distance = f"nearest peak {abs(off_ns):.0f} ns {'later' if off_ns > 0 else 'earlier'}"
        return f"{expected}, {distance}" + (", too close to tell" if sight == Sight.OBSCURED else "")

    def _label(self, i: int) -> str:
        return self.targets[i].formula if i < len(self.targets) else f"m/z {self.measures.mz[i]:.4f}"

    def _peaks(self, i: int, sights: list[int]) -> tuple[IonPeak, ...]:
        law, root = self.evidence.law, self.measures.mz[i] ** 0.5
        rows = zip(self.names, self.seen.peak[i].tolist(), self.seen.lap[i].tolist(), sights, strict=True)
        return tuple(
            IonPeak(
                condition=name,
                tof_us=self.tof_us[j],
                lap=lap,
                shared=sight == Sight.SHARED or len(self.under[j]) > 1,
                dead_zone=sight == Sight.DISTURBED,
                intensity=number_or_none(self.evidence.intensity[j]),
                error_ns=(self.tof_us[j] - law.t0_us - (law.a_us + lap * law.b_us) * root) * 1e3,
            )
            for name, j, lap, sight in reversed(list(rows))
            if j >= 0
        )

    def _rivals(self, i: int) -> tuple[Rival, ...]:
        contest = ((self.contended == self.seen.peak[i]) & self.seen.owned[i]).any(axis=1)
        found = self.contenders[contest & (self.contenders != self.seen.hypothesis[i])]
        found = found[np.argsort(-self.probability[found], kind="stable")[:_MOST_RIVALS]]
        return tuple(
            Rival(
                float(row["root"] ** 2),
                self.targets[row["target"]].formula if row["target"] >= 0 else None,
                p,
            )
            for row, p in zip(
                self.beliefs.hypotheses.rows[found], self.probability[found].tolist(), strict=True
            )
        )


def _checked(evidence: Evidence, seen: Sightings, instrument: Instrument) -> Bools:
    """Whether an ion's own peaks check each other: at different laps, or with no lap.

    Multiplexed ones must differ in their sequence, since an echo stands still in any rotation of one.
    """
    own, setting = seen.sight == Sight.OWN, seen.lap
    if multiplexed := instrument.hadamard is not None:
        gates = [instrument.hadamard_for(one.condition.name).gate for one in evidence.cycle]
        setting = setting + np.array([gate.recurrence + 2**gate.bits for gate in gates]) * 2**31
    differ = np.where(own, setting, -1).max(axis=1) > np.where(own, setting, 2**62).min(axis=1)
    unambiguous = (own & (evidence.conditions["lapped"] == 0)).any(axis=1) & (not multiplexed)
    return np.asarray((own.sum(axis=1) >= 2) & (differ | unambiguous))


def _measure(evidence: Evidence, seen: Sightings, scale_sigma_ppm: float) -> _Measures:
    """The weighted mean over an ion's own peaks, or failing those, over the spoilt ones that it was given."""
    own = seen.sight == Sight.OWN
    used = np.where(own.any(axis=1, keepdims=True), own, seen.owned)
    count = used.sum(axis=1)

    def of_peaks(values: Floats, otherwise: float) -> Floats:
        return np.where(used, np.append(values, otherwise)[seen.peak], otherwise)

    path = evidence.law.a_us + seen.lap * evidence.law.b_us
    spoilt = np.where(own, 0, of_peaks(evidence.peaks["width"], 0) / 4) ** 2
    weight = 1 / (of_peaks(evidence.peaks["variance"], np.inf) + spoilt)
    times, areas = of_peaks(evidence.peaks["time"], 0), of_peaks(evidence.intensity, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        precision = (weight * path**2).sum(axis=1)
        root = np.where(count > 0, (weight * path * times).sum(axis=1) / precision, seen.root)
        birge2 = (weight * (times - path * root[:, None]) ** 2).sum(axis=1) / np.maximum(count - 1, 1)
        # Peaks that scatter more than chance allows widen the error; chance itself must not.
        widen = np.where(birge2 > 1 + 2 * np.sqrt(2 / np.maximum(count - 1, 1)), birge2, 1)
        relative = 2 * np.sqrt(widen / precision / root**2 + (scale_sigma_ppm * 1e-6) ** 2)
        known = own & ~np.isnan(areas)
        counted = known & ~np.array([bool(one.condition.pickup) for one in evidence.cycle])  # in other units
        measured = np.where(counted.any(axis=1, keepdims=True), counted, known).astype(float)
        intensity = np.nansum(areas * measured, axis=1) / measured.sum(axis=1)
        variances = np.where(measured > 0, of_peaks(evidence.intensity_sigma, 0) ** 2, 0)
        intensity_sigma = np.sqrt(variances.sum(axis=1)) / measured.sum(axis=1)
    return _Measures(
        (root**2).tolist(), (root**2 * relative).tolist(), intensity.tolist(), intensity_sigma.tolist()
    )
