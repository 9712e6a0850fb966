"""A consumer takes one service's share of a stage's frames, through a consumer group.

It reads only the streams that a bell has named, for as long as they have frames. Now and then it sweeps over
all, for frames that came with no ring. So idle instruments cost little, and no read need wait on a cluster.
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from unlap.live.bus import scripts
from unlap.live.bus.bell import Bell
from unlap.live.bus.client import Bus
from unlap.live.bus.fair_share import FairShare
from unlap.live.bus.keys import FIELD, Stream, entry_order, key, role_of
from unlap.live.bus.scripts import Write

_BLOCK_MS = 200  # the longest wait for a frame
_SURVEY_S = 0.5  # between searches for new instruments and dead workers
_SWEEP_S, _SWEEP_EACH_S = 0.1, 0.005  # between sweeps: at least, and for each instrument
_CHECK_EACH_S = 0.025  # for each instrument, between checks of its holders while no member comes or goes
_READ_AT_ONCE = 16  # streams, so that a burst from many instruments is shared among the workers
_ADOPTED_AT_ONCE = 4  # frames taken over from a dead worker


@dataclass(frozen=True, slots=True)
class Delivery:
    """A frame as it was read from a stream. `again` says that a worker has had this frame before."""

    instrument: str
    stream: Stream
    id: bytes
    data: bytes
    again: bool = False


class Consumer:
    """Reads frames for one service.

    `service` is `role:id`, and must be kept alive by `Bus.beat`. The role names the group. With `exclusive`,
    the instruments are dealt out among the group's members, as joining needs. Whoever keeps anything in
    memory must drop it when `epoch` changes: all that is unfinished then comes again.
    """

    def __init__(
        self,
        bus: Bus,
        streams: Stream | Sequence[Stream],
        service: str,
        *,
        exclusive: bool = False,
        batch: int = 1,
    ) -> None:
        self.bus, self.service, self.exclusive, self.group = bus, service, exclusive, role_of(service)
        self.streams = (streams,) if isinstance(streams, Stream) else tuple(streams)
        self.fair_share = FairShare()
        self.alive: set[str] = set()  # the services, at the last survey
        self.epoch = 0
        self.batch = batch  # the most new frames that a poll takes from one stream
        self._client, self._bell = bus.client, Bell(bus, self.streams)
        self._served: dict[bytes, tuple[str, Stream]] = {}
        self._reread: dict[bytes, bytes] = {}
        self._busy: dict[bytes, str] = {}  # the streams that may have frames, and their instruments
        self._known: list[str] = []  # the instruments, at the last survey
        self._members: list[str] = []  # and the living members of the group
        self._survey_at = self._sweep_at = self._check_at = 0.0
        self._breaks = self._client.breaks

    @property
    def instruments(self) -> set[str]:
        """Return the instruments that this service now serves."""
        return {instrument for instrument, _ in self._served.values()}

    @property
    def rereading(self) -> bool:
        return bool(self._reread)

    def reset(self) -> None:
        """Start over after a failure: make the groups again, and reread what was not finished."""
        self._served, self._reread, self._busy = {}, {}, {}
        self._survey_at = self._sweep_at = self._check_at = 0.0
        self._breaks = self._client.breaks
        self.epoch += 1

    def poll(self) -> list[Delivery]:
        """Return the next frames of the instruments that are due, waiting briefly if there are none."""
        with self.bus.guard():
            if self._breaks != self._client.breaks:  # a new primary may hold frames as unfinished again
                self.reset()
            if time.monotonic() >= self._survey_at and (orphans := self._survey()):
                return orphans
            if self._reread:
                reply = self._read(self._reread, _ADOPTED_AT_ONCE)
                self._reread = {name: entries[-1][0] for name, entries in reply if entries}
                return self._deliveries(reply, again=True)
            return self._read_busy(0.0) or self._read_busy(
                min(_BLOCK_MS / 1000, max(self._sweep_at - time.monotonic(), 0.0))
            )

    def finish(
        self,
        deliveries: Sequence[Delivery],
        output: Stream | None = None,
        frame: bytes = b"",
        *,
        writes: Sequence[Write] = (),
    ) -> bool:
        """Publish `frame`, do `writes` and acknowledge `deliveries`, which are of one stream, in one step.

        False, and nothing is done, if they were finished already or their instrument has changed hands.
        """
        instrument, stream = deliveries[0].instrument, deliveries[0].stream
        writes = [*([scripts.add(output, frame)] if output else []), *writes]
        done = self._commit(instrument, stream, [delivery.id for delivery in deliveries], writes)
        if stream == Stream.RESULTS:
            with self.bus.guard():
                self._trim(key(instrument, stream))
        return done

    def write(self, instrument: str, writes: Sequence[Write]) -> bool:
        """Do writes as `finish` does, with no frame to acknowledge."""
        return self._commit(instrument, self.streams[0], [], writes)

    def _commit(self, instrument: str, stream: Stream, ids: list[bytes], writes: Sequence[Write]) -> bool:
        keys, arguments = scripts.flatten(instrument, writes)
        owner, fate = self.service if self.exclusive else "", "" if stream == Stream.RESULTS else "delete"
        done = self.bus.run(
            scripts.FINISH,
            [key(instrument, stream), key(instrument, self.group), *keys],
            [self.group, owner, fate, len(ids), *ids, *arguments],
        )
        if done < 0:
            self.reset()
        return bool(done > 0)

    def _read_busy(self, wait_s: float) -> list[Delivery]:
        names = self._bell.listen(wait_s)
        if time.monotonic() >= self._sweep_at:
            names += self._served
            self._sweep_at = time.monotonic() + max(_SWEEP_S, _SWEEP_EACH_S * len(self._known))
        self._busy |= {name: self._served[name][0] for name in names if name in self._served}
        most = _READ_AT_ONCE
        while self._busy:
            due = self.fair_share.due(self._busy.values())
            names = [name for name, instrument in self._busy.items() if instrument in due][:most]
            reply = self._read(dict.fromkeys(names, b">"), self.batch)
            for name in names:
                del self._busy[name]
            self._busy |= {
                name: self._served[name][0] for name, entries in reply if len(entries) == self.batch
            }
            if reply:
                return self._deliveries(reply)
            most *= 4  # so that a sweep takes few exchanges
        return []

    def _read(self, after: Mapping[bytes, bytes], count: int) -> list[Any]:
        if len(after) == 1 or not self._client.layout().is_cluster:
            return list(self._client.xreadgroup(self.group, self.service, after, count) or [])
        with self._client.pipeline(transaction=False) as batch:  # a cluster reads one slot at a time
            for name, last in after.items():
                batch.xreadgroup(self.group, self.service, {name: last}, count)
            return [part for answer in batch.execute() for part in answer or []]

    def _deliveries(self, reply: list[Any], *, again: bool = False) -> list[Delivery]:
        return [
            Delivery(*self._served[name], entry_id, (fields or {}).get(FIELD, b""), again)
            for name, entries in reply
            for entry_id, fields in entries
            if entry_id
        ]

    def _survey(self) -> list[Delivery]:
        """Look for new instruments, and for frames that a dead member of the group still holds."""
        self.alive = self.bus.services() | {self.service}
        members = sorted(service for service in self.alive if role_of(service) == self.group)
        instruments, orphans = self._instruments(), []
        if (instruments, members) != (self._known, self._members) or time.monotonic() >= self._check_at:
            self._known, self._members, self._check_at = instruments, members, 0.0
            self._serve(self._own() if self.exclusive else instruments)
            if self._reread or (orphans := self._adopt()):
                return orphans
            self._check_at = time.monotonic() + _CHECK_EACH_S * len(instruments)
        self._survey_at = time.monotonic() + _SURVEY_S
        return []

    def _instruments(self) -> list[str]:
        """List the instruments, and put back any with frames that the list has lost in a failover."""
        listed = self.bus.instruments()
        for instrument in set(self._known).difference(listed):
            if any(self.bus.waiting(instrument)[stream] for stream in self.streams):
                self.bus.announce(instrument)
                listed = sorted([*listed, instrument])
        return listed

    def _serve(self, instruments: list[str]) -> None:
        served = {
            key(instrument, stream).encode(): (instrument, stream)
            for instrument in instruments
            for stream in self.streams
        }
        new = [name for name in served if name not in self._served]
        with self._client.pipeline(transaction=False) as batch:
            for name in new:
                batch.eval(scripts.CREATE_GROUP, 1, name, self.group)
            for reply in batch.execute(raise_on_error=False):
                if isinstance(reply, Exception) and "BUSYGROUP" not in str(reply):
                    raise reply
        self._served = served
        self._reread = {name: last for name, last in self._reread.items() if name in served}
        self._reread |= dict.fromkeys(new, b"0")
        self._busy = {name: served[name][0] for name in [*self._busy, *new] if name in served}

    def _own(self) -> list[str]:
        """Claim this member's instruments. While two members disagree, only the one in the key can finish."""
        mine = self._known[self._members.index(self.service) :: len(self._members)]
        with self._client.pipeline(transaction=False) as batch:
            for instrument in mine:
                batch.get(key(instrument, self.group))
            owners = dict(zip(mine, batch.execute(), strict=True))
        kept = {instrument for instrument, owner in owners.items() if owner == self.service.encode()}
        if self.instruments - kept:
            self.reset()
        for instrument in owners.keys() - kept:
            self.bus.call("SET", key(instrument, self.group), self.service)
        return mine

    def _adopt(self) -> list[Delivery]:
        with self._client.pipeline(transaction=False) as batch:
            for name in self._served:
                batch.xinfo_consumers(name, self.group)
            groups = dict(zip(self._served, batch.execute(), strict=True))
        working = {self.service} if self.exclusive else self.alive
        claimed = []
        for name, members in groups.items():
            for member in members:
                if (other := member["name"].decode(errors="replace")) in working:
                    continue
                if held := self._client.xpending_range(name, self.group, "-", "+", _ADOPTED_AT_ONCE, other):
                    ids = [pending["message_id"] for pending in held]
                    # A claim sets this to 0, so of several that saw the same frames only the first gets them.
                    idle_ms = min(pending["time_since_delivered"] for pending in held)
                    claimed.append((name, self._client.xclaim(name, self.group, self.service, idle_ms, ids)))
                else:
                    self.bus.run(scripts.FORGET_CONSUMER, [name], [self.group, member["name"]])
        return self._deliveries(claimed, again=True)

    def _trim(self, name: str) -> None:
        """Drop the results that every group has finished. MAXLEN would drop unread ones too."""
        needed = []
        for group in self._client.xinfo_groups(name):
            oldest = self._client.xpending(name, group["name"])["min"] if group["pending"] else None
            needed.append(oldest or group["last-delivered-id"])
        if needed:
            self._client.xtrim(name, minid=min(needed, key=entry_order), approximate=False)
