"""Runs the named benchmarks, or all, one after another, each in a process of its own on one thread."""

import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
HELPERS = ("run", "measure", "baseline_release", "forked", "line")
_PATHS = filter(None, [str(HERE.parent / "tests"), os.environ.get("PYTHONPATH")])  # for the tests' rig
ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(_PATHS)}


def main() -> None:
    known = sorted(path.stem for path in HERE.glob("*.py") if path.stem not in HELPERS)
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"no benchmark is named {', '.join(unknown)}; there are {', '.join(known)}")
    for name in sys.argv[1:] or known:
        print(f"\n## {name}", flush=True)
        subprocess.run([sys.executable, HERE / f"{name}.py"], check=True, env=os.environ | ENVIRONMENT)


if __name__ == "__main__":
    main()
