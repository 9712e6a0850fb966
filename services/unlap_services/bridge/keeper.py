"""Keeps a running instrument's settings: shows them on the bus, answers requests, and notes each change."""

import hashlib
import logging
import os
import secrets
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self

from unlap.config.changes import Change, analysis_of, differences, summary
from unlap.config.instrument import Instrument
from unlap.config.schedules import review_valves
from unlap.config.source import Folder, GrowingList, Simulation
from unlap.formats.text import MAX_SETTINGS_BYTES, read_bytes, write_text
from unlap.laps.review import review_schedule
from unlap.live.bus import settings
from unlap.live.bus.client import Bus
from unlap.live.bus.events import Event, send_event
from unlap.model.errors import InputError, UnlapError
from unlap.model.files import as_text
from unlap.model.marks import MAX_NOTE
from unlap_services.bridge.settings_file import SettingsFile, Version

_TICK_S, _OFFER_S = 0.2, 2.0  # between looks at the file and for requests, and between offers of the settings
_MAX_WARNINGS = 20

log = logging.getLogger("unlap")


class Keeper:
    """Works in a thread while it is entered. `changed` is called with each instrument that comes into force.

    The keeper of a file with no source gives way for good to a bridge that sends cycles under the same name.
    """

    def __init__(self, bus: Bus, path: Path, data: Path, check: Callable[[Instrument], object]) -> None:
        self._bus, self._copy = bus, copy_of(path, data)
        self._id, self._done = secrets.token_hex(8), threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._notes: deque[Event] = deque()
        self._offered: tuple[Version, str | None] | None = None
        self._offered_at, self._replaced = 0.0, False
        self.changed: Callable[[Instrument], None] = lambda instrument: None
        self.file = SettingsFile(path, self._first_version(path, check), check, self._taken)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join(2)

    @property
    def _is_bridged(self) -> bool:
        return self.file.version.instrument.source is not None

    def _first_version(self, path: Path, check: Callable[[Instrument], object]) -> Version:
        """Read the file. If it is broken, go on from the copy of what was last in force."""
        last = None
        with suppress(InputError):
            last = Version.of(read_bytes(self._copy, MAX_SETTINGS_BYTES), path)
        try:
            version = Version.of(read_bytes(path, MAX_SETTINGS_BYTES), path)
            check(version.instrument)
        except InputError:
            if last is None:
                raise
            return last
        changes = differences(last.document, version.document) if last else []
        self._taken(version, changes, "in the file, before this start")
        return version

    def _taken(self, version: Version, changes: list[Change], where: str) -> None:
        with suppress(InputError, OSError):  # a full disk must not hold up the change
            self._copy.parent.mkdir(parents=True, exist_ok=True)
            os.close(os.open(self._copy, os.O_CREAT | os.O_WRONLY, 0o600))  # a source may have a password
            write_text(self._copy, version.data)
        if changes and self._replaced and version.instrument.source is None:
            log.warning(
                "%s has no [source]; cycles are judged under the file of their bridge", self.file.path
            )
        elif changes:
            opening = f"Settings changed {where}: "
            log.info("%s", text := opening + summary(changes, MAX_NOTE - len(opening)))
            self._notes.append(Event(version.instrument.name, "note", self._bus.now(), {"text": text}))
        self.changed(version.instrument)

    def _work(self) -> None:
        while True:
            try:
                self.file.look()
                self._send_notes()
                if self._is_bridged or not self._replaced:
                    self._offer()
                    self._answer()
            except UnlapError:  # the sender reports a bus that is away
                self._offered_at = 0.0
            if self._done.wait(_TICK_S):
                break
        with suppress(UnlapError):
            self._send_notes()
            self._withdraw()

    def _send_notes(self) -> None:
        while self._notes:
            send_event(self._bus, self._notes[0])
            self._notes.popleft()

    def _offer(self) -> None:
        version, error = state = self.file.version, self.file.error
        if state == self._offered and time.monotonic() < self._offered_at + _OFFER_S:
            return
        name = version.instrument.name
        if self._offered and self._offered[0].instrument.name != name:
            self._withdraw()
        if not self._is_bridged and (other := settings.read_settings(self._bus, name)) and other.bridged:
            self._replaced = True
            return
        shown = settings.Settings(
            keeper=self._id,
            bridged=self._is_bridged,
            file=as_text(self.file.path.name),
            host=socket.gethostname(),
            written=analysis_of(version.document),
            defaults=analysis_of(version.instrument.document()),
            error=error and as_text(error),
            fixed=(fixed := self.file.fixed) and as_text(fixed),
        )
        settings.offer_settings(self._bus, name, shown)
        self._offered, self._offered_at = state, time.monotonic()

    def _withdraw(self) -> None:
        if self._offered:
            name = self._offered[0].instrument.name
            if (shown := settings.read_settings(self._bus, name)) and shown.keeper == self._id:
                settings.withdraw_settings(self._bus, name)

    def _answer(self) -> None:
        old = self.file.version.instrument
        if (request := settings.next_request(self._bus, old.name, self._id)) is None:
            return
        try:
            new, changes = self.file.change(request.before, request.after, request.apply)
            answer = settings.Answer(changes=changes, warnings=_warnings(old, new.instrument))
        except InputError as error:
            answer = settings.Answer(error=as_text(str(error)))
        except Exception:  # no request may end the watch on the file
            log.exception("a change of settings failed")
            answer = settings.Answer(error="the bridge could not make that change; its log says why")
        self._offer()  # first, so that whoever has the answer also sees its effect
        settings.send_answer(self._bus, old.name, request, answer)


def copy_of(path: Path, data: Path) -> Path:
    """Return where the last usable version of an instrument file is kept."""
    return data / "bridge" / f"{hashlib.sha256(os.fsencode(path.absolute())).hexdigest()[:16]}.toml"


def _warnings(old: Instrument, new: Instrument) -> list[str]:
    """Say what to know before making a change."""
    warnings = []
    times = [[condition.eject_us for condition in one.conditions] for one in (old, new)]
    if times[0] != times[1] and not isinstance(new.source, Simulation):
        unread = ", and let the bridge read the files of the old ones"
        warnings.append(
            "the instrument is taken to eject at the new times from now on, so first set them there"
            + (unread if isinstance(new.source, Folder | GrowingList) else "")
        )
    if old.standard and new.standard and old.standard.amounts != new.standard.amounts:
        warnings.append(
            "the new amounts hold from the next run of the standard, as for a new cylinder; if the old ones "
            "were wrong, reprocess the past too"
        )
    known, found = ([*review_schedule(one), *review_valves(one)] for one in (old, new))
    return [*warnings, *(warning for warning in found if warning not in known)][:_MAX_WARNINGS]
