"""Opens the history's file, and turns SQLite's errors into ours."""

import json
import lzma
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import msgpack

from unlap.live.history.schema import VERSION, disguise_old, upgrade, version_of
from unlap.model.errors import InputError, UnlapError

FILE_NAME = "history.sqlite"

_MIN_SQLITE = (3, 35)  # for RETURNING and MATERIALIZED
_BUSY_S = 10  # the longest wait for another writer
_WAL_BYTES = 4 * 2**20  # the write-ahead log is cut back to this
_DAMAGE = (sqlite3.DatabaseError, zlib.error, lzma.LZMAError, json.JSONDecodeError, msgpack.UnpackException)


class HistoryError(UnlapError):
    """The file is locked or damaged, or its disk is full or away. Trying again later may work."""


@contextmanager
def guard(path: Path, damaged: type[UnlapError] = InputError) -> Iterator[None]:
    """Turn SQLite's errors into ours.

    A damaged file raises `damaged`; SQLite sees no damage inside a value.
    """
    try:
        yield
    except sqlite3.OperationalError as error:
        raise HistoryError(f"{path}: {error}") from None
    except (sqlite3.IntegrityError, sqlite3.DataError, sqlite3.ProgrammingError) as error:
        raise InputError(f"{path}: cannot store this: {error}") from None
    except _DAMAGE as error:
        raise damaged(
            f"{path}: is damaged ({error}); put a backup in its place, or move it aside to start anew"
        ) from None


def open_to_write(path: Path) -> sqlite3.Connection:
    """Open the file, making it or bringing an older one up to date."""
    if path.with_name(f"{path.name}-wal").exists():  # closing a writer would fold it into a file we refuse
        open_to_read(path).close()
    with ExitStack() as stack:
        connection = stack.enter_context(closing(_connect(path, "rwc")))
        if (version := version_of(connection, path)) == 0:
            connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA temp_store = MEMORY")
        connection.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
        connection.execute("PRAGMA synchronous = FULL")  # some builds have less, and the bus forgets a result
        if version < VERSION:
            upgrade(connection, path)
        stack.pop_all()
        return connection


def open_to_read(path: Path) -> sqlite3.Connection:
    """Open a connection that sees the file as of one moment. With no history yet, it sees an empty one."""
    if path.exists():
        with ExitStack() as stack:
            connection = stack.enter_context(closing(_connect(path, "ro")))
            connection.execute("PRAGMA temp_store = MEMORY")
            connection.execute("BEGIN")
            if version := version_of(connection, path):
                disguise_old(connection, version)
                stack.pop_all()
                return connection
    connection = _connect(path, "memory")
    upgrade(connection, path)
    return connection


def copy_to(path: Path, copy: Path) -> None:
    """Write a compact copy as of one moment, while the recorder carries on."""
    with closing(_connect(path, "ro")) as connection:
        version_of(connection, path)
        try:
            connection.execute("VACUUM INTO ?", [str(copy)])
        except sqlite3.OperationalError as error:
            raise OSError(0, str(error)) from None


def without_host(uri: str) -> str:
    """Move the server of a Windows share into the path of a file's URI, since SQLite takes no host."""
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    if sqlite3.sqlite_version_info < _MIN_SQLITE:
        raise InputError(
            f"{path}: needs SQLite {_MIN_SQLITE[0]}.{_MIN_SQLITE[1]} or later, and this Python has "
            f"{sqlite3.sqlite_version}; use a Python from python.org, conda or uv"
        )
    uri = f"{without_host(path.absolute().as_uri())}?mode={mode}"
    return sqlite3.connect(uri, timeout=_BUSY_S, uri=True, isolation_level=None)
