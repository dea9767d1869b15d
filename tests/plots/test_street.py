"""Pictures of signals, incidents, orders and holds in the berth."""

import csv
import re

import gymnasium as gym
import numpy as np
import pytest
from pictured import INCIDENTS, Ordering, clockwork, eventful_street, high_street
from PIL import Image

import busgym
from busgym.plots import render
from busgym.plots.conditions import ALERT_INK, Conditions
from busgym.plots.frames import LAMPS, bus_sprite
from busgym.plots.spans import Activity, Excerpt, Order, bays_of, day_spans, during
from busgym.plots.street import BUS_WIDTH, SIGNAL_WIDTH, lay_out_street, place_buses
from busgym.plots.time_space import time_space_figure
from busgym.plots.viewer import Viewer

ORDERS = {"hold_s": 15, "speed": 0.5, "drop_off": True, "priority": True}
ALL = Order.SLOWED | Order.DROP_OFF | Order.PRIORITY


def second_bus(record, *fields):
    spans = day_spans(record)
    return spans[spans["vehicle"] == 2][list(fields)].tolist()


def legend(records, start_s=0, length_s=900):
    figure = time_space_figure(Excerpt(records, start_s, length_s))
    return {text.get_text() for text in figure.legends[0].get_texts()}


def text_at(record, time_s):
    return re.sub(r"\x1b\[[0-9;]*m", "", Viewer("ansi", 10).show(record, time_s))


def pixels(frame, color):
    street = np.asarray(frame, int)[:-72]  # the legend shows every mark
    return (abs(street - list(bytes.fromhex(color[1:]))).max(axis=2) < 12).sum()


def test_a_bus_stalls_waits_at_red_and_is_held_in_its_berth():
    stall = {"kind": "stall", "stop": "B", "start_s": 200, "duration_s": 10}
    record = busgym.record_day(high_street(incidents=[stall]), Ordering(hold_s=15))
    assert second_bus(record, "activity", "start_s", "end_s", "leg", "berth")[:8] == [
        (Activity.HELD, 300, 315, 0, 0),
        (Activity.DWELLING, 315, 335, 0, 1),
        (Activity.STALLED, 335, 345, 0, 0),
        (Activity.DRIVING, 345, 375, 0, 0),
        (Activity.AT_RED, 375, 400, 0, 0),
        (Activity.DRIVING, 400, 430, 1, 0),
        (Activity.DWELLING, 430, 450, 0, 1),
        (Activity.HELD, 450, 465, 0, 1),
    ]


def test_spans_bear_the_orders_from_the_release_on():
    record = busgym.record_day(high_street(), Ordering(**ORDERS))
    held, *later = second_bus(record, "orders")
    assert (held, set(later)) == ((0,), {(ALL,)})


@pytest.mark.parametrize("keys", [{}, {"overtaking": "free", "pull_in_s": 4, "hold_at": "lane"}])
def test_each_bus_is_in_one_place_and_a_live_record_shows_it_there(keys):
    env = gym.make("busgym/Street-v0", scenario=eventful_street(**keys), render_mode="ansi")
    env.reset(seed=1)
    rng, batch, moments, is_over = np.random.default_rng(0), env.unwrapped.batch, [], False
    while not is_over:
        view = batch.view()[0]
        deciding = view.line, view.bus_trip[view.bus] + 1
        moments.append((view.time_s, day_spans(batch.record(0)), deciding))
        is_over = env.step(np.float32([rng.uniform(0.5, 1), *rng.uniform(-1, 1, 3)]))[2]
    finished, fields = (
        day_spans(batch.record(0)),
        ["line", "vehicle", "stop", "activity", "berth", "leg"],
    )
    buses = finished["line"] * 1000 + finished["vehicle"]
    for own in (finished[buses == bus] for bus in set(buses)):
        np.testing.assert_allclose(np.sort(own["start_s"])[1:], np.sort(own["end_s"])[:-1])
    for time_s, live, deciding in moments:
        before_s, after_s = time_s - 1e-7, time_s + 1e-7
        seen, true = (
            sorted(during(spans, before_s, before_s)[fields].tolist()) for spans in (live, finished)
        )
        assert seen == true
        now = during(live, after_s, after_s)[["line", "vehicle", "activity"]].tolist()
        assert (*deciding, Activity.HELD) in now


@pytest.mark.parametrize(
    ("offset_s", "red_s", "green_s"), [(0, 394, 396), (50, 396, 394)], ids=["early", "extended"]
)
def test_a_signal_is_green_for_as_long_as_priority_keeps_it_so(offset_s, red_s, green_s):
    # Bus 2 comes at 395 s: 5 s before a green, or 5 s after one.
    scenario = busgym.load_scenario(
        high_street(),
        {"stops.B.signals": [{"cycle_s": 100, "green_s": 40, "at": 0.5, "offset_s": offset_s}]},
    )
    policies = Ordering(hold_s=15, speed=0.5, priority=True), "none"
    taken, planned = (Conditions(busgym.record_day(scenario, each)) for each in policies)
    assert [taken.are_red(x).item() for x in (red_s, green_s)] == [True, False]
    assert planned.are_red(green_s).item()


def test_the_diagram_draws_reds_at_the_signal_and_a_bus_that_waits_in_one():
    figure = time_space_figure(Excerpt({"": busgym.record_day(high_street())}, 120, 170))
    link = figure.axes[0].get_yticks()[1]
    bars = {
        own.get_linewidth()[0]: (np.array(own.get_segments()) * [60, 1 / link]).round(6).tolist()
        for own in figure.axes[0].collections
        if own.get_segments()
    }
    assert bars[1.1] == [[[140, 0.5], [200, 0.5]], [[240, 0.5], [300, 0.5]]]
    assert bars[2.4] == [[[150, 0.5], [200, 0.5]]]


def test_a_path_is_unbroken_where_signals_stand_at_a_links_very_ends():
    signals = [{"cycle_s": 100, "green_s": 40, "at": at, "offset_s": 30 * at} for at in (0, 1)]
    scenario = busgym.load_scenario(high_street(), {"stops.B.signals": signals})
    figure = time_space_figure(Excerpt({"": busgym.record_day(scenario)}, 0, 900))
    segments = np.array(figure.axes[0].collections[1].get_segments())
    assert abs(np.diff(segments[:, :, 1])).sum() == pytest.approx(3 * 2)  # buses times links


def test_the_legend_has_only_what_occurs():
    quiet = {"none": busgym.record_day(high_street())}
    busy = {"all": busgym.record_day(high_street(incidents=INCIDENTS), Ordering(**ORDERS))}
    assert legend(quiet) == {"line X", "red light", "bus at a red light"}
    assert legend(busy, 0, 190) - legend(quiet) == {"bus held"}
    assert legend(busy) - legend(quiet) >= {
        *("bus held in a bay", "bus held in a berth", "bus slowed", "bus drops off only"),
        *("priority used", "bus stalled", "slow link", "crowd"),
    }


def test_a_held_bus_stands_in_its_berth_and_one_at_red_before_the_signal():
    record = busgym.record_day(high_street(), Ordering(hold_s=15))
    street, spans = lay_out_street(record.scenario, bays_of(record), 600), day_spans(record)
    assert bays_of(record) == {(Activity.HELD, -1)}
    ((held, *_),), _ = place_buses(street, during(spans, 455, 455), 455)
    assert held == street.sites[1].berths[0]
    ((at_red, *_),), _ = place_buses(street, during(spans, 380, 380), 380)
    assert abs(street.signals[0][0] - at_red[0] - BUS_WIDTH) < SIGNAL_WIDTH / 2


def test_each_set_of_orders_has_a_sprite_of_its_own():
    sprites = {bus_sprite("#000000", Activity.DRIVING, 1.2, x).tobytes() for x in range(16)}
    assert len(sprites) == 16


def test_frames_and_gifs_show_a_red_light_and_an_incident_only_while_they_last(tmp_path):
    record, viewer = busgym.record_day(high_street(incidents=INCIDENTS)), Viewer("rgb_array", 10)
    times_s = (10, 160, 310, 460)
    render({"": record}, tmp_path / "day.gif", start_s=10, length_s=500, step_s=150)
    with Image.open(tmp_path / "day.gif") as gif:
        stills = [(gif.seek(index), gif.convert("RGB"))[1] for index in range(len(times_s))]
    for frames in (stills, [viewer.show(record, time_s) for time_s in times_s]):
        assert [pixels(x, LAMPS[True]) > 0 for x in frames] == [False, True, False, True]
        assert [pixels(x, ALERT_INK) > 0 for x in frames] == [False, False, True, True]


def test_text_tells_of_signals_incidents_orders_and_holds_in_the_berth():
    record = busgym.record_day(high_street(incidents=INCIDENTS))
    assert re.search(
        r"^B +green +0 .*\nC +1 .*\(slow link; X stalled\)$", text_at(record, 310), re.M
    )
    assert re.search(r"^B +red +1 .*\(X at a red light\)$", text_at(record, 160), re.M)
    text = text_at(busgym.record_day(high_street(), Ordering(**ORDERS)), 455)
    assert "[X ]  (X held in its berth, slowed, drops off only, has priority)" in text
    assert text.count("(hold)") == 1


def test_an_ideal_day_and_a_real_one_share_a_picture_and_a_table(tmp_path):
    points = {"control_points": ["entry", "B"]}
    scenarios = {"lane": clockwork(**points), "stop": clockwork(**points, hold_at="stop")}
    records = {name: busgym.record_day(x, Ordering(hold_s=15)) for name, x in scenarios.items()}
    render(records, tmp_path / "day.gif", start_s=200, length_s=40, step_s=10)
    render(records, tmp_path / "day.csv")
    rows = list(csv.DictReader((tmp_path / "day.csv").read_text("utf-8").splitlines()))
    assert {(row["policy"], row["speed"]) for row in rows} == {("lane", ""), ("stop", "1.0")}


def test_days_with_other_signals_cannot_share_a_picture():
    without = busgym.record_day(high_street(), overrides={"stops.B.signals": []})
    with pytest.raises(ValueError, match="signals"):
        Excerpt({"with": busgym.record_day(high_street()), "without": without})
