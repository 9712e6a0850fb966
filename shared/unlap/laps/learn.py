"""Searches a cycle, learns from the ions that are beyond doubt, and searches again."""

import numpy as np

from unlap.laps.compete import Beliefs, compete
from unlap.laps.evidence import KNOWN, MOST_KNOWN, USUAL_SCATTER, Evidence
from unlap.laps.search import search
from unlap.model.arrays import Floats, Ints, Records

_MOST_ROUNDS = 4
_LIKELY, _BEYOND_DOUBT = 0.7, 0.97
_LEAST_EXPLAINED = 0.2
"""Ions that explain less of the peaks may be chance, and a model fitted to them would only flatter them."""
_MOST_TIMING_SCALE = 3.0


def infer(evidence: Evidence, target_roots: Floats) -> Beliefs:
    no_shift, seeds = np.zeros((1, evidence.conditions.size)), np.ones(evidence.peaks.size, bool)
    sure = -1
    for round_ in range(1, _MOST_ROUNDS + 1):
        beliefs = compete(evidence, search(evidence, target_roots, no_shift, seeds), target_roots.size)
        before, sure = sure, int(np.sum(beliefs.probability > _BEYOND_DOUBT))
        if round_ == _MOST_ROUNDS or abs(sure - before) <= before / 100:
            break
        _learn(evidence, beliefs)
    return beliefs


def _learn(evidence: Evidence, beliefs: Beliefs) -> None:
    """The conditions' gains, the scatter of levels and times, the rate of misses, and what blends hold."""
    owned = (beliefs.keeps > 0.5) & (beliefs.hypotheses.matches["peak"] >= 0)
    likely = np.flatnonzero((beliefs.probability > _LIKELY) & (owned.sum(axis=1) >= 2))
    if owned[likely].sum() <= _LEAST_EXPLAINED * evidence.peaks.size:
        evidence.peaks["known"] = 0
        return
    found, owned = beliefs.hypotheses[likely], owned[likely]
    peak = np.where(owned, found.matches["peak"], -1).astype(np.int64)
    evidence.calibrate(*_fit_levels(evidence, peak), _timing_scale(evidence, peak, found.matches["lap"]))
    misses = np.sum((found.matches["peak"] < 0) & (found.matches["drop"] == evidence.model["miss"][0]))
    evidence.model["miss"] = max((misses + 0.3) / (misses + owned.sum() + 15), 0.003)
    sure = beliefs.probability[likely] > _BEYOND_DOUBT
    _place_known(evidence, found.rows[sure], peak[sure])


def _place_known(evidence: Evidence, rows: Records, own: Ints) -> None:
    """Note under each peak the ions that are beyond doubt, the strongest first."""
    law, peaks = evidence.law, evidence.peaks
    levels = np.where(own >= 0, peaks["level"][own], np.nan)
    count = (~np.isnan(levels)).sum(axis=1)
    level = np.nansum(levels, axis=1) / np.maximum(count, 1)
    mz = rows["root"][:, None] ** 2
    time = law.arrival_us(mz, evidence.ejects_us) - law.t0_us
    nearest = evidence.neighbours(time)[2]
    under = (nearest >= 0) & (np.abs(peaks["time"][nearest] - time) < 1.3 * peaks["width"][nearest])
    under &= ~law.meets_switch(mz, evidence.ejects_us) & (count > 0)[:, None]
    ion, c = np.nonzero(under)
    order = np.lexsort((-level[ion], nearest[ion, c]))
    ion, c = ion[order], c[order]
    peak = nearest[ion, c]
    slot = np.arange(peak.size) - np.searchsorted(peak, peak)
    ion, c, peak, slot = (values[slot < MOST_KNOWN] for values in (ion, c, peak, slot))
    peaks["known"] = np.bincount(peak, minlength=peaks.size)
    root = rows["root"][ion]
    variance = rows["root_variance"][ion] * (time[ion, c] / root) ** 2
    for name, values in zip(
        KNOWN.names or (), (root, time[ion, c], variance, np.exp(level[ion])), strict=True
    ):
        evidence.known[name][peak, slot] = values


def _fit_levels(evidence: Evidence, peak: Ints) -> tuple[Floats, float]:
    logs = evidence.log_intensity[peak]
    known = (peak >= 0) & ~np.isnan(logs)
    known &= known.sum(axis=1, keepdims=True) >= 2
    if not known.any():
        return evidence.gains, evidence.scatter
    logs, gains = np.where(known, logs, 0), evidence.gains
    count = np.maximum(known.sum(axis=1, keepdims=True), 2)
    for _ in range(4):
        residuals = (logs - gains) * known
        residuals = (residuals - residuals.sum(axis=1, keepdims=True) / count) * known
        limit = 2 * evidence.scatter
        gains = gains + residuals.clip(-limit, limit).sum(axis=0) / (known.sum(axis=0) + 1)
    squares = np.minimum(residuals**2 * count / (count - 1), (4 * evidence.scatter) ** 2)
    excess = max(float((squares - evidence.area_variance[peak])[known].mean()), 0.0)
    freedom = max(known.sum() - known.any(axis=1).sum() - known.any(axis=0).sum() + 1, 0)
    scatter = np.sqrt((excess * freedom + 2 * USUAL_SCATTER**2) / (freedom + 2))
    return gains, max(float(scatter), 0.05)


def _timing_scale(evidence: Evidence, peak: Ints, laps: Ints) -> float:
    """Above 1 only where the peaks scatter clearly more than their errors and timing_sigma_ns allow."""
    path = evidence.law.a_us + laps * (peak >= 0) * evidence.law.b_us
    weight, times = (peak >= 0) / evidence.sigma_us[peak] ** 2, evidence.peaks["time"][peak]
    root = (weight * path * times).sum(axis=1, keepdims=True) / (weight * path**2).sum(axis=1, keepdims=True)
    freedom = (peak >= 0).sum(axis=1) - 1
    squares = np.minimum(
        (weight * (times - path * root) ** 2).sum(axis=1), 6 * freedom * evidence.timing_scale**2
    )
    ratio = squares.sum() / freedom.sum()
    return (
        min(float(np.sqrt(ratio)), _MOST_TIMING_SCALE)
        if ratio > 1.2 + 3 * np.sqrt(2 / freedom.sum())
        else 1.0
    )
