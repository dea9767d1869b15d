"""Live forecasts: on paper, and against a control room that is told only the past."""

import math

import numpy as np
import pytest
from corridor_strategies import quicker, routes, seeds
from corridors import Holds, corridor, day, line, onward_s, rows, stop
from hypothesis import given

from busgym.scenario import service
from busgym.scenario.timetable import planned_times

INF = math.inf


def first_forecasts_s(slots_s, *holds_s, point="S3", second=(), third=(), **line_keys):
    """What the first bus at the point is told. Unheld, it is there 150 s after its slot."""
    stops = [stop("S1"), stop("S2", 1, 50, **dict(second)), stop("S3", 1, 70, **dict(third))]
    points = list({"entry", point})
    policy = Holds(*holds_s, forecast="live", horizon=2)
    day(corridor(stops, [line("A", slots_s, **line_keys)], control_points=points), policy)
    return policy.seen("forecasts_s")[policy.seen("point").index(len(points) - 1)]


def test_buses_under_way_are_expected_from_where_they_are_and_others_from_their_slots():
    assert first_forecasts_s([100, 200, 400], arrival_samples_s=[30]) == [380, 550]


def test_a_bus_that_is_overdue_at_the_entry_is_expected_now():
    assert first_forecasts_s([100, 200], arrival_samples_s=[130]) == [480, INF]
    assert first_forecasts_s([100, 200], point="entry", arrival_samples_s=[130]) == [230, INF]


def test_a_held_bus_is_expected_to_leave_when_its_hold_ends():
    assert first_forecasts_s([100, 200], 0, 90) == [440, INF]


def test_slack_delays_a_forecast_only_at_a_timepoint():
    rest = {"layover_s": 20, "slack_s": 45}
    assert first_forecasts_s([100, 400], second=rest) == [570, INF]
    assert first_forecasts_s([100, 400], second=rest | {"timepoint": True}) == [615, INF]


def test_an_earlier_timepoint_binds_a_bus_that_dwells_longer_than_timetabled():
    """The third bus has a headway of 800 s, and a tenth of that is boarding at S2."""
    stops = [stop("S1", timepoint=True, slack_s=500), stop("S2", 1, 50, timepoint=True)]
    lines = [line("A", [100, 200, 1000]) | {"boardings_per_h": [0, 180, 0]}]
    keys = {"control_points": ["S3"], "lost_time_s": 10, "boarding_s": 2}
    policy = Holds(forecast="live")
    day(corridor([*stops, stop("S3", 1, 50)], lines, **keys), policy)
    assert policy.seen("forecasts_s")[1] == pytest.approx([1000 + 3 * 10 + 500 + 2 * 50 + 80])


def test_trips_without_a_vehicle_take_those_still_out_the_deciding_one_included():
    """Trips 1 and 2 are expected to end at 250 and 270, and to be ready 200 s later."""
    fleet = {"fleet": 2, "return_s": 150, "layover_s": 50}
    assert first_forecasts_s([100, 120, 140, 160], point="S2", **fleet) == [190, 450 + 70]
    assert first_forecasts_s([100, 120, 500], point="S2", **fleet) == [190, 500 + 70]
    early = first_forecasts_s([100, 120, 500], point="S2", dispatch="when_ready", **fleet)
    assert early == [190, 450 + 70]


class ControlRoom:
    """Forecasts one line by the manual's table. It reads a time only once that has passed."""

    def __init__(self, scenario, plan, table, index, now_s, deciding):
        self.deciding_trip, self.deciding_place = deciding
        self.line, self.now_s, self.plan = scenario.lines[index], now_s, plan
        self.index, self.headways_s = index, service.own_headways_s(scenario, self.line)
        own = rows(table, table["line_index"] == index)
        self.trips = [rows(own, own["bus"] == bus) for bus in np.unique(own["bus"])]

    def expected_s(self, trip, entry_s):
        """By place, when the trip reaches the point there, and when it goes on from it."""
        visits, now_s = self.trips[trip], self.now_s
        reached_s = {-1: entry_s}
        time_s = entry_s + (visits["hold_before_s"][0] if self.has_begun(trip) else 0)
        due_s, mean_headway_s = visits["slot_s"][0], service.headway_s(self.line)
        for row, place in enumerate(visits["stop_index"]):
            link_s, standing_s, share, layover_s, slack_s, is_timepoint = (
                part[self.index, place] for part in self.plan
            )
            dwell_s = standing_s + share * self.headways_s[trip]
            due_s += link_s + standing_s + share * mean_headway_s + layover_s + slack_s
            arrival_s, departure_s = visits["arrival_s"][row], visits["departure_s"][row]
            if trip == self.deciding_trip and place > self.deciding_place:
                # It waits for its hold, though the record may show this visit at the same moment.
                arrival_s = departure_s = INF
            time_s = arrival_s if arrival_s <= now_s else max(now_s, time_s + link_s)
            if departure_s > now_s:
                time_s = max(max(now_s, time_s + dwell_s) + layover_s, due_s * is_timepoint)
            else:
                time_s = departure_s + visits["rest_after_s"][row]
            reached_s[place] = time_s
            time_s += visits["hold_after_s"][row] if time_s < now_s - 1e-6 else 0
        return reached_s, time_s

    def has_begun(self, trip):
        return self.trips[trip]["corridor_arrival_s"][0] < self.now_s

    def ready_s(self, trip, end_s):
        vehicle = self.trips[trip]["vehicle"][0]
        later = [
            own["ready_s"][0] for own in self.trips[trip + 1 :] if own["vehicle"][0] == vehicle
        ]
        if later and later[0] <= self.now_s:
            return later[0]
        return max(self.now_s, end_s + self.line.return_s + self.line.layover_s)

    def entries_s(self):
        """When each trip began or is expected to, until one needs a vehicle's second return."""
        fleet, entries_s, ready_s = self.line.fleet or len(self.trips), [], []
        for trip, visits in enumerate(self.trips):
            if (entry_s := visits["corridor_arrival_s"][0]) <= self.now_s:
                ready_s.append(self.ready_s(trip, self.expected_s(trip, entry_s)[1]))
            elif trip < fleet:
                entry_s = max(self.now_s, visits["slot_s"][0])
            elif trip - fleet < len(ready_s):
                keeps_slot = self.line.dispatch == "timetable" or not visits["is_rush"][0]
                vehicle_s = sorted(ready_s)[trip - fleet]
                entry_s = max(self.now_s, visits["slot_s"][0] * keeps_slot, vehicle_s)
            else:
                break
            entries_s.append(entry_s)
        return entries_s

    def has_reached(self, trip, place):
        visits = self.trips[trip]
        rested_s = (visits["departure_s"] + visits["rest_after_s"])[visits["stop_index"] == place]
        return (visits["corridor_arrival_s"] if place < 0 else rested_s)[0] < self.now_s + 1e-6

    def is_in_doubt(self, deciding):
        """Whether something else happens at this very moment, which may or may not be known."""
        return any(
            np.isclose(times_s, self.now_s, rtol=0, atol=1e-6).any()
            for trip, own in enumerate(self.trips)
            for times_s in (
                *(own[name] for name in ("corridor_arrival_s", "arrival_s", "departure_s")),
                own["departure_s"] + own["rest_after_s"],
                onward_s(own),
            )
            if trip != deciding
        )


@quicker
@given(routes(), seeds)
def test_a_live_forecast_follows_from_the_past_alone(scenario, seed):
    rng = np.random.default_rng(seed)
    policy = Holds(*rng.uniform(-100, 100, 200), forecast="live", horizon=2)
    table = day(scenario, policy, seed, wait_weight=3)  # a route key, for a route's columns
    names, plan = service.stop_names(scenario), planned_times(scenario)
    places = sorted(["entry", *names].index(at) - 1 for at in scenario.control_points or ["entry"])
    for decisions in policy.told[:: 1 + len(policy.told) // 6]:
        now_s, trip, place = decisions.time_s[0], decisions.trip[0], places[decisions.point[0]]
        room = ControlRoom(scenario, plan, table, decisions.line[0], now_s, (trip, place))
        entries_s = room.entries_s()
        # The table may expect a trip to start before the one before it, which none can.
        if room.is_in_doubt(trip) or entries_s != sorted(entries_s):
            continue
        behind_s = sorted(
            room.expected_s(other, entry_s)[0][place]
            for other, entry_s in enumerate(entries_s)
            if not room.has_reached(other, place)
        )[:2]
        assert decisions.forecasts_s[0, : len(behind_s)] == pytest.approx(behind_s)
