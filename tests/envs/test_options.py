import numpy as np
import pytest
from env_helpers import make_env, play_day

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
        ({"action": "slots"}, "action.*did you mean 'slot'"),
        ({"regularity_weight": -1}, "regularity_weight"),
        ({"regularity_weight": np.nan}, "regularity_weight"),
        ({"action": "hold", "max_hold_s": 0}, "max_hold_s"),
        ({"action": "discrete", "hold_choices_s": []}, "hold_choices_s"),
        ({"action": "discrete", "hold_choices_s": [0, np.inf]}, "hold_choices_s"),
        ({"max_hold_s": 60}, 'no effect unless action="hold"'),
        ({"hold_choices_s": [0, 9]}, 'no effect unless action="discrete"'),
        ({"action": "hold", "slot_range": 1}, 'no effect unless action="slot"'),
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
