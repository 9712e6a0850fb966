"""The instrument file (TOML), and the presets."""

import logging
import tomllib
from collections import Counter
from contextlib import suppress
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from unlap.formats.text import MAX_SETTINGS_BYTES, PathLike, read_text, write_text
from unlap.model.errors import InputError
from unlap.model.instrument import Instrument, parse_instrument

_PRESETS = Path(__file__).parent.parent / "presets"


def preset_names() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def preset_path(name: str) -> Path:
    if name.lower() not in preset_names():
        raise InputError(f"there is no preset {name!r:.80}; the presets are {', '.join(preset_names())}")
    return _PRESETS / f"{name.lower()}.toml"


def load_instrument(file_or_preset: PathLike) -> Instrument:
    """An instrument from its file, or by a preset's name."""
    path = Path(file_or_preset)
    if str(file_or_preset).lower() in preset_names() and not path.is_file():
        path = preset_path(str(file_or_preset))
    try:
        text, notes = read_text(path, MAX_SETTINGS_BYTES)
        document = tomllib.loads(text)
    except InputError as error:
        raise InputError(f"{error} (the presets are {', '.join(preset_names())})") from None
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: is not valid TOML: {error}") from None
    if not document:
        raise InputError(f"{path}: is empty")
    for note in notes if not repr(document).isascii() else ():
        logging.getLogger("unlap").warning("note: %s", note)
    document = {key.lower(): value for key, value in _distinct(document, path).items()}
    document.setdefault("name", path.stem[:80])
    while _lower_case(document, path):
        pass
    return parse_instrument(document, str(path))


def _lower_case(document: dict[str, Any], path: Path) -> bool:
    """Changes the keys and fixed words that are refused, and so no name or formula. Says whether any did."""
    try:
        Instrument.model_validate(document)
        return False
    except ValidationError as error:
        problems = error.errors()
    before = repr(document)
    for problem in problems:
        place, kind = list(problem["loc"]), problem["type"]
        if place[:1] == ["source"]:
            place[1:2] = ["kind"] * kind.startswith("union_tag")  # pydantic puts the kind in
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


def save_instrument(path: PathLike, instrument: Instrument, remark: str = "") -> None:
    write_text(path, (f"# {remark}\n" if remark else "") + format_instrument(instrument))


def format_instrument(instrument: Instrument) -> str:
    return format_sections(instrument.document())


def format_sections(document: dict[str, Any]) -> str:
    """TOML as people write it, with a [[header]] over each entry of a list."""
    sections = {key: value for key, value in document.items() if isinstance(value, dict | list)}
    parts = [tomli_w.dumps({key: value for key, value in document.items() if key not in sections})]
    for key, value in sections.items():
        if isinstance(value, list):
            parts += [f"[[{key}]]\n{tomli_w.dumps(entry)}" for entry in value]
        else:
            parts.append(tomli_w.dumps({key: value}))
    return "\n".join(part for part in parts if part)
