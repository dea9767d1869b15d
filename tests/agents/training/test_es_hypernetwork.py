"""The evolution strategy on random corridors and routes."""

from pathlib import Path

import numpy as np
import pytest
from agent_makers import TINY, quick_train, unpack

import agents
import busgym
from agents.network import Normalisation
from agents.training import cloning, es_hypernetwork
from agents.training.es import antithetic_fitness
from agents.training.es_hypernetwork import Features, Hypernetwork, HypernetworkPolicy
from agents.training.problem import Cost, Problem
from agents.training.settings import Settings
from busgym.control.batch import Batch
from busgym.control.options import EnvOptions
from busgym.evaluation.rollout import roll_out
from busgym.evaluation.seeds import day_keys

BRIEF = {"overrides": ["rush_s=900", "warmup_s=300"], "hidden": 5}


@pytest.fixture(autouse=True)
def brief_runs(monkeypatch):
    monkeypatch.setattr("agents.training.train.draw_curve", lambda *arguments: None)
    monkeypatch.setattr("agents.training.cloning._RANDOM_DAYS", 32)
    monkeypatch.setattr(es_hypernetwork, "_CLONING_STEPS", {"random": 20, "random-route": 20})


def random_hypernetwork(rng, *sizes):
    return Hypernetwork(
        *(rng.normal(0, 0.3, part.shape) for part in Hypernetwork.initial(rng, *sizes))
    )


def random_policy(batch, size):
    rng, entries = np.random.default_rng(0), len(batch.observation_names)
    mean, scale = rng.uniform(0.2, 1, (2, entries)).astype(np.float32)
    contexts = batch.fixed_entries.shape[1]
    scales = Normalisation(mean, scale, np.array(6, np.float32))
    features = Features.choose(scales, batch.observation_names, entries - contexts)
    count = len(features.gate) * len(batch.options.levers)
    base, whitening = size * rng.normal(size=count), size * rng.normal(size=(count, count)) / 5
    return HypernetworkPolicy(
        features, base, whitening, random_hypernetwork(rng, contexts, 6, count)
    )


def test_the_gradient_is_that_of_small_differences():
    rng = np.random.default_rng(0)
    hyper, step = random_hypernetwork(rng, 3, 6, 4), random_hypernetwork(rng, 3, 6, 4)
    contexts, gradients = rng.normal(size=(9, 3)), rng.normal(size=(9, 4))
    for name, slope in hyper.backward(contexts, gradients)._asdict().items():
        moved = hyper._replace(**{name: getattr(hyper, name) + 1e-7 * getattr(step, name)})
        rise = np.sum((moved.forward(contexts) - hyper.forward(contexts)) * gradients) / 1e-7
        assert rise == pytest.approx(np.sum(slope * getattr(step, name)), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("guangzhou", {}),
        ("two-way", {"observation": "route"}),
        ("avenue", {"observation": "street", "levers": ("speed", "hold")}),
    ],
)
def test_the_saved_network_plays_the_days_that_training_tries(name, options):
    scenario = busgym.load_scenario(name, TINY)
    batch, key = Batch(scenario, EnvOptions(**options), 2), day_keys(0, 1)
    policy = random_policy(batch, 0.02)
    features, network = policy.features, policy.network()
    read = batch.action_mode.read
    roll_out(batch, key.repeat(2), lambda: read(network.actions(batch.observations), 2))
    saved = batch.measures()["holding_s"]
    weights = features.as_gated(policy.coefficients(features.context(batch.fixed_entries)))
    antithetic_fitness(batch, Cost(batch.options), features.basis, weights, 0 * weights[None], key)
    assert saved.min() > 0
    assert batch.measures()["holding_s"] == pytest.approx(saved, rel=1e-3)


@pytest.mark.parametrize(("rebate", "direction"), [(0, -1), (2, 1)])
def test_the_gradient_points_to_shorter_holds_where_they_are_pure_loss(rebate, direction):
    roomy = [*TINY, "stops.*.berths=10", "overtaking=free", "lines.L2.held=false"]
    scenario, cost = busgym.load_scenario("uniform", roomy), Cost(EnvOptions(), rebate)
    policy = random_policy(Batch(scenario, cost.options, 1), 0)
    one = policy.features.first_context
    policy.base[one], policy.whitening[one, one] = 0.5, 1
    rng, keys = np.random.default_rng(0), day_keys(0, 32)
    contexts, gradients, _ = es_hypernetwork._lane_gradients(
        scenario, cost, policy, es_hypernetwork._Hyperparameters(), 0.01, rng, keys
    )
    assert len(contexts) == len(scenario.lines) - 1
    assert direction * gradients[:, one].sum() > 0


def test_on_random_routes_the_start_follows_the_best_rule_and_each_counts_alike(monkeypatch):
    monkeypatch.setattr(cloning, "_ROUTES", 3)
    problem = Problem(Settings(scenario="random-route", algo="es"))

    def actions(*rules):
        monkeypatch.setattr(cloning, "_RULES_FOR_ANY_ROUTE", rules)
        return cloning.collect_demonstrations(problem).actions.tolist()

    good, bad = "even-headway:alpha=1.5", "headway:eta=2"
    assert actions(bad, good) == actions(good, bad) == actions(good) != actions(bad)
    assert len(actions(good)) == 3 * cloning._SAMPLES_PER_ROUTE


def test_a_resumed_run_on_two_jobs_ends_where_an_unbroken_one_does(tmp_path, monkeypatch):
    whole = quick_train(tmp_path / "whole", "random", steps=12_000, evaluations=9, **BRIEF)
    learn = es_hypernetwork.HypernetworkStrategy.learn

    def interrupt(self, round_index, rate):
        if round_index == 2:
            raise KeyboardInterrupt
        return learn(self, round_index, rate)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(es_hypernetwork.HypernetworkStrategy, "learn", interrupt)
        quick_train(tmp_path / "broken", "random", steps=12_000, evaluations=9, **BRIEF)
    resumed = agents.train("random", tmp_path / "broken", resume=True, jobs=2)
    assert resumed.standing.rounds == whole.standing.rounds
    one, two = (unpack(tmp_path / run / "checkpoint.npz")[1] for run in ("whole", "broken"))
    assert all(np.array_equal(one[name], two[name]) for name in one)


def test_a_first_format_run_on_random_corridors_goes_on(tmp_path):
    stored = Path(__file__).parent / "format_1" / "random_checkpoint.npz"
    (tmp_path / "checkpoint.npz").write_bytes(stored.read_bytes())
    standing = agents.train("random", tmp_path, resume=True).standing
    for _ in range(2):
        rounds = standing.rounds
        standing = agents.train("random", tmp_path, resume=True, steps=standing.steps + 1).standing
        assert standing.rounds == rounds + 1
