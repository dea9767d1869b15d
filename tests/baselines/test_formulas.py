"""Each rule's holds, worked out on paper. H is the gap from the slot before, or else 100 s."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from corridors import column, corridor, day, flow, fluid, line, measures, stop

import busgym
from baselines import rules
from busgym.control.decisions import Decisions

ONE_STOP = [stop("S1", 3)]
TWO_STOPS = [stop("S1"), stop("S2", link_s=50)]
RULES = [name for name in [*rules.HOLDING_RULES, "convoy"] if name != "none"]


def holds_s(scenario, policy, name="hold_before_s", stop="S1"):
    return column(day(scenario, policy), name, stop=stop)


def early_buses(**keys):
    """They come at 100, 130, 160, 460 and 500, 40 s early. H is 30, 30, 30, 300 and 40."""
    lines = [line("A", [140, 170, 200, 500, 540], arrival_samples_s=[-40])]
    return corridor(ONE_STOP, lines, **keys)


@pytest.mark.parametrize(
    ("policy", "expected_s"),
    [
        ("none", [0, 0, 0, 0, 0]),
        # Each bus keeps its own headway, however far that is from the line's mean.
        ("headway", [0, 0, 0, 0, 0]),
        # The last bus comes 140 s before the fourth is released, so its gap is -140.
        ("headway:eta=1.5", [0, 45 - 30, 45 - 15, 450 - 270, 60 + 140]),
        ("schedule", [0, 40, 40, 40, 40]),
        # The larger of H - g and alpha times the time to the next bus. The last has no next.
        ("bartholdi", [0, 0.5 * 70, 0.5 * 340, 0.5 * 80, 0]),
        ("bartholdi:forecast=perfect", [0, 0.5 * 30, 0.5 * 300, 0.5 * 40, 0]),
        ("bartholdi:alpha=0.2,since=release", [0, 0.2 * 70, 0.2 * 340, 300 - 232, 40 + 28]),
        # For the second bus the paces are 70, 370 / 2 and 410 / 3, so m is 2.
        ("berrebi", [0, (185 - 30) / 1.5, (340 - 30) / 2, 0, 0]),
        ("berrebi:horizon=1", [0, (70 - 30) / 2, (340 - 30) / 2, 0, 0]),
        ("berrebi:forecast=perfect", [0, (165 - 30) / 1.5, (300 - 30) / 2, 0, 0]),
        ("berrebi:horizon=1,since=release", [0, 20, (340 - 10) / 2, 0, 0]),
    ],
)
def test_a_rule_at_the_entry_holds_as_its_formula_says(policy, expected_s):
    assert holds_s(early_buses(), policy) == pytest.approx(expected_s)


def steady_line(name, lateness_s, **keys):
    """Its slots are 100, 200 and so on, and it is always this late."""
    return line(name, arrival_samples_s=[lateness_s], **keys)


@pytest.mark.parametrize(
    ("policy", "second_s"),
    [("even-headway", 0), ("even-headway:alpha=1.5", 50), ("even-headway:alpha=9", 250)],
)
def test_even_headway_leaves_halfway_but_no_later_than_alpha_headways(policy, second_s):
    # The second bus comes at 200 s, its own headway is 100 s, and halfway is 450 s.
    scenario = corridor(ONE_STOP, [line("A", [100, 200, 800])])
    assert holds_s(scenario, policy) == pytest.approx([0, second_s, 0])


def test_the_blend_leaves_between_the_slot_and_a_headway_after_the_bus_ahead():
    # The buses come at 60, 160 and 260 s. The second leaves at 0.6 x 200 + 0.4 x 160 - 3.
    scenario = corridor(ONE_STOP, [steady_line("A", -40)], rush_s=300)
    assert holds_s(scenario, "blend") == pytest.approx([0, 21, 0.6 * 300 + 0.4 * 281 - 3 - 260])


def test_under_the_blend_the_first_of_two_partners_leaves_sooner_and_the_second_later():
    lines = [steady_line("A", -40, group="G"), steady_line("B", -30, group="G")]
    table = day(corridor(ONE_STOP, lines, rush_s=200), "blend:alpha=1,eta=1,turn=0.2")
    assert sorted(table["hold_before_s"]) == pytest.approx([0, 0, 40 - 10, 30 + 10])


def test_the_schedule_rule_lets_a_late_bus_go():
    scenario = corridor(ONE_STOP, [line("A", [100, 200], arrival_samples_s=[15])])
    assert holds_s(scenario, "schedule") == [0, 0]


def test_the_group_rule_spaces_a_groups_held_lines_by_their_joint_headway():
    lines = [
        line("A", [100, 200], group="G"),
        line("B", [110], headway_s=300, group="G"),
        line("C", [105], group="G", held=False),
        line("D", [115]),
    ]
    # 0.8 / (1/100 + 1/300) = 60 s between releases: at 100, 160 and 220.
    holds = holds_s(corridor(ONE_STOP, lines), "headway:eta=0.8,by=group")
    assert holds == pytest.approx([0, 20, 50, 0, 0])


def busy_first_stop(**keys):
    """Beta is 0.2 and D is 30 s. Buses leave the first stop at 125, 156.25 and 414.0625."""
    keys_of_line = {"arrival_samples_s": [-40], "boardings_per_h": [flow(0.2), 0]}
    return fluid(TWO_STOPS, [line("A", [130, 180, 392.5], **keys_of_line)], **keys)


AHEAD_S = 50 - 31.25  # H - g of the second bus


@pytest.mark.parametrize(
    ("policy", "second_s", "third_s"),
    [
        ("daganzo", 0.7 * AHEAD_S, 0),
        ("daganzo:alpha=0.1", 0.3 * AHEAD_S, 0),
        ("xuan", 0.2 * AHEAD_S + 0.5 * (180 + 30 - 156.25), 0.2 * (212.5 - 227.2) + 0.5 * 8.44),
        # The next bus is due at 392.5 + 30, or 40 s sooner in truth. The third has no next.
        ("daganzo-pilachowski", 0.7 * AHEAD_S - 0.5 * (50 - 266.25), 0.7 * (212.5 - 136.5625)),
        ("daganzo-pilachowski:alpha=0.8", AHEAD_S - 0.8 * (50 - 266.25), 212.5 - 66.0625),
        (
            "daganzo-pilachowski:forecast=perfect",
            0.7 * AHEAD_S - 0.5 * (50 - 226.25),
            0.7 * (212.5 - 156.5625),
        ),
    ],
)
def test_a_rule_after_the_first_stop_holds_as_its_formula_says(policy, second_s, third_s):
    scenario = busy_first_stop(common_line_share=0.5)
    expected_s = [0, second_s, third_s]
    assert holds_s(scenario, policy, "hold_after_s") == pytest.approx(expected_s, abs=0.1)
    assert holds_s(scenario, policy) == [0, 0, 0]


SECOND_BUS = {"time_s": 130, "slot_s": 170, "headway_s": 100, "lane_headway_s": 100, "beta": 0}
SECOND_BUS |= {"line": 0, "point": 0, "partner_s": np.nan}
SECOND_BUS |= {"load": 10, "demand_ahead_per_s": 0.1, "wait_weight": 2}


@pytest.mark.parametrize("rule", RULES)
def test_a_bus_is_held_only_if_another_came_before_it(rule):
    # It comes at 130 s, 40 s early and 10 s after the bus ahead, where H is 100 s.
    held_s = busgym.make_policy(rule).holds_s(
        Decisions(
            **{name: np.full(2, value) for name, value in SECOND_BUS.items()},
            previous_release_s=np.array([120, -np.inf]),
            previous_arrival_s=np.array([120, -np.inf]),
            forecasts_s=np.full((2, 5), 400.0),
            observation=None,
        )
    )
    assert held_s[0] > 0 == held_s[1]


def test_a_warm_up_bus_counts_as_a_bus_ahead():
    scenario = corridor(ONE_STOP, [steady_line("A", -40)], warmup_s=150, rush_s=50)
    assert measures(scenario, "schedule")["holding_s"] == 40


def test_listed_control_points_replace_a_rules_usual_place():
    scenario = early_buses(control_points=["entry"])
    assert holds_s(scenario, "xuan") == [0, 20, 20, 20, 20]
    assert holds_s(scenario, "xuan", "hold_after_s") == [0] * 5


def test_a_rule_acts_at_each_point_with_that_points_own_gap():
    # The first bus is not held, and the second is held halfway to its slot at each point.
    lines = [steady_line("A", -40)]
    scenario = corridor(TWO_STOPS, lines, rush_s=200, control_points=["entry", "S2"])
    assert holds_s(scenario, "xuan") == [0, 20]
    assert holds_s(scenario, "xuan", "hold_after_s", "S2") == [0, 10]
    assert holds_s(scenario, "headway:eta=1.5") == [0, 50]
    assert holds_s(scenario, "headway:eta=1.5", "hold_after_s", "S2") == [0, 0]


def test_a_gain_whose_holds_grow_without_bound_is_refused():
    scenario = corridor(ONE_STOP, [line("A", list(range(100, 120)))])
    with pytest.raises(ValueError, match=r"daganzo:alpha=10.*up to 86,400 s"):
        day(scenario, "daganzo:alpha=10")


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_in_a_step_loop_plays_the_day_that_evaluate_plays(rule):
    env = gym.make("busgym/Corridor-v0", **busgym.env_options(rule))
    act = busgym.actor(rule, env)
    observation, _ = env.reset(seed=3)
    is_over = False
    while not is_over:
        observation, _, is_over, _, info = env.step(act(observation))
    expected_s = measures("uniform", rule, seed=3)["holding_s"]
    assert info["metrics"]["holding_s"] == pytest.approx(expected_s, abs=0.01)


@pytest.mark.parametrize(
    "rule",
    [
        rules.NoHolding(),
        rules.Headway(eta=0.75, by="group"),
        rules.Berrebi(horizon=2, since="release"),
    ],
)
def test_a_rules_name_gives_the_rule_back(rule):
    assert busgym.make_policy(rule.name) == rule


def decided(policy, **changes):
    """The hold of a bus at 130 s. The one ahead left at 120, and the next is due at 400."""
    fields = SECOND_BUS | {"previous_release_s": 120, "previous_arrival_s": 120} | changes
    forecasts_s = np.full((1, 1), fields.pop("next_s", 400.0))
    rows = {name: np.full(1, value) for name, value in fields.items()}
    bus = Decisions(**rows, forecasts_s=forecasts_s, observation=None)
    return busgym.make_policy(policy).holds_s(bus).item()


@pytest.mark.parametrize(
    ("policy", "changes", "expected_s"),
    [
        # Halfway is 260 s, and 10 riders weigh 10 / (2 * 2 * 0.1) = 25 s against those ahead.
        ("passenger-cost", {}, 260 - 130 - 25),
        ("passenger-cost:eta=1.1", {}, 105 + 10),
        ("passenger-cost:rider_weight=3", {}, 130 - 75),
        ("passenger-cost", {"wait_weight": 1}, 130 - 50),
        ("passenger-cost", {"load": 60}, 0),
        ("passenger-cost:eta=2", {"next_s": np.inf}, 0),
        ("passenger-cost:eta=2", {"demand_ahead_per_s": 0, "load": 0}, 0),
        # An even gap would be 140 s, so the bus leaves halfway between that and H = 100 s.
        ("fu-yang", {}, 120 - 10),
        ("fu-yang", {"next_s": 250.0}, 100 - 10),
        ("fu-yang", {"next_s": np.inf}, 100 - 10),
        ("fu-yang", {"previous_release_s": 20}, 0),
    ],
)
def test_a_rule_that_looks_both_ways_holds_as_its_formula_says(policy, changes, expected_s):
    assert decided(policy, **changes) == pytest.approx(expected_s)


@pytest.mark.parametrize("alighting", ["folded", "explicit"])
def test_a_rule_is_told_the_load_and_the_plain_rate_of_those_who_board_ahead(alighting):
    stops = [stop("S1"), stop("S2", link_s=50), stop("S3", link_s=50)]
    flows = {"boardings_per_h": [180, 90, 0], "alightings_per_h": [0, 36, 234]}
    keys = {"alighting": alighting, "alighting_s": 1, "demand_scale": 2, "wait_weight": 1.5}
    keys |= {"control_points": ["entry", "S1", "S2"], "rush_s": 100}
    scenario, seen = corridor(stops, [line("A", [100], **flows)], **keys), []
    policy = SimpleNamespace(holds_s=lambda bus: seen.append(bus) or np.zeros(len(bus)))
    table = day(scenario, policy)
    loads = column(table, "load")[:2] if alighting == "explicit" else [10, 13]
    assert [bus.demand_ahead_per_s.item() for bus in seen] == pytest.approx([0.15, 0.05, 0])
    assert [bus.load.item() for bus in seen] == pytest.approx([0, *loads])
    assert seen[0].wait_weight == 1.5
