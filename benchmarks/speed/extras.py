"""What a view, per-bus transitions and a shipped agent add to the cost of a day."""

from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym

import agents
import busgym
from benchmarks.speed.rows import Row, Target, ratio_reading
from benchmarks.speed.timing import Workload, compare

_IDS = ("Guangzhou-v0", "Chicago-v0", "Avenue-v0")
_ENVS, _DAYS = 64, 256
_ROUTE_RULE = "passenger-cost"
_STREET_RULE = f"{_ROUTE_RULE}+cruise+drop-off+priority"
# The scenario of each, and the rule that it is timed against at the same control points.
_AGENTS = {
    "corridor": ("guangzhou", "blend"),
    "along": ("guangzhou", "blend"),
    "route": ("chicago", _ROUTE_RULE),
    "chicago": ("chicago", _ROUTE_RULE),
    "loop": ("loop", _ROUTE_RULE),
    "avenue": ("avenue", _STREET_RULE),
    "street": ("avenue", _STREET_RULE),
}


def days_with(env_id: str, after_step: Callable[[Any], object], **options: Any) -> Workload:
    envs = gym.make_vec(f"busgym/{env_id}", _ENVS, **options)
    actions = 0 * envs.action_space.sample()
    envs.reset(seed=0)

    def play() -> float:
        envs.reset()
        while not envs.step(actions)[2][0]:
            after_step(envs)
        return _ENVS

    return play


def extra_rows() -> Iterator[Row]:
    for env_id in _IDS:
        plain, step = days_with(env_id, lambda envs: None), f"A step of `{env_id}`"
        viewed = compare(days_with(env_id, lambda x: x.view("bus_stop", "bus_load")), plain, 7)
        yield Target(f"Step with a view of two arrays / without, {env_id}", 2, *viewed)
        yield ratio_reading(f'{step} and `view("bus_stop", "bus_load")`', "The step", viewed[0])
        whole = compare(days_with(env_id, lambda x: x.view()), plain, 3)
        yield ratio_reading(f"{step} and the whole `view()`", "The step", whole[0])
        kept = compare(days_with(env_id, lambda x: x.transitions(), transitions=True), plain, 7)
        yield Target(f"Step with transitions / without, {env_id}", 2, *kept)
        yield ratio_reading(f"{step} with per-bus transitions", "The step", kept[0])


def evaluated(scenario: busgym.Scenario, policy: Any) -> Workload:
    return lambda: busgym.evaluate(scenario, [policy], _DAYS).episodes


def agent_rows() -> Iterator[Row]:
    for name, (scenario_name, rule) in _AGENTS.items():
        points = agents.load_agent(name).control_points
        scenario = busgym.load_scenario(scenario_name, {"control_points": points} if points else {})
        times = compare(evaluated(scenario, f"agent:{name}"), evaluated(scenario, rule), 5)
        yield Target(f"Evaluate of agent:{name} / of a rule", 1.5, *times)
        this = f"`evaluate` of `agent:{name}` on `{scenario_name}`"
        yield ratio_reading(this, f"Of `{rule}`", times[0])
