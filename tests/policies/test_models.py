"""A model's score is that of a plain loop in the environment that it was trained on."""

import copy
import tempfile

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import torch
from env_helpers import SMALL, make_env
from sb3_contrib import ARS, QRDQN, MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

import agents
import busgym
from busgym.envs.sb3 import CorridorVecEnv

DAYS = 5
ROUTE = {"action": "midpoint", "observation": "route", "forecast": "live"}
LSTM = {"policy_kwargs": {"lstm_hidden_size": 8}}


def make_model(env, algorithm=PPO, **arguments):
    """Shaken, since a new model's actions are all near 0."""
    kind = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    model = algorithm(kind, env, seed=0, **arguments)
    with torch.no_grad():
        for parameter in model.policy.parameters():
            parameter += 0.15 * torch.randn_like(parameter)
    return model


def loop(model, env, see=lambda observation: observation):
    holding_s = []
    for day in range(DAYS):
        (observation, _), state, is_over = env.reset(seed=None if day else 0), None, False
        while not is_over:
            action, state = model.predict(see(observation), state, deterministic=True)
            observation, _, is_over, _, info = env.step(action)
        holding_s.append(info["metrics"]["holding_s"])
    assert len(set(holding_s)) > 1
    return pytest.approx(holding_s, abs=0.01)


def scored(policy):
    return list(busgym.evaluate(SMALL, [policy], DAYS).days(0, "holding_s"))


def normalised(envs):
    wrapper = VecNormalize(envs, clip_obs=2)
    wrapper.reset()
    for _ in range(10):
        wrapper.step(np.zeros((envs.num_envs, 1), np.float32))
    return wrapper


class Halved(gym.ActionWrapper):
    """Leaves the spaces as they were, so that nothing but the wrapper itself gives it away."""

    def action(self, action):
        return action / 2 + 0.4


def stacked():
    return gym.wrappers.FrameStackObservation(Halved(make_env(action="hold", max_hold_s=90)), 2)


def as_dict():
    env = make_env()
    space = gym.spaces.Dict({"bus": env.observation_space})
    return gym.wrappers.TransformObservation(env, lambda seen: {"bus": seen}, space)


@pytest.mark.parametrize(
    ("algorithm", "arguments", "options"),
    [
        (PPO, {}, {"action": "hold", "max_hold_s": 90, "observation": "full"}),
        (PPO, {}, {"slot_range": 2, "forecast": "perfect", "control_point": "first_stop"}),
        (PPO, {}, ROUTE),
        (RecurrentPPO, LSTM, {}),
        (SAC, {"buffer_size": 1}, {"lanes": "group"}),
        (DQN, {"buffer_size": 1}, {"action": "discrete", "hold_choices_s": (0, 10, 50, 70)}),
        (QRDQN, {"buffer_size": 1}, {"action": "discrete"}),
        (ARS, {}, {"slot_range": 1}),
    ],
)
def test_options_are_read_from_the_models_own_environment(algorithm, arguments, options):
    model = make_model(make_env(**options), algorithm, **arguments)
    assert scored(model) == loop(model, make_env(**options))


def test_vec_normalize_is_applied_and_learns_nothing():
    env = normalised(CorridorVecEnv(3, SMALL))
    model, before = make_model(env, RecurrentPPO, **LSTM), env.obs_rms.mean.copy()
    assert scored(model) == loop(model, make_env(), env.normalize_obs)
    assert (env.obs_rms.mean == before).all()


def test_wrappers_of_a_vec_env_are_taken_along():
    env = normalised(VecFrameStack(CorridorVecEnv(3, SMALL), 2))
    model, same = (
        make_model(env),
        gym.wrappers.FrameStackObservation(make_env(), 2, padding_type="zero"),
    )
    assert scored(model) == loop(model, same, lambda seen: env.normalize_obs(seen.ravel()))


def test_a_models_own_wrappers_are_played_on_a_copy(tmp_path):
    env = Monitor(stacked(), str(tmp_path))
    model, log = make_model(env), (tmp_path / "monitor.csv").read_text(encoding="utf-8")
    assert scored(model) == loop(model, stacked())
    env.close()
    assert env.total_steps == 0
    assert (tmp_path / "monitor.csv").read_text(encoding="utf-8") == log


def test_a_wrapper_that_looks_into_its_environment_sees_the_day_that_is_scored():
    def make():
        env = make_env()
        clock = lambda seen: seen + np.float32(env.unwrapped.batch.time_s / -900)  # noqa: E731
        return gym.wrappers.TransformObservation(env, clock, env.observation_space)

    model = make_model(make())
    assert scored(model) == loop(model, make())


def test_a_wrapper_that_reads_a_global_environment_is_refused_and_an_attribute_is_not(monkeypatch):
    class Clocked(gym.wrappers.TransformObservation):
        def __init__(self, env):
            super().__init__(env, lambda seen: seen + self.env.metadata["render_fps"], None)

    def clock(seen):
        return seen + np.float32(env.unwrapped.batch.time_s)  # noqa: F821

    monkeypatch.setitem(globals(), "env", make_env())
    busgym.make_policy(make_model(Clocked(make_env())))
    with pytest.raises(busgym.InputError, match="clock reads the global variable env"):
        busgym.make_policy(make_model(gym.wrappers.TransformObservation(make_env(), clock, None)))


def test_a_maskable_model_chooses_only_what_its_environment_allows():
    def make():
        return ActionMasker(make_env(action="discrete"), lambda env: np.arange(8) == 1)

    model = make_model(make(), MaskablePPO)
    assert scored(model) == scored(busgym.FunctionPolicy(model, make_env=make))
    assert scored(model) == pytest.approx([20] * DAYS)


def test_a_model_may_observe_a_dict():
    model = PPO("MultiInputPolicy", as_dict(), seed=0)
    expected = loop(model, as_dict())
    assert scored(model) == expected
    assert scored(busgym.FunctionPolicy(model, make_env=as_dict)) == expected


@pytest.mark.parametrize("options", [{}, ROUTE, {"observation": "full"}], ids=str)
def test_a_loaded_model_is_warned_that_its_options_were_assumed(tmp_path, options):
    make_model(make_env(**options)).save(tmp_path / "model")
    model = PPO.load(tmp_path / "model")
    with pytest.warns(UserWarning, match="assumed: action="):
        assert scored(model) == loop(model, make_env(**options))


def test_a_loaded_model_can_be_told_its_environment(tmp_path):
    env = normalised(DummyVecEnv([lambda: make_env(action="hold")]))
    make_model(env).save(tmp_path / "model")
    env.save(tmp_path / "scales")
    model = PPO.load(tmp_path / "model")
    assert scored(busgym.FunctionPolicy(model, action="hold")) == loop(
        model, make_env(action="hold")
    )
    told = busgym.FunctionPolicy(
        model, make_env=lambda: VecNormalize.load(tmp_path / "scales", env.venv)
    )
    assert scored(told) == loop(model, make_env(action="hold"), env.normalize_obs)


def test_a_loaded_model_that_has_lost_its_vec_normalize_is_warned_of_it(tmp_path):
    env = VecNormalize(CorridorVecEnv(1, SMALL))
    make_model(env, n_steps=2, batch_size=2, n_epochs=1).learn(2).save(tmp_path / "model")
    bare, housed = (PPO.load(tmp_path / "model", own) for own in (None, make_env()))
    for use in (
        lambda: busgym.make_policy(housed),
        lambda: busgym.FunctionPolicy(bare, action="slot"),
        lambda: busgym.FunctionPolicy(bare, make_env=make_env),
        lambda: agents.export_model(bare, env=make_env),
    ):
        with pytest.warns(UserWarning, match="trained under a VecNormalize"):
            use()
    busgym.make_policy(PPO.load(tmp_path / "model", env))


def test_make_env_plays_the_scenario_that_is_asked_for():
    def elsewhere():
        return Halved(gym.make("busgym/RandomCorridor-v0"))

    policy = busgym.FunctionPolicy(lambda seen: -0.8, make_env=elsewhere)
    assert scored(policy) == pytest.approx(scored("schedule"), abs=0.01)


def test_sweeps_records_and_copies_for_other_processes_give_the_same_days():
    model = make_model(normalised(DummyVecEnv([stacked] * 2)), RecurrentPPO, **LSTM)
    days_s = scored(model)
    sent = cloudpickle.loads(cloudpickle.dumps(busgym.make_policy(model)))
    assert scored(sent) == days_s
    swept = busgym.sweep(SMALL, {"demand_scale": [1]}, [model], DAYS)
    assert swept.estimate(0, "holding_s").mean == pytest.approx(np.mean(days_s), abs=0.01)
    table = busgym.record_day(SMALL, model, day=3).table
    assert table["hold_before_s"].sum() / 12 == pytest.approx(days_s[3], abs=0.01)


def test_an_actor_tells_a_recurrent_model_when_a_day_begins():
    model, env = make_model(make_env(), RecurrentPPO, **LSTM), make_env()
    act = busgym.actor(model, env)
    through = type("Through", (), {"predict": lambda *_, **__: (act(), None)})()
    assert scored(model) == loop(through, env)


@pytest.mark.parametrize("first", [torch.nn.Identity(), torch.nn.Flatten()], ids=str)
def test_a_torch_module_acts_in_evaluation_mode_and_is_left_as_it_was(first):
    torch.manual_seed(0)
    entries = make_env().observation_space.shape[0]
    module = torch.nn.Sequential(first, torch.nn.Linear(entries, 1), torch.nn.Dropout())
    quiet = copy.deepcopy(module).eval().requires_grad_(False)
    assert scored(module) == pytest.approx(scored(lambda seen: quiet(torch.tensor(seen)[None])[0]))
    assert module.training


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: PPO("MlpPolicy", "Pendulum-v1"), "made for the action"),
        (lambda: make_model(gym.make("busgym/Chengdu-v0", observation="full")), "entries"),
        (lambda: make_model(gym.wrappers.TimeLimit(stacked(), 3)), "ends the day early"),
        (lambda: busgym.FunctionPolicy(abs, make_env=make_env()), "must be a function"),
        (lambda: busgym.FunctionPolicy(abs, make_env=dict), "must give one busgym"),
        (lambda: busgym.FunctionPolicy(abs, make_env=make_env, action="hold"), "no effect"),
        (lambda: busgym.FunctionPolicy(make_model(make_env()), make_env=stacked), "shape"),
    ],
)
def test_what_cannot_be_scored_is_refused_with_the_cause(make, cause):
    with pytest.raises(busgym.InputError, match=cause):
        scored(make())


@pytest.mark.parametrize(("algorithm", "action"), [(SAC, "midpoint"), (DQN, "discrete")])
def test_an_off_policy_model_is_warned_only_if_it_had_a_vec_normalize(algorithm, action, tmp_path):
    def loaded(wrap):
        envs = wrap(CorridorVecEnv(2, "busgym/Loop-v0", action=action))
        settings = {"learning_starts": 400, "buffer_size": 999, "seed": 0}
        algorithm("MlpPolicy", envs, **settings).learn(440).save(tmp_path / "model")
        return algorithm.load(tmp_path / "model", gym.make("busgym/Loop-v0", action=action))

    busgym.make_policy(loaded(lambda envs: envs))
    busgym.make_policy(loaded(lambda envs: VecNormalize(envs, norm_obs=False)))
    with pytest.warns(UserWarning, match="trained under a VecNormalize"):
        busgym.make_policy(loaded(VecNormalize))


def test_a_loaded_model_takes_the_options_of_the_id_that_it_is_scored_on(tmp_path):
    (model := make_model(gym.make("busgym/Loop-v0"))).save(tmp_path / "model")
    results = busgym.evaluate("busgym/Loop-v0", [model, PPO.load(tmp_path / "model")], 1)
    assert results.days(0) == results.days(1)


def named(name, base=gym.ActionWrapper):
    def step(self, action):
        return base.step(self, np.float32([0.1]))

    return type(name, (base,), {"step": step, "action": lambda self, action: action})


@pytest.mark.parametrize(
    "wrapper",
    [named("Monitor"), named("NormalizeReward"), named("Monitor", Monitor)],
    ids=["Monitor", "NormalizeReward", "subclass"],
)
def test_a_wrapper_counts_whatever_it_is_called(wrapper):
    def make():
        return wrapper(make_env(action="hold"))

    assert scored(make_model(make())) == pytest.approx([60] * DAYS)
    assert scored(busgym.FunctionPolicy(abs, make_env=make)) == pytest.approx([60] * DAYS)


def test_nor_does_its_name_hide_it_in_another_process():
    wrapper = named("Monitor")
    envs = SubprocVecEnv([lambda: Monitor(wrapper(gym.make("busgym:busgym/Corridor-v0")))])
    try:
        with pytest.raises(busgym.InputError, match="wrapper Monitor and cannot be copied"):
            busgym.make_policy(PPO("MlpPolicy", envs))
    finally:
        envs.close()


def test_wrappers_that_render_are_scored_and_leave_no_video(tmp_path):
    class Reading(gym.ObservationWrapper):
        def observation(self, observation):
            assert all("S1" in frame for frame in self.env.render())
            return observation

    def filmed():
        env = make_env(render_mode="rgb_array")
        return Halved(gym.wrappers.RecordVideo(env, tempfile.mkdtemp(dir=tmp_path) + "/videos"))

    expected_s = pytest.approx(scored("schedule"), abs=0.01)
    for make in (filmed, lambda: Halved(Reading(make_env(render_mode="ansi_list")))):
        assert scored(busgym.FunctionPolicy(lambda seen: -0.8, make_env=make)) == expected_s
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


class Regressor:
    def predict(self, rows):
        return np.full(len(rows), 0.1)


class Pipeline(Regressor):
    def predict(self, rows, **keywords):
        return super().predict(rows, **keywords)[:, None].tolist()


@pytest.mark.parametrize("days", [1, 2, 3])
@pytest.mark.parametrize("model", [Regressor, Pipeline])
def test_a_model_of_another_library_is_given_the_observations_alone(model, days):
    def wrapped():
        return gym.wrappers.FrameStackObservation(make_env(action="hold"), 2)

    for setting in ({"action": "hold"}, {"make_env": wrapped}):
        results = busgym.evaluate(SMALL, busgym.FunctionPolicy(model(), **setting), days)
        assert results.days(0, "holding_s") == pytest.approx([60] * days)
