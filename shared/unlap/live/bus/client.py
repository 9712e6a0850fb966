"""Connects to the bus, and offers what can be done on it without a consumer group."""

import hashlib
import json
import secrets
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import redis

from unlap.config.instrument import Instrument, parse_instrument
from unlap.live.bus import scripts
from unlap.live.bus.address import Address
from unlap.live.bus.errors import BusError as BusError
from unlap.live.bus.errors import RefusedError as RefusedError
from unlap.live.bus.frames import FrameError
from unlap.live.bus.keys import FIELD, INCARNATION, INSTRUMENTS, SERVICES, Stream, key, report_key
from unlap.live.bus.router import Router
from unlap.live.bus.scripts import Argument, Write
from unlap.model.errors import InputError

HEARTBEAT_S = 1.0  # between a service's heartbeats
ALIVE_S = 5.0
"""A service that has not been heard of for this long counts as dead, and what it held is taken over."""

_CACHED_DESCRIPTIONS = 1024  # parsed instrument files
_ROUND_TRIPS = 20  # that are remembered
_RAW_KEPT_S = 3600  # how long `latest_raw` outlives its instrument's last frame
_ALWAYS_TAKEN_BYTES = 2**20
"""The least that a server's limits on a value and on a command can be set to."""


@dataclass(frozen=True, slots=True)
class Server:
    """What a server says of itself.

    `started` differs after every restart and failover. A server that does not answer INFO gives the defaults.
    It `takes_writes` unless its disk has failed, and `is_saved` once it has a whole journal there.
    """

    started: str = ""
    memory_bytes: int = 0
    memory_limit_bytes: int = 0
    evicts: bool = False
    persists: bool = True
    takes_writes: bool = True
    is_saved: bool = True


class Bus:
    """A connection to Redis or Valkey. `address` names it in messages, without the password."""

    def __init__(self, client: Any, address: str = "the bus") -> None:
        self.client, self.address = client, address
        self._descriptions: dict[tuple[str, str], Instrument] = {}
        self._own_connections: set[Any] = set()
        self._ahead_s = 0.0
        self._round_trips_s: deque[float] = deque(maxlen=_ROUND_TRIPS)

    @classmethod
    def connect(cls, url: str) -> "Bus":
        """Prepare a connection to one server, to a cluster, or to the primary that Sentinels name."""
        address = Address.parse(url)
        return cls(Router(address), address.label)

    def close(self) -> None:
        for connection in self._own_connections.copy():
            self.drop_connection(connection)
        self.client.close()

    def own_connection(self) -> Any:
        """Make a connection that no other caller shares. It lasts until it is dropped, or the bus closed."""
        self._own_connections.add(connection := self.client.connection_for(SERVICES))
        return connection

    def drop_connection(self, connection: Any) -> None:
        self._own_connections.discard(connection)
        connection.disconnect()

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Turn redis-py's errors into ours."""
        try:
            yield
        except redis.AuthenticationError:
            raise InputError(f"{self.address} refuses the password, or wants one") from None
        except (redis.ConnectionError, redis.TimeoutError) as error:
            raise BusError(f"cannot reach {self.address}: {error}") from None
        except (redis.exceptions.ReadOnlyError, redis.exceptions.ClusterDownError) as error:
            raise BusError(f"{self.address} has no primary for now: {error}") from None
        except redis.RedisError as error:
            kind = RefusedError if isinstance(error, redis.ResponseError) else BusError
            raise kind(f"{self.address} answered: {str(error)[:200]}") from None

    def run(self, script: str, keys: Sequence[str | bytes], arguments: Sequence[Argument] = ()) -> Any:
        with self.guard():
            self._require_room([len(argument) for argument in arguments if isinstance(argument, bytes | str)])
            try:
                return self.client.evalsha(_digest(script), len(keys), *keys, *arguments)
            except redis.exceptions.NoScriptError:  # this also loads it, on whichever node has the keys now
                return self.client.eval(script, len(keys), *keys, *arguments)

    def _require_room(self, sizes: list[int]) -> None:
        """Refuse what is too large for the server, which would hang up and so seem to be away for ever."""
        if sum(sizes) < _ALWAYS_TAKEN_BYTES // 2:
            return
        asked = {"proto-max-bulk-len": max(sizes), "client-query-buffer-limit": sum(sizes) + 1024}
        with suppress(redis.ResponseError):  # a hosted server may not tell
            for name, limit in self.client.config_get(*asked).items():
                if asked[name] > int(limit):
                    raise FrameError(f"a frame is too large for the bus, whose {name} is {limit}")

    def call(self, command: str, name: str, *arguments: Argument) -> Any:
        """Run one small command on one key, even on a full bus."""
        return self.run(scripts.CALL, [name], [command, *arguments])

    def write(self, instrument: str, *writes: Write) -> Any:
        """Do writes in one step, even on a full bus, and return the last one's reply."""
        return self.run(scripts.WRITE, *scripts.flatten(instrument, writes))

    def ping(self) -> None:
        with self.guard():
            self.client.ping()

    def reach(self) -> None:
        """Ping the server, and wait for it if it is still loading its data."""
        with self.guard():
            while True:
                with suppress(redis.BusyLoadingError):
                    self.client.ping()
                    return
                time.sleep(0.1)

    def server(self, instrument: str | None = None) -> Server:
        """Describe the primary that holds an instrument, or with none all primaries taken together."""
        servers = [_described(info) for info in self._infos(instrument, "server", "memory", "persistence")]
        limits = [server.memory_limit_bytes for server in servers]
        return Server(
            " ".join(server.started for server in servers),
            sum(server.memory_bytes for server in servers),
            sum(limits) if all(limits) else 0,
            any(server.evicts for server in servers),
            all(server.persists for server in servers),
            all(server.takes_writes for server in servers),
            all(server.is_saved for server in servers),
        )

    def replication(self) -> list[tuple[int, int]]:
        """Return for each primary how many bytes it has written, and how many all its replicas confirm."""
        progress = []
        for info in self._infos(None, "replication"):
            written = info.get("master_repl_offset", 0)
            replicas = [info[f"slave{n}"] for n in range(info.get("connected_slaves", 0))]
            progress.append((written, min((replica["offset"] for replica in replicas), default=written)))
        return progress

    def _infos(self, instrument: str | None, *sections: str) -> list[dict[str, Any]]:
        with self.guard():
            try:
                return list(self.client.infos(instrument and key(instrument, Stream.RAW), *sections))
            except redis.ResponseError:  # a hosted server may not tell
                return [{}]

    def life(self, instrument: str, server: Server | None = None) -> str:
        """Return a word that changes when the bus may have lost some of an instrument's writes."""
        return f"{(server or self.server(instrument)).started} {self.incarnation().hex()}"

    def incarnation(self) -> bytes:
        """Return a random token that stays the same for as long as the bus keeps its data."""
        word = secrets.token_hex(8).encode()
        with self.guard():
            return bytes(
                self.client.get(INCARNATION) or self.call("SET", INCARNATION, word, "NX", "GET") or word
            )

    def instruments(self) -> list[str]:
        with self.guard():
            return sorted(name.decode(errors="replace") for name in self.client.smembers(INSTRUMENTS))

    def announce(self, instrument: str) -> None:
        """Register an instrument, so that the workers read its streams."""
        self.call("SADD", INSTRUMENTS, instrument)

    def keep_announced(self, instrument: str) -> None:
        """Register an instrument if the bus does not list it, as it may not after a failover."""
        with self.guard():
            if not self.client.sismember(INSTRUMENTS, instrument):
                self.announce(instrument)

    def publish(self, instrument: Instrument, digest: str, frames: Sequence[bytes]) -> None:
        self.publish_described(instrument.name, digest, json.dumps(instrument.document()), frames)

    def publish_described(
        self,
        instrument: str,
        digest: str,
        description: str,
        frames: Sequence[bytes],
        *more: Write,
        anyway: bool = False,
        announce: bool = True,
    ) -> None:
        """Put raw frames on the bus in one step, with the description that they name and `more` writes.

        A full bus refuses them, unless `anyway`. A caller that keeps the instrument announced need not
        wait for another exchange to `announce` it.
        """
        if announce:
            self.announce(instrument)
        writes = [Write("HSETNX", "descriptions", (digest, description))]
        writes += [*(scripts.add(Stream.RAW, frame) for frame in frames), *more]
        self.run(scripts.WRITE if anyway else scripts.PUBLISH, *scripts.flatten(instrument, writes))

    def description(self, instrument: str, digest: str) -> Instrument:
        if (known := self._descriptions.get((instrument, digest))) is None:
            with self.guard():
                text = self.client.hget(key(instrument, "descriptions"), digest)
            if text is None:
                raise FrameError(f"the bus holds no description {digest} of the instrument {instrument!r}")
            try:
                known = parse_instrument(json.loads(text), f"the description {digest}")
            except (ValueError, AttributeError, RecursionError) as error:
                raise FrameError(f"unusable description: {error}") from None
            if len(self._descriptions) >= _CACHED_DESCRIPTIONS:
                self._descriptions.clear()
            self._descriptions[instrument, digest] = known
        return known

    def backlog(self, instrument: str) -> dict[Stream, int]:
        """Count the frames on each stream. Finished ones are removed, but for the last result."""
        with self.guard(), self.client.pipeline(transaction=False) as batch:
            for stream in Stream:
                batch.xlen(key(instrument, stream))
            return dict(zip(Stream, batch.execute(), strict=True))

    def waiting(self, instrument: str) -> dict[Stream, int]:
        """Count the backlog without a last result that the recorder has finished."""
        return self.all_waiting([instrument])[0]

    def all_waiting(self, instruments: Sequence[str]) -> list[dict[Stream, int]]:
        """Count the same for many instruments, in one exchange."""
        with self.guard(), self.client.pipeline(transaction=False) as batch:
            for instrument in instruments:
                for stream in Stream:
                    batch.xlen(key(instrument, stream))
                batch.xinfo_groups(key(instrument, Stream.RESULTS))  # fails if there is no such stream yet
            replies, found = iter(batch.execute(raise_on_error=False)), []
            for _ in instruments:
                counts, groups = {stream: next(replies) for stream in Stream}, next(replies)
                if failure := next((one for one in counts.values() if isinstance(one, Exception)), None):
                    raise failure
                for group in groups if counts[Stream.RESULTS] and isinstance(groups, list) else ():
                    if group["name"] == b"recorder" and group["last-delivered-id"] != b"0-0":
                        counts[Stream.RESULTS] -= not group["pending"]
                found.append(counts)
        return found

    def remembers(self, instrument: str, name: str, members: Sequence[str]) -> list[bool]:
        """Tell which of these are in a set that `scripts.remember` fills."""
        with self.guard():
            return [score is not None for score in self.client.zmscore(key(instrument, name), members)]

    def latest_result(self, instrument: str, after: bytes | None = None) -> tuple[bytes, bytes] | None:
        """Return the id and the frame of the newest result, if it is newer than the id `after`."""
        return self.latest_results({instrument: after}).get(instrument)

    def latest_results(self, after: Mapping[str, bytes | None]) -> dict[str, tuple[bytes, bytes]]:
        """Return the same for each of many instruments that has a newer result, in one exchange."""
        with self.guard(), self.client.pipeline(transaction=False) as batch:
            for instrument, last in after.items():
                batch.xrevrange(key(instrument, Stream.RESULTS), "+", b"(" + last if last else "-", 1)
            replies = zip(after, batch.execute(), strict=True)
        return {name: (entries[0][0], entries[0][1].get(FIELD, b"")) for name, entries in replies if entries}

    def keep_raw(self, instrument: str, condition: str, frame: bytes) -> None:
        """Keep a frame for `latest_raw`, unless the bus is full."""
        with self.guard(), self.client.pipeline(transaction=False) as batch:
            batch.hset(key(instrument, "latest-raw"), condition, frame)
            batch.expire(key(instrument, "latest-raw"), _RAW_KEPT_S)
            batch.execute(raise_on_error=False)

    def latest_raw(self, instrument: str) -> list[bytes]:
        """Return a recent frame of each condition, with its Hadamard record or pick-up trace undecoded."""
        with self.guard():
            return [frame for _, frame in sorted(self.client.hgetall(key(instrument, "latest-raw")).items())]

    def beat(self, service: str, report: Mapping[str, Any] | None = None) -> None:
        """Send a heartbeat in one exchange. It gets the server's time, since clocks may differ."""
        with self.guard(), self.client.pipeline(transaction=False) as batch:
            text, before = json.dumps(report or {}), time.time()
            batch.eval(scripts.CALL, 1, report_key(service), "SET", text, "EX", int(4 * ALIVE_S))
            batch.eval(scripts.BEAT, 1, SERVICES, service, ALIVE_S)
            self._note_time(before, *batch.execute()[1])

    def leave(self, service: str) -> None:
        with self.guard():
            self.client.zrem(SERVICES, service)

    def heartbeats(self) -> dict[str, float]:
        """Return the living services, each as `role:id`, and the seconds since each was heard of."""
        with self.guard(), self.client.pipeline(transaction=False) as batch:
            before = time.time()
            beats, server_time = batch.zrange(SERVICES, 0, -1, withscores=True).time().execute()
        now = self._note_time(before, *server_time)
        ages = {name.decode(errors="replace"): now - at for name, at in beats}
        return {name: max(age_s, 0.0) for name, age_s in ages.items() if abs(age_s) <= ALIVE_S}

    def services(self) -> set[str]:
        return set(self.heartbeats())

    def now(self) -> float:
        """Return the server's time, reckoned from the last heartbeat."""
        return time.time() + self._ahead_s

    @property
    def round_trip_s(self) -> float:
        """The time of the quickest of the last few exchanges about heartbeats."""
        return min(self._round_trips_s.copy(), default=0.0)

    def _note_time(self, before: float, seconds: bytes | int, microseconds: bytes | int) -> float:
        """Take note of the server's time, which was asked for at the local time `before`, and return it."""
        now = int(seconds) + int(microseconds) * 1e-6
        self._round_trips_s.append(max(time.time() - before, 0.0))
        self._ahead_s = min(max(self._ahead_s, now - time.time()), now - before)  # it was read in between
        return now


@cache
def _digest(script: str) -> str:
    return hashlib.sha1(script.encode(), usedforsecurity=False).hexdigest()


def _described(info: dict[str, Any]) -> Server:
    limit, policy = info.get("maxmemory", 0), info.get("maxmemory_policy", "noeviction")
    evicts, persists = bool(limit) and policy.startswith("allkeys"), bool(info.get("aof_enabled", 1))
    takes_writes = not persists or info.get("aof_last_write_status", "ok") == "ok"
    saving = info.get("aof_rewrite_in_progress") or info.get("aof_rewrite_scheduled")
    is_saved = persists and not saving and info.get("aof_last_bgrewrite_status", "ok") == "ok"
    started, used = str(info.get("run_id", "")), info.get("used_memory", 0)
    return Server(started, used, limit, evicts, persists, takes_writes, is_saved)
