"""The recorder writes every result and event to the history once, with a receipt for the bridge.

Results that wait are written in groups, each with one sync to the disk. Their receipts follow that sync.
"""

import logging
import math
import threading
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from unlap.config.monitoring import History
from unlap.live.alerts.check_rules import ReportedCheck
from unlap.live.alerts.record import Report
from unlap.live.bus.client import Bus
from unlap.live.bus.consumer import Consumer, Delivery
from unlap.live.bus.events import Event, decode_event, encode_event, for_alerter
from unlap.live.bus.frames import FrameError, decode_result, parsing_frame
from unlap.live.bus.keys import Stream, receipt
from unlap.live.bus.scripts import Write, remember
from unlap.live.bus.status import report_losses
from unlap.live.history.connection import HistoryError
from unlap.live.history.losses import Lost, by_reason
from unlap.live.history.reader import HistoryReader
from unlap.live.history.rows import StoredCycle
from unlap.live.recording.keeping import SpectrumKeeper
from unlap.live.recording.recording import NewCycle, Recorded, Recording
from unlap.model.closures import Closure
from unlap.model.marks import AccumulateCommand, Exclusion, InjectionCommand, MarkCommand, check_note
from unlap.model.origin import Origin
from unlap.model.readings import Readings
from unlap.model.spectrum import Peaks
from unlap_services.corrector import Corrector
from unlap_services.gauge import Gauge, gauging
from unlap_services.grouping import Grouping
from unlap_services.heartbeat import heartbeat_figures
from unlap_services.worker import consume

_REPORT_S, _REPEAT_S = 2.0, 30.0  # between counts of the losses, and between reports of an unchanged count
# The longest stretch of settling, and the pauses when it is done or has failed.
_TURN_S, _REST_S, _REST_AFTER_ERROR_S = 0.05, 0.5, 60.0
# Once so many results come in a group, each stretch of settling is followed by a pause so many times as long.
_BEHIND, _REST_WHEN_BEHIND = 16, 19

log = logging.getLogger("unlap")


class Recorder:
    def __init__(self, consumer: Consumer, recording: Recording) -> None:
        self._consumer, self._recording = consumer, recording
        self._keeper = SpectrumKeeper(recording.history)
        self._reported, self._settle_at = -_REPORT_S, 0.0
        folder = recording.history.path.parent
        self.gauge = Gauge("history", None, folder, HistoryReader(folder).size_bytes)
        self.corrector = Corrector(recording.history)
        self._losses: dict[str, dict[str, int]] = {}
        self._period: object = None  # in which those losses were reported
        self._largest_group = 0  # since the last stretch of settling
        self._bounds: dict[str, History] = {}
        self._injected: dict[str, float] = {}  # the last injection that each instrument's cycles told of
        self._inherited: set[tuple[str, str, str]] = set()
        self._repeating: set[tuple[str, str]] = set()

    def take(self, delivery: Delivery) -> None:
        if delivery.stream == Stream.EVENTS:
            self._take_event(delivery, decode_event(delivery.data))
        else:
            self.take_results([delivery])

    def take_results(self, deliveries: Sequence[Delivery]) -> None:
        """Record results in one transaction, and only then acknowledge them."""
        self._largest_group = max(self._largest_group, len(deliveries))
        cycles = [self._read(delivery) for delivery in deliveries]
        outcomes = zip(deliveries, cycles, self._recording.record_group(cycles), strict=True)
        for _, own in groupby(outcomes, lambda outcome: outcome[0].instrument):
            finished, writes = [], []
            for delivery, new, recorded in own:
                finished.append(delivery)
                writes += self._follow_up(new, recorded)
            self._consumer.finish(finished, writes=writes)

    def between_frames(self) -> None:
        self._report()
        self.corrector.look()
        if time.monotonic() >= self._settle_at:
            self._settle()
            self._recording.history.report_closures(self._report_closure)

    def _report_closure(self, instrument: str, closure: Closure) -> None:
        """Tell the alerter how a closure went. That may be known only after a late mark or standard."""
        frozen = [flux.gas for flux in closure.fluxes if flux.flag == "frozen"]
        body = {"chamber": closure.chamber, "start": closure.start, "end": closure.end}
        event = Event(instrument, "closure", closure.start, body | {"fault": closure.fault, "frozen": frozen})
        self._consumer.bus.write(instrument, for_alerter(encode_event(event), self._consumer.alive))

    def _report(self) -> None:
        """Report the losses at intervals, since the bus may lose its copy and a gap may become a loss."""
        now = time.monotonic()
        if now - self._reported < _REPORT_S:
            return
        if (period := (self._consumer.epoch, now // _REPEAT_S)) != self._period:
            self._losses, self._period = {}, period
        for instrument in self._consumer.instruments:
            lost = by_reason(self._recording.history.losses(instrument))
            if lost != self._losses.get(instrument):
                report_losses(self._consumer.bus, instrument, lost)
                self._losses[instrument] = lost
        self._reported = time.monotonic()

    def _settle(self) -> None:
        """Revise, thin and prune, in short stretches that leave frames at least half of the time."""
        started, is_behind, self._largest_group = time.monotonic(), self._largest_group >= _BEHIND, 0
        try:
            while (more := self._recording.settle()) and time.monotonic() - started < _TURN_S:
                pass
            rest_s = (
                (time.monotonic() - started) * (_REST_WHEN_BEHIND if is_behind else 1) if more else _REST_S
            )
        except HistoryError:
            raise
        except Exception:  # recording matters more
            log.exception("old amounts cannot be revised, and recording goes on without")
            rest_s = _REST_AFTER_ERROR_S
        self._settle_at = time.monotonic() + rest_s

    def _read(self, delivery: Delivery) -> NewCycle:
        frame = decode_result(delivery.data)
        header = frame.header
        conditions = tuple(member.condition for member in frame.acquisitions)
        identity = (header.instrument, header.run, header.cycle, header.time, header.description)
        cycle = StoredCycle(
            *identity, header.simulated, frame.complete, frame.assignment, conditions, header.origin
        )
        if header.origin is not None:
            self._prepare(cycle, header.origin)
        instrument = self._consumer.bus.description(header.instrument, header.description)
        self._note_bounds(header.instrument, instrument.history or History())
        decoded = [
            (member.condition, Peaks([]) if member.peaks is None else member.peaks, member.spectrum)
            for member in frame.acquisitions
        ]
        if header.injected is not None and header.injected != self._injected.get(header.instrument):
            self._recording.record_injection(header.instrument, InjectionCommand(time=header.injected), 0.0)
            self._injected[header.instrument] = header.injected
        return cycle, instrument, decoded

    def _follow_up(self, new: NewCycle, recorded: Recorded | None) -> list[Write]:
        """Offer a recorded cycle's spectra for keeping. Return its receipt, and what the alerter is told."""
        cycle = new[0]
        writes = [remember("settled", receipt(cycle.run, cycle.number))]
        if recorded:
            self._keeper.add_cycle(*new)
            writes.append(for_alerter(encode_event(amounts_event(cycle, recorded)), self._consumer.alive))
        elif not self._recording.history.holds(cycle):
            writes.append(for_alerter(encode_event(self._old_event(cycle)), self._consumer.alive))
        return writes

    def _note_bounds(self, name: str, bounds: History) -> None:
        """Tell the gauge where the history stops growing, which takes a bound for every instrument."""
        if self._bounds.get(name) == bounds:
            return
        self._bounds[name] = bounds
        self.gauge.limit_bytes = 1e6 * sum(each.max_mb or math.inf for each in self._bounds.values())
        self.gauge.limit_days = max(each.keep_days or math.inf for each in self._bounds.values())

    def _prepare(self, cycle: StoredCycle, origin: Origin) -> None:
        """Get ready for a cycle that the history may hold, under this name or another."""
        if origin.found and self._recording.history.prepare_for(cycle):
            log.info("reading the results of an earlier release, once, to know their files again")
            while self._recording.history.prepare_for(cycle):
                heartbeat_figures.busy_since = time.monotonic()  # a long history takes minutes
        if origin.archived and (source := origin.archived.instrument) != cycle.instrument:
            if (key := (cycle.instrument, cycle.run, source)) not in self._inherited:
                self._recording.inherit_marks(cycle.instrument, source)
            self._inherited.add(key)

    def _old_event(self, cycle: StoredCycle) -> Event:
        """Make the event that keeps the alerter from judging a cycle again. A run's first is logged."""
        if (key := (cycle.instrument, cycle.run)) not in self._repeating:
            log.info("%r: run %s brings cycles that were recorded before; they are not added again", *key)
        self._repeating.add(key)
        event = amounts_event(cycle, Recorded("sample", []))
        return replace(event, body=event.body | {"old": True})

    def _take_event(self, delivery: Delivery, event: Event) -> None:
        name, writes = delivery.instrument, []
        match event.kind:
            case "loss":
                with parsing_frame():
                    lost = Lost.model_validate(event.body | {"time": event.time})
                self._recording.history.record_loss(name, lost)
                writes.append(remember("settled", event.id))
            case "mark":
                with parsing_frame():
                    command = MarkCommand.model_validate(event.body)
                self._recording.record_mark(name, event.id, command, event.time)
            case "injection":
                with parsing_frame():
                    injection = InjectionCommand.model_validate(event.body)
                self._recording.record_injection(name, injection, event.time)
            case "readings":
                with parsing_frame():
                    readings = Readings.model_validate(event.body)
                self._recording.record_readings(name, readings)
            case "exclusion":
                with parsing_frame():
                    exclusion = Exclusion.model_validate(event.body)
                self._recording.record_exclusion(name, event.id, exclusion, event.time)
            case "accumulate":
                with parsing_frame():
                    order = AccumulateCommand.model_validate(event.body)
                self._recording.history.record_accumulation(
                    name, event.id, order.kind, order.time, event.time
                )
            case "note":
                self._recording.history.record_note(
                    name, event.id, event.time, check_note(event.body.get("text"))
                )
            case "correction":
                self.corrector.take(name, event)
            case "alert":
                self._recording.history.record_alerts(event.body, event.time)
                self._keeper.add_alerts(Report.parse(event.body).alerts)
            case _:
                raise FrameError(f"this unlap knows no event {event.kind!r:.40}; upgrade")
        self._consumer.finish([delivery], writes=writes)


def amounts_event(cycle: StoredCycle, recorded: Recorded) -> Event:
    """Make the event that tells the alerter a cycle's gas and amounts."""
    amounts = [
        {"name": name, "quantity": quantity, "unit": unit}
        | {"value": point.value, "sigma": point.sigma, "status": point.status, "flag": point.flag}
        for name, quantity, unit, point in recorded.points
        if name
    ]
    body = {"run": cycle.run, "cycle": cycle.number, "description": cycle.description, "gas": recorded.gas}
    body |= {"peaks": recorded.peaks, "injected": recorded.sampled} if recorded.peaks else {}
    body["checks"] = [ReportedCheck.of(check, cycle.time).model_dump() for check in recorded.checks]
    return Event(
        cycle.instrument, "amounts", cycle.time, body | {"amounts": amounts}, f"{cycle.run}/{cycle.number}"
    )


def run(bus: Bus, service: str, stop: threading.Event, folder: Path) -> None:
    consumer = Consumer(bus, (Stream.RESULTS, Stream.EVENTS), service)
    with closing(Recording(folder)) as recording:
        recorder = Recorder(consumer, recording)
        with gauging([recorder.gauge]), closing(recorder.corrector):
            consume(
                consumer,
                recorder.take,
                stop,
                recorder.between_frames,
                Grouping(consumer, recorder.take_results),
            )
