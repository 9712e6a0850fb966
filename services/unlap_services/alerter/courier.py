"""Carries the notices to one receiver, in order, and tries each until it arrives."""

import logging
import threading
import time
from collections import deque
from contextlib import suppress

from unlap.alerts.notice import Notice
from unlap.bus.books import OUTBOX_NOTICES
from unlap.bus.client import BusError
from unlap.bus.outbox import Letter, Outbox
from unlap.model.errors import UnlapError
from unlap_services.alerter.receivers import Receiver
from unlap_services.vitals import Outage

_POLL_S = 0.25
_RETRY_S, _LONGEST_RETRY_S, _RETRY_SHARE = 1.0, 300.0, 0.2
"""The wait between tries is this share of how long the receiver has been failing, within these bounds."""

log = logging.getLogger("unlap")


class Courier:
    """It holds what it has fetched, so it goes on while the bus is away, and if the bus loses its data."""

    def __init__(self, receiver: Receiver, outbox: Outbox) -> None:
        self.enrolled = threading.Event()
        self._outbox, self._receiver = outbox, receiver
        self._letters: deque[Letter] = deque(maxlen=10 * OUTBOX_NOTICES)
        self._direct: deque[Letter] = deque()
        self._unmarked: dict[str | None, Letter] = {}
        self._outage = Outage("its messages are kept, and tried again")
        self._failing_since: float | None = None
        self._next_try = 0.0

    def hand(self, notice: Notice) -> None:
        """From any thread: a notice that cannot go by way of the bus."""
        self._direct.append(Letter(notice))

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            if not self.deliver():
                stop.wait(_POLL_S)

    def deliver(self) -> bool:
        """Try the oldest notice, if it is due. True if it arrived."""
        with suppress(UnlapError):  # the alerter's other threads report on the bus
            self._collect()
        while self._direct:
            self._letters.append(self._direct.popleft())
        if not self._letters or time.monotonic() < self._next_try:
            return False
        if (reason := self._receiver.send(self._letters[0].notice)) is not None:
            now = time.monotonic()
            self._failing_since = self._failing_since or now
            self._next_try = now + min(
                _RETRY_S + _RETRY_SHARE * (now - self._failing_since), _LONGEST_RETRY_S
            )
            self._outage.begin(f"cannot notify {self._receiver.label}: {reason}")
            return False
        self._failing_since = None
        self._outage.end()
        if (letter := self._letters.popleft()).id:
            self._unmarked[letter.instrument] = letter
        log.info("sent to %s: %s", self._receiver.label, letter.notice.title)
        with suppress(BusError):
            self._mark()
        return True

    def _collect(self) -> None:
        if not self.enrolled.is_set():
            self._outbox.enrol()
            self.enrolled.set()
        self._mark()
        if self._outbox.claim():
            self._letters += self._outbox.fetch()
        elif any(one.id for one in self._letters):
            self._letters = deque((one for one in self._letters if not one.id), self._letters.maxlen)
            self._outage.end()

    def _mark(self) -> None:
        for name, letter in list(self._unmarked.items()):
            self._outbox.mark_sent(letter)
            del self._unmarked[name]
