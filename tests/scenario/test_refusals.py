"""A bad scenario is refused with the source, the place and the cause."""

import re
from pathlib import Path

import pytest

import busgym

EVERY_KEY = Path(__file__).with_name("format_1.toml")


def refusal(scenario, *overrides):
    with pytest.raises(ValueError, match=f"^{re.escape(str(scenario))}: ") as caught:
        busgym.load_scenario(scenario, overrides)
    return str(caught.value)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("rush_s=", "rush_s: missing"),
        ("stops.CB.berths=", "stops.CB.berths: missing"),
        ("stops.CB.link_sd_s=", "stops.CB.link_sd_s: missing"),
        ("lines.B2.headway_s=", "lines.B2.headway_s: missing"),
        ("lines.B2.arrival_spread=", "lines.B2.arrival_spread: missing"),
        ("lines.B2.boardings_per_h=", "lines.B2.boardings_per_h: missing"),
        ("demand_scal=1", "did you mean 'demand_scale'"),
        ("stops.CB.berth=1", "did you mean 'berths'"),
        ("stops.DPX.berths=1", "did you mean 'DPZ'"),
        ("stops.berths=1", "stops.NAME.KEY"),
        ("overtaking=limted", "overtaking: unknown value 'limted'; did you mean 'limited'"),
        ("lines.B2.last_stop=GDD", "lines.B2.last_stop: unknown stop 'GDD'; did you mean 'GD'"),
        ("control_points=entri", "control_points: unknown place 'entri'; did you mean 'entry'"),
        ("rush_s=0", "rush_s: must be greater than 0"),
        ("common_line_share=1.1", "common_line_share: must be less than or equal to 1"),
        ("stops.CB.berths=0", "stops.CB.berths: must be greater than or equal to 1"),
        ("stops.CB.berths=2.5", "stops.CB.berths: must be a valid integer, not 2.5"),
        ("lines.B2.headway_s=0", "lines.B2.headway_s: must be greater than or equal to 1"),
        ("lines.B2.held=maybe", "lines.B2.held: must be a valid boolean"),
        ("lost_time_s=true", "lost_time_s: must be a valid number"),
        ("lost_time_s=8,5", "lost_time_s: must be a valid number, not '8,5'"),
        ("lines.B19.boardings_per_h=-1", "lines.B19.boardings_per_h[1]: must be greater"),
        ("lines.B2.boardings_per_h=1,2", "boardings_per_h: has 2 values, but the line serves 10"),
        ("lines.B19.alightings_per_h=1,2", "alightings_per_h: has 2 values, but the line serves 1"),
        ("stops=[]", "stops: needs at least 1 entry"),
        ("lines=[1]", "lines[1]: must be a table"),
        ("stops.CB.name=DPZ", "stops: duplicate name 'DPZ'"),
        ("lines.B2.name=B3", "lines: duplicate name 'B3'"),
        ("control_points=CB,CB", "control_points: duplicate name 'CB'"),
        ('name=" "', "name: must be printable text"),
        ("demand_scale=9", "lines.B2: a bus could board for ever at stop 'DPZ'"),
        ("demand_profile=1,6", "lines.B2: a bus could board for ever at stop 'DPZ'"),
    ],
)
def test_a_mistake_is_named(override, message):
    assert message in refusal("guangzhou", override)


@pytest.mark.parametrize("value", ["-1e9", "nan", "inf", "-inf", "1e999", "ten"])
@pytest.mark.parametrize(
    ("model", "place"),
    [(busgym.Scenario, ""), (busgym.Stop, "stops.Quay."), (busgym.Line, "lines.7.")],
)
def test_no_number_may_be_negative_nan_or_infinite(model, place, value):
    keys = [
        key
        for key, field in model.model_fields.items()
        if re.search(r"\b(int|float)\b", str(field.annotation))
    ]
    assert len(keys) > 5
    for key in keys:
        assert f": {place}{key}" in refusal(EVERY_KEY, f"{place}{key}={value}")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("capacity=80", 'capacity: needs loads, which only alighting = "explicit" tracks'),
        ("lines.B2.capacity=80", "lines.B2.capacity: needs loads"),
        ("lines.B2.initial_load=8", "lines.B2.initial_load: needs loads"),
        ("doors=parallel", 'doors: "parallel" needs loads'),
        ("boarding_s=0", "stops.DPZ: alighting cannot be folded into a boarding_s of 0"),
        ("stops.DPZ.link_mean_s=30", "stops.DPZ: no link leads to the first stop"),
        ("stops.CB.link_mean_s=0", "stops.CB.link_sd_s: may be at most 100 times"),
        ("stops.CB.link_samples_s=40,50", "link_mean_s: has no effect beside link_samples_s"),
        ("lines.B2.arrival_samples_s=0,9", "arrival_spread: has no effect beside arrival_samples"),
        ("lines.B2.arrival_distribution=poisson", "Poisson buses have no spread"),
        ("lines.B21.last_stop=CB", "lines.B21: last_stop 'CB' comes before first_stop 'TD'"),
        ("lines.B21.skips=CB", "lines.B21.skips: 'CB' is not between its first and last stop"),
        ("lines.B2.skips=GD", "lines.B2.skips: 'GD' is not between"),
        ("lines.B2.timetable_s=500,400", "lines.B2.timetable_s: 400 follows 500"),
        ("lines.B2.timetable_s=500,30000", "slot 30000 is after the rush ends"),
        ("lines.*.offset_s=30000", "no line has a timetable slot in the rush"),
    ],
)
def test_a_combination_that_makes_no_sense_is_refused(override, message):
    assert message in refusal("guangzhou", override)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["lines.7.initial_load=0.1"], "lines.7.initial_load: its alightings need at least 1.33"),
        (["capacity=14"], "lines.7.initial_load: 14.4 patrons exceed the capacity of 14"),
        (["lines.7X.boardings_per_h=1,1,1"], "boardings_per_h: has no effect beside od_per_h"),
        (["lines.7X.od_per_h=[[0, 1], [0, 0]]"], "lines.7X.od_per_h: needs 3 rows"),
        (["lines.7X.od_per_h=[[0,1,0], [1,0,0], [0,0,0]]"], "row 2 has trips that do not go down"),
        (["lines.7X.timetable_s=900"], "lines.7X.headway_s: missing"),
        (["stops.Bridge.name=entry"], 'a stop is also called "entry"'),
        (
            ["lines.*.held=false", "lines.12.held=true", "control_points=Quay"],
            "control_points: no held line passes 'Quay'",
        ),
    ],
)
def test_an_option_that_contradicts_another_is_refused(overrides, message):
    assert message in refusal(EVERY_KEY, *overrides)


def test_boarding_for_ever_starts_where_own_and_group_flow_fill_the_door():
    # Each line's door serves half of its own flow and half of both: 1.5 x 1200/h x 2 s = 1.
    keys = {"stops": 1, "lines": 2, "boarding_s": 2}
    assert busgym.uniform_corridor(boardings_per_h=1199, **keys).common_line_share == 0.5
    with pytest.raises(ValueError, match=r"lines\.L1: a bus could board for ever at stop 'S1'"):
        busgym.uniform_corridor(boardings_per_h=1200, **keys)


def test_a_corridor_at_the_stated_limits_is_accepted():
    scenario = busgym.uniform_corridor(500, 200, warmup_s=86_400, rush_s=172_800, berths=50)
    assert (len(scenario.stops), len(scenario.lines)) == (500, 200)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stops": 501}, "stops must be a whole number from 1 to 500"),
        ({"lines": 10**9}, "lines must be a whole number from 1 to 200"),
        ({"berths": 51}, "berths: must be less than or equal to 50"),
        ({"rush_s": 172_801}, "rush_s: must be less than or equal to 172800"),
        ({"lines": 100, "headway_s": 1}, "buses; the limit is 500,000"),
        ({"stops": 500, "lines": 20, "headway_s": 1}, "stop visits; the limit is 50,000,000"),
        ({"boardings_per_h": 1e6, "demand_scale": 10}, "patrons; the limit is 300,000,000"),
    ],
)
def test_a_corridor_beyond_the_limits_is_refused(keys, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        busgym.uniform_corridor(**keys)


def test_too_long_a_list_of_stops_is_refused_with_the_limit():
    stops = [{"name": f"S{index}", "berths": 1} for index in range(5000)]
    with pytest.raises(ValueError, match="stops: has 5,000 entries; the limit is 500"):
        busgym.load_scenario("uniform", {"stops": stops})


def test_a_copy_that_skipped_validation_never_reaches_the_engine():
    unchecked = busgym.load_scenario("uniform").model_copy(update={"lost_time_s": -5.0})
    with pytest.raises(ValueError, match="lost_time_s: must be greater"):
        busgym.evaluate(unchecked, ["none"], 1)


@pytest.mark.parametrize(
    ("scenario", "overrides", "message"),
    [
        ("guangzou", None, "did you mean 'guangzhou'"),
        ("x" * 5000, None, "no such file"),
        (None, None, "must be a name, a path or a Scenario"),
        ("uniform", ["demand_scale"], "key=value"),
        ("uniform", {1: 2}, "overrides must be keys with their values"),
        ("uniform", 5, "overrides must be keys with their values"),
    ],
    ids=range(6),
)
def test_a_bad_argument_is_a_value_error(scenario, overrides, message):
    with pytest.raises(ValueError, match=message):
        busgym.load_scenario(scenario, overrides)
