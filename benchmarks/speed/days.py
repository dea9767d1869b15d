"""What simulated days cost in time and memory."""

import itertools
import tracemalloc
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

import busgym
from benchmarks.speed.rows import THROUGHPUT, Reading, Row, Target, ratio_reading
from benchmarks.speed.timing import Workload, compare, one_days_randomness, units_per_second

RULES = (
    "none",
    "headway",
    "headway:by=group",
    "schedule",
    "daganzo",
    "xuan",
    "daganzo-pilachowski",
    "bartholdi",
    "berrebi",
    "even-headway",
    "blend",
)
ALL_OPTIONS = {
    "overtaking": "limited",
    "link_passing": False,
    "alighting": "explicit",
    "doors": "parallel",
    "capacity": 80,
    "lines.B2.skips": ["TLMJ"],
    "lines.B2.boardings_per_h": [117, 150, 90, 90, 85, 101, 28, 20, 31],
    "lines.B2.alightings_per_h": [86, 68, 46, 19, 42, 40, 47, 167, 283],
    "lines.B3.timetable_s": [300.0 * slot + 60 * (slot % 2) for slot in range(1, 73)],
    "arrival_distribution": "gamma",
    "link_distribution": "gamma",
    "pull_in_s": 2,
    "pull_out_s": 2,
    "demand_profile": [0.8, 1.2, 1.0],
    "control_points": ["entry", "TX"],
    "holding_places": 6,
    "holding_lanes": "shared",
}
_SIZES = {"stops": 10, "lines": 8, "rush_s": 7200}
_TENFOLD = {
    "stops": "with ten times the stops",
    "lines": "with ten times the lines",
    "rush_s": "with a rush ten times as long",
}


def batched_days(envs: int, env_id: str = "busgym/Corridor-v0", **options: Any) -> Workload:
    """Whole days on the Gymnasium vector env, with reset, observations, rewards and measures."""
    batch = gym.make_vec(env_id, envs, **({"scenario": "guangzhou"} | options))
    batch.reset(seed=0)
    actions = np.zeros((envs, 1), np.float32)

    def play() -> float:
        batch.reset()
        while not batch.step(actions)[2][0]:
            pass
        return envs

    return play


def single_steps(env_id: str) -> Workload:
    env = gym.make(env_id)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(4420)]

    def step() -> float:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return len(actions)

    return step


def steps_per_day(env_id: str) -> int:
    env = gym.make(env_id)
    env.reset(seed=0)
    steps = 1
    while not env.step(np.zeros(1, np.float32))[2]:
        steps += 1
    return steps


def evaluated_days(policy: str, scenario: str = "guangzhou") -> Workload:
    return lambda: busgym.evaluate(scenario, [policy], 128).episodes


def kilobytes_per_env(envs: int, scenario: Any, env_id: str = "busgym/Corridor-v0") -> float:
    """Everything that a batch allocates, at its peak over a whole day."""
    tracemalloc.start()
    batched_days(envs, env_id, scenario=scenario)()
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak_bytes / envs / 1024


def scaled_corridor(stops: int, lines: int, rush_s: int) -> busgym.Scenario:
    """Every stop has two buses a minute and 100 patrons an hour, whatever the size."""
    load: dict[str, Any] = {"headway_s": 30 * lines, "boardings_per_h": 100 / lines, "berths": 3}
    return busgym.uniform_corridor(stops, lines, warmup_s=4800, rush_s=rush_s, **load)


def engine_rows() -> Iterator[Row]:
    day, yardstick = batched_days(64), one_days_randomness()
    yield Target("Day in a batch of 64 / F", 3, *compare(day, yardstick))
    steps = compare(single_steps("busgym/Guangzhou-v0"), single_steps("CartPole-v1"))
    yield Target("gym.make step / CartPole-v1 step", 1.5, *steps)
    yield ratio_reading("A step of one `Guangzhou-v0` env", "A step of `CartPole-v1`", steps[0])
    many = batched_days(256)
    yield Target("Decision with 256 envs / with 16", 1.25, *compare(many, batched_days(16), 9))
    threaded = compare(many, batched_days(256, threads=2), 9)
    yield Target("Speed of two threads / one, 256 envs", 1.6, *threaded, is_floor=True)
    ratio, times, rule = max((*compare(evaluated_days(rule), day, 3), rule) for rule in RULES)
    yield Target("Day of evaluate, slowest rule / batched day", 2, ratio, f"{times} ({rule})")
    yield Target(
        "Day of evaluate, that rule / F", 2.5, *compare(evaluated_days(rule), yardstick, 7)
    )
    extended = compare(batched_days(64, overrides=ALL_OPTIONS), day, 7)
    yield Target("Day with every option on / with none", 3, *extended)
    yield ratio_reading("A Guangzhou day with every extension on", "A plain one", extended[0])
    yield Target("Memory per env, KB", 256, kilobytes_per_env(256, "guangzhou"))


def throughput_rows() -> Iterator[Row]:
    corridor = _throughput("busgym/Guangzhou-v0", "guangzhou", "agent:corridor")
    route = _throughput("busgym/Chicago-v0", "chicago", "agent:route")
    for label, value in corridor.items():
        yield Reading(THROUGHPUT, [label, _three_digits(value), _three_digits(route[label])])


def _throughput(env_id: str, scenario: str, agent: str) -> dict[str, float]:
    steps = steps_per_day(env_id)

    def batch_steps(envs: int, threads: int = 1) -> float:
        days = batched_days(envs, env_id, scenario=scenario, threads=threads)
        return steps * units_per_second(days)

    def evaluated(policy: str) -> float:
        return units_per_second(evaluated_days(policy, scenario), 3)

    return {
        "Steps in a day": steps,
        "Steps a second, one env": units_per_second(single_steps(env_id)),
        **{f"Steps a second, batch of {envs}": batch_steps(envs) for envs in (16, 64, 256)},
        "Steps a second, batch of 256 on two threads": batch_steps(256, threads=2),
        "Days a second, `evaluate` of the rule `schedule`": evaluated("schedule"),
        "Days a second, `evaluate` of a shipped agent": evaluated(agent),
        "KB of memory per env, batch of 256": kilobytes_per_env(256, scenario, env_id),
    }


def _three_digits(value: float) -> str:
    """Timings do not repeat to any more."""
    return f"{float(f'{value:.3g}'):,.0f}"


def scaling_rows() -> Iterator[Row]:
    base = scaled_corridor(**_SIZES)
    for name, size in _SIZES.items():
        large = scaled_corridor(**_SIZES | {name: 10 * size})
        times = compare(batched_days(64, scenario=large), batched_days(64, scenario=base), 7)
        yield Target(f"Ten times the {name.removesuffix('_s')}: time", 12, *times)
        growth = kilobytes_per_env(64, large) / kilobytes_per_env(64, base)
        yield Target(f"Ten times the {name.removesuffix('_s')}: memory", 12, growth)
        yield ratio_reading(f"A corridor {_TENFOLD[name]}", "The base corridor", times[0], growth)


def scaled_route(stops: int, rush_s: int) -> busgym.Scenario:
    """A bus every five minutes, a fleet with time to spare, and a control point every ten stops."""
    line: dict[str, Any] = {"fleet": 2 + stops // 3, "return_s": 60}
    line |= {"boardings_per_h": [10] * stops, "alightings_per_h": [0] + [10] * (stops - 1)}
    corridor = busgym.uniform_corridor(stops, 1, headway_s=300, rush_s=rush_s, warmup_s=1800)
    changes = {
        "patrons_start": "first_bus",
        "alighting": "explicit",
        "control_points": ["entry", *(f"S{number}" for number in range(10, stops, 10))],
    }
    return busgym.load_scenario(corridor, changes | {f"lines.*.{k}": v for k, v in line.items()})


def route_rows() -> Iterator[Row]:
    def days(scenario: Any) -> Workload:
        return batched_days(64, "busgym/Route-v0", scenario=scenario)

    yield Target("Chicago day / Guangzhou day", 1, *compare(days("chicago"), batched_days(64), 7))
    base = days(scaled_route(20, 7200))
    for name, large in {"stops": scaled_route(200, 7200), "trips": scaled_route(20, 72000)}.items():
        times = compare(days(large), base, 5)
        yield Target(f"Route with ten times the {name}: time", 12, *times)
        yield ratio_reading(f"A route with ten times the {name}", "The base route", times[0])


def scaled_street(avenues: int, rush_s: int) -> busgym.Scenario:
    """Copies of `avenue` end to end, each with its signals and its control points.

    At its full demand, buses bunch so badly over ten copies that 12 to 13 times as many patrons
    board. At half of it, the work grows about as the street does.
    """
    table = busgym.load_scenario("avenue").model_dump(exclude_defaults=True)
    (line,), (first, *others) = table["lines"], table["stops"]
    stops = [first, *others, *[others[-1], *others] * (avenues - 1)]
    table["stops"] = [stop | {"name": f"A{number}"} for number, stop in enumerate(stops, 1)]
    table["control_points"] = ["entry", *(f"A{number}" for number in range(3, len(stops), 3))]
    for key in ("boardings_per_h", "alightings_per_h"):
        line[key] *= avenues
    return busgym.Scenario(**table | {"rush_s": rush_s, "demand_scale": 0.5})


def street_days(scenario: Any) -> Workload:
    """As `batched_days` of 64, but buses are also given the other three orders at random."""
    batch = gym.make_vec("busgym/Street-v0", 64, scenario=scenario)
    batch.reset(seed=0)
    chances, entries = np.array([(1, 0), (0.1, -1), (0.1, 1), (0.5, 1)]).T  # in the levers' order
    is_pulled = np.random.default_rng(0).random((101, batch.num_envs, len(chances))) < chances
    actions = itertools.cycle(np.where(is_pulled, entries, 0).astype(np.float32))

    def play() -> float:
        batch.reset()
        while not batch.step(next(actions))[2][0]:
            pass
        return batch.num_envs

    return play


def street_rows() -> Iterator[Row]:
    avenue = compare(street_days("avenue"), batched_days(64), 7)
    yield Target("Avenue day / Guangzhou day", 1, *avenue)
    base = street_days(scaled_street(1, 7200))
    for name, large in {"stops": scaled_street(10, 7200), "trips": scaled_street(1, 72000)}.items():
        times = compare(street_days(large), base, 5)
        yield Target(f"Street with ten times the {name}: time", 12, *times)
        yield ratio_reading(f"A street with ten times the {name}", "The base street", times[0])
