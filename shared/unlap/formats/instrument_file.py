"""The instrument file (TOML), and the presets."""

import logging
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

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
    return parse_instrument({"name": path.stem[:80]} | document, str(path))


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
