"""Measures a service's stores and their disks, for its heartbeat."""

import math
import os
import shutil
import socket
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np

from unlap.live.disks import DAY_S, DiskReading, Store
from unlap.model.errors import UnlapError
from unlap.model.files import as_text
from unlap_services.heartbeat import heartbeat_figures, repeating

_EVERY_S = 2.0
_WINDOW_S = 3 * DAY_S  # of a trend, so that each third holds a day and a night
_SAMPLES = 200  # a new sample is kept once the window has grown by one part in so many
# The shortest watch for a store's own trend, and for the disk's, on which files also come and go.
_STORE_S, _DISK_S = 15.0, 3 * 3600.0


class Gauge:
    """Follows one store. `limit_bytes` and `limit_days` are its bounds, and may be changed at any time."""

    def __init__(
        self,
        kind: str,
        instrument: str | None,
        folder: Path,
        measure: Callable[[], int],
        limit_bytes: float = math.inf,
        limit_days: float = math.inf,
    ) -> None:
        self._kind, self._instrument, self._folder = kind, instrument, folder.resolve()
        self._measure, self.limit_bytes, self.limit_days = measure, limit_bytes, limit_days
        self._samples: deque[tuple[float, int, int]] = deque()  # of the time, the size and the free bytes

    def read(self, now: float) -> DiskReading:
        usage, samples = shutil.disk_usage(self._folder), self._samples
        newest = now, self._measure(), usage.free
        while samples and now - samples[0][0] > _WINDOW_S:
            samples.popleft()
        times, sizes, free = np.array([*samples, newest]).T
        watched_s = now - float(times[0])
        if not samples or now - samples[-1][0] >= watched_s / _SAMPLES:
            samples.append(newest)

        def per_day(values: np.ndarray) -> list[float]:
            """Return the rates in the thirds of the window, lowest first. One step shows in only one."""
            steps = np.diff(np.interp(np.linspace(times[0], now, 4), times, values))
            return sorted(max(float(step), 0.0) * 3 * DAY_S / watched_s for step in steps)

        rate = None
        if watched_s >= _STORE_S:  # a spool that has emptied again has not grown
            rate = min(per_day(sizes)[1], max(float(sizes[-1] - sizes[0]), 0.0) * DAY_S / watched_s)
        limit = min(self.limit_bytes, rate * self.limit_days if rate else math.inf)
        bound = limit if math.isfinite(limit) else None
        store = Store(self._kind, self._instrument, as_text(self._folder), newest[1], rate, bound)
        mount = next(path for path in (self._folder, *self._folder.parents) if os.path.ismount(path))
        lost = per_day(-free)[0] if watched_s >= _DISK_S else 0.0
        return DiskReading(
            store, socket.gethostname(), as_text(mount), usage.total, usage.free, lost, watched_s
        )


@contextmanager
def gauging(gauges: Sequence[Gauge]) -> Iterator[None]:
    """Keep the heartbeat's readings fresh, from a thread of their own, since a network's disk may hang."""

    def read_all() -> None:
        readings = []
        for gauge in gauges:
            with suppress(OSError, UnlapError):  # whoever writes there reports that
                readings.append(asdict(gauge.read(time.monotonic())))
        heartbeat_figures.facts["disks"] = readings

    with repeating(read_all, _EVERY_S):
        yield
    heartbeat_figures.facts.pop("disks", None)
