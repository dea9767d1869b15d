"""What holds on every corridor, under every policy."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from corridor_strategies import (
    any_corridor,
    anywhere,
    corridors,
    corridors_with_loads,
    policies,
    quick,
    routes,
    seeds,
    street_policies,
    streets,
)
from corridors import assert_same_day, column, day, measures, onward_s, rows
from hypothesis import given
from hypothesis import strategies as st

import busgym

EVENTS = ["arrival_s", "berth_entry_s", "door_open_s", "door_close_s", "departure_s"]
ROUNDING_S = 1e-6
with_loads = corridors_with_loads() | routes(corridors_with_loads())


def calls_by_stop(scenario, table):
    for stop in scenario.stops:
        yield stop, rows(table, (table["stop"] == stop.name) & ~table["is_skipped"])


def own_or_common(scenario, row, key):
    return getattr(scenario, key) if getattr(row, key) is None else getattr(row, key)


def link_times_s(table):
    """The time of the link after each row, where the next row is the same bus."""
    is_same_bus = (np.diff(table["bus"]) == 0) & (np.diff(table["line_index"]) == 0)
    return (table["arrival_s"][1:] - onward_s(table)[:-1])[is_same_bus]


@quick
@given(anywhere, street_policies, seeds)
def test_every_bus_makes_its_whole_trip_in_order(scenario, policy, seed):
    table = day(scenario, policy, seed)
    end_s = scenario.warmup_s + scenario.rush_s
    for line in scenario.lines:
        buses = len(line.timetable_s or ()) or (end_s - line.offset_s) // line.headway_s
        first = {"line": line.name, "stop": line.first_stop or "S1"}
        assert len(column(table, "bus", **first)) == buses
        assert len(column(table, "bus", line=line.name, stop=line.last_stop or "S1")) == buses
        released_s = np.add(
            *(column(table, k, **first) for k in ("corridor_arrival_s", "hold_before_s"))
        )
        assert column(table, "arrival_s", **first) == pytest.approx(released_s)
    calls, passes = rows(table, ~table["is_skipped"]), rows(table, table["is_skipped"])
    assert (np.diff([calls[event] for event in EVENTS], axis=0) >= 0).all()
    assert (passes["departure_s"] == passes["arrival_s"]).all()
    assert (link_times_s(table) >= -ROUNDING_S).all()


@quick
@given(anywhere, street_policies, seeds)
def test_a_berth_holds_one_bus_at_a_time(scenario, policy, seed):
    for stop, calls in calls_by_stop(scenario, day(scenario, policy, seed)):
        assert set(calls["berth"]) <= set(range(1, stop.berths + 1))
        for berth in set(calls["berth"]):
            own = rows(calls, calls["berth"] == berth)
            spans = sorted(zip(own["berth_entry_s"], own["departure_s"], strict=True))
            assert all(ahead[1] <= behind[0] for ahead, behind in itertools.pairwise(spans))


@quick
@given(anywhere, street_policies, seeds)
def test_buses_keep_to_their_stops_discipline(scenario, policy, seed):
    for stop, calls in calls_by_stop(scenario, day(scenario, policy, seed)):
        discipline = own_or_common(scenario, stop, "overtaking")
        arrival_s, entry_s, _, close_s, departure_s = (calls[event] for event in EVENTS)
        came_first = arrival_s[:, None] < arrival_s
        assert (entry_s[:, None] <= entry_s)[came_first].all()
        if discipline == "none":
            assert (departure_s[:, None] <= departure_s)[came_first].all()
        else:
            assert departure_s == pytest.approx(close_s + scenario.pull_out_s)
        if discipline != "free":
            is_there = came_first & (departure_s[:, None] > entry_s)
            assert (calls["berth"][:, None] < calls["berth"])[is_there].all()
        assert np.isin(entry_s[entry_s > arrival_s], departure_s).all()


@quick
@given(any_corridor, policies, seeds)
def test_a_dwell_is_the_time_that_its_patrons_take(scenario, policy, seed):
    for stop, calls in calls_by_stop(scenario, day(scenario, policy, seed)):
        serving_s = calls["door_close_s"] - calls["door_open_s"] - scenario.lost_time_s
        on_s = calls["boardings"] * own_or_common(scenario, stop, "boarding_s")
        off_s = calls.get("alightings", 0) * own_or_common(scenario, stop, "alighting_s")
        least_s = np.maximum(on_s, off_s) if scenario.doors == "parallel" else on_s + off_s
        assert (least_s - ROUNDING_S <= serving_s).all()
        assert (serving_s <= on_s + off_s + ROUNDING_S).all()


def rush_hours_until(scenario, stop, time_s):
    """Hours of demand at the rush rate that have come to the stop by this time."""
    parts = len(scenario.demand_profile)
    starts_s = [0, *(scenario.warmup_s + scenario.rush_s * np.arange(parts) / parts)]
    crowds = [x for x in scenario.incidents if x.kind == "crowd" and x.stop == stop.name]
    crowd_edges_s = [x.start_s + share * x.duration_s for x in crowds for share in (0, 1)]
    edges_s = np.array(sorted([*starts_s, *crowd_edges_s]))
    periods = np.searchsorted(starts_s, edges_s, side="right") - 1
    factors = np.take([scenario.warmup_demand_share, *scenario.demand_profile], periods)
    for x in crowds:
        factors[(x.start_s <= edges_s) & (edges_s < x.start_s + x.duration_s)] *= x.factor
    return scenario.demand_scale * np.diff(np.minimum([*edges_s, np.inf], time_s)) @ factors / 3600


def flows_per_h(scenario, table, stop):
    """By line, the flow of those who queue at the stop."""
    for line in scenario.lines:
        served = column(table, "stop", line=line.name, bus=1, is_skipped=False)
        if stop.name not in served:
            continue
        index = served.index(stop.name)
        flow = sum(line.od_per_h[index]) if line.od_per_h else line.boardings_per_h[index]
        if scenario.alighting == "folded":
            alighting_s = own_or_common(scenario, stop, "alighting_s")
            boarding_s = own_or_common(scenario, stop, "boarding_s")
            flow += line.alightings_per_h[index] * alighting_s / boarding_s
        yield line, flow


@quick
@given(anywhere, street_policies, seeds)
def test_everyone_who_comes_before_the_last_bus_boards_it_or_is_stranded(scenario, policy, seed):
    overrides = {"patron_arrivals": "even", "warmup_s": 0, "patrons_start": "zero"}
    known = {"chance": 1, "start_s": 400, "stop": scenario.stops[-1].name}
    overrides["incidents"] = [each.model_dump() | known for each in scenario.incidents]
    scenario = busgym.load_scenario(scenario, overrides)
    table, share = day(scenario, policy, seed), scenario.common_line_share
    come, queues = 0.0, 0
    for stop, calls in calls_by_stop(scenario, table):
        for line, flow in flows_per_h(scenario, table, stop):
            mates = [o.name for o in scenario.lines if o is line or o.group == (line.group or "")]
            for part, names in ((1 - share, [line.name]), (share, mates)):
                last_s = calls["door_close_s"][np.isin(calls["line"], names)].max()
                come += part * flow * rush_hours_until(scenario, stop, last_s)
                queues += part * flow > 0
    stranded = measures(scenario, policy, seed).get("patrons_stranded", 0)
    # An evenly spaced flow is within one patron of its mean.
    assert table["boardings"].sum() + stranded == pytest.approx(come, abs=queues)


@quick
@given(with_loads | streets(with_loads), street_policies, seeds)
def test_loads_add_up_and_stay_within_capacity(scenario, policy, seed):
    table = day(scenario, policy, seed)
    for line in scenario.lines:
        calls = rows(table, (table["line"] == line.name) & ~table["is_skipped"])
        arriving = calls["load"] + calls["alightings"] - calls["boardings"]
        is_same_bus = np.diff(calls["bus"]) == 0
        assert (arriving[1:] == calls["load"][:-1])[is_same_bus].all()
        assert (calls["alightings"] <= arriving).all()
        assert max(*calls["load"], *arriving) <= (line.capacity or scenario.capacity or np.inf)


@quick
@given(any_corridor, policies, seeds)
def test_the_delay_measures_are_those_of_the_recorded_day(scenario, policy, seed):
    table, measured = day(scenario, policy, seed), measures(scenario, policy, seed)
    rush, delays_s = rows(table, table["is_rush"]), []
    for _, calls in calls_by_stop(scenario, rush):
        dwells_s = calls["door_close_s"] - calls["door_open_s"]
        pulling_s = scenario.pull_in_s + scenario.pull_out_s
        delays_s.append(
            np.mean(calls["departure_s"] - calls["arrival_s"] - dwells_s - pulling_s)
            if len(dwells_s)
            else np.nan
        )
    assert measured["stop_delay_s"] == pytest.approx(delays_s, abs=ROUNDING_S, nan_ok=True)
    places = {"S1" if place == "entry" else place for place in scenario.control_points or ["S1"]}
    held = [line.name for line in scenario.lines if line.held]
    passing = rows(rush, np.isin(rush["line"], held) & np.isin(rush["stop"], list(places)))
    buses = len(set(zip(passing["line"], passing["bus"], strict=True)))
    holding_s = (table["hold_before_s"] + table["hold_after_s"]).sum() / buses
    assert measured["holding_s"] == pytest.approx(holding_s, abs=ROUNDING_S)
    assert measured["cumulative_delay_s"] == pytest.approx(
        holding_s + np.nansum(delays_s), abs=ROUNDING_S
    )


def play(scenario, seed, **options):
    """The rewards and the last info of a day under random actions."""
    env = gym.make("busgym/Corridor-v0", scenario=scenario, **options).unwrapped
    env.reset(seed=seed)
    env.action_space.seed(seed)
    rewards, is_over = [], False
    while not is_over:
        observation, reward, is_over, _, info = env.step(env.action_space.sample())
        assert observation in env.observation_space
        rewards.append(reward)
    return rewards, info["metrics"]


@quick
@given(anywhere, st.sampled_from(["slot", "hold", "discrete"]), seeds)
def test_the_return_is_minus_the_delay_in_minutes(scenario, action, seed):
    rewards, metrics = play(scenario, seed, action=action)
    assert sum(rewards) == pytest.approx(-metrics["cumulative_delay_s"] / 60, abs=1e-8)
    assert max(rewards) <= 0


@quick
@given(with_loads, seeds)
def test_the_patrons_return_is_minus_their_time_in_minutes(scenario, seed):
    rewards, metrics = play(scenario, seed, reward="patron_time")
    assert sum(rewards) == pytest.approx(-(metrics["patron_time_s"] or 0) / 60, abs=1e-8)


@quick
@given(any_corridor, policies, seeds)
def test_a_seed_fixes_the_day_whatever_the_holds(scenario, policy, seed):
    scenario = busgym.load_scenario(scenario, {"link_passing": True, "patrons_start": "zero"})
    records = [busgym.record_day(scenario, each, seed) for each in ("none", policy)]
    free, held = (record.table for record in records)
    has_no_fleet = np.array([line.fleet is None for line in scenario.lines])[free["line_index"]]
    assert (free["corridor_arrival_s"] == held["corridor_arrival_s"])[has_no_fleet].all()
    assert link_times_s(held) == pytest.approx(link_times_s(free), abs=ROUNDING_S)
    late_s = max(free["departure_s"].max(), held["departure_s"].max())
    come = [
        record.waiting([late_s])[0] + np.bincount(free["stop_index"], record.table["boardings"])
        for record in records
    ]
    assert (come[0] == come[1]).all()


@quick
@given(corridors(holding_places=None, warmup_s=0), policies, seeds)
def test_no_bus_leaves_a_control_point_before_the_one_ahead_in_its_lane(scenario, policy, seed):
    table = day(scenario, policy, seed)
    held = [line.name for line in scenario.lines if line.held]
    for place in scenario.control_points or ():
        at = rows(
            table, np.isin(table["line"], held) & (table["stop"] == place.replace("entry", "S1"))
        )
        reached_s = at["corridor_arrival_s" if place == "entry" else "departure_s"]
        released_s = reached_s + at["hold_before_s" if place == "entry" else "hold_after_s"]
        in_one_lane = (at["line"][:, None] == at["line"]) | (scenario.holding_lanes == "shared")
        is_ahead = in_one_lane & (reached_s[:, None] < reached_s)
        assert (released_s[:, None] <= released_s + ROUNDING_S)[is_ahead].all()


@quick
@given(corridors(link_passing=False) | routes(corridors(link_passing=False)), policies, seeds)
def test_without_passing_buses_end_a_link_in_the_order_that_they_began_it(scenario, policy, seed):
    table = day(scenario, policy, seed)
    for index in range(1, len(scenario.stops)):
        ends = (
            np.flatnonzero(
                (table["stop_index"][1:] == index)
                & (np.diff(table["bus"]) == 0)
                & (np.diff(table["line_index"]) == 0)
            )
            + 1
        )
        began_s = onward_s(table)[ends - 1]
        ended_s = table["arrival_s"][ends]
        assert (ended_s[:, None] < ended_s)[began_s[:, None] < began_s - ROUNDING_S].all()


@quick
@given(any_corridor, seeds)
def test_a_control_point_that_holds_nobody_changes_nothing(scenario, seed):
    assert_same_day(day(scenario, seed=seed), day(scenario, seed=seed, control_points=["entry"]))


@pytest.mark.parametrize("place", ["DPZ", "TD"])
def test_buses_that_leave_together_keep_their_order_through_a_control_point(place):
    at_entry = day("guangzhou", link_passing=False)
    assert_same_day(at_entry, day("guangzhou", link_passing=False, control_points=[place]))


@quick
@given(corridors(alighting="explicit"), policies, seeds)
def test_a_capacity_that_is_never_reached_changes_nothing(scenario, policy, seed):
    assert_same_day(day(scenario, policy, seed), day(scenario, policy, seed, capacity=100_000))


@quick
@given(anywhere, street_policies, seeds)
def test_with_one_berth_the_disciplines_give_the_same_day(scenario, policy, seed):
    one_berth = {"stops.*.berths": 1, "stops.*.overtaking": None}
    none, limited, free = (
        day(scenario, policy, seed, overtaking=discipline, **one_berth)
        for discipline in ("none", "limited", "free")
    )
    assert_same_day(none, limited)
    assert_same_day(none, free)
