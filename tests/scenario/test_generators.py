import hashlib

import gymnasium as gym
import numpy as np
import pytest

import busgym
from busgym.scenario import demand, service, timetable

ROUTES = [busgym.random_route(seed) for seed in range(80)]
STREETS = [busgym.random_street(seed) for seed in range(150)]


def peak_crowding(route):
    (line,) = route.lines
    load_per_h = np.cumsum(np.subtract(line.boardings_per_h, line.alightings_per_h))
    assert load_per_h.min() > -1e-9
    return load_per_h.max() * line.headway_s / 3600 / route.capacity


def test_default_ranges_give_the_corridors_of_the_first_release():
    texts = "".join(busgym.random_corridor(seed).model_dump_json() for seed in range(50))
    assert hashlib.sha256(texts.encode()).hexdigest()[:16] == "c4eeddb0d2b730da"


@pytest.mark.parametrize(
    ("scenarios", "digest"),
    [(ROUTES, "d25788240884d4c8"), (STREETS, "46d0ea2f9572ad3e")],
    ids=["routes", "streets"],
)
def test_a_seed_goes_on_giving_the_same_scenario(scenarios, digest):
    texts = "".join(scenario.model_dump_json() for scenario in scenarios)
    assert hashlib.sha256(texts.encode()).hexdigest()[:16] == digest


def test_a_route_follows_its_seed_or_its_generator():
    assert ROUTES[7] == busgym.random_route(np.random.default_rng(7)) != ROUTES[8]


def test_routes_vary_in_length_demand_fleet_and_control():
    stops = [len(route.stops) for route in ROUTES]
    assert 10 <= min(stops) < 15 and 65 < max(stops) <= 70
    crowding = list(map(peak_crowding, ROUTES))
    assert min(crowding) < 0.2 and 0.8 < max(crowding) < 0.9
    points = [len(route.control_points) for route in ROUTES]
    assert min(points) <= 2 and max(points) >= 20
    fleets = {route.lines[0].fleet and route.lines[0].dispatch for route in ROUTES}
    assert fleets == {None, "timetable", "when_ready"}


def test_a_fleet_can_keep_its_headway_and_its_vehicles_come_back():
    for route in ROUTES:
        (line,) = route.lines
        if line.fleet:
            cycle_s = (
                line.return_s + line.layover_s + line.headway_s * demand.door_shares(route).sum()
            )
            for stop in route.stops:
                cycle_s += service.link_mean_s(stop) + route.lost_time_s
                cycle_s += stop.layover_s + stop.slack_s
            assert cycle_s < line.fleet * line.headway_s
            assert line.fleet < service.bus_count(route, line)


def test_routes_get_no_note(caplog):
    for route in ROUTES:
        busgym.load_scenario(route, {"name": "unnoted route"})
    assert caplog.messages == []


def test_a_route_keeps_to_its_ranges():
    ranges = {"stops": (20, 22), "stops_per_point": 5, "rush_h": 1, "headway_s": (300, 325)}
    ranges |= {"arrival_spread": 0.125, "compliance": (0.4, 0.5), "crowding": 0.2}
    for seed in range(10):
        route = busgym.random_route(seed, fleet="when_ready", **ranges)
        (line,) = route.lines
        assert 20 <= len(route.stops) <= 22 and route.control_points[:3] == ("entry", "S5", "S10")
        assert (route.rush_s, line.arrival_spread, line.dispatch) == (3600, 0.125, "when_ready")
        assert line.headway_s in (300, 310, 320) and 0.4 <= route.compliance <= 0.5
        assert peak_crowding(route) == pytest.approx(0.2, abs=0.01)


def test_streets_vary_and_most_allow_each_lever():
    for has in (
        lambda street: street.min_speed < 1,
        lambda street: street.drop_off_only,
        lambda street: street.priority_s > 0,
        lambda street: street.hold_limit_s is not None,
        lambda street: len(street.lines) == 1,
        lambda street: len(street.incidents) > 0,
    ):
        assert 0.65 < np.mean(list(map(has, STREETS))) < 0.9
    assert {street.hold_at for street in STREETS} == {"lane", "stop"}
    assert {street.stops[0].berths for street in STREETS} == {1, 2, 3}
    fleets = {street.lines[0].fleet and street.lines[0].dispatch for street in STREETS}
    assert fleets == {None, "timetable", "when_ready"}


def test_no_street_is_planned_beyond_its_buses_berths_or_fleet():
    for street in STREETS:
        loads = demand.mean_loads_per_s(street).max(axis=1) * service.headways_s(street)
        assert loads.max() < 0.87 * street.capacity  # the counts are rounded up
        assert timetable.busiest_berth_share(street) < 0.7
        for line in street.lines:
            assert line.fleet is None or line.fleet >= timetable.vehicles_needed(street, line)


def test_a_street_keeps_to_its_ranges():
    ranges = {"stops": 9, "lines": 2, "berths": 2, "hold_at": "lane", "hold_limit_s": 45}
    ranges |= {"signals_per_link": 2, "incidents": 3, "forecast_sd": 0, "priority_s": 7}
    ranges |= {"min_speed": 0.5, "max_speed": 1.2, "timepoints": 1, "fleet": "none"}
    for seed in range(10):
        street = busgym.random_street(seed, lever_chance=1, **ranges)
        assert (len(street.lines), street.stops[0].berths, len(street.incidents)) == (2, 2, 3)
        assert [len(stop.signals) for stop in street.stops] == [0, *[2] * 8]
        assert (street.hold_at, street.hold_limit_s, street.forecast_sd) == ("lane", 45, 0)
        assert (street.min_speed, street.max_speed, street.priority_s) == (0.5, 1.2, 7)
        assert street.drop_off_only and street.stops[4].timepoint
        bare = busgym.random_street(seed, lever_chance=0, **ranges)
        assert (bare.min_speed, bare.drop_off_only, bare.priority_s) == (1, False, 0)


def test_each_reset_draws_a_street_whose_day_ends_under_random_orders():
    overrides = ["incidents.*.chance=1", "control_points=all"]
    ranges = {"stops": (2, 6), "rush_h": 1}
    env = gym.make("busgym/RandomStreet-v0", ranges=ranges, overrides=overrides)
    env.action_space.seed(0)
    streets = set()
    for seed in range(8):
        env.reset(seed=seed)
        streets.add(street := env.unwrapped.batch.scenario)
        assert len(street.control_points) == len(street.stops) <= 6
        has_ended = False
        while not has_ended:
            _, _, has_ended, is_overloaded, _ = env.step(env.action_space.sample())
            assert not is_overloaded
    assert len(streets) == 8


def test_a_corridor_keeps_to_its_ranges():
    ranges = {"stops": np.array([2, 3]), "berths": 1, "lines": (12, 13), "group_size": 4}
    ranges |= {"rush_h": 1, "headway_s": 900, "arrival_spread": 0, "common_line_share": 1}
    for seed in range(10):
        quiet, busy = (busgym.random_corridor(seed, crowding=c, **ranges) for c in (0.5, 1))
        assert len(busy.stops) in (2, 3) and len(busy.lines) in (12, 13)
        assert (busy.rush_s, busy.common_line_share, busy.stops[0].berths) == (3600, 1, 1)
        assert {(line.headway_s, line.arrival_spread) for line in busy.lines} == {(900, 0)}
        assert [line.group for line in busy.lines].count("G1") == 4
        assert demand.flows_per_s(busy).sum() > 2 * demand.flows_per_s(quiet).sum()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"stop": 5}, "did you mean 'stops'"),
        ({"stops": (9, 5)}, r"stops: the least comes first, so write \(5, 9\)"),
        ({"stops": (1, 2, 3)}, "stops: must be one number, or the least and the most"),
        ({"stops": 1}, "stops: must be greater than or equal to 2"),
        ({"stops": 4.5}, "stops: must be a valid integer"),
        ({"crowding": np.nan}, "crowding"),
        ({"seed": -1}, "seed"),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "draw", [busgym.random_corridor, busgym.random_route, busgym.random_street]
)
def test_a_bad_range_is_named(draw, arguments, message):
    with pytest.raises(busgym.InputError, match=message):
        draw(**arguments)
