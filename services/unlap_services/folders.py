"""This module prepares the folders that services write into."""

from pathlib import Path

from unlap.model.errors import InputError
from unlap.model.files import is_writable


def writable_folder(path: Path, use: str = "data") -> Path:
    """Make the folder if need be, and return its absolute path."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be used as the {use} folder: {error.strerror}") from None
    if not is_writable(path):
        raise InputError(f"{path}: cannot be used as the {use} folder: it is not writable")
    return path.resolve()
