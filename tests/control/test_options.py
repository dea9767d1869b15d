import gymnasium as gym
import numpy as np
import pytest
from env_helpers import CORRIDOR_ID, make_env, play_day
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

import busgym
from busgym.control.options import EnvOptions

# For each option: what it needs beside it, and a value other than its default.
CHANGES = {
    "action": ({}, "hold"),
    "slot_range": ({}, 1.0),
    "max_hold_s": ({"action": "hold"}, 100),
    "hold_choices_s": ({"action": "discrete"}, [0, 7]),
    "observation": ({}, "full"),
    "forecast": ({}, "perfect"),
    "reward": ({"overrides": {"alighting": "explicit"}}, "patron_time"),
    "regularity_weight": ({}, 1),
    "control_point": ({}, "first_stop"),
    "lanes": ({"slot_range": 2}, "group"),
    "levers": ({"overrides": {"max_speed": 2}}, ["speed"]),
    "overrides": ({}, {"demand_scale": 2}),
}


def outcome(options):
    levels = iter([1, 0] * 100)
    is_discrete = options.get("action") == "discrete"
    observations, rewards, _ = play_day(
        make_env(**options), lambda _: next(levels) if is_discrete else [next(levels)]
    )
    return np.append(observations, rewards)


@pytest.mark.parametrize("option", [*EnvOptions.model_fields, "overrides"])
def test_every_option_has_an_effect(option):
    beside, value = CHANGES[option]
    assert not np.array_equal(outcome(beside), outcome(beside | {option: value}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forcast": "perfect"}, "did you mean 'forecast'"),
        ({"info": "plain"}, "unknown info 'plain'"),
        ({"scenario": "busgym/Chengdu-v9"}, "unknown id"),
        ({"action": "slots"}, "action.*did you mean 'slot'"),
        ({"regularity_weight": -1}, "regularity_weight"),
        ({"regularity_weight": np.nan}, "regularity_weight"),
        ({"action": "hold", "max_hold_s": 0}, "max_hold_s"),
        ({"action": "discrete", "hold_choices_s": []}, "hold_choices_s"),
        ({"action": "discrete", "hold_choices_s": [0, np.inf]}, "hold_choices_s"),
        ({"max_hold_s": 60}, 'no effect unless action="hold"'),
        ({"hold_choices_s": [0, 9]}, 'no effect unless action="discrete"'),
        ({"action": "hold", "slot_range": 1}, 'no effect unless action="slot"'),
        ({"levers": ["hold", "sped"]}, "levers.*did you mean 'speed'"),
        ({"levers": ["speed", "speed"]}, "one lever twice"),
        ({"levers": {"hold"}}, "order of the action's entries"),
        ({"levers": []}, "levers: needs at least 1"),
        ({"levers": "hold,speed", "action": "discrete"}, "only chooses a hold"),
        ({"reward": "patron_time"}, 'alighting = "explicit"'),
        ({"scenario": "guangzou"}, "guangzhou"),
        ({"overrides": {"demand": 1}}, "demand_scale"),
        ({"overrides": {"lines.*.held": False}}, "held"),
    ],
    ids=str,
)
def test_a_bad_option_is_refused_with_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        make_env(**options)


def test_reset_refuses_options_that_it_would_ignore():
    with pytest.raises(ValueError, match="demand_scale"):
        make_env().reset(options={"demand_scale": 2})


def test_an_unknown_argument_is_also_the_type_error_that_torchrl_looks_for():
    for kind in (TypeError, busgym.InputError):
        with pytest.raises(kind, match="unexpected keyword argument 'frameskip'"):
            make_env(frameskip=1)


def test_the_spec_of_a_street_id_comes_back_from_json_as_it_was():
    spec = gym.make("busgym/Avenue-v0").spec
    assert EnvSpec.from_json(spec.to_json()) == spec


def test_a_spec_goes_to_json_and_back_whatever_its_arguments_hold(tmp_path):
    route = busgym.random_route(1)
    busgym.save_scenario(route, tmp_path / "route.toml")
    overrides = {"demand_profile": np.array([1, 0.5]), "capacity": np.int64(60)}
    for scenario in (route, tmp_path / "route.toml"):
        env = make_env(scenario, overrides=overrides)
        assert env.spec.kwargs["scenario"] == scenario
        again = gym.make(EnvSpec.from_json(env.spec.to_json()))
        assert again.unwrapped.scenario == env.unwrapped.scenario
    envs = gym.make_vec(CORRIDOR_ID, 2, scenario=route, autoreset_mode=AutoresetMode.SAME_STEP)
    again = gym.make_vec(EnvSpec.from_json(envs.spec.to_json()))
    assert (again.scenario, again.metadata) == (route, envs.metadata)
