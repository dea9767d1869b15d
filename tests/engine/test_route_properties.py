"""What holds on every route, under every policy. test_properties.py takes routes too."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from corridor_strategies import any_corridor, corridors, policies, quicker, routes, seeds
from corridors import assert_same_day, day, measures, onward_s, rows
from hypothesis import given
from hypothesis import strategies as st

import busgym
from busgym.scenario import service
from busgym.scenario.timetable import planned_times

ROUNDING_S = 1e-6
NO_FLEET = {"fleet": None, "return_s": 0, "return_sd_s": 0, "layover_s": 0, "dispatch": "timetable"}
WITHOUT_FLEETS = {f"lines.*.{key}": value for key, value in NO_FLEET.items()}


class Always:
    observation = None

    def __init__(self, hold_s):
        self.hold_s = hold_s

    def holds_s(self, decisions):
        return np.full(len(decisions), self.hold_s)


def trips_by_line(scenario, table):
    """Each trip's first row, with `end_s`, when it leaves its last stop."""
    for line in scenario.lines:
        own = rows(table, table["line"] == line.name)
        trips = rows(own, own["stop_index"] == own["stop_index"].min())
        yield line, trips | {"end_s": onward_s(own)[own["stop_index"] == own["stop_index"].max()]}


def turnarounds(trips):
    """By trip, the time from its end until its vehicle is ready for a later one."""
    return {
        before: trips["ready_s"][after] - trips["end_s"][before]
        for vehicle in set(trips["vehicle"])
        for before, after in itertools.pairwise(np.flatnonzero(trips["vehicle"] == vehicle))
    }


@quicker
@given(routes(), policies, seeds)
def test_no_vehicle_is_in_two_places_or_lost(scenario, policy, seed):
    for line, trips in trips_by_line(scenario, day(scenario, policy, seed)):
        if line.fleet is None:
            continue
        own = min(line.fleet, len(trips["bus"]))
        assert trips["vehicle"][:own].tolist() == list(range(1, own + 1))
        assert trips["vehicle"].max() == own
        turns_s = turnarounds(trips)
        assert all(turn_s >= line.layover_s - ROUNDING_S for turn_s in turns_s.values())
        assert (np.diff(trips["ready_s"][own:]) >= 0).all()
        if not line.return_sd_s:
            ready_s = np.sort(trips["end_s"] + line.return_s + line.layover_s)
            assert trips["ready_s"][own:] == pytest.approx(ready_s[:-own])


@quicker
@given(routes(), policies, seeds)
def test_a_trip_starts_as_its_dispatch_says(scenario, policy, seed):
    tables = day(scenario, policy, seed), day(scenario, seed=seed, **WITHOUT_FLEETS)
    by_line = (trips_by_line(scenario, table) for table in tables)
    for (line, trips), (_, drawn) in zip(*by_line, strict=True):
        due_s = drawn["corridor_arrival_s"]
        if line.fleet:
            is_early = trips["is_rush"] & (line.dispatch == "when_ready")
            later_s = np.maximum(trips["ready_s"], np.where(is_early, 0, due_s))
            due_s = np.where(trips["bus"] > line.fleet, later_s, due_s)
        assert trips["corridor_arrival_s"] == pytest.approx(np.maximum.accumulate(due_s))


@quicker
@given(routes(), policies, seeds)
def test_vehicles_that_are_always_ready_in_time_change_nothing(scenario, policy, seed):
    scenario, fleets = busgym.load_scenario(scenario, WITHOUT_FLEETS), {}
    if getattr(busgym.make_policy(policy), "forecast", "schedule") != "schedule":
        policy = "schedule"  # a vehicle may be expected late, and yet be in time
    free = day(scenario, policy, seed)
    for line, trips in trips_by_line(scenario, free):
        back = np.searchsorted(np.sort(trips["end_s"]) + 20, trips["corridor_arrival_s"])
        fleets[f"lines.{line.name}.fleet"] = int((trips["bus"] - back).max())
    table = day(scenario, policy, seed, **fleets, **{"lines.*.layover_s": 20})
    shared = free.keys() - {"vehicle", "ready_s", "ready_again_s"}
    assert_same_day(*({name: own[name] for name in shared} for own in (free, table)))


@quicker
@given(routes(), policies, seeds)
def test_a_bus_rests_for_the_layover_and_then_for_the_timetable(scenario, policy, seed):
    table, plan = day(scenario, policy, seed), planned_times(scenario)
    headways_s = np.array([service.headway_s(line) for line in scenario.lines])
    timetable_s = plan.onward_s(headways_s) + plan.slack_s.cumsum(axis=1)
    for (index, line), (place, stop) in itertools.product(
        enumerate(scenario.lines), enumerate(scenario.stops)
    ):
        own = rows(table, (table["line"] == line.name) & (table["stop"] == stop.name))
        if not len(own["bus"]):
            continue
        goes_on = stop.name != (line.last_stop or scenario.stops[-1].name)
        until_s = np.sort(own["departure_s"]) + stop.layover_s * goes_on
        if stop.timepoint:
            until_s = np.maximum(until_s, own["slot_s"] + timetable_s[index, place])
        assert np.sort(own["departure_s"] + own.get("rest_after_s", 0)) == pytest.approx(until_s)


@quicker
@given(routes(corridors(holding_places=None)), seeds)
def test_a_seed_fixes_returns_and_drivers_whatever_the_holds(scenario, seed):
    tables = [day(scenario, Always(hold_s), seed) for hold_s in (10, 150)]
    short, long = (table["hold_before_s"] + table["hold_after_s"] > 0 for table in tables)
    assert (short == long).all()
    by_line = (trips_by_line(scenario, table) for table in tables)
    for (line, first), (_, second) in zip(*by_line, strict=True):
        first_s, second_s = (turnarounds(own) if line.fleet else {} for own in (first, second))
        for trip in first_s.keys() & second_s.keys():
            assert first_s[trip] == pytest.approx(second_s[trip], abs=ROUNDING_S)


@quicker
@given(any_corridor | routes(), st.sampled_from(["midpoint", "hold"]), seeds)
def test_the_return_is_minus_the_patrons_delay_in_minutes(scenario, action, seed):
    env = gym.make("busgym/Route-v0", scenario=scenario, action=action).unwrapped
    env.reset(seed=seed)
    env.action_space.seed(seed)
    total, is_over = 0, False
    while not is_over:
        observation, reward, is_over, _, info = env.step(env.action_space.sample())
        assert observation in env.observation_space
        total += reward
    assert total == pytest.approx(-info["patron_delay_s"] / 60, abs=1e-8)


@quicker
@given(routes(), policies, seeds)
def test_observing_changes_no_measure(scenario, policy, seed):
    class Watched:
        observation = "route"

        def __getattr__(self, name):
            return getattr(plain, name)

    plain = busgym.make_policy(policy)
    watched = measures(scenario, Watched(), seed)
    for name, value in measures(scenario, plain, seed).items():
        assert watched[name] == pytest.approx(value, rel=1e-9, abs=1e-9, nan_ok=True), name
