"""What each remedy gains, against measures that do not depend on a headway."""

import numpy as np
import pytest
from briefs import brief_on, day_cache, route
from corridors import corridor, line, stop

import busgym
from busgym.advice.candidates import Question
from busgym.advice.verdict import judge_questions
from busgym.advice.views import advice_of

DAYS, SEED = 60, 3
SIGNAL = {"cycle_s": 100, "green_s": 50}
RIDDEN = {"lines.*.boardings_per_h": [90] * 7 + [0], "lines.*.alightings_per_h": [0] + [90] * 7}


def remedies(scenario, days=DAYS, policies=None):
    outcomes = brief_on(scenario, policies or {"even": "even-headway"}, days, SEED).outcomes
    return {row["kind"]: row for row in advice_of(outcomes[:1], 0).to_dict()["remedies"]}


def saved_min(scenario, row, measure):
    today = busgym.evaluate(scenario, "none", DAYS, SEED, overrides=row["baseline_overrides"])
    policy = "even-headway" if row["policy"] == "even" else row["policy"]
    own = busgym.evaluate(scenario, policy, DAYS, SEED, overrides=row["overrides"])
    return (today.estimate(0, measure).mean - own.estimate(0, measure).mean) / 60


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"lines.*.fleet": 5, "lines.*.return_s": 300},
        {"lines.*.timetable_s": list(np.cumsum([200, 400] * 9))},
        {"stops.S3.signals": [SIGNAL], "stops.S6.signals": [SIGNAL]},
    ],
    ids=["open", "fleet", "timetable", "signals"],
)
def test_each_row_is_what_evaluate_finds_on_the_same_days(keys):
    scenario = route(**RIDDEN, **keys)
    rows = remedies(scenario)
    kinds = ["best", "on_time", "on_time_and_best", "extra_bus", "drop_off"]
    assert list(rows) == kinds + (["priority"] if "stops.S3.signals" in keys else [])
    for row in rows.values():
        for name, measure in (("waiting", "patron_wait_s"), ("riding", "patron_ride_s")):
            expected_min = saved_min(scenario, row, measure)
            assert row[f"{name}_saved_min"]["mean"] == pytest.approx(expected_min)
        assert row["trip_added_min"] == pytest.approx(-saved_min(scenario, row, "trip_time_s"))


def test_the_ride_of_one_lines_patrons_counts_the_shorter_dwells_of_a_further_bus():
    """The other line has no patrons, so the mean ride of all is that of this line's."""
    one = route(**RIDDEN).model_dump(mode="json")
    empty = {"name": "L2", "headway_s": 3000, "arrival_spread": 0, "boardings_per_h": [0] * 8}
    scenario = busgym.load_scenario(one | {"lines": [*one["lines"], empty]})
    outcomes = judge_questions(
        day_cache(scenario, DAYS, SEED), SEED, [(Question("patron_delay_s", line="L1"), [])], False
    )
    rows = advice_of(outcomes, 0).to_dict()["remedies"]
    (row,) = (row for row in rows if row["kind"] == "extra_bus")
    expected_min = saved_min(scenario, row, "patron_ride_s")
    assert row["riding_saved_min"]["mean"] == pytest.approx(expected_min, rel=0.2)


def test_no_remedy_saves_more_waiting_than_there_is():
    """The buses of `loop` fall so far behind that far more patrons board than are expected."""
    waiting_min = busgym.evaluate("loop", "none", 12, SEED).estimate(0, "patron_wait_s").mean / 60
    row = remedies(busgym.load_scenario("loop", {"sources": {"wait_weight": "measured"}}), 12)
    assert 0.5 * waiting_min < row["on_time"]["waiting_saved_min"]["mean"] < waiting_min


def clockwork(**own):
    """A bus every 600 s on a trip of 1,800 s, which patrons board in no time."""
    bus = line("A", headway_s=600, boardings_per_h=[3600, 0]) | own
    keys = {"warmup_s": 1800, "rush_s": 7200, "lost_time_s": 0, "boarding_s": 0}
    keys |= {"patron_arrivals": "even", "sources": {"wait_weight": "measured"}}
    return corridor([stop("S1"), stop("S2", 1, 1800)], [bus], **keys)


@pytest.mark.parametrize(("own", "headway_s"), [({}, 600 * 3 / 4), ({"fleet": 5}, 600 * 5 / 6)])
def test_one_more_bus_cuts_the_headway_and_half_of_that_from_the_wait(own, headway_s):
    row = remedies(clockwork(**own), 2)["extra_bus"]
    assert float(row["overrides"]["lines.A.headway_s"]) == pytest.approx(headway_s, abs=0.05)
    assert 60 * row["waiting_saved_min"]["mean"] == pytest.approx((600 - headway_s) / 2, abs=0.5)
    assert (row["buses_added"], row["overrides"].get("lines.A.fleet")) == (1, "6" if own else None)


def test_the_further_bus_goes_to_the_line_with_most_to_gain_and_brings_no_further_patrons():
    lines = [
        line("A", boardings_per_h=[60, 0]),
        line("B", boardings_per_h=[600, 0], initial_load=8),
    ]
    scenario = corridor([stop("S1", 2), stop("S2", 2, 300)], lines, alighting="explicit")
    overrides = remedies(scenario, 2)["extra_bus"]["overrides"]
    assert {key.split(".")[1] for key in overrides} == {"B"}
    before, after = scenario.lines[1], busgym.load_scenario(scenario, overrides).lines[1]
    per_s = before.initial_load / before.headway_s
    assert after.initial_load / after.headway_s == pytest.approx(per_s, rel=0.001)


@pytest.mark.parametrize(
    "keys",
    [
        {"arrival_distribution": "poisson"},
        {"lines.*.arrival_spread": None, "lines.*.arrival_samples_s": [-100, 0, 140]},
        {"lines.*.fleet": 9, "lines.*.dispatch": "when_ready"},
    ],
)
def test_leaving_on_time_starts_every_trip_at_its_slot_however_they_started(keys):
    overrides = remedies(route(**keys), 2)["on_time"]["overrides"]
    table = busgym.record_day(route(**keys), overrides=overrides).table
    first = table["stop_index"] == 0
    assert table["arrival_s"][first] == pytest.approx(table["slot_s"][first])


def test_dropping_off_on_a_folded_corridor_is_set_against_a_day_of_the_same_kind():
    row = remedies(route(alighting="folded"), 2)["drop_off"]
    assert row["baseline_overrides"] == {"alighting": "explicit"}
    assert row["overrides"]["alighting"] == "explicit"


def test_priority_is_priced_for_the_cross_streets_with_the_scenarios_own_green():
    row = remedies(route(priority_s=15, **{"stops.S3.signals": [SIGNAL]}), 12)["priority"]
    assert row["overrides"]["priority_s"] == "15"
    assert row["cross_delay_s"] > 0
