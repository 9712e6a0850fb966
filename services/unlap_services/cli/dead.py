"""`unlap dead` lists, retries and discards dead letters: frames that a service could not use."""

from dataclasses import asdict
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

from cyclopts import App, Parameter

from unlap.model.errors import InputError
from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import counted, print_json, print_table
from unlap_services.cli.support.running import running_bus

if TYPE_CHECKING:
    from unlap.live.bus.client import Bus
    from unlap.live.bus.dead import DeadLetter

_Ids = Annotated[str, Parameter(help="The ids of the dead letters, as `unlap dead list` gives them.")]
_All = Annotated[bool, Parameter(help="Take every dead letter.")]
_Only = Annotated[str | None, Parameter(help="Only the dead letters of the instrument with this name.")]


def list_dead(
    *,
    instrument: _Only = None,
    redis: opt.RunningRedis = None,
    data: opt.Data = opt.DATA,
    json: opt.Json = False,
) -> None:
    """List the frames that could not be used, with the reason.

    Example: unlap dead list --data field-1
    """
    with running_bus(redis, data) as bus:
        letters = _letters(bus, instrument)
    times = [f"{datetime.fromtimestamp(letter.time, UTC):%Y-%m-%dT%H:%M:%SZ}" for letter in letters]
    if json:
        print_json(
            {
                "dead_letters": [
                    asdict(letter) | {"time": at} for letter, at in zip(letters, times, strict=True)
                ]
            }
        )
    elif letters:
        rows = [
            [letter.id, letter.instrument, at, letter.stream, str(letter.size_bytes), letter.reason]
            for letter, at in zip(letters, times, strict=True)
        ]
        headings = ["id", "instrument", "time", "stream", "bytes", "reason"]
        print_table(headings, rows, text=[heading for heading in headings if heading != "bytes"])
    else:
        print("There are no dead letters.")


def retry(
    *ids: _Ids,
    all: _All = False,
    instrument: _Only = None,
    redis: opt.RunningRedis = None,
    data: opt.Data = opt.DATA,
) -> None:
    """Put dead letters back on their streams, as after an upgrade.

    Example: unlap dead retry --all
    """
    from unlap.live.bus import dead

    with running_bus(redis, data) as bus:
        letters = _chosen(_letters(bus, instrument), ids, all)
        done = sum(dead.retry(bus, letter) for letter in letters)
    left = f" {len(letters) - done} had no frame to send, and stay." if done < len(letters) else ""
    print(f"Sent {counted(done, 'dead letter')} again.{left}")


def discard(
    *ids: _Ids,
    all: _All = False,
    instrument: _Only = None,
    redis: opt.RunningRedis = None,
    data: opt.Data = opt.DATA,
) -> None:
    """Delete dead letters. Their cycles still count as lost.

    Example: unlap dead discard --all --instrument field-1
    """
    from unlap.live.bus import dead

    with running_bus(redis, data) as bus:
        done = sum(dead.discard(bus, letter) for letter in _chosen(_letters(bus, instrument), ids, all))
    print(f"Discarded {counted(done, 'dead letter')}.")


def _letters(bus: "Bus", instrument: str | None) -> list["DeadLetter"]:
    from unlap.live.bus.dead import dead_letters

    names = bus.instruments()
    if instrument is not None and instrument not in names:
        raise InputError(f"the bus knows no instrument {instrument!r}, only: {', '.join(names) or 'none'}")
    return [letter for name in names if instrument in (None, name) for letter in dead_letters(bus, name)]


def _chosen(letters: list["DeadLetter"], ids: tuple[str, ...], everything: bool) -> list["DeadLetter"]:
    if bool(ids) == everything:
        raise InputError("give either ids from `unlap dead list`, or --all")
    if unknown := set(ids) - {letter.id for letter in letters}:
        raise InputError(f"there is no dead letter {min(unknown)}")
    return [letter for letter in letters if everything or letter.id in ids]


app = App(
    name="dead", help="List, retry or discard frames that could not be used.\n\nExample: unlap dead list"
)
app.default(list_dead)
app.command(list_dead, name="list")
app.command(retry)
app.command(discard)
