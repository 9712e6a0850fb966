"""Timing and reporting, for all benchmarks."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path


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
    """Linux only. getrusage would count the peak of the process that started this one."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def report(case: str, result: str, target: str = "", met: bool | None = None) -> None:
    verdict = "" if met is None else f"  [{'met' if met else 'MISSED'}: {target}]"
    print(f"{case:58} {result}{verdict}", flush=True)
