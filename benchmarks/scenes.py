"""How much of one core each demo takes: the CPU time of all its processes for a cycle, against its period."""

import json
import subprocess
import sys
import time
import urllib.request
from collections import Counter
from datetime import datetime

import psutil

from measure import report
from rig import UNLAP, free_port, wait_for
from unlap.simulate.scenes import _SCENES
from unlap_services.bridge.simulation import PERIOD_S
from unlap_services.launcher.demo_history import RUN

WARM_CYCLES, CYCLES = 3, 6


def newest(port: int) -> tuple[int, float]:
    """Return the number and the time of the newest live cycle that has a result."""
    try:
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/api/assignments", timeout=5) as response:
            cycle = json.load(response)
    except OSError:
        return -1, 0.0
    if cycle["run"] == RUN:
        return -1, 0.0
    return cycle["cycle"], datetime.fromisoformat(cycle["time"]).timestamp()


def cpu_s(launcher: psutil.Process) -> Counter[int]:
    return Counter(
        {one.pid: sum(one.cpu_times()[:2]) for one in (launcher, *launcher.children(recursive=True))}
    )


def measure(scene: str) -> None:
    port = free_port()
    command = [*UNLAP, "demo", scene, "--no-browser", "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as demo:
        try:
            launcher = psutil.Process(demo.pid)
            wait_for(lambda: newest(port)[0] >= WARM_CYCLES, "live cycles")
            wait_for(lambda: time.time() - newest(port)[1] < WARM_CYCLES * PERIOD_S, "the demo to catch up")
            (first, _), before = newest(port), cpu_s(launcher)
            time.sleep(CYCLES * PERIOD_S)
            (last, _), used = newest(port), cpu_s(launcher) - before
        finally:
            demo.terminate()
    each_s, busiest_s = (seconds / max(last - first, 1) for seconds in (used.total(), max(used.values())))
    result = f"{each_s:.2f} s of CPU for a cycle of {PERIOD_S:g} s, {busiest_s:.2f} s in the busiest process"
    report(scene, result, "one core", each_s < PERIOD_S)


if __name__ == "__main__":
    for name in sys.argv[1:] or _SCENES:
        measure(name)
