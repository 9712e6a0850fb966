import numpy as np
import pytest

import unlap
from unlap.quantify.health import health
from unlap.quantify.injections.slices import slice_cycle
from unlap.quantify.signals import measure
from unlap.simulate.scene_analyzers import SCENE_ANALYZERS
from unlap.simulate.scenes import _SCENES, scene_file, simulate_cycle, site_spectra
from unlap.simulate.shortcut import Shortcut
from unlap.simulate.soil import Site


def judged(scene, cycles):
    instrument, rng = unlap.load_instrument(scene_file(scene)), np.random.default_rng(1)
    return [unlap.assign(simulate_cycle(scene, instrument, cycle, rng), instrument) for cycle in cycles]


@pytest.mark.parametrize("scene", [scene for scene in _SCENES if scene != "soil"])
def test_the_targets_are_validated_and_no_ion_is_false_on_a_rough_analyzer(scene):
    truth = _SCENES[scene](0).mz
    results = judged(scene, range(0, 90, 3 if scene in ("direct", "mrtof") else 15))
    ions = [ion for result in results for ion in result.ions]
    doubtful = sum(any(ion.formula and ion.status != "validated" for ion in one.ions) for one in results)
    assert doubtful <= (scene == "icd")  # its 13 ions do not show the path's roughness in every cycle
    delays_ns = [item.value for result in results for item in result.departures if item.kind == "echo"]
    true_ns = [delay_ns for delay_ns, _ in SCENE_ANALYZERS[scene].rough.echoes]
    assert ([np.median(delays_ns)] if delays_ns else []) == pytest.approx(true_ns, rel=0.03)
    assert all(np.abs(ion.mz - truth).min() < 6 * ion.mz_sigma for ion in ions if ion.status == "validated")


def test_the_soil_gases_rise_through_a_closure_and_argon_does_not():
    start, end = ({ion.formula: ion.intensity for ion in one.ions} for one in judged("direct", [0, 39]))
    assert all(end[gas] > 1.25 * start[gas] for gas in ("CO2+", "CH4+", "N2O+"))
    assert end["Ar+"] == pytest.approx(start["Ar+"], rel=0.02)
    assert start["CO2+"] / start["N2O+"] == pytest.approx(420 / 0.336, rel=0.08)


def test_the_soil_demo_has_a_detectors_count_rates_and_its_seeded_slices_are_those_of_its_spectra():
    instrument, rng = unlap.load_instrument(scene_file("soil")), np.random.default_rng(1)
    site, after_s, injected, last = Site(instrument), np.array([0.5, 4.0, 8.5, 10.5]), 120.0, None
    seeded = Shortcut(instrument, site, rng).chromatograms(injected, after_s)
    for time, expected in zip(injected + after_s, seeded.slices, strict=True):
        spectra = site_spectra(site, instrument, time, rng)
        decoded = list(zip(instrument.conditions, map(unlap.find_peaks, spectra), spectra, strict=True))
        result = unlap.assign([unlap.Acquisition(*one[:2]) for one in decoded], instrument)
        assert {ion.status for ion in result.ions if ion.formula} == {"validated"}
        assert sum(spectrum.values.sum() for spectrum in spectra) < 5e6
        last = slice_cycle(time, result, decoded, instrument, last)
        allowed = 5 * np.hypot(expected["sigma"], last.slices[0]["sigma"]) + 0.02 * expected["value"]
        assert (np.abs(last.slices[0]["value"] - expected["value"]) < allowed).all()


def test_the_lock_follows_the_mirror_analyzers_drift():
    rough, flight_us = SCENE_ANALYZERS["mrtof"].rough, 2170
    for cycle, result in zip((0, 24, 70), judged("mrtof", (0, 24, 70)), strict=True):
        true_ppm = _SCENES["mrtof"](cycle).drift_ppm + rough.scale_ppm + rough.t0_ns * 1e3 / flight_us
        assert result.lock.drift_ppm == pytest.approx(true_ppm, abs=2 * rough.condition_ppm)


def test_the_seeded_history_runs_into_the_live_cycles_with_no_step():
    instrument, rng = unlap.load_instrument(scene_file("direct")), np.random.default_rng(1)
    site, conditions = Site(instrument), instrument.conditions
    shortcut, seeded, live = Shortcut(instrument, site, rng), [], []

    def figures(time, result, peaks):
        decoded = [(*pair, None) for pair in peaks]
        signals = np.nanmean(measure(time, result.ions, decoded, instrument).value[0], axis=1)
        trends = health(result, decoded)
        return [
            trends["drift"][1],
            trends["mass_error"][1],
            *np.log([trends["resolving_power"][1], *signals]),
        ]

    for time in range(200, 209):
        seeded.append(figures(time, *(cycle := shortcut.cycle(time))))
        peaks = list(
            zip(conditions, map(unlap.find_peaks, site_spectra(site, instrument, time, rng)), strict=True)
        )
        result = unlap.assign([unlap.Acquisition(*pair) for pair in peaks], instrument)
        live.append(figures(time, result, peaks))
    drift_ppm, mass_ppm, *logs = np.abs(np.median(live, axis=0) - np.median(seeded, axis=0))
    assert (drift_ppm < 3, mass_ppm < 1, max(logs) < 0.05) == (True, True, True)
    assert cycle[0].scale.state == result.scale.state == "locked"
