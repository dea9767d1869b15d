"""A policy of any kind may pull every lever, and scores what it gets in a plain loop."""

import sys
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from env_helpers import SMALL, STREET_ID, make_env, make_street, play_day, small_street
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import busgym
from busgym.envs.sb3 import CorridorVecEnv

AVENUE, DAYS, STREET = "busgym/Avenue-v0", 2, small_street()
SHORT = {"rush_s": 1080}
MEASURES = ("person_delay_s", "holding_s", "slowing_s", "cross_delay_s", "patrons_denied")
every_choice_of_levers = pytest.mark.parametrize(
    "levers",
    [("hold", "speed", "drop_off", "priority"), ("priority", "hold"), ("speed",)],
    ids=",".join,
)


def loop(env, act):
    lasts = [play_day(env, act, None if day else 0)[2][-1] for day in range(DAYS)]
    return np.array([[last[name] for last in lasts] for name in MEASURES])


def scored(policy, scenario=STREET, **arguments):
    results = busgym.evaluate(scenario, [policy], DAYS, **arguments)
    return np.array([results.days(0, name) for name in MEASURES])


def wobble(seen, entries=4):
    """For one observation or a batch."""
    return np.clip(seen[..., :entries] * 7 % 2.5 - 1.25, -1, 1)


def make_model(env):
    """Shaken, since a new model's actions are all near 0."""
    model = PPO("MlpPolicy", env, seed=0)
    with torch.no_grad():
        for parameter in model.policy.parameters():
            parameter += 0.15 * torch.randn_like(parameter)
    return model


def loop_of_model(model, env, see=lambda seen: seen):
    days = loop(env, lambda seen: model.predict(see(seen), deterministic=True)[0])
    return pytest.approx(days, abs=0.01)  # a network's last bits depend on the batch


def loaded(model, folder, env=None):
    model.save(folder / "model")
    return PPO.load(folder / "model", env)


@every_choice_of_levers
@pytest.mark.parametrize("batched", [False, True])
def test_a_function_scores_exactly_what_its_loop_gives(levers, batched, notes):
    def act(seen):
        return wobble(seen, len(levers))

    expected = loop(make_street(levers=levers), act)
    assert (expected > 0).all() or len(levers) < 4
    policy = busgym.FunctionPolicy(act, STREET_ID, batched=batched, levers=levers)
    assert scored(policy) == pytest.approx(expected, rel=1e-12)
    assert notes() == []


def test_a_function_takes_its_levers_from_the_id_that_it_is_scored_on(monkeypatch):
    monkeypatch.setitem(sys.modules, "mine", SimpleNamespace(wobble=wobble))
    expected = loop(gym.make(AVENUE, overrides=SHORT), wobble)
    stated = busgym.FunctionPolicy(wobble, action="midpoint", observation="street", forecast="live")
    for policy in (wobble, "python:mine.wobble", stated):
        assert (scored(policy, AVENUE, overrides=SHORT) == expected).all()
    table = busgym.record_day(AVENUE, wobble, day=1, overrides=SHORT).table
    assert (table["hold_before_s"] + table["hold_after_s"]).sum() / 6 == pytest.approx(
        expected[1, 1]
    )


def test_a_function_without_an_id_is_told_of_the_streets_and_its_action_is_refused(notes):
    with pytest.raises(busgym.InputError, match=r"wobble.*shape \(1,\)"):
        scored(wobble, "avenue")
    (note,) = notes()
    assert STREET_ID in note


def test_a_torch_module_and_a_wrapped_function_pull_levers():
    def flipped():
        env = make_street()
        return gym.wrappers.TransformAction(env, lambda action: action[::-1], env.action_space)

    assert (
        scored(busgym.FunctionPolicy(wobble, make_env=flipped)) == loop(flipped(), wobble)
    ).all()
    torch.manual_seed(0)
    module = torch.nn.Linear(flipped().observation_space.shape[0], 4).requires_grad_(False)
    expected = loop(make_street(), lambda seen: module(torch.tensor(seen)).numpy())
    assert (scored(busgym.FunctionPolicy(module, STREET_ID)) == expected).all()


@every_choice_of_levers
def test_a_model_is_scored_with_its_own_levers_whatever_the_id_has(levers, tmp_path):
    env = gym.make(AVENUE, overrides=SHORT, levers=levers)
    model = make_model(gym.make(AVENUE, levers=levers))
    expected, bare = loop_of_model(model, env), loaded(model, tmp_path)
    for policy in (model, busgym.FunctionPolicy(model, AVENUE), bare):
        assert scored(policy, AVENUE, overrides=SHORT) == expected
    with pytest.warns(UserWarning, match=f"assumed: .*'street'.*levers=\\('{levers[0]}'"):
        assert scored(bare, "avenue", overrides=SHORT) == expected


def test_a_loaded_model_of_one_entry_remembers_that_it_is_no_hold(tmp_path):
    keys = {"min_speed": 0.5, "max_speed": 1.5}
    model = make_model(gym.make("busgym/Loop-v0", overrides=keys, levers=["speed"]))
    expected = busgym.evaluate("loop", model, 1, overrides=keys)
    results = busgym.evaluate("busgym/Loop-v0", loaded(model, tmp_path), 1, overrides=keys)
    assert results.days(0, "patron_delay_s") == expected.days(0, "patron_delay_s")
    assert results.days(0, "holding_s") == 0


def test_a_model_is_warned_of_levers_that_it_was_not_made_for(tmp_path):
    speeding, holding = (make_model(make_street(levers=[name])) for name in ("speed", "hold"))
    for use in (
        lambda: busgym.make_policy(loaded(speeding, tmp_path, make_street(levers=["hold"]))),
        lambda: busgym.make_policy(loaded(holding, tmp_path, make_street(levers=["speed"]))),
        lambda: busgym.FunctionPolicy(loaded(speeding, tmp_path), STREET_ID, levers=["priority"]),
        lambda: busgym.FunctionPolicy(speeding, make_env=lambda: make_street(levers=["hold"])),
    ):
        with pytest.warns(UserWarning, match="was made for levers="):
            use()


def test_a_loaded_model_whose_wrapper_lost_its_levers_is_not_scored_in_silence(tmp_path):
    env = make_street(levers=("speed", "hold", "drop_off", "priority"))
    model = make_model(gym.wrappers.RescaleAction(env, np.float32(-1), np.float32(1)))
    with pytest.warns(UserWarning, match="does not name its levers"):
        busgym.FunctionPolicy(loaded(model, tmp_path), STREET_ID)


@pytest.mark.parametrize(("entries", "scenario"), [(1, AVENUE), (2, AVENUE), (4, "avenue")])
def test_a_model_whose_entries_nobody_has_named_is_refused_until_they_are(entries, scenario):
    levers = ("speed", "hold", "priority", "drop_off")[:entries]
    model = SimpleNamespace(
        action_space=gym.spaces.Box(-1, 1, (entries,)), predict=lambda seen: wobble(seen, entries)
    )
    with pytest.raises(busgym.InputError, match="Name the entries of its action"):
        scored(model, scenario)
    policy = busgym.FunctionPolicy(model, STREET_ID, levers=levers)
    assert scored(policy) == pytest.approx(loop(make_street(levers=levers), model.predict))


@pytest.mark.parametrize("frames", [1, 2])
def test_a_models_vec_wrappers_are_taken_along(frames, notes):
    options = {"levers": ("hold", "speed")}
    envs = CorridorVecEnv(2, STREET, env_id=STREET_ID, **options)
    envs = VecNormalize(envs if frames == 1 else VecFrameStack(envs, frames), clip_obs=2)
    envs.reset()
    for _ in range(10):
        envs.step(np.zeros((2, 2), np.float32))
    model = make_model(envs)
    same = gym.wrappers.FrameStackObservation(make_street(**options), frames, padding_type="zero")
    assert scored(model) == loop_of_model(
        model, same, lambda seen: envs.normalize_obs(seen.ravel())
    )
    assert notes() == []


class Ordering:
    observation = None

    def orders(self, bus):
        return busgym.Orders(20.0, 0.8, bus.trip % 3 == 0, bus.trip % 2 == 0)


class Inheriting(Ordering, busgym.Policy):
    pass


class AlsoHolding(Ordering):
    def holds_s(self, bus):
        return np.zeros(len(bus))


@pytest.mark.parametrize("kind", [Ordering, Inheriting, AlsoHolding])
def test_an_object_with_orders_is_a_policy(kind):
    assert isinstance(kind(), busgym.Policy)
    assert not isinstance(SimpleNamespace(orders=[]), busgym.Policy)
    assert (scored(kind()) == scored(Ordering())).all()
    assert (scored(kind()) > 0).all()


def test_a_subclass_of_policy_may_order_only_a_hold():
    class Holding(busgym.Policy):
        levers = ("hold",)

        def orders(self, bus):
            return busgym.Orders(hold_s=5)

    assert scored(Holding())[1] == pytest.approx(2 * 5)  # at two control points


@pytest.mark.parametrize(
    ("members", "count"),
    [
        ({"orders": [1, 2]}, 0),
        ({"levers": 3}, 0),
        ({"levers": ("speed",)}, 0),
        ({"orders": lambda self: 1 / 0, "levers": 3}, 0),
        ({"orders": lambda self, line: 1 / 0}, 1),
    ],
)
def test_attributes_for_something_else_leave_a_policy_as_it_was(members, count, notes):
    holding = type("Holding", (), {"holds_s": lambda _, bus: np.full(len(bus), 5.0)} | members)
    assert scored(holding())[1] == pytest.approx(2 * 5)
    assert len(notes()) == count
    called = type("Called", (), {"__call__": lambda _, seen: -1} | members)
    assert (scored(called()) == scored("none")).all()


@pytest.mark.parametrize(
    "policy", [Ordering(), "cruise", "even-headway+priority", "headway", "none"]
)
def test_an_actor_gives_the_day_that_evaluate_gives(policy):
    options = busgym.env_options(policy)
    for env in (make_street(**options), make_env(STREET, **options | {"info": "flat"})):
        assert loop(env, busgym.actor(policy, env)) == pytest.approx(scored(policy), abs=0.01)


@pytest.mark.parametrize(
    ("policy", "levers", "lacking"),
    [("cruise", ["hold"], "speed"), ("headway", ["speed"], "hold"), (Ordering, ["hold"], "speed")],
)
def test_an_actor_refuses_an_action_that_lacks_a_lever(policy, levers, lacking):
    with pytest.raises(busgym.InputError, match=f"no entry for {lacking}.*env_options"):
        busgym.actor(policy, make_street(levers=levers))
    busgym.actor("none", make_street(levers=levers, forecast="schedule"))


def test_a_policy_that_names_no_levers_is_noted_only_where_none_has_an_effect(notes):
    scored(Ordering(), overrides={"min_speed": 1, "max_speed": 1})
    assert notes() == []
    busgym.evaluate(SMALL, Ordering(), 1)
    (note,) = notes()
    assert "orders of policy Ordering have no effect" in note
