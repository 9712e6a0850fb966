"""Shares a worker's time among instruments, so that one with many or slow frames starves no other."""

from collections.abc import Iterable

_SLICE_S = 0.02  # by which an instrument may be ahead of the others and still be due


class FairShare:
    """The busy instruments that have had the least time are due. One that is idle saves up none."""

    def __init__(self) -> None:
        self._spent_s: dict[str, float] = {}

    def charge(self, instrument: str, seconds: float) -> None:
        self._spent_s[instrument] = self._spent_s.get(instrument, 0.0) + seconds

    def due(self, busy: Iterable[str]) -> set[str]:
        spent_s = {name: self._spent_s.get(name, 0.0) for name in busy}
        least = min(spent_s.values(), default=0.0)
        self._spent_s = {name: spent - least for name, spent in spent_s.items()}
        return {name for name, spent in self._spent_s.items() if spent <= _SLICE_S}
