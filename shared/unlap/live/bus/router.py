"""Sends each command to the server that holds its key, and follows failovers and reshardings.

redis-py's RedisCluster would not do. Its pipelines repeat a command whose reply was lost, it cannot follow a
slot onto a node that has none yet, and it does not tell its caller that another server has taken over.
"""

import threading
import time
import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

import redis
from redis.commands.core import CoreCommands
from redis.exceptions import AskError, ClusterDownError, MovedError, ReadOnlyError, TryAgainError

from unlap.live.bus.address import Address, Node, Place
from unlap.live.bus.errors import UnfitError
from unlap.live.bus.keys import SERVICES
from unlap.live.bus.layout import Guides, Layout, named_place

LOOK_S = 5.0
"""The layout is asked for this often, since a primary that hangs never says that it is deposed."""

_MOVING_S, _PAUSE_S = 3.0, 0.02  # how long a command waits for a slot that is moving, and between its tries
_GONE = (redis.ConnectionError, redis.TimeoutError, ReadOnlyError, ClusterDownError)
_REDIRECTED = (AskError, TryAgainError)  # MovedError is an AskError
_KEYLESS = ("PING", "TIME", "INFO", "CONFIG")


class Router(redis.Redis):
    """A client with redis-py's commands. It repeats only a command that a server has refused to begin.

    `breaks` counts the signs that another server may have taken over, which may lack the last writes.
    """

    def __init__(self, address: Address) -> None:
        super().__init__(protocol=2)  # its own pool stays unused
        self.address, self.breaks = address, 0
        self._guides = Guides(address)
        self._nodes: dict[Place, Node] = {}
        self._layout: Layout | None = None
        self._is_doubted = False
        self._asking = threading.Lock()
        self._closed: threading.Event | None = None

    def layout(self) -> Layout:
        if self._layout is None or self._is_doubted:
            with self._asking:
                if self._layout is None or self._is_doubted:
                    self._adopt(self._guides.ask())
        assert self._layout is not None
        return self._layout

    def node(self, place: Place) -> Node:
        return self._nodes.get(place) or self._nodes.setdefault(
            place, Node(place, self.address.options, self._note_reconnection)
        )

    def execute_command(self, *command: Any, at: Place | None = None, **options: Any) -> Any:
        """Run a command where its key is, or `at` that place. With no key, it goes to the heartbeats."""
        layout = self.layout()
        place = owner = at or layout.owner(_key_of(command))
        deadline = time.monotonic() + _MOVING_S
        while True:
            try:
                if place == owner:
                    return self.node(place).ask(*command, **options)
                batch = self.node(place).pipeline(transaction=False).execute_command("ASKING")
                reply = batch.execute_command(*command, **options).execute(raise_on_error=False)[1]
                if isinstance(reply, Exception):
                    raise reply
                return reply
            except _GONE as error:
                self._doubt(place, error)
                raise
            except _REDIRECTED as error:
                if time.monotonic() > deadline:
                    raise redis.ConnectionError("a slot of the cluster is still being moved") from None
                if isinstance(error, TryAgainError):  # the script's keys are on both nodes for now
                    place = owner
                    time.sleep(_PAUSE_S)
                    continue
                place = named_place(error.host, error.port, place)
                if isinstance(error, MovedError) and layout.is_cluster:
                    owner = layout.owners[error.slot_id] = place
                    self._note_break()

    def pipeline(self, transaction: bool = False, shard_hint: Any = None) -> Any:
        if transaction:
            raise ValueError("a transaction cannot follow a slot; use a script")
        return _Batch(self)  # type: ignore[abstract]

    def execute_all(self, commands: Sequence[tuple[tuple[Any, ...], dict[str, Any]]]) -> list[Any]:
        """Run commands with one exchange for each server. A refusal is returned in its reply's place."""
        layout = self.layout()
        replies: list[Any] = [None] * len(commands)
        shares: dict[Place, list[int]] = {}
        for index, (command, _) in enumerate(commands):
            shares.setdefault(layout.owner(_key_of(command)), []).append(index)
        for place, indices in shares.items():
            batch = self.node(place).pipeline(transaction=False)
            for index in indices:
                batch.execute_command(*commands[index][0], **commands[index][1])
            try:
                for index, reply in zip(indices, batch.execute(raise_on_error=False), strict=True):
                    if isinstance(reply, _GONE):
                        raise reply
                    replies[index] = reply
            except _GONE as error:
                self._doubt(place, error)
                raise
        for index, (command, options) in enumerate(commands):
            if isinstance(replies[index], _REDIRECTED):
                try:
                    replies[index] = self.execute_command(*command, **options)
                except redis.ResponseError as error:
                    replies[index] = error
        return replies

    def infos(self, name: str | None, *sections: str) -> list[dict[str, Any]]:
        """Return the INFO of the primary that holds a key, or with none that of each primary."""
        layout = self.layout()
        places = [layout.owner(name)] if name else sorted(set(layout.owners))
        return [self.execute_command("INFO", *sections, at=place) for place in places]

    def connection_for(self, name: str) -> Any:
        """Make a connection to the primary that holds a key, outside its pool."""
        return self.node(self.layout().owner(name)).new_connection()

    def look(self) -> None:
        """Ask for the layout again, and hang up on a server that is no longer a primary."""
        try:
            with suppress(redis.RedisError), self._asking:
                self._adopt(self._guides.ask())
        except UnfitError:  # the next command finds it too, and can tell its caller
            self._is_doubted = True

    def close(self) -> None:
        if self._closed is not None:
            self._closed.set()
        self._closed = self._layout = None
        for node in self._nodes.copy().values():
            node.close()

    def _note_break(self) -> None:
        self.breaks += 1

    def _note_reconnection(self) -> None:
        self._note_break()
        self._is_doubted = True

    def _doubt(self, place: Place, error: Exception) -> None:
        """Drop the idle connections, which lead to the same dead or demoted server, and ask again."""
        self._note_break()
        self.node(place).connection_pool.disconnect(inuse_connections=False)
        self._guides.put_last(None if isinstance(error, ReadOnlyError) else place)
        self._is_doubted = True

    def _adopt(self, new: Layout) -> None:
        old, self._layout, self._is_doubted = self._layout, new, False
        if old is not None and (old.owners, old.life) != (new.owners, new.life):
            self._note_break()
            for place in set(old.owners) - (set(new.owners) if old.life == new.life else set()):
                self.node(place).hang_up()
        if old is None and self._closed is None:
            self._closed = threading.Event()
            threading.Thread(
                target=_keep_looking, args=(weakref.ref(self), self._closed), daemon=True
            ).start()


class _Batch(CoreCommands):
    """Collects commands as redis-py's pipeline does. Their order holds only for those that name one key."""

    def __init__(self, router: Router) -> None:
        self._router = router
        self._commands: list[tuple[tuple[Any, ...], dict[str, Any]]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._commands = []

    def execute_command(self, *command: Any, **options: Any) -> Self:
        self._commands.append((command, options))
        return self

    def execute(self, raise_on_error: bool = True) -> list[Any]:
        commands, self._commands = self._commands, []
        replies = self._router.execute_all(commands)
        for reply in replies if raise_on_error else ():
            if isinstance(reply, Exception):
                raise reply
        return replies


def _keep_looking(reference: "weakref.ref[Router]", closed: threading.Event) -> None:
    while not closed.wait(LOOK_S) and (router := reference()) is not None:
        router.look()
        del router


def _key_of(command: Sequence[Any]) -> str | bytes:
    name = command[0]
    if name in ("EVAL", "EVALSHA"):
        return command[3] if command[2] else SERVICES
    if name in ("XREAD", "XREADGROUP"):
        return command[command.index(b"STREAMS") + 1]  # type: ignore[no-any-return]
    return SERVICES if len(command) < 2 or name.startswith(_KEYLESS) else command[1]
