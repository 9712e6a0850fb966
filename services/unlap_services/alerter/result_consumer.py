"""Takes each cycle's result and amounts from the bus into its instrument's alert state."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from unlap.live.alerts.closure_rules import ClosureEvent, judge_closure
from unlap.live.alerts.evaluate import CycleResult, judge_amounts, judge_cycle
from unlap.live.alerts.range_rules import AmountsEvent
from unlap.live.bus.alert_states import AlertStateStore, Change
from unlap.live.bus.client import BusError
from unlap.live.bus.consumer import Consumer, Delivery
from unlap.live.bus.events import Event, decode_any
from unlap.live.bus.frames import FrameError, ResultFrame, parsing_frame
from unlap.live.bus.keys import role_of
from unlap_services.worker import work_or_reject

PATIENCE_S = 3.0  # how long a result waits for a silent recorder
OLD_PATIENCE_S = 60.0  # and one that the history may hold already, which only the recorder can tell
_MAX_HELD = 2000  # results of one instrument that may wait


@dataclass(frozen=True, slots=True)
class _Held:
    delivery: Delivery
    frame: ResultFrame
    since: float

    @property
    def may_be_old(self) -> bool:
        return (origin := self.frame.header.origin) is not None and origin.may_be_old


@dataclass(slots=True)
class _Queue:
    held: deque[_Held] = field(default_factory=deque)
    recorded_at: float = 0.0


class ResultConsumer:
    """Judges each result once the recorder has said which gas it was of.

    Only the recorder knows of a blank that was marked by command, in which targets are rightly absent. So
    a result waits, unacknowledged, for its amounts. If the recorder is silent, the schedule decides.
    A cycle that the history had already is not judged again, nor one that it may have had.
    """

    def __init__(
        self, consumer: Consumer, states: AlertStateStore, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._consumer, self._states, self._bus, self._clock = consumer, states, consumer.bus, clock
        self._queues: dict[str, _Queue] = {}
        self._epoch = consumer.epoch

    def take(self, delivery: Delivery) -> None:
        self._forget_after_reset()
        if not delivery.data:  # trimmed while no alerter ran
            self._consumer.finish([delivery])
            return
        frame, queue = decode_any(delivery.data), self._queues.setdefault(delivery.instrument, _Queue())
        if isinstance(frame, ResultFrame):
            if all(held.delivery.id != delivery.id for held in queue.held):
                queue.held.append(_Held(delivery, frame, self._clock()))
            return
        if frame.kind == "closure":
            with parsing_frame():
                closure = ClosureEvent.model_validate(frame.body)
            self._commit([delivery], lambda state: judge_closure(state, closure, self._bus.now()))
            return
        amounts = _amounts(frame)
        queue.recorded_at = self._clock()
        cycles = [(held.frame.header.run, held.frame.header.cycle) for held in queue.held]
        if (amounts.run, amounts.cycle) in cycles:
            for _ in range(cycles.index((amounts.run, amounts.cycle))):
                self._judge(queue.held.popleft(), None)
            if amounts.old:
                self._pass_over(queue.held.popleft())
            elif self._judge_both(held := queue.held.popleft(), delivery, amounts, frame.time):
                return
            else:
                self._judge(held, amounts.gas)
        if amounts.old:
            self._consumer.finish([delivery])
            return
        self._commit([delivery], lambda state: judge_amounts(state, amounts, frame.time, self._bus.now()))

    def judge_overdue(self) -> None:
        self._forget_after_reset()
        recorded = any(role_of(service) == "recorder" for service in self._consumer.alive)
        for queue in self._queues.values():
            while queue.held and (len(queue.held) > _MAX_HELD or self._is_overdue(queue, recorded)):
                self._judge(queue.held.popleft(), None)

    def _is_overdue(self, queue: _Queue, recorded: bool) -> bool:
        waited_s = self._clock() - max(queue.held[0].since, queue.recorded_at)
        if queue.held[0].may_be_old:
            return waited_s > OLD_PATIENCE_S
        return not recorded or waited_s > PATIENCE_S

    def _forget_after_reset(self) -> None:
        if self._epoch != self._consumer.epoch:
            self._queues, self._epoch = {}, self._consumer.epoch

    def _judge(self, held: _Held, gas: str | None) -> None:
        if gas is None and held.may_be_old:
            self._pass_over(held)
        else:
            own = [held.delivery]
            work_or_reject(self._consumer, own, lambda: self._commit(own, self._change(held, gas)))

    def _judge_both(self, held: _Held, delivery: Delivery, amounts: AmountsEvent, time: float) -> bool:
        """Judge a result and its amounts in one step. After False, each must be tried alone."""
        if held.delivery.again:  # it may have killed an alerter, which is counted only if it stands alone
            return False
        try:
            first, now = self._change(held, amounts.gas), self._bus.now()
            self._commit(
                [held.delivery, delivery],
                lambda state: [*(first(state) or ()), *judge_amounts(state, amounts, time, now)],
            )
        except BusError:
            raise
        except Exception:
            return False
        return True

    def _pass_over(self, held: _Held) -> None:
        self._commit([held.delivery], lambda state: state.timing.pass_over(self._bus.now()))

    def _change(self, held: _Held, gas: str | None) -> Change:
        frame, header = held.frame, held.frame.header
        instrument = self._bus.description(held.delivery.instrument, header.description)
        cycle_result = CycleResult(
            *(header.run, header.cycle, header.time, header.description, frame.assignment),
            conditions=[member.condition.name for member in frame.acquisitions],
            complete=frame.complete,
            replayed=header.replayed,
            gas=gas or instrument.scheduled_gas(header.time),
        )
        return lambda state: judge_cycle(state, cycle_result, instrument, self._bus.now())

    def _commit(self, deliveries: list[Delivery], change: Change) -> None:
        self._states.update(
            deliveries[0].instrument, change, lambda writes: self._consumer.finish(deliveries, writes=writes)
        )


def _amounts(event: Event) -> AmountsEvent:
    if event.kind != "amounts":
        raise FrameError(f"the alerter has no use for an event of kind {event.kind!r:.40}")
    with parsing_frame():
        return AmountsEvent.model_validate(event.body)
