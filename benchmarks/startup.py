"""How soon each command's --help returns, beside Python doing nothing."""

import subprocess
import sys
import time
from statistics import median

from command_tree import commands
from measure import report
from unlap_services.cli.main import app


def taken_s(*arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


if __name__ == "__main__":
    # The median of three rounds, so that a busy moment of the machine is not blamed on one command.
    rounds = [
        {words: taken_s("-m", "unlap_services", *words, "--help") for words in commands(app)}
        for _ in range(3)
    ]
    times = {words: median(one[words] for one in rounds) for words in commands(app)}
    words, slowest = max(times.items(), key=lambda item: item[1])
    case = f"--help, the slowest of {len(times)}: unlap {' '.join(words)}"
    report(case, f"{slowest:.2f} s (the fastest {min(times.values()):.2f} s)", "0.5 s", slowest < 0.5)
    report("  Python, doing nothing", f"{taken_s('-c', 'pass'):.2f} s")
