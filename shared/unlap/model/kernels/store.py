"""Keeps machine code in files: those that came with the installation, and those of the user's cache."""

import os
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

INSTALLED = Path(__file__).with_name("compiled")
"""The build of a wheel fills this folder, and so does `unlap compile` if it may write here."""

_UNUSED_S = 90 * 86400  # a file of the cache that nothing has read for so long is deleted
_LOCK_WAIT_S = 120  # after which the other process is taken to be stuck, and both compile
_CHECKSUM_BYTES = 4


@cache
def cache_folder() -> Path | None:
    """Return the first folder that this user can write to, if there is any."""
    from platformdirs import user_cache_path

    chosen = os.environ.get("NUMBA_CACHE_DIR")
    with suppress(OSError):
        if chosen:
            return _writable(Path(chosen, "unlap-kernels"))
    with suppress(OSError, RuntimeError):  # the latter if there is no home
        return _writable(user_cache_path("unlap", appauthor=False) / "kernels")
    with suppress(OSError):
        if sys.platform != "win32":
            folder = _writable(Path(tempfile.gettempdir(), f"unlap-kernels-{os.getuid()}"))
            # The files are code that we run, so nobody else may have been able to put them there.
            if (status := folder.lstat()).st_uid == os.getuid() and not status.st_mode & 0o077:
                return folder
    return None


def _writable(folder: Path) -> Path:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    probe = folder / f".{os.urandom(8).hex()}"  # on Windows, tempfile would try a locked folder for ever
    probe.touch()
    probe.unlink()
    return folder


def _folders() -> Iterator[Path]:
    yield INSTALLED
    if folder := cache_folder():
        yield folder


def read(name: str) -> bytes | None:
    """Return the content of the first file of that name which is whole."""
    for folder in _folders():
        with suppress(OSError):
            data = (folder / name).read_bytes()
            if data[:_CHECKSUM_BYTES] == _checksum(content := data[_CHECKSUM_BYTES:]) and content:
                return content
    return None


def names(prefix: str) -> list[str]:
    return sorted({path.name for folder in _folders() for path in folder.glob(f"{prefix}*")})


def write(folder: Path, name: str, content: bytes) -> None:
    """Write the file in one step, so that neither a reader nor a kill ever leaves a part of it in use."""
    draft = folder / f".{os.urandom(8).hex()}"
    try:
        draft.write_bytes(_checksum(content) + content)
        draft.replace(folder / name)
    finally:
        draft.unlink(missing_ok=True)


def keep(name: str, content: bytes) -> None:
    """Put the file into the cache. If that fails, as on a full disk, the next process compiles again."""
    if folder := cache_folder():
        _delete_unused(folder)
        with suppress(OSError):
            write(folder, name, content)


@contextmanager
def turn_to_compile(name: str) -> Iterator[None]:
    """Wait while another process compiles this kernel. The system frees the lock of one that is killed."""
    from filelock import FileLock

    with ExitStack() as stack:
        if folder := cache_folder():
            with suppress(OSError, NotImplementedError):  # a timeout, or a file system with no locks
                stack.enter_context(FileLock(folder / f".{name}.lock", timeout=_LOCK_WAIT_S))
        yield


@cache
def _delete_unused(folder: Path) -> None:
    for path in folder.glob("*"):
        with suppress(OSError):
            if max((status := path.stat()).st_atime, status.st_mtime) < time.time() - _UNUSED_S:
                path.unlink()


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECKSUM_BYTES)
