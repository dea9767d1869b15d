import hashlib
import json

import numpy as np
import pytest
from click.testing import CliRunner

import agents
import busgym
from busgym.cli.main import cli
from busgym.evaluation import benchmark
from busgym.evaluation.benchmark import Costs, bootstrap, task_keys
from busgym.evaluation.seeds import benchmark_generator, day_keys
from busgym.policies.join import Join
from busgym.scenario.tasks import HOME, load_suite

SUITES = ["corridors", "routes", "routes-v2", "streets-v1"]


@pytest.fixture
def short(monkeypatch):
    """The real suites, on three days a task."""
    monkeypatch.setattr(
        benchmark, "load_suite", lambda name: load_suite(name).model_copy(update={"episodes": 3})
    )


@pytest.mark.parametrize("name", SUITES)
def test_the_rules_of_a_suite_cost_what_it_has_stored(name):
    suite = load_suite(name)
    for task in suite.tasks:
        assert getattr(busgym.make_policy(task.rule), "forecast", None) != "perfect"
        assert benchmark.rule_costs_s(suite, task).mean() == pytest.approx(task.rule_cost_s, 1e-6)
        assert task.rule_cost_s > 15


@pytest.mark.parametrize(
    ("name", "digest"),
    [
        ("corridors-v1", "9d8e495c6edb"),
        ("routes-v1", "b42f673003d2"),
        ("routes-v2", "5d168c5f7c0b"),
        ("streets-v1", "3eddbac73177"),
    ],
)
def test_a_stored_suite_is_never_edited(name, digest):
    text = "".join(path.read_text("utf-8") for path in sorted((HOME / name).iterdir()))
    assert hashlib.sha256(text.encode()).hexdigest()[:12] == digest


def test_no_seed_gives_a_suites_days_and_no_two_tasks_share_one():
    keys = [task_keys(s.name, t.name, s.episodes) for s in map(load_suite, SUITES) for t in s.tasks]
    purposes = ("test", "selection", "training")
    keys += [day_keys(seed, 400, purpose) for seed in range(20) for purpose in purposes]
    assert len(np.unique(keys)) == np.size(keys)
    seeded = np.random.default_rng(0).bit_generator
    assert type(benchmark_generator("any").bit_generator) is not type(seeded)


def steady(*scores):
    return Costs(100 * (1 - np.array(scores))[:, None] * np.ones(5), np.full(5, 100.0))


def test_the_headline_is_the_mean_of_the_middle_half():
    by_task, iqm = bootstrap([steady(x) for x in (-9, -1, 0, 0.1, 0.2, 0.5, 0.8, 0.9)])
    assert iqm == pytest.approx((0.2, 0.2, 0.2))
    assert by_task[0] == pytest.approx((-9, -9, -9))


def test_the_interval_covers_the_luck_of_training_although_days_do_not_vary():
    by_task, iqm = bootstrap([steady(0.1, 0.3)] * 4)
    assert iqm == by_task[0] == pytest.approx((0.2, 0.1, 0.3))


def test_the_interval_over_days_is_that_of_the_paired_difference():
    rng = np.random.default_rng(1)
    rule_s, saving_s = rng.normal(100, 20, 400), rng.normal(0, 4, 400)
    [own], _ = bootstrap([Costs((rule_s - saving_s)[None], rule_s)])
    assert own.high - own.low == pytest.approx(2 * 1.96 * 4 / 400**0.5 / 100, rel=0.1)


@pytest.mark.parametrize("name", SUITES)
def test_a_tasks_own_rule_scores_zero_there_and_no_holding_less(name, short):
    rule = load_suite(name).tasks[0].rule
    run = CliRunner().invoke(cli, ["benchmark", name, "--policy", rule, "--json"])
    printed = json.loads(run.stdout)
    assert printed == busgym.benchmark(name if "-v" in name else f"{name}-v1", rule).to_dict()
    assert [printed["tasks"][0][key] for key in ("score", "low", "high")] == [0, 0, 0]
    assert printed["causal"] and printed["iqm"].keys() == {"mean", "low", "high"}
    unheld = busgym.benchmark(name, "none")
    assert unheld.iqm.mean < 0
    assert unheld.tasks[0].score == pytest.approx(
        1 - unheld.tasks[0].cost_s / printed["tasks"][0]["cost_s"]
    )


def test_several_agents_are_pooled(short):
    pooled = busgym.benchmark("corridors", ["headway:eta=0.8", "headway:eta=0.9"])
    alone = busgym.benchmark("corridors", "headway:eta=0.9")
    assert pooled.tasks[5].agent_scores[1] == pytest.approx(alone.tasks[5].score)
    assert pooled.tasks[5].score == pytest.approx(np.mean(pooled.tasks[5].agent_scores))
    assert "pooled as 2 agents" in str(pooled)


def test_a_task_that_cannot_be_played_is_named_and_there_is_no_headline(short):
    results = busgym.benchmark("corridors", "agent:delay")
    assert [task.score is None for task in results.tasks] == [False] * 4 + [True] * 4
    assert results.iqm is None and results.to_dict()["iqm"] is None
    assert "Cannot play random-1: agent:delay was made for another" in str(results)
    assert "Interquartile" not in str(results)


def test_a_policy_that_fails_in_its_own_way_is_told_how(short):
    results = busgym.benchmark("routes", lambda observation: observation[1000])
    assert all(task.failure.startswith("IndexError") for task in results.tasks)


@pytest.mark.parametrize(
    "policies",
    [
        ["berrebi", "berrebi:forecast=perfect"],
        busgym.FunctionPolicy(lambda rows: 0 * rows[:, :1], batched=True, forecast="perfect"),
    ],
)
def test_perfect_forecasts_do_not_pass_for_causal(policies, short):
    results = busgym.benchmark("corridors", policies)
    assert results.to_dict()["causal"] is False
    assert "Interquartile mean with perfect forecasts" in str(results)


def test_a_simulator_that_has_drifted_is_reported(short):
    assert "this simulator is not the suite's" in str(busgym.benchmark("corridors", "none"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("corridor --policy none", "did you mean 'corridors'"),
        ("routes", "at least one policy"),
        ("routes --policy nothing", "unknown policy"),
        ("routes --policy lop=none", "did you mean 'loop'"),
        ("routes --policy none --policy loop=none --policy loop=blend", "equally many agents"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    run = CliRunner().invoke(cli, f"benchmark {arguments}")
    assert run.exit_code == 2 and message in run.stderr


def test_a_ranking_says_what_an_agent_trained_on(short):
    results = busgym.benchmark("corridors", "agent:corridor")
    assert "agent:corridor trained on random corridors and variants of guangzhou." in str(results)
    assert "guangzhou" in results.to_dict()["trained_on"][0]["scenarios"]


def test_a_task_can_have_its_own_policy_whose_options_keep_their_equals_signs(short):
    flags = "--policy headway:eta=0.8 --policy loop=headway:eta=0.9 --json"
    printed = json.loads(CliRunner().invoke(cli, f"benchmark routes-v2 {flags}").stdout)
    others, own = (busgym.benchmark("routes-v2", f"headway:eta={x}").tasks for x in (0.8, 0.9))
    expected = [(own if task.name == "loop" else others)[x].score for x, task in enumerate(own)]
    assert [task["score"] for task in printed["tasks"]] == expected
    assert own[1].score != others[1].score
    mixed = busgym.benchmark(
        "routes-v2", "headway:eta=0.8", task_policies={"loop": "headway:eta=0.9"}
    )
    assert mixed.to_dict() == printed and "pooled" not in str(mixed)


def test_tasks_without_a_policy_leave_no_headline(short):
    results = busgym.benchmark("routes-v2", "routes-v2/loop=none")
    assert [task.name for task in results.tasks if task.failure is None] == ["loop"]
    assert results.iqm is None


@pytest.mark.parametrize("name", SUITES)
def test_a_tasks_full_name_is_its_scenario(name):
    suite = load_suite(name)
    for task in suite.tasks:
        named = busgym.load_scenario(f"{name}/{task.name}")
        expected = benchmark.scenario_of(suite, task)
        assert named.name == suite.full_name(task)
        assert named.model_dump(exclude={"name"}) == expected.model_dump(exclude={"name"})
    with pytest.raises(busgym.InputError, match="unknown task 'nowhere'"):
        busgym.load_scenario(f"{name}/nowhere")


def test_a_ranking_names_the_tasks_that_an_agent_trained_on(short, tmp_path):
    quick = {"algo": "es", "steps": 1, "eval_episodes": 2, "evaluations": 1}
    agent, _ = agents.train("routes-v2/random-ring", tmp_path, **quick)
    results = busgym.benchmark("routes-v2", "agent:chicago", task_policies={"random-ring": agent})
    assert results.trained_on_tasks == {
        "agent:chicago": ("chicago", "chicago-disobeyed"),
        agent.name: ("random-ring",),
    }
    assert "or a variant: chicago, chicago-disobeyed." in str(results)
    assert not busgym.benchmark("routes-v1", agent).trained_on_tasks  # another random ring
    assert not busgym.benchmark("routes-v2", "agent:route").trained_on_tasks


def test_a_join_keeps_the_tasks_that_its_part_trained_on(short):
    class Own:
        observation, trained_on = None, "loop"

        def holds_s(self, decisions):
            return np.zeros(len(decisions))

    for policy in (Own(), Join([Own(), busgym.make_policy("cruise:forecast=schedule")])):
        tasks = busgym.benchmark("routes-v2", policy).trained_on_tasks
        assert list(tasks.values()) == [("loop",)]


def test_namesakes_on_different_tasks_are_told_apart(short):
    ring, route = agents.load_agent("loop"), agents.load_agent("chicago")
    ring.name = route.name = "agent"
    own = {"loop": ring, "chicago": route, "chicago-disobeyed": route}
    results = busgym.benchmark("routes-v2", "none", task_policies=own)
    assert results.trained_on == {"agent": "loop", "agent (2)": "chicago"}
    assert results.trained_on_tasks == {
        "agent": ("loop",),
        "agent (2)": ("chicago", "chicago-disobeyed"),
    }
