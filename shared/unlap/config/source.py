"""This module describes the [source] section: where the bridge takes its cycles from."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from unlap.model.fields import Name, NotNegative, Number, Positive, Section

Count = Annotated[int, Field(strict=True, ge=1, le=10**9)]
Text = Annotated[str, Field(min_length=1, max_length=4000, pattern=r"^[^\x00\r\n]*$")]
Command = Annotated[str, Field(min_length=1, max_length=4000, pattern=r"^[ -~]*$")]
Edge = Literal["rising", "falling"]

BACKSLASHES = "between double quotes a backslash begins an escape, so put a Windows path in single quotes"


def _unescaped(path: object) -> object:
    """Refuse a path such as "D:\\temp", in which TOML has read a tab."""
    if isinstance(path, str) and set(path) & set("\b\t\n\f\r"):
        raise ValueError(f"has a control character; {BACKSLASHES}")
    return path


PathText = Annotated[Text, BeforeValidator(_unescaped)]


class _Source(Section):
    archive: PathText | None = None
    archive_mb: Annotated[Positive, Field(le=1e9)] | None = None
    archive_days: Count | None = None
    spool_mb: Annotated[Positive, Field(le=1e9)] = 1000.0

    @model_validator(mode="after")
    def _check_archive(self) -> Self:
        if self.archive is None and (self.archive_mb or self.archive_days):
            raise ValueError("archive_mb and archive_days bound an archive, so name its folder with archive")
        return self

    def check_conditions(self, count: int) -> None:
        """Raise a ValueError if the source cannot tell that many conditions apart."""


def _one_each(key: str, values: tuple[object, ...], count: int) -> None:
    if len(values) != count and (values or count > 1):
        raise ValueError(
            f"source.{key} needs one entry for each of the {count} conditions, not {len(values)}"
        )


class Simulation(_Source):
    kind: Literal["simulation"]
    scene: str


class Folder(_Source):
    """A watched folder gives each new file once it has not changed for `settle_s`.

    A file that cannot be seen to be whole waits for `pause_s`, the longest pause of its writer.
    One that matches `injection_pattern` marks an injection at the time of its writing.
    """

    kind: Literal["folder"]
    path: PathText
    patterns: Annotated[tuple[Text, ...], Field(min_length=1)] = ("*",)
    injection_pattern: Text | None = None
    settle_s: Positive = 2.0
    pause_s: Positive = 60.0
    time_unit: Literal["s", "ms", "us", "ns", "ps"] | None = None
    bin_ns: Positive | None = None
    channel: int | str | None = None
    edge: Edge | None = None
    part: int | str | None = None

    def check_conditions(self, count: int) -> None:
        if len(self.patterns) > 1:  # one may be for peak tables, which name their own conditions
            _one_each("patterns", self.patterns, count)


class GrowingList(_Source):
    """A growing list is a FAST ComTec list file that is read while the card writes it."""

    kind: Literal["list"]
    path: PathText
    sweeps: Count
    tags: tuple[Annotated[int, Field(strict=True, ge=0, lt=2**60)], ...] = ()
    switch_every: Count | None = None
    channel: Count = 1
    edge: Edge | None = None
    bin_ns: Positive | None = None

    def check_conditions(self, count: int) -> None:
        if self.switch_every is None:
            _one_each("tags", self.tags, count)
        elif self.tags:
            raise ValueError("source.tags and source.switch_every are two ways to tell conditions; give one")
        elif self.sweeps % (self.switch_every * max(count, 1)):
            raise ValueError(
                "source.sweeps must be a multiple of switch_every times the number of conditions"
            )
        if len(set(self.tags)) < len(self.tags):
            raise ValueError("source.tags must all differ")


class Digitizer(_Source):
    """A digitizer sums `shots` for each acquisition, by averaging or by counting pulses."""

    resource: Text
    shots: Count = 1
    mode: Literal["average", "count", "both"] = "average"
    threshold_v: Number | None = None
    trigger: Literal["start", "ejection"] = "start"
    trigger_hz: Annotated[Positive, Field(le=1e9)] | None = None
    timeout_s: Annotated[Positive, Field(le=3600)] = 10.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.mode != "average" and not self.threshold_v:
            raise ValueError("counting needs threshold_v: above 0 for rising pulses, below 0 for falling")
        return self


class Scpi(Digitizer):
    kind: Literal["scpi"]
    dialect: Literal["keysight", "tektronix"]
    channel: Count = 1
    setup: tuple[Command, ...] = ()
    commands: tuple[Command, ...] = ()
    command_resource: Text | None = None
    library: Text = "@py"
    baud_rate: Count | None = None
    segmented: bool = False

    @model_validator(mode="after")
    def _check_segments(self) -> Self:
        if self.segmented and (self.dialect != "keysight" or self.shots < 2):
            raise ValueError('segmented needs dialect = "keysight", and 2 shots or more')
        return self

    def check_conditions(self, count: int) -> None:
        _one_each("commands", self.commands, count)


class NiScope(Digitizer):
    kind: Literal["niscope"]
    channel: Annotated[int, Field(strict=True, ge=0)] = 0
    range_v: Positive
    sample_rate_hz: Positive
    samples: Annotated[Count, Field(le=2**24)]
    delay_us: NotNegative = 0.0
    trigger_source: Text = "VAL_EXTERNAL"
    trigger_v: Number = 1.0

    def check_conditions(self, count: int) -> None:
        if count > 1:
            raise ValueError("an NI-SCOPE source cannot set the ejection time, so it takes one condition")


class Plugin(_Source):
    """A plugin is a source that another package offers under the entry point `unlap.sources`."""

    kind: Literal["plugin"]
    name: Name
    options: dict[str, Any] = Field(default_factory=dict)


Source = Annotated[Simulation | Folder | GrowingList | Scpi | NiScope | Plugin, Field(discriminator="kind")]
SOURCES: dict[str, type[Section]] = {
    "simulation": Simulation,
    "folder": Folder,
    "list": GrowingList,
    "scpi": Scpi,
    "niscope": NiScope,
    "plugin": Plugin,
}
