"""Checks the system at intervals, and lists the firing alerts to keep the history true to the bus."""

import time
from collections.abc import Callable
from functools import partial

from unlap.live.alerts.checks import Check
from unlap.live.alerts.finding import Evaluation
from unlap.live.alerts.flow_rules import check_instrument
from unlap.live.alerts.machine import StepContext, step
from unlap.live.alerts.notice import Notice
from unlap.live.alerts.record import Alert, Report
from unlap.live.alerts.state import AlertState
from unlap.live.alerts.system_rules import check_bus, check_system
from unlap.live.bus.alert_states import AlertStateStore, report_event
from unlap.live.bus.events import send_event, unjudged_cycles
from unlap.live.bus.status import read_status
from unlap.model.errors import UnlapError
from unlap_services.alerter.bus_outage import BusOutage

_ROLL_CALL_S = 3600.0  # between lists of all firing alerts
_TOO_SOON = 0.8  # a state checked within this share of the interval was checked by another alerter


class HealthMonitor:
    """Runs the checks. The alert on an absent bus is kept in `outage`, and shown to `tell`."""

    def __init__(
        self,
        states: AlertStateStore,
        tell: Callable[[Notice], None],
        every_s: float,
        clock: Callable[[], float] = time.monotonic,
        outage: BusOutage | None = None,
    ) -> None:
        self._states, self._bus, self._tell = states, states.bus, tell
        self._every_s, self._clock = every_s, clock
        self._outage = outage or BusOutage()
        self._incarnation: bytes | None = None
        self._since = clock()
        self._roll_call_at: float | None = None

    def check(self) -> None:
        resolved, system, error = self._outage.state().resolved, None, None
        try:
            system = self._check(resolved)
        except UnlapError as failure:
            self._incarnation, error = None, str(failure)
        now = self._bus.now()

        def change(own: AlertState) -> list[Notice]:
            if system is not None:
                own.resolved = [alert for alert in own.resolved if alert not in resolved]
                own.silenced_until = system.silenced_until
            if (error or own.active_alerts) and not self._is_due(own, now):
                return []
            return step(own, check_bus(error), StepContext(now, now))

        for notice in self._outage.update(change):
            self._tell(notice)

    def _check(self, resolved: list[Alert]) -> AlertState:
        """Return the services' state, which now lists the `resolved` alerts on an absent bus too."""
        if (incarnation := self._bus.incarnation()) != self._incarnation:
            self._incarnation, self._since, self._roll_call_at = incarnation, self._clock(), None
        for name in set(filter(None, self._states.names())).difference(self._bus.instruments()):
            self._bus.announce(name)
        status = read_status(self._bus)
        check = Check(status, self._bus.now(), self._clock() - self._since, self._every_s)

        def step_system(state: AlertState) -> list[Notice]:
            for alert in resolved:
                state.add_resolved(alert)
            return self._step(check, partial(check_system, check=check), state)

        states = [system := self._states.update(None, step_system)]
        for flow in status.instruments:
            unjudged = unjudged_cycles(self._bus, flow.name)
            rule = partial(check_instrument, flow=flow, check=check, system=system, unjudged=unjudged)
            states.append(self._states.update(flow.name, partial(self._step, check, rule)))
        if status.instruments:  # an event needs some instrument's stream to travel on
            self._report(status.instruments[0].name, states, check.now)
        return system

    def _step(
        self, check: Check, rule: Callable[[AlertState], Evaluation], state: AlertState
    ) -> list[Notice]:
        if not self._is_due(state, check.now):
            return []
        return step(state, rule(state), StepContext(check.now, check.now))

    def _is_due(self, state: AlertState, now: float) -> bool:
        """Tell whether a state is to be checked now, and if so note the time in it."""
        if due := abs(now - state.checks.checked_at) >= _TOO_SOON * self._every_s:
            state.checks.checked_at = now
        return due

    def _report(self, carrier: str, states: list[AlertState], began: float) -> None:
        """Send changes and the roll call. That is dated `began`, so it cannot close a later alert."""

        def send_changes(state: AlertState) -> None:
            send_event(self._bus, report_event(carrier, state.take_report(), self._bus.now()))

        if states[0].unrecorded:
            self._states.update(None, send_changes)
        if self._roll_call_at is None or self._clock() - self._roll_call_at > _ROLL_CALL_S:
            firing = frozenset(active.alert.id for state in states for active in state.active_alerts)
            send_event(self._bus, report_event(carrier, Report(firing=firing), began))
            self._roll_call_at = self._clock()
