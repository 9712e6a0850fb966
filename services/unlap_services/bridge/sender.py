"""Sends a spool's cycles on in order, as the bus has room, and again if the bus has lost them.

A cycle is safe only once it has a receipt, which the recorder writes after the history has it on disk. So a
receipt is true whichever server shows it, and a failover can only lose one, which is then written again.
"""

import logging
import threading
import time

from unlap.live.bus.client import Bus, BusError, Server
from unlap.live.bus.events import loss, send_event
from unlap.live.bus.frames import FrameError
from unlap.live.bus.keys import Stream, receipt, role_of
from unlap.live.bus.status import server_warnings
from unlap.live.bus.taken import is_replicated, note_taken, were_taken
from unlap_services.bridge.spool import Spool, SpoolEntry
from unlap_services.bridge.spool_files import Contents, Loss
from unlap_services.heartbeat import Outage, heartbeat_figures
from unlap_services.worker import RETRY_S

MAX_BACKLOG_BYTES = 256 * 2**20
"""The limit for each instrument, reckoned as its cycles on the bus times the size of the one being sent."""

VANISHED_S = 10.0  # a cycle with no receipt so long after it was sent to a bus that is now idle is sent again

_SHARE_OF_MEMORY = 0.5  # of the bus, that the backlogs of all instruments may take
_BATCH, _RECEIPTS = 32, 500  # cycles sent, and receipts asked for, at a time
_PARCEL_BYTES = 2**18  # of the cycles that go in one exchange. Any server takes this much.
_SURROUNDINGS_S = 5.0  # between questions about the server's memory and its instruments
_MAX_EVENTS, _MAX_VERDICTS = 100, 2000  # waiting frames, above which no more losses or cycles are sent
_MAX_TRIES = 3  # of a cycle that keeps vanishing
_IDLE_S, _FULL_S = 1.5, 0.05  # the waits with nothing to send, and at first with no room on the bus

log = logging.getLogger("unlap")


class Sender:
    def __init__(self, bus: Bus, instrument: str, spool: Spool) -> None:
        self._bus, self._instrument, self._spool = bus, instrument, spool
        self._told: set[Loss] = set()
        self._full_s = _FULL_S  # grows while nothing can be sent, or many bridges would keep a full bus busy
        self._known: tuple[object, Server, int] | None = None
        self._away, self._behind = Outage(), Outage("cycles wait until there is room")

    def keep_sending(self, done: threading.Event) -> None:
        while not done.is_set():
            try:
                flowing = self.send_some()
                self._away.end()
            except BusError as error:  # a cycle may have arrived all the same, but a repeat is harmless
                self._away.begin(error)
                done.wait(RETRY_S)
                continue
            with self._spool.changed:
                self._spool.changed.wait_for(
                    lambda go=flowing: done.is_set() or (go and len(self._spool)),  # type: ignore[misc]
                    _IDLE_S if flowing else self._full_s,
                )
            self._full_s = _FULL_S if flowing else min(2 * self._full_s, _IDLE_S)

    def send_some(self) -> bool:
        """Send a batch and collect the receipts. Return False if the bus has no room."""
        self._bus.keep_announced(self._instrument)  # also one that sends nothing is shown, and watched
        server, instruments = self._surroundings()
        if (life := self._bus.life(self._instrument, server)) != self._spool.bus:
            self._begin_again(server, life)
        waiting = self._bus.waiting(self._instrument)
        idle = not any(
            count for stream, count in waiting.items() if stream not in (Stream.VERDICTS, Stream.DEAD)
        )
        flowing = self._send_cycles(server, instruments, waiting)
        if waiting[Stream.EVENTS] < _MAX_EVENTS:
            self._send_losses()
        self._collect_receipts()
        if idle:
            self._resend_vanished()
        return flowing

    def is_replicated(self) -> bool:
        """Tell whether every cycle has been sent, and each connected replica has it."""
        with self._spool.changed:
            waits, cycles = len(self._spool), [(entry.run, entry.cycle) for entry in self._spool.sent(None)]
        return not waits and is_replicated(self._bus, self._instrument, cycles)

    def _surroundings(self) -> tuple[Server, int]:
        """Describe the server and count its instruments. It is asked now and then, and after a break."""
        moment = self._bus.client.breaks, time.monotonic() // _SURROUNDINGS_S
        if self._known is None or self._known[0] != moment:
            self._known = (
                moment,
                self._bus.server(self._instrument),
                len({self._instrument, *self._bus.instruments()}),
            )
        return self._known[1:]

    def _begin_again(self, server: Server, life: str) -> None:
        if server.evicts:
            log.warning("%s", server_warnings(server)[0])
        self._told.clear()
        self._resend_missing(self._spool.sent(None))
        self._spool.meet(life)

    def _resend_missing(self, entries: list[SpoolEntry]) -> None:
        taken = were_taken(self._bus, self._instrument, [(entry.run, entry.cycle) for entry in entries])
        if missing := [entry for entry, known in zip(entries, taken, strict=True) if not known]:
            log.info(
                "the bus has lost %d cycles that may not be recorded yet, so they are sent again",
                len(missing),
            )
            self._spool.send_again(missing)

    def _send_cycles(self, server: Server, instruments: int, waiting: dict[Stream, int]) -> bool:
        if not (entries := self._spool.waiting(_BATCH)):
            return True
        if any(entry.tries for entry in entries):
            entries = self._unsettled(entries)
        limit: float = MAX_BACKLOG_BYTES
        if server.memory_limit_bytes:
            limit = min(limit, _SHARE_OF_MEMORY * server.memory_limit_bytes / instruments)
        frames = sum(waiting[stream] for stream in (Stream.RAW, Stream.SPECTRA, Stream.CANDIDATES))
        verdicts = max(waiting[Stream.VERDICTS] - _MAX_VERDICTS, 0)
        if verdicts and "alerter" not in map(role_of, self._bus.services()):
            verdicts = 0  # they wait only while the bus has room
        others = waiting[Stream.RESULTS] + verdicts
        parcel, has_room = list[tuple[SpoolEntry, Contents]](), True
        for entry in entries:
            if (contents := self._spool.open(entry)) is None:
                continue
            behind = frames / max(len(contents.frames), 1) + others
            held = behind * sum(map(len, contents.frames))
            if held > limit or verdicts > _MAX_VERDICTS:
                self._behind.begin(f"the services are {behind:.0f} cycles behind")
                has_room = False
                break
            if held < limit / 2 and len(self._spool) == len(parcel) + 1:
                self._behind.end()
            if parcel and not _fits(parcel, entry, contents):
                self._send(parcel)
                parcel = []
            if behind:
                parcel.append((entry, contents))
            else:  # an instrument with nothing on the bus may send one cycle, however full that is
                self._send([(entry, contents)], anyway=True)
            frames += len(contents.frames)
        if parcel:
            self._send(parcel)
        return has_room

    def _send(self, parcel: list[tuple[SpoolEntry, Contents]], *, anyway: bool = False) -> None:
        """Send cycles in one exchange, since a far bus would otherwise take one cycle for each round trip."""
        frames = [frame for _, contents in parcel for frame in contents.frames]
        entries, first = [entry for entry, _ in parcel], parcel[0][1]
        taken = [write for entry in entries for write in note_taken(entry.run, entry.cycle)]
        for entry in entries:
            entry.tries += 1
        try:
            self._bus.publish_described(
                self._instrument,
                first.digest,
                first.description,
                frames,
                *taken,
                anyway=anyway,
                announce=False,
            )
        except FrameError as error:  # only a cycle that stands alone can be too large
            self._spool.give_up(entries[0], str(error))
            return
        self._full_s = _FULL_S
        for entry in entries:
            self._spool.mark_sent(entry)
            heartbeat_figures.count(entry.sent_at - entry.taken_at)

    def _send_losses(self) -> None:
        if not (losses := self._spool.losses[:_BATCH]):
            return
        settled = self._bus.remembers(self._instrument, "settled", [lost.id for lost in losses])
        self._spool.settle_losses(
            done := [lost for lost, known in zip(losses, settled, strict=True) if known]
        )
        self._told &= set(losses)
        for lost in losses:
            if lost not in self._told and lost not in done:
                send_event(
                    self._bus,
                    loss(
                        self._instrument, time.time(), lost.run, lost.first, lost.last, lost.reason, lost.id
                    ),
                )
                self._told.add(lost)

    def _collect_receipts(self) -> None:
        skip = 0
        while entries := self._spool.sent(_RECEIPTS, skip):
            self._resend_missing(left := self._unsettled(entries))
            if len(left) == len(entries) or len(entries) < _RECEIPTS:
                return
            skip += len(left)

    def _unsettled(self, entries: list[SpoolEntry]) -> list[SpoolEntry]:
        """Return the entries that have no receipt yet, and release the others from the spool."""
        settled = self._bus.remembers(self._instrument, "settled", [receipt(p.run, p.cycle) for p in entries])
        self._spool.settle(entry for entry, known in zip(entries, settled, strict=True) if known)
        return [entry for entry, known in zip(entries, settled, strict=True) if not known]

    def _resend_vanished(self) -> None:
        """Send again what has no receipt although the bus is idle, since it was deleted or evicted."""
        vanished = [
            entry for entry in self._spool.sent(_RECEIPTS) if time.monotonic() - entry.sent_at > VANISHED_S
        ]
        for entry in vanished:
            entry.vanished += 1
            if entry.vanished >= _MAX_TRIES:
                self._spool.give_up(entry, "it vanished from the bus each time that it was sent")
        if vanished:
            self._spool.send_again(vanished)


def _fits(parcel: list[tuple[SpoolEntry, Contents]], entry: SpoolEntry, contents: Contents) -> bool:
    size = entry.size + sum(other.size for other, _ in parcel)
    return contents.digest == parcel[0][1].digest and size <= _PARCEL_BYTES
