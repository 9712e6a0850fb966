"""The live bridge: cycles from the instrument file's [source], for as long as it runs."""

import itertools
import threading
from collections.abc import Iterator

import numpy as np

from unlap.bus.client import Bus
from unlap.model.errors import InputError
from unlap.model.instrument import Instrument
from unlap.model.spectrum import Acquisition
from unlap.simulate.scenes import scene_file, simulate_cycle
from unlap_services.bridge.publish import Publisher

_SIMULATED_HZ = 1.0


def open_source(instrument: Instrument) -> Iterator[list[Acquisition]]:
    """Checks the source at once, but takes no cycle until one is asked for."""
    if instrument.source is None:
        raise InputError(
            f"the instrument {instrument.name!r} has no [source]; to send files, use unlap replay"
        )
    if not instrument.conditions:
        raise InputError(f"the instrument {instrument.name!r} has a [source] but no [[condition]]")
    instrument.require_analyzer()
    scene, rng = instrument.source.scene, np.random.default_rng()
    scene_file(scene)
    return (simulate_cycle(scene, instrument, cycle, rng) for cycle in itertools.count())


def run(bus: Bus, stop: threading.Event, instrument: Instrument) -> None:
    Publisher(bus, instrument, stop, simulated=True).publish_all(open_source(instrument), _SIMULATED_HZ)
