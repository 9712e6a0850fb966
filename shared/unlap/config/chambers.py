"""This module describes the logger of the chambers' air, and checks that chambers can share one inlet."""

import itertools
from collections.abc import Sequence
from typing import Annotated, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, model_validator

from unlap.config.monitoring import Chamber
from unlap.config.source import PathText, Text
from unlap.model.fields import Name, Positive, Section

MAX_CHAMBERS = 64  # and as many loggers


def _checked_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise ValueError(f'{name!r} is no time zone; write one like "Asia/Tokyo"') from None
    return name


class Logger(Section):
    """A logger measures the chambers' air: its temperature, its pressure and its water.

    The bridge reads it from `path` or `url`. With neither, its readings are posted to the dashboard. It
    serves the `chamber` of that name, or else all. `time`, `temperature`, `pressure` and `water` name its
    columns where their headings do not speak for themselves, and `time_format` is as `strptime` takes it.
    """

    path: PathText | None = None
    url: Text | None = None
    poll_s: Annotated[Positive, Field(ge=0.1, le=86_400)] | None = None
    chamber: Name | None = None
    time: Name | None = None
    temperature: Name | None = None
    pressure: Name | None = None
    water: Name | None = None
    time_format: Name | None = None
    time_zone: Annotated[Name, AfterValidator(_checked_zone)] | None = None
    utc_offset_h: Annotated[float, Field(strict=True, ge=-14, le=14)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.path is not None and self.url is not None:
            raise ValueError("give either path or url")
        if self.url is not None and not self.url.lower().startswith(("http://", "https://")):
            raise ValueError("url must begin with http:// or https://")
        if self.time_zone is not None and self.utc_offset_h is not None:
            raise ValueError("give either time_zone or utc_offset_h")
        return self

    @property
    def is_polled(self) -> bool:
        return self.path is not None or self.url is not None


def check_chambers(chambers: Sequence[Chamber], loggers: Sequence[Logger]) -> None:
    """Raise a ValueError if chambers cannot be told apart, or need the inlet at the same time."""
    names = [chamber.name for chamber in chambers]
    if len(names) > 1 and (None in names or len(set(names)) < len(names)):
        raise ValueError("chamber: where there are several, each needs a name of its own")
    for first, second in itertools.combinations(chambers, 2):
        if first.meets(second):
            raise ValueError(
                f"chamber: the closures of {first.name!r} and {second.name!r} overlap, but they share one "
                "inlet; change an offset_s, length_s or every_s"
            )
    if loggers and not chambers:
        raise ValueError("a [logger] needs a [chamber], whose air it measures")
    for logger in loggers:
        if logger.chamber is not None and logger.chamber not in names:
            raise ValueError(f"logger.chamber: no chamber has the name {logger.chamber!r}")
