"""`unlap alerts` lists, acknowledges, silences, closes and tests alerts."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

from cyclopts import App, Parameter

from unlap.model.errors import InputError, UnlapError
from unlap.model.times import iso_time, parse_duration
from unlap_services.cli.support.options import DATA, Data, Json, RunningRedis
from unlap_services.cli.support.output import plain, print_json, print_table
from unlap_services.cli.support.running import running_bus

Id = Annotated[str, Parameter(help="The alert's id, as its message and `unlap alerts list` give it.")]
Which = Annotated[str | None, Parameter(help="The instrument's name.")]


def list_(
    *, instrument: Which = None, redis: RunningRedis = None, data: Data = DATA, json: Json = False
) -> None:
    """Show the alerts that fire, and the last that resolved.

    Example: unlap alerts list --data unlap-data
    """
    from unlap.live.bus.alerts import list_alerts

    with running_bus(redis, data) as bus:
        if instrument is not None and instrument not in bus.instruments():
            raise InputError(f"{bus.address} knows no instrument {instrument!r}")
        alerts, now = list_alerts(bus, instrument), bus.now()
    if json:
        print_json({"alerts": [alert.document() for alert in alerts]})
        return
    if not alerts:
        print("No alerts.")
        return
    rows = []
    for alert in alerts:
        states: list[str] = [alert.state]
        if alert.acknowledged_time is not None:
            states.append("acknowledged")
        if alert.state == "firing" and alert.silenced_until and alert.silenced_until > now:
            states.append(f"silenced until {iso_time(alert.silenced_until, 'seconds')}")
        time = iso_time(alert.time, "seconds")
        rows.append([alert.id, time, alert.instrument or "", alert.kind, alert.subject, ", ".join(states)])
    headings = ["id", "time", "instrument", "kind", "subject", "state"]
    print_table(headings, rows, text=headings)
    for alert in alerts:
        if alert.state == "firing":
            print(f"\n{alert.id}", *map(plain, alert.message.splitlines()), sep="\n  ")


def acknowledge(alert: Id, /, *, redis: RunningRedis = None, data: Data = DATA) -> None:
    """Show others that an alert has been seen. It goes on firing until its cause is gone.

    Example: unlap alerts acknowledge 3f9a1c20be
    """
    from unlap.live.bus import alerts

    with running_bus(redis, data) as bus:
        print(f"Acknowledged: {plain(alerts.acknowledge(bus, alert).subject)}")


def silence(
    alert: Annotated[str | None, Parameter(help="The alert's id.")] = None,
    /,
    *,
    for_: Annotated[str, Parameter(help="How long: 90s, 30m, 2h or 7d. 0 lifts a silence.")] = "1h",
    instrument: Annotated[
        str | None, Parameter(help="Silence all alerts of this instrument, also later ones.")
    ] = None,
    services: Annotated[bool, Parameter(help="Silence all alerts on the services, also later ones.")] = False,
    redis: RunningRedis = None,
    data: Data = DATA,
) -> None:
    """Send no message on an alert, or on a whole instrument, for a time.

    Example: unlap alerts silence --instrument soil --for 2h
    """
    from unlap.live.bus import alerts

    if (alert is not None) + (instrument is not None) + services != 1:
        raise InputError("give one of an alert's id, --instrument and --services")
    seconds = parse_duration(for_, "--for")
    with running_bus(redis, data) as bus:
        if alert is None:
            alerts.silence_instrument(bus, instrument, seconds)
            until = bus.now() + seconds if seconds else None
        else:
            until = alerts.silence(bus, alert, seconds).silenced_until  # its instrument's may last longer
    print("The silence is lifted." if until is None else f"Silenced until {iso_time(until, 'seconds')}.")


def close(alert: Id, /, *, redis: RunningRedis = None, data: Data = DATA) -> None:
    """Resolve an alert on an unknown that belongs there, or on an instrument or service that was retired.

    Any other fires again if its cause is still there. Example: unlap alerts close 3f9a1c20be
    """
    from unlap.live.bus import alerts

    with running_bus(redis, data) as bus:
        print(f"Closed: {plain(alerts.close_alert(bus, alert).subject)}")


def test(
    notify: Annotated[list[str], Parameter(help="An Apprise URL. May be repeated.", env_var="UNLAP_NOTIFY")],
) -> None:
    """Send a trial message to each URL, and say whether it arrived. Needs no running system.

    Example: unlap alerts test --notify json://localhost:8080/hook
    """
    from unlap.live.alerts.notice import TRIAL
    from unlap_services.alerter.receivers import open_receivers

    receivers = open_receivers(notify)
    with ThreadPoolExecutor() as pool:
        outcomes = list(pool.map(lambda receiver: receiver.send(TRIAL), receivers))
    failures = []
    for receiver, failure in zip(receivers, outcomes, strict=True):
        if failure is None:
            print(f"Delivered to {receiver.label}.")
        else:
            failures.append(f"cannot notify {receiver.label}: {failure.reason}")
    if failures:
        raise UnlapError("; ".join(failures))


app = App(name="alerts", help="List, acknowledge, silence and test alerts.\n\nExample: unlap alerts list")
_IN_ORDER: list[Callable[..., None]] = [list_, acknowledge, silence, close, test]
for order, command in enumerate(_IN_ORDER):
    app.command(command, sort_key=order)
