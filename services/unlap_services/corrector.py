"""Enters a page's requests for corrections, and has a process work off what is pending, for the recorder.

So a correction goes on after its process or the whole system was killed, and never holds up a live cycle.
"""

import logging
import os
import subprocess
import sys
import time
from dataclasses import replace

import msgspec
from filelock import Timeout

from unlap.config.instrument import parse_instrument
from unlap.live.bus.corrections import CorrectionCommand
from unlap.live.bus.events import Event
from unlap.live.bus.frames import parsing_frame
from unlap.live.history.corrections import Correction, job_lock
from unlap.live.history.store import HistoryWriter
from unlap.live.reprocessing import requests
from unlap.model.errors import InputError
from unlap_services.cli.support.process import ARCHIVE, OWN_GROUP, SUPERVISED

_LOOK_S, _AFTER_FAILURE_S = 2.0, 30.0

log = logging.getLogger("unlap")


class Corrector:
    def __init__(self, history: HistoryWriter) -> None:
        self._history, self._look_at = history, 0.0
        self._process: subprocess.Popen[bytes] | None = None

    def take(self, name: str, event: Event) -> None:
        with parsing_frame():
            command = CorrectionCommand.model_validate_json(event.body["json"])
            asked = msgspec.convert(command.correction, Correction) if command.action == "begin" else None
        self._look_at = 0.0
        if asked is not None:
            settings = None if asked.run else parse_instrument(command.settings or {}, "the settings")
            own = {"instrument": name, "request": event.id, "archive": os.environ.get(ARCHIVE, "")}
            asked = replace(asked, description=settings.digest() if settings else "", **own)  # type: ignore[arg-type]
            requests.begin(self._history, asked, settings)
            return
        try:
            getattr(requests, command.action)(self._history, name, command.id)
        except InputError as error:  # such as a second click
            log.info("%r: %s", name, error)

    def look(self) -> None:
        """Start a process if a correction is pending and nobody is at it."""
        if time.monotonic() < self._look_at or (self._process and self._process.poll() is None):
            return
        has_failed = self._process is not None and (self._process.returncode or 0) > 0
        self.close()
        self._look_at = time.monotonic() + (_AFTER_FAILURE_S if has_failed else _LOOK_S)
        if has_failed or not any(one.is_pending for one in self._history.read_corrections()):
            return
        folder = self._history.path.parent
        try:
            with job_lock(folder).acquire(blocking=False):
                pass
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "unlap_services", "reprocess", "--resume", f"--data={folder}"],
                stdin=subprocess.PIPE,  # it ends when this closes, however the recorder ends
                stdout=subprocess.DEVNULL,
                env=os.environ | {SUPERVISED: "1"},
                start_new_session=True,
                creationflags=OWN_GROUP,
            )
        except Timeout:
            pass
        except OSError as error:
            log.warning("a correction cannot be started: %s", error)

    def close(self) -> None:
        process, self._process = self._process, None
        if process:
            process.kill()
            process.communicate()
