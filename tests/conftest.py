import os
from pathlib import Path

import pytest

REFERENCE = Path(__file__).resolve().parents[2] / "shared"


def skip_unless(present, reason):
    """In CI nothing may be skipped: what is missing there is a failure."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def reference():
    """The measured files and cases, which are not ours to ship."""
    skip_unless((REFERENCE / "cases").is_dir(), "the reference data is not in ../shared")
    return REFERENCE
