"""This module finds the bus, the history and the instrument that a command's options name."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from unlap.model.errors import InputError

if TYPE_CHECKING:
    from unlap.live.bus.client import Bus
    from unlap.live.history.reader import HistoryReader


def bus_url(redis: str | None, data: Path) -> str:
    """Return `redis`, or else the address of the bus of the `unlap up` whose folder is `data`."""
    try:
        return redis or (data / "bus.url").read_text(errors="replace").strip()
    except OSError as error:
        raise InputError(
            f"{data / 'bus.url'}: {error.strerror}; give --redis, or the --data folder of unlap up"
        ) from None


@contextmanager
def running_bus(redis: str | None, data: Path) -> Iterator["Bus"]:
    """Connect to the bus at `redis`, or else to that of the `unlap up` whose folder is `data`."""
    from unlap.live.bus.client import Bus, RefusedError

    with closing(Bus.connect(bus_url(redis, data))) as bus:
        with suppress(RefusedError):  # a server with a full disk refuses this, but can still be read
            bus.ping()
        yield bus


def open_history(folder: Path) -> "HistoryReader":
    from unlap.live.history.reader import HistoryReader

    if not (history := HistoryReader(folder)).path.is_file():
        raise InputError(
            f"{history.path}: there is no such file; give --data the recorder's folder, or a backup"
        )
    return history


def choose_instrument(known: Sequence[str], name: str | None) -> str:
    """Return the instrument that --instrument names, or the only one.

    Before any instrument has sent a cycle, any name is accepted.
    """
    if name is None and len(known) == 1:
        return known[0]
    if name is not None and (
        name in known or (not known and 0 < len(name.strip()) <= 80 and name.isprintable())
    ):
        return name
    if not known:
        raise InputError("no instrument has sent a cycle yet, so give its name with --instrument")
    raise InputError(f"--instrument must be one of: {', '.join(known)}")
