import numpy as np
import pytest
from pictured import ODD_NAMES, clockwork, eventful

import busgym
from busgym.envs.single import CorridorEnv
from busgym.plots.spans import Activity, buses_in, clock, day_spans, during, lost_s, status

VARIANTS = [
    {},
    {"overtaking": "free", "pull_in_s": 3, "pull_out_s": 4},
    {"overtaking": "limited", "alighting": "explicit", "capacity": 30},
]


def doings(spans, line):
    own = spans[spans["line"] == line]
    return [
        (Activity(activity), stop, start_s, end_s)
        for start_s, end_s, activity, _, stop, *_ in own.tolist()
    ]


def test_a_bus_queues_until_the_rear_berth_is_left():
    spans = day_spans(busgym.record_day(clockwork()))
    assert doings(spans, 2)[:3] == [
        (Activity.QUEUED, 0, 110, 125),
        (Activity.DWELLING, 0, 125, 145),
        (Activity.DRIVING, 1, 145, 205),
    ]


def test_a_held_bus_waits_at_the_entry_for_its_headway():
    spans = day_spans(busgym.record_day(clockwork(), "headway:eta=2"))
    assert (Activity.HELD, -1, 150, 200) in doings(spans, 0)
    assert buses_in(spans, Activity.HELD, np.array([149, 150, 199, 200])).tolist() == [0, 1, 1, 0]


def test_the_status_counts_the_time_lost_so_far():
    spans = day_spans(busgym.record_day(clockwork()))
    assert lost_s(spans, 118) == 8
    assert status(spans, 118, [1000, 200])[:4] == [
        *("0 held", "1 queued", "0 blocked"),
        "1,200 patrons waiting",
    ]


@pytest.mark.parametrize("keys", VARIANTS)
def test_the_time_lost_is_the_delay_that_evaluate_measures(keys):
    scenario = eventful(warmup_s=0, **keys)
    record = busgym.record_day(scenario, "headway", seed=3)
    (delays_s,) = busgym.evaluate(scenario, "headway", 1, seed=3).days(0, "line_delay_s")
    assert lost_s(day_spans(record), np.inf) == pytest.approx(15 * delays_s.sum())  # 15 buses each


@pytest.mark.parametrize("keys", VARIANTS)
def test_each_bus_on_the_corridor_is_in_one_place_and_no_berth_holds_two(keys):
    record = busgym.record_day(eventful(**keys), "headway")
    table, spans = record.table, day_spans(record)
    buses = table["line_index"] * 100 + table["bus"]
    gone_s = table["departure_s"] + table["hold_after_s"]
    for time_s in np.arange(0.5, 2600, 17):
        now = during(spans, time_s, time_s)
        present = (table["corridor_arrival_s"] <= time_s) & (time_s < gone_s)
        assert len(now) == len(set(buses[present]))
        berths = now[np.isin(now["activity"], (Activity.DWELLING, Activity.BLOCKED))][
            ["stop", "berth"]
        ]
        assert len(set(berths.tolist())) == len(berths)


def test_a_bus_neither_queues_nor_dwells_at_a_stop_that_it_skips():
    spans = day_spans(busgym.record_day(eventful(), "none"))
    activities = spans["activity"][(spans["line"] == 1) & (spans["stop"] == 1)]
    assert set(activities) == {Activity.SKIPPING}


@pytest.mark.parametrize("keys", VARIANTS[::2])
def test_a_live_record_shows_what_the_finished_day_shows_of_that_moment(keys):
    scenario = eventful(control_points=["entry", *ODD_NAMES[1:3]], **keys)
    env = CorridorEnv(scenario, render_mode="ansi", action="hold")
    env.reset(seed=1)
    moments, is_over = [], False
    while not is_over:
        moments.append((env.batch.time_s[0], day_spans(env.batch.record(0))))
        is_over = env.step(np.float32([0.05]))[2]
    finished = day_spans(env.batch.record(0))
    for time_s, live in moments:
        seen, true = (
            sorted(during(spans, time_s, time_s)[["line", "stop", "activity"]].tolist())
            for spans in (live, finished)
        )
        assert seen == true


def test_the_clock_names_the_part_of_the_day():
    assert [clock(eventful(), time_s) for time_s in (59.9, 300, 3725)] == [
        "warm-up 0:00:59",
        "rush 0:05:00",
        "clearing 1:02:05",
    ]
