import copy
import csv
import random
import shlex
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from agent_makers import TINY, pack, quick_train, same_weights, unpack
from click.testing import CliRunner
from mishaps import contents, file_size_limit

import agents
import busgym
from agents.training.cloning import collect_demonstrations
from agents.training.es import EvolutionStrategy, _play_pairs
from agents.training.problem import Cost, Problem
from agents.training.settings import Settings
from busgym.cli.main import cli
from busgym.control.options import ROUTE_OPTIONS, EnvOptions
from busgym.evaluation.seeds import day_keys
from busgym.evaluation.workers import Workers

# With ten berths and free overtaking no bus ever waits, so every hold is pure loss.
ROOMY = [*TINY, "stops.*.berths=10", "overtaking=free"]


@pytest.fixture(autouse=True)
def no_pictures(request, monkeypatch):
    """Drawing takes longer than these runs do."""
    if "picture" not in request.node.name:
        monkeypatch.setattr("agents.training.train.draw_curve", lambda *arguments: None)


def run_cli(*words):
    return CliRunner().invoke(cli, ["train", *map(str, words)])


def read_curve(folder):
    with (folder / "curve.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_evolution_learns_to_leave_buses_alone_where_holding_cannot_pay(tmp_path):
    outcome = quick_train(tmp_path, overrides=ROOMY, steps=60_000, learning_rate=0.2)
    results = busgym.evaluate("uniform", ["schedule", outcome.agent], 50, overrides=ROOMY)
    assert results.estimate(1).mean < 0.1 * results.estimate(0).mean
    assert outcome.standing.rules == ("none",)


def test_the_command_writes_an_agent_a_curve_a_picture_and_its_own_recipe(tmp_path):
    flags = "--algo es --set rush_s=900 --steps 5000 --eval-episodes 2 --regularity-weight 2.5"
    result = run_cli("uniform", *flags.split(), "--out", tmp_path / "first")
    assert result.exit_code == 0, result.output
    assert (tmp_path / "first" / "curve.png").read_bytes().startswith(b"\x89PNG")
    first = agents.load_agent(tmp_path / "first")
    assert first.env_options["regularity_weight"] == 2.5
    recipe = shlex.split(first.description.command)
    assert run_cli(*recipe[2:-1], tmp_path / "again").exit_code == 0
    assert same_weights(first, agents.load_agent(tmp_path / "again"))


def test_the_best_agent_is_kept_and_not_the_last(tmp_path, monkeypatch):
    actions = iter([-5.0, 5.0])  # first never hold, and then always hold the longest

    def learn(self, round_index, rate):
        self._weights.linear[:] = 0
        self._weights.linear[0, -1] = next(actions)
        return 2000

    monkeypatch.setattr(EvolutionStrategy, "learn", learn)
    quick_train(tmp_path, overrides=ROOMY)
    assert [float(row["holding_s"]) > 0 for row in read_curve(tmp_path)] == [True, False, True]
    assert busgym.evaluate("uniform", f"agent:{tmp_path}", 2).estimate(0, "holding_s").mean == 0


def test_two_jobs_give_the_very_same_agent_as_one(tmp_path):
    one, two = (quick_train(tmp_path / str(jobs), jobs=jobs) for jobs in (1, 2))
    assert np.array_equal(
        *(unpack(tmp_path / run / "checkpoint.npz")[1]["learner.rows"] for run in "12")
    )
    assert one.standing.curve[-1].cost_s == two.standing.curve[-1].cost_s


def test_a_run_resumed_after_ctrl_c_ends_where_an_unbroken_one_does(tmp_path, monkeypatch):
    quick_train(tmp_path / "whole", steps=10_000, evaluations=5)
    learn = EvolutionStrategy.learn

    def interrupt(self, round_index, rate):
        if round_index == 3:
            raise KeyboardInterrupt
        return learn(self, round_index, rate)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(EvolutionStrategy, "learn", interrupt)
        quick_train(tmp_path / "broken", steps=10_000, evaluations=5)
    assert 1 < len(read_curve(tmp_path / "broken")) < len(read_curve(tmp_path / "whole"))
    left_by_a_kill = tmp_path / "broken" / ".0123456789ab.partial.npz"
    left_by_a_kill.touch()
    assert run_cli("uniform", "--out", tmp_path / "broken", "--resume").exit_code == 0
    whole, broken = (unpack(tmp_path / run / "checkpoint.npz")[1] for run in ("whole", "broken"))
    assert all(np.array_equal(whole[name], broken[name]) for name in whole)
    assert not left_by_a_kill.exists()


def test_resuming_may_change_the_budget_and_nothing_else(tmp_path):
    quick_train(tmp_path)
    assert agents.train("uniform", tmp_path, resume=True, steps=9000).standing.steps >= 9000
    with pytest.raises(ValueError, match="began with seed = 0, not 1; only steps and minutes can"):
        agents.train("uniform", tmp_path, resume=True, seed=1)
    with pytest.raises(ValueError, match="began on another corridor"):
        agents.train("chengdu", tmp_path, resume=True)


def test_a_time_budget_ends_a_run(tmp_path):
    assert quick_train(tmp_path, steps=None, minutes=1e-6).standing.steps == 0


def test_an_agent_trained_on_random_corridors_runs_on_another(tmp_path):
    agent = quick_train(tmp_path, "random", steps=1).agent
    assert agent.description.env_id == "busgym/RandomCorridor-v0"
    assert busgym.evaluate("chengdu", agent, 1).estimate(0, "holding_s").mean > 0


@pytest.mark.parametrize(
    ("scenario", "env_id"), [("two-way", "Route-v0"), ("random-route", "RandomRoute-v0")]
)
def test_a_route_is_trained_on_with_the_defaults_of_routes(tmp_path, scenario, env_id):
    agent = quick_train(tmp_path, scenario, steps=1, overrides=["rush_s=1800"]).agent
    assert agent.description.env_id == f"busgym/{env_id}"
    assert agent.env_options.items() >= ROUTE_OPTIONS.items()


def test_an_option_that_is_asked_for_overrules_the_default_of_routes(tmp_path):
    agent = quick_train(tmp_path, "loop", steps=1, overrides=["rush_s=1800"], action="slot").agent
    agent.check_env(gym.make(agent.description.env_id, **agent.env_options))
    assert agent.env_options["action"] == "slot"


def test_an_agent_takes_its_control_points_along(tmp_path, caplog):
    agent = quick_train(tmp_path, steps=1, control_points="S2,S5").agent
    elsewhere = [*TINY, "control_points=S3"]
    assert busgym.record_day("uniform", agent, overrides=elsewhere).control_places == (1, 4)
    assert "holds at its own control points" in caplog.text
    env = gym.make("busgym/Corridor-v0", **agent.env_options)
    agent.check_env(env)
    busgym.actor(agent, gym.make("busgym/Corridor-v0", **busgym.env_options(agent)))
    with pytest.raises(ValueError, match="control_points"):
        agent.check_env(gym.make("busgym/Corridor-v0", slot_range=1))
    with pytest.raises(ValueError, match="control_points"):
        busgym.actor(agent, gym.make("busgym/Corridor-v0"))
    with pytest.raises(ValueError, match="has its own control points"):
        busgym.evaluate("guangzhou", agent, 1)


def test_a_day_that_never_clears_teaches_nothing_and_ends_no_run():
    scenario = busgym.load_scenario("guangzhou", {"demand_scale": 3})
    problem = Problem(Settings(scenario="uniform", algo="es"))
    learner = EvolutionStrategy(problem, collect_demonstrations(problem), Workers())
    noise = learner._draw_noise(np.random.default_rng(0))
    policy = learner._basis, learner._weights.flattened(), noise.flattened()
    differences, _ = _play_pairs(scenario, Cost(EnvOptions()), *policy, day_keys(0, 1))
    assert differences.tolist() == [0]


def test_training_selection_and_test_days_are_disjoint():
    problem = Problem(Settings(scenario="uniform"))
    purposes = [problem.rng("training", 2, 0), problem.rng("selection", 0)]
    keys = [problem.draw_days(rng, 1000, 1)[0][1] for rng in purposes] + [day_keys(0, 1000)]
    assert len(set(np.concatenate(keys))) == 3000


def test_starting_from_the_schedule_rule_gives_its_action_of_zero():
    expert = collect_demonstrations(Problem(Settings(scenario="uniform")), "schedule")
    assert np.abs(np.append(*expert.fit_linear(expert.inputs))).max() < 0.01


def test_an_occupied_folder_needs_force_which_spares_other_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine", encoding="utf-8")
    with pytest.raises(ValueError, match="overwrite=True"):
        quick_train(tmp_path)
    quick_train(tmp_path, overwrite=True)
    assert (tmp_path / "notes.txt").read_text(encoding="utf-8") == "mine"


def test_force_keeps_a_run_and_its_picture_until_the_next_has_its_own(tmp_path, monkeypatch):
    quick_train(tmp_path)
    (tmp_path / "tensorboard").mkdir()
    (log := tmp_path / "tensorboard" / "events.out.tfevents.1").touch()
    before = contents(tmp_path)
    with file_size_limit(1000), pytest.raises(OSError) as caught:
        quick_train(tmp_path, overwrite=True, seed=1)
    assert caught.value.filename == str(tmp_path / "checkpoint.npz")
    with monkeypatch.context() as patch, pytest.raises(NameError, match="draw_curve"):
        patch.delattr("agents.training.train.draw_curve")  # the last of the files
        quick_train(tmp_path, overwrite=True, seed=1)
    assert contents(tmp_path) == before
    quick_train(tmp_path, overwrite=True, seed=1)
    assert not log.exists() and agents.load_agent(tmp_path).description.seeds["run"] == 1


def test_ctrl_c_before_a_forced_runs_first_save_offers_no_resume(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    quick_train(tmp_path)
    words = ("uniform", "--algo=es", "--set=rush_s=900", "--eval-episodes=2", "--force", "--out")
    with monkeypatch.context() as patch:
        patch.setattr("agents.training.train.write_curve", interrupt)
        early = run_cli(*words, tmp_path)
    assert "still holds the earlier run" in early.stderr and "--resume" not in early.stderr
    monkeypatch.setattr(EvolutionStrategy, "learn", interrupt)
    assert "--resume" in run_cli(*words, tmp_path).stderr


def test_a_run_killed_between_its_files_resumes_as_its_checkpoint_says(tmp_path):
    old, new = (quick_train(tmp_path / str(seed), seed=seed).agent for seed in (0, 1))
    new.save(tmp_path / "0" / "agent.npz", overwrite=True)
    agents.train("uniform", tmp_path / "0", resume=True)
    assert same_weights(old, agents.load_agent(tmp_path / "0")) and not same_weights(old, new)


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("uniform --steps 0", "steps: must be greater"),
        ("uniform --minutes nan", "minutes: must be"),
        ("uniform --regularity-weight -1", "regularity_weight"),
        ("uniform --algo sac --action discrete", "needs a continuous action"),
        ("uniform --algo dqn --noise 0.1", "noise has no effect"),
        ("uniform --action hold --slot-range 2", "slot_range has no effect"),
        ("uniform --scheduler tcp://127.0.0.1:1", "only --algo es"),
        ("uniform --start shedule", "did you mean 'schedule'"),
        ("uniform --start berrebi:forecast=perfect", "needs --forecast perfect"),
        ("uniform --set lines.*.held=false", "nothing to decide"),
        ("uniform --resume", "no checkpoint"),
        ("uniform --resume --force", "choose one"),
        ("random --observation full", "every random corridor"),
        ("guangzou", "did you mean 'guangzhou'"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, words, reason):
    result = run_cli(*words.split(), "--out", tmp_path / "run")
    assert (result.exit_code, reason in result.output) == (2, True), result.output
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"resume": True, "overwrite": True}, "resume=True continues a run and overwrite=True"),
        ({"resume": True}, "start without resume=True"),
        ({"scheduler": "unused"}, 'only algo="es" can use scheduler'),
        ({"start": "berrebi:forecast=perfect"}, 'needs forecast="perfect"'),
    ],
)
def test_a_python_caller_is_told_of_arguments_and_not_of_flags(tmp_path, arguments, reason):
    with pytest.raises(ValueError, match=reason):
        agents.train("uniform", tmp_path, **arguments)


def test_mutated_checkpoints_resume_or_are_refused_by_name(tmp_path):
    quick_train(tmp_path)
    path, rng, outcomes = tmp_path / "checkpoint.npz", random.Random(0), set()
    document, arrays = unpack(path)
    for _ in range(60):
        mutant, own = copy.deepcopy(document), dict(arrays)
        table = rng.choice([mutant, mutant, mutant["curve"][0], own])
        key = rng.choice(sorted(table))
        odd = [np.zeros(()), np.ones((2, 2))] if table is own else [None, -1, 0, "x", [], ["x"], {}]
        table[key] = rng.choice(odd)
        pack(path, mutant, own, "checkpoint")
        try:
            agents.train("uniform", tmp_path, resume=True, steps=6000)
            outcomes.add("resumed")
        except ValueError as error:
            assert str(error).startswith(str(path))
            outcomes.add("refused")
    assert outcomes == {"resumed", "refused"}


def test_resuming_imports_nothing_that_a_checkpoint_names(tmp_path, monkeypatch):
    quick_train(tmp_path)
    (tmp_path / "stranger.py").write_text("raise SystemExit('imported')", encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    path = tmp_path / "checkpoint.npz"
    document, arrays = unpack(path)
    document["settings"]["start"] = "python:stranger.policy"
    pack(path, document, arrays, "checkpoint")
    agents.train("uniform", tmp_path, resume=True)
    pack(path, document | {"rules": ["python:stranger.policy"]}, arrays, "checkpoint")
    with pytest.raises(ValueError, match="unknown rule 'python'"):
        agents.train("uniform", tmp_path, resume=True)


def test_the_first_formats_agent_and_checkpoint_still_open(tmp_path):
    stored = Path(__file__).parent / "format_1"
    assert busgym.evaluate("uniform", f"agent:{stored}", 1).estimate(0, "holding_s").mean > 0
    (tmp_path / "checkpoint.npz").write_bytes((stored / "checkpoint.npz").read_bytes())
    agent, standing = agents.train("uniform", tmp_path, resume=True)
    assert same_weights(agent, agents.load_agent(stored))
    more = agents.train("uniform", tmp_path, resume=True, steps=standing.steps + 1)
    assert more.standing.rounds == standing.rounds + 1
