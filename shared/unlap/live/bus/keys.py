"""Names the keys on the bus. An instrument's keys share a hash tag, so one script may touch them all."""

from enum import StrEnum
from functools import lru_cache
from urllib.parse import quote

INSTRUMENTS = "unlap:instruments"
SERVICES = "unlap:services"
SETTINGS = "unlap:settings"
INCARNATION = "unlap:incarnation"
BELL = "unlap:bell:"  # with a kind of stream, the channel that carries the keys of those with a new frame
FIELD = b"frame"


class Stream(StrEnum):
    """The streams are in the order of the flow, so that counting them in turn misses no frame on its way."""

    RAW = "raw"
    SPECTRA = "spectra"
    CANDIDATES = "candidates"
    RESULTS = "results"
    VERDICTS = "verdicts"
    EVENTS = "events"
    DEAD = "dead"


READERS = {
    Stream.RAW: "decoder",
    Stream.SPECTRA: "assigner",
    Stream.CANDIDATES: "validator",
    Stream.RESULTS: "recorder",
    Stream.VERDICTS: "alerter",
    Stream.EVENTS: "recorder",
}


@lru_cache(maxsize=2**14)
def key(instrument: str, name: str) -> str:
    return f"unlap:{{{quote(instrument, safe='')}}}:{name}"


def report_key(service: str) -> str:
    return f"unlap:report:{service}"


def role_of(service: str) -> str:
    return service.partition(":")[0]


def receipt(run: str, cycle: int) -> str:
    """Return what stands for a cycle in the sets `judged` and `settled`."""
    return f"{cycle} {run}"


def entry_order(entry_id: bytes) -> tuple[int, ...]:
    return tuple(map(int, entry_id.split(b"-")))
