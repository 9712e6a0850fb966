"""Receives the files that are dropped on a page. They stay in a temporary folder while its tab is open."""

import re
import secrets
import tempfile
from pathlib import Path
from typing import Any, BinaryIO

from tornado.web import RequestHandler, stream_request_body

from unlap_dashboard.components.formatting import size

MAX_FILES, MAX_TAB_BYTES, MAX_BYTES = 16, 200_000_000, 1_000_000_000  # the last is for all tabs

_DEVICE = re.compile(r"(con|prn|aux|nul|com\w|lpt\w) *(\.|$)", re.IGNORECASE)  # Windows has no such files


class UploadDir:
    """This is the temporary folder of one tab's files."""

    def __init__(self) -> None:
        self.token = secrets.token_urlsafe(16)
        self.files: list[Path] = []
        self.reserved: list[int] = []
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def place(self, name: str, n_bytes: int) -> Path:
        """Reserve a path for a file. It keeps the harmless part of its name, which may tell its format."""
        self._folder = self._folder or tempfile.TemporaryDirectory(
            prefix="unlap-", ignore_cleanup_errors=True
        )
        self.reserved.append(n_bytes)
        folder = Path(tempfile.mkdtemp(dir=self._folder.name))
        name = re.sub(r"[^\w .,()+=-]", "_", name)[-60:].strip(". ") or "file"
        return folder / (f"_{name}" if _DEVICE.match(name) else name)

    def clear(self) -> None:
        if self._folder:
            self._folder.cleanup()
        self.files, self.reserved, self._folder = [], [], None


class UploadDirs:
    """These are the upload folders of all open tabs, by their tokens."""

    def __init__(self) -> None:
        self.open: dict[str, UploadDir] = {}

    def add(self) -> UploadDir:
        folder = UploadDir()
        self.open[folder.token] = folder
        return folder

    def remove(self, folder: UploadDir) -> None:
        self.open.pop(folder.token, folder).clear()

    def close(self) -> None:
        for folder in list(self.open.values()):
            self.remove(folder)


@stream_request_body
class UploadHandler(RequestHandler):
    """This takes PUT /upload/TOKEN?name=NAME, and refuses too large a file before reading any of it."""

    def initialize(self, uploads: UploadDirs) -> None:
        self._uploads = uploads
        self._file: BinaryIO | None = None

    def prepare(self) -> None:
        folder, length = (
            self._uploads.open.get(self.path_args[0]),
            self.request.headers.get("Content-Length", ""),
        )
        if self.request.method != "PUT" or not (length.isdecimal() and len(length) < 19):
            self._refuse(411, "send one file with PUT, and state its length")
        elif folder is None:
            self._refuse(404, "this page has expired; load it again")
        elif len(folder.reserved) >= MAX_FILES or sum(folder.reserved) + int(length) > MAX_TAB_BYTES:
            self._refuse(413, f"the limit is {MAX_FILES} files and {size(MAX_TAB_BYTES)} in all")
        elif sum(sum(other.reserved) for other in self._uploads.open.values()) + int(length) > MAX_BYTES:
            self._refuse(413, "other viewers' files take all the room; try again later")
        else:
            connection: Any = self.request.connection
            connection.set_max_body_size(int(length))
            self._upload_dir, self._path = (
                folder,
                folder.place(self.get_query_argument("name", ""), int(length)),
            )
            self._file = self._path.open("wb")

    def data_received(self, chunk: bytes) -> None:
        if self._file:
            self._file.write(chunk)

    def put(self, token: str) -> None:
        self.on_finish()
        if self._path.exists():  # the folder may have been cleared meanwhile
            self._upload_dir.files.append(self._path)
        self.set_status(204)

    def on_finish(self) -> None:
        if self._file:
            self._file.close()

    def on_connection_close(self) -> None:
        super().on_connection_close()
        self.on_finish()

    def _refuse(self, status: int, reason: str) -> None:
        self.set_status(status)
        self.finish({"error": reason})
