"""What a page says of each state of the system, with no browser and no services."""

import re
from contextlib import closing
from dataclasses import replace

import pytest

import unlap
from results import INSTRUMENT, LOST, off, result_of
from unlap import Peaks
from unlap.live.alerts.evaluate import CycleResult, judge_cycle
from unlap.live.alerts.state import AlertState
from unlap.live.bus.frames import AcquisitionFrame, Header, ResultFrame
from unlap.live.history.reader import HistoryReader
from unlap.live.history.rows import Point
from unlap.live.status import InstrumentStatus, ServiceStatus, Status
from unlap.model.ion import ChargeState, Suggestion
from unlap.simulate.scenes import scene_file
from unlap_dashboard.components.banners import banners
from unlap_dashboard.components.heading import navigation
from unlap_dashboard.components.markup import join
from unlap_dashboard.components.tiles import _flux, tiles
from unlap_dashboard.components.time_span import ChosenSpan
from unlap_dashboard.server.backend import Backend
from unlap_dashboard.server.cycle_view_model import CycleViewModel
from unlap_dashboard.server.feed import Feed, Snapshot, _with_cycle
from unlap_dashboard.server.health import health
from unlap_dashboard.server.tab import Tab
from unlap_dashboard.views.fleet import FleetView
from unlap_dashboard.views.laps import _row_name
from unlap_dashboard.views.live import LiveView
from unlap_dashboard.views.menu import VIEWS

NOW, NAME, GOOD = 1.8e9, INSTRUMENT.name, result_of()
GONE = tuple(ion for ion in off(9000).ions if ion.formula)
FAULTS = {
    "no_signal": replace(GOOD, ions=GONE, unassigned=(), lock=LOST, blank_conditions=("a", "b")),
    "lock": replace(off(9000), scale=GOOD.scale, notes=GOOD.notes, lock=LOST),
    "calibration": replace(off(9000), lock=LOST),
    "failed": replace(GOOD, ions=(replace(GOOD.ions[0], status="failed"), *GOOD.ions[1:])),
}


@pytest.fixture
def tab(fake_bus, tmp_path):
    history = HistoryReader(tmp_path)
    with closing(Backend(fake_bus, history, Feed(fake_bus, history))) as backend:
        tab = Tab(backend)
        tab.now, tab.state["instrument"] = NOW, NAME
        yield tab


def snapshot(result=GOOD, age_s=1, waiting=0, cold=False, missing=(), instrument=INSTRUMENT, **more):
    header = Header(instrument=NAME, run="r", cycle=9, time=NOW - age_s, description="d")
    frames = tuple(AcquisitionFrame(header, c, 2, peaks=Peaks([])) for c in instrument.conditions)
    cycle = CycleViewModel(ResultFrame(header, True, frames, result), instrument)
    live = _with_cycle(None, cycle, more.pop("received", NOW - age_s))
    decoder = ServiceStatus("decoder:1", "decoder", 0, 0, 0, None, waiting, 0, None, None, cold)
    flow = InstrumentStatus(NAME, {"raw": waiting}, 0, 0, {}, 0, 0, 0)
    return Snapshot((NAME,), {NAME: live}, Status([decoder], [flow], 0, 0, list(missing), []), **more)


def shown(tab, state):
    """Return the level and the words of each banner of the Live view."""
    tab.snapshot, tab.banners, view = state, [], LiveView(tab)
    view.render()
    found = re.findall(r'<p class="notice (\w+)">(.*?)</p>', banners(tab, view))
    return [(level, re.sub("<.*?>", "", html)) for level, html in found]


@pytest.mark.parametrize("kind", FAULTS)
def test_one_fault_is_one_banner_with_advice_before_and_after_its_alert(tab, kind):
    state = AlertState(instrument=NAME)
    for number in range(3):
        judge_cycle(state, CycleResult("r", number, NOW, "d", FAULTS[kind]), INSTRUMENT, NOW)
    assert [alert.kind for alert in state.alerts] == [kind]
    for alerts in ((), tuple(state.alerts)):
        ((level, words),) = shown(tab, snapshot(FAULTS[kind], alerts=alerts))
        assert (level, " Check the " in words, "The lock not" in words) == ("bad", True, False)
        assert words.count("not found") == (kind == "lock")


@pytest.mark.parametrize(
    ("state", "verdict", "lead"),
    [
        ({"waiting": 200, "cold": True}, ("idle", "Warming up"), "warming up"),
        ({"missing": ["recorder"], "launching": True}, ("idle", "Warming up"), "warming up"),
        ({"launching": True}, ("idle", "Warming up"), "warming up"),
        ({"waiting": 200, "received": NOW - 1}, ("doubt", "Catching up"), "catching up"),
        ({"cold": True}, ("bad", "Stale"), "is stale"),
        ({"waiting": 200, "cold": True, "started": NOW - 400}, ("bad", "Stale"), "is stale"),
        ({"missing": ["decoder"], "waiting": 200, "cold": True}, ("bad", "Stale"), "decoder is not running"),
    ],
)
def test_old_data_is_put_down_to_a_start_only_while_one_explains_it(tab, state, verdict, lead):
    state = snapshot(age_s=90, **{"started": NOW - 60} | state)
    level, text = health(state, NAME, NOW)
    assert (level, text.partition(":")[0]) == verdict
    ((_, words),) = [banner for banner in shown(tab, state) if "unchecked" not in banner[1]]
    assert lead in words


def test_the_menu_lists_only_the_views_that_apply(tab):
    def listed(scene):
        tab.snapshot = snapshot(instrument=unlap.load_instrument(scene_file(scene)))
        paths = set(re.findall(r'href="/(\w+)', navigation(tab, LiveView(tab), VIEWS)))
        return paths & {"fleet", "laps", "decoder", "accumulated", "fluxes", "chromatograms"}

    assert (listed("hadamard"), listed("mrtof")) == ({"decoder"}, {"laps"})


def test_unknowns_bear_their_likeliest_formula_or_their_charge_and_mass(tab):
    nitrogen, oxygen, argon, last = GOOD.ions
    oxygen = replace(oxygen, suggestions=(Suggestion("O2+", 0.1, "fits", None),))
    argon = replace(argon, charge_state=ChargeState(15, 12359.16, 1.46))
    shown(tab, snapshot(replace(GOOD, ions=(nitrogen, oxygen, argon, last))))
    labels = list(tab.canvas._plots.values())[-1].labels.source.data["text"]
    assert sorted(labels) == ["15+ of 12359 Da", "CO2+", "N2+", "O2+?"]
    assert "12359.2 ± 1.5 Da" in tiles(tab, tab.live.latest)


def test_a_flux_shows_its_age_and_is_called_old_once_a_closure_is_overdue():
    cycle = snapshot(instrument=unlap.load_instrument(scene_file("soil"))).instruments[NAME].latest
    chamber = cycle.instrument.chambers[0]
    flux = Point(NOW, 8.1, 0.2, "validated", "good"), "umol/m2/s", chamber.name or ""
    fresh, old = (join(_flux(flux, cycle, NOW + age_s)) for age_s in (chamber.every_s, 3 * 86400))
    assert ("old" in fresh, "ago" in fresh, "old flux" in old, "3 days ago" in old) == (
        False,
        True,
        True,
        True,
    )


def test_the_lap_map_never_gives_a_condition_another_count_than_its_name():
    live = snapshot().instruments[NAME]
    named = replace(live.lap_map, names={123.11: "24 laps"})
    assert [_row_name(live.latest, one, 123.11) for one in (live.lap_map, named)] == ["a (n = 24)", "24 laps"]


def test_a_last_date_includes_its_day_and_a_wrong_one_changes_nothing(tab):
    span = ChosenSpan(tab)
    span.act("dates", {"start": "2026-05-01", "end": "2026-05-02"})
    for wrong in ({"start": "2026-05-03", "end": "2026-05-01"}, {"start": "May"}, {"start": "1969-01-01"}):
        with pytest.raises(unlap.InputError, match="the first date"):
            span.act("dates", wrong)
    while not span.refresh():
        pass
    assert span.window == (1777593600, 1777593600 + 2 * 86400)


def test_a_large_fleet_begins_with_the_worst_and_can_be_sorted_and_narrowed(tab):
    well, stale, names = snapshot(), snapshot(age_s=900), [f"site-{n}" for n in range(120)]
    cycles = {name: (stale if name == "site-77" else well).instruments[NAME] for name in names}
    flows = [InstrumentStatus(name, {}, 0, 0, {"why": 5 * (name == "site-9")}, 0, 0, 0) for name in names]
    tab.snapshot = Snapshot(tuple(sorted(names)), cycles, replace(well.status, instruments=flows))

    def listed(**state):
        tab.state = state
        return re.findall(r"<b>(site-\d+)</b>", FleetView(tab).render()["top"])

    assert listed() == ["site-77", *names[:49]]
    assert listed(sort="-name", page="2") == names[19::-1]
    assert listed(sort="lost")[:2] == ["site-9", "site-0"]
    assert listed(show="bad") == listed(find="STALE") == ["site-77"]
    assert listed(find="e-11", sort="no such") == ["site-11", *names[110:]]
    assert listed(find="e-11", show="bad") == []
