"""This module opens and replaces files that other programs use too, which takes care on Windows.

There, whoever opens a file states what others may do with it meanwhile, and any other use is refused.
"""

import errno
import os
import secrets
import sys
import time
from io import BufferedReader
from pathlib import Path

_HELD = "another program holds it open"
_PAUSES_S = (0.01, 0.03, 0.1, 0.3, 0.6)  # a virus scanner or an indexer lets go of a file within their sum

# From Windows' own headers.
_GENERIC_READ, _OPEN_EXISTING, _SHARING_VIOLATION = 0x80000000, 3, 32
_SHARE_READ, _SHARE_WRITE, _SHARE_DELETE = 1, 2, 4


class HeldOpenError(PermissionError):
    """Another program has opened the file in a way that excludes ours."""


def open_shared(path: Path, *, beside_writers: bool = True) -> BufferedReader:
    """Open a file for reading, and leave other programs free to write, rename and delete it.

    Without `beside_writers`, Windows raises a HeldOpenError for a file that is open for writing.
    """
    if sys.platform != "win32":
        return path.open("rb")
    import ctypes
    import msvcrt
    from ctypes.wintypes import DWORD, HANDLE, LPCWSTR, LPVOID

    if "\0" in str(path):
        raise ValueError("embedded null character")
    kind = ctypes.WINFUNCTYPE(
        HANDLE, LPCWSTR, DWORD, DWORD, LPVOID, DWORD, DWORD, HANDLE, use_last_error=True
    )
    sharing = _SHARE_READ | _SHARE_DELETE | (_SHARE_WRITE if beside_writers else 0)
    create = kind(("CreateFileW", ctypes.windll.kernel32))
    if (handle := create(str(path), _GENERIC_READ, sharing, None, _OPEN_EXISTING, 0, None)) == HANDLE(
        -1
    ).value:
        if (code := ctypes.get_last_error()) == _SHARING_VIOLATION:
            raise HeldOpenError(errno.EACCES, _HELD, str(path))
        number = errno.EISDIR if path.is_dir() else ctypes.WinError(code).errno or errno.EINVAL
        raise OSError(number, os.strerror(number), str(path))
    return os.fdopen(msvcrt.open_osfhandle(handle, os.O_RDONLY | os.O_NOINHERIT), "rb")


def replace_file(draft: Path, target: Path) -> None:
    """Put a draft in a file's place. Windows refuses while either is open, so there this waits a moment."""
    for pause_s in _PAUSES_S if sys.platform == "win32" else ():
        try:
            draft.replace(target)
            return
        except PermissionError:
            time.sleep(pause_s)
    try:
        draft.replace(target)
    except PermissionError:
        if sys.platform == "win32":
            raise HeldOpenError(errno.EACCES, f"{_HELD}, or it is read-only", str(target)) from None
        raise


def is_writable(folder: Path) -> bool:
    """Tell whether files can be made in a folder. Windows says yes of any folder, so there it is tried."""
    if sys.platform != "win32":
        return os.access(folder, os.W_OK)
    try:
        os.close(os.open(folder / f".{secrets.token_hex(4)}.tmp", os.O_CREAT | os.O_WRONLY | os.O_TEMPORARY))
    except OSError as error:
        return error.errno == errno.ENOSPC  # whoever writes there reports a full disk
    return True


def as_text(text: str | Path) -> str:
    """Replace the parts of a file's name that are no text, which JSON cannot carry."""
    return str(text).encode(errors="replace").decode()
