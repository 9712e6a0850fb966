"""Simulates a scene's cycles, as the source behind the demos."""

import itertools
import time
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from unlap.config.instrument import Instrument
from unlap.config.source import Simulation
from unlap.live.bus.client import Bus, BusError
from unlap.live.bus.faults import offer_faults
from unlap.model.spectrum import Acquisition
from unlap.simulate.faults import possible_faults
from unlap.simulate.scenes import SITES, simulate_cycle, site_spectra
from unlap.simulate.soil import Site
from unlap_services.bridge.publish import SourceCycle

PERIOD_S = 1.0  # between cycles


def simulated_cycles(source: Simulation, instrument: Instrument, bus: Bus) -> Iterator[SourceCycle]:
    rng = np.random.default_rng()
    faults: set[str] = set()
    site, due = Site(instrument), time.monotonic()
    for number in itertools.count():
        time.sleep(max(due - time.monotonic(), 0))  # first, so that a cycle shows the moment of its time
        due = max(due, time.monotonic() - PERIOD_S / 2) + PERIOD_S
        with suppress(BusError):  # while the bus is away, the faults stay as they were
            faults = offer_faults(bus, instrument.name, possible_faults(instrument))
        if source.scene in SITES:
            spectra = site_spectra(site, instrument, now := time.time(), rng, faults)
            yield SourceCycle(list(map(Acquisition, instrument.conditions, spectra)), now, simulated=True)
        else:
            yield SourceCycle(simulate_cycle(source.scene, instrument, number, rng, faults), simulated=True)
