import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import CORRIDOR_ID, SMALL, SMALL_DECISIONS, assert_same
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers

import busgym
from busgym.envs.vector import CorridorVectorEnv

STEPS = 3 * SMALL_DECISIONS + 5
ZEROS = np.zeros((3, 1), np.float32)
every_mode = pytest.mark.parametrize("mode", AutoresetMode)


def native(num_envs=3, **options):
    return gym.make_vec(CORRIDOR_ID, num_envs, scenario=SMALL, **options)


def pair(mode=AutoresetMode.NEXT_STEP, **options):
    looped = gym.make_vec(
        CORRIDOR_ID, 3, "sync", {"autoreset_mode": mode}, scenario=SMALL, **options
    )
    return native(autoreset_mode=mode, **options), looped


def history(envs, seed=4, staggered=False):
    """Everything that the envs return over three days, kept without copying."""
    envs.action_space.seed(0)
    returned = [envs.reset(seed=seed)]
    for step in range(STEPS):
        returned.append(envs.step(envs.action_space.sample()))
        mask = returned[-1][2] & (envs.metadata["autoreset_mode"] == AutoresetMode.DISABLED)
        if staggered and step in (3, SMALL_DECISIONS - 1):
            mask[step % 2] = True
        if mask.any():
            returned.append(envs.reset(options={"reset_mask": mask}))
    return returned


def test_make_vec_gives_the_native_batch_with_the_spaces_of_a_loop():
    envs, looped = pair()
    assert type(envs) is CorridorVectorEnv
    assert envs.metadata == looped.metadata
    for kind in ("action_space", "observation_space"):
        assert getattr(envs, kind) == getattr(looped, kind)
        assert getattr(envs, f"single_{kind}") == getattr(looped, f"single_{kind}")


@every_mode
@pytest.mark.parametrize("staggered", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"action": "discrete", "observation": "full", "regularity_weight": 1},
        {"action": "hold", "overrides": {"demand_scale": 0, "alighting": "explicit"}},
        {"info": "flat", "overrides": {"alighting": "explicit"}},
        {"env_id": "busgym/Street-v0", "overrides": {"min_speed": 0.5}, "levers": "speed,hold"},
    ],
    ids=["default", "discrete", "no patrons", "flat", "levers"],
)
def test_it_returns_what_sync_vector_env_returns_across_days(mode, staggered, options):
    got, expected = (history(envs, staggered=staggered) for envs in pair(mode, **options))
    assert sum(step[2].sum() for step in expected if len(step) == 5) >= 6
    assert_same(got, expected)


def test_a_list_seeds_each_env_and_none_keeps_its_generator():
    envs, looped = pair()
    for own in (envs, looped):
        own.reset(seed=[7, 8, 9])
    assert_same(history(envs, [3, None, 3]), history(looped, [3, None, 3]))
    assert envs.np_random_seed == looped.np_random_seed == (3, 8, 3)
    assert [rng.random() for rng in envs.np_random] == [rng.random() for rng in looped.np_random]


def test_numpy_integers_serve_as_seeds():
    assert_same(history(native(), np.arange(4, 7)), history(native(), np.int64(4)))


def test_unseeded_envs_play_different_days():
    assert len(set(native().reset()[1]["time_s"])) == 3


def test_a_day_does_not_depend_on_the_size_of_the_batch_or_its_threads():
    def first_three(envs):
        envs.reset(seed=0)
        actions = np.full((envs.num_envs, 1), 0.25)
        return [[part[:3] for part in envs.step(actions)[:3]] for _ in range(STEPS)]

    assert_same(first_three(native(40, threads=3)), first_three(native(3)))


@every_mode
def test_threads_change_nothing(mode):
    threaded, plain = (native(35, threads=threads, autoreset_mode=mode) for threads in (4, 1))
    assert threaded.batch.threads == 4
    assert_same(history(threaded, staggered=True), history(plain, staggered=True))


@pytest.mark.parametrize(
    "wrapper",
    [
        wrappers.NormalizeObservation,
        wrappers.NormalizeReward,
        wrappers.DictInfoToList,
        wrappers.ClipAction,
        wrappers.FlattenObservation,
    ],
)
def test_standard_wrappers_give_what_they_give_over_a_loop(wrapper):
    assert_same(*(history(wrapper(envs)) for envs in pair()))


@every_mode
def test_episode_statistics_are_those_of_each_day(mode):
    if mode == AutoresetMode.SAME_STEP and gym.__version__.startswith("1.1."):
        pytest.skip("that release's wrapper drops each episode's first reward in this mode")
    steps = history(wrappers.RecordEpisodeStatistics(native(autoreset_mode=mode)))
    endings = [step[-1] for step in steps if "episode" in step[-1]]
    assert len(endings) == 3
    for infos in endings:
        metrics = infos.get("final_info", infos)["metrics"]
        assert infos["episode"]["r"] == pytest.approx(-metrics["cumulative_delay_s"] / 60)
        assert list(infos["episode"]["l"]) == [SMALL_DECISIONS] * 3


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.array([[0], [0], [np.nan]]), "env 2"),
        ([[0], [0, 0], [0]], "env 1"),
        ([[0], ["x"], [0]], "env 1"),
        ([None, [0], [0]], "env 0"),
        (np.zeros((2, 1)), r"shape \(3, 1\)"),
        (np.zeros(3), "shape"),
    ],
    ids=repr,
)
def test_a_bad_action_names_its_env_and_changes_none(bad, message):
    envs, twin = native(), native()
    assert_same(envs.reset(seed=0), twin.reset(seed=0))
    for _ in range(STEPS):  # the step that starts a new day too
        with pytest.raises(ValueError, match=message):
            envs.step(bad)
        assert_same(envs.step(ZEROS), twin.step(ZEROS))


def test_a_bad_seed_changes_no_env():
    envs, twin = native(), native()
    for own in (envs, twin):
        own.reset(seed=0)
    with pytest.raises(gym.error.Error):
        envs.reset(seed=[5, 6, -1])
    assert_same(envs.reset(), twin.reset())


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_a_copy_continues_identically(clone):
    envs = native()
    envs.reset(seed=0)
    envs.step(ZEROS)
    twin = clone(envs)
    assert_same(*([own.step(ZEROS) for _ in range(STEPS)] for own in (envs, twin)))


def test_stepping_out_of_order_asks_for_a_reset():
    envs = native(autoreset_mode="Disabled", render_mode="ansi")
    with pytest.raises(ResetNeeded):
        envs.step(ZEROS)
    with pytest.raises(ResetNeeded):
        envs.render()
    with pytest.raises(ResetNeeded):
        envs.reset(options={"reset_mask": np.array([True, False, False])})
    envs.reset(seed=0)
    for _ in range(SMALL_DECISIONS):
        envs.step(ZEROS)
    with pytest.raises(ResetNeeded, match="env 0"):
        envs.step(ZEROS)


def test_an_interrupted_step_asks_for_a_reset(monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    envs = native()
    envs.reset(seed=0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(envs.batch, "step", interrupt)
        envs.step(ZEROS)
    with pytest.raises(ResetNeeded):
        envs.step(ZEROS)
    assert_same(history(envs), history(native()))


def test_each_env_is_drawn_as_it_would_be_alone():
    envs, looped = pair(render_mode="rgb_array")
    for own in (envs, looped):
        own.reset(seed=0)
        own.step(ZEROS)
    assert_same(envs.render(), looped.render())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_envs": 0}, "num_envs"),
        ({"num_envs": 10**9}, "num_envs"),
        ({"threads": 0}, "threads"),
        ({"autoreset_mode": "same_step"}, "did you mean 'SameStep'"),
        ({"render_mode": "human"}, "rgb_array"),
        ({"max_episode_steps": 5}, 'vectorization_mode="sync"'),
    ],
    ids=str,
)
def test_a_bad_argument_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        native(**options)


@pytest.mark.parametrize(
    "arguments",
    [{"seed": [1, 2]}, {"options": {"reset_mask": np.ones(3)}}, {"options": {"mask": 1}}],
    ids=str,
)
def test_a_bad_reset_is_refused(arguments):
    with pytest.raises(ValueError, match=r"seeds|mask"):
        native().reset(**arguments)


def test_a_day_with_riders_takes_memory_in_proportion_to_its_stops():
    def day_bytes(stops):
        scenario = busgym.uniform_corridor(stops, 1)
        envs = CorridorVectorEnv(1, scenario, overrides={"alighting": "explicit"})
        return envs.batch.memory.nbytes

    assert day_bytes(200) < 10 * day_bytes(20)
