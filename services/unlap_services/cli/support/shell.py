"""This module makes up for what Windows' shells and consoles do otherwise."""

import errno
import glob
import io
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence

IS_WINDOWS = sys.platform == "win32"


def prepare_streams() -> None:
    """Let no character fail. Into a file or a pipe, Windows would write a code page that lacks most."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            as_utf8 = IS_WINDOWS and not stream.isatty() and not os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding="utf-8" if as_utf8 else None, errors="backslashreplace")


def expanded(arguments: Sequence[str]) -> list[str]:
    """Put the files' names in the place of each argument with * or ?, as the shell does elsewhere."""
    return [name for argument in arguments for name in _matches(argument) or [argument]]


def _matches(argument: str) -> list[str]:
    if not IS_WINDOWS or argument.startswith("-") or not {"*", "?"} & set(argument):
        return []
    return sorted(glob.glob(argument.replace("[", "[[]")))  # noqa: PTH207 (brackets are common in names)


def quoted(argument: str) -> str:
    """Write an argument as the user would have to type it."""
    return subprocess.list2cmdline([argument]) if IS_WINDOWS else shlex.quote(argument)


def is_closed_pipe(error: OSError) -> bool:
    """Tell whether the output's reader has gone, as `head` does. To Windows that is an invalid argument."""
    is_invalid = IS_WINDOWS and error.errno == errno.EINVAL and error.filename is None
    return isinstance(error, BrokenPipeError) or (is_invalid and not sys.stdout.isatty())
