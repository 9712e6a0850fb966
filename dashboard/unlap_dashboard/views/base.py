"""Defines what every view is. See docs/developers/views.md."""

from typing import ClassVar

from markupsafe import Markup
from panel.viewable import Viewable

from unlap.config.instrument import Instrument
from unlap.live.alerts.record import Alert
from unlap_dashboard.components import parts
from unlap_dashboard.components.faults import switch_fault
from unlap_dashboard.components.formatting import sentence
from unlap_dashboard.components.marking import send_marking
from unlap_dashboard.components.markup import tag
from unlap_dashboard.components.supply import bridges
from unlap_dashboard.server.health import is_catching_up, is_warming_up
from unlap_dashboard.server.tab import Tab

Blocks = dict[str, Markup]

GROUPS = ("Spectra", "Results", "Tools", "Running")
"""These are the parts of the menu, in order."""


class View:
    """A view is one page of the dashboard, in one browser tab.

    `shares` are the keys of the state that go along to another view that shares them. `columns` gives the
    relative widths of the main and the side column of figures, if there is a side column.
    """

    path: ClassVar[str]
    title: ClassVar[str]
    group: ClassVar[str] = "Results"
    of_instrument: ClassVar[bool] = True
    shares: ClassVar[tuple[str, ...]] = ()
    columns: ClassVar[tuple[int, int] | None] = None

    def __init__(self, tab: Tab) -> None:
        self.tab = tab

    @staticmethod
    def applies_to(instrument: Instrument) -> bool:
        """Tell whether the menu lists the view for this instrument."""
        return True

    @classmethod
    def is_listed(cls, tab: Tab) -> bool:
        """Tell whether the menu lists the view. One that only some instruments have waits for a cycle."""
        return cls.applies_to(tab.live.latest.instrument) if tab.live else cls.applies_to is View.applies_to

    def alerts(self) -> list[Alert]:
        """Return the alerts that get a banner: by default the instrument's open ones."""
        return self.tab.snapshot.firing(self.tab.instrument) if self.of_instrument else []

    def render(self) -> Blocks:
        """Draw the figures, and return the HTML of the blocks `controls`, `top` and `bottom`.

        This runs on the event loop about once a second. Whatever is slow goes through `Tab.latest_result`.
        """
        raise NotImplementedError

    def widgets(self) -> Viewable | None:
        """Return Panel objects to place below the controls. This is called once, and `render` leaves them."""
        return None

    def act(self, action: str, fields: dict[str, str]) -> None:
        """Do what a button or a form asks. An `UnlapError` is shown to the user."""
        if action == "unzoom":
            self.tab.canvas.unzoom()
        elif action == "fault":
            switch_fault(self.tab, fields)
        elif action == "mark":
            send_marking(self.tab, fields)

    def is_stale(self) -> bool:
        tab, live = self.tab, self.tab.live if self.of_instrument else None
        is_old = live is not None and live.is_stale(tab.now)
        return bool(tab.snapshot.trouble) or (
            is_old and not is_catching_up(tab.snapshot, tab.instrument, tab.now)
        )

    def close(self) -> None:
        """Free what the view holds outside its tab."""

    def unzoom_button(self) -> Markup:
        """Build the button that undoes a zoom. With none it keeps its room, so that nothing moves."""
        return parts.button("Reset zoom", "unzoom", "" if self.tab.canvas.is_zoomed else ".unseen")

    def waiting(self) -> Blocks:
        """Say why there is no cycle to show."""
        name, names = self.tab.instrument, self.tab.snapshot.names
        if is_warming_up(self.tab.snapshot, name, self.tab.now):
            return {"top": parts.empty("Warming up", "The first cycle shows here as soon as it is judged.")}
        if self.of_instrument and names and name not in names:
            return {
                "top": parts.empty(f"No instrument is named {name}", "Choose another, or start its bridge.")
            }
        if (file := self.tab.backend.setup_file) is not None and not file.exists():
            return {"top": parts.empty("No instrument is set up yet", tag("a", "Set one up", href="/setup"))}
        system = tag("a", "System", href=self.tab.link("system"))
        if running := bridges(self.tab.snapshot.status, name or None):
            state = next((f"it reports: {one.trouble}" for one in running if one.trouble), None)
            text = sentence(f"the bridge is running, but {state or 'no cycle has come through yet'}")
            return {"top": parts.empty("Waiting for the first cycle", text, " See ", system, ".")}
        advice = ("Start a bridge, or send files with ", tag("code", "unlap replay"), ". If one is running, ")
        return {
            "top": parts.empty("Waiting for the first cycle", advice, system, " shows where its frames are.")
        }
