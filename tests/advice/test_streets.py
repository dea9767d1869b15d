"""Verdicts, instructions and pages where holds are as on the street, and with other orders."""

import re

import pytest
from briefs import brief_on, route
from corridors import Holds, corridor, line, measures, stop

import baselines
import busgym
from busgym.advice.candidates import GIVEN, Option, other_levers
from busgym.advice.instruction import instruction
from busgym.plots.report import write_report

SIGNAL = {"cycle_s": 100, "green_s": 50, "offset_s": 0}


class Orders:
    """Gives every bus the same orders."""

    observation = None

    def __init__(self, **orders):
        self.levers, self._orders = tuple(orders), busgym.Orders(**orders)

    def orders(self, decisions):
        return self._orders


def signalled(cross_per_h, **keys):
    """Each of four buses takes 100 patrons to a signal, 5 s into its red of 50 s.

    Priority saves each patron 45 s, and takes 5 s of green from the cross street.
    """
    stops = [stop("S1"), stop("S2", 1, 55, signals=[SIGNAL | {"cross_per_h": cross_per_h}])]
    usual = {"warmup_s": 100, "rush_s": 400, "lost_time_s": 0, "boarding_s": 0, "priority_s": 10}
    usual |= {"patron_arrivals": "even", "sources": {"wait_weight": "measured"}}
    return corridor(stops, [line("A", boardings_per_h=[3600, 0])], **usual | keys)


def told(scenario, policy):
    return instruction(scenario, Option(GIVEN, "mine", policy, {}))


@pytest.mark.parametrize(("cross_per_h", "cross_s"), [(3600, 2.5), (72_000, 50)])
def test_the_verdict_on_priority_is_net_of_its_cost_to_the_cross_street(cross_per_h, cross_s):
    """A bus costs it `cross_per_h` / 3600 × 50 × 5 s, which 100 patrons share."""
    brief = brief_on(signalled(cross_per_h), {"green": Orders(priority=True)}, 2, 0)
    patrons, buses = brief.answers
    assert (patrons.measure, patrons.hold) == ("person_delay_s", cross_s < 45)
    start = "Intervene: green saves 42.5" if patrons.hold else "Do not intervene: green adds 5.0"
    assert patrons.headline.startswith(start)
    assert patrons.effects["riding_added_min"] == pytest.approx(-45 / 60)
    for answer in (patrons, buses):
        assert f"or {cross_s:.1f} s per patron" in answer.sentences[0]
    assert not re.search(r"\b[Hh]old\b", " ".join([brief.headline, *patrons.instruction[:2]]))


def test_the_page_shows_the_cross_street_beside_a_plan_that_only_holds(tmp_path):
    scenario, path = signalled(72_000), tmp_path / "page.html"
    brief = baselines.plan(scenario, 2, selection_episodes=2, time_limit_s=1e-9).brief
    write_report(scenario, {"green": Orders(priority=True)}, path, brief=brief)
    page = path.read_text()
    assert re.findall('<th scope="col">([^<]*)', page.partition('id="policies"')[2])[1:5] == [
        *("with cross streets (s)", "saving (s)", "patrons&#39; delay (s)", "saving (s)")
    ]
    cells = re.findall(r"<td>(\S+)", page.partition('<th scope="row">green')[2])
    assert (cells[1], cells[3]) == ("-5.0", "+45.0")


def test_slowing_counts_in_the_buses_verdict_and_on_the_page(tmp_path):
    """At half speed, a link of 55 s takes 55 s more."""
    scenario, path = signalled(0, min_speed=0.5), tmp_path / "page.html"
    text = write_report(scenario, {"slow": Orders(speed=0.5)}, path, 2)
    assert "Do not intervene: slow adds 55.0 [55.0, 55.0] s of delay per bus." in text
    summary = path.read_text().partition('id="policies"')[2].partition("</table>")[0]
    cells = re.findall(r"<td>(\S+)", summary.partition('"row">slow')[2])
    row = dict(zip(re.findall('"col">([^<]*)', summary)[1:], cells, strict=True))
    assert (row["bus delay (s)"], row["slowing (s)"]) == ("55.0", "55.0")


def test_a_verdict_on_orders_that_the_scenario_does_not_allow_says_so():
    brief = brief_on(signalled(0, priority_s=0), {"green": Orders(priority=True)}, 2, 0)
    assert brief.warnings[0].startswith("The priority orders of green have no effect here.")
    assert brief.answers[0].measure == "patron_delay_s"


def test_a_brief_says_under_which_conditions_its_days_were_played():
    stall = {"kind": "stall", "duration_s": 60, "chance": 0.25}
    scenario = signalled(0, hold_limit_s=0, compliance=0.7, incidents=[stall, stall])
    assert brief_on(scenario, {}, 2, 0).fit[0] == (
        "The simulated days have: no hold over 0 s; 70% of drivers obeying; 1 signal; "
        "unplanned incidents, 0.5 a day on average."
    )


def test_the_instruction_names_the_limit_and_where_each_bus_waits():
    keys = {"stops.S4.layover_s": 60, "stops.S4.timepoint": True, "stops.S5.timepoint": True}
    keys |= {"hold_at": "stop", "hold_limit_s": 75, "control_points": ["entry", "S2", "S4"]}
    lane, berth, _, limit, timepoints, _ = told(route(**keys), "headway")
    assert "before stop S1 and after stop S4, beside the road with the doors closed" in lane
    assert "at stop S2, in the berth with the doors open" in berth
    assert "75 s" in limit
    assert timepoints.endswith("S4, S5. At S5, wait in the berth with the doors open.")


def test_the_instruction_for_a_join_has_each_part_that_acts_and_no_other():
    scenario = route(min_speed=0.8)
    sentences = told(scenario, "passenger-cost+cruise+drop-off")
    assert set(told(scenario, "passenger-cost")) < set(sentences)
    assert baselines.Cruise().instruction in sentences
    assert "Keep its speed between 80% and 100% of the usual one." in sentences
    assert sentences == told(scenario, "passenger-cost+cruise")


def test_the_timetable_that_a_dispatcher_is_told_is_the_rules_own():
    """Two dwells of 10 s, a link of 87.5 s, and a mean wait at the signal of 50² / 200 s."""
    stops = [stop("S1"), stop("S2", 1, 87.5, signals=[SIGNAL]), stop("S3", 1, 30)]
    scenario = corridor(stops, [line("A")], hold_at="stop", control_points=["S2"])
    assert told(scenario, "schedule")[-1].endswith("its start time plus 2.0 min at S2.")
    measures(scenario, policy := Holds())
    assert policy.seen("slot_s")[0] % 100 == 20


def test_a_streets_id_is_planned_for_by_its_own_measure_and_with_holds_alone():
    short = {"rush_s": 900, "sources": {"wait_weight": "measured"}}
    advice = baselines.plan(
        "busgym/Avenue-v0", 2, selection_episodes=2, places="A6", overrides=short
    )
    assert (advice.measure, advice.patrons) == ("person_delay_s", None)
    assert "forecast_sd" in [one.key for one in advice.answer.assumptions]
    for option in advice.options:
        own = busgym.evaluate(advice.scenario, option.policy, 2, overrides=option.overrides)
        assert advice.days(option.kind) == pytest.approx(own.days(0, "patron_delay_s"))
    assert not other_levers(advice.options)
