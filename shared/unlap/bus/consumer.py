"""One service's share of one stage's frames, for every instrument, through a consumer group."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import redis

from unlap.bus.client import Bus
from unlap.bus.keys import FIELD, Stream, key

MAX_DELIVERIES = 4
"""A frame that so many workers took and never finished is what kills them."""

_BATCH = 4
_BLOCK_MS = 200
_SURVEY_S = 0.5
_DEAD_LETTERS = 100

# MULTI would acknowledge even if the XADD failed. A script stops there, and does nothing the second time.
_FINISH = """
local held = false
for i = 4, #ARGV do
    held = held or #redis.call('XPENDING', KEYS[1], ARGV[1], ARGV[i], ARGV[i], 1) > 0
end
if not held then return 0 end
if ARGV[2] ~= '' then redis.call('XADD', KEYS[2], '*', 'frame', ARGV[2]) end
for i = 4, #ARGV do
    redis.call('XACK', KEYS[1], ARGV[1], ARGV[i])
    if ARGV[3] == 'delete' then redis.call('XDEL', KEYS[1], ARGV[i]) end
end
return 1
"""
_TAKE_OVER = """
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[2])
return 1
"""


@dataclass(frozen=True, slots=True)
class Delivery:
    instrument: str
    id: bytes
    data: bytes


class Consumer:
    """`service` is `role:id`, and must be kept alive by `Bus.beat`. The role names the group.

    With `exclusive`, each instrument is served by one member of the group at a time, as joining needs.
    """

    def __init__(self, bus: Bus, stream: Stream, service: str, *, exclusive: bool = False) -> None:
        self.bus, self.stream, self.service, self.exclusive = bus, stream, service, exclusive
        self.group = service.partition(":")[0]
        self._client = bus.client
        self._finish = bus.client.register_script(_FINISH)
        self._take_over = bus.client.register_script(_TAKE_OVER)
        self._served: dict[bytes, str] = {}
        self._reread: dict[bytes, bytes] = {}
        self._surveyed = -_SURVEY_S
        self.epoch = 0  # counts the resets

    def reset(self) -> None:
        """After a failure: make the groups again, and read again whatever this service had not finished."""
        self._served, self._reread, self._surveyed = {}, {}, -_SURVEY_S
        self.epoch += 1

    def poll(self) -> list[Delivery]:
        """The next frames, a few for each instrument, waiting briefly if there are none."""
        with self.bus.guard():
            if time.monotonic() - self._surveyed >= _SURVEY_S and (orphans := self._survey()):
                return orphans
            if not self._served:
                time.sleep(_BLOCK_MS / 1000)
                return []
            streams = dict(self._reread) or dict.fromkeys(self._served, b">")
            block = None if self._reread else _BLOCK_MS
            reply = self._client.xreadgroup(self.group, self.service, streams, _BATCH, block) or []
        if self._reread:
            self._reread = {stream: entries[-1][0] for stream, entries in reply if entries}
        return [self._delivery(stream, entry) for stream, entries in reply for entry in entries]

    def finish(
        self, deliveries: Sequence[Delivery], output: Stream | None = None, frame: bytes = b""
    ) -> bool:
        """Publish `frame` and acknowledge `deliveries` in one step. False if they were finished already."""
        instrument, shared = deliveries[0].instrument, self.stream == Stream.RESULTS
        keys = [key(instrument, self.stream), key(instrument, output or self.stream)]
        with self.bus.guard():
            done = self._finish(
                keys, [self.group, frame, "" if shared else "delete", *(d.id for d in deliveries)]
            )
            if shared:
                self._trim(keys[0])
        return bool(done)

    def reject(self, deliveries: Sequence[Delivery], reason: str) -> None:
        """Keep frames that cannot be used on the dead-letter stream, so that the rest flows on."""
        with self.bus.guard():
            for one in deliveries:
                fields = {FIELD: one.data, "stream": self.stream.value, "reason": reason}
                self._client.xadd(
                    key(one.instrument, Stream.DEAD), fields, maxlen=_DEAD_LETTERS, approximate=False
                )
        self.finish(deliveries)

    def _delivery(self, stream: bytes, entry: tuple[bytes, dict[bytes, bytes] | None]) -> Delivery:
        return Delivery(self._served[stream], entry[0], (entry[1] or {}).get(FIELD, b""))

    def _survey(self) -> list[Delivery]:
        """Look for new instruments, and for frames that a dead member of the group still holds."""
        alive = self.bus.services() | {self.service}
        served = {}
        for instrument in self.bus.instruments():
            stream = key(instrument, self.stream).encode()
            if not self.exclusive or self._owns(instrument, alive):
                if stream not in self._served:
                    self._create_group(stream)
                    self._reread[stream] = b"0"
                served[stream] = instrument
        self._served = served
        self._reread = {stream: last for stream, last in self._reread.items() if stream in served}
        orphans = [] if self._reread else [one for stream in served for one in self._adopt(stream, alive)]
        if not orphans and not self._reread:
            self._surveyed = time.monotonic()
        return orphans

    def _owns(self, instrument: str, alive: set[str]) -> bool:
        owner_key = key(instrument, self.group)
        owner = (self._client.get(owner_key) or b"").decode()
        if owner in alive:
            return owner == self.service
        return bool(self._take_over([owner_key], [owner, self.service]))

    def _create_group(self, stream: bytes) -> None:
        try:
            self._client.xgroup_create(stream, self.group, id="0", mkstream=True)
        except redis.ResponseError as error:
            if "BUSYGROUP" not in str(error):
                raise

    def _adopt(self, stream: bytes, alive: set[str]) -> list[Delivery]:
        """One frame at a time, so that a frame which kills its worker takes no other down with it."""
        for member in self._client.xinfo_consumers(stream, self.group):
            name = member["name"].decode()
            if name == self.service or (name in alive and not self.exclusive):
                continue
            for held in self._client.xpending_range(stream, self.group, "-", "+", 1, name):
                claimed = self._client.xclaim(stream, self.group, self.service, 0, [held["message_id"]])
                deliveries = [self._delivery(stream, entry) for entry in claimed if entry[0]]
                if deliveries and held["times_delivered"] >= MAX_DELIVERIES and not self.exclusive:
                    self.reject(deliveries, f"{MAX_DELIVERIES} workers died while they held it")
                    return []
                return deliveries
        return []

    def _trim(self, stream: str) -> None:
        """Drop the results that every group has finished. MAXLEN would drop unread ones too."""
        needed = []
        for group in self._client.xinfo_groups(stream):
            oldest = self._client.xpending(stream, group["name"])["min"] if group["pending"] else None
            needed.append(oldest or group["last-delivered-id"])
        first = min(needed, key=lambda entry_id: tuple(map(int, entry_id.split(b"-"))))
        self._client.xtrim(stream, minid=first, approximate=False)
