import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from agent_makers import random_agent, random_network

import busgym
from agents.network import Architecture, Layer, Network, Normalisation


def test_a_network_matches_a_hand_calculation():
    network = Network(
        Architecture(layers=2, activation="relu", output="clip", has_skip=True),
        Normalisation(np.array([1.0, 0.0]), np.array([2.0, 1.0]), np.array(3.0)),
        (
            Layer(np.array([[1.0, 1.0], [1.0, -1.0]]), np.array([0.0, -1.0])),
            Layer(np.array([[0.1, 0.2]]), np.array([-0.25])),
        ),
        skip=np.array([[0.0, 0.05]]),
    )
    # The inputs become (2, 3), as 4 is cut off, and the units (5, 0): 0.5 − 0.25 + 0.15.
    # Then (3, −3) and (0, 5): 1 − 0.25 − 0.15. Then (3, 3) and (6, 0): 0.6 − 0.25 + 0.15.
    actions = network.actions(np.array([[2.0, 4.0], [9.0, -9.0], [9.0, 9.0]]))
    assert actions[:, 0] == pytest.approx([0.4, 0.6, 0.5])


@pytest.mark.parametrize("activation", ["tanh", "relu", "elu"])
@pytest.mark.parametrize(("entries", "widths"), [(57, (12,)), (101, (64, 64)), (1700, (1, 255))])
def test_outputs_are_bit_identical_for_any_batch_size(entries, widths, activation):
    network = random_network(entries, widths, activation=activation)
    observations = np.random.default_rng(1).standard_normal((150, entries)).astype(np.float32)
    whole = network.outputs(observations)
    for size in (1, 2, 3, 17, 64):
        parts = [network.outputs(observations[i : i + size]) for i in range(0, 150, size)]
        assert np.array_equal(np.concatenate(parts), whole)
    assert np.array_equal(network.outputs(np.asfortranarray(observations)), whole)


def test_a_day_does_not_depend_on_the_days_evaluated_beside_it():
    agent = random_agent()
    alone, among = (busgym.evaluate("uniform", agent, days).days(0) for days in (1, 37))
    assert alone[0] == among[0]


def test_acting_in_a_step_loop_plays_the_day_that_evaluate_plays():
    agent = random_agent(slot_range=1.5, observation="full")
    env = gym.make("busgym/Corridor-v0", **agent.env_options)
    agent.check_env(env)
    observation, terminated = env.reset(seed=5)[0], False
    while not terminated:
        observation, _, terminated, _, info = env.step(agent.act(observation))
    expected = busgym.evaluate("uniform", agent, 1, seed=5)
    assert info["metrics"]["holding_s"] == pytest.approx(expected.days(0, "holding_s")[0])
    assert info["metrics"]["holding_s"] > 0


def test_an_agent_refuses_an_environment_with_another_action():
    with pytest.raises(ValueError, match="made for action='slot', not 'hold'"):
        random_agent().check_env(gym.make("busgym/Corridor-v0", action="hold"))


def test_an_agent_refuses_observations_of_another_size():
    with pytest.raises(ValueError, match=r"not of shape \(4, 3\)"):
        random_agent().act(np.zeros((4, 3)))


def test_the_full_observation_ties_an_agent_to_its_corridor():
    with pytest.raises(ValueError, match=r"another observation, on uniform.*is_line\[L1\]"):
        busgym.evaluate("chengdu", random_agent(observation="full"), 1)


def test_loading_running_and_evolving_agents_import_no_pytorch(tmp_path):
    random_agent().save(tmp_path / "a.npz")
    code = (
        "import sys, agents, busgym; agents.train;"
        "busgym.evaluate('uniform', 'agent:a.npz', 1);"
        "sys.exit(bool({'torch', 'stable_baselines3'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0
