import re
from types import SimpleNamespace

import numpy as np
import own_policies
import pytest
from env_helpers import SMALL, assert_same, clockwork, make_env, play_day
from stable_baselines3 import PPO

import busgym


def delays_s(policy, scenario=SMALL, episodes=3):
    return busgym.evaluate(scenario, policy, episodes).days(0)


def told(scenario=SMALL, **declared):
    """Every batch of decisions that a policy with these attributes is given in one day."""
    seen = []
    policy = SimpleNamespace(holds_s=lambda bus: seen.append(bus) or [0], **declared)
    busgym.evaluate(scenario, policy, 1)
    return seen


def wobble(observation):
    return np.tanh(observation[:1] - observation[2:3])


@pytest.mark.parametrize(
    "policy",
    [
        own_policies.on_schedule,
        own_policies.ToSlot,
        own_policies.ToSlot(),
        "python:own_policies.on_schedule",
        "python:own_policies.ToSlot",
        lambda observation: np.zeros(1, np.float32),
        lambda observation: np.array(0.0),
        busgym.FunctionPolicy(lambda seen: np.zeros((len(seen), 1)), batched=True),
    ],
    ids=["function", "class", "instance", "named", "named class", "array", "0-d", "batched"],
)
def test_every_way_to_give_a_policy_plays_the_same(policy):
    assert_same(delays_s(policy), delays_s("schedule"))


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (wobble, {}),
        (wobble, {"action": "hold", "max_hold_s": 90, "forecast": "perfect"}),
        (lambda seen: seen[-2:-1], {"observation": "full", "control_point": "first_stop"}),
        (lambda seen: int(seen[0] < 0) * 3, {"action": "discrete", "lanes": "group"}),
    ],
    ids=["slot", "hold", "full", "discrete"],
)
def test_a_function_plays_the_days_that_follow_a_seeded_reset(function, options):
    env = make_env(**options)
    days = [play_day(env, function, seed)[2][-1]["metrics"] for seed in (0, None, None)]
    expected_s = [day["cumulative_delay_s"] for day in days]
    assert list(delays_s(busgym.FunctionPolicy(function, **options))) == expected_s


def test_a_stable_baselines3_model_is_a_policy():
    model = PPO("MlpPolicy", make_env(), seed=0)
    *_, infos = play_day(make_env(), lambda seen: model.predict(seen, deterministic=True)[0])
    results = busgym.evaluate(SMALL, model, 1)
    assert results.policies == ("PPO",)
    assert results.days(0)[0] == pytest.approx(infos[-1]["metrics"]["cumulative_delay_s"])


def test_a_policy_is_told_the_quantities_of_the_model():
    bus = told(clockwork(lateness_s=-30), horizon=3)[1]
    assert (bus.time_s, bus.slot_s, bus.headway_s) == (270, 300, 100)
    assert (bus.previous_arrival_s, bus.previous_release_s) == (170, 170)
    assert bus.forecasts_s.tolist() == [[400, 500, np.inf]]


def test_a_policy_gets_what_it_declares_and_no_more():
    early = clockwork(lateness_s=-30)
    assert told(early, forecast="perfect")[0].forecasts_s.tolist() == [[270]]
    assert told(early, control_point="first_stop")[0].time_s == 178
    assert told(observation=None)[0].observation is None
    assert told(lanes="group")[0].lane_headway_s == 60
    assert told()[0].lane_headway_s == 120


def test_a_policy_that_edits_its_decisions_changes_nothing():
    def scribble(bus):
        holds_s = bus.slot_s - bus.time_s
        bus.time_s[:] = bus.slot_s[:] = bus.observation[:] = 0
        return holds_s

    assert_same(delays_s(SimpleNamespace(holds_s=scribble)), delays_s("schedule"))


@pytest.mark.parametrize(
    "answer", [[0, 0, np.nan], [0, 0, np.inf], [0, 0], 0, None, ["a"] * 3, [[0], 0, 0]], ids=str
)
def test_an_answer_that_is_no_batch_of_holds_names_the_policy(answer):
    with pytest.raises(ValueError, match="policy mine"):
        delays_s(SimpleNamespace(name="mine", holds_s=lambda _: answer))


@pytest.mark.parametrize("action", [np.nan, None, (np.zeros(1), None), np.zeros(2)], ids=str)
def test_a_bad_action_names_the_function(action):
    def mine(observation):
        return action

    with pytest.raises(ValueError, match="policy mine"):
        delays_s(mine)


@pytest.mark.parametrize("declared", [{"horizon": 101}, {"lanes": "bus"}], ids=str)
def test_a_bad_declaration_is_refused_before_any_day_is_played(declared):
    mine = SimpleNamespace(name="mine", holds_s=own_policies.ToSlot().holds_s, **declared)
    with pytest.raises(ValueError, match=f"policy mine.*{next(iter(declared))}"):
        delays_s([own_policies.Refusing, mine])


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("hedway", "did you mean 'headway'"),
        ("headway:etta=1", "did you mean 'eta'"),
        ("headway:eta=-1", "eta: must be"),
        ("headway:eta=nan", "eta: must be"),
        ("headway:eta", "option=value"),
        ("headway:eta=1,eta=2", "twice"),
        ("headway:by=grop", "did you mean 'group'"),
        ("none:eta=1", "unknown option"),
        ("python:own_policies", "python:module.attribute"),
        ("python:no_such_module.act", "cannot import no_such_module"),
        ("python:own_policies.on_schedul", "did you mean 'on_schedule'"),
        ("python:own_policies.NeedsArguments", "give an instance"),
        ("python:math.pi", "no policy"),
        ("python:os.getcwd", "one argument"),
        (3, "no policy"),
    ],
)
def test_a_bad_policy_is_refused_with_its_cause(policy, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        busgym.make_policy(policy)


def test_a_rule_is_made_again_from_its_name():
    rule = busgym.make_policy(" berrebi: horizon=3, forecast=perfect ")
    assert (rule.horizon, rule.forecast) == (3, "perfect")
    assert busgym.make_policy(rule.name) == rule


def test_an_agents_act_holds_where_and_as_the_agent_does():
    agent = busgym.make_policy("agent:along")
    results = busgym.evaluate("guangzhou", [agent, agent.act], 1, overrides={"rush_s": 900})
    assert results.days(1) == pytest.approx(results.days(0))
