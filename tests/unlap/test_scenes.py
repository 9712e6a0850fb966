import numpy as np
import pytest

import unlap
from unlap.simulate.scenes import _SCENES, scene_file, simulate_cycle


def judged(scene, cycles):
    instrument, rng = unlap.load_instrument(scene_file(scene)), np.random.default_rng(1)
    return [unlap.assign(simulate_cycle(scene, instrument, cycle, rng), instrument) for cycle in cycles]


@pytest.mark.parametrize("scene", _SCENES)
def test_every_target_is_validated_within_the_false_rate(scene):
    truth = _SCENES[scene](0).mz
    ions = [
        ion
        for result in judged(scene, range(0, 90, 3 if scene in ("soil", "mrtof") else 15))
        for ion in result.ions
    ]
    assert {ion.status for ion in ions if ion.formula} == {"validated"}
    false = [np.abs(ion.mz - truth).min() > 6 * ion.mz_sigma for ion in ions if ion.status == "validated"]
    assert np.mean(false) <= 0.01


def test_the_soil_gases_rise_through_a_closure_and_argon_does_not():
    start, end = ({ion.formula: ion.intensity for ion in one.ions} for one in judged("soil", [0, 39]))
    assert all(end[gas] > 1.25 * start[gas] for gas in ("CO2+", "CH4+", "N2O+"))
    assert end["Ar+"] == pytest.approx(start["Ar+"], rel=0.02)
    assert start["CO2+"] / start["N2O+"] == pytest.approx(420 / 0.336, rel=0.08)


def test_the_lock_follows_the_mirror_analyzers_drift():
    for cycle, result in zip((0, 24, 70), judged("mrtof", (0, 24, 70)), strict=True):
        assert result.lock.drift_ppm == pytest.approx(_SCENES["mrtof"](cycle).drift_ppm, abs=1.5)
