"""Ion formulae: `N2+`, `[15N]N+`, `Ar++`, `Cs(H2O)2+`, `[C60]3+`, `80Sr19F`, `101In(640keV)`."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from unlap.model.arguments import checked
from unlap.model.errors import InputError
from unlap.model.notes import Note
from unlap.model.nuclear_notation import IsomerEnergy, is_nuclear, with_brackets
from unlap.model.nuclides import ELECTRON_U as ELECTRON_U
from unlap.model.nuclides import KEV_PER_U as KEV_PER_U
from unlap.model.nuclides import Nuclide as Nuclide
from unlap.model.nuclides import abundances as abundances
from unlap.model.nuclides import element, mass_table
from unlap.model.nuclides import nuclide_mass_u as nuclide_mass_u

MAX_LENGTH = 200
_MAX_READINGS = 20  # that one note shows

_TYPOGRAPHY = str.maketrans("₀₁₂₃₄₅₆₇₈₉⁺⁻\u2212\u2013", "0123456789+---")
_CHARGE = re.compile(r"(.*?)(\++|-+)")
_CHARGED_GROUP = re.compile(r"\[(\D.*)\](\d+)", re.ASCII)
_TOKEN = re.compile(r"(?:\[(\d{1,3})([A-Z][a-z]?)\]|([A-Z][a-z]?)|([)\]]))(\d{0,6})|([(\[])", re.ASCII)
_HYDROGENS = {"D": 2, "T": 3}


@dataclass(frozen=True, slots=True)
class Formula:
    """An ion's atoms, as pairs of a nuclide and its count, its charge, and an isomer's excitation energy."""

    atoms: tuple[tuple[Nuclide, int], ...]
    charge: int
    excitation_kev: float = 0.0

    @property
    def mass_u(self) -> float:
        """The mass of the neutral atoms, with the excitation energy."""
        ground_u = sum(nuclide_mass_u(nuclide) * count for nuclide, count in self.atoms)
        return ground_u + self.excitation_kev / KEV_PER_U

    @property
    def mz(self) -> float:
        return (self.mass_u - self.charge * ELECTRON_U) / abs(self.charge)

    @property
    def mass_number(self) -> int:
        return sum(number * count for (_, number), count in self.atoms)

    @property
    def mass_sigma_u(self) -> float:
        """The uncertainty that AME2020 gives the atoms' mass. It leaves out that of an excitation energy."""
        return math.hypot(*(mass_table()[nuclide].sigma_u * count for nuclide, count in self.atoms))

    @property
    def extrapolated(self) -> bool:
        """Whether AME2020 has only an extrapolation for the mass of one of the atoms."""
        return any(mass_table()[nuclide].extrapolated for nuclide, _ in self.atoms)

    @property
    def spelling(self) -> str:
        """The ion in nuclear notation, heaviest atom first, as in `80Sr19F+`. It reads back as this ion."""
        text = last = ""
        for (symbol, number), count in sorted(self.atoms, key=lambda atom: (-atom[0][1], atom[0][0])):
            is_unclear = last[-1:].isdigit() or (last and symbol == "H" and number > 1)
            last = f"{number}{symbol}{count if count > 1 else ''}"
            text += f":{last}" if is_unclear else last
        energy = f"({self.excitation_kev:.6f}".rstrip("0").rstrip(".") + "keV)" if self.excitation_kev else ""
        return text + energy + ("+" if self.charge > 0 else "-") * abs(self.charge)


@checked
def ion_mz(formula: str) -> float:
    """Return the m/z of an ion in Da/e, with its electrons counted.

    Args:
        formula: The atoms and the charge, such as "N2+", "[15N]N+", "Ar++" or "[C60]3+". A bare symbol stands
            for its most abundant isotope. One that begins with a mass number, such as "85Rb", "80Sr19F" or
            the isomer "101In(640keV)", is a single cation unless it says otherwise.

    >>> round(unlap.ion_mz("CO2+"), 5)
    43.98928
    """
    return _mz_of(formula)


@lru_cache(maxsize=4096)
def _mz_of(formula: str) -> float:
    return parse_formula(formula).mz


@lru_cache(maxsize=4096)
def parse_formula(text: str, isomer_energy: IsomerEnergy | None = None) -> Formula:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula {text[:20]!r}... is longer than {MAX_LENGTH} characters")
    try:
        plain = text.strip().translate(_TYPOGRAPHY)
        body, charge, excitation_kev = (
            with_brackets(plain, isomer_energy) if is_nuclear(plain) else (*_split_charge(plain), 0.0)
        )
        formula = Formula(tuple(sorted(_count_atoms(body).items())), charge, excitation_kev)
        if formula.mz <= 0:
            raise ValueError("its charge is more than its atoms can carry")
    except ValueError as error:
        raise InputError(f"cannot read the formula {text!r}: {error}") from None
    return formula


def reading_notes(formulae: Iterable[str | None]) -> list[Note]:
    """Return a note on how those in nuclear notation were read. Names that are no formula are left out."""
    readings = []
    for text in dict.fromkeys(text for text in formulae if text and is_nuclear(text)):
        try:
            readings.append(f"{text} as {_in_words(parse_formula(text))}")
        except InputError:
            continue
    if len(readings) > _MAX_READINGS:
        readings[_MAX_READINGS:] = [f"and {len(readings) - _MAX_READINGS} more"]
    return [Note("formula_read", f"read {'; '.join(readings)}")] if readings else []


def same_ion(text: str, names: Iterable[str]) -> str:
    """Return the one of `names` that is the ion `text` in any spelling, or else `text` itself."""

    def read(name: str) -> Formula | str:
        try:
            return parse_formula(name)
        except InputError:
            return name

    listed = list(names)
    return text if text in listed else next((name for name in listed if read(name) == read(text)), text)


def _in_words(formula: Formula) -> str:
    heaviest_first = sorted(formula.atoms, key=lambda atom: -atom[0][1])
    atoms = "".join(f"[{number}{symbol}]{n if n > 1 else ''}" for (symbol, number), n in heaviest_first)
    remarks = [f"m/z {formula.mz:.6f}"]
    if formula.charge == 1 and len(formula.atoms) == 1 and (count := formula.atoms[0][1]) > 1:
        remarks.append(f"{count} atoms with one charge")
    if formula.excitation_kev:
        remarks.append(f"excited by {formula.excitation_kev:g} keV")
    if formula.extrapolated:
        remarks.append("an extrapolated mass")
    return f"{atoms}{('+' if formula.charge > 0 else '-') * abs(formula.charge)} ({', '.join(remarks)})"


def parse_elements(text: str) -> dict[Nuclide, int | None]:
    """Read `C,H,N,O` or `CHNO`, where a number is the most atoms to allow, as in `C10H22N2[18O]1`."""
    limits: dict[Nuclide, int | None] = {}
    body, at = re.sub(r"[\s,]", "", text), 0
    try:
        while at < len(body) or not limits:
            token = _TOKEN.match(body, at)
            if not token or not (token[2] or token[3]) or len(body) > MAX_LENGTH:
                raise ValueError("write them as in C,H,N,O, or with their most atoms as in C10H22N2O4")
            limits[_nuclide(token[2] or token[3], token[1])] = int(token[5]) if token[5] else None
            at = token.end()
    except ValueError as error:
        raise InputError(f"cannot read the elements {text[:60]!r}: {error}") from None
    return {nuclide: most for nuclide, most in limits.items() if most != 0}


def write_nuclide(nuclide: Nuclide) -> str:
    symbol, number = nuclide
    return symbol if number == next(iter(abundances(symbol)), None) else f"[{number}{symbol}]"


def _split_charge(text: str) -> tuple[str, int]:
    if not (match := _CHARGE.fullmatch(text)):
        raise ValueError("it must end in a charge, as in N2+, O2-, Ar++ or [C60]3+")
    body, signs = match.groups()
    size = len(signs)
    if size == 1 and (group := _CHARGED_GROUP.fullmatch(body)) and _encloses(group[1]):
        body, size = group[1], int(group[2])
    if size == 0:
        raise ValueError("the charge is 0")
    return body, size if signs[0] == "+" else -size


def _encloses(inside: str) -> bool:
    """Tell whether the brackets taken off `inside` were a pair, unlike those of `[CH3][CH2]`."""
    return all(inside.count("[", 0, end) >= inside.count("]", 0, end) for end in range(len(inside) + 1))


def _count_atoms(body: str) -> Counter[Nuclide]:
    groups: list[tuple[str, Counter[Nuclide]]] = [("", Counter())]
    at = 0
    while at < len(body):
        if not (token := _TOKEN.match(body, at)):
            hint = "write an isotope as in [15N]N+" if body[at].isdigit() else "symbols are case-sensitive"
            raise ValueError(f"{body[at:]!r} makes no sense here ({hint})")
        at = token.end()
        number, isotope, symbol, closing, digits, opening = token.groups()
        if opening:
            groups.append((opening, Counter()))
            continue
        if (count := int(digits or 1)) == 0 or digits.startswith("0"):
            raise ValueError(f"{token[0]!r} has a count that starts with 0 (was the letter O meant?)")
        if closing:
            opened, atoms = groups.pop()
            if opened + closing not in ("()", "[]"):
                raise ValueError(f"{closing!r} closes nothing")
        else:
            atoms = Counter([_nuclide(isotope or symbol, number)])
        groups[-1][1].update({nuclide: n * count for nuclide, n in atoms.items()})
    if len(groups) > 1:
        raise ValueError(f"{groups[-1][0]!r} is never closed")
    if not groups[0][1]:
        raise ValueError("it has no atoms")
    return groups[0][1]


def _nuclide(symbol: str, number: str | None) -> Nuclide:
    if number is not None:
        if (element(symbol).symbol, int(number)) not in mass_table():
            raise ValueError(f"no mass is known for {number}{symbol}")
        return symbol, int(number)
    if symbol in _HYDROGENS:
        return "H", _HYDROGENS[symbol]
    if not abundances(symbol):
        raise ValueError(f"{symbol} has no natural isotope, so name one, as in [99Tc]+")
    return symbol, next(iter(abundances(symbol)))
