"""Runs the command with the manual's example view in the menu, and prints when its widgets are freed."""

import re
import weakref
from pathlib import Path

from unlap_dashboard.views import menu
from unlap_services.cli.main import main

page = (Path(__file__).parents[2] / "docs/developers/views.md").read_text(encoding="utf-8")
example = {}
exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], example)


class WatchedView(example["LogbookView"]):
    def widgets(self):
        layout = super().widgets()
        for thing in (self, layout, *layout):
            weakref.finalize(thing, print, f"freed {type(thing).__name__}", flush=True)
        return layout


menu.VIEWS += (WatchedView,)
main()
