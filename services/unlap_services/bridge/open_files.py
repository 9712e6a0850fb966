"""Tells whether another program is still writing a file, as far as Linux or Windows knows."""

import ctypes
import os
import re
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from unlap.model.files import HeldOpenError, open_shared

Writer = Literal["open", "closed", "unknown"]

_HELD_OPEN_S = 60  # the longest wait for an instrument file that seems to be open for writing
_LOCAL = frozenset(
    ("bcachefs", "btrfs", "exfat", "ext2", "ext3", "ext4", "f2fs", "ntfs3", "overlay", "ramfs", "tmpfs")
) | {"ubifs", "vfat", "xfs", "zfs"}
"""File systems that only this kernel writes to. On any other, it may know nothing of a writer."""
_LOCAL_DRIVES = (2, 3, 6)  # Windows' numbers for a removable disk, a fixed one, and one in memory


def is_being_written(path: Path) -> bool:
    """Tell whether a file that has changed lately is open for writing. False if that cannot be known."""
    return _asked(path) == "open" and time.time() - path.stat().st_mtime < _HELD_OPEN_S


class Writers:
    """Follows who writes the files of one folder.

    Windows tells that for any file, and Linux for the user's own. For other users' files there, inotify tells
    it from the first `watch` on.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._watch = folder, -1
        self._inotify: Any = None
        self._seen: dict[str, Writer] = {}
        self._moving: tuple[int, Writer] = 0, "closed"
        self._local: dict[int, bool] = {}

    def watch(self) -> None:
        """Start watching, or go on, also in a folder that has been replaced."""
        if sys.platform != "linux":
            return
        from inotify_simple import INotify, flags

        events = flags.MODIFY | flags.CLOSE_WRITE | flags.MOVED_FROM | flags.MOVED_TO | flags.DELETE
        with suppress(OSError):  # the folder is away, or the user has no watches left
            self._inotify = self._inotify or INotify()
            if (watch := self._inotify.add_watch(self._folder, events)) != self._watch:
                self._watch, self._seen, self._local = watch, {}, {}
        self._listen()

    def close(self) -> None:
        if self._inotify is not None:
            self._inotify.close()
        self._inotify, self._watch = None, -1

    def of(self, path: Path) -> Writer:
        if sys.platform == "win32":  # a share's server may know nothing of a writer on its own side
            return asked if (asked := _asked(path)) == "open" or self._is_local(path) else "unknown"
        if (local := self._is_local(path)) and (asked := _asked(path)) != "unknown":
            return asked
        self._listen()
        seen = self._seen.get(path.name, "unknown")
        return seen if seen == "open" or (local and not path.is_symlink()) else "unknown"

    def forget(self, path: Path) -> None:
        if self._seen.get(path.name) == "closed":
            del self._seen[path.name]

    def _listen(self) -> None:
        if self._inotify is None:
            return
        from inotify_simple import flags

        for watch, mask, cookie, name in self._inotify.read(timeout=0):
            if mask & flags.Q_OVERFLOW:
                self._seen = {}
            elif watch != self._watch:
                continue
            elif mask & (flags.MODIFY | flags.CLOSE_WRITE):
                self._seen[name] = "open" if mask & flags.MODIFY else "closed"
            elif mask & flags.MOVED_TO:
                self._seen[name] = self._moving[1] if self._moving[0] == cookie else "closed"
            else:
                self._moving = cookie, self._seen.pop(name, "closed")

    def _is_local(self, path: Path) -> bool:
        if (device := path.stat().st_dev) not in self._local:
            self._local[device] = _is_on_local_disk(path.resolve())
        return self._local[device]


def _asked(path: Path) -> Writer:
    """Ask for a moment's reading with no writer, which is refused on a file that is open for writing."""
    if sys.platform == "win32":
        try:
            open_shared(path, beside_writers=False).close()
        except HeldOpenError:
            return "open"
        return "closed"
    if sys.platform != "linux":
        return "unknown"
    import fcntl

    with path.open("rb") as file:
        try:
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # the default for a broken lease would kill us
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except BlockingIOError:  # a network's file system refuses in the same way whenever it cannot know
            return "open"
        except OSError:  # another user's file, or a file system without leases
            return "unknown"
    return "closed"


def _is_on_local_disk(path: Path) -> bool:
    if sys.platform == "win32":
        return ctypes.windll.kernel32.GetDriveTypeW(path.anchor) in _LOCAL_DRIVES
    return _file_system(path) in _LOCAL


def _file_system(path: Path) -> str:
    """Return the type of the innermost mount that holds a path, or nothing if the system does not say."""
    kind, depth = "", 0
    with suppress(OSError):
        for line in Path("/proc/self/mounts").read_bytes().splitlines():
            _, escaped, name, *_ = line.split(b" ")
            mount = Path(os.fsdecode(re.sub(rb"\\(\d{3})", lambda code: bytes([int(code[1], 8)]), escaped)))
            if path.is_relative_to(mount) and len(mount.parts) >= depth:
                kind, depth = name.decode(), len(mount.parts)
    return kind
