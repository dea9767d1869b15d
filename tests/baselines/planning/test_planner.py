import json
import shlex

import numpy as np
import pytest
from click.testing import CliRunner
from corridors import corridor, line, stop

import baselines
import busgym
from baselines import families
from baselines.planning import plans, search
from baselines.planning.planner import allow_overtaking, candidate_places
from baselines.planning.plans import Plan
from busgym.cli.main import cli
from busgym.cli.shell import evaluate_line
from busgym.evaluation import rollout
from busgym.evaluation.estimates import bus_delay_s
from busgym.evaluation.seeds import day_keys

ENTRY = -1
BY_GROUP = baselines.Headway(eta=1, by="group")
# Irregular buses, a slow door and one berth: a late bus gathers patrons and blocks all behind it.
BUSY = busgym.uniform_corridor(
    8, 2, berths=1, headway_s=150, arrival_spread=0.5, boardings_per_h=300, rush_s=3600
)
# Lines 1 and 2 reach B together ten times, and 2 waits there for 10 s.
MEETING = corridor([stop("A", 2), stop("B", 1, 50), stop("C", 2, 50)], [line("1"), line("2")])
FEW_DAYS = {"episodes": 2, "selection_episodes": 2}


def one_day(scenario, policy):
    return rollout.evaluate_days(scenario, busgym.make_policy(policy), day_keys(0, 1))


def invoke(words):
    return CliRunner().invoke(cli, words, catch_exceptions=False)


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """The command's JSON for the busy corridor, the days that it searched on, and its folder."""
    folder = tmp_path_factory.mktemp("busy road")
    busgym.save_scenario(BUSY, folder / "busy.toml")
    played, day_costs = [], families.day_costs
    with pytest.MonkeyPatch.context() as patch:
        for module in (families, search):
            patch.setattr(
                module, "day_costs", lambda *case: played.append(case) or day_costs(*case)
            )
        flags = "--episodes 60 --selection-episodes 32 --seed 2 --set lost_time_s=9 --json --out"
        run = invoke(["plan", str(folder / "busy.toml"), *flags.split(), str(folder / "new.toml")])
    return json.loads(run.stdout), played, folder


@pytest.fixture(scope="module")
def meeting():
    return baselines.plan(MEETING, **FEW_DAYS)


def test_holding_is_advised_where_it_pays_and_the_plan_beats_the_papers_rule(busy):
    summary = busy[0]
    options = {option["kind"]: option for option in summary["options"]}
    assert (summary["hold"], summary["winner"]) == (True, "best")
    assert options["best"]["bus_delay_s"]["mean"] < options["paper"]["bus_delay_s"]["mean"]
    assert len(options["one_point"]["plan"]["control_points"]) == 1
    assert len(options["several_points"]["plan"]["control_points"]) > 1
    assert len(options["some_lines"]["plan"]["held_lines"]) == 1
    assert options["by_group"]["plan"]["shared_lanes"] == [["L1", "L2"]]


def test_every_printed_command_gives_its_options_figures_again(busy):
    for option in busy[0]["options"]:
        again = json.loads(invoke([*shlex.split(option["command"])[1:], "--json"]).stdout)
        delay_s = again["results"][-1]["cumulative_delay_s"]["mean"]
        assert delay_s == option["cumulative_delay_s"]["mean"]


def test_the_written_scenario_has_the_winner_in_place(busy):
    summary, _, folder = busy
    [best] = [option for option in summary["options"] if option["kind"] == "best"]
    results = busgym.evaluate(folder / "new.toml", best["policy"], 60, 2)
    assert results.estimate(0).mean == best["cumulative_delay_s"]["mean"]


def test_the_search_sees_no_test_day_and_no_future_and_leaves_the_demand_alone(busy):
    test_days = set(day_keys(2, 60))
    assert len(busy[1]) > busy[0]["plans_tried"]
    for scenario, rule, keys, _ in busy[1]:
        assert test_days.isdisjoint(keys)
        assert "perfect" not in rule.name
        assert [own.group for own in scenario.lines] == ["G1", "G1"]


def test_holding_is_not_advised_where_it_only_moves_the_wait(meeting):
    assert meeting.estimate("none").mean == 5
    assert not meeting.should_hold
    assert meeting.winner.policy == "none"
    assert str(meeting).startswith("Do not hold")


def test_the_extra_berth_goes_to_the_stop_at_which_buses_wait(meeting):
    [berth] = [option for option in meeting.options if option.kind == "extra_berth"]
    assert berth.overrides == {"stops.B.berths": "2"}
    assert meeting.difference("extra_berth").mean == -5
    assert "Extra berth at B does 5.0 [5.0, 5.0] s better than changing nothing." in str(meeting)


def test_a_saving_below_the_least_gain_is_reported_and_not_advised():
    advice = baselines.plan(BUSY, 60, selection_episodes=16, places="entry", min_gain_s=1000)
    assert advice.difference("best").high < 0
    assert advice.answer.headline.startswith("Do not hold: the best plan saves only")
    assert {option.plan.places for option in advice.options if option.plan} == {(ENTRY,)}


def test_a_corridor_whose_lines_may_not_be_held_still_gets_its_comparisons():
    advice = baselines.plan(MEETING, **FEW_DAYS, overrides={"lines.*.held": False})
    assert advice.best is None
    assert "no line that may be held" in str(advice)
    assert advice.to_dict()["options"][1]["kind"] == "extra_berth"


def test_the_time_limit_ends_the_search_with_a_confirmed_plan_and_says_so():
    advice = baselines.plan(BUSY, **FEW_DAYS, time_limit_s=1e-9)
    assert len(advice.days("best")) == 2
    assert advice.plans_tried <= 4 * 8
    assert "time limit cut the search short" in str(advice)


def test_patrons_time_can_be_minimised_in_place_of_bus_delay():
    advice = baselines.plan(
        BUSY, **FEW_DAYS, places="S1", measure="patron_time_s", overrides={"alighting": "explicit"}
    )
    plain = busgym.evaluate(advice.scenario, "none", 2)
    assert advice.estimate("none") == plain.estimate(0, "patron_time_s")


def test_marking_an_undisturbed_line_as_held_dilutes_cumulative_delay_but_not_bus_delay():
    # Line 1's second bus is held for 100 s. Line 2 has one bus, which is never held.
    lines = [line("1", [100, 200]), line("2", [500])]
    both = corridor([stop("A", 2)], lines)
    one = Plan(baselines.Headway(), (ENTRY,), spared=frozenset([1])).applied_to(both)
    days = [one_day(scenario, "headway:eta=2") for scenario in (one, both)]
    assert [day["cumulative_delay_s"][0] for day in days] == [100 / 2, 100 / 3]
    assert [bus_delay_s(both, day)[0] for day in days] == [100 / 3, 100 / 3]


def test_lines_that_a_plan_puts_in_one_lane_leave_their_joint_headway_apart():
    apart = corridor([stop("A", 3)], [line(name, [100]) for name in "123"])
    plan = Plan(BY_GROUP, (ENTRY,), shared_lanes=frozenset([frozenset([0, 2])]))
    holds_s = one_day(plan.applied_to(apart), BY_GROUP)["line_holding_s"]
    assert holds_s.tolist() == [[0, 0, 50]]


def test_regrouping_changes_nothing_when_no_bus_is_held():
    pooled = busgym.uniform_corridor(3, 4, common_line_share=0.9, rush_s=1800)
    plan = Plan(BY_GROUP, (ENTRY,), shared_lanes=frozenset([frozenset([1, 2, 3])]))
    assert "lines.L4.holding_group" in plan.overrides(pooled)
    np.testing.assert_equal(one_day(plan.applied_to(pooled), "none"), one_day(pooled, "none"))


def test_awkward_names_survive_the_printed_command():
    names = ["Main St, 'North'", "=1+1", "岗顶 [2]", "007"]
    stops = [stop(name, 2, 50 if index else None) for index, name in enumerate(names)]
    scenario = corridor(stops, [line(name) for name in names])
    for places in ((0, 2), (1,), (3,)):
        plan = Plan(baselines.Schedule(), places, spared=frozenset([0, 1]))
        sets = [f"{key}={value}" for key, value in plan.overrides(scenario).items()]
        words = shlex.split(
            evaluate_line("x", ["lines.=1+1.held=true", "lines.*.held=true", *sets], [], 1, 0)
        )
        planned = busgym.load_scenario(scenario, words[4:-6:2])
        assert planned.control_points == tuple(names[place] for place in places)
        assert [own.held for own in planned.lines] == [False, False, True, True]


def test_places_are_those_that_a_line_which_may_be_held_passes():
    stops = [stop("A"), stop("B", 1, 50), stop("C", 1, 50), stop("D", 1, 50)]
    scenario = corridor(stops, [line("1", held=False), line("2", first_stop="B")])
    assert candidate_places(scenario) == [1, 2]
    with pytest.raises(ValueError, match="no line that may be held passes 'entry'"):
        candidate_places(scenario, ["entry"])


def test_overtaking_is_tried_only_where_it_frees_a_stop_with_several_berths():
    stops = [stop("A", 1), stop("B", 2, 50, overtaking="none"), stop("C", 2, 50, overtaking="free")]
    scenario = corridor(stops, [line("1")])
    assert allow_overtaking(scenario, "limited") == {"stops.B.overtaking": "limited"}
    assert allow_overtaking(BUSY, "free") == {}
    assert allow_overtaking(MEETING, "free") == {"overtaking": "free"}


def test_a_step_of_the_search_tries_few_plans_however_large_the_corridor():
    large = busgym.uniform_corridor(200, 100, rush_s=7200)
    places = list(range(ENTRY, 199))
    plan = Plan(BY_GROUP, tuple(places[::10]), shared_lanes=frozenset([frozenset([0, 1])]))
    for neighbours in (
        plans.more_points(plan, places),
        plans.fewer_points(plan),
        plans.shifted_points(plan, places),
        plans.other_lines(plan, large),
        plans.other_lanes(plan, large),
    ):
        assert 10 <= len(list(neighbours)) <= 30


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--at CBB", "did you mean 'CB'"),
        ("--measure patron_time_s", 'alighting = "explicit"'),
        ("--min-gain nan", "least gain"),
        ("--time-limit 0", "time limit"),
        ("--episodes 1", "episodes must be a whole number from 2"),
        ("--selection-episodes 0", "selection episodes must be"),
        ("--out .", "is a folder"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    run = invoke(f"plan guangzhou {arguments}")
    assert run.exit_code == 2
    assert message in run.stderr
