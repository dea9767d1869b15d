"""What `observation="street"` tells of a bus's orders, on streets worked out on paper."""

import gymnasium as gym
import numpy as np
import pytest
from corridors import corridor, line, stop
from env_helpers import play_day

import busgym

STREET_ID = "busgym/Street-v0"
NO_HOLD, DROP_OFF = [-1, 0, 0, 0], [-1, 0, 1, 0]
SIGNAL = {"cycle_s": 100, "green_s": 60, "cross_per_h": 1800}


def street(*lines, signals=(), **keys):
    """Four buses, 100 s apart. 10 patrons a headway come to S1, and 5 to S2; all ride to S3."""
    stops = [stop("S1", 2), stop("S2", 2, 60), stop("S3", 1, 90, signals=signals)]
    own = line("A", boardings_per_h=[360, 180, 0], alightings_per_h=[0, 0, 540])
    defaults = {"alighting": "explicit", "patron_arrivals": "even", "rush_s": 400}
    return corridor(stops, [own, *lines], **defaults | {"control_points": ["entry", "S2"]} | keys)


def seen(scenario, *actions, seed=0, **where):
    """Each entry at the decisions that match. After these actions, no bus is held."""
    env, actions = gym.make(STREET_ID, scenario=scenario), iter(actions)
    rows = play_day(env, lambda _: np.array(next(actions, NO_HOLD), np.float32), seed)[0][:-1]
    entries = dict(zip(env.unwrapped.observation_names, rows.T, strict=True))
    chosen = np.all([entries[name] == value for name, value in where.items()], axis=0)
    return {name: values[chosen].ravel().tolist() for name, values in entries.items()}


def by_point(scenario, name):
    return [seen(scenario, is_entry=flag)[name][0] for flag in (1, 0)]


def test_it_has_the_routes_entries_and_is_the_same_on_every_street():
    names = gym.make("busgym/Avenue-v0").unwrapped.observation_names
    assert len(set(names)) == len(names)
    for scenario in ("guangzhou", "loop", busgym.random_street(0)):
        assert gym.make(STREET_ID, scenario=scenario).unwrapped.observation_names == names
    route = gym.make(STREET_ID, scenario=street(), observation="route", levers="hold")
    rows = play_day(route, lambda _: np.array([-1], np.float32))[0][:-1]
    own = seen(street())
    assert [own[name] for name in route.unwrapped.observation_names] == rows.T.tolist()


def test_an_order_that_is_not_allowed_is_worth_nothing():
    entries = seen(street(signals=[SIGNAL]))
    orders = "slowest_adds fastest_saves can_drop_off drop_off_saves priority_saves priority_costs"
    assert not np.any([entries[name] for name in orders.split()])
    assert set(entries["hold_limit"]) == {2}


@pytest.mark.parametrize(
    ("keys", "name", "expected"),
    [
        ({"hold_limit_s": 30}, "hold_limit", [0.3, 0.3]),
        ({"hold_limit_s": 0}, "can_hold", [0, 0]),
        ({"hold_at": "stop"}, "holds_in_berth", [0, 1]),
        ({"min_speed": 0.75}, "slowest_adds", [2 * 20 / 100, 2 * 30 / 100]),
        ({"max_speed": 1.5}, "fastest_saves", [2 * 20 / 100, 2 * 30 / 100]),
        ({"drop_off_only": True}, "drop_off_saves", [2 * 0.15 * 2, 0]),
        ({"forecast_sd": 0.2}, "forecast_error", [0.8, 0.8]),
        ({"capacity": 60}, "peak_occupancy", [15 / 60, 15 / 60]),
    ],
)
def test_each_section_has_its_own_reach(keys, name, expected):
    assert by_point(street(**keys), name) == pytest.approx(expected)


@pytest.mark.parametrize("priority_s", [10, 25, 50])
def test_priority_is_priced_as_for_buses_that_come_at_every_moment(priority_s):
    red_so_far_s = np.arange(0.005, 40, 0.01)  # of a cycle with 10,000 such moments
    waits_s, is_stretched = 40 - red_so_far_s, red_so_far_s <= priority_s
    saved_s = np.where(is_stretched, waits_s, np.minimum(waits_s, priority_s)).sum() / 10_000
    taken_s = np.where(is_stretched, red_so_far_s, np.minimum(waits_s, priority_s)).sum() / 10_000
    riders = 1800 / 3600 * 60 * taken_s / saved_s
    sd_s = np.append(waits_s, np.zeros(6000)).std()
    entries = seen(street(signals=[SIGNAL] * 2, priority_s=priority_s), is_entry=0)
    assert entries["priority_saves"][0] == pytest.approx(5 * 2 * saved_s / 100, rel=1e-4)
    assert entries["priority_costs"][0] == pytest.approx(2 * riders / 15, rel=1e-4)
    assert entries["signal_noise"][0] == pytest.approx(2 * 2**0.5 * sd_s / 100, rel=1e-4)


def test_a_line_that_ends_early_has_no_say_in_the_signals_beyond():
    short = line("B", last_stop="S2", alightings_per_h=[0, 0])
    scenario = street(short, signals=[SIGNAL], priority_s=10, control_points=["entry"])
    # The mean wait falls from 40² / 200 to 20² / 200.
    assert sorted(set(seen(scenario)["priority_saves"])) == pytest.approx([0, 5 * 6 / 100])


def test_the_first_bus_takes_no_orders_and_the_last_cannot_drop_off():
    entries = seen(street(drop_off_only=True), is_entry=1)
    assert (entries["takes_orders"], entries["can_drop_off"]) == ([0, 1, 1, 1], [0, 1, 1, 0])


@pytest.mark.parametrize("compliance", [1, 0])
def test_skipped_patrons_add_up_by_the_orders_whether_or_not_drivers_obey(compliance):
    keys = {"drop_off_only": True, "control_points": ["entry"], "rush_s": 500}
    scenario = street(compliance=compliance, **keys)
    scenario = busgym.load_scenario(scenario, {"lines.A.initial_load": 45})
    entries = seen(scenario, DROP_OFF, DROP_OFF, DROP_OFF)
    assert entries["skipped_gap"] == [0, 0, 1, 2, 0]
    assert entries["patrons_to_point"] == pytest.approx(np.array([1, 1, 2, 3, 1]) * 4 * 15 / 60)


def test_a_hold_in_a_berth_tells_whom_it_would_block():
    """B's one bus follows A's first onto the link. Each stop sees two buses a headway."""
    other = line("B", [105], held=False, alightings_per_h=[0, 0, 0])
    for hold_at, buses, traffic in (("stop", 1 / 2, 2 / 2 / 2), ("lane", 0, 0)):
        entries = seen(street(other, hold_at=hold_at, boarding_s=0), is_entry=0)
        assert (entries["buses_for_berth"][0], entries["berth_traffic"][0]) == (buses, traffic)


def test_a_full_lane_takes_no_hold():
    scenario = street(holding_places=1, control_points=["entry"])
    env = gym.make(STREET_ID, scenario=scenario, action="hold", max_hold_s=150)
    rows = play_day(env, lambda _: np.array([1, 0, 0, 0], np.float32))[0][:-1]
    assert rows[:, env.unwrapped.observation_names.index("can_hold")].tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(("hold_at", "can_hold"), [("lane", [1, 0, 1, 0]), ("stop", [1, 1, 1, 1])])
def test_a_bus_that_skips_its_point_is_told_truly_whether_it_can_be_held(hold_at, can_hold):
    """A stop where buses wait in their berths has no lane that could be full."""
    skipping = line("B", skips=["S2"], alightings_per_h=[0, 0])
    scenario = street(skipping, hold_at=hold_at, holding_places=1, control_points=["S2"])
    changes = {"overrides": {"lines.A.held": False}, "action": "hold", "max_hold_s": 150}
    env = gym.make(STREET_ID, scenario=scenario, **changes)
    column = env.unwrapped.observation_names.index("can_hold")
    observation, told, held = env.reset(seed=0)[0], [], []
    for _ in can_hold:
        told.append(observation[column])
        observation, *_, info = env.step(np.array([1, 0, 0, 0], np.float32))
        held.append(info["hold_s"] > 0)
    assert told == held == can_hold


@pytest.mark.parametrize(("hold_at", "fullest"), [("lane", 1), ("stop", 0)])
def test_buses_held_in_their_berths_take_no_holding_places(hold_at, fullest):
    scenario = street(hold_at=hold_at, holding_places=1, control_points=["S2"])
    env = gym.make("busgym/Corridor-v0", scenario=scenario, action="hold", max_hold_s=150)
    rows = play_day(env, lambda _: np.ones(1, np.float32))[0][:-1]
    shares = rows[:, env.unwrapped.observation_names.index("holding_places_full")]
    assert shares.max() == pytest.approx(fullest, abs=1e-6)


def test_the_neighbours_are_the_buses_that_passed_last_and_come_next():
    """At the entry the bus behind has not begun. Trips take 20, 30, 40 and 10 riders along."""
    demand = {"demand_profile": [2, 3, 4, 1], "capacity": 50}
    own = line("A", initial_load=10, alightings_per_h=[0, 0, 0])
    stops = [stop("S1", 4), stop("S2", 4, 1000), stop("S3", 4, 1000)]
    keys = {"alighting": "explicit", "rush_s": 400, "control_points": ["entry", "S2"]}
    scenario = corridor(stops, [own], **demand, **keys)
    at_entry, later = (seen(scenario, is_entry=flag) for flag in (1, 0))
    assert later["occupancy"] == pytest.approx([0.4, 0.6, 0.8, 0.2])
    assert later["occupancy_ahead"] == at_entry["occupancy_ahead"] == [0, *later["occupancy"][:3]]
    assert later["occupancy_behind"] == [*later["occupancy"][1:], 0]
    assert at_entry["occupancy_behind"] == [0] * 4
    # The second bus stalls, and is passed by the third.
    stall = {"kind": "stall", "stop": "S2", "start_s": 150, "duration_s": 150}
    passed = seen(busgym.load_scenario(scenario, {"incidents": [stall]}), is_entry=0)
    assert passed["occupancy"] == pytest.approx([0.4, 0.8, 0.6, 0.2])
    assert passed["occupancy_behind"][1:3] == pytest.approx([0.6, 0.2])
    assert passed["occupancy_ahead"][1:3] == pytest.approx([0.4, 0.8])


@pytest.mark.parametrize(
    "futures",
    [
        [{"incidents": [{"kind": "stall", "duration_s": 99, "start_s": at}]} for at in (260, 9e3)],
        [{"incidents": [{"kind": "crowd", "duration_s": 50, "start_s": 260, "factor": factor,
                         "stop": "S1"}]} for factor in (1, 3)],
        [{"signals": [SIGNAL | {"offset_s": offset_s}]} for offset_s in (0, 50)],
    ],
)  # fmt: skip
def test_it_tells_of_no_incident_and_no_signals_phase_before_a_bus_has_felt_it(futures):
    first, second = (np.array([*seen(street(**keys)).values()]).T for keys in futures)
    np.testing.assert_array_equal(first[:3], second[:3])
    assert not np.array_equal(first, second)
