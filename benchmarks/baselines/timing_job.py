"""Times the work that `speed.py` sends, in whichever release of unlap this process imports.

Questions and answers are plain data, so that any release can read and write them.
"""

import pickle
import sys
import time

import unlap


def peaks(spectrum: tuple):
    data = unlap.Spectrum(*spectrum)
    return lambda: unlap.find_peaks(data), lambda found: (found.tof_us, found.sigma_ns)


def ions(instrument: dict, cycle: list[tuple[dict, tuple | dict]]):
    """Each acquisition of the cycle is a spectrum's arguments, or the columns of a list of peaks."""
    known = unlap.Instrument(**instrument)
    acquisitions = [
        unlap.Acquisition(
            unlap.Condition(**condition),
            unlap.Peaks(**data) if isinstance(data, dict) else unlap.Spectrum(*data),
        )
        for condition, data in cycle
    ]

    def validated(result):
        return [
            (ion.mz, tuple((p.tof_us, p.lap) for p in ion.peaks if not (p.shared or p.dead_zone)))
            for ion in result.ions
            if ion.status == "validated"
        ]

    return lambda: unlap.assign(acquisitions, known), validated


if __name__ == "__main__":
    while sys.stdin.buffer.peek(1):
        kind, arguments, repeats = pickle.load(sys.stdin.buffer)
        (work, summary), times_s = {"peaks": peaks, "ions": ions}[kind](*arguments), []
        for _ in range(repeats):
            start = time.process_time()
            result = work()
            times_s.append(time.process_time() - start)
        pickle.dump((min(times_s), summary(result)), sys.stdout.buffer)
        sys.stdout.flush()
