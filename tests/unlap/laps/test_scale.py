"""What the masses rest on, shown on the measured table of Hondo & Toyoda (2021) with a wrong calibration."""

import numpy as np
import pytest

import unlap
from helpers import EXAMPLE, PUBLISHED_LAPS
from unlap import Acquisition, Condition, Peaks, assign, ion_mz
from unlap.config.instrument import Target

INFITOF = unlap.load_instrument("infitof")
GASES = ["O+", "O2+", "CO2+"]


def miscalibrated(excess, targets=(), lock=False, only_b=False):
    """The real flights take `excess` longer than this instrument says."""
    analyzer = INFITOF.analyzer
    keys = {"a_us": analyzer.a_us / (1 if only_b else 1 + excess), "b_us": analyzer.b_us / (1 + excess)}
    targets = tuple(Target(formula=formula, lock=lock) for formula in targets)
    return INFITOF.model_copy(update={"analyzer": analyzer.model_copy(update=keys), "targets": targets})


def test_without_a_lock_the_error_holds_the_calibrations_own():
    result = assign(unlap.read(EXAMPLE), INFITOF)
    assert result.scale.state == "unchecked"
    assert "unchecked calibration" in result.notes[-1]
    assert all(ion.mz_sigma >= 60e-6 * ion.mz > ion.mz_fit_sigma for ion in result.ions)
    stated = INFITOF.model_copy(
        update={"analyzer": INFITOF.analyzer.model_copy(update={"scale_sigma_ppm": 2.0})}
    )
    assert all(ion.mz_sigma < 40e-6 * ion.mz for ion in assign(unlap.read(EXAMPLE), stated).ions)


@pytest.mark.parametrize("excess", [0.0006, -0.017, 0.017, 0.06, -0.095])
@pytest.mark.parametrize(("targets", "lock"), [((), False), (GASES, False), (GASES, True)])
def test_a_calibration_that_is_off_is_measured_and_nothing_is_validated(excess, targets, lock):
    result = assign(unlap.read(EXAMPLE), miscalibrated(excess, targets, lock))
    assert result.scale.state == "off"
    assert result.scale.offset_ppm == pytest.approx(excess * 1e6, abs=30)
    assert "the calibration is off" in result.notes[-1]
    assert {ion.status for ion in result.ions} == {"unconfirmed"}
    assert not any(ion.peaks or ion.suggestions for ion in result.ions if ion.formula)
    truth = np.array([ion_mz(formula) for formula in PUBLISHED_LAPS])
    for ion in (ion for ion in result.ions if len(ion.peaks) > 1):
        assert abs(ion.mz - truth[np.abs(truth * (1 + excess) ** 2 - ion.mz).argmin()]) < 1.2 * ion.mz_sigma


def test_a_calibration_that_is_off_in_b_alone():
    result = assign(unlap.read(EXAMPLE), miscalibrated(0.017, GASES, only_b=True))
    assert result.scale.state == "off"
    assert result.scale.offset_ppm == pytest.approx(17_000, abs=500)


def test_targets_that_fit_as_a_pattern_keep_their_names_after_a_small_drift():
    result = assign(unlap.read(EXAMPLE), miscalibrated(90e-6, GASES))
    named = [ion for ion in result.ions if ion.formula]
    assert [ion.status for ion in named] == ["validated"] * 3
    assert all(abs(ion.mz - ion.exact_mz) < 1.5 * ion.mz_sigma for ion in named)
    assert result.scale.offset_ppm == pytest.approx(90, abs=10)
    assert "put the calibration off by" in result.notes[-1]


@pytest.mark.parametrize("late_us", [-0.02, 0.0, 0.02])
def test_the_stated_offset_of_the_masses_is_the_one_that_they_have(late_us):
    """A small error of t0 delays the flights as a drift does, but the cycle takes it off the masses."""
    mz = np.array([ion_mz(formula) for formula in ("N+", "O+", "H2O+", "N2+", "O2+", "Ar+", "CO2+")])
    law = INFITOF.analyzer.law.drifted(40)
    cycle = [
        Acquisition(Condition.at(time), Peaks(np.sort(law.arrival_us(mz, time)) + late_us))
        for time in (223.7, 281.3, 352.9)
    ]
    result = assign(cycle, INFITOF)
    found = np.array([ion.mz for ion in result.ions if ion.status == "validated"])
    error_ppm = np.mean(found / mz[np.abs(found[:, None] - mz).argmin(axis=1)] - 1) * 1e6
    assert result.scale.mz_offset_ppm == pytest.approx(error_ppm, abs=5)
    assert f"each m/z here by {result.scale.mz_offset_ppm:+.0f} ppm" in result.notes[-1]


def lone_ion(mz):
    times = (623.11, 753.03, 954.64)
    return [
        Acquisition(Condition.at(time), Peaks(INFITOF.analyzer.law.arrival_us(mz, time))) for time in times
    ]


def test_a_lone_target_is_not_moved_onto_an_ion_but_is_not_called_absent_either():
    result = assign(lone_ion(ion_mz("C3H6+") * (1 + 100e-6)), INFITOF, targets=["C3H6+"])
    target = next(ion for ion in result.ions if ion.formula)
    assert (target.status, target.peaks) == ("unconfirmed", ())
    assert "no lock checks the scale" in target.reason


def test_a_failed_lock_names_no_peak():
    pair = [
        Acquisition(a.condition, Peaks([*a.data.tof_us, *b.data.tof_us]))
        for a, b in zip(lone_ion(42.0464), lone_ion(42.0564), strict=True)
    ]
    result = assign(pair, miscalibrated(0, ["C3H6+"], lock=True))
    assert not result.lock.found
    assert [(ion.status, ion.peaks) for ion in result.ions if ion.formula] == [("unconfirmed", ())]
