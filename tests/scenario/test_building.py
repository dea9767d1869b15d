"""Overrides, generated corridors, and notes on settings without effect."""

from pathlib import Path

import numpy as np
import pytest
from corridors import corridor, line, measures, stop

import busgym

EVERY_KEY = Path(__file__).with_name("format_1.toml")


def test_a_scenario_cannot_be_changed_and_an_override_makes_a_new_one():
    scenario = busgym.load_scenario("uniform")
    with pytest.raises(ValueError, match="frozen"):
        scenario.stops[0].berths = 9
    assert busgym.load_scenario(scenario, {"stops.S1.berths": 9}).stops[0].berths == 9
    assert {scenario} == {busgym.load_scenario("uniform")}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("demand_scale = 1", 1),
        ("name=007", "007"),
        ("overtaking=free", "free"),
        ("link_passing=False", False),
        ("control_points=entry", ("entry",)),
        ("control_points=entry, 43323", ("entry", "43323")),
        ('control_points=["entry", "43323"]', ("entry", "43323")),
        ("control_points=[entry,43323]", ("entry", "43323")),
        ("demand_profile=0.5,1", (0.5, 1)),
        ("demand_profile=[0.5, 1]", (0.5, 1)),
    ],
)
def test_an_override_is_read_as_its_keys_type(text, value):
    assert getattr(busgym.load_scenario("chengdu", [text]), text.partition("=")[0].strip()) == value


def test_an_empty_override_gives_a_key_its_default():
    assert busgym.load_scenario("guangzhou", ["demand_scale="]).demand_scale == 1


def test_a_star_sets_every_row_and_later_overrides_win():
    overrides = [
        "stops.S2.berths=5",
        "stops.*.berths=3",
        "stops.S2.berths=4",
        "stops.*.link_sd_s=1",
    ]
    stops = busgym.load_scenario(busgym.uniform_corridor(3), overrides).stops
    assert [(row.berths, row.link_sd_s) for row in stops] == [(3, None), (4, 1), (3, 1)]


@pytest.mark.parametrize("name", ["St. Mary's", "B5/B5K", "a=b", "*", "岗顶", "Cafe\u0301"])
def test_an_override_finds_a_stop_with_an_awkward_name(name):
    scenario = corridor([stop(name), stop("other", link_s=5)], [line("A")])
    changed = busgym.load_scenario(scenario, [f"stops.{name}.berths=7"])
    assert [row.berths for row in changed.stops] == [7, 1]


def test_numpy_values_are_taken_as_python_ones():
    keys = {"held": np.False_, "boardings_per_h": np.arange(1)}
    scenario = corridor([stop("S1", np.int64(2))], [line("A", **keys)], rush_s=np.float32(500))
    assert scenario == corridor([stop("S1", 2)], [line("A", held=False)], rush_s=500)


def test_the_built_in_uniform_corridor_is_the_generators_default():
    assert busgym.uniform_corridor() == busgym.load_scenario("uniform")


def test_a_uniform_corridor_staggers_its_lines_and_groups_its_neighbours():
    scenario = busgym.uniform_corridor(5, 3, berths=4, headway_s=300, rush_s=900)
    assert [row.berths for row in scenario.stops] == [4] * 5
    assert [(row.offset_s, row.group) for row in scenario.lines] == [
        (0, "G1"),
        (100, "G1"),
        (200, "G2"),
    ]
    assert scenario.rush_s == 900


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stops": 0}, "stops must be a whole number"),
        ({"headway_s": "300"}, "headway_s must be a number"),
        ({"rush": 900}, "did you mean 'rush_s'"),
    ],
)
def test_a_bad_argument_to_the_uniform_corridor_is_named(keys, message):
    with pytest.raises(ValueError, match=message):
        busgym.uniform_corridor(**keys)


def test_random_corridors_follow_their_seed_vary_and_run():
    corridors = [busgym.random_corridor(seed) for seed in range(40)]
    assert corridors[7] == busgym.random_corridor(7)
    assert {scenario.stops[0].berths for scenario in corridors} == {1, 2, 3, 4}
    delays_s = [measures(scenario)["cumulative_delay_s"] for scenario in corridors]
    assert min(delays_s) < 30
    assert max(delays_s) > 300


def test_the_real_corridors_have_their_published_headways():
    chengdu, guangzhou = map(busgym.load_scenario, ("chengdu", "guangzhou"))
    assert (len(chengdu.stops), chengdu.lines[0].headway_s) == (35, 170.7)
    assert [row.headway_s for row in guangzhou.lines] == [
        200,
        200,
        300,
        300,
        300,
        218.2,
        218.2,
        480,
    ]


@pytest.mark.parametrize(
    ("scenario", "overrides", "key"),
    [
        ("uniform", ["alighting_s=2"], "alighting_s"),
        ("uniform", ["stops.S2.alighting_s=2"], "stops.S2.alighting_s"),
        ("uniform", ["alighting=explicit", "doors=parallel"], "doors"),
        ("guangzhou", ["alighting_s="], "alightings_per_h"),
        ("chengdu", ["common_line_share=0.5"], "common_line_share"),
        ("uniform", ["stops.*.boarding_s=2", "boarding_s=4"], "boarding_s"),
        ("uniform", ["warmup_s=0"], "warmup_demand_share"),
        ("uniform", ["alighting=explicit", "capacity=9", "lines.*.capacity=80"], "capacity"),
        ("uniform", ["arrival_distribution=poisson"], "arrival_spread"),
        (
            "uniform",
            ["arrival_distribution=gamma", "lines.*.arrival_spread=0"],
            "arrival_distribution",
        ),
        ("uniform", ["lines.L2.offset_s=9000"], "lines.L2"),
        ("uniform", ["stops.*.berths=1", "overtaking=free"], "overtaking"),
        ("uniform", ["stops.S3.berths=1", "stops.S3.overtaking=free"], "stops.S3.overtaking"),
        ("uniform", ["link_distribution=gamma", "stops.*.link_sd_s=0"], "link_distribution"),
        ("uniform", ["lines.*.held=false", "control_points=S2"], "control_points"),
        ("uniform", ["lines.*.held=false", "holding_places=2"], "holding_places"),
        ("chengdu", ["holding_lanes=shared"], "holding_lanes"),
        ("guangzhou", ["lines.B21.holding_group=1"], "lines.B21.holding_group"),
    ],
)
def test_a_setting_without_effect_is_noted_once(scenario, overrides, key, caplog):
    for _ in range(2):
        busgym.load_scenario(scenario, [*overrides, "name=noted"])
    (note,) = (message for message in caplog.messages if "patrons pile up" not in message)
    assert note.startswith(f"Note: noted: {key} has no effect: ")


def test_corridors_whose_settings_all_count_get_no_note(caplog):
    generated = [busgym.uniform_corridor(3, 1), *map(busgym.random_corridor, range(30))]
    for scenario in ["guangzhou", "chengdu", "uniform", EVERY_KEY, *generated]:
        busgym.load_scenario(scenario, {"name": "unnoted"})
    (note,) = caplog.messages  # Chengdu's, whose trip outlasts its warm-up
    assert "warmup_s is 3,600, but a trip takes 5,185 s" in note
