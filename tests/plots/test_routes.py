"""Pictures of whole routes, most of them on a shuttle whose day is worked by hand."""

import re

import numpy as np
import pytest
from pictured import shuttle

import busgym
from busgym.envs.single import CorridorEnv
from busgym.plots.report import diagrams
from busgym.plots.spans import SPAN, Activity, Excerpt, bays_of, day_spans, during, rest_bays
from busgym.plots.street import BUS_HEIGHT, BUS_WIDTH, lay_out_street, place_buses
from busgym.plots.time_space import time_space_figure
from busgym.plots.viewer import Viewer

_WHERE = ["vehicle", "activity", "stop"]


def test_a_vehicle_rests_comes_back_and_stands_by_for_its_next_trip():
    spans = day_spans(busgym.record_day(shuttle()))
    first = spans[spans["vehicle"] == 1][["activity", "stop", "start_s", "end_s"]].tolist()
    assert first[:9] == [
        (Activity.DWELLING, 0, 100, 120),
        (Activity.DRIVING, 1, 120, 180),
        (Activity.DWELLING, 1, 180, 200),
        (Activity.RESTING, 1, 200, 230),
        (Activity.DRIVING, 2, 230, 290),
        (Activity.DWELLING, 2, 290, 310),
        (Activity.RETURNING, 2, 310, 360),
        (Activity.STANDING_BY, 0, 360, 500),
        (Activity.DWELLING, 0, 500, 520),
    ]


@pytest.mark.parametrize("name", ["loop", "two-way"])
def test_each_vehicles_spans_join_up_all_day(name):
    spans = day_spans(busgym.record_day(name, "headway"))
    assert set(spans["vehicle"]) == set(range(1, 11))
    for vehicle in range(1, 11):
        own = spans[spans["vehicle"] == vehicle]
        assert own["start_s"][1:] == pytest.approx(own["end_s"][:-1])


@pytest.mark.parametrize("name", ["loop", "two-way"])
def test_a_live_route_shows_what_the_finished_day_shows_of_that_moment(name):
    env = CorridorEnv(busgym.load_scenario(name, {"rush_s": 4000}), render_mode="ansi")
    env.reset(seed=1)
    moments, is_over = [], False
    while not is_over:
        moments.append((env.batch.time_s[0], day_spans(env.batch.record(0))))
        is_over = env.step(np.float32([0.2]))[2]
    finished = day_spans(env.batch.record(0))
    for time_s, live in moments:
        seen, true = (
            {bus: tuple(at) for bus, *at in during(own, time_s, time_s)[_WHERE].tolist()}
            for own in (live, finished)
        )
        # The bus that awaits its decision counts as held, though it may be sent on at once.
        assert seen.keys() == true.keys()
        assert [seen[bus][0] for bus in seen if seen[bus] != true[bus]] in ([], [Activity.HELD])


def diagram(scenario):
    axes = time_space_figure(Excerpt({"none": busgym.record_day(scenario)}, 0)).axes[0]
    paths = [each for lines in axes.collections for each in lines.get_segments()]
    names = [label.get_text() for label in axes.get_yticklabels()]
    return names, axes.get_yticks()[-1], [(path * (60, 1)).round(6).tolist() for path in paths]


def test_a_rings_diagram_has_its_first_stop_at_the_top_too():
    names, top, paths = diagram(shuttle())
    assert names == ["A", "B", "C", "A"]
    top = round(top, 6)
    assert [[310, 2], [360, top]] in paths
    assert [[360, top], [360, 0]] in paths
    assert [[360, 0], [500, 0]] in paths


def test_a_long_way_back_runs_down_the_diagram():
    names, _, paths = diagram(shuttle(return_s=200))
    assert names == ["A", "B", "C"]
    assert [[310, 2], [510, 0]] in paths


def test_a_routes_diagram_counts_its_waiting_patrons():
    record = busgym.record_day("chicago")
    excerpt = Excerpt({"none": record})
    (area,) = time_space_figure(excerpt).axes[1].collections
    (at_the_end,) = record.waiting([excerpt.end_s]).sum(axis=1)
    assert [excerpt.end_s / 60, at_the_end] in area.get_paths()[0].vertices.tolist()


def test_the_usual_excerpt_ends_when_the_trips_run_out():
    record = busgym.record_day("loop", overrides={"lines.ring.headway_s": 400})
    last_s = record.table["corridor_arrival_s"].max()
    assert Excerpt({"none": record}).end_s == pytest.approx(last_s)
    assert last_s < 11_000  # the rush ends at 12,000 s


@pytest.mark.parametrize("width", [380, 1200])
def test_a_ring_is_one_closed_road(width):
    scenario = busgym.load_scenario("loop")
    street = lay_out_street(scenario, rest_bays(scenario), width)
    starts = [site.link[0] for site in street.sites[1:]] + [street.way_back[0]]
    for site, start in zip(street.sites, starts, strict=True):
        assert np.hypot(*np.subtract(site.berths[0], start)) < 2 * BUS_WIDTH
    assert street.way_back[-1][1] == street.sites[0].berths[0][1]
    assert street.way_back[-1][0] < street.sites[0].berths[0][0]


def test_a_route_out_and_back_turns_at_its_far_terminal():
    scenario = busgym.load_scenario("two-way")
    street = lay_out_street(scenario, rest_bays(scenario), 1200)
    rows = [site.berths[0][1] for site in street.sites]
    assert rows == [rows[0]] * 12 + [rows[-1]] * 12


def test_a_bunch_on_a_link_shows_each_of_its_buses():
    spans = np.array(
        [(start_s, 100, Activity.DRIVING, 0, 1, 0, 1, 0, 0) for start_s in range(3)], SPAN
    )
    buses, _ = place_buses(lay_out_street(shuttle(), set(), 600), spans, 50)
    assert (np.diff(sorted(y for (_, y), *_ in buses)) >= BUS_HEIGHT).tolist() == [True, True]


@pytest.mark.parametrize(("last_stop", "drawn"), [("C", 1), ("B", 0)])
def test_only_a_bus_from_the_last_stop_takes_the_rings_way_back(last_stop, drawn):
    record = busgym.record_day(shuttle(last_stop=last_stop, boardings_per_h=[0] * (2 + drawn)))
    spans = day_spans(record)
    returning = spans[spans["activity"] == Activity.RETURNING][:1]
    street = lay_out_street(record.scenario, bays_of(record), 600)
    assert len(place_buses(street, returning, returning["start_s"][0])[0]) == drawn


@pytest.mark.parametrize(
    ("time_s", "row"),
    [(210, r"^B .*\n\(rest\)  X$"), (320, r"^\(back\)  X$"), (370, r"queue\n\(rest\)  X$")],
)
def test_text_shows_rests_and_the_way_back(time_s, row):
    text = Viewer("ansi", 10).show(busgym.record_day(shuttle()), time_s)
    assert re.search(row, re.sub(r"\x1b\[[0-9;]*m", "", text), re.MULTILINE)


def test_a_reports_diagrams_count_patrons_on_one_scale():
    records = {name: busgym.record_day("loop", name) for name in ("none", "even-headway")}
    (limits,) = {figure.axes[-1].get_ylim() for figure in diagrams(records).values()}
    assert limits[0] == 0
