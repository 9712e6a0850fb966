"""Validated unknowns get suggested formulae, and are marked as isotopologues or members of charge series."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from math import hypot, log
from operator import itemgetter

import numpy as np

from unlap.config.instrument import Instrument
from unlap.identification.common import common_ions
from unlap.identification.compose import compositions
from unlap.identification.series import charge_series
from unlap.model.assignment import Assignment
from unlap.model.formula import abundances, nuclide_mass_u, parse_formula
from unlap.model.ion import ChargeState, Ion, Isotopologue, Suggestion

_MATCH_SIGMAS = 3.0  # how far a mass may be from that of a formula or an isotopologue
_MAX_SUGGESTIONS, _MAX_TRIED = 5, 40  # formulae reported for an ion, and the nearest compositions scored
_UNLOCKED_PPM = 8.0  # with neither lock nor scale, masses are taken to be this far off beyond their error
_COMMON_SCORE = 3.0  # scores are log-likelihood ratios, so a common ion is 20 times as likely as another
_MISSING_SCORE, _MAX_RATIO_SCORE = -2.0, 3.0  # for a missing isotopologue; up or down for one's amount
_LOG_RATIO_SIGMA = 0.2  # the scatter of a measured isotope ratio
_RATIO_FACTOR = 2.0  # an isotopologue's amount must be within this factor of the natural one
_MIN_ISOTOPE_RATIO = 3e-4  # rarer isotopologues are not looked for
_CARBON_13 = (("13C", nuclide_mass_u(("C", 13)) - 12, 0.0108),)  # IUPAC's 1.07% of 13C over 98.93% of 12C


def name_unknowns(result: Assignment, instrument: Instrument) -> Assignment:
    """Return the same assignment, with suggestions on its validated ions.

    After a failed lock, or on a scale that is off, no formula is suggested. Differences of mass still hold.
    """
    rows = [i for i, ion in enumerate(result.ions) if ion.status == "validated"]
    if not rows:
        return result
    sample = _ValidatedIons([result.ions[i] for i in rows], instrument, result)
    nameless = (result.lock and not result.lock.found) or (result.scale and result.scale.state == "off")
    suggestions = [() if ion.formula or nameless else sample.suggest(k) for k, ion in enumerate(sample.ions)]
    formulae = [
        ion.formula or (found[0].formula if found else None)
        for ion, found in zip(sample.ions, suggestions, strict=True)
    ]
    isotopologues, charges = sample.isotopologues(formulae), sample.charges()
    ions = list(result.ions)
    for k, i in enumerate(rows):
        ion, isotopologue, charge = ions[i], isotopologues.get(k), charges.get(k)
        if suggestions[k] or isotopologue or charge:
            ions[i] = replace(ion, suggestions=suggestions[k], isotopologue=isotopologue, charge_state=charge)
    return replace(result, ions=tuple(ions))


class _ValidatedIons:
    """These are an assignment's validated ions, in order of m/z.

    A formula is judged by an ion's whole uncertainty. Two ions are compared by `fit_sigma`, and the error
    of their common scale then counts only on their difference.
    """

    def __init__(self, ions: list[Ion], instrument: Instrument, result: Assignment) -> None:
        self.ions, self.sign, self.elements = ions, instrument.sign, instrument.elements
        self.mz = [ion.mz for ion in ions]
        self.sigma = [ion.mz_sigma or 0.0 for ion in ions]
        self.fit_sigma = [ion.mz_fit_sigma or ion.mz_sigma or 0.0 for ion in ions]
        scale, locked = result.scale, result.lock and result.lock.found
        self.unstated_error = 0.0 if scale or locked else _UNLOCKED_PPM * 1e-6
        self.scale_sigma = 2 * scale.sigma_ppm * 1e-6 if scale else 0.0  # m/z goes as the time squared
        # Known ions may have shown an offset for which the masses, having no lock, were not corrected.
        self.stretch = scale.mz_factor if scale and scale.state == "unchecked" else 1.0
        self.weakest = min((ion.intensity for ion in ions if ion.intensity), default=0.0)

    def suggest(self, k: int) -> tuple[Suggestion, ...]:
        """Rank the formulae for ion k by mass error, isotope pattern and how common they are."""
        mz, sigma = self.mz[k], hypot(self.sigma[k], self.unstated_error * self.mz[k])
        likeliest_mz, ranked = mz / self.stretch, []
        for exact_mz, formula, source in self._candidates(likeliest_mz, _MATCH_SIGMAS * sigma):
            evidence = self._isotope_evidence(k, formula)
            score = -0.5 * ((likeliest_mz - exact_mz) / sigma) ** 2 + evidence
            score += _COMMON_SCORE if source else 0
            pattern = "fits" if evidence > 0 else "conflicts" if evidence < 0 else "untested"
            ranked.append((-score, Suggestion(formula, (mz - exact_mz) * 1e3, pattern, source)))
        ranked.sort(key=itemgetter(0))
        return tuple([found for _, found in ranked[:_MAX_SUGGESTIONS]])

    def isotopologues(self, formulae: list[str | None]) -> dict[int, Isotopologue]:
        """Find the isotopologues of each ion's formula. Without one, look for 13C in a possible amount."""
        found: dict[int, Isotopologue] = {}
        for k in sorted(range(len(self.ions)), key=lambda k: -(self.ions[k].intensity or 0)):
            if k in found:
                continue
            for label, shift, share in _substitutions(formula) if (formula := formulae[k]) else _CARBON_13:
                if (other := self._partner(k, shift)) is None or other in found:
                    continue
                ratio = self._ratio(other, k)
                max_ratio = share * (_RATIO_FACTOR if formula else self.mz[k] / 12)  # as if all were carbon
                if (ratio and share / _RATIO_FACTOR < ratio < max_ratio) or (ratio is None and formula):
                    found[other] = Isotopologue(self.mz[k], label)
        return found

    def charges(self) -> dict[int, ChargeState]:
        return {
            k: ChargeState(
                self.sign * charge,
                series.neutral_mass,
                hypot(series.neutral_mass_sigma, self.scale_sigma * series.neutral_mass),
            )
            for series in reversed(charge_series(np.array(self.mz), np.array(self.fit_sigma), self.sign))
            for k, charge in series.charges.items()
        }

    def _candidates(self, mz: float, reach: float) -> Iterator[tuple[float, str, str | None]]:
        """Yield the m/z, formula and usual source of the common ions and compositions near an m/z."""
        common = common_ions(self.sign)
        listed = common[bisect_left(common, (mz - reach,)) : bisect_left(common, (mz + reach,))]
        yield from listed
        if self.elements:
            # The table's limit is rounded up, so that the cached one serves the next cycle too.
            table = compositions(self.elements, 50 * (self.mz[-1] // 50) + 51, self.sign)
            known = {parse_formula(formula) for _, formula, _ in listed}
            rows = range(*np.searchsorted(table.mz, (mz - reach, mz + reach)))
            for row in sorted(rows, key=lambda row: abs(table.mz[row] - mz))[:_MAX_TRIED]:
                if parse_formula(formula := table.formula(row)) not in known:
                    yield float(table.mz[row]), formula, None

    def _isotope_evidence(self, k: int, formula: str) -> float:
        """Score a formula up for each isotopologue in the right amount, and down for each missing one."""
        evidence, intensity = 0.0, self.ions[k].intensity or 0.0
        expected: dict[int, float] = {}  # one peak may hold several, such as 13C and 33S
        for _, shift, share in _substitutions(formula):
            if (other := self._partner(k, shift)) is not None:
                expected[other] = expected.get(other, 0) + share
            elif share * intensity > 3 * self.weakest > 0:  # it would have been seen
                evidence += _MISSING_SCORE
        for other, share in expected.items():
            if (ratio := self._ratio(other, k)) is not None:
                chi2 = (log(ratio / share) / _LOG_RATIO_SIGMA) ** 2
                evidence += max(_MAX_RATIO_SCORE - chi2 / 2, -_MAX_RATIO_SCORE)
        return float(evidence)

    def _partner(self, k: int, shift: float) -> int | None:
        """Return the ion that lies `shift` above ion k, if there is one."""
        expected = self.mz[k] + shift * self.stretch
        after = bisect_left(self.mz, expected)
        for other in (after - 1, after):
            if 0 <= other < len(self.mz) and other != k:
                sigma = hypot(self.fit_sigma[k], self.fit_sigma[other], self.scale_sigma * shift)
                if abs(self.mz[other] - expected) < _MATCH_SIGMAS * sigma:
                    return other
        return None

    def _ratio(self, k: int, parent: int) -> float | None:
        above, below = self.ions[k].intensity, self.ions[parent].intensity
        return above / below if above and below else None


@lru_cache(maxsize=4096)
def _substitutions(text: str) -> tuple[tuple[str, float, float], ...]:
    """Return the label, shift in m/z and relative amount of each swap of one atom for a rarer isotope."""
    formula, swaps = parse_formula(text), []
    for (symbol, number), count in formula.atoms:
        shares = abundances(symbol)
        if number != next(iter(shares), None):  # the formula already names a rare isotope
            continue
        for other, share in shares.items():
            if other != number and (amount := count * share / shares[number]) > _MIN_ISOTOPE_RATIO:
                shift = nuclide_mass_u((symbol, other)) - nuclide_mass_u((symbol, number))
                swaps.append((f"{other}{symbol}", shift / abs(formula.charge), amount))
    return tuple(swaps)
