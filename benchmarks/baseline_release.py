"""Runs code of an earlier release, so that a figure can stand beside that release's in the same run."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

COMMIT = "f514a38"  # release 0.1.0
ROOT = Path(__file__).parent.parent


def checkout() -> Path:
    """Return a folder with the release's files. It is kept, so that its kernels compile only once."""
    folder = ROOT / ".venv" / "releases" / COMMIT
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, check=True, capture_output=True)
        unpacked = Path(tempfile.mkdtemp(dir=folder.parent))
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(unpacked, filter="data")
        unpacked.rename(folder)
    return folder


def environment() -> dict[str, str]:
    """Return the variables under which Python imports the release in place of this checkout."""
    packages = [str(checkout() / name) for name in ("shared", "services", "dashboard", "tests")]
    return os.environ | {"PYTHONPATH": os.pathsep.join(packages)}


def run(*arguments: str | Path) -> str:
    """Run Python with the release on its path, and return what it prints."""
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment(), check=True, stdout=subprocess.PIPE, text=True).stdout
