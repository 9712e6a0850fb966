"""Shows what a cycle found of the analyzer: the scale, the departures from its file, and the echoes."""

from collections.abc import Sequence

from markupsafe import Markup

from unlap.model.presentation import departure_size, echo_times_by_parent, echoes_of
from unlap_dashboard.components import parts
from unlap_dashboard.components.formatting import count, number, prose, typeset
from unlap_dashboard.components.markup import join, tag
from unlap_dashboard.server.banner import LEADS, Banner
from unlap_dashboard.server.cycle_faults import fault_of
from unlap_dashboard.server.cycle_view_model import CycleViewModel

_MAX_REMARKS = 5
MAX_PARENTS = 100  # the echoes of so many ions are listed, as many as a page of the table has


def cycle_banners(cycle: CycleViewModel, remarks: Sequence[str] | None = None) -> list[Banner]:
    """Say what is wrong with the cycle, or else what its masses rest on, and then its `remarks`."""
    banners = []
    if fault := fault_of(cycle):
        text = prose(f"{fault.seen} {fault.advice}")
        banners.append(Banner(fault.level, LEADS[fault.kind], text, fault.kind))
        if fault.level == "bad":  # it may well be the cause of all the rest
            return banners
    if (gas := cycle.instrument.scheduled_gas(cycle.header.time)) != "sample":
        what = "is being flushed" if gas == "flushing" else f"holds the {gas}"
        return [Banner("idle", f"The inlet {what}", "Ions may rightly come and go until the sample is back.")]
    texts = (cycle.remarks if remarks is None else remarks)[:_MAX_REMARKS]
    banners += [Banner("doubt", "", prose(text), "remark") for text in texts]
    return banners if cycle.scale.state == "locked" else [*banners, _unchecked(cycle)]


def _unchecked(cycle: CycleViewModel) -> Banner:
    scale, text = cycle.scale, ""
    if scale.sigma_ppm:
        text += f"Each m/z's uncertainty allows {2 * scale.sigma_ppm:.0f} ppm for that. "
    if scale.offset_ppm is not None:
        text += f"Known ions put it off by {number(scale.offset_ppm, '+.0f')} ppm in flight time, "
        text += f"and each m/z here by {number((scale.mz_factor - 1) * 1e6, '+.0f')} ppm. "
    text += "To have it checked and corrected, make a lock of a target that is always there."
    return Banner("idle", "The masses rest on an unchecked calibration", text, "scale")


def analyzer_cards(cycle: CycleViewModel) -> Markup:
    return join(_departures(cycle), _echoes(cycle))


def _departures(cycle: CycleViewModel) -> Markup | None:
    if not (departures := cycle.assignment.departures):
        return None
    entries = (
        (
            tag("dt", departure.kind),
            tag("dd.size", typeset(departure_size(departure))),
            tag("dd", prose(departure.message)),
        )
        for departure in departures
    )
    hint = "How it differed from its instrument file in this cycle"
    return parts.card("The analyzer", tag("dl.departures", entries), hint=hint)


def _echoes(cycle: CycleViewModel) -> Markup | None:
    if not (echoes := echoes_of(cycle.assignment)):
        return None
    times = echo_times_by_parent(sorted(echoes, key=lambda pair: pair[0].tof_us))
    listed = {
        f"Echo of {name}": ", ".join(f"{tof_us:.3f}" for tof_us in found) + " µs"
        for name, found in list(times.items())[:MAX_PARENTS]
    }
    rest = len(times) > len(listed) and parts.quiet(f"And those of {len(times) - len(listed)} more.")
    hint = f"{count(len(echoes), 'peak')} taken for the detector's echoes, and not for ions"
    return parts.card("Echoes", parts.facts(listed), rest, hint=hint)
