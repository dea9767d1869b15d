"""What a manager is told, and that it is what was measured."""

import dataclasses
import re

import pytest
from briefs import brief_on, route

import busgym
from busgym.advice import plain, trust
from busgym.advice.decision import decide
from busgym.advice.views import advice_of
from busgym.ids import USUAL_STREET

NAMES = [
    "Depot [1]",
    "Main St [2]",
    "Oak [3]",
    "Elm St [4]",
    "Oak [5]",
    "17",
    "Pier [7]",
    "End [8]",
]


def named(*assumed, **keys):
    scenario = route(*assumed)
    stops = [own.model_dump() | {"name": x} for own, x in zip(scenario.stops, NAMES, strict=True)]
    table = scenario.model_dump(mode="json") | {"stops": stops}
    return busgym.load_scenario(table, {"control_points": [NAMES[1], NAMES[3]]} | keys)


def decided(scenario, policy="headway:eta=0.9", days=48):
    return decide(brief_on(scenario, {"mine": policy}, days, 0).outcomes)


def test_the_headline_names_the_stops_and_gives_plain_waiting_and_the_trip():
    scenario = named(**USUAL_STREET, wait_weight=5)
    results = busgym.evaluate(scenario, ["none", "headway:eta=0.9"], 48)
    waiting_s, trip_s = (
        results.difference(1, key).mean for key in ("patron_wait_s", "trip_time_s")
    )
    decision = decided(scenario)
    assert decision.headline == (
        f"Hold at Main St and Elm St: riders wait {-waiting_s:.0f} seconds less, and a trip takes "
        f"{trip_s:.0f} seconds longer."
    )
    assert decision.to_do == [
        "Hold a bus until 4 minutes 30 seconds after the one ahead has left.",
        "Never hold a bus for more than 2 minutes.",
        "A supervisor with a clock at each place can do this.",
        "But first consider leaving the terminal on time.",
    ]
    assert decision.sureness == "Fairly sure"
    excess_s = results.estimate(0, "excess_wait_s").mean
    assert trust.grounds(decision.lead).cut == pytest.approx(
        -results.difference(1, "excess_wait_s").mean / excess_s
    )


def test_the_first_range_spans_every_assumption_and_a_flip_is_named():
    decision = decided(named("lines.*.arrival_spread", "demand_scale", **USUAL_STREET))
    trials = [x for one in decision.lead.sensitivities for x in (one.own, *one.others)]
    waits_s = [trial.waiting_saved_s for trial in trials]
    low, high = re.search(r"from (\d+) to (\d+) seconds less", decision.doubts[0]).groups()
    assert (int(low), int(high)) == (round(min(waits_s)), round(max(waits_s)))
    assert min(waits_s) < 0.5 * 60 * decision.lead.effects.waiting_saved_min
    assert decision.sureness == "Not sure"
    assert decision.doubts[1] == "Holding would not pay if the variation in start times were lower."


def test_a_flip_with_every_cause_at_its_lowest_counts_where_no_bunching_was_seen():
    scenario = named("lines.*.arrival_spread", "stops.*.link_sd_s", **USUAL_STREET)
    lead = decided(scenario).lead
    spread, links = (
        next(one for one in lead.sensitivities if one.key.endswith(key))._replace(flips_at=[])
        for key in ("*.arrival_spread", "*.link_sd_s")
    )
    (joint,) = (one for one in lead.sensitivities if one.is_joint)
    assert joint.flips_at
    unseen, seen = (
        decide([dataclasses.replace(lead, sensitivities=[*own, joint])])
        for own in ([spread, links], [links])
    )
    assert (unseen.sureness, seen.sureness) == ("Not sure", "Likely")
    assert "The bunching is only assumed." in unseen.doubts


def test_an_assumption_without_effect_on_the_wait_gets_no_range_from_chance():
    scenario = named(sources={"wait_weight": "assumed"})
    (varied,) = decided(scenario, days=200).lead.sensitivities
    assert min(trial.episodes for trial in varied.others) < 200
    waits_s = [trial.waiting_saved_s for trial in varied.others]
    assert waits_s == pytest.approx([varied.own.waiting_saved_s] * len(waits_s))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"warnings": ["Poor fit: a trip takes 9 s."]}, "does not match the real service"),
        ({"lines.*.headway_s": 1200}, "riders go by the timetable"),
    ],
)
def test_a_model_that_is_known_to_be_wrong_is_never_sure(keys, words):
    decision = decided(named(**USUAL_STREET, **keys))
    assert decision.sureness == "Not sure"
    assert words in " ".join(decision.doubts)


def test_a_verdict_on_ideal_holds_says_what_the_street_leaves_of_it():
    scenario = named(compliance=0.9)
    brief = brief_on(scenario, {"mine": "even-headway"}, 48, 0)
    lacking = {key: own for key, own in USUAL_STREET.items() if key != "compliance"}
    results = busgym.evaluate(scenario, ["none", "even-headway"], 48, overrides=lacking)
    saving_s = -results.difference(1, "patron_delay_s").mean
    street = advice_of(brief.outcomes[:1], 0).to_dict()["street"]
    assert (street["overrides"], street["saving_s"]["mean"]) == (lacking, pytest.approx(saving_s))
    (line,) = (one for one in brief.answers[0].sentences if one.startswith("On the street"))
    assert f"{saving_s:.1f}" in line
    assert "This is for ideal holds." in " ".join(decide(brief.outcomes).doubts)
    assert decided(named(**USUAL_STREET)).lead.street is None


def test_a_plan_that_fails_on_the_street_is_not_sure():
    (outcome, _) = brief_on(named(), {"mine": "even-headway"}, 48, 0).outcomes
    street = outcome.street._replace(saving_s=outcome.street.saving_s._replace(low=-1))
    decision = decide([dataclasses.replace(outcome, street=street)])
    assert decision.sureness == "Not sure"
    assert decision.doubts[-1].endswith("and it would not pay.")


def test_where_late_starts_are_the_cause_the_first_screen_says_so():
    decision = decided(named(**{"stops.*.link_sd_s": 0}))
    assert decision.to_do[-1] == "But first consider leaving the terminal on time."
    assert decision.gains[-1].endswith("holding would then save no more.")


def test_where_holding_does_not_pay_a_remedy_that_does_is_named():
    decision = decided(named(), "headway:eta=0")
    assert decision.headline == "Do not hold: it would shorten neither waits nor rides."
    assert decision.to_do[-1] == "Consider this instead: leaving the terminal on time."
    assert not decision.steps


def test_namesakes_say_which_way_they_face_and_a_number_is_called_a_stop():
    names = plain.stop_names(named(**{"stops.Elm St [4].layover_s": 60}))
    assert names[1:6] == [
        "Main St",
        "Oak (towards Elm St)",
        "Elm St",
        "Oak (towards End)",
        "stop 17",
    ]


@pytest.mark.parametrize(
    ("added_s", "words"),
    [
        ([0.4], "as long as today"),
        ([-1], "1 second less"),
        ([60], "1 minute longer"),
        ([-150], "2.5 minutes less"),
        ([-10, -45], "from 10 to 45 seconds less"),
        ([7, -2083], "from 7 seconds longer to 35 minutes less"),
    ],
)
def test_times_are_plain(added_s, words):
    assert plain.span(added_s) == words


def test_the_hours_are_clock_times_where_the_scenario_knows_them():
    assert plain.hours(route(rush_start_s=23.5 * 3600)) == "23:30 to 00:30"
    assert plain.hours(route()) == "a busy period of 60 minutes"
