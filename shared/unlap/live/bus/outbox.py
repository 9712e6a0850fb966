"""An outbox tracks how far one receiver has got through the notices on the bus."""

import json
from collections import deque
from dataclasses import dataclass

from unlap.live.alerts.notice import Notice
from unlap.live.bus.alert_states import AGAIN, OUTBOX, OUTBOX_NOTICES, AlertStateStore, owner
from unlap.live.bus.keys import entry_order, key
from unlap.live.bus.scripts import Write

# The holder keeps the receiver for as long as it lives.
_CLAIM = """#!lua flags=allow-oom
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[2])
return 1
"""
_SENT = "outbox-sent"


@dataclass(frozen=True, slots=True)
class Notification:
    """A notice and its place in an outbox. One with no `id` never was on the bus."""

    notice: Notice
    instrument: str | None = None
    id: bytes = b""


class Outbox:
    """One receiver's view of the notices.

    `receiver` is a hash, since a URL holds secrets, and `service` is the alerter, kept alive by `Bus.beat`.
    """

    def __init__(self, states: AlertStateStore, receiver: str, service: str) -> None:
        self._states, self._bus, self._receiver, self._service = states, states.bus, receiver, service
        self._sender_key = f"unlap:sender:{receiver}"
        self._fetched: dict[str | None, bytes] = {}
        self._recent: deque[Notice] = deque(maxlen=OUTBOX_NOTICES)  # which a failover may bring again

    def enrol(self) -> None:
        """Register the receiver.

        If it is new, it gets no past notices but those of alerts that still fire.
        """
        with self._bus.guard():
            if self._bus.client.exists(self._sender_key):
                return
            for name in self._states.names():
                for last, _ in self._bus.client.xrevrange(key(owner(name), OUTBOX), count=1):
                    self._bus.write(owner(name), Write("HSETNX", _SENT, (f"{self._receiver} joined", last)))
        self.claim()

    def claim(self) -> bool:
        """Tell whether it falls to this alerter to send. If not, whatever it has fetched is void."""
        with self._bus.guard():
            holder = (self._bus.client.get(self._sender_key) or b"").decode(errors="replace")
        if holder == self._service:
            return True
        if holder:  # it may have sent some
            self._fetched = {}
            self._recent.clear()
        if holder in self._bus.services():
            return False
        return bool(self._bus.run(_CLAIM, [self._sender_key], [holder, self._service])) and not holder

    def fetch(self) -> list[Notification]:
        """Return what has been neither sent nor fetched, oldest first."""
        names, client = self._states.names(), self._bus.client
        with self._bus.guard(), client.pipeline(transaction=False) as batch:
            for name in names:
                batch.hmget(key(owner(name), _SENT), self._receiver, f"{self._receiver} joined")
            marks = dict(zip(names, batch.execute(), strict=True))
            for name, (sent, _) in marks.items():
                batch.xrange(key(owner(name), OUTBOX), b"(" + (self._fetched.get(name) or sent or b"0-0"))
            entries = dict(zip(names, batch.execute(), strict=True))
        notifications = [
            self._notifications(name, found, marks[name][1]) for name, found in entries.items() if found
        ]
        self._fetched |= {name: found[-1][0] for name, found in entries.items() if found}
        fresh = [notification for some in notifications for notification in some]
        self._recent += [notification.notice for notification in fresh]
        return sorted(fresh, key=lambda notification: entry_order(notification.id))

    def mark_sent(self, notification: Notification) -> None:
        self._bus.write(
            owner(notification.instrument), Write("HSET", _SENT, (self._receiver, notification.id))
        )

    def _notifications(
        self, name: str | None, entries: list[tuple[bytes, dict[bytes, bytes]]], joined: bytes | None
    ) -> list[Notification]:
        notices = [(Notice(**json.loads(fields[b"notice"])), at, AGAIN in fields) for at, fields in entries]
        notifications = [
            Notification(notice, name, at)
            for notice, at, again in notices
            if not (again and notice in self._recent)
        ]
        over = {
            notification.notice.alert
            for notification in notifications
            if joined and entry_order(notification.id) <= entry_order(joined)
        }
        if over:
            over -= {active.alert.id for active in self._states.read(name).active_alerts}
        return [notification for notification in notifications if notification.notice.alert not in over]
