import copy

import numpy as np
import pytest
from env_helpers import SMALL, SMALL_DECISIONS, assert_same, make_env
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecMonitor, VecNormalize

import busgym
from busgym.envs.sb3 import CorridorVecEnv

ZEROS = np.zeros((3, 1), np.float32)


def pair(**options):
    return CorridorVecEnv(3, SMALL, **options), DummyVecEnv([lambda: make_env(**options)] * 3)


def history(envs):
    """Everything that the envs return over three days, kept without copying."""
    envs.seed(4)
    envs.action_space.seed(0)
    returned = [envs.reset()]
    for _ in range(3 * SMALL_DECISIONS + 2):
        actions = np.array([envs.action_space.sample() for _ in range(envs.num_envs)])
        returned.append((envs.step(actions), copy.deepcopy(envs.unwrapped.reset_infos)))
    return [*returned, envs.reset()]


@pytest.mark.parametrize(
    "options", [{}, {"action": "discrete", "observation": "full", "regularity_weight": 1}], ids=str
)
@pytest.mark.parametrize(
    "wrap",
    [lambda envs: envs, VecNormalize, lambda envs: VecFrameStack(envs, 2)],
    ids=["bare", "normalized", "stacked"],
)
def test_it_returns_what_dummy_vec_env_returns_across_days(options, wrap):
    assert_same(*(history(wrap(envs)) for envs in pair(**options)))


def test_threads_change_nothing():
    assert_same(*(history(CorridorVecEnv(16, SMALL, threads=threads)) for threads in (1, 2)))


def test_editing_what_a_step_returned_does_not_reach_the_batch():
    envs, twin = pair()
    for own in (envs, twin):
        own.seed(0)
        own.reset()
    for _ in range(2 * SMALL_DECISIONS):
        observations, rewards, dones, infos = returned = envs.step(ZEROS)
        assert_same(returned, twin.step(ZEROS))
        observations[:], rewards[:], dones[:] = 9, 9, True
        infos[0].clear()


def test_vec_monitor_reports_the_days_that_evaluate_plays():
    class OnSchedule:
        def predict(self, observations, **_):
            return np.zeros((len(observations), 1), np.float32), None

    envs = VecMonitor(CorridorVecEnv(1, SMALL))
    envs.seed(3)
    returns, lengths = evaluate_policy(OnSchedule(), envs, 4, return_episode_rewards=True)
    delays_s = busgym.evaluate(SMALL, "schedule", 4, seed=3).days(0)
    assert returns == pytest.approx(-delays_s / 60, rel=1e-5)
    assert lengths == [SMALL_DECISIONS] * 4


def test_ppo_learns_the_same_weights_as_over_a_loop():
    weights = [
        PPO("MlpPolicy", envs, n_steps=16, batch_size=48, n_epochs=1, seed=0)
        .learn(96)
        .policy.parameters_to_vector()
        for envs in pair()
    ]
    assert_same(*weights)


def test_dqn_trains_on_discrete_actions():
    envs = VecMonitor(CorridorVecEnv(3, SMALL, action="discrete"))
    model = DQN("MlpPolicy", envs, buffer_size=300, learning_starts=30, seed=0).learn(90)
    assert len(model.ep_info_buffer) == 6


def test_a_bad_action_names_its_env_and_changes_none():
    envs, twin = pair()
    for own in (envs, twin):
        own.seed(0)
        own.reset()
    with pytest.raises(ValueError, match="env 1"):
        envs.step(np.array([[0], [np.nan], [0]]))
    assert_same(envs.step(ZEROS), twin.step(ZEROS))


def test_refused_reset_options_do_not_block_the_next_reset():
    envs = CorridorVecEnv(3, SMALL)
    envs.set_options({"demand_scale": 2})
    with pytest.raises(ValueError, match="demand_scale"):
        envs.reset()
    assert len(envs.reset()) == 3


def test_attributes_can_be_read_but_not_set():
    envs = CorridorVecEnv(3, SMALL)
    assert envs.get_attr("render_mode") == [None] * 3
    assert envs.get_attr("scenario", 1) == [SMALL]
    assert not envs.has_attr("action_masks")
    with pytest.raises(AttributeError, match="scenario"):
        envs.set_attr("scenario", SMALL)
    with pytest.raises(AttributeError, match="reset"):
        envs.env_method("reset")


def test_it_renders_the_tiles_that_dummy_vec_env_renders():
    frames = []
    for envs in pair(render_mode="rgb_array"):
        envs.seed(0)
        envs.reset()
        frames.append(envs.render())
        envs.close()
    assert_same(*frames)
