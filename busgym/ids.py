"""The environment ids, and the scenario, options and measure that each brings.

An id may stand wherever a scenario does. A change to an id's dynamics, observation or reward takes
a new version.
"""

import re
import warnings
from typing import Any

import gymnasium

from busgym.errors import check_choice

ROUTE_ID, STREET_ID = "busgym/Route-v0", "busgym/Street-v0"
RANDOM_ID, RANDOM_ROUTE_ID = "busgym/RandomCorridor-v0", "busgym/RandomRoute-v0"
RANDOM_STREET_ID, DENSE_ID = "busgym/RandomStreet-v0", "busgym/CorridorDense-v0"
ID_OF_GENERATOR = {
    "random": RANDOM_ID,
    "random-route": RANDOM_ROUTE_ID,
    "random-street": RANDOM_STREET_ID,
}
USUAL_STREET: dict[str, Any] = {
    "hold_at": "stop",
    "hold_limit_s": 120,
    "compliance": 0.7,
    "forecast_sd": 0.15,
}
"""Holding as agencies really do it. Imports assume these keys, and verdicts are tried with them."""
# Spelt out, since an id keeps its defaults for good, whatever becomes of `ROUTE_OPTIONS`.
_ROUTE: dict[str, Any] = {
    "action": "midpoint",
    "observation": "route",
    "forecast": "live",
    "reward": "patron_delay",
    "info": "flat",
}
_STREET = _ROUTE | {
    "observation": "street",
    "reward": "person_delay",
    "levers": ["hold", "speed", "drop_off", "priority"],  # a list, as a spec's JSON gives it back
}
_DENSE = {"observation": "slot", "reward": "dense_delay", "info": "flat"}
DEFAULTS: dict[str, dict[str, Any]] = {
    "busgym/Guangzhou-v0": {"scenario": "guangzhou"},
    "busgym/Chengdu-v0": {"scenario": "chengdu"},
    "busgym/Corridor-v0": {"scenario": "uniform"},
    "busgym/RandomCorridor-v1": {"scenario": "random", "info": "flat"},
    "busgym/Chicago-v0": {"scenario": "chicago", **_ROUTE},
    "busgym/Loop-v0": {"scenario": "loop", **_ROUTE},
    "busgym/Chengdu-v1": {"scenario": "chengdu-route", **_ROUTE},
    ROUTE_ID: {"scenario": "two-way", **_ROUTE},
    RANDOM_ROUTE_ID: {"scenario": "random-route", **_ROUTE},
    "busgym/Avenue-v0": {"scenario": "avenue", **_STREET},
    STREET_ID: {"scenario": "avenue", **_STREET},
    RANDOM_STREET_ID: {"scenario": "random-street", **_STREET},
    "busgym/GuangzhouDense-v0": {"scenario": "guangzhou", **_DENSE},
    DENSE_ID: {"scenario": "uniform", **_DENSE},
}
IDS = (*DEFAULTS, RANDOM_ID)
SCENARIO_OF_ID = {
    env_id: defaults["scenario"] for env_id, defaults in DEFAULTS.items() if "Random" not in env_id
}
MEASURE_OF_REWARD = {
    "delay": "cumulative_delay_s",
    "dense_delay": "cumulative_delay_s",
    "patron_time": "patron_time_s",
    "patron_delay": "patron_delay_s",
    "person_delay": "person_delay_s",
}
_ID = re.compile(r"(?:busgym:)?(busgym/\w+-v\d+)")


class Default(str):
    """The default of an argument, which can be told from the same text given on purpose."""


DEFAULT_MEASURE, DEFAULT_PLAN_MEASURE = Default("cumulative_delay_s"), Default("bus_delay_s")


def register_environments() -> None:
    for env_id, defaults in DEFAULTS.items():
        gymnasium.register(
            env_id,
            entry_point="busgym.envs.single:CorridorEnv",
            vector_entry_point="busgym.envs.vector:CorridorVectorEnv",
            kwargs=dict(defaults),
        )
    gymnasium.register(RANDOM_ID, entry_point="busgym.envs.single:RandomCorridorEnv")
    # Gymnasium calls an id out of date once it has a later version, but these are kept for good.
    warnings.filterwarnings(
        "ignore", r".*environment busgym/\S+ is out of date", DeprecationWarning
    )


def or_else(given: str, default: str) -> str:
    """What was given on purpose, or else this other default."""
    return str(default if isinstance(given, Default) else given)


def id_in(scenario: object) -> str | None:
    """The id that stands for this scenario, if it is given by one."""
    if not isinstance(scenario, str) or not (match := _ID.fullmatch(scenario)):
        return None
    return checked_id(match[1])


def checked_id(env_id: object) -> str:
    name = env_id.removeprefix("busgym:") if isinstance(env_id, str) else env_id
    check_choice("id", name, _registered())
    return str(name)


def scenario_of(env_id: str) -> Any:
    """A built-in scenario's name, or a generator's."""
    return gymnasium.registry[env_id].kwargs.get("scenario", "random")


def options_of(env_id: str) -> dict[str, Any]:
    """The arguments in which the id differs from a plain corridor."""
    arguments = gymnasium.registry[env_id].kwargs
    return {name: value for name, value in arguments.items() if name != "scenario"}


def measure_for(scenario: object, measure: str = DEFAULT_MEASURE) -> str:
    """The measure that was asked for, or else that of the id which stands for the scenario."""
    reward = options_of(env_id).get("reward") if (env_id := id_in(scenario)) else None
    return or_else(measure, MEASURE_OF_REWARD[reward] if reward else measure)


def route_id_of(name: object) -> str | None:
    """The id that plays this built-in route or street, or this generator of them."""
    for env_id in _registered():
        if "forecast" in options_of(env_id) and scenario_of(env_id) == name:
            return env_id
    return None


def _registered() -> list[str]:
    return [env_id for env_id in gymnasium.registry if env_id.startswith("busgym/")]
