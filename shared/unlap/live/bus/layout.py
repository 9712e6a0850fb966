"""Finds out what stands behind the bus's address: one server, a cluster, or the primary of some Sentinels."""

from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import redis
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from unlap.live.bus.address import Address, Node, Place
from unlap.live.bus.errors import UnfitError

_MIN_REDIS = 7  # for the line of flags that opens each script; Valkey reports 7.2


@dataclass(slots=True)
class Layout:
    """Where the keys are. `owners` has the primary of each hash slot of a cluster, or else the one primary.

    `life` tells apart the servers that answer at one address in turn. `others` can be asked for the layout.
    """

    owners: list[Place]
    life: str = ""
    others: frozenset[Place] = frozenset()

    @property
    def is_cluster(self) -> bool:
        return len(self.owners) > 1

    def owner(self, name: str | bytes) -> Place:
        if not self.is_cluster:
            return self.owners[0]
        return self.owners[key_slot(name.encode() if isinstance(name, str) else name)]


class Guides:
    """The servers that can tell the layout: those of the address, and the nodes of a cluster that they name.

    They are asked in turn, and one that has failed goes to the end.
    """

    def __init__(self, address: Address) -> None:
        self._address, self._places = address, list(address.places)
        self._is_brief = len(self._places) > 1  # the only server gets all its time for the first answer

    def ask(self) -> Layout:
        failures = []
        for place in self._places:
            try:
                layout = _ask_layout(self._address, place, briefly=self._is_brief)
            except (redis.ConnectionError, redis.TimeoutError) as error:
                failures.append(error)
                self.put_last(place)
                continue
            wanted = {*layout.others, *self._address.places}
            known = dict.fromkeys([*self._places, *sorted(layout.others)])
            self._places, self._is_brief = [each for each in known if each in wanted], True
            return layout
        raise failures[0]

    def put_last(self, place: Place | None = None) -> None:
        """Ask that server last from now on, or with none the server that gave the last layout."""
        last = place or self._places[0]
        self._places = sorted(self._places, key=lambda each: each == last)


def _ask_layout(address: Address, place: Place, *, briefly: bool) -> Layout:
    """Ask one server, on a new connection. `briefly` waits for a reply only as long as for a connection."""
    options = address.options
    if briefly:
        options = options | {"socket_timeout": options["socket_connect_timeout"]}
    if address.primary is not None:
        place = _ask_sentinel(address, place, options)
    with closing(Node(place, options)) as node:
        info: dict[str, Any] = {}
        with suppress(redis.ResponseError):  # a hosted server may not tell
            info = node.info("server")
        mode = info.get("server_mode", info.get("redis_mode"))
        _require_fit(address, str(info.get("redis_version", "")), mode)
        if mode != "standalone":
            with suppress(redis.ResponseError):
                return _cluster_layout(place, node.ask("CLUSTER", "SLOTS"))
        return Layout([place], str(info.get("run_id", "")))


def _require_fit(address: Address, version: str, mode: str | None) -> None:
    if mode == "sentinel":
        raise UnfitError(
            f"{address.label} is a Sentinel; give it as redis+sentinel://:PASSWORD@HOST:26379/NAME, "
            "with the name under which it watches the primary"
        )
    if (major := version.partition(".")[0]).isdigit() and int(major) < _MIN_REDIS:
        raise UnfitError(
            f"{address.label} is too old: it is Redis {version}, and unlap needs Redis 7 or Valkey"
        )


def _cluster_layout(asked: Place, ranges: list[Any]) -> Layout:
    """A slot that nobody serves is left with the node that was asked, which then says what is wrong."""
    owners, others = [asked] * REDIS_CLUSTER_HASH_SLOTS, set()
    for first, last, *nodes in ranges:
        places = [named_place((host or b"").decode(), port, asked) for host, port, *_ in nodes]
        owners[first : last + 1] = [places[0]] * (last + 1 - first)
        others |= set(places)
    return Layout(owners, others=frozenset(others))


def named_place(host: str, port: int, asked: Place) -> Place:
    """Return the place that a node of a cluster names. With no host, it means its own."""
    return (asked[0] if host in ("", "?") else host), port


def _ask_sentinel(address: Address, place: Place, options: dict[str, Any]) -> Place:
    """With no login of its own in the address, a Sentinel is asked with none, and then with the primary's."""
    options = options | {"db": 0}
    own = options | {"username": None, "password": None} | address.sentinel_login
    try:
        return _primary(address, Node(place, own))
    except (redis.AuthenticationError, redis.exceptions.NoPermissionError):
        if address.sentinel_login:
            raise
        return _primary(address, Node(place, options))


def _primary(address: Address, sentinel: Node) -> Place:
    with closing(sentinel):
        try:
            watched: Any = sentinel.sentinel_masters()
        except redis.ResponseError as error:
            if "unknown command" in str(error):
                raise UnfitError(f"{address.label} is not a Sentinel; give it as redis://") from None
            raise
        if address.primary not in watched:
            names = ", ".join(map(repr, sorted(watched))) or "none"
            raise redis.ConnectionError(f"the Sentinel watches no primary {address.primary!r}, but {names}")
        host, port = sentinel.ask("SENTINEL", "GET-MASTER-ADDR-BY-NAME", address.primary)
        return host.decode(), int(port)
