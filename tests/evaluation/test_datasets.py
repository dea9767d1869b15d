import signal
import sys
from types import SimpleNamespace

import gymnasium as gym
import h5py
import minari
import numpy as np
import pytest
from click.testing import CliRunner
from env_helpers import CORRIDOR_ID, SMALL, SMALL_DECISIONS, constant, play_day
from minari.namespace import list_local_namespaces
from mishaps import contents, file_size_limit, handling_ctrl_c

import busgym
from busgym.cli.main import cli
from busgym.evaluation import datasets

NAME, CARRYING = "buses/test-v0", "python:carrying.policy"


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))
    busgym.save_scenario(SMALL, "small.toml")
    return tmp_path / "datasets"


def record(policy, *flags, env_id=CORRIDOR_ID):
    flags += ("--env", "scenario=small.toml") * (env_id == CORRIDOR_ID)
    arguments = ["dataset", env_id, "--policy", policy, "--name", NAME, "--episodes", "2", *flags]
    return CliRunner().invoke(cli, arguments, catch_exceptions=False)


@pytest.mark.parametrize("env_id", [name for name in gym.registry if name.startswith("busgym/")])
def test_an_episodes_seed_and_actions_replay_it_in_the_recovered_environment(env_id, root):
    assert record("headway", "--set", "rush_s=1800", env_id=env_id).exit_code == 0
    (root.parent / "small.toml").unlink()
    dataset = minari.load_dataset(NAME)
    assert list(minari.list_local_datasets()) == [NAME] and dataset.total_episodes == 2
    (metadata,), episode = dataset.storage.get_episode_metadata([1]), dataset[1]
    env, actions = dataset.recover_environment(), iter(episode.actions)
    observations, rewards, infos = play_day(env, lambda _: next(actions), int(metadata["seed"]))
    assert (env.spec.id, env.unwrapped.scenario.rush_s) == (env_id, 1800)
    assert np.array_equal(observations, episode.observations)
    assert np.array_equal(rewards, episode.rewards) and episode.terminations[-1]
    assert episode.infos["cumulative_delay_s"][-1] == infos[-1]["cumulative_delay_s"]


@pytest.mark.parametrize("policy", ["agent:forecast", "headway:by=group", "daganzo"])
def test_a_policy_acts_as_in_evaluate_though_it_needs_other_options(policy):
    scenario = "guangzhou" if policy.startswith("agent") else "small.toml"
    flags = ("--env", "action=hold", "--env", "max_hold_s=4096", "--env", f"scenario={scenario}")
    done = record(policy, *flags, env_id="busgym/Guangzhou-v0")
    assert "no action gives" not in done.stderr
    dataset = minari.load_dataset(NAME)
    (metadata,) = dataset.storage.get_episode_metadata([0])
    (expected_s,) = busgym.evaluate(scenario, policy, 1, int(metadata["seed"])).days(0)
    assert dataset[0].rewards.sum() == pytest.approx(-expected_s / 60, rel=1e-3)
    assert dataset.observation_space.shape == (50,)


@pytest.mark.parametrize(
    ("policy", "levers"),
    [
        ("even-headway+cruise+drop-off+priority", "hold,speed,drop_off,priority"),
        ("cruise+priority", "priority,hold,speed"),
        ("headway", "speed,hold"),
    ],
)
def test_a_policys_orders_are_recorded_as_evaluate_plays_them(policy, levers):
    flags = ("--env", "action=hold", "--env", "max_hold_s=128", "--env", f"levers={levers}")
    done = record(policy, *flags, "--set", "rush_s=1800", env_id="busgym/Avenue-v0")
    assert "no action gives" not in done.stderr  # the limit cuts longer holds in any case
    dataset = minari.load_dataset(NAME)
    (metadata,) = dataset.storage.get_episode_metadata([0])
    seed = int(metadata["seed"])
    results = busgym.evaluate("busgym/Avenue-v0", policy, 1, seed, overrides={"rush_s": 1800})
    assert dataset[0].rewards.sum() == pytest.approx(-results.days(0)[0] / 60, rel=1e-3)
    assert dataset.action_space.shape == (levers.count(",") + 1,)


def test_a_policy_whose_lever_the_id_lacks_is_refused():
    assert "add --env levers=hold,speed" in record("headway+cruise").stderr


def test_a_policy_that_carries_control_points_is_recorded_at_them(monkeypatch):
    points = type("Points", (), {"control_points": ["S1", "S2"], "holds_s": lambda *_: [5]})
    monkeypatch.setitem(sys.modules, "carrying", SimpleNamespace(policy=points()))
    assert "has control_points=S1,S2" in record(CARRYING, "--set", "control_points=S1").stderr
    record(CARRYING, "--set", "demand_scale=2")
    scenario = minari.load_dataset(NAME).recover_environment().unwrapped.scenario
    assert (scenario.control_points, scenario.demand_scale) == (("S1", "S2"), 2)


@pytest.mark.parametrize(("env_id", "size"), [("busgym/Loop-v0", 1), ("busgym/Avenue-v0", 4)])
def test_a_function_sees_the_ids_observations_and_its_own_actions_are_stored(
    env_id, size, monkeypatch
):
    def act(observation):
        return 3 * observation[:size].squeeze()

    monkeypatch.setitem(sys.modules, "carrying", SimpleNamespace(policy=act))
    record(CARRYING, "--set", "rush_s=1800", env_id=env_id)
    episode = minari.load_dataset(NAME)[0]
    assert np.array_equal(episode.actions, (3 * episode.observations[:-1, :size]).clip(-1, 1))


def test_a_policy_that_asks_for_the_view_is_given_it(monkeypatch):
    looking = type("Looking", (), {"view": True, "holds_s": lambda _, bus: bus.view.stops})
    monkeypatch.setitem(sys.modules, "carrying", SimpleNamespace(policy=looking()))
    record(CARRYING, "--env", "action=hold")
    assert minari.load_dataset(NAME)[0].actions == pytest.approx(len(SMALL.stops) / 600)


def test_holds_that_no_action_gives_are_counted():
    done = record("schedule", "--env", "action=discrete", "--env", "hold_choices_s=[1000]")
    assert f"at {2 * SMALL_DECISIONS} steps no action gives" in done.stderr


def test_its_days_are_not_those_that_evaluate_tests():
    record("none")
    tested = play_day(gym.make(CORRIDOR_ID, scenario=SMALL), constant(-1))[1]
    assert all(episode.rewards.sum() != tested.sum() for episode in minari.load_dataset(NAME))


def test_a_dataset_is_replaced_only_when_asked_and_only_by_a_whole_one(root):
    record("none")
    assert "--force" in record("schedule").stderr
    with pytest.raises(ValueError, match="not mine"):
        record("python:own_policies.Refusing", "--force")
    assert minari.load_dataset(NAME).storage.metadata["algorithm_name"] == "none"
    assert record("schedule", "--force").exit_code == 0
    assert minari.load_dataset(NAME).storage.metadata["algorithm_name"] == "schedule"
    assert [path.name for path in (root / NAME).iterdir()] == ["data"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--name", "../up-v0"), "no dataset id"),
        (("--name", "unversioned"), "no dataset id"),
        (("--env", "acton=hold"), "did you mean 'action'"),
        (("--env", "hold"), "ARGUMENT=VALUE"),
        (("--env", "lanes=group"), "has lanes=line"),
        (("--episodes", "0"), "episodes"),
    ],
    ids=str,
)
def test_bad_input_is_refused_and_writes_nothing(flags, message, root):
    done = record("none", *flags)
    assert (done.exit_code, message in done.stderr) == (2, True)
    assert not list(root.rglob("*"))


@pytest.mark.parametrize("limit_bytes", [0, 1000, 6000, 30_000, 200_000])
def test_a_write_that_fails_anywhere_gives_one_line_and_spares_the_old_dataset(limit_bytes, root):
    record("none")
    before = contents(root)
    with file_size_limit(limit_bytes):
        done = record("schedule", "--force", "--episodes", "40")
    (line,) = done.stderr.splitlines()
    assert done.exit_code == 2 and f"'{root / NAME}'" in line
    assert contents(root) == before


def test_hdf5_reads_back_what_a_full_disk_did_not_take(root):
    with (
        file_size_limit(3000),
        datasets._ShieldedFile(root.parent / "file") as file,
        h5py.File(file, "w") as tables,
    ):
        tables["numbers"] = np.arange(50_000)  # more than HDF5 would keep in a cache
        assert file.failure and np.array_equal(tables["numbers"], np.arange(50_000))


def test_ctrl_c_inside_hdf5_stops_the_run_and_spares_the_old_dataset(root, monkeypatch):
    record("none")
    before, write = contents(root), datasets._ShieldedFile.write

    def interrupted_write(file, data):
        signal.raise_signal(signal.SIGINT)
        return write(file, data)

    monkeypatch.setattr(datasets._ShieldedFile, "write", interrupted_write)
    with handling_ctrl_c():
        assert record("schedule", "--force").exit_code == 130
    assert contents(root) == before


@pytest.mark.parametrize("scratch", [".partial", ".0123456789ab.partial"])
def test_what_a_kill_left_stands_in_nobodys_way(scratch, root):
    (root / NAME / scratch).mkdir(parents=True)
    (root / NAME / scratch / "main_data.hdf5").touch()
    assert record("none").exit_code == 0
    assert [path.name for path in (root / NAME).iterdir()] == ["data"]


def test_a_dataset_that_a_kill_left_set_aside_comes_back(root):
    record("none")
    (root / NAME / "data").rename(root / NAME / ".replaced")
    assert "--force" in record("schedule").stderr
    assert minari.load_dataset(NAME).storage.metadata["algorithm_name"] == "none"


def test_every_namespace_is_listed_and_keeps_its_own_description(root, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", "relative")
    minari.namespace.create_namespace("city", "mine")
    assert record("none", "--name", "city/north/test-v0").exit_code == 0
    assert [name.replace("\\", "/") for name in list_local_namespaces()] == ["city", "city/north"]
    assert minari.namespace.get_namespace_metadata("city") == {"description": "mine"}


@pytest.mark.parametrize("limit", [None, 3])
def test_the_spec_has_the_step_limit_that_d3rlpy_needs_and_the_days_keep_to_it(limit):
    record("none", *(["--env", f"max_episode_steps={limit}"] if limit else []))
    dataset = minari.load_dataset(NAME)
    recovered, day = dataset.recover_environment(), dataset[0]
    env = gym.wrappers.TimeLimit(recovered.unwrapped, recovered.spec.max_episode_steps)
    env.reset()
    assert [env.step(action)[3] for action in day.actions] == day.truncations.tolist()
    assert (len(day), day.truncations.sum()) == (limit or SMALL_DECISIONS, bool(limit))
    assert dataset.total_steps == 2 * len(day)


def recorded_actions(policy, *flags):
    done = record(policy, "--force", *flags)
    assert done.exit_code == 0, done.output
    return np.concatenate([day.actions for day in minari.load_dataset(NAME)])


def test_noise_has_its_size_and_a_seed_repeats_it():
    plain = recorded_actions("schedule", "--episodes", "20")
    assert set(plain.round(5).ravel()) == {-1, 0}  # a late bus is not held
    noisy = recorded_actions("schedule", "--episodes", "20", "--noise", "0.1")
    assert noisy[noisy > -0.5].std() == pytest.approx(0.1, rel=0.15)
    assert np.array_equal(noisy, recorded_actions("schedule", "--episodes", "20", "--noise", "0.1"))
    assert np.abs(recorded_actions("schedule", "--noise", "5")).max() == 1


def test_epsilon_is_the_share_of_random_actions():
    actions = recorded_actions("schedule", "--episodes", "20", "--epsilon", "0.3")
    assert (~np.isin(actions.round(5), (-1, 0))).mean() == pytest.approx(0.3, abs=0.08)
    choices = recorded_actions("none", "--episodes", "20", "--epsilon=1", "--env=action=discrete")
    assert set(choices) == set(range(8))


def test_a_noisy_day_is_replayed_by_its_recorded_actions():
    recorded_actions("daganzo", "--noise", "0.3", "--epsilon", "0.1")
    dataset = minari.load_dataset(NAME)
    (metadata,), actions = dataset.storage.get_episode_metadata([0]), iter(dataset[0].actions)
    played = play_day(dataset.recover_environment(), lambda _: next(actions), int(metadata["seed"]))
    assert np.array_equal(played[1], dataset[0].rewards)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--noise -1", "--noise must be from 0"),
        ("--noise nan", "--noise must be from 0"),
        ("--epsilon 2", "--epsilon must be from 0 to 1"),
        ("--noise 0.1 --env action=discrete", "use --epsilon"),
    ],
)
def test_bad_exploration_is_refused(flags, cause):
    done = record("none", *flags.split())
    assert done.exit_code == 2 and cause in done.stderr
