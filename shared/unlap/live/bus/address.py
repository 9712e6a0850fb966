"""Reads the bus's address, and makes a client for any one of its servers."""

import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self
from urllib.parse import unquote, urlsplit
from weakref import WeakSet

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.retry import Retry

from unlap.model.errors import InputError

Place = tuple[str, int]
"""A server's host and port. Those of a Unix socket are "" and 0."""

_PORT, _SENTINEL_PORT = 6379, 26379
_SLICE_BYTES = 2**16  # sent under one timeout
_OPTIONS = {"protocol": 2, "socket_connect_timeout": 3, "socket_timeout": 20, "retry": Retry(NoBackoff(), 0)}
"""redis-py must not retry, since a lost reply would skip or repeat frames."""


@dataclass(frozen=True, slots=True)
class Address:
    """`places` are the servers, or with a `primary` the Sentinels that know it by that name.

    `label` has no password. `options` are redis-py's, and `sentinel_login` replaces theirs for a Sentinel.
    """

    label: str
    places: tuple[Place, ...]
    primary: str | None
    options: dict[str, Any] = field(repr=False)
    sentinel_login: dict[str, str] = field(repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        try:
            address = cls._parse(url)
            Node(address.places[0], address.options).new_connection()  # only this finds a misspelt option
        except (ValueError, TypeError, redis.RedisError):  # its text may quote the password
            raise InputError(
                "the bus's address must look like redis://:PASSWORD@HOST:6379 or "
                "redis+sentinel://:PASSWORD@HOST:26379,HOST:26379/NAME, the password percent-encoded, "
                "with only redis-py's options after a ?"
            ) from None
        return address

    @classmethod
    def _parse(cls, url: str) -> Self:
        scheme, _, rest = url.partition("://")
        cut = min(at for mark in "/?#" if (at := (rest + mark).find(mark)) >= 0)
        (login, _, hosts), tail = rest[:cut].rpartition("@"), urlsplit(f"//host{rest[cut:]}")
        if "@" in tail.path + tail.fragment or ("@" in tail.query and "=" not in tail.query):
            raise ValueError("the password's end would be taken for a path")
        path, primary, plain = tail.path, None, scheme.lower().removesuffix("+sentinel")
        if watched := plain != scheme.lower():
            name, _, database = path[1:].partition("/")
            if not name:
                raise ValueError("a Sentinel needs the primary's name")
            path, primary = f"/{database}", unquote(name)
        options = _OPTIONS | parse_url(f"{plain}://{login}@host{path}?{tail.query}")
        sentinel_login = {
            part: options.pop(f"sentinel_{part}")
            for part in ("username", "password")
            if watched and f"sentinel_{part}" in options
        }
        port = _SENTINEL_PORT if watched else _PORT
        named = [urlsplit(f"//{host}") for host in hosts.split(",")]
        places = tuple((unquote(host.hostname or "localhost"), host.port or port) for host in named)
        label = f"the bus at {scheme}://{hosts}{tail.path}"
        return cls(label, (("", 0),) if plain == "unix" else places, primary, options, sentinel_login)


class Node(redis.Redis):
    """A client of one server. It calls `reconnected` whenever one of its connections has to be made again."""

    def __init__(
        self, place: Place, options: dict[str, Any], reconnected: Callable[[], None] = lambda: None
    ) -> None:
        options = options | ({"host": place[0], "port": place[1]} if place[0] else {})
        base = options.get("connection_class", redis.Connection)
        self._sockets: WeakSet[socket.socket] = WeakSet()
        shared = {"sockets": self._sockets, "reconnected": staticmethod(reconnected)}
        options["connection_class"] = type("Connection", (_Watched, base), shared)
        super().__init__(connection_pool=redis.ConnectionPool(**options))
        self.auto_close_connection_pool = True

    def ask(self, *command: Any, **options: Any) -> Any:
        return self.execute_command(*command, **options)  # type: ignore[no-untyped-call]

    def new_connection(self) -> Any:
        """Make a connection that is not the pool's."""
        return self.connection_pool.connection_class(**self.connection_pool.connection_kwargs)

    def hang_up(self) -> None:
        """End every connection, so that a thread which waits for this server gets an error at once."""
        for open_socket in self._sockets.copy():
            with suppress(OSError):
                socket.socket.shutdown(open_socket, socket.SHUT_RDWR)  # beneath TLS, which is not thread-safe


class _Watched:
    """What a node adds to redis-py's connections."""

    sockets: WeakSet[socket.socket]
    reconnected: Callable[[], None]
    _is_used = False

    def _connect(self) -> socket.socket:
        made: socket.socket = super()._connect()  # type: ignore[misc]
        self.sockets.add(made)
        if self._is_used:
            self.reconnected()
        self._is_used = True
        return made

    def send_packed_command(self, command: Sequence[bytes], check_health: bool = True) -> None:
        """Send in slices, since a large frame on a slow link would never meet one timeout for it all."""
        slices = [
            memoryview(part)[at : at + _SLICE_BYTES]
            for part in command
            for at in range(0, len(part), _SLICE_BYTES)
        ]
        super().send_packed_command(slices, check_health)  # type: ignore[misc]
