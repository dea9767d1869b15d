"""A street's file, its overrides, its refusals and its notes."""

import hashlib
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from click.testing import CliRunner
from corridors import assert_same_day, measures
from gymnasium.envs.registration import EnvSpec

import busgym
from busgym import Incident, Signal
from busgym.cli.main import cli
from busgym.scenario import notes, service
from busgym.scenario.files import scenario_text

STORED = Path(__file__).with_name("format_3.toml")
SKIPPING = Path(__file__).with_name("format_1.toml")
TEXT = STORED.read_text(encoding="utf-8")
STREET = busgym.load_scenario(STORED)


def changed(*overrides, scenario=STREET):
    return busgym.load_scenario(scenario, overrides)


def from_text(folder, text):
    (folder / "street.toml").write_text(text, encoding="utf-8")
    return busgym.load_scenario(folder / "street.toml")


def noted(scenario, *overrides):
    with notes.collected_notes() as collected:
        busgym.load_scenario(scenario, overrides)
    return [note.split(": ", 2)[2] for note in collected]


def test_a_stored_format_3_file_opens_and_runs():
    assert STREET.stops[1].signals == (
        Signal(cycle_s=80, green_s=40, at=0.25, offset_s=-5, cross_per_h=1200),
        Signal(cycle_s=60, green_s=30, at=1, offset_s=None, cross_per_h=600),
    )
    assert STREET.incidents[2] == Incident(
        kind="crowd", duration_s=300, factor=3, chance=1, start_s=1500, stop="Station"
    )
    assert STREET.control_points == ("entry", "Station", "St. Mary's")
    assert service.links_s(STREET).tolist() == [0, 70 + 10 + 7.5, 50 + 8]  # R² / 2C for each
    assert measures(STREET, "even-headway:alpha=2")["longest_hold_s"] == pytest.approx(60)


@pytest.mark.parametrize("street", [STREET, "avenue", busgym.random_street(4)], ids=range(3))
def test_a_street_comes_back_from_its_file_unchanged(tmp_path, street):
    street = busgym.load_scenario(street)
    assert from_text(tmp_path, scenario_text(street)) == street


def test_one_street_key_makes_a_file_show_them_all_and_a_neutral_one_does_not():
    text = scenario_text(changed("hold_limit_s=30", scenario="guangzhou"))
    assert text.startswith("format = 3") and "\nmin_speed = 1  # least speed" in text
    neutral = changed("hold_at=lane", "incidents=[]", "stops.*.signals=[]", scenario="guangzhou")
    assert scenario_text(neutral) == scenario_text(busgym.load_scenario("guangzhou"))


def test_files_without_street_keys_are_written_as_the_last_release_wrote_them():
    scenarios = [*map(busgym.load_scenario, ("guangzhou", "two-way")), busgym.random_route(3)]
    text = "".join(map(scenario_text, scenarios))
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "e64b5249734c92fd"


def test_a_file_that_understates_its_format_is_read_whole(tmp_path):
    assert from_text(tmp_path, TEXT.replace("format = 3", "format = 1")) == STREET


def test_results_sweeps_and_specs_keep_a_street(tmp_path):
    busgym.evaluate(STREET, ["none"], 1).save(tmp_path / "results.json")
    assert busgym.load_results(tmp_path / "results.json").scenario == STREET
    stall = Incident(kind="stall", duration_s=900)
    for _ in range(2):  # the second resumes the first
        busgym.sweep(STREET, {"incidents": [[], [stall]]}, "none", 1, out=tmp_path / "sweep")
    assert '"duration_s":900' in "".join(
        path.read_text(encoding="utf-8") for path in (tmp_path / "sweep").glob("*.jsonl")
    )
    env = gym.make("busgym/Street-v0", scenario=STREET, overrides={"incidents": [stall]})
    again = gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.batch.scenario
    assert again == STREET.model_copy(update={"incidents": (stall,)})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("green_s = 30", "green_s = 0", "stops.St. Mary's.signals[2].green_s: must be greater"),
        ("green_s = 30", "green_s = 61", "signals[2].green_s: 61 is longer than its cycle_s of 60"),
        ("green_s = 30", "gren_s = 30", "signals[2].gren_s: unknown key 'gren_s'; did you mean"),
        ("[[stops.signals]]", "", "stops.Park.cycle_s: unknown key here; it belongs in a stop's"),
        ("[[stops.signals]]", "[stops.signals]", "stops.Park.signals: must be a list"),
        ("[[stops.signals]]", "[[signals]]", "signals: unknown key here; it belongs in [[stops]]"),
        ("chance = 0.5", "hold_limit_s = 5", "incidents[1].hold_limit_s: is a top-level key"),
        ("chance = 0.5", 'name = "jam"', "incidents[1].name: unknown key; only stops and lines"),
        ("chance = 0.5", "chance = 50", "incidents[1].chance: must be less than or equal to 1"),
        ("chance = 0.5", "factor = 2", "incidents[1].factor: has no effect on a stall"),
        ("chance = 0.5", 'stop = "Station"', "incidents[1]: a stall is on the link into a stop"),
        ("factor = 2", "", "incidents[2].factor: missing"),
        ('"slow_link"', '"slow link"', "unknown value 'slow link'; did you mean 'slow_link'"),
        ('stop = "Park"', 'stop = "Parc"', "incidents[2].stop: unknown stop 'Parc'; did you mean"),
        ('"all"', '"Park"', "control_points: must be a list or \"all\", not 'Park'"),
        ('"all"', '["all"]', 'control_points: "all" stands by itself'),
        ('name = "St. Mary\'s"', 'name = "entry"', 'a stop is also called "entry"'),
        ('alighting = "explicit"', "", "drop_off_only: needs loads"),
    ],
)
def test_a_mistake_in_a_streets_file_is_named(tmp_path, old, new, message):
    with pytest.raises(busgym.InputError, match=f"street.toml: .*{re.escape(message)}"):
        from_text(tmp_path, TEXT.replace(old, new))


@pytest.mark.parametrize(
    ("override", "key", "values"),
    [
        ("incidents.*.chance=0", "chance", [0, 0, 0]),
        ("incidents.2.factor=5", "factor", [None, 5, 3]),
        ("incidents[2].factor=5", "factor", [None, 5, 3]),
        ("incidents.*.factor=5", "factor", [None, 5, 5]),
        ("incidents.3.stop=", "stop", [None, "Park", None]),
        ("incidents=[]", "kind", []),
        ('incidents=[{kind="stall",duration_s=9}]', "duration_s", [9]),
        ("incidents=[{kind=stall, stop=Park, duration_s=9}]", "stop", ["Park"]),
        ("stops.*.signals=", "at", []),
        ("stops.Park.signals=[{cycle_s=90,green_s=50}]", "cycle_s", [80, 60, 90]),
        ("stops.*.signals=[{cycle_s=90,green_s=50}]", "cycle_s", [90, 90]),
        ("stops.*.signals.*.offset_s=0", "offset_s", [0, 0, 0]),
        ("stops.*.signals.2.green_s=9", "green_s", [40, 9, 60]),
        ("stops.St. Mary's.signals.1.offset_s=", "offset_s", [None, None, None]),
        ("stops.St. Mary's.signals[*].at=0.5", "at", [0.5, 0.5, 1]),
    ],
)
def test_an_override_reaches_incidents_and_signals(override, key, values):
    street = changed(override)
    signals = [signal for stop in street.stops for signal in stop.signals]
    rows = street.incidents if override.startswith("incidents") else signals
    assert [getattr(row, key) for row in rows] == values


def test_signals_that_were_given_to_every_stop_can_be_changed_one_by_one():
    signals = (Signal(cycle_s=90, green_s=50),)
    overrides = {"stops.*.signals": signals, "stops.Park.signals.1.green_s": 20}
    stops = busgym.load_scenario(STREET, overrides).stops
    assert [stop.signals[0].green_s for stop in stops[1:]] == [50, 20]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("incidents.0.chance=1", "there is no incident 0 among 3; count from 1"),
        ("stops.Park.signals.2.at=1", "there is no signal 2 among 1"),
        ("chance=0", "write it as incidents.NUMBER.chance, or incidents.*.chance for all"),
        ("stops.Park.green_s=9", "write it as stops.NAME.signals.NUMBER.green_s"),
        ("stops.Park.signals.green_s=9", "write it as stops.NAME.signals.NUMBER.KEY"),
        ("stops.Station.signals.*.gren_s=9", "did you mean 'green_s'"),
        ("stops.Park.signals={cycle_s=90", "must be a list of tables, such as '[{cycle_s=90,"),
    ],
)
def test_a_bad_override_is_told_how_to_write_it(override, message):
    with pytest.raises(busgym.InputError, match=f"cannot set .*{re.escape(message)}"):
        changed(override)


def test_a_sweep_does_not_split_a_list_of_tables_at_its_commas():
    tables = "[{kind=stall,duration_s=900},{kind=stall,duration_s=60}]"
    swept = busgym.sweep(STREET, [f"incidents=[],{tables}", "hold_limit_s=,30"], "none", 1)
    assert swept.grid == {"incidents": ["[]", tables], "hold_limit_s": ["", "30"]}


def test_all_points_are_those_that_a_held_line_passes():
    joins_late = ("lines.*.held=false", "lines.B21.held=true", "control_points=all")
    street = changed(*joins_late, scenario="guangzhou")
    names = service.stop_names(street)
    assert street.control_points == tuple(names[names.index("TD") : -1])
    assert busgym.uniform_corridor(1, control_points="all").control_points == ("entry",)


def test_a_stop_called_all_keeps_its_meaning_with_a_note():
    overrides = ("control_points=all", "stops.S2.name=all")
    assert changed(*overrides, scenario="uniform").control_points == ("all",)
    assert "taken as the stop of that name" in noted("uniform", *overrides)[0]


class Everywhere:
    control_points, observation = "all", None

    def holds_s(self, bus):
        return np.full(len(bus.time_s), 5.0)


def test_a_policy_may_carry_all_points():
    listed, policy = Everywhere(), Everywhere()
    listed.control_points = ["entry", "S1", "S2"]
    corridor = busgym.uniform_corridor(3, 1)
    assert_same_day(measures(corridor, policy), measures(corridor, listed))
    env = gym.make("busgym/Corridor-v0", scenario=corridor, **busgym.env_options(policy))
    env.reset(seed=0)
    assert env.unwrapped.batch.scenario.control_points == ("entry", "S1", "S2")
    env.step(busgym.actor(policy, env)())
    with pytest.raises(busgym.InputError, match="needs control_points"):
        busgym.actor(policy, gym.make("busgym/Corridor-v0", scenario=corridor))


def incidents(kind, count, **keys):
    return [{"kind": kind, "duration_s": 600, "factor": 1000} | keys for _ in range(count)]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        # At the busiest stop: 120/h x 1000³ x three times 600 s.
        ({"incidents": incidents("crowd", 3)}, "with its crowds, a day could have 6e+10 patrons"),
        ({"incidents": incidents("crowd", 7, duration_s=1e-13)}, "with its crowds"),
        ({"incidents": incidents("slow_link", 4)}, "could multiply a link's time by 1e+12"),
        ({"incidents": incidents("stall", 101, factor=None)}, "incidents: has 101 entries"),
        (
            {"stops.*.signals": [{"cycle_s": 9, "green_s": 5}] * 20, "rush_s": 172_800}
            | {"lines.*.headway_s": 1, "lines.*.offset_s": 0},
            "passages of signals; the limit is 50,000,000",
        ),
    ],
    ids=range(5),
)
def test_a_street_beyond_the_limits_is_refused(overrides, message):
    scenario = STREET if "incidents" in overrides else busgym.uniform_corridor(20, 1)
    with pytest.raises(busgym.InputError, match=re.escape(message)):
        busgym.load_scenario(scenario, overrides)


def test_incidents_that_cannot_overlap_do_not_multiply():
    crowds = incidents("crowd", 5)
    in_turn = [crowd | {"start_s": 600 * index} for index, crowd in enumerate(crowds)]
    never = incidents("slow_link", 9, chance=0)
    assert len(busgym.load_scenario(STREET, {"incidents": in_turn + never}).incidents) == 14


@pytest.mark.parametrize(
    ("overrides", "note"),
    [
        (["stops.*.signals="], "priority_s has no effect: there are no signals"),
        (["stops.Park.signals=", "control_points=St. Mary's"], "priority_s has no effect: no sig"),
        (["control_points=Station", "holding_places=1"], "holding_places has no effect: under"),
        (["control_points=entry"], "hold_at has no effect: buses wait only at the entry"),
        (["incidents.3.stop=Park"], "incidents[3] has no effect: nobody boards"),
        (["stops.Station.signals.*.at=0"], "stops.Station.signals.*.at has no effect: there is no"),
    ],
)
def test_a_street_setting_without_effect_is_noted(overrides, note):
    (found,) = noted(STREET, *overrides)
    assert found.startswith(note)


@pytest.mark.parametrize(
    "overrides",
    [
        ["incidents.*.chance=0", "incidents.*.start_s=90000"],
        ["holding_places=1"],
        ["control_points=Station", "holding_places=1", "hold_at=lane"],
        ["control_points=entry", "stops.Station.timepoint=true"],
    ],
)
def test_a_street_whose_settings_all_count_gets_no_note(overrides):
    assert noted(STREET, *overrides) == noted("avenue") == []


def test_a_bus_that_skips_its_control_point_is_said_to_be_held_beside_the_road():
    (line,) = (line for line in busgym.load_scenario(SKIPPING).lines if line.skips)
    overrides = (f"control_points={line.skips[0]}", f"lines.{line.name}.held=true")
    assert not [note for note in noted(SKIPPING, *overrides) if "beside the road" in note]
    found = noted(SKIPPING, *overrides, "hold_at=stop")
    assert any(f"line {line.name} skips the control point {line.skips[0]}" in x for x in found)


def test_holding_at_stops_is_noted_as_idle_under_a_policy_that_holds_at_the_entry():
    with notes.collected_notes() as collected:
        measures(busgym.uniform_corridor(2, 1, hold_at="stop"), "headway")
    assert ["holds only at the entry" in note for note in collected] == [True]


def test_the_command_shows_what_a_street_adds():
    output = CliRunner().invoke(cli, ["scenario", str(STORED), "--set", "priority_s="]).stdout
    for row in (
        r"St. Mary's +1 +0.25 +80 +40 +-5 +1200",
        r"Park +1 +1 +100 +60 +random +600",
        r"1 +stall +random +random +200 +0.5",
        r"3 +crowd +Station +1500 +300 +3 +1",
        r"Buses are held: +at the stop.*",
        r"Longest hold: +60 s",
        r"Speed orders: +0.8 to 1.1 times the usual",
        r"Priority orders: +none.*",
    ):
        assert re.search(f"^{row}$", output, re.MULTILINE), row
