import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from unlap import FlightLaw, InputError, ion_mz, load_instrument

LAW = load_instrument("infitof").analyzer.law


@pytest.mark.parametrize(
    ("formula", "lap", "tof_us"),
    [
        ("C2H4+", 30, 124.631),
        ("C2H4+", 33, 136.775),
        ("Ar+", 25, 124.596),
        ("Ar+", 27, 134.262),
        ("O2+", 28, 124.477),
    ],
)
def test_times_printed_by_hondo_and_toyoda(formula, lap, tof_us):
    assert LAW.tof_us(ion_mz(formula), lap) == pytest.approx(tof_us, abs=0.0015)


def test_their_laps_and_apparent_mz():
    assert LAW.lap([ion_mz(f) for f in ("N+", "O2+", "Ar+", "CO2+")], 123.11).tolist() == [43, 28, 25, 24]
    assert LAW.mz(124.4767, 24) == pytest.approx(43.176, abs=0.001)
    assert LAW.lap([600, 14], 377.2).tolist() == [20, 132]


def test_argon_meets_the_switch_at_30_and_50_laps():
    assert LAW.meets_switch(ion_mz("Ar+"), [0, 123.11, 153.03, 254.64]).tolist() == [False, False, True, True]
    assert LAW.phase(ion_mz("Ar+"), 254.64) == pytest.approx(0.001, abs=0.001)


def test_the_icd_preset_gives_the_laps_of_bajos_table():
    mz = [
        68.995,
        99.994,
        113.997,
        118.992,
        130.992,
        168.989,
        218.986,
        219.99,
        263.987,
        264.99,
        413.98,
        463.97,
        501.97,
    ]
    laps = load_instrument("multum-icd").analyzer.law.lap(mz, 451)
    assert laps.tolist() == [71, 59, 55, 54, 51, 45, 40, 40, 36, 36, 29, 27, 26]


def test_the_mirror_preset_gives_its_papers_time():
    assert load_instrument("riken-mrtof").analyzer.law.tof_us(ion_mz("NaNH3+"), 80) == pytest.approx(
        1628.308, rel=2e-5
    )


def test_a_ladder_runs_both_ways_and_down_to_one():
    laps, mz = LAW.ladder(123.6, 123.11)
    assert 1 <= mz[-1] < 1.02
    assert mz[0] > 44
    assert np.all(np.diff(laps) == 1)


def test_the_half_cycle_and_a_straight_tube_have_one_candidate():
    assert LAW.ladder(3.9333, 0)[1] == pytest.approx([43.99], abs=0.01)
    assert FlightLaw(2.0, 0.0).ladder(20.0, 5.0)[1].tolist() == [100.0]
    assert LAW.ladder(0.1, 0)[0].size == 0


@given(st.floats(1.001, 5000), st.floats(0.5, 30000), st.floats(0, 1.5), st.floats(0.1, 5))
def test_every_ion_is_on_the_ladder_of_its_own_peak(mz, eject_us, exit_fraction, b_us):
    law = FlightLaw(0.6, b_us, 0.2, exit_fraction, 0.05)
    lap = law.lap(mz, eject_us)
    laps, masses = law.ladder(float(law.tof_us(mz, lap)), eject_us)
    assert masses[laps == lap] == pytest.approx([mz])
    assert -1e-9 <= law.phase(mz, eject_us) < (1 + 1e-9 if lap else np.inf)


def test_a_constant_that_is_no_number_is_refused():
    with pytest.raises(InputError, match="b_us must be a number, not '2'"):
        FlightLaw(1, "2")
