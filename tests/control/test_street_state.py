"""The view and the record of a street: true to each other, and blind to what has not begun."""

import csv
import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from corridors import column, corridor, line, stop
from pictured import INCIDENTS, Ordering, eventful_street, high_street

import busgym
from busgym import Phase
from busgym.control.batch import Batch, MixedBatch
from busgym.control.options import EnvOptions
from busgym.envs.multiagent import CorridorAECEnv
from busgym.importers.events.tides import export_tides

STREET_ARRAYS = [each.name for each in dataclasses.fields(busgym.View) if each.default is None]


def street_env(scenario, seed=0):
    env = gym.make("busgym/Street-v0", scenario=scenario, render_mode="ansi").unwrapped
    env.reset(seed=seed)
    return env


class Watching(Ordering):
    view = True

    def __init__(self, **orders):
        super().__init__(**orders)
        self.views = {}

    def orders(self, bus):
        self.views[bus.time_s[0]] = bus.view[0]
        return super().orders(bus)


def views_of(scenario, **orders):
    """The view at each decision, by its time."""
    policy = Watching(**orders)
    busgym.record_day(scenario, policy)
    return policy.views


ALL_ORDERS = {"hold_s": 15, "speed": 0.5, "drop_off": False, "priority": True}


def test_the_table_has_the_orders_the_wait_in_the_berth_and_the_time_at_signals(tmp_path):
    # Bus 2 leaves A at 335 s, and at half speed meets the signal 5 s before its green.
    record = busgym.record_day(high_street(), Ordering(**ALL_ORDERS))
    second = {name: column(record.table, name, bus=2) for name in record.table}
    assert second["link_start_s"] == [315, 335, 490]
    assert (second["speed"], second["has_priority"]) == ([1, 0.5, 0.5], [False, True, True])
    assert (second["signal_wait_s"], second["green_taken_s"]) == ([0, 0, 0], [0, 5, 0])
    np.testing.assert_array_equal(second["wait_start_s"], [np.nan, 475, np.nan])
    assert (second["hold_after_s"][1], second["door_close_s"][1]) == (15, 490)
    record.to_csv(tmp_path / "day.csv")
    header = next(csv.reader((tmp_path / "day.csv").read_text("utf-8").splitlines()))
    assert header == list(record.table)
    assert header[header.index("load") + 1] == "speed"


def test_an_exported_departure_counts_a_timepoint_wait_in_the_berth_once(tmp_path):
    scenario = busgym.load_scenario(
        high_street(), {"stops.B.timepoint": True, "stops.B.slack_s": 90}
    )
    export_tides(scenario, tmp_path / "tides", days=1)
    rows = csv.DictReader((tmp_path / "tides/stop_visits.csv").read_text("utf-8").splitlines())
    assert {row["actual_departure_time"] == row["door_close"] for row in rows} == {True}


def test_the_record_has_each_signal_and_each_crossing():
    record = busgym.record_day(high_street())
    assert {name: values.tolist() for name, values in record.signals.items()} == {
        **{"stop": ["B"], "stop_index": [1], "at": [0.5]},
        **{"cycle_s": [100], "green_s": [40], "offset_s": [0]},
    }
    assert record.crossings["bus"].tolist() == [1, 2, 3]
    assert record.crossings["arrival_s"].tolist() == [150, 350, 550]
    assert record.crossings["departure_s"].tolist() == [200, 400, 600]
    assert column(record.table, "signal_wait_s", stop="B") == [50] * 3


def test_buses_leave_signals_in_the_green_of_the_days_own_offsets():
    record = busgym.record_day("avenue", seed=3)
    signal = {name: values[record.crossings["signal"]] for name, values in record.signals.items()}
    phases_s = (record.crossings["departure_s"] + 1e-6 - signal["offset_s"]) % signal["cycle_s"]
    assert len(phases_s) == 16 * record.table["bus"].max()
    assert (phases_s < signal["green_s"]).all()


def test_the_record_tells_of_incidents_and_of_the_bus_that_stalled():
    # Bus 1 leaves B at 250 s. No bus starts the link into B after 520 s.
    late = {"kind": "stall", "stop": "B", "start_s": 600, "duration_s": 50}
    never = [late | {"chance": 0}, late | {"start_s": 9000}]
    record = busgym.record_day(high_street(incidents=[*INCIDENTS, late, *never]))
    incidents = record.incidents
    assert incidents["kind"].tolist() == ["stall", "slow_link", "crowd", "stall"]
    assert incidents["stop"].tolist() == ["C", "C", "A", "B"]
    assert incidents["start_s"].tolist() == [200, 290, 420, 600]
    np.testing.assert_array_equal(incidents["end_s"], [350, 390, 520, np.nan])
    assert (incidents["line"].tolist(), incidents["bus"].tolist()) == (
        ["X", "", "", ""],
        [1, 0, 0, 0],
    )
    assert column(record.table, "stall_s", stop="C") == [100, 0, 0]


def test_a_record_in_mid_day_has_no_incident_that_has_not_begun():
    busy = [{"name": "X", "timetable_s": [100, 300, 500], "arrival_spread": 0}]
    keys = {"lines": [busy[0] | {"boardings_per_h": [360, 0, 0]}]}
    records = [
        street_env(high_street(incidents=own, **keys)).batch.record(0) for own in (INCIDENTS, [])
    ]
    assert len(records[0].incidents["kind"]) == 0
    np.testing.assert_array_equal(*(record.waiting([600]) for record in records))


def test_patrons_board_as_they_come_while_a_bus_is_held_in_its_berth():
    # One comes to B every 10 s, and takes 2 s to board.
    own = {"name": "X", "timetable_s": [100, 900], "arrival_spread": 0}
    lines = [own | {"boardings_per_h": [0, 360, 0]}]
    scenario = high_street(lines=lines, patron_arrivals="even", rush_s=900)
    record = busgym.record_day(scenario, Ordering(hold_s=150))
    (start_s, _), (close_s, _) = (
        column(record.table, x, stop="B") for x in ("wait_start_s", "door_close_s")
    )
    assert close_s - start_s >= 150
    assert not record.waiting(np.arange(start_s, close_s))[:, 1].any()
    assert record.waiting([close_s + 50])[0, 1] == 5


def test_the_view_has_standing_orders_their_costs_and_the_signals():
    view = views_of(high_street(), **ALL_ORDERS)[500]  # bus 1 is done, and bus 2 has left B
    assert (view.bus_speed.tolist(), view.bus_priority.tolist()) == ([1, 0.5, 1], [0, 1, 0])
    assert view.line_slowing_s.tolist() == [60]
    assert view.cross_delay_s == pytest.approx([600 / 3600 * 40 * 5])
    view = views_of(high_street(), **ALL_ORDERS)[475]
    assert (view.signal_stop, view.signal_phase_s, view.signal_green_s) == ([1], [75], [40])


def test_the_view_shows_orders_as_given_and_so_hides_who_will_disobey():
    orders = {"speed": 0.5, "drop_off": True, "priority": True}
    times = [{"name": "X", "timetable_s": [100, 300, 305, 500], "arrival_spread": 0}]
    lines = [times[0] | {"boardings_per_h": [0, 0, 0]}]
    obeyed, ignored = (views_of(high_street(lines=lines, compliance=x), **orders) for x in (1, 0))
    for name in STREET_ARRAYS:
        np.testing.assert_array_equal(getattr(obeyed[305], name), getattr(ignored[305], name))
    assert ignored[305].bus_drop_off.tolist() == [False, True, False, False]


def test_the_view_shows_an_incident_only_while_it_lasts():
    views = views_of(high_street(incidents=INCIDENTS))
    assert views[100] == views_of(high_street())[100]
    assert views[300].bus_is_stalled.tolist() == [True, False, False]
    assert views[300].stop_link_factor.tolist() == [1, 1, 3]
    assert views[300].stop_crowd_factor.tolist() == [1, 1, 1]
    assert not views[500].bus_is_stalled.any()
    assert views[500].stop_link_factor.tolist() == [1, 1, 1]
    assert views[500].stop_crowd_factor.tolist() == [4, 1, 1]
    longer = [each | {"duration_s": 900} for each in INCIDENTS]
    assert views[300] == views_of(high_street(incidents=longer))[300]


def test_without_keys_of_the_street_its_arrays_are_empty_and_may_be_left_out():
    env = gym.make_vec("busgym/Route-v0", 2).unwrapped
    env.reset(seed=0)
    view = env.view()
    assert {getattr(view, name).shape for name in STREET_ARRAYS} == {(2, 0)}
    older = {name: own for name, own in vars(view).items() if name not in STREET_ARRAYS}
    assert busgym.View(**older) == view
    assert view.flatten().size == sum(own.size for own in older.values())


def test_a_streets_state_keeps_its_size_on_a_scenario_without_its_keys():
    env = CorridorAECEnv(high_street(incidents=INCIDENTS))
    plain = corridor([stop("A"), stop("B", link_s=60)], [line("X", [100, 200])])
    for options in (None, {"scenario": plain}):
        env.reset(seed=0, options=options)
        assert env.state() in env.state_space


def test_a_mixed_batch_pads_the_arrays_that_a_plain_day_lacks():
    plain = corridor([stop("A")], [line("X")])
    batch = MixedBatch(Batch(plain, EnvOptions(), 2))
    batch.move(1, Batch(high_street(), EnvOptions(), 1))
    batch.start(slice(None), np.zeros(2, np.uint64))
    assert batch.view().signal_cycle_s.tolist() == [[0], [100]]


def test_a_plain_scenario_has_no_streets_columns_or_rows():
    record = busgym.record_day(corridor([stop("A")], [line("X")]))
    assert list(record.table)[-2:] == ["berth", "boardings"]
    for table in (record.signals, record.crossings, record.incidents):
        assert {len(values) for values in table.values()} == {0}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"doors": "parallel", "alighting_s": 6, "overtaking": "free", "patrons_start": "first_bus"},
        {"patron_arrivals": "even", "capacity": 25, "pull_in_s": 3, "pull_out_s": 4},
    ],
    ids=["plain", "parallel", "even"],
)
def test_the_view_agrees_with_the_record_through_holds_crowds_orders_and_forks(keys, seed):
    env, rng = street_env(eventful_street(**keys), seed), np.random.default_rng(seed)
    views, is_over = [], False
    while not is_over:
        views.append(view := env.view())
        if rng.random() < 0.1:
            env = env.fork(len(views))
            assert env.view() == view
            assert_waiting(env.batch.record(0), [view])
        is_over = env.step(rng.uniform(-1, 1, 4))[2]
    record = env.batch.record(0)
    assert_waiting(record, views)
    for view in views:
        assert_berths(record.table, view)


def assert_waiting(record, views):
    """Who starts to board at the very moment of a decision may or may not have done so."""
    times_s = np.array([view.time_s for view in views])
    seen = np.array([view.stop_waiting for view in views])
    counts = [record.waiting(times_s + shift_s) for shift_s in (-1e-6, 1e-6)]
    assert ((seen == counts[0]) | (seen == counts[1])).all()


def assert_berths(table, view):
    """Each bus in a berth is there in the view, with its wait's phase and end."""
    bus = np.searchsorted(view.bus_line, table["line_index"]) + table["bus"] - 1
    rested_s = table["wait_start_s"] + table["rest_after_s"]
    released_s = rested_s + table["hold_after_s"]
    for phase, starts_s, ends_s, due_s in (
        (Phase.RESTING, table["wait_start_s"], rested_s, rested_s),
        (Phase.AT_CONTROL_POINT, rested_s, released_s, released_s),
        (Phase.IN_BERTH, released_s, table["departure_s"], np.full(len(bus), -np.inf)),
    ):
        rows = (starts_s < view.time_s - 1e-6) & (view.time_s + 1e-6 < ends_s)
        assert (view.bus_phase[bus[rows]] == phase).all()
        np.testing.assert_allclose(view.bus_release_s[bus[rows]], due_s[rows])
        places = table["stop_index"][rows], table["berth"][rows] - 1
        np.testing.assert_array_equal(view.berth_bus[places], bus[rows])
