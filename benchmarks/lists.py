"""A 2 GB binary list file: speed and memory, beside NumPy alone on a layout that it is told."""

import tempfile
import time
from pathlib import Path

import numpy as np

import unlap
from measure import peak_memory_mb, report

HEADER = (
    b"[MPA4A] 1\nmpafmt=3\n[CHN1]\nrange=1048576\nactive=1\nbitshift=0\ncalfact=0.1\ntime_patch=5b\n[DATA]\n"
)
PART, PARTS = 250_000, 1000


def write(path: Path) -> None:
    ticks = np.random.default_rng(1).normal(500_000, 50_000, PART).astype(np.uint64)
    sweeps = np.arange(PART, dtype=np.uint64) // 4 + 1
    with path.open("wb") as file:
        file.write(HEADER)
        for _ in range(PARTS):
            file.write((1 | ticks << 4 | sweeps << 32).tobytes())


def by_unlap(path: Path) -> float:
    spectrum = unlap.read(path)
    assert isinstance(spectrum, unlap.Spectrum)
    return float(spectrum.values.sum())


def by_numpy(path: Path) -> float:
    counts = np.zeros(2**20)
    with path.open("rb") as file:
        file.seek(len(HEADER))
        while (words := np.fromfile(file, "<i8", 2**20)).size:
            counts += np.bincount(words[words & 7 == 1] >> 4 & 2**28 - 1, minlength=counts.size)
    return float(counts.sum())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "long.lst")
        for name, method in (("unlap", by_unlap), ("  NumPy, one pass and no checks", by_numpy)):
            start = time.perf_counter()
            events = method(path)
            rate, memory = events / (time.perf_counter() - start) / 1e6, peak_memory_mb()
            assert events == PART * PARTS
            if method is by_unlap:
                result = f"{rate:.0f} million events/s, {memory:.0f} MB"
                report(name, result, "20 million/s in under 300 MB", rate >= 20 and memory < 300)
            else:
                report(name, f"{rate:.0f} million events/s")
