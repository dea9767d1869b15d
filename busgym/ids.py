"""An environment id in place of a scenario: the scenario, options and measure that it brings."""

import re
from typing import Any

import gymnasium

from busgym.errors import check_choice

ROUTE_ID = "busgym/Route-v0"
MEASURE_OF_REWARD = {
    "delay": "cumulative_delay_s",
    "patron_time": "patron_time_s",
    "patron_delay": "patron_delay_s",
}
_ID = re.compile(r"(?:busgym:)?(busgym/\w+-v\d+)")


class Default(str):
    """The default of an argument, which can be told from the same text given on purpose."""


DEFAULT_MEASURE, DEFAULT_PLAN_MEASURE = Default("cumulative_delay_s"), Default("bus_delay_s")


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
    """The id that plays this built-in route, or this generator of routes."""
    for env_id in _registered():
        if "reward" in options_of(env_id) and scenario_of(env_id) == name:
            return env_id
    return None


def _registered() -> list[str]:
    return [env_id for env_id in gymnasium.registry if env_id.startswith("busgym/")]
