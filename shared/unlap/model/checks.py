"""What the check of one run of a standard or a blank found."""

from typing import Literal

from msgspec import Struct

Verdict = Literal[
    "first", "good", "step", "new cylinder", "other certificate",
    "air", "ends in air", "differs", "unexplained", "no internal", "no peaks", "contaminated",
]  # fmt: skip
"""A run with one of the first five verdicts is used. docs/how-to/standards.md says what each means."""

USED = ("first", "good", "step", "new cylinder", "other certificate")
QUIET = USED[:-1]
"""These verdicts raise no alert."""

RUNS_COMPARED = 36
"""A run is judged against so many used runs before it, which at one in two hours is three days."""

ByCondition = dict[str, float]


def line_of(kind: str, name: str) -> str:
    """Return what a gas is called: `standard`, `blank`, or for a further standard, as in `standard high`."""
    return f"{kind} {name}" if name and kind == "standard" else kind


class Level(Struct, frozen=True):
    """One target's mean signal in a run, and in the sample just before and after it.

    The other figures are relative, and of the signal over the internal standard's: the errors of the means,
    and the scatter of one cycle. `certified` is the stated amount, in mol/mol if it is a mole fraction.
    """

    run: ByCondition
    before: ByCondition
    after: ByCondition
    error: float
    sample_error: float
    precision: float | None = None
    certified: float | None = None


class Reading(Struct, frozen=True):
    """A standard's change since the last used run, or a blank's share of the standard, with its limit."""

    value: float
    limit: float | None = None


class Check(Struct, frozen=True, kw_only=True):
    """The check of the run from `start` to `end`. `time` is the mean of its cycles' times.

    `seen` says in sentences what was found in the `gases`. A failure holds for all runs from `since` on,
    which lies before `start` if air has crept in over several. `cylinder` stands for the file's description
    of the gas. `abrupt` is set on a step that the history shows to be no drift.
    """

    kind: Literal["standard", "blank"]
    name: str = ""  # of a further standard
    start: float
    end: float
    time: float
    cycles: int
    cylinder: str
    internal: str | None
    levels: dict[str, Level]
    since: float
    verdict: Verdict = "first"
    seen: str = ""
    gases: tuple[str, ...] = ()
    readings: dict[str, Reading] = {}
    abrupt: bool = False

    @property
    def line(self) -> str:
        return line_of(self.kind, self.name)

    @property
    def used(self) -> bool:
        return self.verdict in USED

    @property
    def step(self) -> bool:
        """The sensitivity has not drifted from the last used run to this one, but changed at some moment."""
        return self.verdict in ("step", "other certificate")

    @property
    def followed(self) -> bool:
        """The sample has been measured since the run, which shows whether the sensitivity has changed."""
        return any(level.after for name, level in self.levels.items() if name != self.internal)
