"""The answer to "is my instrument right?", in a few words."""

from unlap.alerts.notice import HEADLINES
from unlap.alerts.record import Alert
from unlap_dashboard.feed import Snapshot
from unlap_dashboard.parts import Level
from unlap_dashboard.shown import Shown
from unlap_dashboard.words import count, duration, listed


def health(snapshot: Snapshot, name: str, now: float) -> tuple[Level, str]:
    """The worst that is known of it."""
    if snapshot.trouble:
        return "bad", "The bus is away"
    if (live := snapshot.instruments.get(name)) is None:
        return "idle", "No data yet"
    if live.is_stale(now):
        return "bad", f"Stale: no cycle for {duration(live.age_s(now))}"
    level, words = verdict(live.latest)
    if alerts := snapshot.firing(name):
        return "bad", listed([alert_title(one) for one in alerts], 1)
    if level in ("good", "idle") and snapshot.status and snapshot.status.missing:
        return "doubt", f"Not running: {listed(snapshot.status.missing)}"
    return level, words


def verdict(shown: Shown) -> tuple[Level, str]:
    """On one cycle. A target that is absent may rightly be, so that alone is no fault."""
    if (gas := shown.instrument.scheduled_gas(shown.header.time)) != "sample":
        return "idle", "Flushing the inlet" if gas == "flushing" else f"Measuring the {gas}"
    ions, kind = (shown.targets, "target") if shown.targets else (shown.ions, "ion")
    if shown.lock and not shown.lock["found"]:
        return "bad", "The lock is lost"
    if failed := [ion["formula"] for ion in shown.targets if ion["status"] == "failed"]:
        return "bad", f"Failed: {listed(failed)}"
    if not shown.frame.complete:
        return "doubt", "Incomplete cycle"
    validated = sum(ion["status"] == "validated" for ion in ions)
    if not validated:
        return "doubt", f"No {kind} validated"
    if validated == len(ions):
        return "good", f"{'All ' * (validated > 1)}{count(validated, kind)} validated"
    doubtful = any(ion["status"] == "unconfirmed" for ion in shown.targets)
    return "doubt" if doubtful else "good", f"{validated} of {count(len(ions), kind)} validated"


def alert_title(alert: Alert) -> str:
    return f"{HEADLINES.get(alert.kind, alert.kind).capitalize()}: {alert.subject}"


def alert_finding(alert: Alert) -> str:
    """The line of its message that says what was seen."""
    lines = alert.message.split("\n")
    return next((line.removeprefix("Seen: ") for line in lines if line.startswith("Seen: ")), lines[0])
