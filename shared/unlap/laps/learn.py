"""Learns the analyzer and the sample from the likely ions of one search, for the next search to use."""

from dataclasses import replace

import numpy as np

from unlap.laps.belief_propagation import Beliefs
from unlap.laps.departures import (
    MAX_FITTED_PEAKS,
    DepartureFit,
    Flights,
    fit_departures,
    fitted_model,
    follows_file,
    mass_variance,
)
from unlap.laps.intensities import expected_log_intensity, fit_intensities, place_known
from unlap.laps.prediction import predict_ions
from unlap.laps.scale import KnownIons
from unlap.laps.tables import DEFECT_BINS, PeakTables
from unlap.laps.window import Window, learn_window
from unlap.model.arrays import Bools, Floats, Ints, Records

_PRIOR_PEAKS = 15  # the miss rate that is assumed at first counts as so many peaks
_DEFECT_SIGMA = 0.05  # about the mass defect of six hydrogen atoms
_PRIOR_IONS = 4  # the even prior of a mass defect counts as so many ions
_MIN_MISS_RATE = 0.003  # however well the others show, one miss must not rule an ion out
_BROKEN_RATE, _BROKEN_MISSES = 0.3, 3  # a condition that misses this share of ions, and so many, is broken


def learn(
    tables: PeakTables, beliefs: Beliefs, earlier: DepartureFit | None
) -> tuple[DepartureFit | None, KnownIons]:
    """Learn the intensities, the blends, the window and the flights, and write them into the tables.

    Return the fit of the flights, or None if the analyzer follows its file, and the sure ions under it.
    """
    tuning, likely = tables.tuning, beliefs.ions_above(tables.tuning.likely)
    if beliefs.owned[likely].sum() <= tuning.min_explained * tables.ion_peaks:
        tables.peaks["known"] = 0
        return earlier, KnownIons.none()
    found, sure = beliefs.hypotheses[likely], beliefs.probability[likely] > tuning.sure
    peak = np.where(beliefs.owned[likely], found.matches["peak"], -1).astype(np.int64)
    laps = np.where(peak >= 0, found.matches["lap"], -1)
    predicted = predict_ions(tables, found.rows["sqrt_mz"], laps)
    clean, flown = np.where(predicted["disturbed"] < 0.5, peak, -1), predicted["lap"]

    tables.set_intensities(fit_intensities(tables, clean, flown))
    expected = expected_log_intensity(tables, clean, flown)
    ions = found.rows.compress(sure)
    place_known(tables, ions, predicted.compress(sure, axis=0), expected[sure])
    missed = (peak < 0) & _should_show(tables, predicted, expected)
    _learn_miss_rates(tables, peak >= 0, missed & (predicted["lost"] < tuning.miss_rate))
    missed &= tables.conditions["miss_rate"] <= _BROKEN_RATE

    unblended = np.where(tables.peaks["known"][clean] > 1, -1, clean)
    fitted = np.flatnonzero((unblended >= 0).sum(axis=1) >= 2)[: MAX_FITTED_PEAKS // peak.shape[1]]
    rows, stated = predicted["row"], tables.file_model
    flights = Flights(found.rows["sqrt_mz"][fitted], unblended[fitted], flown[fitted], rows[fitted])
    ideal = not fitted.size or follows_file(tables, flights)
    window = _learn_window(tables, ideal, rows, peak >= 0, missed)
    fit = None if ideal else fit_departures(tables, flights, window, earlier)
    tables.set_flights(fitted_model(tables, fit) if fit else replace(stated, window=window))

    # The masses move with the model, and a target's hypothesis held its formula's mass.
    peak, laps = peak[sure], laps[sure]
    if fit or earlier or (ions["target"] >= 0).any():
        ions["sqrt_mz"], ions["variance"] = _measure_again(tables, ions["sqrt_mz"], peak, laps)
        place_known(tables, ions, predict_ions(tables, ions["sqrt_mz"], laps), expected[sure])
    tables.defects = _defect_prior(ions["sqrt_mz"] ** 2, tuning.defect_share)
    if not fit or not ions.size:
        return fit, KnownIons(ions["sqrt_mz"], ions["variance"], peak)
    known = Flights(ions["sqrt_mz"], peak, flown[sure], rows[sure])
    return fit, KnownIons(ions["sqrt_mz"], ions["variance"], peak, mass_variance(tables, fit, known))


def _learn_window(tables: PeakTables, ideal: bool, rows: Ints, shown: Bools, missed: Bools) -> Window:
    """Learn the window. A large error that only one condition shows is that of its ejection time instead."""
    dead_fraction, sigma = tables.analyzer.dead_fraction, tables.tuning.exit_sigma
    window = learn_window(dead_fraction, sigma, ideal, rows[shown], rows[missed])
    if abs(window.exit_error) > 2 * sigma:
        for others in ~np.eye(rows.shape[1], dtype=bool):
            without = learn_window(dead_fraction, sigma, ideal, rows[shown & others], rows[missed & others])
            if abs(without.exit_error) < sigma:
                return without
    return window


def _should_show(tables: PeakTables, predicted: Records, expected: Floats) -> Bools:
    """Return whether each ion is strong enough to show, within the record, and clear of every peak."""
    time, conditions, tuning = predicted["time"], tables.conditions, tables.tuning
    clear = predicted["off"] > 2 * tuning.merge_widths * tables.measured.usual_width_us
    weak = expected - conditions["log_limit"] < tuning.outlier_sigmas * tables.intensities.scatter
    return np.asarray(clear & ~weak & (conditions["opens"] < time) & (time < conditions["closes"]))


def _learn_miss_rates(tables: PeakTables, shown: Bools, missed: Bools) -> None:
    """Learn one miss rate for all conditions, and a rate of its own for any that misses far more often."""
    misses, trials = missed.sum(axis=0), (missed | shown).sum(axis=0)
    own = misses / (trials + 1)
    broken = (own > _BROKEN_RATE) & (misses >= _BROKEN_MISSES)
    prior = _PRIOR_PEAKS * tables.tuning.miss_rate
    common = (misses[~broken].sum() + prior) / (trials[~broken].sum() + _PRIOR_PEAKS)
    tables.conditions["miss_rate"] = np.where(broken, own, max(common, _MIN_MISS_RATE))


def _defect_prior(mz: Floats, share: float) -> Floats:
    """Return a kernel density of these ions' mass defects, mixed with an even one. Its mean is 1."""
    apart = (np.arange(DEFECT_BINS) + 0.5) / DEFECT_BINS - mz[:, None]
    apart -= np.rint(apart)
    density = np.exp(-0.5 * (apart / _DEFECT_SIGMA) ** 2).sum(axis=0) / (_DEFECT_SIGMA * np.sqrt(2 * np.pi))
    return np.asarray(1 - share + share * (density + _PRIOR_IONS) / (mz.size + _PRIOR_IONS))


def _measure_again(tables: PeakTables, sqrt_mz: Floats, peak: Ints, laps: Ints) -> tuple[Floats, Floats]:
    """Return each ion's sqrt(m/z) under the tables' present model, and its variance."""
    peaks = tables.peaks.take(peak)
    for _ in range(2):  # the first step brings the phases right
        predicted = predict_ions(tables, sqrt_mz, laps)
        weight = (peak >= 0) * predicted["path"] / (peaks["variance"] + predicted["variance"])
        precision = (weight * predicted["path"]).sum(axis=1)
        sqrt_mz = sqrt_mz + (weight * (peaks["time"] - predicted["time"])).sum(axis=1) / precision
    return sqrt_mz, 1 / precision
