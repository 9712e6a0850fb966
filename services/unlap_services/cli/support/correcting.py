"""This module carries out corrections of the past for the commands, and shows how far they have come."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from filelock import Timeout

from unlap.config.instrument import Instrument
from unlap.live.history.corrections import Correction, job_lock
from unlap.live.history.reader import HistoryReader
from unlap.live.reprocessing import requests
from unlap.live.reprocessing.job import Job
from unlap.live.reprocessing.revising import Revising
from unlap.model.errors import InputError
from unlap.model.progress import report_step
from unlap_services.bridge.archive_index import ArchiveIndex
from unlap_services.cli.support.process import SUPERVISED, at_end_of_supervision
from unlap_services.cli.support.running import open_history
from unlap_services.folders import writable_folder

_LINE_S = 5.0  # between the lines of progress, where there is no terminal
_INTERRUPTED = 130  # the shell's status for Ctrl-C


class Correcting:
    """Each method returns once the history holds the outcome, whichever process has done the work."""

    def __init__(self, reader: HistoryReader, revising: Revising) -> None:
        self.reader, self._history, self._shown = reader, revising.history, -_LINE_S
        self._job, self._lock = Job(revising, self._show, ArchiveIndex), job_lock(reader.path.parent)
        self._own: Correction | None = None

    def begin(
        self,
        asked: Correction,
        settings: Instrument | None,
        tell: Callable[[Correction, dict[str, int]], None],
    ) -> Correction | None:
        """Make a correction, or finish the same one if it was cut short. None means nothing to change."""
        if same := requests.unfinished_like(asked, self.reader.corrections(asked.instrument)):
            return self._finish(requests.begin(self._history, asked, settings) if same.problem else same)
        with self._locked():
            self._job.finish_all()
            asked, counts = self.reader.survey(asked)
            if not (counts or asked.run):
                return None
            tell(asked, counts)
            return self._finish(requests.begin(self._history, asked, settings))

    def undo(self, instrument: str) -> Correction:
        return self._finish(requests.undo(self._history, instrument))

    def resume(self, instruments: list[str]) -> None:
        """Finish what is pending, and each of these instruments' last correction if it was stopped."""
        for name in instruments:
            for one in self.reader.corrections(name):
                requests.resume(self._history, name, one.id)
        with self._locked():
            self._job.finish_all()

    def interrupt(self) -> None:
        """Stop this command's correction, also if another process is at it."""
        if self._own is not None:
            requests.stop(self._history, self._own.instrument, self._own.id)

    def _finish(self, correction: Correction) -> Correction:
        self._own = correction
        with self._locked():
            self._job.finish_all()
        (now,) = (one for one in self.reader.corrections() if one.id == correction.id)
        if now.problem or now.undo != correction.undo:
            raise InputError(f"correction {now.id} did not finish: {now.problem or 'it was undone'}")
        return now

    @contextmanager
    def _locked(self) -> Iterator[None]:
        while True:
            with suppress(Timeout):
                held = self._lock.acquire(timeout=0.5)
                break
            for pending in [one for one in self.reader.corrections() if one.is_pending][:1]:
                self._show(pending)
        with held:
            yield

    def _show(self, correction: Correction) -> None:
        report_step(correction.progress)
        if (
            not (sys.stderr.isatty() or os.environ.get(SUPERVISED))
            and time.monotonic() > self._shown + _LINE_S
        ):
            print(correction.progress, file=sys.stderr, flush=True)
            self._shown = time.monotonic()


@contextmanager
def correcting(data: Path) -> Iterator[Correcting]:
    reader = open_history(data)
    if not data.is_dir():
        raise InputError(f"{data}: a backup is not changed; copy it into a folder, as history.sqlite")
    at_end_of_supervision(lambda: os._exit(0))  # the correction stays pending for the next recorder
    with closing(Revising(writable_folder(data))) as revising:
        work = Correcting(reader, revising)
        try:
            yield work
        except KeyboardInterrupt:
            work.interrupt()
            print("Stopped. The same command goes on from there.", file=sys.stderr)
            sys.exit(_INTERRUPTED)
