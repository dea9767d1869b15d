"""The answer for patrons, and what `plan` says that it rests on."""

import json

import pytest
from click.testing import CliRunner

import baselines
import busgym
from busgym.cli.main import cli

DELAY = "patron_delay_s"
DAYS = {"episodes": 60, "selection_episodes": 24}
SOURCES = {"lines.*.arrival_spread": "assumed", "stops.*.link_sd_s": "measured"}


def route(spread, lines=1, **keys):
    """Eight stops with berths to spare, where only uneven starts make buses bunch."""
    corridor = busgym.uniform_corridor(
        8, lines, berths=3, headway_s=300, arrival_spread=spread, boardings_per_h=30, rush_s=3600
    )
    usual = {"patrons_start": "first_bus", "alighting": "explicit", "stops.*.link_sd_s": 1}
    return busgym.load_scenario(corridor, usual | {"sources": SOURCES} | keys)


BUNCHED = route(0.5, warnings=["The fit is poor."])


@pytest.fixture(scope="module")
def advice():
    return baselines.plan(BUNCHED, **DAYS)


@pytest.fixture(scope="module")
def punctual():
    return baselines.plan(route(0.01), measure=DELAY, **DAYS)


def replayed(answer, scenario=BUNCHED, **changes):
    """Today's practice and the plan, played anew on the test days."""
    planned = busgym.load_scenario(scenario, {**changes, **answer.overrides})
    today = busgym.evaluate(scenario, "none", DAYS["episodes"], overrides=changes)
    held = busgym.evaluate(planned, answer.policy, DAYS["episodes"])
    return lambda measure: today.estimate(0, measure).mean - held.estimate(0, measure).mean


def test_patrons_come_first_and_a_difference_from_the_buses_is_said(advice):
    assert (advice.patrons.should_hold, advice.should_hold) == (True, False)
    text = str(advice)
    assert text.startswith("Hold at the start: riders wait")
    assert "the two answers differ" in advice.brief.headline in text
    assert text.index("For the patrons") < text.index("For the buses")


def test_the_patrons_answer_has_the_shape_of_the_buses(advice):
    summary = advice.to_dict()
    patrons = summary.pop("patrons")
    assert patrons.keys() == summary.keys()
    assert (patrons["measure"], summary["measure"]) == (DELAY, "bus_delay_s")


def test_waiting_and_riding_add_up_to_the_saving_that_evaluate_finds(advice):
    answer = advice.brief.answers[0]
    saved_s, effects = replayed(answer)(DELAY), answer.effects
    parts_min = BUNCHED.wait_weight * effects["waiting_saved_min"] - effects["riding_added_min"]
    assert 60 * parts_min == pytest.approx(saved_s)
    assert effects["patron_hours_saved"] == pytest.approx(saved_s * effects["patrons"] / 3600)
    assert 60 * effects["trip_added_min"] == pytest.approx(-replayed(answer)("trip_time_s"))


def test_the_plan_is_tried_with_drivers_who_disobey(advice):
    answer = advice.brief.answers[0]
    saved_s = replayed(answer, compliance=0.7)(DELAY)
    assert answer.effects["compliance"]["saving_s"]["mean"] == pytest.approx(saved_s)
    assert saved_s < replayed(answer)(DELAY)


def test_a_warning_in_the_scenario_is_repeated(advice):
    assert "The fit is poor." in str(advice)
    assert "The fit is poor." in advice.to_dict()["warnings"]


def test_a_punctual_route_is_not_held_and_its_patrons_can_be_asked_alone(punctual):
    assert not punctual.should_hold
    assert [answer.party for answer in punctual.brief.answers] == ["patrons"]
    assert not punctual.brief.answers[0].instruction


def test_only_assumed_figures_are_varied_and_the_flip_is_a_real_one(punctual):
    assumptions = {own.key: own for own in punctual.brief.answers[0].assumptions}
    assert assumptions.keys() == {"lines.*.arrival_spread", "wait_weight"}
    assert not assumptions["wait_weight"].flips_at
    (spread,) = assumptions["lines.*.arrival_spread"].flips_at
    # A fresh plan tunes its rules anew, so at the value itself it is a close call.
    below, above = (baselines.plan(route(k * spread), measure=DELAY, **DAYS) for k in (0.75, 1.25))
    assert (below.should_hold, above.should_hold) == (False, True)


def test_a_fleet_without_spare_time_is_said_not_to_suffice():
    scenario = route(0.5, **{"lines.*.fleet": 1, "control_points": ["entry"]})
    found = baselines.plan(scenario, measure=DELAY, episodes=4, selection_episodes=4)
    (fleet,) = found.to_dict()["effects"]["fleets"]
    assert (fleet["fleet"], fleet["suffices"]) == (1, False)
    assert fleet["vehicles_needed"] > 1


def test_one_lines_patrons_get_an_answer_of_their_own(tmp_path):
    scenario = route(
        0.5, 2, **{"lines.L2.arrival_spread": 0.01, "sources": {"warmup_s": "assumed"}}
    )
    busgym.save_scenario(scenario, path := tmp_path / "two.toml")
    flags = f"--measure {DELAY} --episodes 60 --selection-episodes 24 --json --line".split()
    runs = (CliRunner().invoke(cli, ["plan", str(path), *flags, line]) for line in ("L1", "L2"))
    assert [json.loads(run.stdout)["hold"] for run in runs] == [True, False]
