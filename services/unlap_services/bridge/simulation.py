"""The source behind the demos: a scene's cycles."""

import itertools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from unlap.bus.client import Bus, BusError
from unlap.bus.faults import offer_faults
from unlap.model.instrument import Instrument
from unlap.model.source import Simulation
from unlap.simulate.faults import possible_faults
from unlap.simulate.scenes import simulate_cycle
from unlap_services.bridge.publish import Cycle


def simulated_cycles(source: Simulation, instrument: Instrument, bus: Bus) -> Iterator[Cycle]:
    rng = np.random.default_rng()
    faults: set[str] = set()
    for number in itertools.count():
        with suppress(BusError):  # while the bus is away, the faults stay as they were
            faults = offer_faults(bus, instrument.name, possible_faults(instrument))
        yield Cycle(simulate_cycle(source.scene, instrument, number, rng, faults), simulated=True)
