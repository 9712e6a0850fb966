import subprocess
import sys

import unlap
import unlap.api


def test_the_public_names_are_the_listed_ones():
    assert sorted(name for name in vars(unlap.api) if not name.startswith("_")) == sorted(unlap.__all__)


def test_the_library_loads_neither_redis_nor_panel():
    program = (
        "import sys; from unlap import *; print([m for m in ('redis', 'panel', 'bokeh') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"
