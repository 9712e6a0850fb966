"""How soon `unlap demo` shows its gases validated, and how much memory all its processes hold."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request

import psutil

from measure import report

GASES = {"CO2+", "N2O+", "CH4+"}


def validated(port: int) -> set[str]:
    try:
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/api/assignments", timeout=5) as response:
            return {ion["formula"] for ion in json.load(response)["ions"] if ion["status"] == "validated"}
    except OSError:
        return set()


def start(case: str, cache: str) -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "unlap_services", "demo", "--no-browser", "--port", str(port)]
    began = time.monotonic()
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, env=os.environ | {"NUMBA_CACHE_DIR": cache}
    ) as demo:
        try:
            while not validated(port) >= GASES and time.monotonic() - began < 120:
                time.sleep(0.1)
            taken_s = time.monotonic() - began
            time.sleep(20)
            launcher = psutil.Process(demo.pid)
            held_mb = (
                sum(one.memory_info().rss for one in (launcher, *launcher.children(recursive=True))) / 1e6
            )
        finally:
            demo.terminate()
    report(
        case,
        f"validated after {taken_s:.1f} s, {held_mb:.0f} MB",
        "20 s, 1.5 GB",
        taken_s <= 20 and held_mb <= 1500,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        start("first start, which compiles the kernels", folder)
        start("later starts", folder)
