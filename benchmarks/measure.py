"""Timing and reporting, for all benchmarks."""

import resource
import statistics
import sys
import time
from collections.abc import Callable


def seconds(work: Callable[[], object], at_least_s: float = 1.0) -> float:
    """The median time of a call, after one that warms the caches."""
    work()
    times: list[float] = []
    while sum(times) < at_least_s or len(times) < 3:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_memory_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def report(case: str, result: str, target: str = "", met: bool | None = None) -> None:
    verdict = "" if met is None else f"  [{'met' if met else 'MISSED'}: {target}]"
    print(f"{case:58} {result}{verdict}", flush=True)
