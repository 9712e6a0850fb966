"""How soon `unlap demo` has recorded a live cycle, and its memory, beside the first release."""

import json
import os
import subprocess
import sys
import tempfile
import time
import urllib.request

import psutil

import baseline_release
from measure import report
from rig import free_port, wait_for
from unlap_services.launcher.demo_history import RUN

UNLAP = [sys.executable, "-m", "unlap_services"]


def is_live(port: int) -> bool:
    """Whether the latest recorded cycle is a live one, and has validated ions."""
    try:
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/api/assignments", timeout=5) as response:
            cycle = json.load(response)
    except OSError:
        return False
    return cycle["run"] != RUN and any(ion["status"] == "validated" for ion in cycle["ions"])


def start(environment: dict[str, str], cache: str) -> tuple[float, float, float]:
    """The seconds until a live cycle, and the RSS and PSS of all processes in MB, ten seconds later."""
    port, began = free_port(), time.monotonic()
    command = [*UNLAP, "demo", "--no-browser", "--port", str(port)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=environment | {"NUMBA_CACHE_DIR": cache}, **quiet) as demo:
        try:
            wait_for(lambda: is_live(port) or time.sleep(0.2), "a live cycle", 300)
            live_s = time.monotonic() - began
            time.sleep(10)
            launcher = psutil.Process(demo.pid)
            held = [one.memory_full_info() for one in (launcher, *launcher.children(recursive=True))]
        finally:
            demo.terminate()
    return live_s, sum(one.rss for one in held) / 1e6, sum(one.pss for one in held) / 1e6


if __name__ == "__main__":
    subprocess.run([*UNLAP, "compile"], check=True, capture_output=True)  # as an installation does
    with tempfile.TemporaryDirectory() as empty:
        live_s, rss_mb, pss_mb = start(dict(os.environ), empty)
        report("the first live cycle, with an empty cache", f"{live_s:.1f} s", "12 s", live_s <= 12)
        report("memory, summed RSS", f"{rss_mb:.0f} MB", "700 MB", rss_mb <= 700)
        report("memory, summed PSS", f"{pss_mb:.0f} MB", "700 MB", pss_mb <= 700)
        for case in ("first start", "later start"):
            live_s, rss_mb, pss_mb = start(baseline_release.environment(), empty)
            figures = f"{live_s:.1f} s, RSS {rss_mb:.0f} MB, PSS {pss_mb:.0f} MB"
            report(f"  {baseline_release.COMMIT}, {case}", figures)
