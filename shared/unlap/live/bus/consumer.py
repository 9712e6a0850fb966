"""A consumer takes one service's share of a stage's frames, through a consumer group."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import redis

from unlap.live.bus import scripts
from unlap.live.bus.client import Bus, BusError
from unlap.live.bus.fair_share import FairShare
from unlap.live.bus.keys import FIELD, Stream, entry_order, key, role_of
from unlap.live.bus.scripts import Write

_BLOCK_MS = 200  # the longest wait for a frame
_SURVEY_S = 0.5  # between searches for new instruments and dead workers
_CLUSTER_POLL_S = 0.02  # between reads on a cluster, where one read cannot wait on all instruments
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
        self, bus: Bus, streams: Stream | Sequence[Stream], service: str, *, exclusive: bool = False
    ) -> None:
        self.bus, self.service, self.exclusive, self.group = bus, service, exclusive, role_of(service)
        self.streams = (streams,) if isinstance(streams, Stream) else tuple(streams)
        self.fair_share = FairShare()
        self.alive: set[str] = set()  # the services, at the last survey
        self.epoch = 0
        self.batch = 1  # the most new frames that a poll takes from one stream
        self._client = bus.client
        self._served: dict[bytes, tuple[str, Stream]] = {}
        self._reread: dict[bytes, bytes] = {}
        self._surveyed = -_SURVEY_S
        self._clustered = False

    @property
    def instruments(self) -> set[str]:
        """Return the instruments that this service now serves."""
        return {instrument for instrument, _ in self._served.values()}

    @property
    def rereading(self) -> bool:
        return bool(self._reread)

    def reset(self) -> None:
        """Start over after a failure: make the groups again, and reread what was not finished."""
        self._served, self._reread, self._surveyed = {}, {}, -_SURVEY_S
        self.epoch += 1

    def poll(self) -> list[Delivery]:
        """Return the next frame of each instrument that is due, waiting briefly if there are none."""
        with self.bus.guard():
            if time.monotonic() - self._surveyed >= _SURVEY_S and (orphans := self._survey()):
                return orphans
            if self._reread:
                reply = self._read(self._reread, _ADOPTED_AT_ONCE)
                self._reread = {name: entries[-1][0] for name, entries in reply if entries}
                return self._deliveries(reply, again=True)
            while (due := self.fair_share.due(self.instruments)) != self.instruments:
                if reply := self._read(
                    {name: b">" for name, (instrument, _) in self._served.items() if instrument in due}
                ):
                    return self._deliveries(reply)
                self.fair_share.skip(due)
            return self._deliveries(self._read(dict.fromkeys(self._served, b">"), wait=True))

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

    def _read(self, after: Mapping[bytes, bytes], count: int = 0, *, wait: bool = False) -> list[Any]:
        count = count or self.batch
        if not after:
            time.sleep(_BLOCK_MS / 1000)
            return []
        if not self._clustered:
            try:
                block = _BLOCK_MS if wait else None
                return list(self._client.xreadgroup(self.group, self.service, after, count, block) or [])
            except redis.exceptions.ClusterCrossSlotError:
                self._clustered = True
        with self._client.pipeline(transaction=False) as batch:  # a cluster reads one hash tag at a time
            for name, last in after.items():
                batch.xreadgroup(self.group, self.service, {name: last}, count)
            reply = [part for answer in batch.execute() for part in answer or []]
        if wait and not reply:
            time.sleep(_CLUSTER_POLL_S)
        return reply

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
        instruments = self.bus.instruments()
        served = {
            key(instrument, stream).encode(): (instrument, stream)
            for instrument in (self._own(instruments) if self.exclusive else instruments)
            for stream in self.streams
        }
        for name in served.keys() - self._served.keys():
            self._create_group(name)
            self._reread[name] = b"0"
        self._served = served
        self._reread = {name: last for name, last in self._reread.items() if name in served}
        orphans = [] if self._reread else self._adopt()
        if not orphans and not self._reread:
            self._surveyed = time.monotonic()
        return orphans

    def _own(self, instruments: list[str]) -> list[str]:
        """Claim this member's instruments. While two members disagree, only the one in the key can finish."""
        members = sorted(service for service in self.alive if role_of(service) == self.group)
        mine = instruments[members.index(self.service) :: len(members)]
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

    def _create_group(self, name: bytes) -> None:
        try:
            self.bus.run(scripts.CREATE_GROUP, [name], [self.group])
        except BusError as error:
            if "BUSYGROUP" not in str(error):
                raise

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
