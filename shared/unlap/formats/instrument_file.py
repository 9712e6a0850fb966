"""This module reads, writes and edits instrument files (TOML), and finds the presets."""

import logging
import re
import tomllib
from collections import Counter
from contextlib import suppress
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from unlap.config.instrument import Instrument, parse_instrument
from unlap.config.source import BACKSLASHES
from unlap.formats.text import MAX_SETTINGS_BYTES, PathLike, read_text
from unlap.model.arguments import checked
from unlap.model.errors import InputError

_PRESETS = Path(__file__).parent.parent / "config" / "presets"
_BAD_ESCAPE = re.compile("Unescaped|Invalid hex value|Escaped character")  # as tomllib's errors begin
_SWITCH_KEYS = ("exit_fraction", "dead_fraction")  # a lapping analyzer states them even at their defaults


def preset_names() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def preset_path(name: str) -> Path:
    if name.lower() not in preset_names():
        raise InputError(f"there is no preset {name!r:.80}; the presets are {', '.join(preset_names())}")
    return _PRESETS / f"{name.lower()}.toml"


@checked
def load_instrument(file_or_preset: PathLike) -> Instrument:
    """Load an instrument, where `file_or_preset` is the path of its file or the name of a preset.

    docs/reference/instrument.md lists the keys and the presets.

    >>> unlap.load_instrument("infitof").analyzer.mz_range
    (12.0, 50.0)
    """
    path = Path(file_or_preset)
    if str(file_or_preset).lower() in preset_names() and not path.is_file():
        path = preset_path(str(file_or_preset))
    try:
        text, notes = read_text(path, MAX_SETTINGS_BYTES)
    except InputError as error:
        raise InputError(f"{error} (the presets are {', '.join(preset_names())})") from None
    document = _document(text, path)
    if not document:
        raise InputError(f"{path}: is empty")
    for note in notes if not repr(document).isascii() else ():
        logging.getLogger("unlap").warning("note: %s", note)
    return _instrument(document, path)


def instrument_in(text: str, path: Path) -> Instrument:
    """Return the instrument that this text would describe as the file `path`. It may be empty."""
    return _instrument(_document(text, path), path)


def _document(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply") from None
    except ValueError as error:
        hint = f"; {BACKSLASHES}" if _BAD_ESCAPE.match(str(error)) else ""
        raise InputError(f"{path}: is not valid TOML: {error}{hint}") from None


def document_in(text: str, path: Path) -> dict[str, Any]:
    """Return the keys that the text states, in the letter case that unlap gives them."""
    return _normalised(_document(text, path), path)


def _normalised(document: dict[str, Any], path: Path) -> dict[str, Any]:
    document = {key.lower(): value for key, value in _distinct(document, path).items()}
    while _lower_case(document, path):
        pass
    return document


def _instrument(document: dict[str, Any], path: Path) -> Instrument:
    return parse_instrument({"name": path.stem[:80]} | _normalised(document, path), str(path))


def _lower_case(document: dict[str, Any], path: Path) -> bool:
    """Put the refused keys and fixed words in lower case, but no name. Return whether any changed."""
    try:
        Instrument.model_validate(document)
        return False
    except ValidationError as error:
        problems = error.errors()
    before = repr(document)
    for problem in problems:
        place, kind = list(problem["loc"]), problem["type"]
        if place[:1] == ["source"]:
            place[1:2] = ["kind"] if kind.startswith("union_tag") else []  # pydantic puts the kind in
        if kind in ("extra_forbidden", "literal_error") or kind.startswith("union_tag"):
            with suppress(LookupError, TypeError, AttributeError):  # renamed already, or no table
                table: Any = reduce(getitem, place[:-1], document)  # type: ignore[arg-type]
                for key in list(_distinct(table, path)):
                    table[key.lower()] = table.pop(key)
                if kind != "extra_forbidden":
                    table[place[-1]] = table[place[-1]].lower()
    return repr(document) != before


def _distinct(table: dict[str, Any], path: Path) -> dict[str, Any]:
    for key, count in Counter(key.lower() for key in table).items():
        if count > 1:
            raise InputError(f"{path}: has {key!r:.80} twice, in different letter case")
    return table


def changed_text(text: str, path: Path, document: dict[str, Any]) -> str:
    """Return an instrument file's text, changed no more than it takes to state these keys.

    Comments, order and spelling stay.
    """
    from tomlkit.exceptions import TOMLKitError  # only what edits a file needs it

    from unlap.formats.toml_editing import with_keys

    before = document_in(text, path)
    with suppress(TOMLKitError, ValueError, LookupError):
        if document_in(edited := with_keys(text, before, document), path) == document:
            return edited
    raise InputError(f"{path}: cannot be edited so as it is laid out; make the change in the file")


def edited_text(text: str, path: Path, instrument: Instrument) -> str:
    """Return an instrument file's text, changed no more than it takes to describe this instrument.

    Keys of [analyzer] may change, other sections may be new, and lists such as [[target]] may grow.
    """
    document = document_in(text, path)
    before, after = instrument_in(text, path).document(), instrument.document()
    for key, value in after.items():
        if value == (old := before.get(key)):
            continue
        if isinstance(value, list):
            document[key] = [*document.get(key, ()), *value[len(old or ()) :]]
        elif isinstance(value, dict) and old is not None:
            document[key] = {
                name: setting
                for name, setting in value.items()
                if name in document[key]
                or setting != old.get(name)
                or (name in _SWITCH_KEYS and value["b_us"])
            }
        else:
            document[key] = value
    instrument_in(edited := changed_text(text, path, document), path)
    return edited


def format_instrument(instrument: Instrument) -> str:
    return format_sections(instrument.document())


def format_sections(document: dict[str, Any]) -> str:
    """Return TOML as people write it, with a [[header]] over each entry of a list."""
    from unlap.formats.toml_editing import with_keys

    return with_keys("", {}, document).lstrip("\n")
