"""Gives a run of the blank its verdict. A blank can be too high, but never too clean."""

import itertools
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from unlap.model.arrays import Bools, Floats
from unlap.model.checks import Check, Reading, Verdict
from unlap.model.signals import Signals
from unlap.quantify.checks.levels import errors, in_words, log_ratios
from unlap.quantify.interpolation import mean_where

# These are chosen. A blank fails if it is above the last few by so many standard deviations and this share.
_RUNS, _SIGMAS, _RISE = 6, 5.0, 0.5
_PLAIN_SAMPLE = 0.3  # of the standard: a sample that is weaker may itself be as good as a blank
_ALIKE = 0.1  # a blank this near to the sample, in the logarithm, is alike; more noise cannot show that
_LOST_SHARE = 0.1  # a gas that has fallen below this share of the last blank's has gone


def judge_blank(
    run: Check,
    signals: Signals,
    past: Sequence[Check],
    standard: Check | None,
    free: Sequence[str],
    least: float,
) -> Check:
    """Judge the gases that the blank should be `free` of, against the used blanks and the last standard.

    A rise must also be half of `least` of the standard, or with none of the sample, since less does no harm.
    """
    names, past = [name for name in free if name in run.levels], past[-_RUNS:]
    of_standard = np.exp(log_ratios(names, run, standard)) if standard else np.full(len(names), np.nan)
    before, after = (np.exp(-log_ratios(names, run, run, side)) for side in ("before", "after"))
    of_sample = np.where(np.isnan(after), before, after)
    noise = np.sqrt(errors(names, run, with_sample=True))
    share = np.where(np.isnan(of_standard), of_sample, of_standard)
    limit = _limit(run, past, names, share, least)
    readings = {
        name: Reading(float(value), float(most) if np.isfinite(most) else None)
        for name, value, most in zip(names, share, limit, strict=True)
        if np.isfinite(value)
    }

    def verdict(word: Verdict, seen: str, gases: Sequence[str] = ()) -> Check:
        return replace(run, verdict=word, seen=seen, gases=tuple(gases), readings=readings)

    if lost := _lost(run, signals, past, free):
        return verdict("no peaks", f"It shows nothing of {in_words(lost)}, which it contains.", lost)
    high = share > limit
    alike = np.abs(np.log(of_sample)) < _ALIKE + 4 * noise
    plain = (noise < _ALIKE) & (high if past else of_standard > _PLAIN_SAMPLE)
    if (plain & alike).any() and (alike | np.isnan(of_sample)).all():
        gases = _named(names, plain)
        return verdict("air", f"It reads like the sample in {in_words(gases)}.", gases)
    if high.any():
        words = [
            f"{name} is {readings[name].value:.2%} of the {'standard' if standard else 'sample'}, "
            f"where up to {readings[name].limit:.2%} is usual"
            for name in _named(names, high)
        ]
        return verdict("contaminated", f"In it, {in_words(words)}.", _named(names, high))
    return verdict("good", "") if past else verdict("first", "There is no earlier run to compare it with.")


def _limit(run: Check, past: Sequence[Check], names: Sequence[str], share: Floats, least: float) -> Floats:
    """Return the highest usual share. The blank must have risen both as a signal and as a share."""
    if not past:
        return np.full(len(names), np.nan)
    signals = share * np.exp([-log_ratios(names, run, one) for one in past])
    shares = np.array(
        [[one.readings[n].value if n in one.readings else np.nan for n in names] for one in past]
    )
    limits = []
    for earlier in (signals, shares):
        usual = mean_where(earlier, 0)
        variance = mean_where((earlier - usual) ** 2, 0) + share**2 * errors(names, run)
        variance += usual**2 * np.nan_to_num(errors(names, past[-1]))
        limits.append(usual + np.maximum(_SIGMAS * np.sqrt(variance), np.maximum(_RISE * usual, least / 2)))
    return np.asarray(np.fmax(*limits))


def _lost(run: Check, signals: Signals, past: Sequence[Check], free: Sequence[str]) -> list[str]:
    """Return the gases that the blank contains if all have gone, as with no flow or a dead source."""
    held = [name for name in signals.names if name not in free]
    if not past or (signals.value > 0).any():
        return []
    return held if (log_ratios(held, run, past[-1]) < np.log(_LOST_SHARE)).any() else []


def _named(names: Sequence[str], which: Bools) -> list[str]:
    return list(itertools.compress(names, which))
