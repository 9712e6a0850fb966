"""The one place where a typed result becomes a document for JSON or msgpack, and is read back from one.

A document holds only dictionaries, lists, strings, numbers and None. Its keys are the names of the fields,
so a new field needs no code here. It needs a default, since stored documents lack it.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar, cast

import msgspec

from unlap.model.errors import InputError
from unlap.model.notes import note_keys, read_notes

_Record = TypeVar("_Record")


def to_document(record: Any) -> dict[str, Any]:
    """Turn a dataclass into a document. Unlike `dataclasses.asdict`, it copies no number."""
    document = {name: _plain(getattr(record, name)) for name in record.__dataclass_fields__}
    return document | note_keys(record.notes) if "notes" in document else document


def to_document_quickly(record: Any) -> dict[str, Any]:
    """Do the same several times faster, for a dataclass with `notes` whose parts have none of their own."""
    try:
        document: dict[str, Any] = msgspec.msgpack.decode(msgspec.msgpack.encode(record, enc_hook=_builtin))
    except UnicodeEncodeError:  # a note names a file whose name is not UTF-8
        return to_document(record)
    return document | note_keys(record.notes)


def from_document(kind: type[_Record], document: Mapping[str, Any]) -> _Record:
    """Build a dataclass from a document, checking every type. Keys that it does not know are ignored."""
    try:
        record: Any = msgspec.convert(document, kind)
        if document.get("notes"):
            record = replace(record, notes=read_notes(document))
        return cast(_Record, record)
    except (msgspec.ValidationError, TypeError) as error:
        raise InputError(f"the result cannot be read: {error}") from None


def _builtin(value: Any) -> object:
    """Turn a note, or one of NumPy's numbers, into Python's own type."""
    return str(value) if isinstance(value, str) else value.tolist()


def _plain(value: object) -> object:
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return to_document(value) if hasattr(value, "__dataclass_fields__") else value
