"""This module turns the posterior into names, patterns and notes."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from unlap.identification.isobars.options import NamingSetting
from unlap.identification.isobars.posterior import NamingPosterior, ObservedPeak, likeliest_at
from unlap.identification.isobars.result import Candidate, NamedPeak, NameStatus, Pattern
from unlap.model.arrays import Floats, number_or_none
from unlap.model.formula import KEV_PER_U, Formula, parse_formula
from unlap.model.notes import Note
from unlap.model.spectrum import Peaks

NAMED, LIKELY = 0.9, 0.7  # the probabilities from which a peak has each status
_LEAST_CANDIDATE, _MAX_CANDIDATES = 1e-3, 12  # the least probability and most names listed for a peak
_LEAST_PATTERN, _MAX_PATTERNS = 0.02, 8  # the same for the listed namings of all peaks together
_HUMP_SIGMAS, _LEAST_HUMP, _MAX_HUMPS = 4.0, 0.003, 30  # a hump's half width, least probability and number
_RIVAL = 0.1  # a reason names the candidates with this share of the likeliest one's probability


@dataclass(frozen=True, slots=True, eq=False)
class NamingReport:
    """`written` has the expected species as the user wrote them."""

    setting: NamingSetting
    written: list[str]
    found: Peaks
    observed: list[ObservedPeak]
    posterior: NamingPosterior

    def _ion(self, peak: int, option: int) -> tuple[str, Formula, bool]:
        """Return an option's spelling, its ion, and whether its mass is an extrapolation."""
        if (row := int(self.observed[peak].options.row[option])) < 0:
            ion = self.setting.expected[-1 - row]
            return self.written[-1 - row], ion, self.setting.library.is_extrapolated(ion)
        ion = self.setting.library.formula(row)
        return ion.spelling, ion, self.setting.library.is_extrapolated(ion)

    def patterns(self) -> tuple[Pattern, ...]:
        """Return a pattern for each hump of the drift's posterior. Humps with the same names are one."""
        nodes, left = self.posterior.drift, self.posterior.mass.copy()
        half = _HUMP_SIGMAS * min(math.hypot(peak.sigma, peak.scatter) for peak in self.observed)
        first, last = np.searchsorted(nodes, nodes - half), np.searchsorted(nodes, nodes + half)
        found: dict[object, Pattern] = {}
        for _ in range(_MAX_HUMPS if nodes.size else 0):
            running = np.append(0, np.cumsum(left))
            at = int(np.argmax(running[last] - running[first]))
            hump = slice(first[at], last[at])
            if left[hump].sum() < _LEAST_HUMP:
                break
            pattern = self._pattern(nodes[hump], left[hump], self.posterior.mix[hump])
            left[hump] = 0
            if (same := found.get(names := (pattern.formulae, pattern.laps))) is not None:
                pattern = replace(same, probability=same.probability + pattern.probability)
            found[names] = pattern
        kept = [p for p in found.values() if p.probability >= _LEAST_PATTERN and any(p.formulae)]
        return tuple(sorted(kept, key=lambda pattern: -pattern.probability)[:_MAX_PATTERNS])

    def _pattern(self, nodes: Floats, mass: Floats, mix: Floats) -> Pattern:
        drift = float(np.average(nodes, weights=mass))
        sigma = math.sqrt(np.average((nodes - drift) ** 2, weights=mass))
        chosen = [likeliest_at(peak, drift, sigma, mass @ mix / mass.sum()) for peak in self.observed]
        formulae = tuple(None if at is None else self._ion(i, at)[0] for i, at in enumerate(chosen))
        options = [peak.options for peak in self.observed]
        laps = tuple(None if at is None else int(options[i].lap[at]) for i, at in enumerate(chosen))
        return Pattern(min(float(mass.sum()), 1.0), math.expm1(drift) * 1e6, sigma * 1e6, formulae, laps)

    def peaks(self, patterns: tuple[Pattern, ...]) -> tuple[NamedPeak, ...]:
        held = [peak.options.drift[0] for peak in self.observed if peak.is_known]
        drift = math.log1p(patterns[0].drift_ppm * 1e-6) if patterns else held[0] if held else 0.0
        peaks = []
        for i, probability in enumerate(self._each_ion_once()):
            order = np.argsort(-probability)[:_MAX_CANDIDATES]
            options = order[probability[order] >= _LEAST_CANDIDATE].tolist()
            candidates = tuple(self._candidate(i, at, float(probability[at]), drift) for at in options)
            unknown = max(1 - float(probability.sum()), 0.0)
            status, reason = _verdict(candidates, unknown)
            if self.observed[i].is_known:
                reason = "You named it."
            elif status == "cannot tell" and self.posterior.beyond + self.posterior.lost > 1 / 2:
                reason = "No pattern fits within the allowed drift."
            tof_us = float(self.found.tof_us[i])
            sigma_ns = self.observed[i].sigma * (tof_us - self.setting.law.t0_us) * 1e3
            formula = None if status == "cannot tell" else candidates[0].formula
            intensity = number_or_none(self.found.intensity[i])
            peaks.append(NamedPeak(tof_us, sigma_ns, intensity, formula, status, reason, unknown, candidates))
        return tuple(peaks)

    def _each_ion_once(self) -> list[Floats]:
        """One ion on one lap makes one peak, so peaks that claim more than all of it must share it."""
        claims: Counter[tuple[int, int]] = Counter()
        probabilities = [each.copy() for each in self.posterior.probabilities]
        claimed = [
            (each, int(at), (int(peak.options.row[at]), int(peak.options.lap[at])))
            for peak, each in zip(self.observed, probabilities, strict=True)
            for at in np.flatnonzero(each >= _LEAST_CANDIDATE)
        ]
        for each, at, ion in claimed:
            claims[ion] += each[at]
        for each, at, ion in claimed:
            each[at] /= max(claims[ion], 1)
        return probabilities

    def _candidate(self, peak: int, option: int, probability: float, drift: float) -> Candidate:
        observed, (text, ion, extrapolated) = self.observed[peak], self._ion(peak, option)
        mass_kev = ion.mz * abs(ion.charge) * KEV_PER_U
        error_kev = math.expm1(2 * (observed.options.drift[option] - drift)) * mass_kev
        sigma_kev = 2 * float(observed.sigmas(1.0)[option]) * mass_kev
        lap = int(observed.options.lap[option])
        return Candidate(text, ion.mz, lap, ion.charge, probability, error_kev, sigma_kev, extrapolated)

    def drift_notes(self, limit: float) -> list[Note]:
        """Say so if the peaks fit no pattern within the limit, and what would explain that."""
        posterior, law, laps = self.posterior, self.setting.law, self.setting.laps
        if posterior.beyond + posterior.lost <= 1 / 2:
            return []
        text = (
            f"the probability is {posterior.beyond + posterior.lost:.2f} that no pattern within a drift of "
        )
        text += f"{limit * 1e6:.0f} ppm is the right one"
        if posterior.beyond > max(posterior.lost, 1 / 2):
            text += f"; one fits at {math.expm1(posterior.far_drift) * 1e6:+.0f} ppm"
            extra = round(math.expm1(posterior.far_drift) * (laps + law.a_us / law.b_us)) if law.b_us else 0
            text += f", or after about {laps + extra} laps" if extra else ""
        remedy = "check the lap count and the calibration, name a peak with --known, or raise --drift-ppm"
        return [Note("no_pattern", f"{text}; {remedy}")]


def _verdict(candidates: tuple[Candidate, ...], unknown: float) -> tuple[NameStatus, str]:
    if not candidates or unknown > 1 / 2:
        return "cannot tell", "It fits no listed ion well."
    first = candidates[0]
    if first.probability >= NAMED:
        return "named", f"All else together has a probability of {1 - first.probability:.2g}."
    ground = replace(parse_formula(first.formula), excitation_kev=0.0)
    states = [c for c in candidates if replace(parse_formula(c.formula), excitation_kev=0.0) == ground]
    status: NameStatus = "likely" if first.probability >= LIKELY else "cannot tell"
    if sum(state.probability for state in states if state.lap == first.lap) >= NAMED:
        return status, f"It is {ground.spelling}, but the ground state and an isomer both fit."
    rivals = [c.formula for c in candidates[1:4] if c.probability >= _RIVAL * first.probability]
    rivals += ["an ion that is not listed"] if unknown >= _RIVAL * first.probability else []
    return status, f"Beside {first.formula}, it could be {' or '.join(rivals) or 'one of many rare ions'}."


def is_tie(patterns: tuple[Pattern, ...]) -> bool:
    return len(patterns) > 1 and patterns[0].probability < NAMED


def result_notes(peaks: tuple[NamedPeak, ...], patterns: tuple[Pattern, ...]) -> list[Note]:
    notes = []
    if is_tie(patterns):
        remedy = (
            "a known peak (--known), the elements (--elements) or expected species (--targets) can decide"
        )
        notes.append(Note("patterns_tie", f"several patterns tie; {remedy}"))
    firsts = [peak.candidates[0] for peak in peaks if peak.candidates]
    if names := dict.fromkeys(first.formula for first in firsts if first.extrapolated):
        text = f"the tabulated mass of {', '.join(names)} is an extrapolation, and no measurement"
        notes.append(Note("mass_extrapolated", text))
    return notes
