"""The recorder's groups: they change no outcome, wait for the disk, and survive a bad cycle."""

import math
import sqlite3
import threading
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from site_records import MIDNIGHT, lab, points_of, settle, stated
from unlap.live.bus import scripts
from unlap.live.bus.consumer import Consumer
from unlap.live.bus.dead import dead_letters
from unlap.live.bus.frames import AcquisitionFrame, Header, ResultFrame, encode
from unlap.live.bus.keys import Stream, receipt
from unlap.live.history.reader import HistoryReader
from unlap.live.recording.recording import Recording
from unlap_services import worker
from unlap_services.grouping import Grouping
from unlap_services.recorder import Recorder

SITE = {
    "standard": {"amounts": {"CO2+": "600 ppm"}, "internal": "Ar+", "every_s": 300, "length_s": 50},
    "chamber": {"volume_l": 2, "area_m2": 0.05, "every_s": 300, "offset_s": 100, "length_s": 150}
    | {"fluxes": {"CO2+": "umol/m2/s"}},
}


def cycles(name, count):
    instrument, rng = lab(name=name, **SITE), np.random.default_rng(1)
    areas = ({"CO2+": rng.poisson(1e5 + 1e3 * (n % 30)), "Ar+": rng.poisson(1e6)} for n in range(count))
    return [stated(instrument, n, MIDNIGHT + 10 * n, one) for n, one in enumerate(areas)]


def send(bus, made):
    bus.publish(made[0][1], made[0][0].description, [])
    for cycle, _, decoded in made:
        names = {"instrument": cycle.instrument, "run": cycle.run, "description": cycle.description}
        header = Header(cycle=cycle.number, time=cycle.time, **names)
        members = tuple(AcquisitionFrame(header, one, 1, peaks=peaks) for one, peaks, _ in decoded)
        bus.write(
            cycle.instrument,
            scripts.add(Stream.RESULTS, encode(ResultFrame(header, True, members, cycle.result))),
        )


def work_off(bus, recording):
    consumer, stop = Consumer(bus, (Stream.RESULTS, Stream.EVENTS), "recorder:1"), threading.Event()
    recorder = Recorder(consumer, recording)

    def stop_when_done():
        if not any(bus.waiting(name)[stream] for name in bus.instruments() for stream in consumer.streams):
            stop.set()

    worker.consume(consumer, recorder.take, stop, stop_when_done, Grouping(consumer, recorder.take_results))


def test_a_group_gives_the_points_and_the_fluxes_of_single_cycles(tmp_path):
    made = cycles("lab", 70)
    made = [*made[:20], *made[25:], *made[20:25], made[3]]  # some come late, and one twice
    outcomes = []
    for size in (1, 32):
        (folder := tmp_path / str(size)).mkdir()
        with closing(Recording(folder)) as recording:
            told = [
                one
                for at in range(0, len(made), size)
                for one in recording.record_group(made[at : at + size])
            ]
            settle(recording)
        said = [
            one and (one.gas, [(point.quantity, point.point.time) for point in one.points]) for one in told
        ]
        outcomes.append([said, *(points_of(folder, "CO2+", what) for what in ("concentration", "flux"))])
    assert outcomes[0] == outcomes[1]
    assert [len(points) for points in outcomes[1][1:]] == [70, 2]


def test_a_bad_cycle_goes_to_the_dead_letters_and_spoils_no_group(valkey, tmp_path, monkeypatch):
    made = cycles("lab", 40)
    cycle, *rest = made[17]
    made[17] = replace(cycle, result=replace(cycle.result, fdr=math.nan)), *rest  # fails amid the writing
    send(valkey, made[:30])
    valkey.write("lab", scripts.add(Stream.RESULTS, b"no frame"))
    send(valkey, made[30:])
    send(valkey, cycles("other", 40))
    with closing(Recording(tmp_path)) as recording:
        sizes, record = [], recording.record_group
        monkeypatch.setattr(
            recording, "record_group", lambda group: sizes.append(len(group)) or record(group)
        )
        work_off(valkey, recording)
        assert [(lost.first, lost.last) for lost in recording.history.losses("lab")] == [(17, 17)]
    assert [one[:2] for one in HistoryReader(tmp_path).instruments()] == [("lab", 39), ("other", 40)]
    assert (len(dead_letters(valkey, "lab")), len(points_of(tmp_path, "CO2+", "concentration"))) == (2, 39)
    assert max(sizes) > 10


@pytest.mark.parametrize("failures", [0, 1])
def test_no_receipt_comes_before_its_cycle_is_committed(valkey, tmp_path, monkeypatch, failures):
    send(valkey, cycles("lab", 20))
    finish, seen, errors = Consumer.finish, [], [sqlite3.OperationalError("disk I/O error")] * failures

    def watched(self, deliveries, **options):
        seen.extend(deliveries)
        assert HistoryReader(tmp_path).instruments()[0][1] >= len(seen)
        return finish(self, deliveries, **options)

    with closing(Recording(tmp_path)) as recording:
        count_size = recording.history.count_size

        def failing(cycle, *rest):
            if cycle.number == 10 and errors:
                raise errors.pop()
            count_size(cycle, *rest)

        monkeypatch.setattr(recording.history, "count_size", failing)
        monkeypatch.setattr(Consumer, "finish", watched)
        monkeypatch.setattr(worker, "RETRY_S", 0)
        work_off(valkey, recording)
    assert all(valkey.remembers("lab", "settled", [receipt("r", n) for n in range(20)]))
    assert (len(seen), len(points_of(tmp_path, "CO2+", "concentration")), errors) == (20, 20, [])
