"""Assignments: a cycle's ions, and the evidence for each."""

from unlap_dashboard import parts
from unlap_dashboard.ion_table import download, filters, ion_table
from unlap_dashboard.markup import join
from unlap_dashboard.shown import Shown
from unlap_dashboard.views.base import Blocks
from unlap_dashboard.views.cycle import CycleView


class AssignmentsView(CycleView):
    path, title = "assignments", "Assignments"

    def draw(self, shown: Shown) -> Blocks:
        return {
            "controls": parts.bar(self.stepper(), filters(self.tab)),
            "top": join(self.notices(shown), ion_table(self.tab, shown)),
        }

    def act(self, action: str, fields: dict[str, str]) -> None:
        if action == "csv" and self.shown is not None:
            download(self.tab, self.shown, f"{self.tab.instrument}-cycle-{self.shown.header.cycle}.csv")
        else:
            super().act(action, fields)
