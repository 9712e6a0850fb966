"""The inverse transform beside FFT routes and fht-cpu, and records through the real services."""

import tempfile
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy import fft
from scipy.signal import max_len_seq

import unlap
from electronics import CURVES, compressed, rippled
from measure import report, seconds
from rig import WORKERS, Server, Services
from unlap.decoding.hadamard.transform import Inverse
from unlap.live.bus.client import Bus
from unlap.live.bus.keys import Stream
from unlap.model.notes import note_keys
from unlap.model.sequence import GateSequence, from_taps, from_text
from unlap.simulate.records import GateFault, expected_record, transmission
from unlap_services.bridge.publish import Publisher, SourceCycle

INSTRUMENT_HZ = 1526
RECORDS_TO_A_FRAME = 256
RUN_S = 20


def microseconds(work: Callable[[], object], calls: int = 200) -> float:
    return seconds(lambda: [work() is None for _ in range(calls)]) / calls * 1e6


def fft_routes(sequence: GateSequence, record: np.ndarray) -> dict[str, Callable[[], np.ndarray]]:
    """Each with its kernel's transform worked out beforehand."""
    size, signs = len(sequence), (2.0 * sequence.open - 1) * 2 / (len(sequence) + 1)
    direct, padded = np.conj(fft.rfft(signs)), 2 * size + 2
    wrapped = fft.rfft(np.concatenate((signs[-np.arange(size)], np.zeros(3), signs[:0:-1])))
    return {
        "at 8191": lambda: fft.irfft(fft.rfft(record) * direct, size),
        "padded to 16384": lambda: fft.irfft(fft.rfft(record, padded) * wrapped)[:size],
    }


def transform() -> None:
    sequence = from_taps((13, 12, 11, 8))
    record, inverse = np.random.default_rng(1).poisson(100, len(sequence)).astype(float), Inverse(sequence)
    ours_us = microseconds(partial(inverse, record))
    report("inverse of 8191 bins", f"{ours_us:.1f} us")
    routes = fft_routes(sequence, record)
    for name, route in routes.items():
        assert np.allclose(route(), inverse(record))
        taken_us = microseconds(route, 20)
        report(
            f"  scipy.fft, {name}",
            f"{taken_us:.0f} us, {taken_us / ours_us:.1f} times ours",
            "10",
            taken_us >= 10 * ours_us,
        )
    import fht_cpu

    slots, masks, work = inverse._slot_of.astype(np.intp), inverse._mask_of.astype(np.intp), np.zeros(8192)

    def with_fht_cpu() -> np.ndarray:
        np.take(record, slots, out=work, mode="wrap")
        work[0] = 0
        return fht_cpu.fht(work).take(masks) * (-2 / 8192)

    assert np.allclose(with_fht_cpu(), inverse(record))
    taken_us = microseconds(with_fht_cpu)
    report(
        "  fht-cpu with NumPy permutations", f"{taken_us:.1f} us", "no faster than ours", taken_us >= ours_us
    )
    for bits in (10, 13, 16, 18, 20):
        sequence = from_text("".join(map(str, max_len_seq(bits)[0])))
        work_of = partial(Inverse(sequence), np.ones(len(sequence)))
        taken_us = microseconds(work_of, 2 ** max(17 - bits, 0))
        report(
            f"  {bits} bits",
            f"{taken_us:.1f} us, {taken_us * 1e3 / len(sequence) / bits:.2f} ns per n log2 n",
        )


def behind_electronics(runs: int = 20) -> None:
    """Draw five flight times and each fault's size at random. The gate opens slowly in all."""
    instrument, rng = unlap.load_instrument("ht-tof"), np.random.default_rng(1)
    gate = transmission(instrument.hadamard, 2, GateFault(opening_ns=12))
    areas = np.array([20000, 6000, 1300, 200, 70.0])
    faults: dict[str, Callable[[unlap.Spectrum], unlap.Spectrum]] = {
        "ripple": lambda record: rippled(record, rng.uniform(0.01, 0.1), 10 ** rng.uniform(0.7, 3)),
        "compressed": lambda record: compressed(record, rng.uniform(0.05, 0.35), rng.choice([*CURVES])),
    }
    for codes in ([], ["ripple"], ["compressed"], [*faults]):
        ghosts, noted, pulls = 0, 0, []
        for _ in range(runs):
            tof_us = rng.permutation(np.arange(5) * 50 + rng.uniform(30, 75, 5))
            record = unlap.Spectrum(
                0, 40, rng.poisson(expected_record(gate, 40, tof_us, areas, np.full(5, 120)) + 3)
            )
            clean = unlap.decode_hadamard(record, instrument).peaks
            for code in codes:
                record = faults[code](record)
            peaks = unlap.decode_hadamard(record, instrument).peaks
            is_real = np.abs(peaks.tof_us[:, None] - tof_us).min(axis=1) < 0.08
            nearest = np.abs(peaks.tof_us[:, None] - clean.tof_us).argmin(axis=1)
            ghosts += int(np.sum(~is_real))
            pulls += [*(np.abs(peaks.intensity - clean.intensity[nearest]) / peaks.intensity_sigma)[is_real]]
            noted += set(note_keys(peaks.notes)["note_codes"]) == set(codes)
        result = (
            f"{len(pulls)} of {runs * 5} peaks, {ghosts} ghosts, {np.mean(np.less(pulls, 3)):.0%} of the "
            f"areas within 3 sigma of those with no fault; the right notes in {noted} of {runs}"
        )
        is_met = (len(pulls), ghosts) == (runs * 5, 0)
        report(f"decoding behind {', '.join(codes) or 'no fault'}", result, "all, no ghost", is_met)


def stream(bus: Bus, publisher: Publisher, rate_hz: float | None) -> tuple[float, int]:
    """Records decoded a second, and the frames still waiting at the end.

    With no rate, as many as it takes.
    """
    instrument, rng = unlap.load_instrument("ht-tof"), np.random.default_rng(1)
    gate = transmission(instrument.hadamard, 2, GateFault(opening_ns=12))
    expected = expected_record(gate, 40, np.array([88.06, 118.9]), np.array([0.2, 3]), np.array([100, 120]))
    counts = rng.poisson(np.tile(expected, RECORDS_TO_A_FRAME)).astype(np.uint8)

    def send() -> None:
        publisher.publish(
            SourceCycle([unlap.Acquisition(unlap.Condition(name="all"), unlap.Spectrum(0, 40, counts))])
        )

    def waiting() -> int:
        return bus.backlog(instrument.name)[Stream.RAW]

    send()
    while waiting():
        time.sleep(0.05)
    began, sent = time.monotonic(), 0
    while (now := time.monotonic() - began) < RUN_S:
        if (waiting() < 3) if rate_hz is None else (sent * RECORDS_TO_A_FRAME <= now * rate_hz):
            send()
            sent += 1
        else:
            time.sleep(0.005)
    left = waiting()
    return (sent - left) * RECORDS_TO_A_FRAME / (time.monotonic() - began), left


def services(persist: bool) -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        Server("valkey", Path(folder), persist=persist) as server,
        Services(Path(folder), server.url) as workers,
        Publisher(server.bus, unlap.load_instrument("ht-tof"), threading.Event(), "replay") as publisher,
    ):
        workers.start_all(*WORKERS)
        case = f"16382-bin records, persistence {'on' if persist else 'off'}"
        _, left = stream(server.bus, publisher, INSTRUMENT_HZ)
        report(f"{case}, at 1526/s", f"{left} frames waiting after {RUN_S} s", "no backlog", left <= 2)
        rate, _ = stream(server.bus, publisher, None)
        report(f"{case}, flat out", f"{rate:.0f} records/s", "6000", rate >= 6000)


if __name__ == "__main__":
    transform()
    behind_electronics()
    services(persist=False)
    services(persist=True)
