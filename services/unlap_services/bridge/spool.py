"""The spool is a bridge's copy of every cycle, from when it is taken until the recorder has it.

A cycle is *waiting* until the bus has it, and then *sent*. When the spool is full, the copies of sent cycles
go first, and then the oldest waiting cycles, which are counted as lost.
"""

import itertools
import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from unlap_services.bridge.spool_files import Contents, Loss, SpoolFolder, is_sent, marked, unpacked
from unlap_services.heartbeat import Outage

MEMORY_BYTES = 64 * 2**20
"""What a spool may hold in memory while its disk fails."""

_BLOCK_BYTES = 4096  # a file takes whole blocks of the disk
_MAX_SENT = 100_000  # cycles that may await their receipts

log = logging.getLogger("unlap")


@dataclass(slots=True, eq=False)
class SpoolEntry:
    """One cycle in the spool. `place` is its file or its bytes, or None once the copy has had to go."""

    serial: int
    run: str
    cycle: int
    size: int
    place: Path | bytes | None
    tries: int = 0
    vanished: int = 0
    sent_at: float = 0.0
    taken_at: float = field(default_factory=time.monotonic)


class Spool:
    """Holds cycles in a folder, or with none in memory.

    Any thread may call it; `changed` signals each change.
    """

    def __init__(self, limit_bytes: int, folder: SpoolFolder | None = None) -> None:
        self.changed = threading.Condition()
        self.limit_bytes, self.lost_cycles = limit_bytes, 0
        self.losses = list(folder.losses) if folder else []
        self.bus = folder.bus if folder else ""
        self._folder = folder
        self._waiting: OrderedDict[int, SpoolEntry] = OrderedDict()
        self._sent: OrderedDict[int, SpoolEntry] = OrderedDict()
        self._copies: OrderedDict[int, SpoolEntry] = OrderedDict()  # the sent ones that still have a place
        self._bytes = self._waiting_bytes = self._memory_bytes = 0
        self._disk = Outage("cycles are kept in memory until that is over")
        self._overflow = Outage("the oldest cycles are dropped, and counted, until that is over")
        serial = -1
        for serial, run, cycle, path in folder.cycles() if folder else []:
            self._enter(entry := SpoolEntry(serial, run, cycle, _on_disk(path.stat().st_size), path, tries=1))
            if is_sent(path):
                self.mark_sent(entry)
        self._serials = itertools.count(serial + 1)

    def __len__(self) -> int:
        """Count the waiting cycles."""
        return len(self._waiting)

    def figures(self) -> dict[str, Any]:
        sizes = {"spool_bytes": self._waiting_bytes, "spool_limit_bytes": self.limit_bytes}
        return {"spool_cycles": len(self)} | sizes

    def disk_bytes(self) -> int:
        """Return what it takes of its disk, with the copies of cycles that are on the bus."""
        return self._bytes - self._memory_bytes

    def has_room(self, size: int) -> bool:
        """Tell whether a cycle of about that size can be added with none dropped."""
        limit = (
            min(self.limit_bytes, MEMORY_BYTES) if self._folder and self._memory_bytes else self.limit_bytes
        )
        return not self._waiting or self._waiting_bytes + _on_disk(size) <= limit

    def add(self, run: str, cycle: int, data: bytes) -> None:
        entry = SpoolEntry(next(self._serials), run, cycle, len(data), data)
        if self._folder:
            try:
                entry.place = self._folder.save(entry.serial, run, cycle, data)
                entry.size = _on_disk(len(data))
                self._disk.end()
            except OSError as error:
                self._disk.begin(f"the spool {self._folder.path} cannot be written: {error.strerror}")
        with self.changed:
            self._enter(entry)
            self._make_room()
            self.changed.notify_all()

    def waiting(self, count: int) -> list[SpoolEntry]:
        with self.changed:
            return list(itertools.islice(self._waiting.values(), count))

    def sent(self, count: int | None, skip: int = 0) -> list[SpoolEntry]:
        with self.changed:
            return list(itertools.islice(self._sent.values(), skip, count and skip + count))

    def open(self, entry: SpoolEntry) -> Contents | None:
        """Read a cycle. If it cannot be had, count it as lost and return None."""
        reason, contents = "the bus lost it, and the spool had had no room for a copy", None
        if (place := entry.place) is not None:
            reason = "its file in the spool was damaged"
            with suppress(OSError):
                contents = unpacked(place if isinstance(place, bytes) else place.read_bytes())
        if contents is None:
            self.give_up(entry, reason)
        return contents

    def mark_sent(self, entry: SpoolEntry) -> None:
        with self.changed:
            if self._waiting.pop(entry.serial, None):
                self._waiting_bytes -= entry.size
                self._sent[entry.serial] = self._copies[entry.serial] = entry
                entry.sent_at = time.monotonic()
                if isinstance(entry.place, Path):
                    entry.place = marked(entry.place, sent=True)
            if len(self._sent) > _MAX_SENT:
                self._remove(next(iter(self._sent.values())))
            if not self._waiting and self._overflow.end():
                log.warning("this bridge has lost %d cycles in all", self.lost_cycles)
            self.changed.notify_all()

    def meet(self, bus: str) -> None:
        """Note the life of the bus in which the sent cycles were last found to be there."""
        with self.changed:
            self.bus = bus
            if self._folder:
                self._folder.save_index(self.losses, bus)

    def send_again(self, entries: Iterable[SpoolEntry]) -> None:
        """Make sent cycles wait again, in their old order."""
        with self.changed:
            for entry in entries:
                if self._sent.pop(entry.serial, None):
                    self._copies.pop(entry.serial, None)
                    self._waiting[entry.serial] = entry
                    self._waiting_bytes += entry.size
                    if isinstance(entry.place, Path):
                        entry.place = marked(entry.place, sent=False)
            self._waiting = OrderedDict(sorted(self._waiting.items()))

    def settle(self, entries: Iterable[SpoolEntry]) -> None:
        with self.changed:
            for entry in entries:
                self._remove(entry)
            self.changed.notify_all()

    def settle_losses(self, losses: Iterable[Loss]) -> None:
        with self.changed:
            self._keep_losses([lost for lost in self.losses if lost not in losses])

    def give_up(self, entry: SpoolEntry, reason: str) -> None:
        with self.changed:
            if entry.serial in self._waiting or entry.serial in self._sent:
                log.error("cycle %d of run %s is lost: %s", entry.cycle, entry.run, reason)
                self.lose(entry.run, entry.cycle, reason)
                self.settle([entry])

    def lose(self, run: str, cycle: int, reason: str) -> None:
        with self.changed:
            self.lost_cycles += 1
            last = self.losses[-1] if self.losses else None
            if last and (last.run, last.last + 1, last.reason) == (run, cycle, reason):
                self._keep_losses([*self.losses[:-1], replace(last, last=cycle)])
            else:
                self._keep_losses([*self.losses, Loss(run, cycle, cycle, reason)])

    def _keep_losses(self, losses: list[Loss]) -> None:
        if self._folder and losses != self.losses:
            self._folder.save_index(losses, self.bus)
        self.losses = losses

    def _enter(self, entry: SpoolEntry) -> None:
        self._waiting[entry.serial] = entry
        self._bytes += entry.size
        self._waiting_bytes += entry.size
        if isinstance(entry.place, bytes):
            self._memory_bytes += entry.size

    def _make_room(self) -> None:
        while (full := self._bytes > self.limit_bytes) or (
            self._folder and self._memory_bytes > MEMORY_BYTES
        ):
            copies = (entry for entry in self._copies.values() if full or isinstance(entry.place, bytes))
            if copy := next(copies, None):
                self._free(copy)
            elif len(self._waiting) > 1:
                oldest = next(
                    entry for entry in self._waiting.values() if full or isinstance(entry.place, bytes)
                )
                reason = "the spool was full" if full else "the spool's disk could not be written"
                self._overflow.begin("the spool is full" if full else "the spool's disk cannot be written")
                self.lose(oldest.run, oldest.cycle, reason)
                self._remove(oldest)
            else:
                break

    def _remove(self, entry: SpoolEntry) -> None:
        if self._waiting.pop(entry.serial, None):
            self._waiting_bytes -= entry.size
        self._sent.pop(entry.serial, None)
        self._free(entry)

    def _free(self, entry: SpoolEntry) -> None:
        self._copies.pop(entry.serial, None)
        self._bytes -= entry.size
        if isinstance(entry.place, Path):
            with suppress(OSError):
                entry.place.unlink()
        else:
            self._memory_bytes -= entry.size
        entry.place, entry.size = None, 0


def _on_disk(size: int) -> int:
    return -(-size // _BLOCK_BYTES) * _BLOCK_BYTES
