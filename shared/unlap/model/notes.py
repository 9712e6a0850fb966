"""Notes: what unlap assumed, mended or doubts, each as a sentence for people with a code for programs."""

from collections.abc import Iterable, Mapping
from itertools import chain, repeat
from typing import Any, Literal, Self, cast

NoteCode = Literal[
    "encoding_assumed",
    "time_unit_assumed",
    "decimal_comma_assumed",
    "spectrum_kind_assumed",
    "channel_chosen",
    "part_chosen",
    "air_assumed",
    "closing_assumed",
    "formula_read",
    "raw_codes",
    "both_edges",
    "cut_short",
    "rows_left_out",
    "samples_filled",
    "axis_changed",
    "segments_averaged",
    "data_lost",
    "sweeps_left_out",
    "drift_not_corrected",
    "alignment_doubtful",
    "space_charge",
    "clipped",
    "pile_up",
    "spike",
    "no_peaks",
    "weak_signal",
    "compressed",
    "ripple",
    "reflection",
    "undershoot",
    "interference",
    "period_drift",
    "list_truncated",
    "condition_left_out",
    "peaks_out_of_range",
    "peaks_too_dense",
    "wraps_around",
    "departure",
    "unchecked_calibration",
    "calibration_off",
    "ion_left_out",
    "laps_unchecked",
    "peaks_named",
    "peak_doubtful",
    "mass_differs",
    "error_assumed",
    "patterns_tie",
    "no_pattern",
    "known_doubted",
    "mass_extrapolated",
    "other",
]
"""docs/reference/commands.md says what each code means."""


class Note(str):
    """A note is a string that also has a `code`. Its wording may change between releases, and its code stays.

    Args:
        code: One of the codes that docs/reference/commands.md lists.
        text: The sentence that a person reads.

    >>> note = unlap.Note("cut_short", "run.csv: its last line is cut short")
    >>> note.code, note.startswith("run.csv")
    ('cut_short', True)
    """

    __slots__ = ("code",)
    code: NoteCode

    def __new__(cls, code: NoteCode, text: str) -> Self:
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        return Note, (self.code, str(self))


def code_of(note: str) -> NoteCode:
    """Return a note's code. A plain string, such as a caller's own note, has the code "other"."""
    return note.code if isinstance(note, Note) else "other"


def note_keys(notes: Iterable[str]) -> dict[str, list[str]]:
    """Return the two keys by which JSON and frames carry notes: the texts, and their codes in that order."""
    listed = list(notes)
    return {"notes": [str(note) for note in listed], "note_codes": [code_of(note) for note in listed]}


def read_notes(document: Mapping[str, Any]) -> tuple[Note, ...]:
    """Read what `note_keys` wrote. Earlier releases wrote no codes, and later ones may write new ones."""
    codes = chain(document.get("note_codes", ()), repeat("other"))
    pairs = zip(codes, document.get("notes", ()), strict=False)
    return tuple(Note(cast(NoteCode, str(code)), str(text)) for code, text in pairs)
