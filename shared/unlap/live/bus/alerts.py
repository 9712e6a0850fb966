"""Lists alerts and acts on them. No alerter needs to be running."""

from collections.abc import Callable, Sequence

from unlap.live.alerts import actions
from unlap.live.alerts.notice import Notice
from unlap.live.alerts.record import Alert, merge_alerts
from unlap.live.alerts.state import ActiveAlert, AlertState
from unlap.live.bus.alert_states import AlertStateStore
from unlap.live.bus.client import Bus
from unlap.model.errors import InputError


def list_alerts(bus: Bus, instrument: str | None = None) -> list[Alert]:
    """List the alerts that fire, and the last few resolved. An instrument's come with the services'."""
    states = AlertStateStore(bus)
    names = states.names() if instrument is None else [None, instrument]
    return merge_alerts(*states.alerts(names))


def acknowledge(bus: Bus, alert: str) -> Alert:
    return _act(bus, alert, lambda state, active: actions.acknowledge(state, active, bus.now()))


def silence(bus: Bus, alert: str, seconds: float) -> Alert:
    """Silence an alert for so many seconds. 0 lifts a silence."""
    return _act(bus, alert, lambda state, active: actions.silence(state, active, bus.now(), seconds))


def close_alert(bus: Bus, alert: str) -> Alert:
    return _act(bus, alert, lambda state, active: actions.close(state, active, bus.now()))


def silence_instrument(bus: Bus, instrument: str | None, seconds: float) -> None:
    """Silence all of an instrument's alerts, also those to come. None stands for the services."""
    if instrument is not None and instrument not in bus.instruments():
        raise InputError(f"{bus.address} knows no instrument {instrument!r}")
    AlertStateStore(bus).update(instrument, lambda state: actions.silence(state, None, bus.now(), seconds))


def _act(bus: Bus, alert: str, action: Callable[[AlertState, ActiveAlert], Sequence[Notice] | None]) -> Alert:
    def change(state: AlertState) -> Sequence[Notice] | None:
        if (
            active := next((other for other in state.active_alerts if other.alert.id == alert), None)
        ) is None:
            raise InputError(f"the alert {alert} has resolved")
        return action(state, active)

    if (found := next((listed for listed in list_alerts(bus) if listed.id == alert), None)) is None:
        raise InputError(f"no alert {alert!r:.60} is firing; unlap alerts list shows their ids")
    return next(
        listed
        for listed in AlertStateStore(bus).update(found.instrument, change).alerts
        if listed.id == alert
    )
