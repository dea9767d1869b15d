"""Scenarios and rules that are built in Python are refused as those from a file are."""

import itertools
import json
import pickle
import sys

import gymnasium as gym
import pydantic
import pytest

import baselines
import busgym
from baselines.rules import RULES
from busgym import Line, Scenario, Stop

GOOD = busgym.uniform_corridor(2, 1).model_dump(mode="json")
NO_BERTHS = GOOD | {"stops": [{"name": "Mill", "berths": 0}]}
BUILDS = {
    "Scenario: rush_s: must be greater than or equal": lambda: Scenario(**GOOD | {"rush_s": -1}),
    "did you mean 'demand_scale'": lambda: Scenario(**GOOD, demand_scal=1),
    "stops.Mill.berths: must be greater": lambda: Scenario.model_validate(NO_BERTHS),
    "stops[1].berths: must be": lambda: Scenario.model_validate_json(json.dumps(NO_BERTHS)),
    "stops[1]: must be a table": lambda: Scenario(**GOOD | {"stops": iter([3])}),
    "unknown place": lambda: Scenario(**GOOD | {"control_points": ["Nowhere"]}),
    "Scenario: must be a table": lambda: Scenario.model_validate(None),
    "Invalid JSON": lambda: Scenario.model_validate_json("{"),
    "Stop: berths: missing": lambda: Stop(name="Mill"),
    "Stop: berths: must be": lambda: Stop.model_validate_strings({"name": "A", "berths": "x"}),
    "Line: name: must be printable": lambda: Line(name="\n"),
    "timetable_s: has more than": lambda: Line(name="A", timetable_s=iter(range(10**12))),
    "demand_profile: has more than": lambda: Scenario(**GOOD | {"demand_profile": range(10**12)}),
    "Headway: eta: must be less than or equal to 2": lambda: baselines.Headway(5),
    "did you mean 'eta'": lambda: baselines.Headway(etta=1),
}


@pytest.mark.parametrize("message", BUILDS)
def test_a_refusal_is_both_ours_and_pydantics_even_from_another_process(message):
    with pytest.raises(busgym.InputError) as caught:
        BUILDS[message]()
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert isinstance(error, pydantic.ValidationError) and isinstance(error, busgym.InputError)
        assert message in str(error) and error.error_count() == len(error.errors()) > 0


@pytest.mark.parametrize("rule", RULES.values())
def test_every_rule_refuses_an_unknown_option(rule):
    with pytest.raises(busgym.InputError, match="unknown key 'colour'"):
        rule(colour=1)


def test_a_long_series_is_refused_at_its_first_bad_entry():
    with pytest.raises(pydantic.ValidationError, match=r"timetable_s\[2\]") as caught:
        Line(name="A", timetable_s=[0] + [-1] * 1000)
    assert caught.value.error_count() == 1


def test_an_option_without_end_is_refused():
    with pytest.raises(busgym.InputError, match="hold_choices_s: has too many entries"):
        gym.make("busgym/Corridor-v0", action="discrete", hold_choices_s=itertools.count())


def test_pydantics_own_account_is_kept():
    with pytest.raises(pydantic.ValidationError) as caught:
        Scenario(**NO_BERTHS)
    first = caught.value.errors()[0]
    assert (first["type"], first["loc"]) == ("greater_than_equal", ("stops", 0, "berths"))


@pytest.mark.parametrize("table", [Scenario, Stop, Line])
def test_just_the_keys_of_later_formats_are_left_out_at_their_defaults(table):
    fields = table.model_fields.items()
    left_out = {
        key for key, field in fields if field.exclude_if and field.exclude_if(field.default)
    }
    assert left_out == {*table.FORMAT_2_KEYS, *table.FORMAT_3_KEYS}


def test_pydantic_calls_no_python_in_a_dump_where_it_would_disguise_ctrl_c():
    scenario, called = busgym.load_scenario("chicago", {"sources": {"a": "fitted"}}), []
    sys.setprofile(lambda frame, event, _: event == "call" and called.append(frame.f_code.co_name))
    try:
        scenario.model_dump(mode="json")
        scenario.model_dump_json()
    finally:
        sys.setprofile(None)
    assert called == ["model_dump", "model_dump_json"]
