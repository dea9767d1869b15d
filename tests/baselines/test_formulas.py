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


def ordered(policy, **changes):
    """The orders of a bus at 130 s, with 200 s to drive and speeds from 0.5 to 1.25."""
    fields = SECOND_BUS | {"drive_s": 200, "min_speed": 0.5, "max_speed": 1.25} | changes
    previous_s, next_s = 130 - fields.pop("ahead_s"), 130 + fields.pop("behind_s")
    fields |= {"previous_release_s": previous_s, "previous_arrival_s": previous_s}
    rows = {name: np.full(1, value, float) for name, value in fields.items()}
    bus = Decisions(**rows, forecasts_s=np.full((1, 1), next_s, float), observation=None)
    rule = busgym.make_policy(policy)
    return getattr(rule.orders(bus), *rule.levers).item()


@pytest.mark.parametrize(
    ("policy", "ahead_s", "behind_s", "expected"),
    [
        # The midpoint is 50 s from now, so 200 s of driving should take 200 + 50 alpha.
        ("cruise", 20, 120, 200 / 250),
        ("cruise:alpha=2", 20, 120, 200 / 300),
        ("cruise", 120, 80, 200 / 180),
        ("cruise:alpha=10", 120, 80, 1.25),
        ("cruise:alpha=10", 160, 80, 1.25),
        ("cruise", 20, np.inf, 1),
        ("cruise", np.inf, 80, 1),
        ("drop-off", 151, 49, True),
        ("drop-off", 150, 49, False),
        ("drop-off", 151, 50, False),
        ("drop-off:ahead=1,behind=0.8", 101, 79, True),
        ("drop-off", 151, np.inf, False),
        ("drop-off", np.inf, 49, False),
        ("priority", 81, 80, True),
        ("priority", 80, 80, False),
        ("priority:lead=0.5", 129, 80, False),
        ("priority:lead=-0.5", 31, 80, True),
        ("priority", 101, np.inf, True),
        ("priority", 99, np.inf, False),
        ("priority:lead=-99", np.inf, 80, False),
    ],
)
def test_a_rule_for_another_lever_orders_as_its_formula_says(policy, ahead_s, behind_s, expected):
    assert ordered(policy, ahead_s=ahead_s, behind_s=behind_s) == pytest.approx(expected)


def test_in_a_groups_lane_the_bus_behind_and_the_headway_are_the_groups():
    bus = {"ahead_s": 80, "behind_s": 90, "partner_s": 130 + 20}
    assert not ordered("drop-off", **bus)
    assert ordered("drop-off", lane_headway_s=50, **bus)
    assert ordered("cruise", lane_headway_s=50, **bus) == pytest.approx(200 / 170)


def test_cruise_brings_a_bus_to_the_midpoint_by_the_end_of_its_drive():
    # The second bus comes at 120 s, 30 s before the midpoint, and has a link of 50 s to drive.
    scenario = corridor(TWO_STOPS, [line("A", [100, 120, 200])], min_speed=0.5)
    assert column(day(scenario, "cruise"), "arrival_s", stop="S2") == pytest.approx([160, 210, 260])


@pytest.mark.parametrize(
    ("keys", "expected_s"),
    [
        # They come at 100, 130, 160, 460 and 500 s, and leave at 100, 200, 300, 500 and 600.
        ({}, [0, 70, 140, 40, 100]),
        # The limit sends the second off at 190 s, which leaves the multiple 200 to the third.
        ({"hold_limit_s": 60}, [0, 60, 40, 40, 60]),
        # The first two pass in the warm-up, and so leave the multiple 200 to the third.
        ({"warmup_s": 180}, [40, 40, 100]),
    ],
)
def test_a_convoy_leaves_on_the_next_multiple_that_is_free(keys, expected_s):
    held_s = holds_s(early_buses(**keys), "convoy:period_s=100")
    assert held_s[-len(expected_s) :] == pytest.approx(expected_s)


def test_a_convoys_buses_each_take_a_multiple_that_no_float_can_hold():
    scenario = corridor(ONE_STOP, [line("A", [100 + index / 10 for index in range(30)])])
    times_s = np.add(holds_s(scenario, "convoy:period_s=7.7"), np.arange(30) / 10 + 100)
    assert times_s[1:] == pytest.approx(7.7 * np.arange(13, 42))  # the second comes on the 13th
