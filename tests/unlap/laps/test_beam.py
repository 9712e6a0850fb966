"""Crowds of peaks and many conditions: the search's work is bounded, and its answers stay true."""

import numpy as np
import pytest

from unlap import Acquisition, Condition, Instrument, Peaks, assign
from unlap.laps import beam, belief_propagation
from unlap.simulate.peak_lists import ANALYZERS, Tally, random_sample

SECTOR, EJECTS_US = ANALYZERS["sector"]
SHARP = SECTOR.model_copy(update={"peak_fwhm_ns": 1.0, "timing_sigma_ns": 0.05})


def tally(sample, analyzer):
    counted = Tally()
    counted.add_result(sample, assign(sample.acquisitions, Instrument(analyzer=analyzer)))
    return counted


@pytest.mark.parametrize("intensities", [True, False])
def test_the_narrowest_beam_finds_what_the_full_search_finds(monkeypatch, intensities):
    sample = random_sample(np.random.default_rng(3), SHARP, EJECTS_US, 600, scatter=0.4)
    if not intensities:
        sample.acquisitions[:] = [
            Acquisition(item.condition, Peaks(item.data.tof_us, sigma_ns=item.data.sigma_ns))
            for item in sample.acquisitions
        ]
    monkeypatch.setattr(beam, "_BUDGET", 10**9)
    full = tally(sample, SHARP)
    monkeypatch.setattr(beam, "_BUDGET", 0)
    narrow = tally(sample, SHARP)
    assert narrow.recall > full.recall - 0.02 > 0.9
    assert narrow.false <= 9  # 1% of 600, and its scatter


@pytest.mark.parametrize(
    "ejects_us", [EJECTS_US, (220.0, 290.0, 360.0, 430.0)], ids=["uneven", "with aliases"]
)
def test_settling_ions_validates_what_searching_every_peak_in_every_round_does(monkeypatch, ejects_us):
    sample = random_sample(np.random.default_rng(5), SECTOR, ejects_us, 120, scatter=0.3, spurious=0.2)
    quick = tally(sample, SECTOR)
    monkeypatch.setattr(belief_propagation, "_FIRST_MIN_SHARE", 0.0)
    monkeypatch.setattr(belief_propagation, "_MAX_ALIAS_CHANCE", 0.0)
    full = tally(sample, SECTOR)
    assert quick.found >= full.found - 1 > 70
    assert quick.false <= full.false + 1


def test_ions_that_come_and_go_among_64_conditions_are_found():
    rng = np.random.default_rng(1)
    ejects_us = np.sort(rng.uniform(220, 430, 64)).round(2)
    sample = random_sample(rng, SECTOR, ejects_us, 30, lost=0.3, spurious=0.3)
    counted = tally(sample, SECTOR)
    assert (counted.recall > 0.95, counted.false) == (True, 0)


def test_peaks_too_dense_to_be_real_give_a_note_no_ion_and_a_bounded_search(monkeypatch):
    rng, sizes, search = np.random.default_rng(2), [], belief_propagation.search
    narrow = SECTOR.model_copy(update={"mz_range": (30, 60)})
    cycle = [
        Acquisition(
            Condition.at(eject_us),
            Peaks(np.sort(eject_us + rng.uniform(1, 5, 1500)), intensity=10 ** rng.uniform(2, 4, 1500)),
        )
        for eject_us in EJECTS_US
    ]

    def counting(*arguments):
        sizes.append((found := search(*arguments)).rows.size)
        return found

    monkeypatch.setattr(belief_propagation, "search", counting)
    result = assign(cycle, Instrument(analyzer=narrow))
    assert [note.code for note in result.notes].count("peaks_too_dense") == 4
    assert not [ion for ion in result.ions if ion.status == "validated"]
    assert max(sizes) < 20 * 6000  # all pairs that agree would be several times as many
