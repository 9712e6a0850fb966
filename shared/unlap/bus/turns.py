"""Shares a worker's time among instruments, so that one with many or slow frames starves no other."""

_SLICE_S = 0.02


class Turns:
    """An instrument owes the time that it took, and time spent on the others pays that off."""

    def __init__(self) -> None:
        self._debts: dict[str, float] = {}

    def charge(self, instrument: str, seconds: float) -> None:
        own = self._debts.get(instrument, 0.0) + seconds
        self._debts = {name: debt - seconds for name, debt in self._debts.items() if debt > seconds}
        self._debts[instrument] = own

    def must_wait(self, instrument: str) -> bool:
        return self._debts.get(instrument, 0.0) > _SLICE_S

    def forgive(self) -> None:
        """For when no other has anything to do."""
        self._debts.clear()
