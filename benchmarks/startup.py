"""How soon `assign` gives its result after an installation, and how soon each --help returns."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import baseline_release
from command_tree import commands
from measure import report
from unlap_services.cli.main import app

UNLAP = "-m", "unlap_services"


def taken_s(*arguments: str, environment: dict[str, str] | None = None) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def time_assign(folder: Path) -> None:
    """Assign the three spectra of `unlap example air`, first with an empty cache and then again."""
    taken_s(*UNLAP, "compile")  # as an installation does
    taken_s(*UNLAP, "example", "air", "--out", str(folder))
    files = [str(folder / f"{name}.csv") for name in "abc"]
    assign = *UNLAP, "assign", *files, "--instrument", "infitof", "--eject-us", "223.7,281.3,352.9"
    cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    now, before = os.environ | cache, baseline_release.environment() | cache
    first_s, first_before_s = (taken_s(*assign, environment=one) for one in (now, before))
    rounds = [
        (taken_s("-c", "import numba"), *(taken_s(*assign, environment=one) for one in (now, before)))
        for _ in range(5)
    ]
    numba_s, later_s, later_before_s = map(median, zip(*rounds, strict=True))
    report("the first assign", f"{first_s:.2f} s", "10 s", first_s < 10)
    report("a later one", f"{later_s:.2f} s", "0.5 s more than importing numba", later_s <= numba_s + 0.5)
    report("  importing numba", f"{numba_s:.2f} s")
    report(f"  {baseline_release.COMMIT}", f"{first_before_s:.1f} s, and later {later_before_s:.2f} s")


def time_help() -> None:
    # The median of three rounds, so that a busy moment of the machine is not blamed on one command.
    rounds = [{words: taken_s(*UNLAP, *words, "--help") for words in commands(app)} for _ in range(3)]
    times = {words: median(one[words] for one in rounds) for words in commands(app)}
    words, slowest = max(times.items(), key=lambda item: item[1])
    case = f"--help, the slowest of {len(times)}: unlap {' '.join(words)}"
    report(case, f"{slowest:.2f} s (the fastest {min(times.values()):.2f} s)", "0.5 s", slowest < 0.5)
    report("  Python, doing nothing", f"{taken_s('-c', 'pass'):.2f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        time_assign(Path(scratch))
    if "assign" not in sys.argv:
        time_help()
