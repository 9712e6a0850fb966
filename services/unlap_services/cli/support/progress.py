"""This module shows on a terminal what a slow command is doing, and for how long it has run."""

import logging
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

from unlap.model.progress import KERNEL_LOG, LOG, report_step
from unlap_services.cli.support.output import plain, print_notes

QUIET_S = 2.0  # the line appears once the command has printed nothing for this long
_REDRAW_S = 0.25


def report_reading(share: float) -> None:
    report_step(f"reading, {share:.0%} done" if share < 1 else "working")


def note_compiling() -> None:
    """From now on, print a note if the process has to compile, also where there is no terminal."""
    KERNEL_LOG.setLevel(logging.INFO)
    KERNEL_LOG.addHandler(_Notes())


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_notes([record.getMessage()])


@contextmanager
def progress_line() -> Iterator[None]:
    """Keep one line on standard error up to date, if that is a terminal. Any other output wipes it first."""
    if not sys.stderr.isatty():
        yield
        return
    line, level = _ProgressLine(sys.stderr), LOG.level
    LOG.setLevel(logging.DEBUG)
    LOG.addHandler(line)
    drawer = threading.Thread(target=line.draw_until_done, daemon=True)
    drawer.start()
    try:
        with redirect_stdout(_Wiping(sys.stdout, line)), redirect_stderr(_Wiping(sys.stderr, line)):
            yield
    finally:
        line.done.set()
        drawer.join()
        line.wipe()
        LOG.removeHandler(line)
        LOG.setLevel(level)


class _ProgressLine(logging.Handler):
    def __init__(self, terminal: TextIO) -> None:
        super().__init__()
        self.terminal, self.step, self.width = terminal, "working", 0
        self.started = self.last_output = time.monotonic()
        self.is_mid_line = False  # print writes its newline apart, and drawing would erase the text before
        self.done, self.drawing = threading.Event(), threading.RLock()

    def emit(self, record: logging.LogRecord) -> None:
        self.step = plain(record.getMessage())

    def draw_until_done(self) -> None:
        while not self.done.wait(_REDRAW_S):
            with self.drawing:
                if (now := time.monotonic()) - self.last_output >= QUIET_S and not self.is_mid_line:
                    self._draw(f"{now - self.started:.0f} s: {self.step}")

    def wipe(self) -> None:
        with self.drawing:
            self.last_output = time.monotonic()
            if self.width:
                self._draw("")

    def _draw(self, text: str) -> None:
        text = text[: shutil.get_terminal_size().columns - 1]  # a line that wrapped could not be wiped
        print(f"\r{text:{self.width}}\r", end="", file=self.terminal, flush=True)
        self.width = len(text)


class _Wiping:
    """A stream that wipes the progress line before each write."""

    def __init__(self, stream: TextIO, line: _ProgressLine) -> None:
        self._stream, self._line = stream, line

    def write(self, text: str) -> int:
        with self._line.drawing:
            self._line.wipe()
            if text:
                self._line.is_mid_line = not text.endswith("\n")
            return self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
