"""Fills the strip under the heading, whose height is fixed, with one banner for each thing that is wrong."""

from collections.abc import Iterator

from markupsafe import Markup

from unlap.live.alerts.record import Alert
from unlap_dashboard.components import parts
from unlap_dashboard.components.formatting import clock, duration, listed, prose, sentence
from unlap_dashboard.components.markup import Content, join, tag
from unlap_dashboard.components.supply import supply_banners
from unlap_dashboard.server.banner import LEADS, Banner
from unlap_dashboard.server.cycle_faults import Level
from unlap_dashboard.server.health import alert_line, alert_title, is_catching_up, is_warming_up
from unlap_dashboard.server.tab import Tab
from unlap_dashboard.views.base import View

_MOST = 8  # banners, of which all but the first are behind "More"
_URGENCY = ("bad", "doubt", "idle", "good")
_LATE_DATA = ("silent", "backlog", "spool", "trouble", "service", "bus", "files")
_LOST_IONS = ("no_signal", "calibration", "lock", "failed", "scale", "remark")
_EXPLAINS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(_LATE_DATA, ("stale",)),
    **dict.fromkeys(("no_signal", "calibration", "lock"), _LOST_IONS),
    **dict.fromkeys(("unknown", "absent"), ("failed",)),
    "drift": ("lock", "failed"),
    "failed": ("remark",),
}
"""A banner of each cause also stands for later ones of these causes."""


def banners(tab: Tab, view: View) -> Markup:
    """Build the strip. The view's own banners, in `tab.banners`, follow those of the system."""
    shown: list[Banner] = []
    for source in (_of_system, _of_alerts, _of_age, lambda tab, view: tab.banners):
        said = {cause for old in shown if old.cause for cause in (old.cause, *_EXPLAINS.get(old.cause, ()))}
        shown += [banner for banner in source(tab, view) if banner.cause not in said]
    shown = sorted(shown, key=lambda banner: _URGENCY.index(banner.level)) or [_all_is_well(tab, view)]
    return join(
        tag("div.banners", map(_banner, shown[:_MOST]), role="status"),
        tag(
            "button.plain.link",
            tag("span.more", f"{len(shown) - 1} more" if len(shown) > 1 else "More"),
            tag("span.less", "Less"),
            id="unfold",
            data_many=len(shown) > 1,
        ),
    )


def _banner(banner: Banner) -> Markup:
    mark = tag("b", parts.LEVEL_MARKS[banner.level], aria_hidden="true")
    words = tag("span.words", banner.lead and tag("b", sentence(banner.lead), " "), banner.text)
    return tag(
        f"p.notice.{banner.level}", mark, words, bool(banner.links) and tag("span.links", banner.links)
    )


def _of_system(tab: Tab, view: View) -> Iterator[Banner]:
    snapshot = tab.snapshot
    if snapshot.trouble:
        advice = " Start the bus, or check the dashboard's --redis. This page then carries on by itself."
        yield Banner("bad", "No new data can come", (sentence(snapshot.trouble), advice), "bus")
        return
    if "cycle" not in tab.state and is_warming_up(snapshot, tab.instrument, tab.now):
        text = (
            "The services have just started. That takes a few seconds, or a minute if they have to compile "
            "their methods. Cycles wait meanwhile, and this page carries on by itself."
        )
        yield Banner("idle", "The system is warming up", text, "stale")
    elif missing := snapshot.status.missing if snapshot.status else []:
        lead = f"The {listed(missing)} {'is' if len(missing) == 1 else 'are'} not running"
        command = tag("code", f"unlap run {missing[0]}")
        text = "Cycles wait on the bus meanwhile. Read the log, and start "
        which = "it" if len(missing) == 1 else "each, as"
        level: Level = "bad" if any(alert.kind == "service" for alert in snapshot.firing()) else "doubt"
        yield Banner(level, lead, (text, which, " with ", command, "."), "service")
    yield from supply_banners(snapshot.status, tab.instrument if view.of_instrument else None)
    for name, error in snapshot.status.settings_errors.items() if snapshot.status else ():
        if error and (name == tab.instrument or not view.of_instrument):
            advice = ". The ones from before still hold. Mend the file and save it again."
            yield Banner(
                "doubt", f"The saved settings of {name} are not in force", error.rstrip(".") + advice
            )


def _of_alerts(tab: Tab, view: View) -> Iterator[Banner]:
    for alert in view.alerts():
        seen = alert.acknowledged_time is not None
        state = " (over)" if alert.state == "resolved" else " (acknowledged)" if seen else ""
        here = (alert.run, str(alert.cycle)) == (tab.state.get("run"), tab.state.get("cycle"))
        links = (
            not here and alert.cycle is not None and cycle_link(tab, alert, "Open its cycle"),
            tag("a", "See Alerts", href=tab.link("alerts")),
        )
        title = LEADS.get(alert.kind) or alert_title(alert)
        text = prose(f"{alert_line(alert, 'Seen')} {alert_line(alert, 'Try')}".strip())
        yield Banner("doubt" if state else "bad", title + state, text, alert.kind, links)


def _of_age(tab: Tab, view: View) -> Iterator[Banner]:
    if not view.of_instrument or (live := tab.live) is None or not live.is_stale(tab.now):
        return
    if "cycle" in tab.state:  # the visitor asked for an old one
        return
    age, time = duration(live.age_s(tab.now)), clock(live.latest.header.time)
    taken = f"The latest cycle was taken {age} ago, at {time}."
    link = tag("a", "See System", href=tab.link("system"))
    if is_catching_up(tab.snapshot, tab.instrument, tab.now):
        advice = " Newer ones are waiting. If this lasts, lighten the machine's load or start more workers."
        yield Banner("doubt", "The services are catching up", taken + advice, "stale", link)
    else:
        advice = " Check the instrument, its bridge and its clock."
        yield Banner("bad", "The data is stale", taken + advice, "stale", link)


def _all_is_well(tab: Tab, view: View) -> Banner:
    if tab.snapshot.status is None:
        return Banner("idle", "", "The dashboard is reading the bus.")
    if not view.of_instrument or tab.live is None or tab.snapshot.firing(tab.instrument):
        return Banner("idle", "", "The bus answers, and the services are running.")
    return Banner("idle", "", "Cycles are arriving, and no alert is open.")


def cycle_link(tab: Tab, alert: Alert, text: Content) -> Markup | None:
    """Link to the cycle that raised an alert, or if none did, to the one nearest in time."""
    if alert.instrument is None:
        return None
    which = {"at": repr(alert.time)} if alert.cycle is None else {"run": alert.run, "cycle": alert.cycle}
    return tag("a", text, href=tab.link("live", instrument=alert.instrument, **which))
