"""Keeps alert states on the bus.

A change, its notices and its event for the history are written in one step.
"""

import json
import random
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field

from unlap.live.alerts.notice import Notice
from unlap.live.alerts.record import Alert, Report
from unlap.live.alerts.state import VERSION, AlertState
from unlap.live.bus import scripts
from unlap.live.bus.client import Bus, BusError, RefusedError
from unlap.live.bus.events import Event, encode_event
from unlap.live.bus.keys import Stream, entry_order, key
from unlap.live.bus.scripts import Argument, Write
from unlap.model.errors import UnlapError

OUTBOX, OUTBOX_NOTICES = "outbox", 1000  # the stream of notices, and how many it keeps
AGAIN = b"again"  # the field of a notice that may have been fetched before the bus lost it

_SYSTEM = "\0"
"""Stands in an instrument's place in the keys of the services' state. No instrument can have this name."""

_STATE, _REVISION = "book", "book-revision"
_LISTED = (b"version", b"episodes", b"resolved")  # the fields of a state that a list of alerts needs
_TRIES = 50  # of an update that other processes keep overtaking
_UNFETCHED_S = 5.0  # for so long, a notice may not have been fetched from the outbox yet

_FETCH = """#!lua flags=no-writes
local last = redis.call('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1)[1]
return {last and last[1] or '0-0', redis.call('HGETALL', KEYS[2])}
"""

Change = Callable[[AlertState], Sequence[Notice] | None]
_Commit = Callable[[list[Write]], bool]
_Fields = dict[bytes, bytes]


def owner(instrument: str | None) -> str:
    return _SYSTEM if instrument is None else instrument


def report_event(carrier: str, report: Report, now: float) -> Event:
    return Event(carrier, "alert", now, report.model_dump(mode="json"))


def _put_out(notice: Notice, *more: Argument) -> Write:
    return Write("XADD", OUTBOX, ("MAXLEN", OUTBOX_NOTICES, "*", "notice", json.dumps(asdict(notice)), *more))


@dataclass(slots=True)
class _Seen:
    """The newest state that a store has seen, and its latest notices, each with its revision and time."""

    revision: int = 0
    fields: _Fields = field(default_factory=dict)
    notices: list[tuple[int, float, Notice]] = field(default_factory=list)


class AlertStateStore:
    """Reads and changes alert states with optimistic locking: of two writers at once, one tries again.

    A state that the bus has lost, or that a failover has set back, is put back as this object last saw it, so
    its alerts do not fire anew. Its last notices are put out again, and an outbox passes over any repeat.
    `noted` is shown each notice that this object puts out.
    """

    def __init__(self, bus: Bus, noted: Callable[[Notice], None] = lambda notice: None) -> None:
        self.bus, self._noted = bus, noted
        self._last: dict[str | None, _Seen] = {}
        self._listed: dict[str | None, tuple[list[bytes | None], list[Alert]]] = {}
        self._lock = threading.RLock()

    def names(self) -> list[str | None]:
        """List the instruments, and None for the services and the bus."""
        return [None, *sorted({*self.bus.instruments(), *filter(None, self._last.copy())})]

    def read(self, instrument: str | None) -> AlertState:
        with self._lock:
            return self._parse(instrument, *self._fetch(instrument))

    def alerts(self, instruments: Sequence[str | None]) -> list[list[Alert]]:
        """Return the alerts of each of these states, with one exchange and none of the rules' memory."""
        with self.bus.guard(), self.bus.client.pipeline(transaction=False) as batch:
            for instrument in instruments:
                batch.hmget(key(owner(instrument), _STATE), _LISTED)
            replies = batch.execute()
        found = []
        for instrument, parts in zip(instruments, replies, strict=True):
            if (known := self._listed.get(instrument)) is None or known[0] != parts:
                stored = {name: part for name, part in zip(_LISTED, parts, strict=True) if part is not None}
                known = self._listed[instrument] = parts, self._validated(instrument, stored).alerts
            found.append(known[1])
        return found

    def update(self, instrument: str | None, change: Change, commit: _Commit | None = None) -> AlertState:
        """Apply `change`, perhaps more than once. `commit` may do the writes with its own, or say False."""
        for attempt in range(_TRIES):
            with self._lock:
                revision, stored = self._fetch(instrument)
                try:
                    return self._try(instrument, revision, stored, change, commit)
                except RefusedError:
                    if self._fetch(instrument)[0] == revision:  # otherwise another process came first
                        raise
            time.sleep(random.uniform(0, 0.002 * attempt))
        raise BusError("the alerts are changing too fast to be edited; try again")

    def _try(
        self, instrument: str | None, revision: int, stored: _Fields, change: Change, commit: _Commit | None
    ) -> AlertState:
        state, seen = self._parse(instrument, revision, stored), self._last.get(instrument, _Seen())
        if instrument is not None and not stored:
            self.bus.announce(instrument)
        notices, following = change(state) or (), max(revision, seen.revision) + 1
        lost = [notice for written_in, _, notice in seen.notices if written_in > revision]
        # A stream refuses an id that is not above its last, and that ends the script before any other write.
        writes = [Write("XADD", _REVISION, ("MAXLEN", 1, f"{following}-0", "of", _STATE))]
        if revision:  # if the bus was set back since the read, the changed fields alone would not do
            writes.insert(0, Write("REQUIRE", _REVISION, (f"{revision}-0",)))
        writes += [*(_put_out(notice, AGAIN, "") for notice in lost), *map(_put_out, notices)]
        if instrument is not None and state.unrecorded:
            event = report_event(instrument, state.take_report(), self.bus.now())
            writes.append(scripts.add(Stream.EVENTS, encode_event(event)))
        fields = {
            name.encode(): json.dumps(part).encode() for name, part in state.model_dump(mode="json").items()
        }
        writes += [Write("HSET", _STATE, pair) for pair in fields.items() if stored.get(pair[0]) != pair[1]]
        if commit(writes) if commit else self.bus.write(owner(instrument), *writes) is not None:
            now = time.monotonic()
            kept = [each for each in seen.notices if each[0] <= revision and now - each[1] < _UNFETCHED_S]
            kept += [(following, now, notice) for notice in (*lost, *notices)]
            self._last[instrument] = _Seen(following, fields, kept)
            for notice in notices:
                self._noted(notice)
        return state

    def _fetch(self, instrument: str | None) -> tuple[int, _Fields]:
        keys = [key(owner(instrument), name) for name in (_REVISION, _STATE)]
        revision, parts = self.bus.run(_FETCH, keys)
        return entry_order(revision)[0], dict(zip(parts[::2], parts[1::2], strict=True))

    def _parse(self, instrument: str | None, revision: int, stored: _Fields) -> AlertState:
        seen = self._last.get(instrument, _Seen())
        is_lost = not stored or revision < seen.revision
        state = self._validated(instrument, seen.fields if is_lost else stored)
        if is_lost:  # the events on their way to the history were lost too
            state.unrecorded = [alert.id for alert in state.alerts]
        else:
            self._last[instrument] = _Seen(revision, stored, seen.notices)
        return state

    def _validated(self, instrument: str | None, fields: _Fields) -> AlertState:
        place = f"the alerts' state of {instrument or 'the services'} on {self.bus.address}"
        try:
            document = {name.decode(): json.loads(text) for name, text in fields.items()}
            if document.get("version", VERSION) != VERSION:
                raise UnlapError(f"{place} has version {document['version']}, and this unlap reads {VERSION}")
            return AlertState.model_validate(document | {"instrument": instrument})
        except ValueError:
            raise UnlapError(f"{place} is damaged; delete the key {key(owner(instrument), _STATE)}") from None
