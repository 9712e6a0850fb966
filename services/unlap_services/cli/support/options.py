"""This module declares the options that several commands share."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from unlap.model.errors import InputError
from unlap.model.flight import MAX_LAPS
from unlap.plots.files import print_format
from unlap_services.cli.support.logs import LogFormat
from unlap_services.cli.support.progress import report_reading

_INSTRUMENT = "An instrument file, or a preset: infitof, riken-mrtof, multum-icd or ht-tof."


def _only_html(_: object, path: Path | None) -> None:
    if path and print_format(path):
        raise ValueError("This plot is a page of HTML; peaks, identify, mass and events draw for print.")


InstrumentOption = Annotated[str, Parameter(help=_INSTRUMENT, env_var="UNLAP_INSTRUMENT")]
OptionalInstrument = Annotated[str | None, Parameter(help=_INSTRUMENT)]
Json = Annotated[bool, Parameter(help="Print one JSON document in place of the table.")]
Plot = Annotated[
    Path | None,
    Parameter(help="Also write the plot to this HTML file, which works offline.", validator=_only_html),
]
FitPlot = Annotated[
    Path | None, Parameter(help="Also plot the fit: to an HTML file, or for print to .svg, .pdf or .png.")
]
EjectUs = Annotated[str | None, Parameter(help="One ejection time for each spectrum: 123.11,153.03.")]
Laps = Annotated[
    str | None, Parameter(help="In place of --eject-us, the lap count of all spectra or of each.")
]
Targets = Annotated[
    str | None, Parameter(help="The ions to look for: formulae with commas, a file of them, or the word air.")
]
Nubase = Annotated[
    Path | None, Parameter(help="A NUBASE2020 table, for isomers such as 101mIn.", env_var="UNLAP_NUBASE")
]
InstrumentOut = Annotated[
    Path | None, Parameter(help="Write the instrument file, with the result in it, here.")
]
InstrumentName = Annotated[str | None, Parameter(help="The instrument's name, if there are several.")]
When = Annotated[
    str | None, Parameter(help="An ISO 8601 time, in UTC unless it has a zone. By default, now.")
]
Redis = Annotated[
    str,
    Parameter(
        help="The bus, as redis://:PASSWORD@HOST:PORT. It may be any node of a cluster. "
        "For Sentinel, give redis+sentinel://:PASSWORD@HOST:PORT,HOST:PORT/NAME.",
        env_var="UNLAP_REDIS",
    ),
]
OptionalRedis = Annotated[
    str | None, Parameter(help="Use this Redis or Valkey in place of an embedded one.", env_var="UNLAP_REDIS")
]
RunningRedis = Annotated[
    str | None, Parameter(help="The bus. By default, the one that DATA/bus.url names.", env_var="UNLAP_REDIS")
]
Port = Annotated[int, Parameter(help="The dashboard's port.", env_var="UNLAP_PORT")]
Host = Annotated[str, Parameter(help="The address that the dashboard listens on.", env_var="UNLAP_HOST")]
NoPassword = Annotated[
    bool,
    Parameter(help="Listen beyond loopback although UNLAP_PASSWORD is not set.", env_var="UNLAP_NO_PASSWORD"),
]
Data = Annotated[Path, Parameter(help="The folder of the history.", env_var="UNLAP_DATA")]
Logs = Annotated[
    LogFormat, Parameter(help="The form of the log on standard error.", env_var="UNLAP_LOG_FORMAT")
]
Notify = Annotated[
    list[str] | None,
    Parameter(help="Send alerts to this Apprise URL. May be given more than once.", env_var="UNLAP_NOTIFY"),
]
NoBrowser = Annotated[bool, Parameter(help="Do not open the dashboard.", env_var="UNLAP_NO_BROWSER")]

PORT, HOST, DATA = 5006, "127.0.0.1", Path("unlap-data")  # the defaults; 5006 is Bokeh's usual port


@Parameter(name="*", group="Reading")
@dataclass(frozen=True)
class ReadFlags:  # the flags of `ReadOptions`; a docstring here would show in --help
    time_unit: Annotated[
        Literal["s", "ms", "us", "ns", "ps"] | None,
        Parameter(help="The unit of time, for a file that does not state it."),
    ] = None
    bin_ns: Annotated[
        float | None, Parameter(help="The time between samples or channels, or the tick of a list's clock.")
    ] = None
    channel: Annotated[
        str | None, Parameter(help="The channel to read from a FAST ComTec, TDMS or oscilloscope file.")
    ] = None
    edge: Annotated[
        Literal["rising", "falling"] | None, Parameter(help="Count only a list's events with this edge.")
    ] = None
    tag: Annotated[int | None, Parameter(help="Count only a list's events with these tag bits.")] = None
    part: Annotated[
        str | None,
        Parameter(help="Which file of a zip, sheet of a workbook or mzML spectrum, by name or number."),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """Return the flags as keywords of `unlap.read`."""
        return asdict(self) | {"progress": report_reading}


AS_STATED = ReadFlags()  # the default: a file is read as it describes itself


def lap_counts(laps: str | None, eject_us: str | None) -> list[int] | None:
    """Return the whole numbers of --laps."""
    if (counts := numbers(laps, "--laps")) is None:
        return None
    if eject_us is not None:
        raise InputError("give either --laps or --eject-us")
    if not all(0 <= count <= MAX_LAPS and count.is_integer() for count in counts):
        raise InputError(f"--laps takes whole numbers from 0 to {MAX_LAPS}, not {laps!r}")
    return [int(count) for count in counts]


def numbers(text: str | None, option: str) -> list[float] | None:
    """Return the numbers that an option's text lists with commas."""
    if text is None:
        return None
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option} takes numbers separated by commas, not {text!r}") from None
