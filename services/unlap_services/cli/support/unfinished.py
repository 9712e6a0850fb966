"""This module tells what a history still lacks, for the commands that report from it."""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from unlap.live.bus.keys import Stream
from unlap.live.bus.status import read_status
from unlap.live.history.reader import HistoryReader
from unlap.model.errors import UnlapError
from unlap_services.cli.support.running import running_bus

_GRACE_S = 0.5  # a system that keeps up records what is on its way in less time


def unfinished_notes(
    history: HistoryReader, data: Path, names: Sequence[str], window: tuple[float, float]
) -> Iterator[str]:
    """Yield a note for each reason why these instruments' figures may be about to change."""
    if waiting := _waiting(data, names):
        time.sleep(_GRACE_S)
        for name in _waiting(data, waiting):
            yield f"{name}: cycles or marks still wait to be recorded, and are left out; see unlap status"
    for name in names:
        if any(correction.is_pending for correction in history.corrections(name)):
            yield f"{name}: a correction by unlap reprocess is not finished, so values may still change"
        elif history.is_revising(name, *window, time.time()):
            yield f"{name}: the recorder has yet to work out some amounts again, so values may still change"


def _waiting(data: Path, names: Sequence[str]) -> list[str]:
    """Name those instruments that have something on its way to the history, if the folder's bus answers."""
    with suppress(UnlapError), running_bus(None, data) as bus:
        flows = (flow for flow in read_status(bus).instruments if flow.name in names)
        return [flow.name for flow in flows if flow.waiting + flow.spool_cycles + flow.backlog[Stream.EVENTS]]
    return []
