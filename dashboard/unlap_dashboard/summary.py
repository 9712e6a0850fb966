"""The parts of the live page that are text: its heading and the table of assignments.

Everything that a user or a frame supplies goes through `escape`.
"""

from collections import Counter
from datetime import UTC, datetime
from html import escape
from typing import Any

from unlap.bus.frames import ResultFrame
from unlap.model.assignment import perhaps
from unlap.plots.spectrum import STATUS_COLOURS, STATUS_MARKS
from unlap_dashboard.feed import Live

MAX_ROWS = 300

_LEAST_STALE_S, _STALE_INTERVALS = 15, 3

STYLE = """
:host { font: 14px/1.45 system-ui, sans-serif; color: #1f2a33; }
h1 { display: inline; font-size: 22px; margin: 0 14px 0 0; }
h2 { font-size: 16px; margin: 0; display: inline; }
.name { font-size: 17px; font-weight: 600; margin-right: 10px; overflow-wrap: anywhere; }
.quiet { color: #5f6b76; }
.badge { background: #e7e0f7; color: #45277d; border-radius: 4px; padding: 2px 8px; margin-right: 10px; }
.warning { background: #fdf0d5; border-left: 4px solid #946200; padding: 6px 10px; margin: 6px 0 0; }
.count { font-weight: 600; margin-right: 14px; white-space: nowrap; }
p { margin: 4px 0 0; }
.scroll { overflow-x: auto; contain: inline-size; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th { color: #5f6b76; font-weight: 500; }
th, td { padding: 4px 12px 4px 0; border-bottom: 1px solid #e4e8ec; white-space: nowrap; }
th, td { text-align: left; vertical-align: top; }
.number { text-align: right; }
td:first-child i { white-space: normal; }
td:first-child { min-width: 13em; }
td.reason { white-space: normal; min-width: 24em; width: 45%; color: #5f6b76; font-size: 13px; }
""" + "".join(f".{status} {{ color: {colour}; }}\n" for status, colour in STATUS_COLOURS.items())


def heading(live: Live | None, trouble: str | None, now: float) -> str:
    warnings = [trouble] if trouble else []
    if live is None:
        wait = "Waiting for the first cycle. Start a bridge, or send files with <code>unlap replay</code>."
        return f"<h1>unlap</h1><p>{wait}</p>{_warnings(warnings)}"
    header, assignment = live.frame.header, live.frame.assignment
    age_s, lock = max(now - header.time, 0), assignment.get("lock")
    if age_s > max(_LEAST_STALE_S, _STALE_INTERVALS * (live.interval_s or 0)):
        warnings.append(f"No new cycle for {_duration(age_s)}: this is the last one that came.")
    if not live.frame.complete:
        warnings.append("This cycle is incomplete, and was judged on the conditions that came.")
    warnings += [*assignment.get("notes", []), *([lock["message"]] if lock and not lock["found"] else [])]
    warnings += [
        f"{one.condition.name}: {note}"
        for one in live.frame.acquisitions
        if one.peaks
        for note in one.peaks.notes
    ]
    counts = Counter(ion["status"] for ion in assignment["ions"])
    tally = "".join(_status(status, f"{counts[status]} ") for status in STATUS_MARKS if counts[status])
    facts = [f"{len(assignment['unassigned'])} unassigned peaks"]
    facts += [f"drift {lock['drift_ppm']:+.1f} ppm, corrected"] if lock and lock["found"] else []
    badge = '<span class="badge">Simulated instrument</span>' if header.simulated else ""
    taken = f"cycle {header.cycle}, {datetime.fromtimestamp(header.time, UTC):%Y-%m-%d %H:%M:%S} UTC"
    return (
        f'<h1>unlap</h1><span class="name">{escape(header.instrument)}</span> {badge} '
        f'<span class="quiet">{taken}</span><p>{tally}<span class="quiet">{" · ".join(facts)}</span></p>'
        f"{_warnings(warnings)}"
    )


def section(title: str, hint: str) -> str:
    return f'<h2>{escape(title)}</h2> &nbsp;<span class="quiet">{escape(hint)}</span>'


def table(frame: ResultFrame) -> str:
    """Targets first, then the unknowns by m/z."""
    names = [one.condition.name for one in frame.acquisitions]
    ions = sorted(frame.assignment["ions"], key=lambda ion: ion["formula"] is None)
    numbers = "".join(
        f'<th class="number">{name}</th>' for name in ("m/z", "± mDa", "Error mDa", "q", "Intensity")
    )
    head = f"<tr><th>Ion</th><th>Status</th>{numbers}<th>Laps</th><th>Reason</th></tr>"
    rows = "".join(_row(ion, names) for ion in ions[:MAX_ROWS])
    notes = [f"{len(ions) - MAX_ROWS} more ions are in /api/assignments."] if len(ions) > MAX_ROWS else []
    notes += [advice["message"]] if (advice := frame.assignment.get("advice")) else []
    below = "".join(f'<p class="quiet">{escape(note)}</p>' for note in notes)
    return f'<div class="scroll"><table><thead>{head}</thead><tbody>{rows}</tbody></table></div>{below}'


def _row(ion: dict[str, Any], conditions: list[str]) -> str:
    sigma = ion["mz_sigma"]
    numbers = [
        f"{ion['mz']:.5f}",
        f"{sigma * 1e3:.2f}" if sigma else "",
        f"{(ion['mz'] - ion['exact_mz']) * 1e3:+.2f}" if sigma and ion["exact_mz"] else "",
        "" if ion["q_value"] >= 1 else "&lt; 0.001" if ion["q_value"] < 0.001 else f"{ion['q_value']:.3f}",
        f"{ion['intensity']:.4g}" if ion["intensity"] else "",
    ]
    laps = {peak["condition"]: f"{peak['lap']:d}{'*' * peak['shared']}" for peak in ion["peaks"]}
    name = f"<b>{escape(ion['formula'])}</b>" if ion["formula"] else '<span class="quiet">unknown</span>'
    name += f' <i class="quiet">{escape(perhaps(ion))}</i>' if not ion["formula"] else ""
    cells = "".join(f'<td class="number">{number}</td>' for number in numbers)
    return (
        f"<tr><td>{name}</td><td>{_status(ion['status'])}</td>{cells}"
        f"<td>{', '.join(laps.get(condition, '-') for condition in conditions)}</td>"
        f'<td class="reason">{escape(ion["reason"])}</td></tr>'
    )


def _status(status: str, count: str = "") -> str:
    return f'<span class="count {escape(status)}">{STATUS_MARKS[status]} {count}{escape(status)}</span> '


def _warnings(warnings: list[str]) -> str:
    return "".join(f'<p class="warning" role="status">{escape(warning)}</p>' for warning in warnings)


def _duration(seconds: float) -> str:
    for size, unit in ((86400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f} {unit}"
    return f"{seconds // 5 * 5:.0f} seconds"
