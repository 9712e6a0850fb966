"""The connection to the bus, and what can be done on it without a consumer group."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from unlap.bus.frames import FrameError
from unlap.bus.keys import FIELD, INSTRUMENTS, SERVICES, Stream, key
from unlap.model.errors import InputError, UnlapError
from unlap.model.instrument import Instrument, parse_instrument

HEARTBEAT_S = 1.0
ALIVE_S = 5.0
"""A service that has not been heard of for this long counts as dead, and what it held is taken over."""

_CACHED_DESCRIPTIONS = 256


class BusError(UnlapError):
    """The bus is away, full, or has lost its data. Trying again later may work."""


class Bus:
    def __init__(self, client: Any, address: str = "the bus") -> None:
        self.client, self.address = client, address
        self._descriptions: dict[tuple[str, str], Instrument] = {}

    @classmethod
    def connect(cls, url: str) -> "Bus":
        """Nothing is sent yet. redis-py must not retry: a lost reply would skip or repeat frames."""
        try:
            parts = urlsplit(url)
            host = parts.netloc.rpartition("@")[2]
            options = {"socket_connect_timeout": 3, "socket_timeout": 20, "retry": Retry(NoBackoff(), 0)}
            client = redis.Redis.from_url(url, protocol=2, **options)
        except ValueError:  # its text may quote the password
            raise InputError(
                "the bus's address must look like redis://:PASSWORD@HOST:6379, the password percent-encoded"
            ) from None
        return cls(client, f"the bus at {parts.scheme}://{host}{parts.path}")

    def close(self) -> None:
        self.client.close()

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Turns redis-py's errors into ours."""
        try:
            yield
        except redis.AuthenticationError:
            raise InputError(f"{self.address} refuses the password, or wants one") from None
        except (redis.ConnectionError, redis.TimeoutError) as error:
            raise BusError(f"cannot reach {self.address}: {error}") from None
        except redis.RedisError as error:
            raise BusError(f"{self.address} answered: {str(error)[:200]}") from None

    def ping(self) -> None:
        with self.guard():
            self.client.ping()

    def instruments(self) -> list[str]:
        with self.guard():
            return sorted(name.decode(errors="replace") for name in self.client.smembers(INSTRUMENTS))

    def publish(self, instrument: Instrument, digest: str, frames: Sequence[bytes]) -> None:
        """Put raw frames on the bus, after the description that they name if the bus lacks it."""
        name = instrument.name
        with self.guard():
            if not self.client.hexists(key(name, "descriptions"), digest):
                self.client.sadd(INSTRUMENTS, name)
                self.client.hset(key(name, "descriptions"), digest, json.dumps(instrument.document()))
            with self.client.pipeline() as batch:
                for frame in frames:
                    batch.xadd(key(name, Stream.RAW), {FIELD: frame})
                batch.execute()

    def description(self, instrument: str, digest: str) -> Instrument:
        if (instrument, digest) not in self._descriptions:
            with self.guard():
                text = self.client.hget(key(instrument, "descriptions"), digest)
            if text is None:
                raise FrameError(f"the bus holds no description {digest} of the instrument {instrument!r}")
            try:
                description = parse_instrument(json.loads(text), f"the description {digest}")
            except (ValueError, AttributeError, RecursionError) as error:
                raise FrameError(f"unusable description: {error}") from None
            if len(self._descriptions) >= _CACHED_DESCRIPTIONS:
                self._descriptions.clear()
            self._descriptions[instrument, digest] = description
        return self._descriptions[instrument, digest]

    def backlog(self, instrument: str) -> dict[Stream, int]:
        """How many frames each stream holds. Finished ones are removed, but for the last result."""
        with self.guard(), self.client.pipeline(transaction=False) as batch:
            for stream in Stream:
                batch.xlen(key(instrument, stream))
            return dict(zip(Stream, batch.execute(), strict=True))

    def latest_result(self, instrument: str, after: bytes | None = None) -> tuple[bytes, bytes] | None:
        """The id and the frame of the newest result, if it is newer than the id `after`."""
        with self.guard():
            entries = self.client.xrevrange(
                key(instrument, Stream.RESULTS), "+", b"(" + after if after else "-", 1
            )
        return (entries[0][0], entries[0][1].get(FIELD, b"")) if entries else None

    def beat(self, service: str) -> None:
        """Heartbeats carry the server's time, since the machines' clocks may differ."""
        with self.guard():
            now = self._now()
            self.client.zadd(SERVICES, {service: now})
            self.client.zremrangebyscore(SERVICES, "-inf", now - ALIVE_S)

    def leave(self, service: str) -> None:
        with self.guard():
            self.client.zrem(SERVICES, service)

    def services(self) -> set[str]:
        """The living services, each as `role:id`."""
        with self.guard():
            now = self._now()
            names = self.client.zrangebyscore(SERVICES, now - ALIVE_S, now + ALIVE_S)
        return {name.decode(errors="replace") for name in names}

    def _now(self) -> float:
        seconds, microseconds = self.client.time()
        return float(seconds + microseconds * 1e-6)
