"""The names of keys on the bus. An instrument's keys share a hash tag, so one script may touch them all."""

from enum import StrEnum
from urllib.parse import quote

INSTRUMENTS = "unlap:instruments"
SERVICES = "unlap:services"
FIELD = b"frame"


class Stream(StrEnum):
    RAW = "raw"
    SPECTRA = "spectra"
    CANDIDATES = "candidates"
    RESULTS = "results"
    DEAD = "dead"


def key(instrument: str, name: str) -> str:
    return f"unlap:{{{quote(instrument, safe='')}}}:{name}"
