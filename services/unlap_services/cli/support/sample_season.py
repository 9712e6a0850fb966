"""This module packs the simulated season for `unlap example`, as a bridge would have archived it."""

from unlap.formats.instrument_file import load_instrument
from unlap.live.bus.frames import AcquisitionFrame, Header, encode
from unlap.model.spectrum import Peaks
from unlap.simulate.season import SEASON_FILE, season_cycles
from unlap_services.bridge.archive import archive_bytes


def season_files() -> dict[str, bytes]:
    """Return the content of each file by its name."""
    instrument = load_instrument(SEASON_FILE).described()
    name, digest, cycles = instrument.name, instrument.digest(), []
    for number, (time, cycle) in enumerate(season_cycles(instrument)):
        header = Header(
            instrument=name,
            run="simulated season",
            cycle=number,
            time=time,
            description=digest,
            simulated=True,
        )
        lists = [(one.condition, one.data) for one in cycle if isinstance(one.data, Peaks)]
        frames = (AcquisitionFrame(header, condition, len(lists), peaks=peaks) for condition, peaks in lists)
        cycles.append(list(map(encode, frames)))
    return {"site.toml": SEASON_FILE.read_bytes(), "season.unlap": archive_bytes(instrument, cycles)}
