"""A bell tells a worker which streams have a new frame, so that it need not read the others.

It is only a hint. A ring may be lost, and another program's bridge need not ring at all.
"""

import time
from collections.abc import Sequence
from typing import Any

import redis

from unlap.live.bus.client import Bus
from unlap.live.bus.keys import BELL, Stream


class Bell:
    """Listens for the rings of some kinds of stream. A cluster carries each ring to all of its nodes."""

    def __init__(self, bus: Bus, streams: Sequence[Stream]) -> None:
        self._bus, self._channels = bus, [f"{BELL}{stream}" for stream in streams]
        self._connection: Any = None

    def listen(self, wait_s: float) -> list[bytes]:
        """Return the keys that were rung since the last call, and wait so long for the first."""
        rung: list[bytes] = []
        try:
            if self._connection is None:
                self._connection = self._bus.own_connection()
                self._connection.connect()
                self._connection.send_command("SUBSCRIBE", *self._channels)
            while self._connection.can_read(0 if rung else wait_s):
                kind, _, name = self._connection.read_response()
                if kind == b"message":
                    rung.append(name)
        except redis.ResponseError:  # this user may not listen, so nothing will come
            pass
        except (redis.ConnectionError, redis.TimeoutError):  # if the bus is away, the next read says so
            self.close()
            time.sleep(wait_s)
        return rung

    def close(self) -> None:
        if self._connection is not None:
            self._bus.drop_connection(self._connection)
        self._connection = None
