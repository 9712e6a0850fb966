"""The source behind the demos: a scene's cycles."""

import itertools
from collections.abc import Iterator

import numpy as np

from unlap.bus.client import Bus
from unlap.model.instrument import Instrument
from unlap.model.source import Simulation
from unlap.simulate.scenes import simulate_cycle
from unlap_services.bridge.publish import Cycle


def simulated_cycles(source: Simulation, instrument: Instrument, bus: Bus) -> Iterator[Cycle]:
    rng = np.random.default_rng()
    for number in itertools.count():
        yield Cycle(simulate_cycle(source.scene, instrument, number, rng), simulated=True)
