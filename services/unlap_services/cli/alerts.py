"""Commands for alerts, and for the faults of a simulated instrument."""

import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Literal

from cyclopts import App, Parameter

from unlap.model.errors import InputError, UnlapError
from unlap_services.cli.options import DATA, Data, Json, RunningRedis
from unlap_services.cli.output import plain, print_json, print_table
from unlap_services.cli.status import running_bus

Id = Annotated[str, Parameter(help="The alert's id, as its message and `unlap alerts list` give it.")]
Which = Annotated[str | None, Parameter(help="The instrument's name.")]

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def register(app: App) -> None:
    alerts = App(
        name="alerts",
        help="List, acknowledge, silence and test alerts.\n\nExample: `unlap alerts list`",
        group="Services",
        sort_key=20,
    )
    commands: list[Callable[..., None]] = [list_, acknowledge, silence, close, test]
    for order, command in enumerate(commands):
        alerts.command(command, sort_key=order)
    app.command(alerts)
    app.command(fault, group="Services", sort_key=21)


def list_(
    *, instrument: Which = None, redis: RunningRedis = None, data: Data = DATA, json: Json = False
) -> None:
    """Show the alerts that fire, and the last that resolved.

    Example: `unlap alerts list --data unlap-data`
    """
    from unlap.alerts.record import iso
    from unlap.bus.alerts import list_alerts

    with running_bus(redis, data) as bus:
        if instrument is not None and instrument not in bus.instruments():
            raise InputError(f"{bus.address} knows no instrument {instrument!r}")
        alerts, now = list_alerts(bus, instrument), bus.now()
    if json:
        print_json({"alerts": [one.document() for one in alerts]})
        return
    if not alerts:
        print("No alerts.")
        return
    rows = []
    for one in alerts:
        states = [one.state, *["acknowledged"] * (one.acknowledged_time is not None)]
        if one.state == "firing" and one.silenced_until and one.silenced_until > now:
            states.append(f"silenced until {iso(one.silenced_until, 'seconds')}")
        rows.append(
            [one.id, iso(one.time, "seconds"), one.instrument or "", one.kind, one.subject, ", ".join(states)]
        )
    headings = ["id", "time", "instrument", "kind", "subject", "state"]
    print_table(headings, rows, text=headings)
    for one in alerts:
        if one.state == "firing":
            print(f"\n{one.id}", *map(plain, one.message.splitlines()), sep="\n  ")


def acknowledge(alert: Id, /, *, redis: RunningRedis = None, data: Data = DATA) -> None:
    """Show others that an alert has been seen. It goes on firing until its cause is gone.

    Example: `unlap alerts acknowledge 3f9a1c20be`
    """
    from unlap.bus import alerts

    with running_bus(redis, data) as bus:
        print(f"Acknowledged: {plain(alerts.acknowledge(bus, alert).subject)}")


def silence(
    alert: Annotated[str | None, Parameter(help="The alert's id.")] = None,
    /,
    *,
    for_: Annotated[str, Parameter(help="How long: 90s, 30m, 2h or 7d. 0 lifts a silence.")] = "1h",
    instrument: Annotated[str | None, Parameter(help="All of this instrument's, also those to come.")] = None,
    services: Annotated[bool, Parameter(help="All on the services, also those to come.")] = False,
    redis: RunningRedis = None,
    data: Data = DATA,
) -> None:
    """Send no message on an alert, or on a whole instrument, for a time.

    Example: `unlap alerts silence --instrument soil --for 2h`
    """
    from unlap.alerts.record import iso
    from unlap.bus import alerts

    if (alert is not None) + (instrument is not None) + services != 1:
        raise InputError("give one of an alert's id, --instrument and --services")
    seconds = _seconds(for_)
    with running_bus(redis, data) as bus:
        if alert is None:
            alerts.silence_instrument(bus, instrument, seconds)
            until = bus.now() + seconds if seconds else None
        else:
            until = alerts.silence(bus, alert, seconds).silenced_until  # its instrument's may last longer
    print("The silence is lifted." if until is None else f"Silenced until {iso(until, 'seconds')}.")


def close(alert: Id, /, *, redis: RunningRedis = None, data: Data = DATA) -> None:
    """Resolve an alert on an unknown that belongs there, or on an instrument or service that was retired.

    Any other fires again if its cause is still there. Example: `unlap alerts close 3f9a1c20be`
    """
    from unlap.bus import alerts

    with running_bus(redis, data) as bus:
        print(f"Closed: {plain(alerts.close_alert(bus, alert).subject)}")


def test(
    notify: Annotated[list[str], Parameter(help="An Apprise URL. May be repeated.", env_var="UNLAP_NOTIFY")],
) -> None:
    """Send a trial message to each URL, and say whether it arrived. Needs no running system.

    Example: `unlap alerts test --notify json://localhost:8080/hook`
    """
    from unlap.alerts.notice import TRIAL
    from unlap_services.alerter.receivers import open_receivers

    receivers = open_receivers(notify)
    with ThreadPoolExecutor() as pool:
        reasons = list(pool.map(lambda one: one.send(TRIAL), receivers))
    failures = []
    for receiver, reason in zip(receivers, reasons, strict=True):
        if reason is None:
            print(f"Delivered to {receiver.label}.")
        else:
            failures.append(f"cannot notify {receiver.label}: {reason}")
    if failures:
        raise UnlapError("; ".join(failures))


def fault(
    name: Annotated[str | None, Parameter(help="ejection, voltage, interference or source.")] = None,
    state: Literal["on", "off"] = "on",
    /,
    *,
    instrument: Annotated[str | None, Parameter(help="Which, if several are simulated.")] = None,
    redis: RunningRedis = None,
    data: Data = DATA,
) -> None:
    """Switch a fault of a running simulation on or off, and list them all.

    Example: `unlap fault voltage on`
    """
    from unlap.bus.faults import list_faults, set_fault
    from unlap.simulate.faults import FAULTS

    with running_bus(redis, data) as bus:
        simulated = [one for one in bus.instruments() if instrument in (None, one) and list_faults(bus, one)]
        if not simulated:
            raise InputError(
                f"no simulation{'' if instrument is None else f' named {instrument!r}'} is running"
            )
        if len(simulated) > 1:
            raise InputError(f"give --instrument, one of {', '.join(simulated)}")
        if name is not None:
            set_fault(bus, simulated[0], name, state == "on")
        switches = list_faults(bus, simulated[0])
    rows = (
        [one, "on" if switches[one] else "off", FAULTS[one].description] for one in FAULTS if one in switches
    )
    print_table(headings := ["fault", "state", "what happens"], rows, text=headings)


def _seconds(text: str) -> float:
    if text.strip() == "0":
        return 0.0
    if not (match := re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?) ?(s|min|m|h|d)", text.strip())):
        raise InputError(f"--for takes a time with its unit, such as 90s, 30m, 2h or 7d, not {text!r:.40}")
    return float(match[1]) * _SECONDS[match[2]]
